"""Mirror descent with Barzilai-Borwein rates, run until a duality gap certifies the result."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.offline.problem import Point, Problem, safe_log, slope_and_curvature
from metacurl_jax.pool import Table, entrywise, single

# A step may raise the value, as long as it stays below the worst of this many before it.
_PATIENCE = 8


class Outcome(NamedTuple):
    policy: Table
    gap: Scalar
    tolerance: Scalar
    iterations: Count


class _Search(NamedTuple):
    point: Point
    rate: Scalar
    recent: Float[Array, " patience"]
    best: Outcome


def certify(problem: Problem, point: Point) -> tuple[Scalar, Table]:
    """An upper bound on value - optimum, and the best response to the gradient that proves it.

    By convexity the optimum is at least that of the objective's tangent. The bound is summed from terms that are
    not negative, so it does not lose digits as a difference of values would.
    """
    mdp, kernel, _, temperature = problem
    mu = single.chosen(mdp, point.mu)
    response, excess = single.best_response(mdp, kernel, point.cost)
    gap = (mu * excess).sum()
    if temperature is None:
        return gap, response
    warm = temperature > 0
    log_soft = single.soft_response(mdp, kernel, point.cost / jnp.where(warm, temperature, 1) - safe_log(point.policy))
    soft = entrywise(jnp.where, Table.of(mdp.allowed), entrywise(jnp.exp, log_soft), 0)
    divergence = entrywise(_divergence, point.policy, soft, log_soft - safe_log(point.policy))
    return select(warm, (temperature * (mu.by_state() * divergence).sum(), soft), (gap, response))


def _divergence(chance: Array, other: Array, log_ratio: Array) -> Array:
    """chance·log(chance / other) - chance + other, which keeps its digits where the two are close."""
    near = chance * (jnp.expm1(jnp.minimum(log_ratio, 1)) - log_ratio)
    return jnp.maximum(jnp.where((log_ratio < 1) & (chance > 0), near, other - chance * (1 + log_ratio)), 0)


def minimise(problem: Problem, start: Table | None, tolerance: Scalar | None, max_iter: Any) -> Outcome:
    """The policy with the least gap among those visited."""
    dtype = problem.kernel.probabilities.dtype
    precision = jnp.finfo(dtype)
    floor = float(precision.eps) * 1e-5  # No action dies for good, and no gap feels the difference.
    uniform = Table.of(problem.mdp.uniform_policy().astype(dtype))
    point = problem.at(uniform)
    gap, response = certify(problem, point)
    size = (point.mu * abs(point.cost)).sum()
    if tolerance is None:
        # The gap is linear in the error of the policy at temperature 0, and quadratic above it.
        tolerance = jnp.maximum(1e-5 * gap, 8 * precision.eps * size)
        if problem.temperature is not None:
            sharp = max(30 * float(precision.eps) ** (4 / 3), 1e-18) * jnp.maximum(gap, 0.1 * size)
            tolerance = jnp.where(problem.temperature > 0, sharp, tolerance)

    def better(best: Outcome, point: Point) -> Outcome:
        gap, response = certify(problem, point)
        policy = entrywise(jnp.where, point.mu.by_state() > 0, point.policy, response)
        improves = (gap < best.gap) & jnp.isfinite(point.value)
        return best._replace(policy=select(improves, policy, best.policy), gap=jnp.where(improves, gap, best.gap))

    # The best response to the first gradient solves a linear objective exactly.
    valid = jnp.isfinite(point.value + size)
    best = Outcome(uniform, jnp.where(valid, gap, jnp.nan), tolerance.astype(dtype), jnp.zeros((), jnp.int32))
    best = better(best, problem.at(response))
    unit = 1 / jnp.maximum(gap, precision.tiny**0.5)
    ceiling = unit / precision.eps**1.5
    if problem.temperature is not None:
        ceiling = jnp.minimum(ceiling, 1 / problem.temperature)
    if start is not None:
        point = problem.at((1 - floor) * start + floor * uniform)

    def step(search: _Search) -> _Search:
        point, rate, recent, best = search
        trial = problem.mirror(point, rate, floor)
        slope, curvature = slope_and_curvature(point, trial)
        accept = trial.value <= recent.max() + 4 * precision.eps * (jnp.abs(point.value) + size)
        accept &= jnp.isfinite(curvature)
        # Where rounding hides the slope, the rate creeps up until it shows again.
        factor = jnp.where((curvature > 0) & (slope > 0), slope / curvature, jnp.where(slope > 0, 10.0, 1.2))
        rate = jnp.minimum(rate * jnp.clip(factor, 0.1, jnp.where(accept, 10.0, 0.5)), ceiling)
        point, recent = select(accept, (trial, jnp.append(recent[1:], trial.value)), (point, recent))
        return _Search(point, rate, recent, better(best, point)._replace(iterations=best.iterations + 1))

    def unfinished(search: _Search) -> Array:
        return (search.best.gap > search.best.tolerance) & (search.best.iterations < max_iter)

    search = _Search(point, jnp.minimum(unit, ceiling), jnp.full(_PATIENCE, point.value), best)
    return lax.while_loop(unfinished, step, search).best
