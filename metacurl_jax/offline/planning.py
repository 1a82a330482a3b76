"""A bounded number of mirror steps from a warm start, for learners that plan in every episode."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar, StateLaws
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import finite
from metacurl_jax.offline.problem import Point, Problem, decrease, interpolate, slope_and_curvature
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
    """A new plan, and its state laws; by how much its value is lower; the rounds taken; whether all was finite."""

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

        def step(old: _Iterate, overshoot: Scalar) -> tuple[_Iterate, None]:
            point, rate = old.point, old.rate
            direction, smoothing = point.cost + old.momentum * old.direction, self.smoothing + old.extra_smoothing
            policy = single.mirror_step(problem.mdp, problem.kernel, point.policy, direction, rate, smoothing)
            trial = plain.at(policy)
            slope, curvature = slope_and_curvature(*lax.stop_gradient((point, trial, shift)))
            slope, reach = jnp.maximum(slope, 0), rate * scale
            damping = self.damping * scale * reach / (1 + reach / self.damping_limit) + _ROUNDING * size
            best = jnp.exp2(jnp.round(jnp.log2((slope + damping) / (jnp.maximum(curvature, 0) + damping))))
            share = jnp.minimum(best, 1)
            change = jnp.clip(overshoot * best, 1 / self.max_rate_change, self.max_rate_change)
            point = interpolate(point, _shifted(trial, shift), share)  # Its gradient is exact for a quadratic.
            gain, momentum = share * slope / scale, self.momentum * jnp.minimum(self.overshoot * best, 1)
            extra = sum((jnp.where(gain > least, more, 0) for least, more in self.extra_smoothing), zero)
            return _Iterate(point, bounded(rate * change), direction, momentum, extra), None

        def one_round(old: _Progress) -> _Progress:
            overshoots = [self.overshoot if index < self.overshoot_steps else 1 for index in range(self.steps)]
            iterate, _ = lax.scan(step, old.iterate, jnp.array(overshoots, size.dtype))
            gain = decrease(old.iterate.point, iterate.point)
            going = (gain > self.steps * self.tolerance * scale) | (stale & (old.gain + gain < self.stale_gain * scale))
            return _Progress(iterate, old.gain + gain, old.rounds + 1, going)

        rate, zero = jnp.where(plan.rate > 0, bounded(plan.rate), 1 / size), jnp.zeros_like(size)
        ((point, rate, *_), gain, taken, _), _ = lax.scan(
            lambda old, _: (one_round(old) if self.rounds == 1 else only_if(old.going, one_round, old), None),
            _Progress(_Iterate(start, rate, start.cost, zero, zero), zero, zero, jnp.ones((), bool)),
            length=self.rounds,
        )
        is_finite = finite(value, single.value(problem.mdp, problem.objective, point.mu), size, point.policy)
        plan = Plan(point.policy, jnp.where(flat, plan.rate, rate))
        return PlanResult(plan, single.laws_of(point.mu), gain, taken, is_finite)


def _shifted(point: Point, shift: Table) -> Point:
    """With `shift` added to the cost, and with no value, since no step reads one."""
    return point._replace(cost=point.cost + shift, value=None)  # type: ignore[arg-type]


class _Iterate(NamedTuple):
    point: Point
    rate: Scalar
    direction: Table
    momentum: Scalar
    extra_smoothing: Scalar


class _Progress(NamedTuple):
    iterate: _Iterate
    gain: Scalar
    rounds: Scalar
    going: Flag
