"""Work that is skipped when it is not needed, under `vmap` too."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from metacurl_jax.core.derivatives import recomputed
from metacurl_jax.core.shapes import Flag
from metacurl_jax.core.trees import Tree


def only_if(needed: Flag, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`function(value)` if it is `needed`, and else `value`. A batch skips it when none of its members needs it."""

    def changed(old: Tree) -> Tree:  # A leaf that neither branch touches goes round the `cond`, and is not copied.
        here = _in_this_run(needed)
        return jax.tree.map(lambda new, leaf: leaf if new is leaf else jnp.where(here, new, leaf), function(old), old)

    return lax.cond(_in_any_run(needed), changed, lambda old: old, value)


def recomputed_if(needed: Flag, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`only_if` for the body of a loop. Reverse mode then keeps `value` alone, and not all that `function` reads."""
    return recomputed(lambda: only_if(needed, lambda own: recomputed(lambda: function(own)), value))


@custom_vmap
def _in_any_run(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds anywhere in the batch: `cond` can skip work only for all at once."""
    return flag


_in_any_run.def_vmap(lambda size, batched, flags: (_in_any_run(flags.any()), False))


@custom_vmap
def _in_this_run(flag: Array) -> Array:
    """`flag`, where `_in_any_run(flag)` holds. With no `vmap` that is true, so a choice by it costs nothing."""
    return jnp.ones_like(flag)


_in_this_run.def_vmap(lambda size, batched, flags: (flags, batched[0]))
