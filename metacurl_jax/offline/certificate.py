"""How far a point can be from the optimum."""

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.offline.problem import Point, Problem, safe_log
from metacurl_jax.pool import Table, entrywise, single


def certify(problem: Problem, point: Point) -> tuple[Scalar, Table]:
    """An upper bound on value - optimum, and the best response to the gradient that proves it.

    By convexity the optimum is at least that of the objective's tangent. The bound is summed from terms that are
    not negative, so it does not lose digits as a difference of values would.
    """
    mdp, kernel, _, temperature, _ = problem
    mu = single.chosen(mdp, point.mu)
    response, excess = single.best_response(mdp, kernel, point.cost)
    gap = (mu * excess).sum()
    if temperature is None:
        return gap, response
    warm = temperature > 0
    log_soft = single.soft_response(mdp, kernel, point.cost / jnp.where(warm, temperature, 1) - safe_log(point.policy))
    soft = single.where_allowed(mdp, entrywise(jnp.exp, log_soft))
    divergence = entrywise(_divergence, point.policy, soft, log_soft - safe_log(point.policy))
    return select(warm, (temperature * (mu.by_state() * divergence).sum(), soft), (gap, response))


def _divergence(chance: Array, other: Array, log_ratio: Array) -> Array:
    """chance·log(chance / other) - chance + other, which keeps its digits where the two are close."""
    near = chance * (jnp.expm1(jnp.minimum(log_ratio, 1)) - log_ratio)
    return jnp.maximum(jnp.where((log_ratio < 1) & (chance > 0), near, other - chance * (1 + log_ratio)), 0)
