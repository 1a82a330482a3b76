"""The length of a cycle in a noisy series: the lag whose multiples are more alike than the lags around them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.foresight.basics import Sketch, faded, product, ratio

LONGEST = 32
"""The longest period that is looked for."""

_PERIODS, _LAGS = np.arange(2, LONGEST + 1)[:, None], np.arange(1, 2 * LONGEST + 1)[None]
_MULTIPLES = _LAGS % _PERIODS == 0
# The lags within half a period of a multiple. Under a drift they are as far from today as the multiples are.
_AROUND = (2 * _LAGS >= _PERIODS) & (2 * (_LAGS.size // _PERIODS) * _PERIODS + _PERIODS >= 2 * _LAGS)
_DIVIDES = _PERIODS % _PERIODS.T == 0
# The episodes over which evidence is averaged: few for a clear cycle, which may change, and many for a faint one.
_MEMORIES = np.array([20.0, 300.0])
# The standard errors by which a cycle must stand out to be taken up, and to be kept.
_SIGNIFICANT, _LOYAL = 3.5, 1.5
# The standard errors that are taken off each gain to rank them, and those by which the period held is favoured.
_DOUBT, _HABIT = 3.0, 0.3
# A divisor of the best period replaces it if it leaves no more than this, and an error, unexplained beside it.
_AS_GOOD = 0.03
# A period is distinct if it gains this many times what those next to it do, or leaves less than this unexplained.
_SHARP, _FAITHFUL = 2.0, 0.45


class Periods(NamedTuple):
    """The last L sketches from the newest back, and over each of two memories the evidence for each of P periods.

    Attributes:
      size: the typical squared distance between two sketches.
      moments: the means of a period's gain, of its square, and of what the period leaves unexplained.
      period: the one found, or 0.
    """

    recent: Float[Array, "L S"]
    episodes: Count
    size: Scalar
    moments: Float[Array, "3 2 P"]
    period: Count

    @classmethod
    def blank(cls, width: int, dtype: Any) -> "Periods":
        zero, moments = jnp.zeros((), jnp.int32), jnp.zeros((3, len(_MEMORIES), len(_PERIODS)), dtype)
        return cls(jnp.zeros((_LAGS.size, width), dtype), zero, zero.astype(dtype), moments, zero)

    def after(self, sketch: Sketch, floor: Scalar | float) -> "Periods":
        """With one more sketch. A squared distance below `floor` is rounding."""
        sketch, floor = lax.stop_gradient((sketch, floor))  # A period is a whole number.
        dtype, seen = sketch.dtype, _LAGS[0] <= self.episodes
        distances = jnp.where(seen, ((self.recent - sketch[None]) ** 2).sum(1), 0)
        today = (jnp.sqrt(distances).sum() / jnp.clip(self.episodes, 1, _LAGS.size).astype(dtype)) ** 2
        size = faded(self.size, today, self.episodes.astype(dtype), _MEMORIES[0].item())
        # No distance counts for more than twice an ordinary one, or a few spikes would drown a faint cycle.
        distances = 2 * ratio(distances, distances + (size + today) / 2 + floor)

        lags = jnp.asarray(np.concatenate([_MULTIPLES, _AROUND]), dtype)
        rest, around = ratio(product(lags, distances), product(lags, seen.astype(dtype))).reshape(2, -1)
        gain = around - rest
        counts, memories = (self.episodes + 1 - _PERIODS.T).astype(dtype), _MEMORIES[:, None].astype(dtype)
        values = jnp.where(counts > 0, jnp.stack([gain, gain**2, rest]), 0)
        moments = faded(self.moments, values[:, None], counts[None], memories[None])
        period = _chosen(moments, jnp.clip(counts, 1, 2 * memories), self.period)
        return Periods(jnp.concatenate([sketch[None], self.recent[:-1]]), self.episodes + 1, size, moments, period)

    def distinct(self) -> Count:
        """The period, if it is one to tell of. Stays of about the same length make a blurred one, which is not."""
        own, before, after = (self.period + step == _PERIODS[:, 0] for step in (0, -1, 1))
        gain, rest = self.moments[0, -1], self.moments[2].min(0)
        sharp = (gain * own).sum() > _SHARP * jnp.where(before | after, gain, 0).max()
        return jnp.where(sharp | ((rest * own).sum() < _FAITHFUL), self.period, 0)


def _chosen(moments: Float[Array, "3 2 P"], counts: Float[Array, "2 P"], held: Count) -> Count:
    gain, square, rest = moments
    # A few equal gains are no proof, so the variance starts from that of a series with no cycle.
    error = jnp.sqrt((jnp.maximum(square - gain**2, 0) + 0.1 / counts) / counts)
    is_held = held == _PERIODS.T
    significant = gain > jnp.where(is_held, _LOYAL, _SIGNIFICANT) * error
    # The short memory decides only where it is sure of more than the long one.
    scores = jnp.where(significant, gain - jnp.where(is_held, _DOUBT - _HABIT, _DOUBT) * error, -1)
    memory, best = jnp.divmod(jnp.argmax(scores), len(_PERIODS))
    enough = rest[memory, best] + _AS_GOOD + error[memory, best]
    fitting = jnp.asarray(_DIVIDES)[best] & significant.any(0) & (rest[memory] <= enough)
    return jnp.where(significant.any(), jnp.argmax(fitting) + _PERIODS.min(), 0).astype(jnp.int32)
