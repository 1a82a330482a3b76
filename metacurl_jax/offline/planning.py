"""A bounded number of self-tuning mirror steps from a warm start, for learners that plan in every episode.

Each step is followed by a line search on the chord between the two occupancies, so none is ever rejected. Two things
keep the steps few: momentum, since steps with a line search zigzag; and more smoothing while they gain much, since the
actions that are needed then have all but died.

The line search picks a power of 2, as a backtracking one does. With momentum an exact one feeds on its own
perturbations, and the derivative of a run grows past 1e10 in 30 episodes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag, Scalar, StateLaws
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import finite
from metacurl_jax.offline.problem import Point, Problem, blend, fall, slope_and_curvature
from metacurl_jax.offline.scale import cost_scale, is_felt, mean_costs
from metacurl_jax.pool import Table, entrywise, single

# Every action keeps about this probability, so that a plan can leave its path when the objective moves.
_SMOOTHING = 1e-5
# A step that gains more than a pair's first, as a share of the scale, adds the second to the smoothing.
_REVIVALS = (0.01, 0.008), (0.04, 0.032)
# The share of a step's direction that the next keeps. After a step that was far too long, it keeps less.
_MOMENTUM = 0.7
# The next rate aims this far beyond the best step, so that it can grow. From about 1.4, derivatives turn erratic.
_OVERSHOOT = 1.2
# Overshooting keeps a plan that has arrived swinging, and that magnifies rounding. So a long round stops it here.
_SEEKING_STEPS = 16
# One chord says little of the next, so a rate changes by at most this factor.
_MOST_CHANGE = 10
# Rates times the size of the costs. Below the first a plan would stall; above the second it is already a best response.
_LOWEST, _HIGHEST = 1e-3, 1e5
# As shares of the scale: progress too small to steer the rate by, and too small in a step for another round.
# A plan swings by about the first, which is dear under limits.
_SLACK, _STALLED = 1e-4, 2e-5
# A plan is stale if in some state, visited or not, an action beats it by the first share of the scale. Its first steps
# may then gain nothing, while they turn the unvisited states. So it goes on until it has gained the second.
_STALE, _UNDER_WAY = 0.5, 0.01
# The slack grows with rate × scale until about here, where a step has gone as far as it can.
_FULL_REACH = 4
# The least slack, as a share of the size of the costs: a slope below it is rounding.
_LEAST_SLACK = 1e-6
# The size sums |cost|, rounded off within the scale over this so that it differentiates.
_CORNER = 100


class Plan(NamedTuple):
    """A policy, and the rate at which to go on improving it; 0 if that is not yet known."""

    policy: Table
    rate: Scalar


class Improved(NamedTuple):
    """A new plan, and its state laws; by how much its value is lower; the rounds taken; whether all was finite."""

    plan: Plan
    laws: StateLaws
    gain: Scalar
    rounds: Scalar
    sound: Flag


def blank_plan(mdp: MDP) -> Plan:
    return Plan(single.uniform(mdp), jnp.zeros((), mdp.initial.dtype))


def improve(
    problem: Problem, plan: Plan, steps: int, rounds: int = 1, stalled: float = _STALLED, mu: Table | None = None
) -> Improved:
    """Rounds of `steps` steps, at most `rounds`, until one gains less than `stalled` of the scale for each step.

    `mu` is the plan's occupancy, if that is at hand.
    """
    start = problem.at(plan.policy) if mu is None else problem.at_mass(plan.policy, mu)
    offset, (scale, _, advantages) = mean_costs(start), cost_scale(problem, start)
    stale = single.where_allowed(problem.mdp, advantages).min() < -_STALE * scale
    start = start._replace(cost=start.cost - offset)
    flat, magnitudes = ~is_felt(scale), entrywise(jnp.sqrt, start.cost**2 + (scale / _CORNER) ** 2)
    size = jnp.where(flat, 1, scale + (start.mu * magnitudes).sum())
    lowest, highest = _LOWEST / size, _HIGHEST / size
    untilted, shift = problem._replace(tilt=None), -offset if problem.tilt is None else problem.tilt - offset

    def step(old: _Stride, overshoot: Scalar) -> tuple[_Stride, None]:
        point, rate = old.point, old.rate
        direction = point.cost + old.momentum * old.direction
        smoothing = _SMOOTHING + old.revival
        trial = untilted.at(single.mirror_step(problem.mdp, problem.kernel, point.policy, direction, rate, smoothing))
        slope, curvature = slope_and_curvature(*lax.stop_gradient((point, trial, shift)))
        slope, reach = jnp.maximum(slope, 0), rate * scale
        slack = _SLACK * scale * reach / (1 + reach / _FULL_REACH) + _LEAST_SLACK * size
        best = jnp.exp2(jnp.round(jnp.log2((slope + slack) / (jnp.maximum(curvature, 0) + slack))))
        share, change = jnp.minimum(best, 1), jnp.clip(overshoot * best, 1 / _MOST_CHANGE, _MOST_CHANGE)
        trial = trial._replace(cost=trial.cost + shift, value=point.value)  # No step reads a value, so none is taken.
        point = blend(point, trial, share)  # Its gradient is exact for a quadratic.
        rate, momentum = jnp.clip(rate * change, lowest, highest), _MOMENTUM * jnp.minimum(_OVERSHOOT * best, 1)
        return _Stride(point, rate, direction, momentum, _revival(share * slope / scale)), None

    def one_round(old: _Progress) -> _Progress:
        overshoots = jnp.array([_OVERSHOOT if index < _SEEKING_STEPS else 1 for index in range(steps)], size.dtype)
        stride, _ = lax.scan(step, old.stride, overshoots)
        gain = fall(old.stride.point, stride.point)
        going = (gain > steps * stalled * scale) | (stale & (old.gain + gain < _UNDER_WAY * scale))
        return _Progress(stride, old.gain + gain, old.rounds + 1, going)

    rate, zero = jnp.where(plan.rate > 0, jnp.clip(plan.rate, lowest, highest), 1 / size), jnp.zeros_like(size)
    ((point, rate, *_), gain, taken, _), _ = lax.scan(
        lambda old, _: (one_round(old) if rounds == 1 else only_if(old.going, one_round, old), None),
        _Progress(_Stride(start, rate, start.cost, zero, zero), zero, zero, jnp.ones((), bool)),
        length=rounds,
    )
    sound = finite(start.value, single.value(problem.mdp, problem.objective, point.mu), size, point.policy)
    plan = Plan(point.policy, jnp.where(flat, plan.rate, rate))
    return Improved(plan, single.laws_of(point.mu), gain, taken, sound)


def _revival(gain: Scalar) -> Scalar:
    """More smoothing, after a step that gained this share of the scale."""
    return sum((jnp.where(gain > least, more, 0) for least, more in _REVIVALS), jnp.zeros_like(gain))


class _Stride(NamedTuple):
    """What a step hands to the next. That one adds the share `momentum` of this one's `direction` to its cost."""

    point: Point
    rate: Scalar
    direction: Table
    momentum: Scalar
    revival: Scalar


class _Progress(NamedTuple):
    stride: _Stride
    gain: Scalar
    rounds: Scalar
    going: Flag
