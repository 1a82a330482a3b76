"""Move a learner's proposal and its safe policy onto the equalities, so that every mixture of the two meets them."""

import jax.numpy as jnp

from metacurl_jax.core.trees import select
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import Term, call, is_function, map_terms, of_function
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.offline.limit_scales import as_penalty
from metacurl_jax.offline.projection import Projection, Targets, project
from metacurl_jax.offline.safe_policy import Limits, SafePolicy
from metacurl_jax.pool import Table

# The largest error of a computed residual, as a multiple of the usual one that `LimitScales` gives.
_LARGEST_ERROR = 8


def both_on_equalities(
    settings: Projection, limits: Limits, safe: SafePolicy, policy: Table, mu: Table
) -> tuple[SafePolicy, Table, Table]:
    """The safe policy, and the `policy` of occupancy `mu` with its new occupancy.

    The safe policy stays as it is if it cannot come closer without breaking an inequality. The other is then moved as
    close as that one is. Its inequalities are left to the mixing.
    """
    sizes, rounding, equalities = limits.scales.sizes, _LARGEST_ERROR * limits.scales.rounding, limits.scales.equalities

    def traced(term: Term) -> Objective | None:
        """The projection's rule for derivatives must get all that a user's function closes over as arguments."""
        if not is_function(term):
            return None
        function = of_function(lambda mu: call(term.arguments[0], term.arguments[1], mu), formula=term.formula)
        return trace_functions(function, limits.mdp.shape, mu.dtype)

    penalties = [as_penalty(map_terms(own, traced), limits.mdp) for own in limits.excesses]
    targets = Targets(limits.mdp, limits.kernel, penalties, jnp.zeros_like(sizes), sizes, sizes, rounding)

    safe_mu = limits.occupancy(safe.policy)
    moved, moved_mu = project(settings, targets, safe.policy, safe_mu)
    before, after = limits.excess(safe_mu), limits.excess(moved_mu)
    kept = jnp.where(equalities, True, after <= jnp.maximum(before, limits.tolerance / 2)).all()
    closer = jnp.where(equalities, after**2 - before**2, 0).sum() <= 0
    moved, at_safe = select(kept & closer, (moved, limits.at(moved_mu)), (safe.policy, limits.at(safe_mu)))

    levels = jnp.where(equalities & (jnp.abs(at_safe) > limits.tolerance / 2), at_safe, 0) * sizes
    targets = targets._replace(levels=levels, rounding=jnp.where(equalities, rounding, jnp.inf))
    return safe._replace(policy=moved), *project(settings, targets, policy, mu)
