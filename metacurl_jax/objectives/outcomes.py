"""Costs that depend on the noise. Each is linear in μ once it is averaged under a law, which `expected` does."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.grids import GridMDP
from metacurl_jax.core.inputs import checked_noise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, each_kind, law_stacks
from metacurl_jax.core.shapes import Noise
from metacurl_jax.objectives import levels
from metacurl_jax.objectives.algebra import Objective, Term, as_leaf, map_terms
from metacurl_jax.objectives.families import linear
from metacurl_jax.objectives.functions import custom
from metacurl_jax.pool import terms
from metacurl_jax.pool.terms import Mus, Values, total


def outcome_cost(cost: Any) -> Objective:
    """Σ_n Σ_x,a,e μ_n(x,a)·noise_n(e)·cost(x,a,e), for a cost `[X,A,E]` or `[N,X,A,E]`, such as lost sales.

    `solve` and the true losses of `run` use the noise that they are given. A learner uses its estimate.
    To evaluate it yourself, call `expected`.

    >>> coin = mc.MDP([[[0, 1]], [[0, 1]]], [1.0, 0.0], horizon=2)  # Outcome e leads to state e.
    >>> mu = mc.occupancy(coin, [0.75, 0.25], coin.uniform_policy())
    >>> cost = mc.objectives.outcome_cost([[[0.0, 4.0]], [[0.0, 4.0]]])
    >>> float(mc.objectives.expected(cost, coin, [0.75, 0.25])(mu))
    2.0
    """
    return Objective(_outcome_cost, as_leaf("cost", cost))


def next_state_cost(cost: Any) -> Objective:
    """Σ_n Σ_x cost(x)·ρ_{n+1}(x), for a cost `[X]` or `[N,X]` of the state to which each step leads.

    It depends on the noise, as `outcome_cost` does.

    >>> coin = mc.MDP([[[0, 1]], [[0, 1]]], [1.0, 0.0], horizon=2)  # Outcome e leads to state e.
    >>> mu = mc.occupancy(coin, [0.75, 0.25], coin.uniform_policy())
    >>> float(mc.objectives.expected(mc.objectives.next_state_cost([0.0, 4.0]), coin, [0.75, 0.25])(mu))
    2.0
    """
    return Objective(_next_state_cost, as_leaf("cost", cost))


def terminal(cost: Any) -> Objective:
    """Σ_x cost(x)·ρ_N(x), for a cost `[X]` of the state after the last step.

    It depends on the noise, as `outcome_cost` does.

    >>> coin = mc.MDP([[[0, 1]], [[0, 1]]], [1.0, 0.0], horizon=2)  # Outcome e leads to state e.
    >>> mu = mc.occupancy(coin, [0.75, 0.25], coin.uniform_policy())
    >>> float(mc.objectives.expected(mc.objectives.terminal([0.0, 4.0]), coin, [0.75, 0.25])(mu))
    1.0
    """
    return Objective(_terminal, as_leaf("cost", cost))


def expected(objective: Any, mdp: MDP, noise: Any) -> Objective:
    """The objective as a function of μ alone: each cost c(x,a,e) of an outcome becomes Σ_e noise(e)·c(x,a,e).

    This applies to `outcome_cost`, `next_state_cost` and `terminal`. Other terms are unchanged.

    >>> mdp = mc.MDP([[[0, 0]]], [1.0], horizon=1)  # One state, one action, two outcomes.
    >>> loss = mc.objectives.expected(mc.objectives.outcome_cost([[[0.0, 4.0]]]), mdp, [0.75, 0.25])
    >>> float(loss(np.ones((1, 1, 1))))
    1.0
    """
    return average_over_noise(custom(objective), mdp, checked_noise(mdp, noise))


def average_over_noise(objective: Objective, mdp: MDP, noise: Noise) -> Objective:
    """`expected`, with no check of the law."""
    steps, states, actions = mdp.shape
    row = states, actions, max(mdp.layout.outcomes) if isinstance(mdp, MixedFleet) else mdp.num_outcomes

    def average(term: Term) -> Objective | None:
        if term.formula not in _NOISE_FORMULAS:
            return None
        cost = jnp.asarray(term.arguments[0])
        if term.formula is _outcome_cost:
            checks.check_shape("cost", cost, {"[X,A,E]": row, "[N,X,A,E]": (steps, *row)})
            return linear(_by_kind(_of_outcomes, mdp, noise, cost, -3))
        if term.formula is _terminal:
            checks.check_shape("cost", cost, {"[X]": (states,)})
            return Objective(_after_the_end, _by_kind(_of_final_states, mdp, noise, cost, -1))
        checks.check_shape("cost", cost, {"[X]": (states,), "[N,X]": (steps, states)})
        return linear(_by_kind(_of_next_states, mdp, noise, cost, -1))

    noise = jnp.asarray(noise)
    return map_terms(objective, average)


def _by_kind(mean: Callable[[MDP, Noise, Array], Array], mdp: MDP, noise: Noise, cost: Array, axis: int) -> Array:
    """`mean(mdp, noise, cost)`, for a cost with the states on `axis`."""
    if not isinstance(mdp, MixedFleet):
        return mean(mdp, noise, cost)
    costs = mdp.layout.stacks(cost, axis, (mdp.layout.actions, mdp.layout.outcomes))
    return mdp.layout.unstacked(each_kind(mdp, mean, law_stacks(mdp, noise), costs), -2)


def _of_outcomes(mdp: MDP, noise: Noise, cost: Array) -> Array:
    return _mean(cost, noise, mdp.allowed)


def _of_next_states(mdp: MDP, noise: Noise, cost: Array) -> Array:
    at = () if cost.ndim == 1 else (jnp.arange(mdp.horizon)[:, None, None, None],)
    return _mean(_over_corners(mdp, cost[*at, mdp.next_state], slice(None)), noise, mdp.allowed)


def _of_final_states(mdp: MDP, noise: Noise, cost: Array) -> Array:
    table, law = (own[-1:] if own.ndim in axes else own for own, axes in ((mdp.next_state, [4]), (noise, [2, 4])))
    mean = _mean(_over_corners(mdp, cost[table], slice(-1, None)), law, mdp.allowed.reshape(-1, *mdp.shape[1:])[-1])
    return mean.reshape(mdp.shape[1:])


def _over_corners(mdp: MDP, costs: Array, steps: slice) -> Array:
    """The mean cost of each outcome, from those of its successors. One with no weight costs nothing, even if inf."""
    if not isinstance(mdp, GridMDP):
        return costs
    weights = mdp.weights[steps] if mdp.weights.ndim == 4 else mdp.weights[(None,) * (costs.ndim - 3)]
    paid = weights * jnp.where((weights > 0) | jnp.isfinite(costs), costs, 0)
    return paid.reshape(*paid.shape[:-1], -1, mdp.corners).sum(-1)


def needs_noise(objective: Objective | None) -> bool:
    return _has_term(objective, _NOISE_FORMULAS)


def has_outcome_cost(objective: Any) -> bool:
    """Whether it holds an `outcome_cost`, which makes sense only with one MDP's numbering of the outcomes."""
    return _has_term(objective, (_outcome_cost,))


def _has_term(objective: Any, formulas: tuple[Any, ...]) -> bool:
    found: list[bool] = []
    if isinstance(objective, Objective):
        map_terms(objective, lambda term: found.append(term.formula in formulas))
    return any(found)


def _mean(cost: Array, noise: Noise, allowed: Array) -> Array:
    """The mean over the outcomes, `[X,A]` or `[N,X,A]`. A forbidden action's costs are ignored, even if NaN."""
    cost = jnp.where(allowed[..., None], cost, 0) if allowed.ndim < cost.ndim else cost
    axes = {1: "e", 2: "ne", 3: "xae", 4: "nxae"}
    result = "xa" if cost.ndim == 3 and noise.ndim in (1, 3) else "nxa"
    mean = _product(
        f"{axes[cost.ndim]},{axes[noise.ndim]}->{result}", cost, noise.astype(checks.float_type(cost, noise))
    )
    return jnp.where(allowed, mean, 0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _product(axes: str, cost: Array, noise: Noise) -> Array:
    return jnp.einsum(axes, cost, noise, precision="highest")


@_product.defjvp
def _product_jvp(axes: str, primals: tuple[Array, Noise], tangents: tuple[Array, Noise]) -> tuple[Array, Array]:
    """The cost of a skipped episode may be NaN. That must not reach the derivative of the estimate."""
    (cost, noise), product = primals, functools.partial(jnp.einsum, axes, precision="highest")
    usable = jnp.where(jnp.isfinite(cost), cost, 0)
    return _product(axes, cost, noise), product(tangents[0], noise) + product(usable, tangents[1])


def _after_the_end(cost: Array, mu: Mus, by_step: Array | None = None) -> Values:
    value = total(levels.by_pair("cost", cost, mu) * terms.last_step(mu))
    return value if by_step is None else by_step[-1] * value


def _refuse() -> NoReturn:
    raise ValueError(
        "objective: it holds a cost that depends on the noise, so it has no value at mu alone. "
        "Use objectives.expected(objective, mdp, noise)."
    )


def _outcome_cost(cost: Array, mu: Mus, by_step: Array | None = None) -> Values:
    _refuse()


def _next_state_cost(cost: Array, mu: Mus, by_step: Array | None = None) -> Values:
    _refuse()


def _terminal(cost: Array, mu: Mus, by_step: Array | None = None) -> Values:
    _refuse()


_NOISE_FORMULAS = (_outcome_cost, _next_state_cost, _terminal)
