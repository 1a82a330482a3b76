"""Pytrees with a leading axis of episodes. A scalar leaf has none, and serves every episode."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax


def checked_stack(name: str, tree: Any, *lengths: int) -> Any:
    """Require that every leaf that is not a scalar starts with one of the `lengths`."""
    for leaf in jax.tree.leaves(tree):
        if np.ndim(leaf) and len(leaf) not in lengths:
            raise ValueError(
                f"{name}: holds an array of shape {list(np.shape(leaf))}, expected a leading axis of {lengths[0]} "
                "episodes. Use objectives.stack, or close over the arrays that all episodes share."
            )
    return tree


def at_episode(tree: Any, number: Any) -> Any:
    """Entry `number` of a stack, or its last entry if there are fewer."""

    def entry(leaf: Any) -> Any:
        if not np.ndim(leaf):
            return leaf
        return lax.dynamic_index_in_dim(leaf, jnp.minimum(number, len(leaf) - 1), keepdims=False)

    return jax.tree.map(entry, tree)


def between(tree: Any, start: int, stop: int) -> Any:
    """Entries `start` to `stop - 1` of a stack."""
    return jax.tree.map(lambda leaf: leaf[start:stop] if np.ndim(leaf) else leaf, tree)
