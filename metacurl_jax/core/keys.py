"""Random keys inside a learner's state. They are held as plain bits, which every file and array operation can take."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.shapes import KeyBits


def draw_bits(key: Array) -> KeyBits:
    """The bits of a new key, whatever kind of generator `key` belongs to."""
    return jax.random.bits(key, (2,), jnp.uint32)


def key_of(bits: KeyBits) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")


def scrambled(bits: Any) -> Any:
    """A bijection of uint32, in NumPy or JAX, under which each bit depends on all."""
    for factor in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * np.uint32(factor)
    return bits ^ (bits >> 16)
