"""Nearest neighbours in time: the episodes whose past was most like the present."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import at_least, product, ratio, reciprocal
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.pool import small

# A distance below this share of the typical one is as good as 0.
_EXACT = 1e-2
# For `period`: how far below the mean of the shorter lags a distance must lie, times the root of its pairs; and the
# share of the deepest dip that a shorter lag needs to be preferred.
_LEAST_DIP, _AS_DEEP = 2.5, 0.75
# The longest period that is named. Among more lags, some would dip by chance.
_LONGEST = 32
# The index of the memory over which the forecasts are judged, if there are so many. Otherwise it is the last.
_RECENT = 2


class Distances(NamedTuple):
    """For each of A memories and each lag k: the discounted sums of ‖y_t - y_(t-k)‖², and of 1, over the pairs seen.

    Column 0 has those of the distance from y_t to its forecast.
    """

    sums: Float[Array, "2 A 1+L"]

    def error(self) -> tuple[Scalar, Scalar]:
        """The recent mean squared error of the forecasts, and the episodes that it rests on."""
        total, pairs = self._recent[:, 0]
        return ratio(total, pairs), pairs

    def unforeseen(self, delay: int, floor: Scalar) -> Scalar:
        """That error over the one of the last value known, at most 1. A squared distance below `floor` is rounding."""
        error, plain = self._recent[0, 0], self._recent[0, 1 + delay]
        return 1 - ratio(at_least(plain - error, 0), plain + floor)

    def period(self) -> Count:
        """The shortest lag whose distance dips about as far as any below those of shorter lags; 0 if none does.

        This is the rule of YIN (de Cheveigné and Kawahara, 2002). No forecast depends on it.
        """
        total, pairs = self.sums[..., 1 : _LONGEST + 1]
        means, lags = ratio(total, pairs), np.arange(1, total.shape[1] + 1, dtype=total.dtype)[None]
        dips = 1 - ratio(means, means.cumsum(1) / lags)
        # A lag must have been tried for a while, or a stay that lasts would look like a cycle.
        sure = (dips * jnp.sqrt(pairs) > _LEAST_DIP) & (2 * pairs >= lags) & (means[:, :1] > _EXACT / 10 * means.max())
        dips = jnp.where(sure, dips, 0)
        best = dips[jnp.argmax(dips.max(1))]
        found = (best > _AS_DEEP * best.max()) & (best >= jnp.append(best[1:], 0))
        return jnp.where(found.any(), jnp.argmax(found) + 1, 0).astype(jnp.int32)

    @property
    def _recent(self) -> Float[Array, "2 1+L"]:
        return self.sums[:, min(_RECENT, self.sums.shape[1] - 1)]


class Analogs(Module):
    """The method of analogs (Lorenz, 1969): expect what followed the times that were most like now.

    The value k episodes before the coming one has a weight in proportion to d_k^-power · k^-recency, where d_k is the
    recent mean of ‖y_t - y_(t-k)‖². So a cycle is of use in its second round, before a regression could learn its lag.

    Attributes:
      memories: the episodes over which d is averaged. Each gives one forecast. With 1 it is that of a Markov chain.
        The third also judges the forecaster's recent errors.
      power, recency: as above, for each memory. High ones pick a single precedent, and low ones average many.
      fallback: the last value takes part as well, at this share of the mean d. It wins when nothing is a precedent.
      doubt: where a lag has no pairs yet, it counts as this many at the mean d.
    """

    memories: tuple[float, ...] = (7.0, 1.0, 30.0, 300.0)
    power: tuple[float, ...] = (25.0, 4.0, 2.0, 2.0)
    recency: tuple[float, ...] = (2.0, 0.2, 0.3, 0.0)
    fallback: float = 0.7
    doubt: float = 1.0

    def init(self, lags: int, dtype: Any) -> Distances:
        return Distances(jnp.zeros((2, len(self.memories), 1 + lags), dtype))

    def update(self, old: Distances, squares: Float[Array, " 1+L"], seen: Bool[Array, " 1+L"]) -> Distances:
        """With the squared distances from the newest value to its forecast and to those before it, as far as `seen`."""
        news = jnp.where(np.array([True, False])[:, None, None], squares[None, None], 1)
        sums = old.sums * (1 - 1 / self._memories(old))[None] + news
        return Distances(small.held(jnp.where(seen[None, None], sums, old.sums)))

    def weights(self, distances: Distances, usable: Bool[Array, " U"], floor: Scalar) -> Float[Array, "A U"]:
        """Of the U longest lags; the rest of 1 goes to the last value. A squared distance below `floor` is rounding."""
        sums, dtype = distances.sums, distances.sums.dtype
        all_total, all_pairs = product(sums, (np.arange(sums.shape[-1]) > 0).astype(dtype))[..., None]
        total, pairs = sums[..., -len(usable) :]
        unseen = self.doubt * (1 - pairs / self._memories(distances))
        seen = ratio(all_pairs, all_total + floor * all_pairs) * (total + floor * pairs)
        apart = ((seen + unseen) * reciprocal(pairs + unseen) + _EXACT) / self.fallback
        logs = -jnp.asarray(self.power, dtype)[:, None] * jnp.log(apart)
        ages = np.log1p(np.arange(len(usable), dtype=dtype))[None]
        logs = jnp.where(usable[None], logs - jnp.asarray(self.recency, dtype)[:, None] * ages, -jnp.inf)
        largest = jnp.maximum(small.largest(lax.stop_gradient(logs), 1), 0)
        whole = largest + jnp.log(jnp.exp(-largest) + small.total(jnp.exp(logs - largest), 1))
        return jnp.exp(logs - whole)

    def _memories(self, distances: Distances) -> Float[Array, "A 1"]:
        return jnp.asarray(self.memories, distances.sums.dtype)[:, None]
