"""The running size of the objectives. Every rate is set against it, so scaling an objective changes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.offline.scale import is_felt

MEMORIES = 20 * 2 ** np.arange(8)
"""The episodes over which the size is averaged. A slow learner needs a long memory, or its rate would jitter."""

# An objective this many times the recent size is an outlier. Unless it were scaled down to that, it would throw the
# learners off, and slow them for as long as they remember it.
_OUTLIER = 30
# A difference of losses this many times smaller than the recent size is not worth a change of weights.
_NEGLIGIBLE = 100
# The error of a computed loss, in roundings of its value.
_ROUNDINGS = 4


class Scale(NamedTuple):
    """The mean size over each of `MEMORIES`, and the factor, at most 1, that tames the last objective."""

    means: Float[Array, " memories"]
    taming: Scalar

    def resolution(self, loss: Scalar) -> Scalar:
        """A difference of losses too small to matter."""
        return self.means[0] / _NEGLIGIBLE + _ROUNDINGS * jnp.finfo(loss.dtype).eps * self.taming * jnp.abs(loss)


def absorb_size(means: Float[Array, " memories"], size: Scalar, count: Scalar) -> Scale:
    """The scale after the `count`-th objective."""
    taming = jnp.where(is_felt(means[0]), jnp.minimum(_OUTLIER * means[0] / size, 1), 1)
    return Scale(means + (taming * size - means) / jnp.minimum(count, MEMORIES.astype(size.dtype)), taming)
