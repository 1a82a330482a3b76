"""The duality gap of a smooth objective at one point."""

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.offline import starts
from metacurl_jax.offline.problem import Point, Problem, safe_log
from metacurl_jax.pool import Table, entrywise, single


def duality_gap(problem: Problem, point: Point) -> tuple[Scalar, Table]:
    """The Frank-Wolfe gap, max over ν of ⟨∇F(μ), μ − ν⟩; and the best response, the policy that attains it.

    By convexity it bounds F(μ) − min F. Above temperature 0 only F is linearised, and the response is a soft one.
    The gap is summed from terms that are not negative, because a difference of two values would lose digits.
    If the start is free, ν may have any.
    """
    gap, response = _from_the_same_start(problem, point)
    if problem.cycle is None:
        return gap, response
    cost = point.cost if problem.temperature is None else point.cost - problem.temperature * safe_log(point.policy)
    return gap + starts.saving(problem.mdp, problem.kernel, cost, problem.temperature), response


def _from_the_same_start(problem: Problem, point: Point) -> tuple[Scalar, Table]:
    mdp, kernel, _, temperature, *_ = problem
    mu = single.chosen(mdp, point.mu)
    response, advantages = single.best_response(mdp, kernel, point.cost)
    gap = (mu * advantages).sum()
    if temperature is None:
        return gap, response
    positive, log_policy = temperature > 0, safe_log(point.policy)
    log_soft = single.soft_response(mdp, kernel, point.cost / jnp.where(positive, temperature, 1) - log_policy)
    soft = single.where_allowed(mdp, entrywise(jnp.exp, log_soft))
    divergence = entrywise(_kl_term, point.policy, soft, log_soft - log_policy)
    return select(positive, (temperature * (mu.by_state() * divergence).sum(), soft), (gap, response))


def _kl_term(p: Array, q: Array, log_ratio: Array) -> Array:
    """p·log(p / q) − p + q, given log(q / p). It keeps its digits where the two are close."""
    near = p * (jnp.expm1(jnp.minimum(log_ratio, 1)) - log_ratio)
    return jnp.maximum(jnp.where((log_ratio < 1) & (p > 0), near, q - p * (1 + log_ratio)), 0)
