"""A bounded number of mirror steps from a warm start, for learners that plan in every episode."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.derivatives import recomputed
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar, StateLaws
from metacurl_jax.core.skipping import recomputed_if
from metacurl_jax.core.trees import finite
from metacurl_jax.offline.problem import Point, Problem, interpolate, slope_and_curvature
from metacurl_jax.offline.scale import actions_matter, cost_scale, mean_costs
from metacurl_jax.pool import Table, entrywise, single

# A slope below this share of the size of the costs is rounding.
_ROUNDING = 1e-6
# |cost| is rounded off within this share of the scale, so that it has a derivative at 0.
_ABS_SMOOTHING = 0.01


class Plan(NamedTuple):
    """A policy, and the step size at which to go on improving it; 0 if that is not yet known."""

    policy: Table
    rate: Scalar

    @classmethod
    def uniform(cls, mdp: MDP) -> "Plan":
        return cls(single.uniform(mdp), jnp.zeros((), mdp.initial.dtype))


class PlanResult(NamedTuple):
    """A new plan, and its state laws; its gain, which has no derivative; the rounds taken; whether all was finite."""

    plan: Plan
    laws: StateLaws
    gain: Scalar
    rounds: Scalar
    is_finite: Flag


class Planner(Module):
    """Mirror descent with heavy-ball momentum and a line search, which tunes its own step size λ.

        d = ∇F(μ) + momentum · d,    μ⁺ = mirror_step(μ, d, λ),    μ' = μ + s · (μ⁺ - μ)

    s minimises a quadratic model of F along that chord, so no step is ever rejected, and the next λ is in proportion to
    it. s is rounded to a power of 2, as in a backtracking search. With momentum an exact search amplifies its own
    perturbations, and the derivative of a run grows past 1e10 in 30 episodes.

    Gains and tolerances are shares of the objective's scale, so scaling the objective changes nothing.

    Attributes:
      steps, rounds: it takes rounds of `steps` steps, at most `rounds`.
      tolerance: it stops after a round whose steps gain less than this each.
      momentum: the share of a step's direction that the next keeps. After a step that was far too long, it keeps less.
      overshoot: the next λ aims this many times the best step, so that it can grow. From about 1.4, derivatives turn
        erratic.
      overshoot_steps: later steps of a round do not overshoot. A converged plan would oscillate, and magnify rounding.
      max_rate_change: the largest factor by which λ changes in a step.
      min_rate, max_rate: bounds on λ × the size of the costs. Below, a plan stalls; above, it is a best response.
      smoothing: every action keeps about this probability, so that a plan can leave its path when the objective moves.
      extra_smoothing: pairs (gain, amount). A step that gains more than that adds the amount to the next one's
        smoothing, since the actions that are needed then have almost no probability.
      damping, damping_limit: both terms of the line search's ratio get damping × λ × scale, so that tiny progress does
        not steer λ. That product saturates at the limit. A plan oscillates by about the damping.
      stale_advantage, stale_gain: if in any state an action beats the plan by the first, it goes on until it has gained
        the second. Its first steps may gain nothing, while they turn states that are not yet visited.
    """

    steps: int = eqx.field(static=True, default=2)
    rounds: int = eqx.field(static=True, default=8)
    tolerance: float = 2e-5
    momentum: float = 0.7
    overshoot: float = 1.2
    overshoot_steps: int = eqx.field(static=True, default=16)
    max_rate_change: float = 10.0
    min_rate: float = 1e-3
    max_rate: float = 1e5
    smoothing: float = 1e-5
    extra_smoothing: tuple[tuple[float, float], ...] = ((0.01, 0.008), (0.04, 0.032))
    damping: float = 1e-4
    damping_limit: float = 4.0
    stale_advantage: float = 0.5
    stale_gain: float = 0.01

    def __call__(self, problem: Problem, plan: Plan, mu: Table | None = None) -> PlanResult:
        """Improve the plan. `mu` is its occupancy, if that is at hand."""
        start = problem.at(plan.policy) if mu is None else problem.at_occupancy(plan.policy, mu)
        offset, (scale, _, advantages) = mean_costs(start), cost_scale(problem, start)
        stale = single.where_allowed(problem.mdp, advantages).min() < -self.stale_advantage * scale
        value, start = start.value, _shifted(start, -offset)
        flat, magnitudes = ~actions_matter(scale), entrywise(jnp.sqrt, start.cost**2 + (_ABS_SMOOTHING * scale) ** 2)
        size = jnp.where(flat, 1, scale + (start.mu * magnitudes).sum())
        plain = problem._replace(extra_cost=None)
        shift = -offset if problem.extra_cost is None else problem.extra_cost - offset

        def bounded(rate: Scalar) -> Scalar:
            return jnp.clip(rate * size, self.min_rate, self.max_rate) / size

        def step(overshoot: Scalar, old: _Iterate) -> _Iterate:
            point, rate, (momentum, extra_smoothing, gained, taken) = old.point, old.rate, old.search
            direction = point.cost + momentum * old.direction
            policy = single.mirror_step(
                problem.mdp, problem.kernel, point.policy, direction, rate, self.smoothing + extra_smoothing
            )
            trial = plain.at(policy)
            slope, curvature = slope_and_curvature(*lax.stop_gradient((point, trial, shift)))
            descent, reach = jnp.maximum(slope, 0), rate * scale
            damping = self.damping * scale * reach / (1 + reach / self.damping_limit) + _ROUNDING * size
            best = jnp.exp2(jnp.round(jnp.log2((descent + damping) / (jnp.maximum(curvature, 0) + damping))))
            best = lax.stop_gradient(best)
            share = jnp.minimum(best, 1)
            change = jnp.clip(overshoot * best, 1 / self.max_rate_change, self.max_rate_change)
            point = interpolate(point, _shifted(trial, shift), share)  # Its gradient is exact for a quadratic.
            extra = sum(jnp.where(share * descent / scale > least, more, 0) for least, more in self.extra_smoothing)
            momentum, gain = self.momentum * jnp.minimum(self.overshoot * best, 1), slope - share * curvature / 2
            search = jnp.stack([momentum, extra + zero, gained + share * gain, taken + 1])
            return _Iterate(point, bounded(rate * change), direction, search)

        def step_if_going(carry: tuple[_Iterate, Scalar], schedule: Any) -> tuple[tuple[_Iterate, Scalar], None]:
            """Beside the iterate goes the gain before this round, which is infinite once it has stopped."""
            (old, before), (overshoot, ends_round) = carry, schedule
            if self.rounds == 1:
                return (recomputed(lambda: step(overshoot, old)), before), None
            new = recomputed_if(before < jnp.inf, functools.partial(step, overshoot), old)
            gained = lax.stop_gradient(new.search[2])
            is_behind = stale & (gained < self.stale_gain * scale) & (before < jnp.inf)
            going = (gained - before > self.steps * self.tolerance * scale) | is_behind
            return (new, jnp.where(ends_round, jnp.where(going, gained, jnp.inf), before)), None

        rate, zero = jnp.where(plan.rate > 0, bounded(plan.rate), 1 / size), jnp.zeros_like(size)
        places = np.tile(np.arange(self.steps), self.rounds)
        overshoots = jnp.where(places < self.overshoot_steps, self.overshoot, 1).astype(size.dtype)
        first = _Iterate(start, rate, start.cost, jnp.zeros(4, size.dtype)), zero
        ((point, rate, _, search), _), _ = lax.scan(step_if_going, first, (overshoots, places == self.steps - 1))
        is_finite = finite(value, single.value(problem.mdp, problem.objective, point.mu), size, point.policy)
        plan, (*_, gain, taken) = Plan(point.policy, jnp.where(flat, plan.rate, rate)), lax.stop_gradient(search)
        return PlanResult(plan, single.laws_of(point.mu), gain, taken / self.steps, is_finite)


def _shifted(point: Point, shift: Table) -> Point:
    """With `shift` added to the cost, and with no value, since no step reads one."""
    return point._replace(cost=point.cost + shift, value=None)  # type: ignore[arg-type]


class _Iterate(NamedTuple):
    """`search` holds the next step's momentum and extra smoothing, and the gain and the steps so far."""

    point: Point
    rate: Scalar
    direction: Table
    search: Float[Array, " 4"]
