"""Estimators that only count. A step with no observation is taken as uniform over the outcomes."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, normalise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Counts, Noise
from metacurl_jax.core.values import static
from metacurl_jax.estimators.base import Estimator, Method, Tracker
from metacurl_jax.experts import Schedule


def frequencies(counts: Array, axis: int = -1) -> Array:
    return normalise(counts, 1 / counts.shape[axis], axis)


def empirical() -> Estimator:
    """Each step's frequencies over all episodes."""
    return Estimator("empirical", _Empirical())


class _Empirical(Method):
    def __call__(self, mdp: MDP, schedule: Schedule | None) -> Tracker:
        def init(key: Array) -> Counts:
            return jnp.zeros((mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

        return Tracker(mdp, init, jnp.add, frequencies)


def window(length: int) -> Estimator:
    """Each step's frequencies over the last `length` episodes."""
    length = checks.check_count("window", length)
    return Estimator(f"window({length})", _Window(length))


class _Window(Method):
    length: int = static()

    def __call__(self, mdp: MDP, schedule: Schedule | None) -> Tracker:
        def init(key: Array) -> Float[Array, "W N E"]:
            return jnp.zeros((self.length, mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

        def absorb(recent: Float[Array, "W N E"], counts: Counts) -> Float[Array, "W N E"]:
            return jnp.concatenate([recent[1:], counts[None]])

        return Tracker(mdp, init, absorb, lambda recent: frequencies(recent.sum(0)))


def known(noise: Any) -> Estimator:
    """A given law `[E]`, `[N,E]` or `[N,X,A,E]`. Observations are ignored."""
    noise = checks.as_array("noise", noise)
    return Estimator(f"known({checks.describe(noise)})", _Known(checks.own_copy(noise)), informed=True)


class _Known(Method):
    noise: Noise

    def __call__(self, mdp: MDP, schedule: Schedule | None) -> Tracker:
        law = checks.on_device(checked_noise(mdp, self.noise), mdp.initial.dtype)
        shape = law.shape if law.ndim == 4 else (mdp.horizon, mdp.num_outcomes)
        return Tracker(mdp, lambda key: (), lambda state, counts: state, lambda state: jnp.broadcast_to(law, shape))
