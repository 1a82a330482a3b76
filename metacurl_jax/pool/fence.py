"""An identity function that XLA's CPU backend cannot fuse across.

That backend does not vectorise a flat loop with a gather fused into it, and recomputes cheap producers for every
consumer. Together they make the backward pass about four times slower. JAX 0.10 removes `lax.optimization_barrier`
before it fuses, so on a CPU the fence lowers to a conditional or a loop that does nothing.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import Primitive
from jax.extend.core.primitives import cond_p
from jax.interpreters import ad, batching, mlir

from metacurl_jax.pool import backend

# Below this many entries a fence costs more time than it saves.
_WORTHWHILE = 256


def fence(array: Array, *, always: bool = False, stored: bool = False) -> Array:
    """Return `array`, computed once and held in memory. Linear, so it differentiates to any order.

    `always` is for an array whose consumers must see the same bits; otherwise the fence is only a hint for speed.
    `stored` is for one that may lie in memory already. It saves a pass over that, and takes one more kernel to compile.
    """
    return _fence.bind(array, always=always, stored=stored)


def apart(function: Callable[..., Any], *arguments: Any) -> Any:
    """`function(*arguments)`, as a call that XLA does not inline. Unlike a `fence`, it may overwrite an argument."""
    results = jax.jit(function)(*arguments)
    return set_xla_metadata(results, inlineable="false") if backend.is_cpu() else results


@jax.custom_jvp
def summand(array: Array) -> Array:
    """Mark an array that is about to be summed: XLA's fused sums take a pass for each operation that they absorb.

    Derivatives go round this fence, since the cotangent of a sum is too cheap to be worth storing.
    """
    return fence(array)


summand.defjvp(lambda primals, tangents: (summand(primals[0]), tangents[0]))


def _idle(array: Array, *, always: bool, stored: bool) -> Array:
    if array.size < _WORTHWHILE and not always:
        return array
    if stored or not jnp.issubdtype(array.dtype, jnp.floating):
        never = lax.optimization_barrier(jnp.zeros((), bool))
        # The body has to change the array, or XLA would forward it around the loop.
        return lax.while_loop(lambda _: never, jnp.logical_not if array.dtype == bool else jnp.negative, array)
    # Nothing else may read the operand: XLA would let a kernel overwrite it while that kernel reads the result. So it
    # is a value of its own, from a rounding that changes no bit and fuses into whatever computes the array.
    private = lax.reduce_precision(array, exponent_bits=12, mantissa_bits=53)
    # The barrier keeps XLA from simplifying the conditional away. It is removed later, so no branch has a kernel.
    branches = tuple(jax.make_jaxpr(branch)(private) for branch in (lambda same: same, lax.optimization_barrier))
    # Not `lax.cond`, which takes a kernel to turn its flag into this index.
    return cond_p.bind(lax.optimization_barrier(jnp.zeros((), jnp.int32)), private, branches=branches)[0]


def _barrier(array: Array, *, always: bool, stored: bool) -> Array:
    return lax.optimization_barrier(array) if always else array


_fence = Primitive("metacurl_fence")
_fence.def_impl(lambda array, **_: array)
_fence.def_abstract_eval(lambda array, **_: array)
ad.deflinear2(_fence, lambda cotangent, _, **__: [fence(cotangent, stored=True)])
batching.primitive_batchers[_fence] = lambda arrays, axes, **options: (fence(arrays[0], **options), axes[0])
mlir.register_lowering(_fence, mlir.lower_fun(_barrier, multiple_results=False))
mlir.register_lowering(_fence, mlir.lower_fun(_idle, multiple_results=False), platform="cpu")
