"""An estimator that learns when the noise changed, and how alike the steps are."""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.sleeping import ASLEEP
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Counts, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.estimators.base import AbstractEstimator, Uncertainty
from metacurl_jax.estimators.shrinkage import ByWay, Histories, Shrinkage, observations, over_steps
from metacurl_jax.pool import small


class ChangePointState(NamedTuple):
    """The `counts` of H histories, and the posterior `log_weights` over the histories and the C ways to shrink."""

    counts: Histories
    log_weights: ByWay
    episode: Count

    def sample_size(self) -> Scalar:
        """How many observations the estimate rests on."""
        return (jnp.exp(self.log_weights).sum(1) * over_steps(self.counts).sum((1, 2))).sum()


def adaptive() -> AbstractEstimator:
    """A Bayesian mixture over what to remember and how far to pool the steps: `ChangePoints` with its defaults."""
    return ChangePoints()


class ChangePoints(AbstractEstimator):
    """Bayesian online change-point detection (Adams and MacKay, 2007), pruned to a fixed number of run lengths.

    A *history* counts the outcomes since a possible change point, or forgets them exponentially. The estimate is the
    posterior mean Σ w(h, c) · law(h, c) over the histories h and the ways c to shrink, where w' ∝ w · likelihood.
    Every observation counts, so a fleet teaches as much as its size. In each episode a new segment replaces the least
    likely one.

    Attributes:
      segments: how many histories begin at a possible change point.
      segment_memory: the episodes that a segment remembers. It is finite so that float32 counts never saturate.
      memories: the episodes that each of the other histories remembers. They suit a law that drifts.
      hazard_delay: the hazard rate of a change before episode t is 1 / (t + this). It falls as the law proves steady.
      share: the part of a new history's weight that is spread evenly over the ways, so that a neglected one can return.
      min_log_odds: a floor on the log Bayes factor of a change. A slight change cannot show in one episode against the
        vague prior of a new law.
      shrinkage: the ways to pool the steps.
    """

    segments: int = eqx.field(static=True, default=6)
    segment_memory: float = 1e5
    memories: tuple[float, ...] = (3.0, 8.0, 20.0, 60.0)
    hazard_delay: float = 8.0
    share: float = 0.1
    min_log_odds: float = -1.0
    shrinkage: Shrinkage = eqx.field(default_factory=Shrinkage)

    name: ClassVar[str] = "adaptive"

    def init(self, mdp: MDP, key: Array) -> ChangePointState:
        begun, ways = ~self._is_segment, self.shrinkage.size
        begun[0] = True
        prior = np.where(begun, -np.log(begun.sum() * ways), ASLEEP)[:, None].repeat(ways, 1)
        counts = jnp.zeros((len(begun), mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)
        return ChangePointState(counts, jnp.asarray(prior, counts.dtype), jnp.zeros((), jnp.int32))

    def absorb(self, mdp: MDP, state: ChangePointState, counts: Counts) -> ChangePointState:
        return self.update(state, counts, self.shrinkage.log_evidence(counts))

    def update(self, old: ChangePointState, counts: Counts, evidence: Float[Array, " C"]) -> ChangePointState:
        """`absorb`, given the shrinkage's `log_evidence` of the counts."""
        dtype, is_segment = counts.dtype, self._is_segment[:, None]
        log_hazard = -jnp.log(old.episode.astype(dtype) + self.hazard_delay)

        # Some weight flows to every forgetting history and to every way, so that each can come back.
        by_way = small.total(jnp.exp(old.log_weights), 0)
        inherited = log_hazard + jnp.log((1 - self.share) * by_way + self.share / self.shrinkage.size)
        inflow = jnp.where(is_segment, small.log_total(old.log_weights, 1), -math.log(max(len(self.memories), 1)))
        prior = jnp.logaddexp(old.log_weights, inflow + inherited)
        joint = small.held(prior + self.shrinkage.log_likelihoods(old.counts, counts))
        by_history = small.log_total(joint, 1)
        total = small.log_total(by_history)

        # The new segment gets the odds of a change just before this episode.
        odds = jnp.logaddexp(evidence[None] - total, self.min_log_odds)
        starting = jnp.arange(len(is_segment))[:, None] == jnp.argmin(by_history[: self.segments])
        posterior = small.held(jnp.where(starting, odds + inherited, joint - total))
        posterior -= small.log_total(small.log_total(posterior, 1))
        retention = [1 - 1 / memory for memory in (self.segment_memory,) * self.segments + tuple(self.memories)]
        kept = jnp.where(starting, 0, jnp.asarray(retention, dtype)[:, None])[..., None] * old.counts
        new = select(observations(counts) > 0, ChangePointState(kept + counts[None], posterior, old.episode + 1), old)
        return new._replace(counts=small.held(new.counts), log_weights=small.held(new.log_weights))

    def estimate(self, mdp: MDP | None, state: ChangePointState) -> Float[Array, "N E"]:
        return small.normalised(
            small.sum_of_terms(self.shrinkage.laws(state.counts, jnp.exp(state.log_weights)), 0)[0], 1
        )

    def uncertainty(self, mdp: MDP, state: ChangePointState, sample: Scalar) -> Uncertainty:
        return self.shrinkage.uncertainty(state.counts, state.log_weights).mixed(jnp.exp(state.log_weights).sum(1))

    @property
    def _is_segment(self) -> np.ndarray:
        return np.arange(self.segments + len(self.memories)) < self.segments
