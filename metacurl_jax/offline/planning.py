"""A bounded number of self-tuning mirror steps from a warm start, for learners that plan in every episode.

Each step is followed by a line search on the chord between the two occupancies, so none is ever rejected. That is
slower to converge than the search in `descent`, but far less sensitive to perturbations.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from metacurl_jax.core import sweeps
from metacurl_jax.core.lanes import flip
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import select
from metacurl_jax.offline.descent import certify
from metacurl_jax.offline.problem import Point, Problem, blend, slope_and_curvature

FLAT = 1e-15
"""The scale of an objective that no action affects."""

# Every action keeps about this probability, so that a plan can leave its path when the objective moves.
_SMOOTHING = 1e-6
# The next rate aims at twice the best step. Aiming at the best step itself makes the iteration chaotic.
_OVERSHOOT = 2.0
# As shares of the scale: progress too small to steer the rate by, and a duality gap too small to work on.
_SLACK, _GOOD_ENOUGH = 1.5e-3, 4e-3


class Plan(NamedTuple):
    """A policy `[N,A,X]`, and the rate at which to go on improving it; 0 if that is not yet known."""

    policy: Array
    rate: Array


def blank_plan(mdp: MDP) -> Plan:
    return Plan(flip(mdp.uniform_policy()), jnp.zeros((), mdp.initial.dtype))


def cost_scale(problem: Problem, point: Point) -> Array:
    """How much the choice of action matters where the agents are: the root of Σ_n E[advantage²] over uniform actions.

    It scales with the objective, and is blind to constants and to the number of states.
    """
    advantages = sweeps.advantages(problem.mdp, problem.kernel, point.policy, point.cost)
    weights = problem.chosen(point.mu.sum(1, keepdims=True) * flip(problem.mdp.uniform_policy()))
    rounding = 4 * jnp.finfo(weights.dtype).eps * jnp.sum(point.mu * jnp.abs(point.cost))
    return jnp.sqrt(jnp.sum(weights * advantages**2) + rounding**2 + FLAT**2)


def mean_costs(point: Point) -> Array:
    """Each step's mean cost `[N,1,1]`. Taking it off changes no decision, and saves digits."""
    return jnp.sum(point.mu * point.cost, axis=(1, 2), keepdims=True)


def improve(problem: Problem, plan: Plan, steps: int, rounds: int = 1) -> tuple[Plan, Array]:
    """Up to `rounds` rounds of `steps` steps, until the gap is small: the new plan, and whether all was finite."""
    start = problem.at(plan.policy)
    offset, scale = mean_costs(start), cost_scale(problem, start)
    start = start._replace(cost=start.cost - offset)
    flat = scale < 2 * FLAT
    size = jnp.where(flat, 1, scale + jnp.sum(start.mu * jnp.sqrt(start.cost**2 + (scale / 100) ** 2)))
    lowest, highest = 1e-3 / size, 1e5 / size

    def step(carry: tuple[Point, Array], _: None) -> tuple[tuple[Point, Array], None]:
        point, rate = carry
        trial = problem.mirror(point, rate, _SMOOTHING)
        trial = trial._replace(cost=trial.cost - offset)
        slope, curvature = slope_and_curvature(point, trial)
        reach = rate * scale
        slack = _SLACK * scale * reach / (1 + reach / 4) + 1e-6 * size
        best = (jnp.maximum(slope, 0) + slack) / (jnp.maximum(curvature, 0) + slack)
        point = blend(point, trial, jnp.minimum(best, 1))  # Its gradient is exact for a quadratic.
        return (point, jnp.clip(rate * jnp.clip(_OVERSHOOT * best, 0.1, 10), lowest, highest)), None

    def one_round(carry: tuple[Point, Array, Array]) -> tuple[Point, Array, Array]:
        (point, rate), _ = lax.scan(step, carry[:2], length=steps)
        if rounds == 1:
            return point, rate, carry[2]
        new = point, rate, certify(problem, point)[0] > _GOOD_ENOUGH * scale
        return select(carry[2], new, carry)

    rate = jnp.where(plan.rate > 0, jnp.clip(plan.rate, lowest, highest), 1 / size)
    (point, rate, _), _ = lax.scan(
        lambda carry, _: (lax.cond(_in_any_run(carry[2]), one_round, lambda done: done, carry), None),
        (start, rate, jnp.ones((), bool)),
        length=rounds,
    )
    return Plan(point.policy, jnp.where(flat, plan.rate, rate)), jnp.isfinite(point.value + size + point.policy.sum())


@custom_vmap
def _in_any_run(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds anywhere in the batch: `cond` can skip work only for all at once."""
    return flag


_in_any_run.def_vmap(lambda size, batched, flags: (_in_any_run(flags.any()), False))
