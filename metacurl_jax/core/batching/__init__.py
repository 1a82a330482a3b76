"""A faster `vmap` for the CPU, which users get by calling `jax.vmap`."""

from metacurl_jax.core.batching.hook import batchable
from metacurl_jax.core.batching.strategies import widest_chunk

__all__ = ["batchable", "widest_chunk"]
