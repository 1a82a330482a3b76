"""A fixed number of self-tuning mirror steps from a warm start, for learners that plan in every episode.

Unlike the search in `descent`, it never rejects a step, so its result is a continuous function of its inputs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.lanes import flip
from metacurl_jax.core.mdp import MDP
from metacurl_jax.offline.problem import Point, Problem, slope_and_curvature

P = dict(smooth=1e-6, eps=1e-4, gain=1.0, lo=0.1, hi=4.0, power=1.0, top=1e4, first=1.0)


class Plan(NamedTuple):
    """A policy `[N,A,X]`, and the rate at which to go on improving it; 0 if that is not yet known."""

    policy: Array
    rate: Array


def blank_plan(mdp: MDP) -> Plan:
    return Plan(flip(mdp.uniform_policy()), jnp.zeros((), mdp.initial.dtype))


def cost_scale(mdp: MDP, cost: Array) -> Array:
    """The typical spread of a cost `[N,A,X]` within a step: scaled with the objective, and blind to constants."""
    allowed = jnp.broadcast_to(flip(mdp.allowed), cost.shape)
    deviation = cost - cost.mean((1, 2), keepdims=True, where=allowed)
    return jnp.abs(deviation).mean(where=allowed)


def improve(problem: Problem, plan: Plan, steps: int) -> tuple[Plan, Point]:
    """The plan after `steps` steps, and the point that it started from."""
    start = problem.at(plan.policy)
    scale = cost_scale(problem.mdp, start.cost)
    flat = scale < jnp.finfo(scale.dtype).tiny ** 0.5
    scale = jnp.where(flat, 1, scale)
    unit = 1 / (scale * problem.mdp.horizon)
    slack = P["eps"] / unit

    def step(carry: tuple[Point, Array], _: None) -> tuple[tuple[Point, Array], None]:
        point, rate = carry
        trial = problem.mirror(point, rate, P["smooth"])
        slope, curvature = slope_and_curvature(point, trial)
        best = (jnp.maximum(slope, 0) + slack) / (jnp.maximum(curvature, 0) + slack)
        share = jnp.minimum(best, 1)
        mu = point.mu + share * (trial.mu - point.mu)
        policy = normalise(mu, point.policy + share * (trial.policy - point.policy), axis=1)
        point = Point(policy, mu, trial.value, point.cost + share * (trial.cost - point.cost))
        rate = rate * jnp.clip(P["gain"] * best, P["lo"], P["hi"]) ** P["power"]
        return (point, jnp.clip(rate, 1e-3 * unit, P["top"] * unit)), None

    rate = jnp.where(plan.rate > 0, jnp.clip(plan.rate, 1e-3 * unit, P["top"] * unit), P["first"] * unit)
    (point, rate), _ = lax.scan(step, (start, rate), length=steps)
    return Plan(point.policy, jnp.where(flat, plan.rate, rate)), start
