"""Laws of the noise that come back: the counts of R regimes, and which of them holds."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.sleeping import ASLEEP
from metacurl_jax.core.arithmetic import product, ratio
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.estimators.shrinkage import ByWay, Histories, Shrinkage, predictive_gain, smoothed
from metacurl_jax.forecasting.regimes import RegimeForecaster, RegimeSequence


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
        used, ways, rows = old.sequence.used, jax.nn.log_softmax(old.ways, 1), jnp.arange(self.size)
        likelihoods, held = self.shrinkage.log_likelihoods(old.counts, counts), used > 0
        # A young regime has not yet seen all of its outcomes, and its law alone would take each as a sign of change.
        explained = jax.nn.logsumexp(ways + likelihoods, 1) + predictive_gain(old.counts, counts)
        joint = jnp.log(old.sequence.chances[0] + self.switch_probability / self.size) + explained
        now, best = jax.nn.softmax(jnp.where(held, joint, ASLEEP)), jnp.where(held, explained, ASLEEP).max()

        # Test for a new regime.
        tilted, present = self._tilted(old), rows == old.sequence.regime
        gains = product(jnp.log(tilted).reshape(len(tilted), -1), counts.ravel()) - best
        odds = old.odds + jnp.where(held.any(), gains, 0)
        sudden = tick.known & (evidence - best > self.threshold)
        gradual = tick.known & ~sudden & (jax.nn.logsumexp(odds) > self.threshold)
        is_new = sudden | gradual
        testing = ~tick.known | (~sudden & (odds.max() > 0) & (product(now, present.astype(now.dtype)) > 0.5))
        suggested = jnp.tensordot(jax.nn.softmax(odds), tilted, 1, precision="highest")
        pseudo_counts = self.prior_episodes * counts.sum(1, keepdims=True) * suggested
        first = counts + jnp.where(gradual, old.recent + pseudo_counts, 0)

        # Give the counts to the regimes, by their posterior.
        taken = is_new & (rows == old.sequence.spare())
        now = jnp.where(is_new | ~tick.known, taken.astype(now.dtype), now)
        kept = jnp.maximum(old.counts - jnp.where((gradual & present)[:, None, None], old.recent[None], 0), 0)
        absorbed = kept + now[:, None, None] * (counts[None] - kept / self.memory)
        absorbed = jnp.where(taken[:, None, None], first[None], absorbed)
        ways = jnp.where(taken[:, None], jnp.log(product(used + 1e-3, jnp.exp(ways)))[None], ways)
        ways = jax.nn.softmax(ways + jnp.where(is_new, 0, now)[:, None] * likelihoods, 1) + self.min_weight
        laws = self.shrinkage.laws(absorbed, ways / ways.sum(1, keepdims=True))
        new = RegimeState(
            absorbed,
            jnp.log(ways),
            jnp.where(tick.known, jnp.tensordot(now, laws, 1, precision="highest"), old.law),
            jnp.where(is_new, 0, counts + jnp.where(testing, old.recent, 0)),
            jnp.where(testing & ~is_new, odds, 0),
            self.forecaster.update(old.sequence, now, taken, tick),
        )
        return new, laws

    def _tilted(self, state: RegimeState) -> Float[Array, "tilts N E"]:
        """The last law, times how much more often each outcome came recently than that law expects."""
        law = jnp.where(state.sequence.regime >= 0, state.law, 1)
        both = jnp.stack([state.recent, state.recent.sum(1, keepdims=True) * law])
        sums = jnp.stack([both, *smoothed(both), jnp.broadcast_to(both.sum(1, keepdims=True), both.shape)], 1)
        seen, expected = sums + jnp.asarray(self.tilt_priors, law.dtype)[None, :, None, None]
        tilted = law[None] * seen / expected
        return ratio(tilted, tilted.sum(-1, keepdims=True))
