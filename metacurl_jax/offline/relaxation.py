"""An objective and its limits, split into a smooth part and penalties."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.constraints import is_equality
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.objectives import Objective, levels
from metacurl_jax.objectives.algebra import Term
from metacurl_jax.objectives.corners import corner_kind
from metacurl_jax.objectives.discount import weighted_terms, with_weights
from metacurl_jax.objectives.families import add_all, is_tracking
from metacurl_jax.offline.convexity import is_curved
from metacurl_jax.offline.lagrangian import smoothed, weighted
from metacurl_jax.offline.offsets import without_offset
from metacurl_jax.offline.penalties import Absolute, Entries, Hinge, Limit, Peak, Penalty, Square, equalities_of
from metacurl_jax.pool import Table

Result = TypeVar("Result")


class Duals(NamedTuple):
    """The multipliers, and a length ρ for their step. An entry's own is ρ over the square of its spread."""

    multipliers: Entries
    rho: Scalar
    spreads: Entries

    @property
    def lengths(self) -> Entries:
        return self.rho / self.spreads**2


class Relaxation(Module):
    """Its `Entries` are those of all the penalties, in one list.

    Attributes:
      penalties: they end with the limits, in the order given.
      spreads: those of `Penalty.spreads`.
      sizes: how many entries each penalty has.
      curved: whether the Lagrangian may have curvature in μ.
    """

    smooth: tuple[Objective, ...]
    penalties: tuple[Penalty, ...]
    spreads: Entries
    sizes: tuple[int, ...] = eqx.field(static=True)
    curved: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        mdp: MDP,
        objective: Objective,
        limits: Sequence[Objective],
        masses: Array,
        squares: bool,
        subtracts: bool,
        alone: bool = False,
    ) -> Self:
        """For occupancies whose steps have these `masses` `[N]`. `subtracts` is that of `may_subtract`.

        With `squares`, a tracking term beside others becomes a penalty too. Its weight may then be far above theirs.
        With `alone` too, it needs no other term beside it.
        """
        terms, dtype = list(weighted_terms(objective, mdp.horizon)), masses.dtype
        found = [_penalty_of(*term, mdp.horizon, dtype, squares and (alone or len(terms) > 1)) for term in terms]
        smooth = tuple(with_weights(*term) for term, penalty in zip(terms, found, strict=True) if penalty is None)
        for (term, by_step), penalty in zip(terms, found, strict=True):
            if isinstance(penalty, Square) and subtracts:  # That part stays smooth: the sum may still be convex.
                smooth += (with_weights(term._replace(factor=jnp.minimum(term.factor, 0)), by_step),)
        centred = (without_offset(mdp, limit, masses) for limit in limits)
        kept = (Limit(own, jnp.ones((), dtype), offset, is_equality=is_equality(own)) for own, offset in centred)
        penalties = (*filter(None, found), *kept)
        mdp, fixed = lax.stop_gradient((mdp, penalties))
        spreads = [penalty.spreads(mdp, dtype) for penalty in fixed]
        curved = is_curved(add_all(smooth), limits, mdp.horizon)
        return cls(smooth, penalties, joined(spreads, dtype), tuple(map(len, spreads)), curved)

    @property
    def limits(self) -> dict[int, Limit]:
        """By their places among the penalties."""
        return {at: penalty for at, penalty in enumerate(self.penalties) if isinstance(penalty, Limit)}

    @property
    def equalities(self) -> np.ndarray:
        """Whether each entry is one."""
        return equalities_of(self.penalties, self.sizes)

    @property
    def has_equalities(self) -> bool:
        return bool(self.equalities.any())

    @property
    def has_corners(self) -> bool:
        """Limits count as corners."""
        return not all(isinstance(penalty, Square) for penalty in self.penalties)

    def split(self, entries: Float[Array, "... R"]) -> list[Array]:
        """One array for each penalty."""
        return list(lax.split(entries, self.sizes, entries.ndim - 1)) if self.sizes else []

    def of_limits(self, entries: Entries) -> tuple[Entries, ...]:
        """One array for each limit."""
        return tuple(own for at, own in enumerate(self.split(entries)) if at in self.limits)

    def each(self, function: Callable[..., Result], *entries: Float[Array, "... R"]) -> list[Result]:
        """`function(penalty, *its entries)` for each penalty."""
        return [function(*parts) for parts in zip(self.penalties, *map(self.split, entries), strict=True)]

    def residuals(self, mu: Table) -> Entries:
        return joined([penalty.at(mu) for penalty in self.penalties], mu.dtype)

    def exact(self, residuals: Entries) -> Scalar:
        """The objective's terms that are penalties."""
        return sum(self.each(lambda own, part: own.exact(part), residuals), jnp.zeros((), residuals.dtype))

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        """A projected step from the `last`."""
        return joined(self.each(lambda own, *parts: own.multipliers(*parts), residuals, last, rho), last.dtype)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return jnp.concatenate(self.each(lambda own, *parts: own.slopes(*parts), multipliers, rho))

    def tangents(self, slopes: Entries, changes: Float[Array, "M R"]) -> Float[Array, "M R"]:
        return jnp.concatenate(self.each(lambda own, *parts: own.tangents(*parts), slopes, changes), axis=1)

    def lagrangian(self, multipliers: Entries) -> Objective:
        """Without the penalties' conjugates, which do not depend on μ."""
        return add_all([*self.smooth, *map(weighted, self.penalties, self.split(multipliers))])

    def augmented(self, last: Duals, offsets: Entries) -> Objective:
        """The augmented Lagrangian, with `offsets` added to the residuals."""
        parts = map(self.split, (last.multipliers, last.lengths, offsets))
        return add_all([*self.smooth, *map(smoothed, self.penalties, *parts)])


def joined(parts: Sequence[Entries], dtype: jnp.dtype) -> Entries:
    """One list of entries, which may be empty."""
    return jnp.concatenate(list(parts)) if parts else jnp.zeros(0, dtype)


def _penalty_of(term: Term, by_step: Array | None, steps: int, dtype: jnp.dtype, squares: bool) -> Penalty | None:
    """None for a term that stays in the smooth part."""
    corner, factor = corner_kind(term), jnp.asarray(term.factor, dtype)
    if corner == "peak":
        return Peak(Objective(levels.deviations, term.arguments[0], 0.0), _nan_if_negative(factor))
    if corner is None and not (squares and is_tracking(term)):
        return None
    features, target, weight = term.arguments
    factor = factor if corner else jnp.maximum(factor, 0)
    points = levels.points_of(target, steps)
    weight = factor * levels.by_point("weight", weight, points) * (1 if by_step is None else by_step[:-1, None])
    weight = jnp.broadcast_to(weight, (steps, *(points[1:] or (1,)))).ravel().astype(dtype)
    kind: type[Penalty] = {"absolute": Absolute, "hinge": Hinge, None: Square}[corner]
    return kind(Objective(levels.deviations, features, target), _nan_if_negative(weight))


def _nan_if_negative(weight: Array) -> Array:
    """A corner with a negative weight is not convex. Without the NaN, the solver would solve another problem."""
    return weight + nan_unless(weight >= 0, weight.dtype)
