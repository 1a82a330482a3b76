"""Give a function its own rule for `jax.vmap`, and leave every other transformation as it was.

The function is traced as usual, and its results pass through a marker that also holds its inputs. Differentiation
drops the marker. If one that `vmap` has touched survives until the program is compiled, it computes the results again
by a better strategy, and the compiler removes the ordinary ones.
"""

import contextvars
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from metacurl_jax.core import compiling
from metacurl_jax.pool import backend
from metacurl_jax.pool.vmap_rule.strategies import Batch, Flat, Traced, needs_vmap, ordinary_vmap

_enclosed = contextvars.ContextVar("enclosed", default=False)


def batchable(function: Callable[..., Any], horizon_of: Callable[[Any], int]) -> Callable[..., Any]:
    """`function(state, *more)` of pytrees, jitted. The state's size for each step of the horizon picks the strategy.

    Accelerators, and functions with effects such as printing, get the ordinary `vmap`.
    """
    function = jax.jit(function)

    @compiling.jit
    def marked(state: Any, *more: Any) -> Any:
        token = _enclosed.set(True)  # Only the outermost marker is of use.
        try:
            traced = Traced.of(function, state, *more)
        finally:
            _enclosed.reset(token)
        inputs = [*traced.constants, *jax.tree.leaves((state, more))]
        results = traced.member(*inputs)
        if not traced.has_effects:
            options = {"count": len(results), "member": traced.member, "batch": Batch.of(state, horizon_of(state))}
            results = _marker.bind(*results, *inputs, replaces=False, **options)
        return jax.tree.unflatten(traced.results, results)

    def call(*arguments: Any) -> Any:
        debugging = jax.config.jax_disable_jit or jax.config.jax_debug_key_reuse  # type: ignore[attr-defined]
        return (function if debugging or _enclosed.get() or not backend.is_cpu() else marked)(*arguments)

    return call


def _results(*operands: Array, count: int, member: Flat, replaces: bool, batch: Batch) -> Sequence[Array]:
    return member(*operands[count:]) if replaces else operands[:count]


def _batch(
    operands: Sequence[Array], axes: Sequence[Any], *, count: int, member: Flat, replaces: bool, batch: Batch
) -> tuple[list[Array], list[int | None]]:
    size = next(operand.shape[axis] for operand, axis in zip(operands, axes, strict=True) if axis is not None)
    results, mapped = list(operands[:count]), [axis is not None for axis in axes[count:]]
    varying = [at for at in range(count) if axes[at] is not None]

    def of_varying(*inputs: Array) -> list[Array]:
        whole = member(*inputs)
        return [whole[at] for at in varying]

    # A marker that already replaces its results has had its vectors filled by an inner `vmap`.
    batched = ordinary_vmap(of_varying, mapped) if replaces else batch.strategy(of_varying, mapped, size)
    if batched is None or not (varying and any(mapped)) or needs_vmap(operands):
        return results, list(axes[:count])
    moved = [
        array if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in zip(operands, axes, strict=True)
    ]
    options = {"count": len(varying), "member": batched, "replaces": True, "batch": batch}
    for at, result in zip(
        varying, _marker.bind(*(moved[at] for at in varying), *moved[count:], **options), strict=True
    ):
        results[at] = result
    return results, [0 if at in varying else None for at in range(count)]


_marker = Primitive("metacurl_batchable")
_marker.multiple_results = True
_marker.def_impl(_results)
_marker.def_abstract_eval(lambda *operands, count, **_: operands[:count])
ad.primitive_jvps[_marker] = lambda primals, tangents, count, **_: (primals[:count], tangents[:count])
batching.primitive_batchers[_marker] = _batch
# A program may be traced beside a CPU and lowered for an accelerator, which is better off with the ordinary results.
mlir.register_lowering(_marker, lambda context, *operands, count, **_: operands[:count])
mlir.register_lowering(_marker, mlir.lower_fun(_results), platform="cpu")
