"""Random keys inside a learner's state. They are held as plain bits, which every file and array operation can take."""

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.shapes import KeyBits


def draw_bits(key: Array) -> KeyBits:
    """The bits of a new key, whatever kind of generator `key` belongs to."""
    return jax.random.bits(key, (2,), jnp.uint32)


def key_of(bits: KeyBits) -> Array:
    return jax.random.wrap_key_data(bits, impl="threefry2x32")
