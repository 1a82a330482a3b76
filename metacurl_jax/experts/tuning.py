"""Weights that track the best expert, or the best blend, with no rate, range or horizon to give.

Several fixed-share *rules* run side by side, each at its own rate. Some weigh the experts by their losses, and so
seek the best one. The others use the losses' linearisation at the mixture, and so seek the best convex combination.
An outer layer weighs the rules by the losses of their blends.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.experts.sleeping import reweight, weights

# In units of one over the experts' typical regret in an episode.
_ON_LOSSES, _ON_SLOPES = (0.03, 0.15, 0.7, 4.0, 30.0), (0.01, 0.07, 0.5)
# The episodes over which typical regrets are averaged.
_MEMORY = 200
# In resolutions: a larger regret is an outlier, which would otherwise freeze the weights for many episodes.
_LARGEST = 3000


class Tuning(NamedTuple):
    """Log-weights `inner` `[R,K]` and `outer` `[R]`, and the running sizes of the regrets that set their rates."""

    inner: Array
    outer: Array
    spread: Array
    variance: Array


def init(prior: Array) -> Tuning:
    """Every rule starts from the probabilities `prior`, `[K]`."""
    zeros = jnp.zeros(len(_ON_LOSSES + _ON_SLOPES), prior.dtype)
    return Tuning(zeros[:, None] + jnp.log(prior), zeros, zeros, zeros[0])


def shares(state: Tuning, awake: Array) -> Array:
    """The weights `[K]` to mix the experts with."""
    return jnp.sum(weights(state.outer)[:, None] * weights(state.inner, awake), axis=0)


def update(
    state: Tuning,
    regrets: Array,
    slopes: Array,
    regrets_of: Callable[[Array], Array],
    awake: Array,
    count: Array,
    resolution: Array,
) -> Tuning:
    """Learn from the `count`-th episode.

    Args:
      state: as it was during the episode.
      regrets: `[K]`, each expert's loss less the mixture's.
      slopes: `[K]`, the same for the linearised loss.
      regrets_of: gives the same `[R]` for blends `[R,K]`.
      awake: `[K]`.
      count: from 1.
      resolution: a difference of losses too small to matter; positive.
    """
    rates = jnp.asarray(_ON_LOSSES + _ON_SLOPES, regrets.dtype)
    seen = jnp.where(awake, jnp.where((np.arange(len(rates)) < len(_ON_LOSSES))[:, None], regrets, slopes), 0)
    seen = jnp.clip(seen, -_LARGEST * resolution, _LARGEST * resolution)
    spread = state.spread + (jnp.hypot(seen, resolution).mean(1) - state.spread) / jnp.minimum(count, _MEMORY)
    by_rule, outer = regrets_of(weights(state.inner, awake)), weights(state.outer)
    by_rule = jnp.clip(by_rule - jnp.sum(outer * by_rule), -_LARGEST * resolution, _LARGEST * resolution)
    variance = state.variance * (1 - 1 / _MEMORY) + jnp.sum(outer * by_rule**2)

    # One episode's say is bounded. At an abrupt change the best expert is often the most wrong, for that episode only.
    inner = reweight(state.inner, 2 * jnp.tanh(seen * (rates / spread)[:, None] / 2), 1, awake)
    outer = reweight(state.outer, jnp.tanh(by_rule / jnp.sqrt(variance + resolution**2)), 1)
    return Tuning(_share(inner, 0.05 / (count + 10)), _share(outer, 0.3 / (count + 10)), spread, variance)


def _share(log_weights: Array, share: Array) -> Array:
    return jnp.logaddexp(jnp.log1p(-share) + log_weights, jnp.log(share / log_weights.shape[-1]))
