"""Work that is skipped when it is not needed, and derivatives that skip what went wrong; under `vmap` too."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.core import eval_jaxpr
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from metacurl_jax.core.shapes import Flag
from metacurl_jax.core.trees import Tree, select


def only_if(needed: Flag, function: Callable[[Tree], Tree], value: Tree) -> Tree:
    """`function(value)` if it is `needed`, and else `value`. A batch skips it when none of its members needs it."""

    def changed(old: Tree) -> Tree:  # A leaf that neither branch touches goes round the `cond`, and is not copied.
        here = _in_this_run(needed)
        return jax.tree.map(lambda new, leaf: leaf if new is leaf else jnp.where(here, new, leaf), function(old), old)

    return lax.cond(_in_any_run(needed), changed, lambda old: old, value)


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


def constant_if_bad(function: Callable[[], tuple[Tree, Flag]]) -> tuple[Tree, Flag]:
    """`function()`, which gives a result and whether it is bad. A bad one has derivative 0, even if it holds NaN.

    `jnp.where` on the result would not do: in reverse mode, its 0 is multiplied by each NaN on the way back. So the
    tangents of all that the function closes over are masked too, once the flag is known. That costs no second pass.
    """
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function()  # Whoever is debugging needs to see values.
    traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)()
    jaxpr = traced.jaxpr

    def flat(*inputs: Array) -> list[Array]:
        *results, bad = eval_jaxpr(jaxpr, inputs)
        # A select that changes nothing. Under `vmap` it gives each result the flag's batch axis, as its tangent has.
        return [*select(bad, results, results), bad]

    def masked(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
        # Zeros stay symbolic both ways, or a loop around this would differentiate every part of its state.
        moving = {at: tangent for at, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)}

        def of_moving(inputs: dict[int, Array]) -> tuple[dict[int, Array], list[Array]]:
            results = flat(*(inputs.get(at, primal) for at, primal in enumerate(primals)))
            tracers = tuple(map(type, inputs.values()))
            return {at: own for at, own in enumerate(results) if isinstance(own, tracers) and _is_real(own)}, results

        _, linear, results = jax.linearize(of_moving, {at: primals[at] for at in moving}, has_aux=True)
        moved = zero_if(results[-1], linear(zero_if(results[-1], moving)))
        return results, [moved.get(at, zero_from_primal(own, symbolic_zeros=True)) for at, own in enumerate(results)]

    guarded = jax.custom_jvp(flat)
    guarded.defjvp(masked, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), guarded(*traced.consts))


def _is_real(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def zero_if(flag: Flag, tree: Tree) -> Tree:
    """With 0 for every floating-point entry."""
    return jax.tree.map(lambda leaf: jnp.where(flag, 0, leaf) if _is_real(leaf) else leaf, tree)
