"""A faster `vmap` for the CPU, which users get by calling `jax.vmap`."""

from metacurl_jax.pool.vmap_rule.hook import batchable
from metacurl_jax.pool.vmap_rule.strategies import Batch

__all__ = ["Batch", "batchable"]
