"""What the passes assume of the hardware."""

from metacurl_jax.core.host import default_platform

# Float32 entries in one of a CPU's vectors.
VECTOR = 8
# The longest sum that is written out term by term, which XLA's CPU backend runs faster than a reduction.
UNROLL = 12
# That backend splits a reduction over a longer axis than this into three kernels.
WINDOW = 32
# The steps of a pass in each trip of its loop on an accelerator, where the host launches every trip.
STEPS_PER_TRIP = 4


def is_cpu() -> bool:
    """Blocks and the rule for `vmap` serve a CPU's caches and vectors. An accelerator takes everything at once."""
    return default_platform() == "cpu"
