"""Nearest neighbours in time: the episodes whose past was most like the present."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Scalar

# A distance below this share of the typical one is as good as 0.
_EXACT = 1e-2
# For `period`: how far below the mean of the shorter lags a distance must lie, times the root of its pairs; and the
# share of the deepest dip that a shorter lag needs to be preferred.
_LEAST_DIP, _AS_DEEP = 2.2, 0.75


class Distances(NamedTuple):
    """For each of A memories and L lags k: the discounted sums of |y_t - y_(t-k)|², and of 1, over the pairs seen."""

    total: Float[Array, "A L"]
    pairs: Float[Array, "A L"]

    def period(self) -> Count:
        """The shortest lag whose distance dips about as far as any below those of shorter lags; 0 if none does.

        This is the rule of YIN (de Cheveigné and Kawahara, 2002). No forecast depends on it.
        """
        means, lags = ratio(self.total, self.pairs), np.arange(1, self.total.shape[1] + 1, dtype=self.total.dtype)[None]
        dips = 1 - ratio(means, means.cumsum(1) / lags)
        # A lag must have been tried over a whole cycle, or a stay that lasts would look like one.
        sure = (
            (dips * jnp.sqrt(self.pairs) > _LEAST_DIP)
            & (2 * self.pairs >= lags)
            & (means[:, :1] > _EXACT * means.max())
        )
        dips = jnp.where(sure, dips, 0)
        best = dips[jnp.argmax(dips.max(1))]
        found = (best > _AS_DEEP * best.max()) & (best >= jnp.append(best[1:], 0))
        return jnp.where(found.any(), jnp.argmax(found) + 1, 0).astype(jnp.int32)


class Analogs(Module):
    """The method of analogs (Lorenz, 1969): expect what followed the times that were most like now.

    The value k episodes before the coming one has a weight in proportion to d_k^-power · k^-recency, where d_k is the
    recent mean of |y_t - y_(t-k)|². So a cycle is of use in its second round, before a regression could learn its lag.

    Attributes:
      memories: the episodes over which d is averaged. Each gives one forecast. With 1 it is that of a Markov chain.
      power, recency: as above.
      fallback: the last value takes part as well, at this share of the mean d. It wins when nothing is a precedent.
      doubt: where a lag has no pairs yet, it counts as this many at the mean d.
    """

    memories: tuple[float, ...] = (2.5, 1.0, 30.0, 300.0)
    power: float = 4.0
    recency: float = 0.8
    fallback: float = 0.5
    doubt: float = 1.0

    def init(self, lags: int, dtype: Any) -> Distances:
        return Distances(*jnp.zeros((2, len(self.memories), lags), dtype))

    def update(self, old: Distances, squares: Float[Array, " L"], seen: Bool[Array, " L"]) -> Distances:
        """With the squared distances from the newest value to those before it, as far as both were `seen`."""
        news = jnp.stack([squares, jnp.ones_like(squares)])[:, None]
        return Distances(
            *jnp.where(seen[None, None], jnp.stack(old) * (1 - 1 / self._memories(old))[None] + news, jnp.stack(old))
        )

    def weights(self, distances: Distances, usable: Bool[Array, " U"], floor: Scalar) -> Float[Array, "A U"]:
        """Of the U longest lags; the rest of 1 goes to the last value. A squared distance below `floor` is rounding."""
        total, pairs = distances.total + floor * distances.pairs, distances.pairs
        inverse_mean = ratio(pairs.sum(1, keepdims=True), total.sum(1, keepdims=True))
        unseen = self.doubt * (1 - pairs / self._memories(distances))
        relative = ((total * inverse_mean + unseen) / (pairs + unseen))[:, -len(usable) :] + _EXACT
        ages = np.log1p(np.arange(len(usable), dtype=relative.dtype))[None]
        closeness = jnp.where(
            usable[None], jnp.exp(self.power * jnp.log(self.fallback / relative) - self.recency * ages), 0
        )
        return closeness / (1 + closeness.sum(1, keepdims=True))

    def _memories(self, distances: Distances) -> Float[Array, "A 1"]:
        return jnp.asarray(self.memories, distances.total.dtype)[:, None]
