"""The inverses of a batch of positive definite matrices, by Gauss-Jordan elimination.

`jnp.linalg` will not do. On a CPU its batched calls wait for threads of the pool that they run on, and a program with
two such calls has hung on two cores (JAX 0.10.2).
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product

Matrices = Float[Array, "*B F F"]

# A matrix above the first size is eliminated in blocks of the second, so that products do most of the work.
_SMALL, _BLOCK = 64, 16


@jax.custom_jvp
def positive_inverse(matrices: Matrices) -> Matrices:
    size = matrices.shape[-1]
    flat = matrices.reshape(-1, size, size)
    if size <= _SMALL:
        return lax.fori_loop(0, size, _eliminate_one, flat).reshape(matrices.shape)
    whole = size + -size % _BLOCK
    padded = jnp.tile(jnp.eye(whole, dtype=flat.dtype), (len(flat), 1, 1)).at[:, :size, :size].set(flat)
    return lax.fori_loop(0, whole // _BLOCK, _eliminate_block, padded)[:, :size, :size].reshape(matrices.shape)


@positive_inverse.defjvp
def _inverse_jvp(primals: tuple[Matrices], tangents: tuple[Matrices]) -> tuple[Matrices, Matrices]:
    inverse = positive_inverse(*primals)
    return inverse, -product(inverse, product(tangents[0], inverse))


def _eliminate_one(at: Array, matrices: Matrices) -> Matrices:
    """In place: the column that is eliminated is replaced by one of the inverse."""
    here = (jnp.arange(matrices.shape[-1]) == at)[None, None]
    row, column = (lax.dynamic_index_in_dim(matrices, at, axis) for axis in (1, 2))
    row = jnp.where(here, 1, row) / lax.dynamic_index_in_dim(row, at, 2)
    return jnp.where(here.mT, row, jnp.where(here, 0, matrices) - column * row)


def _eliminate_block(block: Array, matrices: Matrices) -> Matrices:
    start, here = block * _BLOCK, (jnp.arange(matrices.shape[-1]) // _BLOCK == block)[None, None]
    rows, columns = (lax.dynamic_slice_in_dim(matrices, start, _BLOCK, axis) for axis in (1, 2))
    pivot, eye = lax.dynamic_slice_in_dim(rows, start, _BLOCK, 2), jnp.eye(_BLOCK, dtype=rows.dtype)
    rows = lax.dynamic_update_slice_in_dim(rows, jnp.broadcast_to(eye, pivot.shape), start, 2)
    rows = product(positive_inverse(pivot), rows)
    return lax.dynamic_update_slice_in_dim(jnp.where(here, 0, matrices) - product(columns, rows), rows, start, 1)
