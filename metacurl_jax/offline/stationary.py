"""How a repeating plan moves with its policy and its kernel, to first order.

Let M be the matrix of a whole episode under the policy, ρ its stationary law, and Z = (I − M + 1·ρᵀ)⁻¹ the
*fundamental matrix*. A change that makes the episode miss its start by r moves ρ by r·Z. And if an episode costs V
from each state, the states' relative values are Z·V. Z exists if the policy leaves each kind one closed class.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import einsum
from metacurl_jax.core.mdp import MDP, kind_of_states
from metacurl_jax.core.modules import Module, with_fields
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.forecasting.inverse import positive_inverse
from metacurl_jax.offline import starts
from metacurl_jax.offline.starts import ByState
from metacurl_jax.pool import Kernel, Table, first_values, single

# A state with this share of the heaviest one's mass, or less, starts anew from ρ with this chance. Otherwise a closed
# class that the plan does not use would make Z infinite. The error is of the order of its square.
_LIGHT = 1e-3


class Cycle(Module):
    """Marks a problem whose start is free. At its solution, it holds what its derivatives need.

    Attributes:
      fundamental: Z, for each of K kinds of up to S states. Without it, the passes are those of one episode.
      found: the solution's occupancy.
    """

    fundamental: Float[Array, "K S S"] | None = None
    found: Table | None = None

    @classmethod
    def of(cls, mdp: MDP, kernel: Kernel, policy: Table, found: Table, max_time: Scalar | float) -> tuple[Self, Flag]:
        """For a policy that repeats from `mdp.initial`; and whether it forgets its start within `max_time` episodes."""
        law, places, size = _by_kind(mdp, starts.within_kinds(mdp, mdp.initial)), _places(mdp)[1], largest_kind(mdp)

        def row(place: Array) -> Array:
            return _by_kind(mdp, starts.next_start(mdp, kernel, policy, (place == places).astype(law.dtype)))

        light, eye = (law <= _LIGHT * law.max(1, keepdims=True))[..., None], jnp.eye(size, dtype=law.dtype)[None]
        fading = lax.map(row, jnp.arange(size)).swapaxes(0, 1) - law[:, None]
        inverse = positive_inverse(eye - jnp.where(light, (1 - _LIGHT) * fading, fading))
        mixes = (jnp.where(light, 0, jnp.abs(inverse)).sum(-1) <= max_time).all() & jnp.isfinite(inverse.sum())
        return cls(jnp.where(mixes, inverse, 0), found), mixes

    def occupancy(self, mdp: MDP, kernel: Kernel, policy: Table) -> Table:
        """The one that was `found`, with the derivative of the one that repeats under this nearly equal policy."""
        mu = single.occupancy(mdp, kernel, policy)
        if self.fundamental is None:
            return mu
        miss = _by_kind(mdp, starts.miss(mdp, kernel, mu))
        start = mdp.initial + einsum("ks,kst->kt", miss - lax.stop_gradient(miss), self.fundamental)[_places(mdp)]
        moving = single.occupancy(with_fields(mdp, initial=start), kernel, policy)
        return moving - lax.stop_gradient(moving) + self.found

    def advantages(self, mdp: MDP, kernel: Kernel, policy: Table, cost: Table) -> Table:
        """Those over all the episodes to come. Their derivative needs a cost that holds the relative values already."""
        if self.fundamental is None:
            return single.advantages(mdp, kernel, policy, cost)
        values = starts.centred(mdp, first_values.of_policy(mdp, kernel, policy, cost)[1])
        relative = einsum("kst,kt->ks", self.fundamental, _by_kind(mdp, values))[_places(mdp)]
        return first_values.of_policy(mdp, kernel, policy, cost, relative)[0]


def largest_kind(mdp: MDP) -> int:
    return int(np.bincount(kind_of_states(mdp)).max())


def _places(mdp: MDP) -> tuple[np.ndarray, np.ndarray]:
    """Each state's kind, and its number within that kind."""
    kinds = kind_of_states(mdp)
    return kinds, np.arange(len(kinds)) - np.searchsorted(kinds, kinds)


def _by_kind(mdp: MDP, entries: ByState) -> Float[Array, "K S"]:
    kinds, places = _places(mdp)
    return jnp.zeros((kinds.max() + 1, places.max() + 1), entries.dtype).at[kinds, places].add(entries)


@jax.custom_jvp
def differentiable_if(sound: Flag, array: Array) -> Array:
    """`array`. Unless it is `sound`, any derivative through it that is not 0 becomes NaN."""
    return array


@differentiable_if.defjvp
def _differentiable_if_jvp(primals: tuple[Flag, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    def refuse(_: Any, tangent: Array) -> Array:
        return tangent + nan_unless(primals[0] | (tangent == 0).all(), tangent.dtype)

    # Posed as a solve, so that reverse mode runs the same test on the cotangent.
    return primals[1], lax.custom_linear_solve(lambda same: same, tangents[1], refuse, symmetric=True)
