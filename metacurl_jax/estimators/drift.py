"""A drift of the noise that all steps share, followed by F Kalman filters for each of the E outcomes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import NOTHING
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Counts
from metacurl_jax.estimators.shrinkage import observations, over_steps
from metacurl_jax.pool import small

Law = Float[Array, "N E"]


class DriftState(NamedTuple):
    """Each filter's Gaussian over a frequency and its slope, in the episode that is due next; and its weight.

    Attributes:
      belief: the level, the slope, the level's variance, their covariance, and the slope's variance.
    """

    belief: Float[Array, "5 F E"]
    weights: Float[Array, "F E"]


class Drift(Module):
    """Interacting multiple models (Blom and Bar-Shalom, 1988) of a local linear trend. It is a part of `Anticipating`.

    One filter takes a frequency to stand still, and the others give it a slope. Each outcome weighs them by its own
    likelihood. The weight that flows to a filter brings the common estimate with it, so a slow one is soon right again
    after a turn. A regression must learn all this from the few turns that it has seen.

    Attributes:
      bends: for each filter with a slope, the variance by which that changes in an episode.
      first_slope: the variance of a slope of which nothing is known.
      share: the weight that flows to each filter in an episode.
      floor: no frequency is extrapolated below this share of a cautious estimate. A rare outcome's slope is noise.
      rare: the noise is as if each outcome came this many times more. A Gaussian has no room for a rare one.
    """

    bends: tuple[float, ...] = (1e-9, 3e-7, 4e-6)
    first_slope: float = 1e-5
    share: float = 8e-4
    floor: float = 0.6
    rare: float = 0.1

    def init(self, outcomes: int, dtype: Any) -> DriftState:
        shape = 1 + len(self.bends), outcomes
        belief = jnp.asarray([1 / outcomes, 0, 0.5 / outcomes, 0, self.first_slope], dtype)[:, None, None]
        return DriftState(jnp.broadcast_to(belief, (5, *shape)), jnp.full(shape, 1 / shape[0], dtype))

    def update(self, old: DriftState, counts: Counts, cautious: Law) -> DriftState:
        """With an episode's counts, which may be all 0. Their noise is that of draws from `cautious`."""
        level, slope, own, both, of_slope = old.belief
        seen, law, expected = small.total(jnp.stack([counts, cautious, small.total(counts, 1) * cautious]), 1)
        law, total = law / len(cautious), observations(counts)
        per_count, per_count_and_one = 1 / (total + np.array([NOTHING, 1], counts.dtype))
        noise = law * (1 - law) + self.rare * per_count_and_one

        # Correct each filter. 1 less the gain would be all rounding for a large fleet, so it is a ratio here.
        inverse = 1 / (total * own + noise)
        miss, precision, kept = law + (seen - expected) * per_count - level, total * inverse, noise * inverse
        fits = (jnp.log(kept) - precision * miss**2) / 2
        weights = small.normalised(old.weights * jnp.exp(fits - small.largest(lax.stop_gradient(fits), 0)), 0)
        level, slope = level + own * precision * miss, slope + both * precision * miss
        variances = own * kept, both * kept, jnp.maximum(of_slope - both**2 * precision, 0)

        # Mix them, by their moments about the first.
        shared, up, steeper = (
            (1 - len(weights) * self.share) * weights + self.share,
            level - level[:1],
            slope - slope[:1],
        )
        moments = jnp.stack([up, steeper, variances[0] + up**2, variances[1] + up * steeper, variances[2] + steeper**2])
        moments += (self.share / shared)[None] * (small.total(weights[None] * moments, 1) - moments)
        up, steeper = moments[:2]
        level, slope, own = level[:1] + up, slope[:1] + steeper, jnp.maximum(moments[2] - up**2, 0)

        # Move one episode on.
        sloped, bends = np.arange(len(weights))[:, None] > 0, jnp.asarray([0, *self.bends], counts.dtype)[:, None]
        slope, both, of_slope = (
            jnp.where(sloped, part, 0) for part in (slope, moments[3] - up * steeper, moments[4] - steeper**2)
        )
        belief = jnp.stack([level + slope, slope, own + 2 * both + of_slope, both + of_slope, of_slope + bends])
        return DriftState(small.held(belief), shared)

    def law(self, state: DriftState, cautious: Law, delay: int) -> Law:
        """`cautious`, tilted to the frequencies expected `delay` episodes after the one that is due next."""
        levels, before = state.belief[0] + delay * state.belief[1], over_steps(cautious) / len(cautious)
        mean = small.total(state.weights * levels, 0)
        # What the outcomes' separate forecasts miss of 1 goes to those that are least sure.
        doubt = small.total(state.weights * (state.belief[2] + (levels - mean) ** 2), 0)
        missing = (1 - mean.sum()) / (doubt.sum() + NOTHING)
        return small.normalised(cautious * jnp.maximum((mean + missing * doubt) / before, self.floor), 1)
