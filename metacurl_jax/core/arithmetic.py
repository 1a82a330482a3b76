"""Arithmetic that stays finite when nothing has been seen, and exact on a GPU."""

import functools
import operator
from collections.abc import Iterable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Mean = TypeVar("Mean", bound=Any)

# Below this a divisor counts as 0. Its square still fits in float32.
NOTHING = 1e-18

product = functools.partial(jnp.matmul, precision="highest")
einsum = functools.partial(jnp.einsum, precision="highest")


@jax.custom_jvp
def reciprocal(array: Array) -> Array:
    """1 / array. Its derivative divides no more, which saves kernels, and forms no square, which could overflow."""
    return 1 / array


reciprocal.defjvps(lambda tangent, result, _: -tangent * result * result)


def at_least(array: Array, low: Array | float) -> Array:
    """`jnp.maximum`, whose derivative takes a kernel of its own to deal with ties."""
    return jnp.where(array < low, low, array)


def at_most(array: Array, high: Array | float) -> Array:
    return jnp.where(array > high, high, array)


def ratio(part: Array | float, whole: Array) -> Array:
    """part / whole, or 0 where `whole` is all but 0."""
    return reciprocal(jnp.where(whole > NOTHING, whole, jnp.inf)) * part


def mixed(weights: Iterable[Array], arrays: Iterable[Array]) -> Array:
    """Σ weight · array, of a few. It is spelled out, so that it needs no kernel of its own."""
    return functools.reduce(operator.add, map(operator.mul, weights, arrays))


def faded(mean: Mean, value: Any, count: Array, memory: Any) -> Mean:
    """The mean with its `count`-th value, or once `memory` values are in, a mean that fades."""
    return mean + (value - mean) / jnp.clip(count, 1, memory)
