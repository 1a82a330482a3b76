"""The scales by which a learner measures its limits. Neither a few huge costs nor a constant changes them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import is_equality
from metacurl_jax.core.mdp import MDP
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.penalties import Entries, Limit, equalities_of, oriented
from metacurl_jax.pool import Table

# A unit is at most this many times the slack under its limit, and a size at most this many times the limit.
_MAX_RATIO = 5
# The error of a computed residual, relative to the level that is limited, in units of the machine epsilon.
_RESIDUAL_ERROR = 4
# The relative residual of a limit of inf.
_LOWEST_RESIDUAL = -1e6
# At this mass, a residual is minus its limit.
_TINY_MASS = 1e-30


class LimitScales(NamedTuple):
    """For every entry of all limits. Each is rounded to a power of √2, so its derivative is 0.

    Attributes:
      units: about how far the entry moves when one agent makes another choice, among those that the limit permits.
      sizes: what a violation is measured against: the unit, or less under a small limit.
      rounding: the error of the entry as it is computed.
      equalities: whether it is one.
    """

    units: Entries
    sizes: Entries
    rounding: Entries
    equalities: np.ndarray

    @classmethod
    def of(cls, mdp: MDP, limits: Sequence[Objective]) -> Self:
        penalties = [as_penalty(limit, mdp) for limit in limits]
        parts = [_scales(*lax.stop_gradient((mdp, penalty))) for penalty in penalties]
        units, sizes, rounding = (
            jnp.exp2(jnp.round(2 * jnp.log2(jnp.concatenate(own))) / 2) for own in zip(*parts, strict=True)
        )
        return cls(units, sizes, rounding, equalities_of(penalties, [len(part[0]) for part in parts]))

    def relative(self, residuals: Entries) -> Entries:
        """As multiples of the sizes."""
        return jnp.maximum(residuals, _LOWEST_RESIDUAL * self.sizes) / self.sizes

    def excess(self, residuals: Entries) -> Entries:
        """With an equality's in absolute value. Each is then convex in μ, and must be at most 0."""
        return oriented(self.equalities, residuals, residuals)


def as_penalty(limit: Objective, mdp: MDP) -> Limit:
    return Limit(limit, jnp.ones((), mdp.initial.dtype), is_equality=is_equality(limit))


def residuals(mdp: MDP, limits: Sequence[Objective], mu: Table) -> Entries:
    """By how much each entry of each limit is exceeded, in one list."""
    return jnp.concatenate([as_penalty(limit, mdp).at(mu) for limit in limits])


def _scales(mdp: MDP, limit: Limit) -> tuple[Entries, Entries, Entries]:
    allowed, dtype = jnp.broadcast_to(mdp.allowed, mdp.shape), mdp.initial.dtype
    eps = _RESIDUAL_ERROR * jnp.finfo(dtype).eps

    def at(mass: Array) -> Entries:
        return limit.at(Table.of(mass))

    def spread_over(cells: Array) -> Array:
        return cells.astype(dtype) / cells.sum((1, 2), keepdims=True).astype(dtype)

    def permitted(at: Callable[[Array], Entries]) -> tuple[Entries, Entries]:
        """The entries at an even mass, and the largest units of the choices that keep them at most 0."""
        even, transpose = jax.vjp(at, spread_over(allowed))
        (slopes,) = transpose(jnp.ones_like(even))
        least = jnp.where(allowed, slopes, jnp.inf).min((1, 2), keepdims=True)
        costlier = allowed & (slopes - least > eps * jnp.abs(least))
        # A power mean of order -1/2 of the differences between choices. The small ones dominate it.
        inverse = jnp.where(costlier, lax.rsqrt(jnp.where(costlier, slopes - least, 1)), 0).sum()
        typical_difference = jnp.where(
            costlier.any(), (costlier.sum().astype(dtype) / jnp.where(costlier.any(), inverse, 1)) ** 2, jnp.inf
        )
        slack = -jnp.fmin(even, at(spread_over(allowed & ~costlier)))
        return even, jnp.maximum(_MAX_RATIO * slack, typical_difference)

    even, largest = permitted(at)
    units, empty = jnp.minimum(limit.spreads(mdp, dtype), largest), at(jnp.full(mdp.shape, _TINY_MASS, dtype))
    if limit.is_equality:  # Its terms may cancel, so a small target does not make it small.
        units = sizes = jnp.minimum(units, permitted(lambda mass: -at(mass))[1])
    else:
        has_bound = jnp.abs(empty) > _TINY_MASS**0.5 * units
        sizes = jnp.where(has_bound, jnp.fmin(units, _MAX_RATIO * jnp.abs(empty)), units)
    return units, sizes, eps * jnp.fmax(jnp.fmin(jnp.abs(empty), jnp.abs(even - empty)), sizes)
