"""Labels, sketches, and arithmetic that stays finite when nothing has been seen."""

from typing import NamedTuple, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.context import Tick
from metacurl_jax.core.shapes import Count
from metacurl_jax.pool import Table

Vector: TypeAlias = Float[Array, " D"]
Sketch: TypeAlias = Float[Array, " S"]
Mean = TypeVar("Mean", Array, Table)

# Below this a divisor counts as 0. Its square, which a derivative takes, still fits in float32.
_NOTHING = 1e-18


class Labels(NamedTuple):
    """Those of the episode just played and of the next. Either may be `NO_LABEL`."""

    last: Count
    coming: Count


def labels_of(tick: Tick) -> Labels | None:
    return None if tick.past.label is None or tick.coming.label is None else Labels(tick.past.label, tick.coming.label)


def sketch(vector: Vector, width: int) -> Sketch:
    """A linear map to at most `width` numbers that roughly keeps distances: sums of entries with scrambled signs."""
    if len(vector) <= width:
        return vector
    bits = lax.iota(jnp.uint32, len(vector)) + 1
    for factor in (0x9E3779B1, 0x85EBCA6B, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    signed = jnp.where(bits >> 31 > 0, vector, -vector)
    return jnp.pad(signed, (0, -len(vector) % width)).reshape(-1, width).sum(0)


def ratio(part: Array | float, whole: Array) -> Array:
    """part / whole, or 0 where `whole` is all but 0."""
    some = whole > _NOTHING
    return jnp.where(some, 1 / jnp.where(some, whole, 1), 0) * part


def faded(mean: Mean, value: Mean, count: Array, memory: Array | np.ndarray | float) -> Mean:
    """The mean with its `count`-th value, or once `memory` values are in, a mean that fades."""
    return mean + (value - mean) / jnp.clip(count, 1, memory)


def product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")
