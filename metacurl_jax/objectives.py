"""Losses of an occupancy measure `[N,X,A]`, as pytrees: new array values never recompile.

Add them with `+` and scale them with `*`. Any other JAX function `mu -> scalar` is an objective too.
A constructor also takes arrays with a leading axis of episodes, which gives the stack that `run` reads.
"""

import numbers
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from metacurl_jax.core import checks
from metacurl_jax.core.shapes import Occupancy, Scalar
from metacurl_jax.pool import terms
from metacurl_jax.pool.terms import Mus, SideBySide, Values, total

__all__ = ["Objective", "bregman", "congestion", "custom", "entropy", "kl", "linear", "stack", "tracking"]

_SMOOTHING = 1e-8


@jax.tree_util.register_pytree_node_class
class Objective:
    """A loss `mu -> scalar`. Make one with the functions of this module."""

    __array_ufunc__ = None  # So that `numpy_scalar * objective` comes to `__rmul__`.

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        self._function, self._arguments = function, arguments

    def __call__(self, mu: Any) -> Array:
        if isinstance(mu, SideBySide):  # A pool asks for the values of all its members.
            return self._values(mu.mu)
        mu = jnp.asarray(mu)
        if mu.ndim != 3:
            raise ValueError(f"mu: got shape {list(mu.shape)}, expected [N,X,A].")
        return self._values(terms.one(mu))[0]

    def _values(self, mu: Mus) -> Values:
        return self._function(*self._arguments, mu)

    def __add__(self, other: Any) -> "Objective":
        if callable(other):
            return Objective(_sum, self, custom(other))
        return Objective(_shifted, self, _array("constant", other))

    def __mul__(self, factor: Any) -> "Objective":
        return Objective(_scaled, self, _array("factor", factor))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Objective":
        return self * -1

    def __sub__(self, other: Any) -> "Objective":
        return self + -(custom(other) if callable(other) else other)

    def __truediv__(self, divisor: Any) -> "Objective":
        return self * (1 / divisor)

    def __repr__(self) -> str:
        return f"Objective({getattr(self._function, '__name__', 'function').lstrip('_')})"

    def tree_flatten(self) -> tuple[tuple[Any, ...], Callable[..., Any]]:
        return self._arguments, self._function

    @classmethod
    def tree_unflatten(cls, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Self:
        return cls(function, *arguments)


def custom(function: Callable[..., Any], *arguments: Any) -> Objective:
    """The objective `function(*arguments, mu)`, differentiated by JAX. Pass what changes as `arguments`."""
    if isinstance(function, Objective) and not arguments:
        return function
    if not callable(function):
        raise ValueError(f"objective: got {type(function).__name__}, expected a function of mu. For costs: linear().")
    return Objective(_custom, Partial(function) if jax.tree_util.all_leaves([function]) else function, arguments)


def stack(objectives: Sequence[Any]) -> Objective:
    """Objectives of one structure, one per episode, as one pytree with a leading axis of episodes."""
    members = [custom(objective) for objective in objectives]
    if len({jax.tree.structure(member) for member in members}) != 1:
        raise ValueError("objectives: expected one or more, built alike and differing only in their arrays.")
    return jax.tree.map(lambda *leaves: (np if checks.is_concrete(leaves) else jnp).stack(leaves), *members)


def linear(cost: Any) -> Objective:
    """⟨cost, μ⟩, for a cost `[X,A]` or `[N,X,A]`: ordinary reinforcement learning."""
    return Objective(_linear, _array("cost", cost))


def entropy(*, over: str = "pairs", smoothing: float = _SMOOTHING) -> Objective:
    """Σ μ·log(μ + smoothing): negative entropy, so that minimising it explores.

    `over` is "pairs" for the law of (state, action), or "states" for that of the state alone. The smoothing bounds
    the gradient where μ is 0, and raises the value by at most `smoothing` for each entry.
    """
    if over not in ("pairs", "states"):
        raise ValueError(f'over: got {over!r}, expected "pairs" or "states".')
    return Objective(_entropy if over == "pairs" else _state_entropy, _smoothing(smoothing))


def kl(target_mu: Any, *, smoothing: float = _SMOOTHING) -> Objective:
    """Σ μ·log((μ + smoothing) / (target + smoothing)): imitation of a target `[X,A]` or `[N,X,A]`, zeros allowed."""
    checks.check_nonnegative("target_mu", checks.as_array("target_mu", target_mu))
    return Objective(_kl, _array("target_mu", target_mu), _smoothing(smoothing))


def bregman(potential: Callable[[Array], Array], target_mu: Any) -> Objective:
    """g(μ) - g(target) - ⟨∇g(target), μ - target⟩, for a convex `potential` g of an array `[N,X,A]`."""
    return Objective(_bregman, custom(potential), _array("target_mu", target_mu))


def tracking(features: Any, target: Any, weight: Any = 1.0) -> Objective:
    """Σ_n weight·(⟨features, μ_n⟩ - target_n)² / 2: follow a curve, such as a load.

    One curve has `target` `[N]` or a scalar, and `features` `[X,A]` or `[N,X,A]`. M curves have `target` `[N,M]`,
    and `features` `[X,A,M]` or `[N,X,A,M]`. `weight` is a scalar, or shaped like `target`.
    """
    checks.check_nonnegative("weight", checks.as_array("weight", weight))
    return Objective(_tracking, _array("features", features), _array("target", target), _array("weight", weight))


def congestion(weight: Any = 1.0) -> Objective:
    """Σ_n Σ_x weight·ρ_n(x)²: each agent pays for the share ρ of the fleet in its state.

    `weight` is a scalar, `[X]` or `[N,X]`.
    """
    checks.check_nonnegative("weight", checks.as_array("weight", weight))
    return Objective(_congestion, _array("weight", weight))


def _array(name: str, value: Any) -> Any:
    # A Python number stays one, so that it takes the precision of the occupancy.
    if isinstance(value, numbers.Real) and not isinstance(value, np.generic):
        return float(value)
    array = checks.as_array(name, value)
    return checks.on_device(array, checks.float_type(array))


def _smoothing(value: Any) -> Any:
    checks.check_scalar("smoothing", value, positive=True)
    return _array("smoothing", value)


def _table(name: str, table: Any, mu: Mus) -> Array:
    table = jnp.asarray(table)
    checks.check_shape(name, table, {"[X,A]": terms.shape(mu)[1:], "[N,X,A]": terms.shape(mu)})
    return terms.table(table)


# The formulas. A file of `run_resumable` knows its objectives by these names, so they must stay.


def _custom(function: Callable[..., Any], arguments: tuple[Any, ...], mu: Mus) -> Values:
    def value(one: Occupancy) -> Scalar:
        result = jnp.asarray(function(*arguments, one))
        checks.check_shape("objective(mu)", result, {"a scalar": ()})
        return result.astype(jnp.result_type(result, mu))

    return terms.each(value, mu)


def _sum(left: Objective, right: Objective, mu: Mus) -> Values:
    return left._values(mu) + right._values(mu)


def _shifted(objective: Objective, constant: Array, mu: Mus) -> Values:
    checks.check_shape("constant", jnp.asarray(constant), {"a scalar": ()})
    return objective._values(mu) + constant


def _scaled(objective: Objective, factor: Array, mu: Mus) -> Values:
    checks.check_shape("factor", jnp.asarray(factor), {"a scalar": ()})
    return factor * objective._values(mu)


def _linear(cost: Array, mu: Mus) -> Values:
    return total(_table("cost", cost, mu) * mu)


def _entropy(smoothing: Array, mu: Mus) -> Values:
    return total(mu * jnp.log(mu + smoothing))


def _state_entropy(smoothing: Array, mu: Mus) -> Values:
    return _entropy(smoothing, terms.by_state(mu))


def _kl(target: Array, smoothing: Array, mu: Mus) -> Values:
    return total(mu * (jnp.log(mu + smoothing) - jnp.log(_table("target_mu", target, mu) + smoothing)))


def _bregman(potential: Objective, target: Array, mu: Mus) -> Values:
    target = _table("target_mu", target, mu) + terms.one(jnp.zeros(terms.shape(mu), jnp.result_type(target)))
    value, slope = jax.value_and_grad(lambda at: potential._values(at)[0])(target)
    return potential._values(mu) - value - total(slope * (mu - target))


def _tracking(features: Array, target: Array, weight: Array, mu: Mus) -> Values:
    features, target, weight = jnp.asarray(features), jnp.asarray(target), jnp.asarray(weight)
    steps, states, actions = terms.shape(mu)
    curves = target.shape[1:2]
    checks.check_shape("target", target, {"a scalar": (), "[N] or [N,M]": (steps, *curves)})
    checks.check_shape("weight", weight, {"a scalar": (), "one per point": (steps, *curves)})
    forms = {"[X,A]": (states, actions), "[N,X,A]": (steps, states, actions)}
    forms = {axes.replace("]", ",M]" if curves else "]"): (*shape, *curves) for axes, shape in forms.items()}
    checks.check_shape("features", features, forms)
    count = curves[0] if curves else 1
    level = terms.levels(features.reshape(-1, states, actions, count), mu)
    target, weight = (terms.alike(a.reshape(steps, count)) if a.ndim else a for a in (target, weight))
    return total(weight * (level - target) ** 2) / 2


def _congestion(weight: Array, mu: Mus) -> Values:
    weight, shape = jnp.asarray(weight), terms.shape(mu)
    checks.check_shape("weight", weight, {"a scalar": (), "[X]": shape[1:2], "[N,X]": shape[:2]})
    return total(terms.alike(weight) * terms.by_state(mu) ** 2)
