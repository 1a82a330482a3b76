"""Look for proof that the function of an equality is not affine. The policies that meet it are then no convex set."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import is_equality
from metacurl_jax.core.checks import is_concrete
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import terms_of
from metacurl_jax.objectives.discount import weighted_terms, with_weights
from metacurl_jax.objectives.families import is_linear
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.objectives.outcomes import needs_noise
from metacurl_jax.offline.penalties import Limit
from metacurl_jax.pool import Table

# Each gives a law of states and actions at each step: from an even one, to some that are nearly a single pair.
_SHARPNESS = (0, 2, -2, 8, -8, 300, -300)
# A slope may vary by this share of itself. An affine function's does not vary at all, even by rounding.
_SLOPE_ERROR = 1e-4
# A value may leave the tangent by this share of its spread, and this many machine epsilons of itself. A constant inside
# the function can round away far more than its result shows, so this only finds steps, whose slope is constant.
_SPREAD_ERROR, _VALUE_ERROR = 1e-2, 64


def terms_to_test(limits: Sequence[Objective], steps: int) -> list[Objective]:
    """The terms of the equalities that are not known to be linear."""
    return [
        with_weights(term, by_step)
        for limit in filter(is_equality, limits)
        for term, by_step in weighted_terms(next(terms_of(limit)).arguments[0], steps)
        if not (is_linear(term) or needs_noise(term.objective()))
    ]


@jax.jit
def are_affine(mdp: MDP, functions: Sequence[Objective], mu: Table) -> Flag:
    """Whether each has the same tangent at `mu` as at some very different points."""
    pattern = np.sin(2.4 * np.arange(np.prod(mdp.shape))).reshape(mdp.shape).astype(mu.dtype)
    logits = jnp.array(_SHARPNESS, mu.dtype)[:, None, None, None] * pattern[None]
    laws = jax.nn.softmax(logits, axis=(2, 3), where=jnp.broadcast_to(mdp.allowed, logits.shape))
    points = jnp.concatenate([mu.array()[None], laws])

    def is_affine(function: Objective) -> Flag:
        limit = Limit(function, jnp.ones((), mu.dtype), is_equality=True)

        def measured(point: Array) -> tuple[Array, Array, Array]:
            value, tangent = jax.linearize(lambda own: limit.at(Table.of(own)), point)
            return value, tangent(point - points[0]), tangent(laws[1] - laws[2])

        values, changes, slopes = lax.map(measured, points)
        allowed = _VALUE_ERROR * jnp.finfo(mu.dtype).eps * jnp.abs(values).max(0)
        allowed += _SPREAD_ERROR * limit.spreads(mdp, mu.dtype)
        on_tangent = jnp.abs(values - values[:1] - changes).max(0) <= allowed
        return (on_tangent & (jnp.ptp(slopes, 0) <= _SLOPE_ERROR * jnp.abs(slopes).max(0))).all()

    return jnp.stack(list(map(is_affine, functions))).all()


def check_affine(mdp: MDP, limits: Sequence[Objective], mu: Array | None = None) -> None:
    """Refuse an equality that fails `are_affine` at `mu` `[N,X,A]`, or at an even mass. A trace cannot be refused."""
    for at, limit in enumerate(limits):
        if not (functions := terms_to_test([limit], mdp.horizon)):
            continue
        point = Table.of(mdp.uniform_policy() / mdp.num_states if mu is None else mu)
        found = are_affine(mdp, [trace_functions(own, mdp.shape, point.dtype) for own in functions], point)
        if is_concrete(found) and not found:
            raise ValueError(
                f"constraints: entry {at} is an equality whose function is not affine in mu, or not finite. Expected "
                "a linear function plus a constant. To keep a convex function at or below 0, use constraints.custom."
            )
