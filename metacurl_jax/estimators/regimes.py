"""Laws of the noise that come back: the counts of R regimes, and which of them holds."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.sleeping import ASLEEP
from metacurl_jax.core.arithmetic import mixed
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.estimators.shrinkage import ByWay, Histories, Shrinkage, over_steps, predictive_gain, smoothed
from metacurl_jax.forecasting.regimes import RegimeForecaster, RegimeSequence
from metacurl_jax.pool import small


class RegimeState(NamedTuple):
    """The regimes' `counts`, their log-weights of the `ways` to shrink those, and the test for a new regime.

    Attributes:
      law: that of the last episode.
      recent: the counts since the CUSUM statistic was last 0.
      odds: that statistic, for each of four tilts of the law.
      sequence: which regimes have come, and which is expected.
    """

    counts: Histories
    ways: ByWay
    law: Float[Array, "N E"]
    recent: Counts
    odds: Float[Array, " tilts"]
    sequence: RegimeSequence


class Regimes(Module):
    """A memory of past laws, with a filter over which of them holds. It is a part of `Anticipating`.

    A law unlike all known ones shows in the likelihood of one episode. A subtler one is found by a CUSUM test: of the
    known laws, against the last law tilted towards the recent counts.

    Attributes:
      size: how many regimes it keeps.
      memory: the episodes that a regime remembers.
      switch_probability: of a known law that was not expected.
      threshold: the log-odds at which a law is taken to be new.
      tilt_priors: pseudo-counts that shrink each tilt's ratio towards 1. The tilts go by each step alone, by about
        three steps, by about seven, and by all.
      prior_episodes: a regime that the CUSUM test found starts with this many episodes' worth of the tilted law. With
        its few own counts alone it would predict worse than the regime that it left, and get no more.
      min_weight: that each way to shrink keeps, since the best one changes as the counts grow.
      shrinkage: the ways to pool the steps.
      forecaster: of the coming regime.
    """

    size: int = eqx.field(static=True, default=6)
    memory: float = 500.0
    switch_probability: float = 0.01
    threshold: float = 7.0
    tilt_priors: tuple[float, float, float, float] = (3.0, 3.0, 4.0, 10.0)
    prior_episodes: float = 3.0
    min_weight: float = 1e-3
    shrinkage: Shrinkage = eqx.field(
        default_factory=lambda: Shrinkage(plain=(2.0, 40.0, 1e7), tilted=(400.0, 1e7), near=(30.0, 1e7), around=(1e7,))
    )
    forecaster: RegimeForecaster = eqx.field(default_factory=RegimeForecaster)

    def init(self, shape: tuple[int, int], schema: Schema, dtype: Any) -> RegimeState:
        law, odds = jnp.zeros(shape, dtype), jnp.zeros(len(self.tilt_priors), dtype)
        counts, ways = jnp.zeros((self.size, *shape), dtype), jnp.zeros((self.size, self.shrinkage.size), dtype)
        return RegimeState(counts, ways, law, law, odds, self.forecaster.init(self.size, schema, dtype))

    def update(self, old: RegimeState, counts: Counts, evidence: Scalar, tick: Tick) -> tuple[RegimeState, Histories]:
        """The state after one more episode, and each regime's law.

        `evidence` is the log-likelihood of `counts` under a law never seen.
        """
        used, rows, ways = old.sequence.used, jnp.arange(self.size), old.ways - small.log_total(old.ways, 1)
        likelihoods = self.shrinkage.log_likelihoods(old.counts, counts)
        # A young regime has not yet seen all of its outcomes, and its law alone would take each as a sign of change.
        explained = small.log_total(small.held(ways + likelihoods), 1)[:, 0] + predictive_gain(old.counts, counts)
        explained = jnp.where(used > 0, explained, ASLEEP)
        best = explained.max()
        now = small.normalised(
            (old.sequence.chances[0] + self.switch_probability / self.size) * jnp.exp(explained - best)
        )

        # Test for a new regime.
        tilted, present = self._tilted(old), rows == old.sequence.regime
        odds = old.odds + jnp.where(
            best > ASLEEP, small.sum_of_terms(counts[None] * jnp.log(tilted), (1, 2)).ravel() - best, 0
        )
        most = small.largest(odds)[0]
        shares = jnp.exp(odds - most)
        whole = small.total(shares)[0]
        sudden = tick.known & (evidence - best > self.threshold)
        gradual = tick.known & ~sudden & (most + jnp.log(whole) > self.threshold)
        testing = ~tick.known | (~sudden & (most > 0) & (jnp.where(present, now, 0).sum() > 0.5))
        is_new, gradual, testing = small.held(jnp.stack([sudden | gradual, gradual, testing]).astype(now.dtype)) > 0
        suggested = mixed(shares / whole, tilted)
        first = counts + jnp.where(gradual, old.recent + self.prior_episodes * small.total(counts, 1) * suggested, 0)

        # Give the counts to the regimes, by their posterior.
        taken = is_new & (rows == old.sequence.spare())
        now = jnp.where(is_new | ~tick.known, taken.astype(now.dtype), now)
        kept = jnp.maximum(old.counts - jnp.where((gradual & present)[:, None, None], old.recent[None], 0), 0)
        absorbed = kept + now[:, None, None] * (counts[None] - kept / self.memory)
        absorbed = small.held(jnp.where(taken[:, None, None], first[None], absorbed))
        ways = jnp.where(taken[:, None], jnp.log(small.total((used[:, None] + 1e-3) * jnp.exp(ways), 0)), ways)
        ways = small.softmax(small.held(ways + jnp.where(is_new, 0, now)[:, None] * likelihoods), 1) + self.min_weight
        laws = self.shrinkage.laws(absorbed, ways / (1 + self.shrinkage.size * self.min_weight))
        new = RegimeState(
            absorbed,
            jnp.log(ways),
            jnp.where(tick.known, mixed(now, laws), old.law),
            jnp.where(is_new, 0, counts + jnp.where(testing, old.recent, 0)),
            jnp.where(testing & ~is_new, odds, 0),
            self.forecaster.update(old.sequence, now, taken, tick),
        )
        return new, laws

    def _tilted(self, state: RegimeState) -> Float[Array, "tilts N E"]:
        """The last law, times how much more often each outcome came recently than that law expects."""
        law = jnp.where(state.sequence.regime >= 0, state.law, 1)
        views = smoothed(jnp.stack([state.recent, small.total(state.recent, 1) * law]))
        pairs = zip((*views, over_steps(views[0])), self.tilt_priors, strict=True)
        tilted = jnp.stack([law * (seen + prior) / (expected + prior) for (seen, expected), prior in pairs])
        return small.normalised(small.held(tilted), 2)
