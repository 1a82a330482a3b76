"""A variable metric for the step of the multipliers: a diagonal, plus a few directions of high curvature.

Let H be the matrix by which a mirror step of unit length turns a change of the multipliers into one of the residuals.
A primal-dual method is stable in any metric above H. As a rule a few eigenvalues of H are thousands of times the rest,
because one choice of an agent moves many residuals at once. A diagonal metric would have to cover those.

Every mirror step shows a part of H for free. If it has the divergence D and moves the residuals by Δr, then
H ⪰ u·uᵀ for u = Δr / √D, by the Cauchy-Schwarz inequality. The metric keeps the most useful of these directions.
"""

from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.forecasting.inverse import positive_inverse
from metacurl_jax.offline.penalties import Entries
from metacurl_jax.offline.relaxation import Relaxation

# Newton's method ends when at most this share of the free multipliers come to a bound or leave one.
_SETTLED = 0.01
# The error of a computed Gram matrix, in units of the machine epsilon. Adding it keeps the matrix positive definite.
_GRAM_ERROR = 32


class Metric(NamedTuple):
    """G = diag(spread²) / `step_size` + Σ u·uᵀ, where each u is one of the `directions` times its entry of `scales`.

    The next direction replaces the `weakest`.
    """

    step_size: Scalar
    directions: Float[Array, "M R"]
    scales: Float[Array, " M"]
    weakest: Count

    @classmethod
    def init(cls, step_size: Scalar, rank: int, entries: int) -> Self:
        dtype = step_size.dtype
        return cls(step_size, jnp.zeros((rank, entries), dtype), jnp.zeros(rank, dtype), jnp.zeros((), jnp.int32))

    def with_direction(self, direction: Entries, scale: Scalar) -> Self:
        directions = lax.dynamic_update_index_in_dim(self.directions, direction, self.weakest, 0)
        scales = jnp.where(jnp.arange(len(directions)) == self.weakest, scale, self.scales)
        return self._replace(directions=directions, scales=scales)

    def largest_entries(self) -> Entries:
        """Of abs(u), over the directions."""
        return (self.scales[:, None] * jnp.abs(self.directions)).max(0)


class _Newton(NamedTuple):
    """The diagonal step `at` some residuals gives these `multipliers`, which have these `slopes`."""

    steps: Count
    settled: Flag
    at: Entries
    multipliers: Entries
    slopes: Entries
    inverse: Float[Array, "M M"]


def proximal_step(
    relaxation: Relaxation, metric: Metric, last: Entries, residuals: Entries, rho: Entries, length: Scalar, steps: int
) -> tuple[Entries, Float[Array, " M"]]:
    """The multipliers y that maximise ⟨y, residuals⟩ − conjugate(y) − length·‖y − last‖²_G / 2.

    They are the step in the diagonal alone, whose lengths are `rho`, at residuals less length·Σ u·⟨u, y − last⟩. That
    equation is piecewise linear in M unknowns. Up to this many `steps` of Newton's method solve it.

    Also returns each direction's *leverage* uᵀG⁻¹u, from 0 to 1. It is near 0 if the rest of the metric covers u.
    """
    directions, scales = metric.directions, jnp.sqrt(length) * metric.scales
    eye = jnp.eye(len(directions), dtype=rho.dtype)

    def newton(old: _Newton) -> _Newton:
        gram = product(relaxation.tangents(old.slopes, directions), directions.T)
        gram *= 1 + _GRAM_ERROR * jnp.finfo(rho.dtype).eps * eye
        moved = old.multipliers - last + relaxation.tangents(old.slopes, (residuals - old.at)[None])[0]
        system = eye + scales[:, None] * gram * scales[None], (scales * product(directions, moved))[:, None]
        inverse, solved = jnp.split(positive_inverse(jnp.concatenate(system, axis=1)), [len(eye)], axis=1)
        at = residuals - product(scales * solved[:, 0], directions)
        multipliers = relaxation.multipliers(at, last, rho)
        slopes = relaxation.slopes(multipliers, rho)
        settled = jnp.sum((slopes != old.slopes) - _SETTLED * (slopes > 0)) <= 0
        return _Newton(old.steps + 1, settled, at, multipliers, slopes, inverse)

    # It starts at no move. From the diagonal step, which may overshoot by far, it would take more steps.
    still = jnp.zeros_like(residuals)
    start = relaxation.multipliers(still, last, rho)
    first = _Newton(jnp.zeros((), jnp.int32), jnp.array(False), still, start, relaxation.slopes(start, rho), eye)
    found = lax.while_loop(lambda state: ~state.settled & (state.steps < steps), newton, first)
    return found.multipliers, 1 - (found.inverse * eye).sum(0)
