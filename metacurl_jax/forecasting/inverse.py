"""The inverses of a batch of positive definite matrices, by Gauss-Jordan elimination.

`jnp.linalg` will not do. On a CPU its batched calls wait for threads of the pool that they run on, and a program with
two such calls has hung on two cores (JAX 0.10.2).
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product
from metacurl_jax.pool import apart

Matrices = Float[Array, "*B F F+Q"]

# A matrix above the first size is eliminated in blocks of the second, so that products do most of the work.
_SMALL, _BLOCK = 64, 16


@jax.custom_jvp
def positive_inverse(matrices: Matrices) -> Matrices:
    """From [A | b] to [A⁻¹ | A⁻¹ b], where b has any number of columns."""
    size, width = matrices.shape[-2:]
    flat, more = matrices.reshape(-1, size, width), -size % _BLOCK
    if size <= _SMALL:
        # With two steps in a trip the matrices go back and forth between two buffers, and are not copied.
        step = functools.partial(apart, _eliminate_one)
        return lax.fori_loop(0, size, step, flat, unroll=2).reshape(matrices.shape)
    padded = jnp.tile(jnp.eye(more + size, more + width, dtype=flat.dtype), (len(flat), 1, 1))
    padded = lax.fori_loop(0, (more + size) // _BLOCK, _eliminate_block, padded.at[:, more:, more:].set(flat))
    return padded[:, more:, more:].reshape(matrices.shape)


@positive_inverse.defjvp
def _inverse_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    solved, (change,) = positive_inverse(*primals), tangents
    size = solved.shape[-2]
    of_right = jnp.where(lax.broadcasted_iota(int, change.shape, change.ndim - 1) < size, 0, change)
    return solved, product(solved[..., :size], of_right - product(change[..., :size], solved))


def _eliminate_one(at: Array, matrices: Matrices) -> Matrices:
    """In place: the column that is eliminated is replaced by one of the inverse."""
    in_row, in_column = (lax.broadcasted_iota(jnp.result_type(at), matrices.shape, axis) == at for axis in (1, 2))
    pick = functools.partial(lax.dynamic_index_in_dim, index=at, allow_negative_indices=False)
    row, column = pick(matrices, axis=1), pick(matrices, axis=2)
    row = jnp.where(in_column[:, :1], 1, row) / pick(row, axis=2)
    return jnp.where(in_row, row, jnp.where(in_column, 0, matrices) - column * row)


def _eliminate_block(block: Array, matrices: Matrices) -> Matrices:
    start, here = block * _BLOCK, (jnp.arange(matrices.shape[-1]) // _BLOCK == block)[None, None]
    rows, columns = (lax.dynamic_slice_in_dim(matrices, start, _BLOCK, axis) for axis in (1, 2))
    pivot, eye = lax.dynamic_slice_in_dim(rows, start, _BLOCK, 2), jnp.eye(_BLOCK, dtype=rows.dtype)
    rows = lax.dynamic_update_slice_in_dim(rows, jnp.broadcast_to(eye, pivot.shape), start, 2)
    rows = product(positive_inverse(pivot), rows)
    return lax.dynamic_update_slice_in_dim(jnp.where(here, 0, matrices) - product(columns, rows), rows, start, 1)
