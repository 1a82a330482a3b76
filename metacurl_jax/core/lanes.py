"""Conversions between the public layout `[N,X,A]` and the lane layout `[N, A, X·L]`, and blocks of lanes."""

import dataclasses
import math
from typing import Any, Protocol, Self

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.fence import fence
from metacurl_jax.core.mdp import MDP

# Lanes to a vector, and vectors to a block.
_VECTOR, _MOST_VECTORS = 8, 16
# A single block needs no slicing and stacking, so it may be larger than one of several, which should stay in cache.
_ONE_BLOCK_BYTES, _BLOCK_BYTES = 8 * 2**20, 3 * 2**20


def flip(table: Array) -> Array:
    """From `[N,X,A]` to a single lane `[N,A,X]`, and back."""
    return table.swapaxes(-1, -2)


def spread(by_state: Array, lanes: int) -> Array:
    """Give every lane the same values: `[..., X]` to `[..., X·L]`."""
    return jnp.repeat(by_state, lanes, axis=-1)


def tile(by_lane: Array, states: int) -> Array:
    """Give every state its lane's value: `[L]` to `[X·L]`."""
    return fence(jnp.tile(by_lane, states))


def mix_lanes(table: Array, weights: Array) -> Array:
    """The sum over the lanes, by `weights` `[L]`: `[..., X·L]` to `[..., X]`."""
    return jnp.matmul(table.reshape(-1, len(weights)), weights, precision="highest").reshape(*table.shape[:-1], -1)


def only_allowed(mdp: MDP, table: Array) -> Array:
    """A table `[N, A, X·L]`, with 0 at forbidden actions."""
    if not mdp._masked:
        return table
    return jnp.where(fence(spread(flip(mdp.allowed), table.shape[-1] // mdp.num_states)), table, 0)


class LaneObjective(Protocol):
    def _by_lane(self, mu: Array) -> Array:
        """The values `[L]` of occupancies `[N,A,X,L]`."""


def lane_values(mdp: MDP, objective: LaneObjective, mu: Array) -> Array:
    """The objective `[L]` of each lane's occupancy."""
    return objective._by_lane(mu.reshape(*mu.shape[:2], mdp.num_states, -1)).astype(mu.dtype)


def lane_gradients(mdp: MDP, objective: LaneObjective, mu: Array) -> tuple[Array, Array]:
    """Each lane's objective `[L]` and its gradient `[N, A, X·L]`, which is zero at forbidden actions."""
    values, transpose = jax.vjp(lambda mu: lane_values(mdp, objective, mu), mu)
    (gradient,) = transpose(jnp.ones_like(values))
    return values, fence(only_allowed(mdp, gradient))


@dataclasses.dataclass(frozen=True)
class Blocking:
    """`count` experts, cut into blocks of `lanes` that are updated one after another, each within the cache.

    The last block is filled with copies of the last expert.
    """

    count: int
    lanes: int

    @classmethod
    def choose(cls, mdp: MDP, count: int) -> Self:
        """One block if that is small, or on an accelerator. Otherwise narrow ones, in whole vectors."""
        if jax.default_backend() != "cpu" or count <= _VECTOR:
            return cls(count, count)
        vectors, each = math.ceil(count / _VECTOR), _VECTOR * math.prod(mdp.shape) * mdp.initial.dtype.itemsize
        fitting = vectors if vectors * each <= _ONE_BLOCK_BYTES else max(_BLOCK_BYTES // each, 1)
        blocks = math.ceil(vectors / min(fitting, _MOST_VECTORS))
        return cls(count, _VECTOR * math.ceil(vectors / blocks))

    @property
    def blocks(self) -> int:
        return math.ceil(self.count / self.lanes)

    def split(self, by_expert: Array, fill: Any = None) -> Array:
        """`[..., K]` to `[..., B, L]`."""
        padding = [(0, 0)] * (by_expert.ndim - 1) + [(0, self.blocks * self.lanes - self.count)]
        padded = (
            jnp.pad(by_expert, padding, "edge") if fill is None else jnp.pad(by_expert, padding, constant_values=fill)
        )
        return padded.reshape(*by_expert.shape[:-1], self.blocks, self.lanes)

    def join(self, by_block: Array) -> Array:
        """`[..., B, L]` to `[..., K]`."""
        return by_block.reshape(*by_block.shape[:-2], -1)[..., : self.count]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """A table for each expert, held as `[B, ..., X·L]`. Files store `unpack()`, so this layout is free to change.

    `rank` is the number of axes of one expert's table, whose last axis is the one merged with the lanes.
    """

    data: Array
    blocking: Blocking = dataclasses.field(metadata={"static": True})
    rank: int = dataclasses.field(metadata={"static": True})

    def holding(self, data: Array) -> Self:
        return dataclasses.replace(self, data=data)

    def unpack(self) -> Array:
        """The tables with the expert axis last: `[..., X, K]`, after any batch axes."""
        split = self.data.reshape(*self.data.shape[:-1], -1, self.blocking.lanes)
        return self.blocking.join(jnp.moveaxis(split, -2 - self.rank, -2))

    @classmethod
    def pack(cls, tables: Array, blocking: Blocking, rank: int) -> Self:
        """The inverse of `unpack`."""
        split = jnp.moveaxis(blocking.split(tables), -2, -2 - rank)
        return cls(split.reshape(*split.shape[:-2], -1), blocking, rank)

    def repack(self, tables: Array) -> Self:
        return self.pack(tables, self.blocking, self.rank)
