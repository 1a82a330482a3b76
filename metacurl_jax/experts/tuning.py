"""Weights that track the best expert, or the best blend, with no rate, range or horizon to give.

Several fixed-share *rules* run side by side, each at its own rate. Some weigh the experts by their losses, and so
seek the best one. The others use the losses' linearisation at the mixture, and so seek the best convex combination.
An outer layer weighs the rules by the losses of their blends.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import ByExpert, Experts, Scalar
from metacurl_jax.experts.sleeping import reweight, weights

# The episodes over which typical regrets are averaged.
_MEMORY = 200
# In resolutions: a larger regret is an outlier, which would otherwise freeze the weights for many episodes.
_LARGEST = 3000
# The most that one episode moves a log-weight within a rule. At an abrupt change the best expert is often the most
# wrong, for that episode only.
_LONGEST_STEP = 2
# At episode t these shares over t + the delay are spread evenly, so that an expert, or a rule, can come back. They fall
# as 1/t, so their total cost is logarithmic. The rules get more, since which one is best changes with the regime.
_INNER_SHARE, _OUTER_SHARE, _SHARE_DELAY = 0.05, 0.3, 10

ByRule = Float[Array, "R K"]


class Tuning(NamedTuple):
    """The log-weights of K experts in each of R rules, those of the rules, and the sizes that set their rates."""

    inner: ByRule
    outer: Float[Array, " R"]
    spread: Float[Array, " R"]
    variance: Scalar


class Regrets(NamedTuple):
    """Losses less that of the mixture played: each expert's, the same for the linearised loss, and any blends'."""

    of_experts: ByExpert
    of_slopes: ByExpert
    of_blends: Callable[[ByRule], Float[Array, " R"]]


@dataclasses.dataclass(frozen=True)
class SelfTuning:
    """The rates of the rules of each sort, in units of one over the experts' typical regret in an episode.

    The last expert may be a `stand_in`: it wakes for the episodes that the others are bound to get wrong. As far as it
    is trusted, those episodes do not rank the others among themselves.
    """

    on_losses: tuple[float, ...] = (0.03, 0.15, 0.7, 4.0, 30.0)
    on_slopes: tuple[float, ...] = (0.01, 0.07, 0.5)
    stand_in: bool = False

    def init(self, prior: ByExpert) -> Tuning:
        """Every rule starts from weights in proportion to `prior`."""
        zeros = jnp.zeros(len(self.on_losses + self.on_slopes), prior.dtype)
        return Tuning(zeros[:, None] + jnp.log(prior)[None], zeros, zeros, zeros[0])

    def shares(self, state: Tuning, awake: Experts) -> ByExpert:
        """The weights to mix the experts with."""
        return jnp.sum(weights(state.outer)[:, None] * weights(state.inner, awake), axis=0)

    def update(self, state: Tuning, regrets: Regrets, awake: Experts, count: Scalar, resolution: Scalar) -> Tuning:
        """Learn from the `count`-th episode. `resolution` is a difference of losses too small to matter; positive."""
        rates, largest = jnp.asarray(self.on_losses + self.on_slopes, resolution.dtype), _LARGEST * resolution
        on_losses = (np.arange(len(rates)) < len(self.on_losses))[:, None]
        seen = jnp.where(awake, jnp.where(on_losses, regrets.of_experts, regrets.of_slopes), 0).clip(-largest, largest)
        spread = state.spread + (jnp.hypot(seen, resolution).mean(1) - state.spread) / jnp.minimum(count, _MEMORY)
        steps = _LONGEST_STEP * jnp.tanh(seen * (rates / spread)[:, None] / _LONGEST_STEP)
        share = _INNER_SHARE / (count + _SHARE_DELAY)
        if self.stand_in:
            excuse = jnp.minimum(2 * self.shares(state, awake)[-1], 1)
            inner = _with_stand_in(state.inner, steps, awake, excuse, share)
        else:
            inner = _share(reweight(state.inner, steps, 1, awake), share)

        by_rule, trust = regrets.of_blends(weights(state.inner, awake)), weights(state.outer)
        by_rule = jnp.clip(by_rule - jnp.sum(trust * by_rule), -largest, largest)
        variance = state.variance * (1 - 1 / _MEMORY) + jnp.sum(trust * by_rule**2)
        outer = reweight(state.outer, jnp.tanh(by_rule / jnp.sqrt(variance + resolution**2)), 1)
        return Tuning(inner, _share(outer, _OUTER_SHARE / (count + _SHARE_DELAY)), spread, variance)


def _with_stand_in(log_weights: ByRule, steps: ByRule, awake: Experts, excuse: Scalar, share: Scalar) -> ByRule:
    """It is weighed against the rest as a whole, and those apart from it. Or its lead would level all their weights."""
    rest, whole = log_weights[:, :-1], jax.nn.logsumexp(log_weights[:, :-1], 1)
    mean = (weights(rest, awake[:-1]) * steps[:, :-1]).sum(1)
    pair, own = jnp.stack([whole, log_weights[:, -1]], 1), jnp.stack([mean, steps[:, -1]], 1)
    pair = _share(reweight(pair, own, 1, jnp.append(True, awake[-1])), share)
    rest = _share(reweight(rest, (1 - excuse) * steps[:, :-1], 1, awake[:-1]), share)
    return jnp.concatenate([pair[:, :1] + rest, pair[:, 1:]], 1)


def _share(log_weights: Array, share: Array) -> Array:
    return jnp.logaddexp(jnp.log1p(-share) + log_weights, jnp.log(share / log_weights.shape[-1]))
