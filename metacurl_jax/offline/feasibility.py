"""Whether a policy meets its limits, whether any policy could, and how to move one towards them.

By default a violation must pass two tests. Each entry's must be small beside what the policy spends on that entry. And
their weighted sum must be small beside what a best response could save of it, which no constant or forced cost changes.
An equality is read as the inequality that its residual breaks.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.offline.penalties import Elastic, Entries, Limit, Penalty, oriented
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.stopping import Stopping
from metacurl_jax.pool import Table, entrywise

# The error of a computed residual, relative to what is spent, in units of the machine epsilon.
_RESIDUAL_ERROR = 32
# This share of a spread counts as 0. The tiny masses that keep a policy defined can leave that much.
_NEGLIGIBLE = 1e-20
# With equalities this share does too, in units of the machine epsilon: a projection leaves no mass at exactly 0.
_PROJECTED_ZERO = 2**-12
# Added to a policy's probabilities, so that a state in which it takes none of the best actions takes them evenly.
_TINY_PROBABILITY = 1e-30
# A larger ratio could overflow when it is squared.
_MAX_RATIO = 1e15


class Violations(NamedTuple):
    """For each entry of all the penalties. For those that are no limits, all are 0.

    Attributes:
      residuals: by how much it is over its limit. That is 0 for an entry of an `Elastic` limit that is relaxed.
      sizes: what the policy spends on it, or its excess if that is more.
      rounding: the error of the excess, or the tolerance if one is given.
      tolerances: the excess that is accepted.
      errors: the error of the excess in any case. It is inf for an entry that is relaxed.
    """

    residuals: Entries
    sizes: Entries
    rounding: Entries
    tolerances: Entries
    errors: Entries

    @classmethod
    def of(
        cls, settings: Stopping, mdp: MDP, relaxation: Relaxation, mu: Table, residuals: Entries, tol: Scalar | None
    ) -> Self:
        """At an occupancy with these `residuals`. A `tol` replaces the default tolerances."""
        eps = jnp.finfo(mu.dtype).eps
        negligible = max(_NEGLIGIBLE, _PROJECTED_ZERO * float(eps) * relaxation.has_equalities)

        def of_one(limit: Penalty, residuals: Entries, spreads: Entries) -> tuple[Entries, ...]:
            if not isinstance(limit, Limit):
                return (jnp.zeros_like(spreads),) * len(cls._fields)
            spent, residuals = limit.spending(mdp, mu, residuals), oriented(limit.is_equality, residuals, residuals)
            sizes = jnp.minimum(jnp.maximum(spent, residuals), spreads)
            errors = eps * (_RESIDUAL_ERROR * spent + jnp.abs(limit.offset)) + negligible * spreads
            if tol is None:
                rounding, tolerances = errors, jnp.maximum(settings.violation_rtol * sizes, errors)
            else:
                rounding = tolerances = jnp.full_like(sizes, tol)
            if isinstance(limit, Elastic):
                relaxed = limit.is_relaxed(sizes)
                residuals, errors = jnp.where(relaxed, 0, residuals), jnp.where(relaxed, jnp.inf, errors)
            return residuals, sizes, rounding, tolerances, errors

        return cls(*map(jnp.concatenate, zip(*relaxation.each(of_one, residuals, relaxation.spreads), strict=True)))

    @property
    def excess(self) -> Entries:
        return jax.nn.relu(self.residuals)

    @property
    def are_rounding(self) -> Flag:
        """Whether every entry is met as closely as it can be computed."""
        return (self.residuals <= self.errors).all()

    def weights(self, spreads: Entries, multipliers: Entries, weighing: Count) -> Entries:
        """For a weighted sum of the residuals: in proportion to the violations.

        If some are over their tolerance, a `weighing` of 0 takes only those, which repairs best. And one of 1 takes the
        multipliers: where the limits are infeasible, they grow in a direction that proves it.
        """
        broken = self.residuals > self.tolerances
        weights = jnp.where(broken | ~((weighing == 0) & broken.any()), self.excess / spreads, 0)
        weights = jnp.where((weighing == 1) & broken.any(), (self.residuals != 0) * multipliers * spreads, weights)
        largest = jnp.abs(weights).max()
        return weights / jnp.where(largest > 0, largest, 1) / spreads


class Feasibility(NamedTuple):
    """What a best response to the weighted sum of the violations shows.

    Attributes:
      violation_ratio: grows with the violation over its tolerance. At 1 or less the limits count as met.
      is_rounding: whether the violation is only rounding, which no policy could remove.
      infeasible: whether it is proved that no policy meets the limits.
      response: that best response.
      excess, saving: the weighted sum, and by how much the response lowers its tangent.
    """

    violation_ratio: Scalar
    is_rounding: Flag
    infeasible: Flag
    response: Table
    excess: Scalar
    saving: Scalar

    @classmethod
    def of(
        cls,
        settings: Stopping,
        violations: Violations,
        weights: Entries,
        response: Table,
        saving: Scalar,
        default_tolerances: bool,
        has_equalities: bool,
    ) -> Self:
        excess, rounding = jnp.sum(weights * violations.residuals), jnp.sum(jnp.abs(weights) * violations.rounding)
        # The square and the root below leave 1 where it is. They only rank the policies of an unfinished search: an
        # entry's violation then counts for more than a wide gap, and one that only the sum shows counts for less.
        worst = jnp.minimum(ratio(violations.excess, violations.tolerances).max(), _MAX_RATIO)
        violation_ratio = worst * jnp.maximum(worst, 1)
        is_rounding = (excess <= rounding) & (_RESIDUAL_ERROR * saving <= rounding) & default_tolerances
        if has_equalities:  # Whichever way an equality is rounded, it is broken.
            is_rounding = violations.are_rounding
        if default_tolerances:
            of_sum = jnp.where(is_rounding, 0, ratio(excess, settings.total_violation_rtol * saving))
            violation_ratio = jnp.maximum(violation_ratio, jnp.minimum(of_sum, jnp.sqrt(of_sum)))
        infeasible = excess - saving > rounding + _RESIDUAL_ERROR * jnp.finfo(excess.dtype).eps * excess
        return cls(violation_ratio, is_rounding, infeasible, response, excess, saving)

    def repaired(self, policy: Table, overshoot: float) -> Table:
        """The policy, moved towards the response far enough to remove `overshoot` times the violation."""
        # Among actions that are tied in the response, the policy keeps its own proportions.
        nearest = entrywise(jnp.where, self.response > 0, policy + _TINY_PROBABILITY, 0).normalised()
        share = jnp.minimum(ratio(overshoot * self.excess, self.saving), 1)
        return (1 - share) * policy + share * nearest


def ratio(error: Array, tolerance: Array) -> Array:
    """error / tolerance. It is finite, and above 1 exactly if the error is over the tolerance, which may be 0."""
    precision = jnp.finfo(error.dtype)
    quotient = jnp.where(error > 0, error / jnp.where(error > 0, tolerance, 1), 0)
    above_one = jnp.clip(quotient, 1 + 4 * precision.eps, precision.max)
    return jnp.where(error <= tolerance, jnp.minimum(quotient, 1), above_one)
