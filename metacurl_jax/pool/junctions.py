"""For an estimator that keeps something for each row (n, x, a): rows with the same successors can share it."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.mdp import MDP, routes_of
from metacurl_jax.core.trees import CustomLayout
from metacurl_jax.pool.kernel import Kernel, kernel_by_junction


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ByJunction(CustomLayout):
    """S numbers at each junction. Files hold them by row, with 0 for a row that ignores the noise."""

    values: Float[Array, "N S J"]
    entry: Int[Array, "#N 1 A*X"] | None

    def unpack(self) -> Float[Array, "N S A*X"]:
        if self.entry is None:
            return self.values
        padded = jnp.concatenate([self.values, jnp.zeros((*self.values.shape[:-1], 1), self.values.dtype)], axis=-1)
        return jnp.take_along_axis(padded, jnp.minimum(self.entry, self.values.shape[-1]), axis=-1)

    def repack(self, stored: Float[Array, "N S A*X"]) -> Self:
        if self.entry is not None:
            *leading, _ = jnp.indices(stored.shape, sparse=True)
            stored = jnp.zeros_like(self.values).at[*leading, self.entry].set(stored, mode="drop")
        return dataclasses.replace(self, values=stored)


class Junctions:
    """An MDP's J groups of rows at each step."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp, self._routes = mdp, routes_of(mdp)
        self.count = self._routes.successors.shape[-1]

    def successors(self) -> Int[Array, "N E J"]:
        """Where an outcome has several, the first."""
        table, outcomes = self._routes.successors, self._mdp.num_outcomes
        return jnp.broadcast_to(table[:, :: table.shape[1] // outcomes], (self._mdp.horizon, outcomes, self.count))

    def hold(self, values: Float[Array, "N S J"]) -> ByJunction:
        """For a state. The padding becomes 0, as it is after `load`."""
        if (used := self._routes.used) is not None:
            values = values * (jnp.arange(self.count)[None, None] < used[:, None, None])
        return ByJunction(values, self._entry())

    def kernel(self, laws: Float[Array, "N E J"]) -> Kernel:
        return kernel_by_junction(self._mdp, laws)

    def by_row(self, laws: Float[Array, "N E J"]) -> Float[Array, "N X A E"]:
        """A row that ignores the noise gets the uniform law."""
        (steps, states, actions), outcomes = self._mdp.shape, self._mdp.num_outcomes
        rows = normalise(ByJunction(laws, self._entry()).unpack(), 1 / outcomes, axis=1)
        return rows.reshape(steps, outcomes, actions, states).transpose(0, 3, 2, 1)

    def _entry(self) -> Int[Array, "#N 1 A*X"] | None:
        return None if self._routes.entry is None else self._routes.entry[:, None]
