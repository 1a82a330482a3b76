"""Work that is skipped when it is not needed, under `vmap` too."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from metacurl_jax.core.shapes import Flag
from metacurl_jax.core.trees import Tree, select


def only_if(needed: Flag, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`function(value)` if it is `needed`, and else `value`. A batch skips it when none of its members needs it."""
    return lax.cond(
        _in_any_run(needed), lambda old: select(_in_this_run(needed), function(old), old), lambda old: old, value
    )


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
