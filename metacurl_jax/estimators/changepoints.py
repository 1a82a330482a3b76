"""An estimator that learns when the noise changed, and how alike the steps are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from metacurl_jax.core.fence import fence
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators.base import Estimator, Tracker
from metacurl_jax.experts import ASLEEP, Schedule

# Histories that begin at a suspected change. They forget slowly too, so that float32 counts never saturate.
_SEGMENTS, _SEGMENT_MEMORY = 6, 1e5
# Histories that fade, by their mean age in episodes: for a law that drifts.
_FADING = (3.0, 8.0, 20.0, 60.0)
# How many observations the mean over steps is worth, beside a step's own.
_SHRINKAGE = (1.0, 6.0, 40.0, 400.0, 1e7)
# The uniform law is worth this many observations in the mean over steps.
_PRIOR = 1.0


class AdaptiveState(NamedTuple):
    """The `counts` `[H,N,E]` of H histories, and `log_weights` `[H,C]` over histories and degrees of shrinkage."""

    counts: Array
    log_weights: Array
    episode: Array


def adaptive() -> Estimator:
    """A Bayesian mixture over what to remember and how far to pool the steps. It has nothing to tune.

    Each expert counts outcomes over a history, either since a suspected change or fading with age, and shrinks each
    step's counts towards the mean over steps by its own amount. Weights follow the likelihood of every observation,
    so a fleet teaches as much as its size. A new segment starts at every episode, in place of the least likely one.
    """
    return Estimator("adaptive", _build)


def _pooled(counts: Array) -> Array:
    totals = counts.sum(1) + _PRIOR / counts.shape[-1]
    return totals / totals.sum(-1, keepdims=True)


def _log_likelihoods(history: Array, counts: Array) -> Array:
    """Of an episode's `counts` `[N,E]`, under each history and shrinkage: `[H,C]`."""
    histories, steps, _ = history.shape
    shrinkage = jnp.asarray(_SHRINKAGE, counts.dtype)[:, None]
    pooled = fence(jnp.tile(_pooled(history), (1, steps)))[:, None]
    top = fence(jnp.log(history.reshape(histories, 1, -1) / shrinkage + pooled))
    bottom = jnp.log1p(history.sum(-1)[:, None] / shrinkage)
    return (top * counts.ravel()).sum(-1) - (bottom * counts.sum(-1)).sum(-1)


def _fresh_log_likelihood(counts: Array) -> Array:
    """Of `counts` if the law has just changed to an unknown one that all steps share (Dirichlet-multinomial)."""
    totals, each = counts.sum(0), 0.5
    whole = each * len(totals)
    return jnp.sum(gammaln(totals + each) - gammaln(each)) - gammaln(totals.sum() + whole) + gammaln(whole)


def _build(mdp: MDP, _: Schedule | None) -> Tracker:
    dtype = mdp.initial.dtype
    memories = np.array([_SEGMENT_MEMORY] * _SEGMENTS + list(_FADING))
    is_segment = np.arange(len(memories)) < _SEGMENTS
    shrinkage = np.array(_SHRINKAGE, dtype)[:, None]

    def init(key: Array) -> AdaptiveState:
        begun = ~is_segment | (np.arange(len(memories)) == 0)
        prior = np.where(begun, -np.log(begun.sum() * len(shrinkage)), ASLEEP)[:, None].repeat(len(shrinkage), 1)
        counts = jnp.zeros((len(memories), mdp.horizon, mdp.num_outcomes), dtype)
        return AdaptiveState(counts, jnp.asarray(prior, dtype), jnp.zeros((), jnp.int32))

    def absorb(state: AdaptiveState, counts: Array) -> AdaptiveState:
        joint = state.log_weights + _log_likelihoods(state.counts, counts)
        evidence = jax.nn.logsumexp(joint)
        posterior = joint - evidence
        hazard = 1 / (state.episode.astype(dtype) + 8)

        # Some weight flows to every fading history and shrinkage, so that each can come back.
        by_history, by_shrinkage = jax.nn.logsumexp(posterior, 1), jnp.exp(posterior).sum(0)
        inherited = jnp.log(0.9 * by_shrinkage + 0.1 / len(shrinkage))
        source = jnp.where(is_segment, by_history + jnp.log(0.1), jnp.logaddexp(by_history, 0) - np.log(len(_FADING)))
        posterior = jnp.logaddexp(posterior, (jnp.log(hazard) + source)[:, None].astype(dtype) + inherited)

        # The newcomer stands for a change just before this episode, or just after it.
        odds = jnp.log(hazard) + jnp.logaddexp(_fresh_log_likelihood(counts) - evidence, 0)
        starting = jnp.arange(len(memories)) == jnp.argmin(by_history[:_SEGMENTS])
        posterior = jnp.where(starting[:, None], odds + inherited, posterior)
        kept = jnp.where(starting, 0, (1 - 1 / memories).astype(dtype))[:, None, None]
        absorbed = AdaptiveState(
            kept * state.counts + counts, posterior - jax.nn.logsumexp(posterior), state.episode + 1
        )
        return jax.tree.map(lambda new, old: jnp.where(counts.sum() > 0, new, old), absorbed, state)

    def estimate(state: AdaptiveState) -> Array:
        shares = jnp.exp(state.log_weights)[..., None] / (state.counts.sum(-1)[:, None] + shrinkage)
        own = (shares.sum(1)[..., None] * state.counts).sum(0)
        law = own + jnp.matmul((shares * shrinkage).sum(1).T, _pooled(state.counts), precision="highest")
        return law / law.sum(-1, keepdims=True)

    return Tracker(mdp, init, absorb, estimate)
