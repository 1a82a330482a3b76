"""Arithmetic that stays finite when nothing has been seen, and exact on a GPU."""

import functools
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

Mean = TypeVar("Mean", bound=Any)

# Below this a divisor counts as 0. Its square, which a derivative takes, still fits in float32.
_NOTHING = 1e-18

product = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


def ratio(part: Array | float, whole: Array) -> Array:
    """part / whole, or 0 where `whole` is all but 0."""
    some = whole > _NOTHING
    return jnp.where(some, 1 / jnp.where(some, whole, 1), 0) * part


def faded(mean: Mean, value: Any, count: Array, memory: Any) -> Mean:
    """The mean with its `count`-th value, or once `memory` values are in, a mean that fades."""
    return mean + (value - mean) / jnp.clip(count, 1, memory)
