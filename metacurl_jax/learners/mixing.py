"""Scoring and mixing experts as occupancy measures, a block of lanes at a time."""

import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core import sweeps
from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.kernel import total
from metacurl_jax.core.lanes import Blocking, Packed, flip, lane_values
from metacurl_jax.core.mdp import MDP
from metacurl_jax.objectives import Objective


def pack_policies(policies: Array, blocking: Blocking) -> Packed:
    """From `[K,N,X,A]`."""
    return Packed.pack(policies.transpose(1, 3, 2, 0), blocking, 3)


def uniform_policies(mdp: MDP, blocking: Blocking) -> Packed:
    block = jnp.repeat(flip(mdp.uniform_policy()), blocking.lanes, axis=-1)
    return Packed(jnp.broadcast_to(block, (blocking.blocks, *block.shape)), blocking, 3)


def unpack_policies(policies: Packed) -> Array:
    """To `[K,N,X,A]`."""
    return policies.unpack().transpose(3, 0, 2, 1)


def score(mdp: MDP, objective: Objective, policies: Packed, laws: Packed) -> Array:
    """Each expert's loss `[K]`, from its policy and the state laws that it gives."""
    losses = lax.map(lambda block: lane_values(mdp, objective, sweeps.joint(mdp, *block)), (laws.data, policies.data))
    return policies.blocking.join(losses)


def mixture_policy(mdp: MDP, mass: Array) -> tuple[Array, Array]:
    """The policy `[N,A,X]` of a mixed occupancy, and its state laws `[N,X]`."""
    return normalise(mass, flip(mdp.uniform_policy()), axis=1), total(mass.swapaxes(0, 1))
