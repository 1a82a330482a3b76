"""Pytrees with a leading axis of episodes. A scalar leaf has none, and serves every episode."""

import re
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from metacurl_jax.core import checks
from metacurl_jax.core.trees import Shared
from metacurl_jax.objectives import Objective, custom
from metacurl_jax.objectives.functions import close_over_unstacked_modules


def is_shared(node: Any) -> bool:
    return isinstance(node, Shared)


def is_stacked(leaf: Any) -> bool:
    return not is_shared(leaf) and np.ndim(leaf) > 0


def plain(leaf: Any) -> np.ndarray:
    """A leaf as NumPy can hold it, to compare or to hash. A random key gains an axis."""
    return np.asarray(jax.random.key_data(leaf) if checks.is_key(leaf) else leaf)


def formulas(tree: Any) -> str:
    """The names of the functions in its structure. Files hold this text."""
    return " ".join(re.findall(r"<function ([\w.<>]+)", str(jax.tree.structure(tree))))


def checked_objectives(name: str, objectives: Any, *lengths: int) -> Objective:
    """A stack of objectives, with one of the `lengths`."""
    return checked_stack(name, close_over_unstacked_modules(custom(objectives), lengths), *lengths)


def checked_stack(name: str, tree: Any, *lengths: int) -> Any:
    """Require that every leaf that is not a scalar starts with one of the `lengths`."""
    for leaf in jax.tree.leaves(tree, is_leaf=is_shared):
        if is_stacked(leaf) and len(leaf) not in lengths:
            raise ValueError(
                f"{name}: holds an array of shape {list(np.shape(leaf))}, expected a leading axis of {lengths[0]} "
                "episodes. Use objectives.stack, or close over the arrays that all episodes share."
            )
    return tree


def at_episode(tree: Any, number: Any) -> Any:
    """Entry `number` of a stack, or its last entry if there are fewer."""

    def entry(leaf: Any) -> Any:
        if not is_stacked(leaf):
            return leaf
        return lax.dynamic_index_in_dim(leaf, jnp.minimum(number, len(leaf) - 1), keepdims=False)

    return jax.tree.map(entry, tree, is_leaf=is_shared)


def first_episode(tree: Any) -> Any:
    """`at_episode(tree, 0)`, with arrays of the kind that the stack has."""
    return jax.tree.map(lambda leaf: leaf[0] if is_stacked(leaf) else leaf, tree, is_leaf=is_shared)


def between(tree: Any, start: int, stop: int) -> Any:
    """Entries `start` to `stop - 1` of a stack."""
    return jax.tree.map(lambda leaf: leaf[start:stop] if is_stacked(leaf) else leaf, tree, is_leaf=is_shared)
