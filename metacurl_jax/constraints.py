"""Limits that a policy must keep, for `solve` and `adaptive_metacurl`. They bind the mean field, not each agent.

Each is a pytree, and a function of μ `[N,X,A]` whose every entry must be at most 0; or for `equal`, exactly 0. A limit
of `inf` means no limit.
For linear limits on an occupancy measure, see Altman, *Constrained Markov Decision Processes* (1999).
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.modules import Module
from metacurl_jax.objectives import Objective, levels, linear
from metacurl_jax.objectives.algebra import Term, as_leaf, entries, of_function, terms_of, values_of
from metacurl_jax.pool import terms
from metacurl_jax.pool.terms import Mus

__all__ = ["Constraint", "budget", "custom", "equal", "load_cap", "state_cap"]


class Constraint(Module):
    """`constraint(mu)` is by how much each entry is over its limit. Make one with the functions of this module."""

    _excess: Objective

    def __init__(self, excess: Objective) -> None:
        self._excess = excess

    def __call__(self, mu: Any) -> Array:
        return self._excess(mu)

    def __repr__(self) -> str:
        return repr(self._excess).replace("Objective", "Constraint").replace("entries", "custom")


def load_cap(features: Any, limit: Any) -> Constraint:
    """⟨features, μ_n⟩ ≤ limit_n at each step, with entries `[N]` or `[N,M]`. Shapes are as in `objectives.tracking`.

    >>> mu = np.array([[[0.75, 0.25]], [[0.0, 1.0]]])  # Two steps. Action 1 has the shares 0.25 and 1.
    >>> mc.constraints.load_cap([[0.0, 1.0]], 0.5)(mu).tolist()  # The second step is over the limit.
    [-0.25, 0.5]
    """
    checks.check_finite("features", checks.as_array("features", features))
    return Constraint(Objective(_load_cap, as_leaf("features", features), _checked_limit(limit)))


def state_cap(limit: Any) -> Constraint:
    """ρ_n(x) ≤ limit, where ρ is the share of the fleet in each state. The entries are `[N,X]`.

    `limit` is a scalar, `[X]` or `[N,X]`. It covers step 0 too, which no policy can change: give `inf` where the start
    is over the limit.

    >>> mu = np.array([[[0.25], [0.75]]])  # One step, two states, one action.
    >>> mc.constraints.state_cap(0.5)(mu).tolist()
    [[-0.25, 0.25]]
    """
    return Constraint(Objective(_state_cap, _checked_limit(limit)))


def budget(cost: Any, limit: Any) -> Constraint:
    """⟨cost, μ⟩ ≤ limit, a scalar, over the whole episode. `cost` is `[X,A]` or `[N,X,A]`, or any convex objective.

    >>> mu = np.array([[[0.75, 0.25]], [[0.0, 1.0]]])  # Two steps. Action 1 has the shares 0.25 and 1.
    >>> float(mc.constraints.budget([[0.0, 1.0]], 1.0)(mu))
    0.25
    """
    return Constraint(Objective(_budget, of_function(cost) if callable(cost) else linear(cost), _checked_limit(limit)))


def custom(function: Callable[..., Any], *arrays: Any) -> Constraint:
    """Every entry of `function(*arrays, mu)` ≤ 0. Each must be convex and differentiable in μ.

    >>> mu = np.array([[[0.75, 0.25]], [[0.0, 1.0]]])  # Two steps. Action 1 has the shares 0.25 and 1.
    >>> ramp = mc.constraints.custom(lambda mu: jnp.diff(mu[:, 0, 1]) - 0.5)  # It may rise by 0.5 a step.
    >>> ramp(mu).tolist()
    [0.25]
    """
    return Constraint(_checked_function(function, arrays))


def equal(function: Callable[..., Any], *arrays: Any) -> Constraint:
    """Every entry of `function(*arrays, mu)` = 0. Each must be affine in μ: a linear function plus a constant.

    `function` may also be a linear objective less its target, such as `objectives.terminal(charge) - 0.8`. The
    multipliers have either sign. A solution's `violation` counts a miss on either side.

    >>> mdp = mc.MDP([[[0], [0]]], [1.0], horizon=2)  # One state. Action 1 delivers a unit, at a price of 3 and then 2.
    >>> delivery = mc.constraints.equal(lambda energy, mu: mu[:, 0, 1].sum() - energy, 1.5)
    >>> best = mc.solve(mdp, [1.0], mc.objectives.linear([[[0.0, 3.0]], [[0.0, 2.0]]]), constraints=[delivery])
    >>> round(float(best.value), 2), round(float(best.multipliers[0]), 2)  # One more unit would cost 3.
    (3.5, -3.0)
    """
    return Constraint(Objective(_equal, _checked_function(function, arrays), 0.0))


def excess_functions(constraints: Sequence[Constraint] | Constraint | None) -> tuple[Objective, ...]:
    """Check an argument `constraints`, and give each one's function of μ: at most 0, or 0 if it `is_equality`."""
    listed: Any = () if constraints is None else constraints if isinstance(constraints, list | tuple) else [constraints]
    for at, constraint in enumerate(listed):
        if not isinstance(constraint, Constraint):
            raise ValueError(
                f"constraints: entry {at} is of type {type(constraint).__name__}, expected the result of a call such "
                "as constraints.load_cap(features, limit). For a function: constraints.custom(function)."
            )
    return tuple(constraint._excess for constraint in listed)


def is_load_cap(term: Term) -> bool:
    return term.formula is _load_cap


def is_budget(term: Term) -> bool:
    return term.formula is _budget


def is_equality(excess: Objective) -> bool:
    """Its one term then has the arguments of a budget."""
    return next(terms_of(excess)).formula is _equal


def _checked_function(function: Any, arrays: tuple[Any, ...]) -> Objective:
    if not callable(function):
        raise ValueError(f"function: got {type(function).__name__}, expected a function of mu.")
    return of_function(function, *arrays, formula=entries)


def _checked_limit(limit: Any) -> Any:
    if checks.is_concrete(limit) and (wide := np.asarray(limit)).dtype.kind == "f":
        unlimited = checks.out_of_range(wide) & (wide > 0)  # Such as 1e100, which other solvers read as no limit.
        limit = np.where(unlimited, np.inf, wide) if unlimited.any() else limit
    checks.check_entries("limit", checks.as_array("limit", limit), lambda v: v > -np.inf, "a number, or inf for none")
    return as_leaf("limit", limit)


def _load_cap(features: Array, limit: Array, mu: Mus) -> Array:
    excess = levels.deviations(features, limit, mu, "limit")
    return excess if jnp.ndim(limit) == 2 else excess[:, 0]


def _state_cap(limit: Array, mu: Mus) -> Array:
    return terms.by_state(mu) - levels.by_state("limit", limit, mu)


def _budget(cost: Objective, limit: Array, mu: Mus) -> Array:
    checks.check_shape("limit", jnp.asarray(limit), {"a scalar": ()})
    return values_of(cost, mu) - limit


def _equal(function: Objective, target: Array, mu: Mus) -> Array:
    return values_of(function, mu) - target
