"""Estimators that only count. A step with no observation is taken as uniform over the outcomes."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, normalise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators.base import Estimator, Tracker
from metacurl_jax.experts import Schedule


def frequencies(counts: Array, axis: int = -1) -> Array:
    return normalise(counts, 1 / counts.shape[axis], axis)


def empirical() -> Estimator:
    """Each step's frequencies over all episodes."""

    def build(mdp: MDP, _: Schedule | None) -> Tracker:
        def init(key: Array) -> Array:
            return jnp.zeros((mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

        return Tracker(mdp, init, jnp.add, frequencies)

    return Estimator("empirical", build)


def window(length: int) -> Estimator:
    """Each step's frequencies over the last `length` episodes."""
    length = checks.check_count("window", length)

    def build(mdp: MDP, _: Schedule | None) -> Tracker:
        def init(key: Array) -> Array:
            return jnp.zeros((length, mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

        def absorb(recent: Array, counts: Array) -> Array:
            return jnp.concatenate([recent[1:], counts[None]])

        return Tracker(mdp, init, absorb, lambda recent: frequencies(recent.sum(0)))

    return Estimator(f"window({length})", build)


def known(noise: Any) -> Estimator:
    """A given law `[E]`, `[N,E]` or `[N,X,A,E]`. Observations are ignored."""

    def build(mdp: MDP, _: Schedule | None) -> Tracker:
        law = checks.on_device(checked_noise(mdp, noise), mdp.initial.dtype)
        shape = law.shape if law.ndim == 4 else (mdp.horizon, mdp.num_outcomes)
        return Tracker(mdp, lambda key: (), lambda state, counts: state, lambda state: jnp.broadcast_to(law, shape))

    return Estimator(f"known({checks.describe(checks.as_array('noise', noise))})", build, informed=True)
