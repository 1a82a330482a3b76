"""Choose how a CPU works through a batch: all members side by side in vectors, or one after another."""

import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.batching.interpreter import evaluate
from metacurl_jax.core.batching.rules import Value

Flat = Callable[..., list[Array]]

# A member whose steps are larger fills the vectors by itself, and alone it stays in the cache.
_SMALL_STEP_BYTES = 2**13
# What one step of a chunk may touch: about a core's cache.
_CHUNK_BYTES = 2**20
_VECTOR = 8


def widest_chunk(step_bytes: float) -> int:
    """How many members a CPU takes at a time, if each touches `step_bytes` in one step of the horizon."""
    return int(_CHUNK_BYTES // max(step_bytes, 1)) if step_bytes <= _SMALL_STEP_BYTES else 1


def ordinary_vmap(member: Flat, mapped: Sequence[bool]) -> Flat:
    return jax.vmap(member, [0 if own else None for own in mapped])


def strategy(member: Flat, mapped: Sequence[bool], size: Any, step_bytes: float) -> Flat | None:
    """`member` over a batch, which is the first axis of its `mapped` inputs. None if `vmap` does as well."""
    if not isinstance(size, int) or size < 2:
        return None
    if (widest := widest_chunk(step_bytes)) > 1:
        return functools.partial(_or_vmap, member, mapped, size, math.ceil(size / widest)) if size >= _VECTOR else None
    # A loop would undo the sharding of a batch that is spread over several devices.
    on_one_device = jax.device_count() == 1 or jax.sharding.get_abstract_mesh().are_all_axes_manual
    return functools.partial(_in_turn, member, mapped) if on_one_device else None


def _in_turn(member: Flat, mapped: Sequence[bool], *arrays: Array) -> list[Array]:
    def one(rows: list[Array | None]) -> list[Array]:
        return member(*(whole if row is None else row for whole, row in zip(arrays, rows, strict=True)))

    return lax.map(one, [array if own else None for array, own in zip(arrays, mapped, strict=True)])


def _or_vmap(member: Flat, mapped: Sequence[bool], size: int, chunks: int, *arrays: Array) -> list[Array]:
    try:
        return _side_by_side(member, mapped, size, chunks, *arrays)
    except Exception as error:  # A later JAX may change a primitive. If the caller is at fault, `vmap` says so.
        message = f"vmap will be slower than it could be, with the same results, on JAX {jax.__version__}: {error!r}"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
        return ordinary_vmap(member, mapped)(*arrays)


def _side_by_side(member: Flat, mapped: Sequence[bool], size: int, chunks: int, *arrays: Array) -> list[Array]:
    width = _VECTOR * math.ceil(size / chunks / _VECTOR)
    first = jax.eval_shape(lambda: [array[0] if own else array for array, own in zip(arrays, mapped, strict=True)])
    traced = jax.make_jaxpr(member)(*first)

    def split(array: Array) -> Array:
        if chunks * width > size:
            array = jnp.concatenate([array, jnp.repeat(array[-1:], chunks * width - size, axis=0)])
        # Neighbours go to different chunks, so each chunk of a sharded batch lies on all of its devices.
        return jnp.moveaxis(array.reshape(width, chunks, *array.shape[1:]), 0, -1)

    def one(*chunk: Array) -> list[Array]:
        return [value.spread(width) for value in evaluate(traced, list(map(Value, chunk, mapped)), width)]

    results = _in_turn(
        one, mapped, *(split(array) if own else array for array, own in zip(arrays, mapped, strict=True))
    )
    return [jnp.moveaxis(result, -1, 0).reshape(chunks * width, *result.shape[1:-1])[:size] for result in results]
