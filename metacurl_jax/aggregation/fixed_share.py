"""Fixed share that tunes its own learning rate."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import at_least, at_most, reciprocal
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import ByExpert, ExpertMask, Scalar
from metacurl_jax.pool import small

ByRule = Float[Array, "R K"]

# Added to each weight, so that its logarithm stays finite with a share of 0.
_LEAST_WEIGHT = 1e-30
# Whatever `max_step` is, no log-weight moves further. Its exponential could overflow.
_LONGEST_STEP = 20.0


class FixedShareState(NamedTuple):
    """The log-weights of K experts in each of R rules (`inner`), and those of the rules (`outer`).

    Attributes:
      spread: the typical size of the regrets that each rule sees.
      variance: the discounted sum of the squared regrets of the rules.
    """

    inner: ByRule
    outer: Float[Array, " R"]
    spread: Float[Array, " R"]
    variance: Scalar


class Regrets(NamedTuple):
    """One episode's losses, less that of the mixture played.

    Attributes:
      of_experts: each expert's.
      linearised: the same for the loss linearised at the mixture.
      of_mixtures: those of the rules' `mixtures`.
    """

    of_experts: ByExpert
    linearised: ByExpert
    of_mixtures: Float[Array, " R"]


class FixedShare(Module):
    """Weights that track the best expert, or the best convex combination, with no rate, range or horizon to give.

    Fixed share (Herbster and Warmuth, 1998) updates the weights of K experts by their regrets r:

        v ∝ w · exp(-η · r),    w' = (1 - α) · v + α / K

    One such *rule* runs for each learning rate η below. An outer fixed share weighs the rules by the losses of their
    mixtures.

    Attributes:
      rates: for rules that see the experts' losses, and so seek the best expert. In units of 1 / the typical regret.
      linearised_rates: for rules that see the linearised losses, and so seek the best convex combination.
      share, outer_share, share_delay: α = share / (t + share_delay) at episode t, so its total cost is logarithmic.
        The outer share is larger, since the best rule changes with the regime.
      memory: the episodes over which typical regrets are averaged.
      max_step: the most that one episode moves a log-weight. At an abrupt change the best expert is often the most
        wrong, for that episode only. More than 20 counts as 20.
      max_regret: regrets are clipped to this many times the resolution. An outlier would otherwise inflate the typical
        regret, and freeze the weights.
    """

    rates: tuple[float, ...] = (0.03, 0.15, 0.7, 4.0, 30.0)
    linearised_rates: tuple[float, ...] = (0.01, 0.07, 0.5)
    share: float = 0.05
    outer_share: float = 0.3
    share_delay: float = 10.0
    memory: float = 200.0
    max_step: float = 2.0
    max_regret: float = 3000.0

    def init(self, prior: ByExpert) -> FixedShareState:
        """Every rule starts from weights in proportion to `prior`."""
        zeros = jnp.zeros(len(self.rates) + len(self.linearised_rates), prior.dtype)
        return FixedShareState(zeros[:, None] + jnp.log(prior)[None], zeros, zeros, zeros[0])

    def weights(self, state: FixedShareState, awake: ExpertMask) -> ByExpert:
        """The probabilities with which to mix the experts that are `awake`."""
        return jnp.sum(_among(jnp.exp(state.outer))[:, None] * self.mixtures(state, awake), axis=0)

    def mixtures(self, state: FixedShareState, awake: ExpertMask) -> ByRule:
        """The same of each rule by itself."""
        return _among(jnp.exp(state.inner), awake)

    def update(
        self,
        state: FixedShareState,
        regrets: Regrets,
        awake: ExpertMask,
        count: Scalar,
        resolution: Scalar,
        specialist: int | None = None,
    ) -> FixedShareState:
        """Learn from the `count`-th episode. `resolution` is a positive difference of losses too small to matter.

        `specialist` is the index of an expert that wakes only for episodes which the others are bound to get wrong.
        As far as it is trusted, those episodes do not rank the others among themselves.
        """
        rates = jnp.asarray([*self.rates, *self.linearised_rates], resolution.dtype)
        on_losses, largest = (np.arange(len(rates)) < len(self.rates))[:, None], self.max_regret * resolution
        seen = _within(jnp.where(awake, jnp.where(on_losses, regrets.of_experts, regrets.linearised), 0), largest)
        gain, hazard = 1 / jnp.stack([jnp.minimum(count, self.memory), count + self.share_delay])
        sizes = jnp.sqrt(seen**2 + resolution**2)
        spread = state.spread + gain * (sizes.mean(1) - state.spread)
        most = jnp.minimum(self.max_step, _LONGEST_STEP)
        steps = most * jnp.tanh(seen * (rates * reciprocal(spread))[:, None] / most)
        inner, outer = jnp.exp(state.inner), _among(jnp.exp(state.outer))
        mixtures, share = _among(inner, awake), self.share * hazard
        if specialist is None or len(awake) == 1:
            inner = _share(_among(inner * jnp.exp(-_relative(mixtures, steps, awake))), share, len(awake))
        else:
            trust = at_most(2 * jnp.sum(outer * mixtures[:, specialist]), 1)
            inner = _with_specialist(inner, steps, awake, specialist, trust, share)

        by_rule = _within(regrets.of_mixtures - jnp.sum(outer * regrets.of_mixtures), largest)
        variance = state.variance * (1 - 1 / self.memory) + jnp.sum(outer * by_rule**2)
        outer = _among(outer * jnp.exp(-jnp.tanh(by_rule * reciprocal(jnp.sqrt(variance + resolution**2)))))
        outer = _share(outer, self.outer_share * hazard, len(outer))
        return FixedShareState(jnp.log(inner + _LEAST_WEIGHT), jnp.log(outer + _LEAST_WEIGHT), spread, variance)


def _with_specialist(
    weights: ByRule, steps: ByRule, awake: ExpertMask, specialist: int, trust: Scalar, share: Scalar
) -> ByRule:
    """The new weights. The specialist is weighed against the rest as a whole, and those among themselves.

    In one joint update, its lead would push all the others down to the even share, and erase their ranking.
    """
    others = np.arange(len(awake)) != specialist
    steps = _relative(_among(weights, awake & others), steps, awake)
    moved = weights * jnp.exp(-jnp.where(others, 1 - trust, 1)[None] * steps)
    own, whole = moved[:, specialist, None], small.total(jnp.where(others, weights, 0), 1)
    side = _share(jnp.where(others, whole, own) * reciprocal(own + whole), share, 2)
    return side * jnp.where(others, _share(_among(moved, others), share, len(awake) - 1), 1)


def _among(weights: Array, some: ExpertMask | bool = True) -> Array:
    """The weights of `some`, made to sum to 1; or all 0 if there are none."""
    weights = jnp.where(some, weights, 0)
    return weights * reciprocal(small.total(weights, -1) + jnp.finfo(weights.dtype).tiny)


def _relative(mixtures: ByRule, steps: ByRule, awake: ExpertMask) -> ByRule:
    """The steps, less their mean in each mixture. An expert that sleeps is charged that mean, and so gets 0."""
    return jnp.where(awake, steps - small.total(mixtures * steps, 1), 0)


def _within(regrets: Array, largest: Scalar) -> Array:
    return at_most(at_least(regrets, -largest), largest)


def _share(probabilities: Array, share: Scalar, count: int) -> Array:
    return (1 - share) * probabilities + share / count
