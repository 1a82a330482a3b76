"""The baselines' estimator: counts of the transitions in a sliding window of episodes."""

import math
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Count, Noise
from metacurl_jax.exploration.support import ByRow, as_noise, is_possible
from metacurl_jax.exploration.transitions import TransitionEstimator


class WindowState(NamedTuple):
    """The counts of each block, and the episodes so far."""

    blocks: Float[Array, "blocks E rows"]
    episodes: Count

    def counts(self) -> ByRow:
        return self.blocks.sum(0)


class TransitionWindow(TransitionEstimator):
    """The empirical kernel of recent episodes: p(x' | x, a) = N(x, a, x') / N(x, a), and uniform if N(x, a) = 0.

    Attributes:
      length: the episodes that it counts; None for all.
      stationary: whether to pool the counts of all steps.
      blocks: a longer window is stored as this many blocks of episodes, and slides a block at a time.
    """

    length: Any = None
    stationary: bool = eqx.field(static=True, default=False)
    blocks: int = eqx.field(static=True, default=16)

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        checks.check_count("blocks", self.blocks)
        ready = super().prepare(mdp)
        if self.length is None:
            return ready
        length = checks.as_array("window", self.length)
        checks.check_shape("window", length, {"a scalar": ()})
        checks.check_indices("window", length, 1, 2**31)
        return with_fields(ready, length=checks.on_device(length, jnp.int32))

    def init(self, mdp: MDP, key: Array) -> WindowState:
        rows = math.prod(mdp.shape[1:] if self.stationary else mdp.shape)
        shape = 1 if self.length is None else self.blocks, mdp.num_outcomes, rows
        return WindowState(jnp.zeros(shape, mdp.initial.dtype), jnp.zeros((), jnp.int32))

    def absorb(self, mdp: MDP, state: WindowState, counts: Any) -> WindowState:
        table = counts.table(mdp, by_step=not self.stationary)
        if self.length is None:
            return WindowState(state.blocks + table[None], state.episodes + 1)
        each = -(-self.length // self.blocks)
        block = state.episodes // each % -(-self.length // each)
        kept = jnp.where(state.episodes % each > 0, state.blocks[block], 0)
        return WindowState(state.blocks.at[block].set(kept + table), state.episodes + 1)

    def estimate(self, mdp: MDP, state: WindowState) -> Noise:
        return as_noise(mdp, frequencies(mdp, state.counts()))


def uniform_like(mdp: MDP, counts: ByRow) -> ByRow:
    """The uniform law over each row's possible successors."""
    possible = is_possible(mdp).astype(mdp.initial.dtype)
    return jnp.tile(possible / possible.sum(0, keepdims=True), counts.shape[1] // possible.shape[1])


def frequencies(mdp: MDP, counts: ByRow) -> ByRow:
    """Uniform where a row has no counts."""
    return normalise(counts, uniform_like(mdp, counts), axis=0)
