"""What labels and covariates add to each entry of a series, by J regressions on F features."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import faded, product, ratio, reciprocal
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.forecasting.features import Features, FeatureState, moved
from metacurl_jax.forecasting.ridge import Ridge
from metacurl_jax.pool import small


class EffectsState(NamedTuple):
    """The regressions' sums and solutions.

    Attributes:
      means: of the features, each over the memory of its regression's mean of the series.
      gram, cross: the discounted sums of the features' products with themselves, and with the series.
      weights: for the series' sketch alone. Like `cross`, they have the entries of all steps that share a row of
        features side by side.
      variances, noise: the prior variances of the weights, in units of the noise; and the variance of that.
    """

    features: FeatureState
    means: Float[Array, "J S F"]
    gram: Float[Array, "J S F F"]
    cross: Float[Array, "J S F N*W/S"]
    weights: Float[Array, "J S F N*sketch/S"]
    variances: Float[Array, "J F"]
    noise: Float[Array, " J"]


class Effects(Module):
    """Discounted ridge regressions of each entry's deviation from a running mean, on those of the `Features` φ:

        y_t - mean(y) ≈ W · (φ_t - mean(φ))

    There is one for each of several memories of the mean. With a memory of 1 it regresses changes on changes, which
    suits a series that wanders. With a long one it suits a series that returns to its level. An unknown feature counts
    as its mean.

    Attributes:
      memory: the episodes that the sums remember.
      label_variance: the first guess of a label's squared effect, over the variance of the noise.
      covariate_variance: the same for a hinge, if there is one covariate. D covariates share it. The hinges of a
        covariate then learn a guess together, so one that says nothing is soon dropped as a whole.
      noise_memory: the episodes over which the variance of the noise is measured.
      ridge, by_covariate: find the variance of each weight, and the guess for each covariate.
    """

    memory: float = 1000.0
    label_variance: float = 8.0
    covariate_variance: float = 1.0
    noise_memory: float = 30.0
    features: Features = eqx.field(default_factory=Features)
    ridge: Ridge = eqx.field(default_factory=Ridge)
    by_covariate: Ridge = eqx.field(default_factory=lambda: Ridge(prior_weight=0.05))

    def init(self, schema: Schema, regressions: int, shape: tuple[int, int], sketch: int, dtype: Any) -> EffectsState:
        """For a series of this `shape`, whose last columns are a sketch of the others."""
        (rows, size), (steps, width) = self.features.shape(schema, shape[0]), shape
        shapes = (
            (rows, size),
            (rows, size, size),
            *((rows, size, steps // rows * own) for own in (width, sketch)),
            (size,),
            (),
        )
        state = EffectsState(
            self.features.init(schema, dtype), *(jnp.zeros((regressions, *own), dtype) for own in shapes)
        )
        return state._replace(variances=self._variances(state, state.variances, state.variances))

    def of_labels(self, state: EffectsState) -> np.ndarray:
        """Which of the effects that `update` gives are of the label. The others are of the covariates."""
        regressions, rows, _ = state.means.shape
        kinds = np.unique(self._sources(state) >= 0)
        return np.append(np.tile(~kinds, regressions), np.zeros(int(rows > 1), bool))

    def update(
        self, old: EffectsState, deviations: Float[Array, "J N W"], gains: Float[Array, " J"], count: Scalar, tick: Tick
    ) -> tuple[EffectsState, Float[Array, "effects N W"]]:
        """Learn from the `count`-th value, and give each regression's effects on the coming one, kind by kind.

        `deviations` are from the series' means, which move by `gains` times them if the value is known.
        """
        is_label, shape = self._sources(old) < 0, deviations.shape[1:]
        deviations = deviations.reshape(*old.means.shape[:2], 1, -1)
        features, (past, coming), change = self.features.update(old.features, tick, old.means.shape[1:])
        means, gram, cross, labels = old.means, old.gram, old.cross, int(is_label.sum())
        if change is not None:
            means, cross = moved(change, means[..., None], labels, offset=True)[..., 0], moved(change, cross, labels)
            gram = moved(change, moved(change, gram, labels).mT, labels)

        # Add the episode to the sums.
        apart = jnp.where(past.known[None, None], past.values[None] - means, 0)
        learns, centres = (tick.known & (count > 1)).astype(gains.dtype), means + gains[:, None, None] * apart
        gram = small.held((1 - learns / self.memory) * gram + learns * apart[..., None] * apart[:, :, None])
        cross = small.held((1 - learns / self.memory) * cross + learns * apart[..., None] * deviations)

        def sketch_of(array: Array) -> Array:
            by_step = array.reshape(*array.shape[:3], -1, shape[1])
            return by_step[..., -(old.weights.shape[-1] // by_step.shape[3]) :].reshape(*array.shape[:3], -1)

        # Solve. An error before the fit times that after it estimates the noise, however new the features were.
        inverse, decided = self.ridge.invert(gram, reciprocal(old.variances)[:, None])
        weights = product(inverse, sketch_of(cross))
        before, after = (sketch_of(deviations) - product(apart[:, :, None], own) for own in (old.weights, weights))
        noise = faded(old.noise, jnp.abs(_mean(before * after)[:, 0]), count - 1, self.noise_memory)
        noise = jnp.where(learns > 0, noise, old.noise)
        variances = self._variances(old, ratio(_mean(weights**2), noise[:, None]), decided.mean(1))

        # Forecast.
        known = coming.known
        if tick.coming.label is not None:  # A label that has not been seen says nothing.
            known &= ~is_label | (gram[0, 0, tick.coming.label, tick.coming.label] > 0)
        kinds = known[None] & (np.unique(~is_label)[:, None] != is_label[None])
        ahead = jnp.where(kinds[None, None], (coming.values[None] - centres)[:, :, None], 0)
        effects = product(product(ahead, inverse), cross).swapaxes(1, 2).reshape(-1, *shape)
        if gram.shape[1] > 1:  # One more regression gives all steps the same weights.
            shared = product(self.ridge.invert(gram[-1].sum(0), 1 / old.variances[-1])[0], cross[-1].sum(0))
            effects = jnp.concatenate([effects, product(ahead[-1, :, -1], shared)[None]])
        means = jnp.where(tick.known, centres, means)
        return EffectsState(features, means, gram, cross, weights, variances, noise), effects

    def _sources(self, state: EffectsState) -> np.ndarray:
        return self.features.sources(state.features, state.means.shape[1:])

    def _variances(self, state: EffectsState, squares: Float[Array, "J F"], decided: Float[Array, "J F"]) -> Array:
        sources = self._sources(state)
        alike, first = (
            (sources[:, None] == sources[None]).astype(squares.dtype),
            self.covariate_variance / max(sources.max() + 1, 1),
        )
        of_covariate = self.by_covariate.variances(product(squares, alike), product(decided, alike), first)
        return self.ridge.variances(squares, decided, jnp.where(sources[None] < 0, self.label_variance, of_covariate))


def _mean(array: Float[Array, "J S F C"]) -> Float[Array, "J F"]:
    return small.total(array, (1, 3))[:, 0, :, 0] / (array.shape[1] * array.shape[3])
