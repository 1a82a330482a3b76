"""A faster `vmap` for the CPU, which users get by calling `jax.vmap`."""

from metacurl_jax.core.batching.hook import batchable

__all__ = ["batchable"]
