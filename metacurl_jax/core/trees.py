"""Small operations on whole pytrees."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.shapes import Flag

Tree = TypeVar("Tree")


class CustomLayout(abc.ABC):
    """A node whose layout in memory is chosen for speed. Files hold `unpack()`, so that layout is free to change."""

    @abc.abstractmethod
    def unpack(self) -> Array:
        """The content, as files hold it."""

    @abc.abstractmethod
    def repack(self, stored: Array) -> Self:
        """A node laid out like this one, from what `unpack` gave."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared:
    """A part of a stack that has no axis of episodes: it serves them all."""

    content: Any


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def pushed(line: Tree, newest: Tree) -> Tree:
    """A stack without its first entry, and with `newest` at its end."""
    return jax.tree.map(lambda old, new: jnp.concatenate([old[1:], jnp.asarray(new, old.dtype)[None]]), line, newest)


def shifted(line: Tree, newest: Tree) -> tuple[Tree, Tree]:
    """The first entry of a stack, and the stack `pushed`."""
    return jax.tree.map(lambda old: old[0], line), pushed(line, newest)


def map_over(function: Callable[[Any], Tree], arguments: Sequence[Any]) -> list[Tree]:
    """`[function(argument) for argument in arguments]`, with the function compiled only once."""
    results = jax.lax.map(function, jax.tree.map(lambda *leaves: jnp.stack(leaves), *arguments))
    return [jax.tree.map(lambda leaf, at=at: leaf[at], results) for at in range(len(arguments))]


def finite(*trees: Any) -> Flag:
    """Whether every entry is finite. One sum for each leaf is cheaper than testing the entries."""
    return jnp.isfinite(jnp.stack([leaf.sum() for leaf in jax.tree.leaves(trees)])).all()


def nan_unless(sound: Array, dtype: Any) -> Array:
    """0 where `sound`, to add to a result. No NaN is made otherwise, so JAX's `debug_nans` stays quiet."""
    infinite = jnp.where(sound, 0, jnp.inf).astype(dtype)
    return infinite - infinite


def tree_bytes(tree: Any) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree) if hasattr(leaf, "dtype"))
