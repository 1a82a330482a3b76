"""What a stored state records of its MDP."""

import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import UInt32

from metacurl_jax.core import checks
from metacurl_jax.core.keys import scrambled
from metacurl_jax.core.mdp import MDP, identity_of


def fingerprint(mdp: MDP) -> str:
    """A digest of the dynamics and the mask. The start is left out, since it may change with every episode."""
    if not checks.is_concrete(tables := identity_of(mdp, exact=True)):
        return "traced"
    parts = (np.asarray(table, bool if table.dtype == bool else "<i4").tobytes() for table in tables)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def checksum(mdp: MDP) -> UInt32[Array, ""]:
    """`fingerprint` in 32 bits, never 0, that can be computed under a trace too. Stored states hold it."""
    numpy: Any = np if checks.is_concrete(tables := identity_of(mdp, exact=False)) else jnp
    bits = numpy.concatenate([numpy.asarray(table).ravel().astype(np.uint32) for table in tables])
    bits = bits + numpy.arange(len(bits), dtype=np.uint32) * np.uint32(0x9E3779B1)
    # Scrambled, so that no two changes cancel in the sum.
    return checks.on_device(scrambled(bits).sum(dtype=np.uint32) | np.uint32(1))
