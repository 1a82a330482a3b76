"""Bring any policy within limits, by mixing it with an *anchor*: a policy that keeps well clear of them.

The limits are convex, so along the way from one occupancy to the other each entry is at most the mix of its two ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Scalar, StateLaws
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.problem import TRACE, Problem
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.search import minimise
from metacurl_jax.offline.verdict import Goal
from metacurl_jax.pool import Kernel, Table, single, terms

# In spreads: how far below each limit the anchor would like to be, and how far over one counts as meeting it.
_CLEARANCE, _MET = 0.5, 2e-4
# An anchor need not be optimal. Its search ends once it meets the limits, with this gap in its crowding.
_ROUGH_GAP, _MOST_STEPS = 0.1, 2000


class Anchor(NamedTuple):
    """A policy, and its largest residual in spreads when it was found: negative if it had room."""

    policy: Table
    worst: Scalar


def no_anchor(mdp: MDP) -> Anchor:
    return Anchor(single.uniform(mdp), jnp.array(-jnp.inf, mdp.initial.dtype))


def renewed(mdp: MDP, kernel: Kernel, limits: Relaxation, old: Anchor) -> Anchor:
    """`old`, unless under this kernel it has lost half of its room. Derivatives take an anchor as given."""
    mdp, kernel, limits, old = lax.stop_gradient((mdp, kernel, limits, old))

    def worst(policy: Table) -> Scalar:
        return _in_spreads(limits, single.occupancy(mdp, kernel, policy)).max()

    def search() -> Anchor:
        crowding = Objective(_crowding, limits)
        goal = Goal(jnp.asarray(_ROUGH_GAP, old.worst.dtype), _MET * least_spread / 2, jnp.int32(_MOST_STEPS))
        found = minimise(Problem(mdp, kernel, crowding), limits._replace(smooth=(crowding,)), old.policy, goal).found
        return Anchor(found.policy, worst(found.policy))

    least_spread = jnp.concatenate(limits.spreads).min()
    return lax.cond(worst(old.policy) > jnp.where(old.worst < -_MET, old.worst / 2, _MET), search, lambda: old)


def within(
    mdp: MDP, kernel: Kernel, limits: Relaxation, anchor: Anchor, policy: Table, mu: Table
) -> tuple[Table, StateLaws]:
    """The policy, of occupancy `mu`, with the least share of the anchor that meets the limits; and its state laws."""
    safe = single.occupancy(mdp, kernel, anchor.policy)
    own, theirs = _in_spreads(limits, mu), _in_spreads(limits, safe)
    # Where the anchor has no room either, a hair's breadth over the limit is not worth giving up the whole policy for.
    excess = own - jnp.where(theirs < -_MET, 0, jnp.maximum(theirs, 0) + _MET)
    share = jnp.where(excess > 0, excess / jnp.where(excess > 0, own - theirs, 1), 0).max()
    mass = (1 - share) * (mu + TRACE * policy) + share * (safe + TRACE * anchor.policy)
    return mass / mass.by_state(), single.laws_of((1 - share) * mu + share * safe)


def _in_spreads(limits: Relaxation, mu: Table) -> Array:
    return jnp.concatenate(limits.residuals(mu)) / jnp.concatenate(limits.spreads)


def _crowding(limits: Relaxation, mu: terms.Mus) -> terms.Values:
    def of_one(residuals: Array) -> Scalar:
        return jnp.sum(jax.nn.relu(residuals / jnp.concatenate(limits.spreads) / _CLEARANCE + 1) ** 2)

    return terms.each_list(of_one, jnp.concatenate([limit.residuals(mu) for limit in limits.penalties]))
