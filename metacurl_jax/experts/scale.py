"""The running scale of the objectives. Every step size is relative to it, so scaling an objective changes nothing."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.offline.scale import actions_matter

# The error of a computed loss, in roundings of its value.
_ROUNDINGS = 4


class Scale(NamedTuple):
    """The scale after an episode.

    Attributes:
      means: over each of the memories, from the shortest to the longest.
      clipping: the factor, at most 1, that brings the last objective down if it was an outlier.
      negligible: a difference of losses that is not worth a change of weights.
    """

    means: Float[Array, " memories"]
    clipping: Scalar
    negligible: Scalar

    def resolution(self, loss: Scalar) -> Scalar:
        """A difference from this loss that is negligible, or is rounding."""
        return self.negligible + _ROUNDINGS * jnp.finfo(loss.dtype).eps * self.clipping * jnp.abs(loss)


class RunningScale(Module):
    """Moving averages of how much the choice of action matters: of s = √(Σ_n E[advantage²]) at the policy played.

    Attributes:
      memories: the episodes over which each average runs. A slow expert needs a long one, or its steps would jitter.
      max_ratio: an objective over this many times the recent scale is clipped to that. It would otherwise throw the
        experts off, and slow them for as long as they remember it.
      resolution: a difference of losses below this share of the recent scale is negligible.
      warmup: every expert pays a prohibitive cost at first, so such a cost sets the scale. If it shows as prohibitive
        within this many episodes, the scale and the weights start again. Later it is clipped like any outlier.
    """

    memories: tuple[float, ...] = (20.0, 40.0, 80.0, 160.0, 320.0, 640.0, 1280.0, 2560.0)
    max_ratio: float = 30.0
    resolution: float = 0.01
    warmup: float = 4.0

    def unchanged(self, means: Float[Array, " memories"]) -> Scale:
        """After an episode with no feedback."""
        return Scale(means, jnp.ones_like(means[0]), self.resolution * means[0])

    def update(self, means: Float[Array, " memories"], size: Scalar, count: Scalar) -> Scale:
        """After the `count`-th objective, whose s is `size`."""
        clipping = jnp.where(actions_matter(means[0]), jnp.minimum(self.max_ratio * means[0] / size, 1), 1)
        means = means + (clipping * size - means) / jnp.minimum(count, jnp.asarray(self.memories, size.dtype))
        return Scale(means, clipping, self.resolution * means[0])
