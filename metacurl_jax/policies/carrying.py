"""The start that an episode leaves to the next, when nobody resets the fleet."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP, kind_of_states
from metacurl_jax.core.shapes import Flag, Noise, Occupancy, Policy, Start
from metacurl_jax.core.trees import finite
from metacurl_jax.pool import Table, kernel_of, single


def next_start(mdp: MDP, noise: Noise, policy: Policy, mu: Occupancy | None = None) -> Start:
    """The law after the last step of `policy`, or of `mu` if that is given; `mdp.initial` if it is not finite."""
    dtype = mdp.initial.dtype

    def final() -> tuple[Start, Flag]:
        kernel, table = kernel_of(mdp, noise.astype(dtype)), Table.of((policy if mu is None else mu).astype(dtype))
        law = single.final_law(mdp, kernel, single.occupancy(mdp, kernel, table) if mu is None else table)
        # Rounding would otherwise add up over the episodes, and move mass between the kinds.
        kept = law * ratio(sum_of_kind(mdp, mdp.initial), sum_of_kind(mdp, law))
        kept = jnp.where(sum_of_kind(mdp, law) > 0, kept, mdp.initial)  # A small sample may hold none of a kind.
        return kept / kept.sum(), ~finite(kept / kept.sum())

    law, bad = constant_if_bad(final)
    return jnp.where(bad, mdp.initial, law)


def sum_of_kind(mdp: MDP, entries: Float[Array, " X"]) -> Float[Array, " X"]:
    """For each state, the sum over the states of its kind."""
    kinds = kind_of_states(mdp)
    if not kinds.any():
        return jnp.broadcast_to(entries.sum(), entries.shape)
    return jax.ops.segment_sum(entries, kinds, int(kinds.max()) + 1)[kinds]
