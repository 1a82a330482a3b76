"""Laws of the noise that come back: the counts of R regimes, and which of them holds.

A law unlike all known ones shows in one episode. A subtler one is found by a cumulative test: the *suspects* are the
latest episodes, for as long as tilting the known law towards them has predicted better than not.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.estimators import shrinkage
from metacurl_jax.experts import ASLEEP
from metacurl_jax.foresight.basics import Labels, product, ratio
from metacurl_jax.foresight.calendar import Calendar

REGIMES, WAYS = 6, shrinkage.ALSO_NEARBY
# The episodes that a regime remembers, and those after which one that is not used has lost most of its claim to a row.
_MEMORY, _USE_MEMORY = 500, 200
# The chance of a known law that the calendar did not expect.
_UNEXPECTED = 0.01
# The log-odds at which a law is taken to be new.
_CONVINCED = 7.0
# The tilts go by each step alone, by the steps near it, by those around it, and by all. They start from none, with the
# weight of this many observations.
_TILT_PRIORS = np.array([3.0, 3.0, 4.0, 10.0])
# A regime founded on faint evidence starts with this many episodes' worth of the tilted law. With its few own counts
# alone it would predict worse than the regime that it left, and starve.
_DOWRY = 3


class Regimes(NamedTuple):
    """The regimes' `counts` and weights of the `ways` to pool them, and the test for a new one.

    Attributes:
      used: the recent episodes of each; 0 for an empty row.
      chances: of each in the coming episode.
      law: that of the last episode. The caller, which works out all the laws, sets it.
      odds: of each tilt against the known laws, in logs.
    """

    counts: shrinkage.Histories
    ways: Float[Array, "R C"]
    used: Float[Array, " R"]
    chances: Float[Array, " R"]
    law: Float[Array, "N E"]
    suspects: Counts
    odds: Float[Array, " tilts"]
    calendar: Calendar

    @classmethod
    def blank(cls, steps: int, outcomes: int, labels: int, dtype: Any) -> "Regimes":
        law, by_regime = jnp.zeros((steps, outcomes), dtype), jnp.zeros(REGIMES, dtype)
        counts, ways = jnp.zeros((REGIMES, steps, outcomes), dtype), jnp.zeros((REGIMES, WAYS.size), dtype)
        odds, calendar = jnp.zeros(len(_TILT_PRIORS), dtype), Calendar.blank(REGIMES, labels, dtype)
        return cls(counts, ways, by_regime, by_regime, law, law, odds, calendar)

    def after(
        self, counts: Counts, likelihoods: Float[Array, "R C"], fresh: Scalar, labels: Labels | None
    ) -> tuple["Regimes", Float[Array, " R"]]:
        """With one more episode; and the chance of each regime in that episode.

        `likelihoods` are those of `counts` under each regime and way, and `fresh` under a law never seen.
        """
        held, ways, rows = self.used > 0, jax.nn.log_softmax(self.ways, 1), jnp.arange(REGIMES)
        # A young regime has not yet seen all of its outcomes, and its law alone would take each as a sign of change.
        explained = jax.nn.logsumexp(ways + likelihoods, 1) + shrinkage.benefit_of_doubt(self.counts, counts)
        joint = jnp.where(held, jnp.log(self.chances + _UNEXPECTED / REGIMES) + explained, ASLEEP)
        now, best = jax.nn.softmax(joint), jnp.where(held, explained, ASLEEP).max()

        tilted, present = self._tilted(), rows == self.calendar.regime()
        odds = self.odds + jnp.where(
            held.any(), product(jnp.log(tilted).reshape(len(tilted), -1), counts.ravel()) - best, 0
        )
        sudden = fresh - best > _CONVINCED
        gradual = ~sudden & (jax.nn.logsumexp(odds) > _CONVINCED)
        founded, suspected = (
            sudden | gradual,
            ~sudden & (odds.max() > 0) & (product(now, present.astype(now.dtype)) > 0.5),
        )
        dowry = (
            _DOWRY * counts.sum(1, keepdims=True) * jnp.tensordot(jax.nn.softmax(odds), tilted, 1, precision="highest")
        )
        first = counts + jnp.where(gradual, self.suspects + dowry, 0)

        taken = founded & (rows == self.calendar.spare(self.used))
        now = jnp.where(founded, taken, now)
        kept = jnp.maximum(self.counts - (gradual & present)[:, None, None] * self.suspects[None], 0)
        absorbed = kept + now[:, None, None] * (counts[None] - kept / _MEMORY)
        usual = jnp.log(product(self.used + 1e-3, jnp.exp(ways)))
        used = jnp.where(taken, 1, (1 - 1 / _USE_MEMORY) * self.used + now)

        calendar = self.calendar.after(jnp.argmax(now).astype(jnp.int32), founded, used > 0, labels)
        # The calendar goes by the likeliest regime. The others keep their chances, so that faint evidence adds up.
        chances = now.max() * calendar.chances() + jnp.where(rows == jnp.argmax(now), 0, now)
        new = Regimes(
            jnp.where(taken[:, None, None], first[None], absorbed),
            shrinkage.reweighed(
                jnp.where(taken[:, None], usual[None], ways), jnp.where(founded, 0, now)[:, None] * likelihoods
            ),
            used,
            chances,
            self.law,
            jnp.where(founded, 0, counts + suspected * self.suspects),
            jnp.where(suspected & ~founded, odds, 0),
            calendar,
        )
        return new, now

    def _tilted(self) -> Float[Array, "tilts N E"]:
        """The last law, times how much more often each outcome came among the suspects than that law expects."""
        law = jnp.where(self.used.any(), self.law, 1)
        both = jnp.stack([self.suspects, self.suspects.sum(1, keepdims=True) * law])
        sums = jnp.stack([both, *shrinkage.blurred(both), jnp.broadcast_to(both.sum(1, keepdims=True), both.shape)], 1)
        seen, expected = sums + _TILT_PRIORS.astype(law.dtype)[None, :, None, None]
        tilted = law[None] * seen / expected
        return ratio(tilted, tilted.sum(-1, keepdims=True))
