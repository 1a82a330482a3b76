"""What the passes assume of the hardware."""

from metacurl_jax.core.host import default_platform

# Float32 entries in one of a CPU's vectors.
VECTOR = 8
# The longest sum that is written out term by term, which XLA's CPU backend runs faster than a reduction.
UNROLL = 12
# That backend splits a reduction over a longer axis than this into three kernels.
WINDOW = 32


def is_cpu() -> bool:
    """Blocks and the rule for `vmap` serve a CPU's caches and vectors. An accelerator takes everything at once."""
    return default_platform() == "cpu"
