"""An identity function that XLA's CPU backend cannot fuse across.

That backend stops vectorising a loop once a gather is fused into it, and recomputes cheap producers for every
consumer. Together they make the backward pass about four times slower. JAX 0.10 removes `lax.optimization_barrier`
before it fuses, so on a CPU the fence lowers to a loop that runs zero times and updates its operand in place.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def fence(array: Array) -> Array:
    """Return `array`, computed once and held in memory. Linear, so it differentiates to any order."""
    return _fence.bind(array)


def _idle_loop(array: Array) -> Array:
    # The body has to change the array, or XLA would forward it around the loop.
    never = lax.optimization_barrier(jnp.zeros((), bool))
    return lax.while_loop(lambda carry: carry[0], lambda carry: (~carry[0], -carry[1]), (never, array))[1]


_fence = Primitive("metacurl_fence")
_fence.def_impl(lambda array: array)
_fence.def_abstract_eval(lambda array: array)
ad.deflinear2(_fence, lambda cotangent, _: [fence(cotangent)])
batching.primitive_batchers[_fence] = lambda arrays, axes: (fence(arrays[0]), axes[0])
mlir.register_lowering(_fence, mlir.lower_fun(lax.optimization_barrier, multiple_results=False))
mlir.register_lowering(_fence, mlir.lower_fun(_idle_loop, multiple_results=False), platform="cpu")
