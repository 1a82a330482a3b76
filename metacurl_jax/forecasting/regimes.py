"""Which of R regimes comes next: the `Forecaster`, on the sequence of their indicators."""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import NOTHING
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count
from metacurl_jax.core.trees import pushed
from metacurl_jax.forecasting.forecaster import Forecaster, ForecasterState
from metacurl_jax.pool import small

ByRegime: TypeAlias = Float[Array, " R"]

# A change of the indicators below this is of no account.
_RESOLUTION = 0.01
# The index of the running mean of the indicators that says which regimes have been seen of late, or else the last.
_OF_LATE = 2
# R is padded with zeros to a multiple of this, so that memories of different sizes share their compiled kernels.
_PADDED = 8


class RegimeSequence(NamedTuple):
    """The regimes so far.

    Attributes:
      regime: that of the last episode known, or -1.
      used: the recent episodes of each; 0 for a number that is free.
      stay: the episodes that it has lasted.
      stays: discounted counts of the stays that ended at each length, and of those that reached it.
      queue: the `chances`, padded.
    """

    regime: Count
    stay: Count
    stays: Float[Array, "2 lengths"]
    used: ByRegime
    queue: Float[Array, "d+1 padded"]
    series: ForecasterState

    @property
    def chances(self) -> Float[Array, "d+1 R"]:
        """Of each, in the episodes whose feedback is not yet due. The last row is for the coming episode."""
        return self.queue[..., : self.used.shape[-1]]

    def spare(self) -> Count:
        """The number to give a new regime: that of the least used, if possible among those not seen of late.

        Newcomers are the least used, and without the second part they would only ever replace one another.
        """
        means = self.series.means
        of_late = means[min(_OF_LATE, len(means) - 1), 0, : len(self.used)] > _RESOLUTION
        keep = jnp.where(of_late, self.used, -1 / (self.used + NOTHING))
        return jnp.argmin(jnp.where(jnp.arange(len(self.used)) == self.regime, jnp.inf, keep))


class RegimeForecaster(Module):
    """The chances of the regimes are the forecast of their indicators, made into a law.

    One more feature is the hazard rate of the present stay, from the lengths of past ones. No lag can express it.

    Attributes:
      forecaster: an indicator is small, so it keeps a long window. It has no use for single lags, which would repeat
        every holiday a cycle later.
      use_memory: the episodes over which use is counted. A new regime replaces one that is seldom used.
      longest_stay: longer stays count as this long.
    """

    forecaster: Forecaster = eqx.field(default_factory=lambda: Forecaster(lags=1, window=192, min_gain=1.0))
    use_memory: float = 200.0
    longest_stay: int = eqx.field(static=True, default=32)

    def init(self, regimes: int, schema: Schema, dtype: Any) -> RegimeSequence:
        none, stays = jnp.zeros((), jnp.int32), jnp.zeros((2, self.longest_stay), dtype)
        queue = jnp.zeros((schema.delay + 1, regimes + -regimes % _PADDED), dtype)
        series = self.forecaster.init((1, queue.shape[1]), schema, dtype, 1)
        return RegimeSequence(none - 1, none, stays, queue[0, :regimes], queue, series)

    def update(self, old: RegimeSequence, now: ByRegime, taken: Bool[Array, " R"], tick: Tick) -> RegimeSequence:
        """With the probabilities `now` of the regimes in the episode that is due. A new one has `taken` its number."""
        used = jnp.where(tick.known, jnp.where(taken, 0, (1 - 1 / self.use_memory) * old.used) + now, old.used)
        now = jnp.where(tick.known, now, old.chances[0])
        rows = jnp.stack([now, used, jnp.full_like(now, tick.known)])
        now, padded, known = small.held(jnp.pad(rows, ((0, 0), (0, -len(now) % _PADDED))))
        new = self._foresee(old._replace(used=padded), now, tick._replace(known=known[0] > 0))
        return new._replace(used=padded[: len(used)])

    @eqx.filter_jit
    def _foresee(self, old: RegimeSequence, now: ByRegime, tick: Tick) -> RegimeSequence:
        """All is padded here, and `used` is up to date."""
        lengths, used = np.arange(1, self.longest_stay + 1, dtype=np.int32), old.used
        regime = jnp.where(tick.known, jnp.argmax(now).astype(jnp.int32), old.regime)
        ended, reached = regime != old.regime, lengths == old.stay
        stays = (1 - 1 / self.use_memory) * old.stays + jnp.stack([ended & reached, reached]).astype(now.dtype)
        stay = jnp.where(ended, 1, jnp.minimum(old.stay + 1, self.longest_stay))

        # Nearby lengths count too. If the stay ends, any other regime may follow; but not one by rounding.
        nearby = jnp.maximum(1 - jnp.abs(lengths - stay).astype(now.dtype) / 2, 0)
        left, stayed = ((own * nearby).sum() for own in stays)
        others = jnp.where((used > 0) & (1 - now > 4 * jnp.finfo(now.dtype).eps), 1 - now, 0)
        hint = now + left / (stayed + 1) * (small.normalised(others) - now)

        series, forecast = self.forecaster.update(
            old.series, now[None], tick, resolution=_RESOLUTION, hints=hint[None, None]
        )
        chances = jnp.where(used > 0, jnp.maximum(forecast[0], 0), 0) + _RESOLUTION**2 * small.normalised(used)
        return RegimeSequence(regime, stay, stays, used, pushed(old.queue, small.normalised(chances)), series)
