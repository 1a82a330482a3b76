"""Arithmetic on small arrays, in few kernels. For such arrays it is compiling that takes the time.

XLA's CPU backend makes a kernel of each reduction, and of each division, exp or log that is used twice or broadcast.
Other operations it copies into every kernel that needs their result. Kernels that are alike are compiled once.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.arithmetic import NOTHING, reciprocal
from metacurl_jax.pool.backend import WINDOW
from metacurl_jax.pool.fence import fence

Axes = int | tuple[int, ...] | None

# From this many entries on, a reduction goes to a library, and takes no kernel.
_LARGE = 4096


@jax.custom_jvp
def held(array: Array) -> Array:
    """`array`, computed once. The kernels that read it are then smaller, and alike wherever it came from."""
    # With an axis of length 1, XLA may choose two layouts and copy between them.
    return fence(lax.reshape(array, [size for size in array.shape if size != 1]), always=True).reshape(array.shape)


held.defjvp(lambda primals, tangents: (held(primals[0]), tangents[0]))


def _reduced(reduce: Callable[..., Array], neutral: float, array: Array, axis: Axes = None) -> Array:
    """The reduced axes are kept, with length 1. A long one is folded into two, or it would take three kernels."""
    array = jnp.asarray(array)
    axes = range(array.ndim) if axis is None else [own % array.ndim for own in jax.tree.leaves(axis)]
    shape = [1 if at in axes else size for at, size in enumerate(array.shape)]
    folds = [-(-size // WINDOW) if at in axes else 1 for at, size in enumerate(array.shape)]
    if array.size >= _LARGE or math.prod(folds) <= 1:
        return reduce(array, tuple(axes)).reshape(shape)
    pairs = list(zip(array.shape, folds, strict=True))
    array = lax.pad(array, array.dtype.type(neutral), [(0, -size % count, 0) for size, count in pairs])
    array = array.reshape([own for size, count in pairs for own in (count, -(-size // count))])
    return reduce(array, [2 * at + half for at in axes for half in range(2)]).reshape(shape)


total = functools.partial(_reduced, lax.reduce_sum, 0)
largest = functools.partial(_reduced, lax.reduce_max, -math.inf)


def sum_of_terms(terms: Array, axis: Axes) -> Array:
    """`total`, of terms that take several operations. The library would make a pass for each of those."""
    return total(held(terms) if terms.size >= _LARGE else terms, axis)


def normalised(weights: Array, axis: Axes = None) -> Array:
    """`weights` over their sum, or all 0 if they are. That sum must otherwise be far above `NOTHING`."""
    return weights * reciprocal(total(weights, axis) + NOTHING)


def log_total(logs: Array, axis: Axes = None) -> Array:
    """log Σ exp, of which some term must be finite."""
    most = largest(lax.stop_gradient(logs), axis)
    return most + jnp.log(total(jnp.exp(logs - most), axis))


def softmax(logs: Array, axis: Axes = None) -> Array:
    return normalised(jnp.exp(logs - largest(lax.stop_gradient(logs), axis)), axis)
