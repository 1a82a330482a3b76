"""An estimator that learns when the noise changed, and how alike the steps are."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import select
from metacurl_jax.estimators import shrinkage
from metacurl_jax.estimators.base import Estimator, Tracker
from metacurl_jax.experts import ASLEEP, Schedule

# The mean age, in episodes, of what each history remembers. The first are segments that begin at a suspected change;
# they forget too, so that float32 counts never saturate. The others fade, for a law that drifts.
_SEGMENTS = 6
_MEMORIES = np.array([1e5] * _SEGMENTS + [3.0, 8.0, 20.0, 60.0])
_IS_SEGMENT = np.arange(len(_MEMORIES)) < _SEGMENTS


class AdaptiveState(NamedTuple):
    """The `counts` `[H,N,E]` of H histories, and `log_weights` `[H,C]` over histories and ways to pool the steps."""

    counts: Array
    log_weights: Array
    episode: Array


def adaptive() -> Estimator:
    """A Bayesian mixture over what to remember and how far to pool the steps. It has nothing to tune.

    Each expert counts outcomes over a history, either since a suspected change or fading with age, and shrinks each
    step's counts towards the other steps' by its own amount. Weights follow the likelihood of every observation,
    so a fleet teaches as much as its size. A new segment starts at every episode, in place of the least likely one.
    """
    return Estimator("adaptive", _build)


def _build(mdp: MDP, _: Schedule | None) -> Tracker:
    def init(key: Array) -> AdaptiveState:
        begun = ~_IS_SEGMENT | (np.arange(len(_MEMORIES)) == 0)
        prior = np.where(begun, -np.log(begun.sum() * shrinkage.WAYS), ASLEEP)[:, None].repeat(shrinkage.WAYS, 1)
        counts = jnp.zeros((len(_MEMORIES), mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)
        return AdaptiveState(counts, jnp.asarray(prior, counts.dtype), jnp.zeros((), jnp.int32))

    return Tracker(mdp, init, _absorb, lambda state: shrinkage.mixture(state.counts, jnp.exp(state.log_weights)))


def _absorb(state: AdaptiveState, counts: Array) -> AdaptiveState:
    dtype = counts.dtype
    log_hazard = -jnp.log(state.episode.astype(dtype) + 8)

    # Some weight flows to every fading history and every way to pool, so that each can come back.
    inherited = jnp.log(0.9 * jnp.exp(state.log_weights).sum(0) + 0.1 / shrinkage.WAYS)
    inflow = jnp.where(
        _IS_SEGMENT, jax.nn.logsumexp(state.log_weights, 1), -jnp.log((~_IS_SEGMENT).sum().astype(dtype))
    )
    prior = jnp.logaddexp(state.log_weights, (log_hazard + inflow)[:, None] + inherited)
    joint = prior + shrinkage.log_likelihoods(state.counts, counts)
    posterior = jax.nn.log_softmax(joint, (0, 1))

    # The newcomer's odds are those of a change just before this episode. Their floor is for a change too slight to
    # show in one episode against the vague prior of a new law.
    odds = jnp.logaddexp(shrinkage.fresh_log_likelihoods(counts) - jax.nn.logsumexp(joint), -1)
    starting = jnp.arange(len(_MEMORIES)) == jnp.argmin(jax.nn.logsumexp(posterior, 1)[:_SEGMENTS])
    posterior = jnp.where(starting[:, None], log_hazard + odds + inherited, posterior)
    kept = jnp.where(starting, 0, (1 - 1 / _MEMORIES).astype(dtype))[:, None, None]
    absorbed = AdaptiveState(kept * state.counts + counts, jax.nn.log_softmax(posterior, (0, 1)), state.episode + 1)
    return select(counts.sum() > 0, absorbed, state)
