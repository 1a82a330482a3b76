"""A bounded number of mirror steps from a warm start, for learners that plan in every episode."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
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

        def step(old: _Iterate) -> _Iterate:
            point, search = old.point, _Search(*old.search)
            direction, smoothing = point.cost + search.momentum * old.direction, self.smoothing + search.extra_smoothing
            policy = single.mirror_step(problem.mdp, problem.kernel, point.policy, direction, old.rate, smoothing)
            trial = plain.at(policy)
            slope, curvature = slope_and_curvature(*lax.stop_gradient((point, trial, shift)))
            reach = old.rate * scale
            damping = self.damping * scale * reach / (1 + reach / self.damping_limit) + _ROUNDING * size
            best = (jnp.maximum(slope, 0) + damping) / (jnp.maximum(curvature, 0) + damping)
            best = jnp.exp2(jnp.round(jnp.log2(lax.stop_gradient(best))))
            point = interpolate(point, _shifted(trial, shift), jnp.minimum(best, 1))  # Exact for a quadratic.
            overshoot = jnp.where(search.steps % self.steps < self.overshoot_steps, self.overshoot, 1)
            change = jnp.clip(overshoot * best, 1 / self.max_rate_change, self.max_rate_change)
            search = self._after_step(search, best, slope, curvature, lax.stop_gradient(scale), stale)
            return _Iterate(point, bounded(old.rate * change), direction, jnp.stack(search))

        def step_if_going(old: _Iterate, _: None) -> tuple[_Iterate, None]:
            if self.rounds == 1:
                return recomputed(lambda: step(old)), None
            return recomputed_if(_Search(*old.search).stopped == 0, step, old), None

        rate = jnp.where(plan.rate > 0, bounded(plan.rate), 1 / size)
        first = _Iterate(start, rate, start.cost, jnp.zeros(len(_Search._fields), size.dtype))
        (point, rate, _, numbers), _ = lax.scan(step_if_going, first, length=self.rounds * self.steps)
        is_finite = finite(value, single.value(problem.mdp, problem.objective, point.mu), size, point.policy)
        plan, search = Plan(point.policy, jnp.where(flat, plan.rate, rate)), _Search(*lax.stop_gradient(numbers))
        return PlanResult(plan, single.laws_of(point.mu), search.gain, search.steps / self.steps, is_finite)

    def _after_step(
        self, old: "_Search", best: Scalar, slope: Scalar, curvature: Scalar, scale: Scalar, stale: Flag
    ) -> "_Search":
        """`best` is the share of the chord at which the quadratic model is least."""
        share, steps = jnp.minimum(best, 1), old.steps + 1
        extras = (jnp.where(share * slope > least * scale, more, 0) for least, more in self.extra_smoothing)
        gain, ends_round = old.gain + share * (slope - share * curvature / 2), steps % self.steps == 0
        going = gain - old.gain_before > self.steps * self.tolerance * scale
        going |= stale & (gain < self.stale_gain * scale)
        momentum = self.momentum * jnp.minimum(self.overshoot * best, 1)
        before, stopped = jnp.where(ends_round, gain, old.gain_before), (ends_round & ~going).astype(gain.dtype)
        return _Search(momentum, sum(extras, 0 * share), gain, before, steps, stopped)


def _shifted(point: Point, shift: Table) -> Point:
    """With `shift` added to the cost, and with no value, since no step reads one."""
    return point._replace(cost=point.cost + shift, value=None)  # type: ignore[arg-type]


class _Search(NamedTuple):
    """The next step's settings; the gain so far, and before this round; the steps taken; and 1 once it has stopped."""

    momentum: Scalar
    extra_smoothing: Scalar
    gain: Scalar
    gain_before: Scalar
    steps: Scalar
    stopped: Scalar


class _Iterate(NamedTuple):
    """`search` holds a `_Search`. As one array it takes one kernel to compute."""

    point: Point
    rate: Scalar
    direction: Table
    search: Float[Array, " fields"]
