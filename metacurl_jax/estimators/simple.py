"""Estimators that only count. A step with no observation is taken as uniform over the outcomes."""

from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.inputs import checked_noise, normalise
from metacurl_jax.core.kinds import joined
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Counts, Noise, Scalar
from metacurl_jax.estimators.base import AbstractEstimator, Uncertainty

Recent = Float[Array, "W N E"]


def frequencies(counts: Array, axis: int = -1) -> Array:
    return normalise(counts, 1 / counts.shape[axis], axis)


def empirical() -> AbstractEstimator:
    """Each step's frequencies over all episodes: h_n(e) = counts_n(e) / Σ_e counts_n(e)."""
    return Empirical()


class Empirical(AbstractEstimator):
    name: ClassVar[str] = "empirical"

    def init(self, mdp: MDP, key: Array) -> Counts:
        return jnp.zeros((mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

    def absorb(self, mdp: MDP, state: Counts, counts: Counts) -> Counts:
        return state + counts

    def estimate(self, mdp: MDP, state: Counts) -> Noise:
        return frequencies(state)

    def uncertainty(self, mdp: MDP, state: Counts, sample: Scalar) -> Uncertainty:
        return Uncertainty.of_counts(state.sum(1))


def window(length: int) -> AbstractEstimator:
    """Each step's frequencies, as in `empirical`, over the last `length` episodes."""
    return Window(checks.check_count("window", length))


class Window(AbstractEstimator):
    length: int = eqx.field(static=True)

    @property
    def name(self) -> str:
        return f"window({self.length})"

    def init(self, mdp: MDP, key: Array) -> Recent:
        return jnp.zeros((self.length, mdp.horizon, mdp.num_outcomes), mdp.initial.dtype)

    def absorb(self, mdp: MDP, state: Recent, counts: Counts) -> Recent:
        return jnp.concatenate([state[1:], counts[None]])

    def estimate(self, mdp: MDP, state: Recent) -> Noise:
        return frequencies(state.sum(0))

    def uncertainty(self, mdp: MDP, state: Recent, sample: Scalar) -> Uncertainty:
        return Uncertainty.of_counts(state.sum(0).sum(1))


def known(noise: Any) -> AbstractEstimator:
    """A given law `[E]`, `[N,E]` or `[N,X,A,E]`, or a mixed fleet's tuple of them. Observations are ignored."""
    if type(noise) in (tuple, list) and noise and all(map(np.iterable, noise)):
        return Known(tuple(checks.own_copy(checks.as_array("noise", law)) for law in noise))  # type: ignore[arg-type]
    return Known(checks.own_copy(checks.as_array("noise", noise)))


class Known(AbstractEstimator):
    noise: Noise
    # Saved states know a law by the numbers that were given. This holds them, if `prepare` had to change any.
    _given: Noise | None = eqx.field(default=None, repr=False)

    informed: ClassVar[bool] = True

    @property
    def name(self) -> str:
        given = self.noise if self._given is None else self._given
        return f"known({checks.describe(_in_one_row(given))})"

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        given = self.noise if self._given is None else self._given
        law = checks.on_device(checked_noise(mdp, given), mdp.initial.dtype)
        return type(self)(law, None if checks.describe(law) == checks.describe(_in_one_row(given)) else given)

    def init(self, mdp: MDP, key: Array) -> tuple[()]:
        return ()

    def absorb(self, mdp: MDP, state: tuple[()], counts: Counts) -> tuple[()]:
        return state

    def estimate(self, mdp: MDP, state: tuple[()]) -> Noise:
        return self.noise if self.noise.ndim == 4 else jnp.broadcast_to(self.noise, (mdp.horizon, mdp.num_outcomes))


def _in_one_row(noise: Any) -> Any:
    return joined([law.ravel() for law in noise], -1) if isinstance(noise, tuple) else noise
