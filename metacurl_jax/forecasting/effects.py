"""What labels and covariates add to each entry of a series.

There are J regressions on F features: C for the labels, and K hinges of each view of each of D covariates. They have a
Gram matrix for each of S steps, where S is 1 unless the covariates differ by step.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import einsum, faded, product, ratio
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.forecasting.hinges import Hinges, Spread
from metacurl_jax.forecasting.ridge import Ridge


class EffectsState(NamedTuple):
    """The regressions' sums and solutions.

    Attributes:
      before: the covariates' trailing means at the start of the past episode, and of the coming one.
      means: of the features, each over the memory of its regression's mean of the series.
      gram, cross: the discounted sums of the features' products with themselves, and with the series.
      weights: for the series' sketch alone.
      variances, noise: the prior variances of the weights, in units of the noise; and the variance of that.
    """

    spread: Spread
    before: Float[Array, "2 D"]
    means: Float[Array, "J S F"]
    gram: Float[Array, "J S F F"]
    cross: Float[Array, "J N F W"]
    weights: Float[Array, "J N F sketch"]
    variances: Float[Array, "J F"]
    noise: Float[Array, " J"]


class Effects(Module):
    """Discounted ridge regressions of each entry's deviation from a running mean, on those of the features:

        y_t - mean(y) ≈ W · (φ_t - mean(φ))

    There is one for each of several memories of the mean. With a memory of 1 it regresses changes on changes, which
    suits a series that wanders. With a long one it suits a series that returns to its level.

    φ holds the label, one-hot, and `Hinges` of each covariate. A covariate of the episode has two views: its value, and
    that of the episode before. One of each step has three: its value, its mean over the episode, and a trailing mean
    that reaches into the episode before. What is unknown counts as its mean.

    Attributes:
      memory: the episodes that the sums remember.
      label_variance: the first guess of a label's squared effect, over the variance of the noise.
      covariate_variance: the same for a hinge, if there is one covariate. D covariates share it.
      noise_memory: the episodes over which the variance of the noise is measured.
      trailing: the share of an episode that the trailing mean remembers.
    """

    memory: float = 1000.0
    label_variance: float = 8.0
    covariate_variance: float = 1.0
    noise_memory: float = 30.0
    trailing: float = 0.25
    hinges: Hinges = eqx.field(default_factory=Hinges)
    ridge: Ridge = eqx.field(default_factory=Ridge)

    def features(self, schema: Schema, steps: int) -> int:
        """F, for a series of so many steps."""
        rows, count = _shape_of(schema, steps)
        return schema.labels + _views(rows) * count * self.hinges.size

    def init(self, schema: Schema, regressions: int, shape: tuple[int, int], sketch: int, dtype: Any) -> EffectsState:
        """For a series of this `shape`, whose last columns are a sketch of the others."""
        (rows, count), size, (steps, width) = _shape_of(schema, shape[0]), self.features(schema, shape[0]), shape
        shapes = (rows, size), (rows, size, size), (steps, size, width), (steps, size, sketch), (size,), ()
        zeros = (jnp.zeros((regressions, *own), dtype) for own in shapes)
        state = EffectsState(Spread(*jnp.zeros((3, count), dtype)), jnp.full((2, count), jnp.nan, dtype), *zeros)
        return state._replace(variances=state.variances + self._prior(state))

    def of_labels(self, state: EffectsState) -> np.ndarray:
        """Which of the effects that `update` gives are of the label. The others are of the covariates."""
        regressions, rows, _ = state.means.shape
        return np.append(np.tile(self._kinds(state)[:, 0] & self._is_label(state)[0], regressions), [False][: rows - 1])

    def update(
        self,
        state: EffectsState,
        deviations: Float[Array, "J N W"],
        gains: Float[Array, " J"],
        count: Scalar,
        tick: Tick,
    ) -> tuple[EffectsState, Float[Array, "effects N W"]]:
        """Learn from the `count`-th value, and give each regression's effects on the coming one, kind by kind.

        `deviations` are from the series' means, which then move by `gains` times them.
        """
        state, contexts = self._encode(state, tick)
        (past, known), sketch = contexts[0], state.weights.shape[-1]
        past = jnp.where(known, past[None] - state.means, 0)
        means = state.means + gains[:, None, None] * past
        learns = (tick.known & (count > 1)).astype(gains.dtype)
        gram = (1 - learns / self.memory) * state.gram + learns * past[..., None] * past[:, :, None]
        cross = (1 - learns / self.memory) * state.cross + learns * past[..., None] * deviations[:, :, None]

        inverse, decided = self.ridge.invert(gram, 1 / state.variances[:, None])
        weights = product(inverse, cross[..., -sketch:])
        # An error before the fit times that after it estimates the noise, however new the features were.
        before, after = (deviations[..., -sketch:] - (past[..., None] * own).sum(2) for own in (state.weights, weights))
        noise = state.noise + learns * (
            faded(state.noise, jnp.abs((before * after).mean((1, 2))), count - 1, self.noise_memory) - state.noise
        )
        squares = ratio((weights**2).mean((1, 3)), noise[:, None])
        variances = self.ridge.variances(squares, decided.mean(1), self._prior(state))

        coming, known = contexts[1]
        if tick.coming.label is not None:  # A label that has not been seen says nothing.
            known &= ~self._is_label(state)[None] | (gram[0, 0, tick.coming.label, tick.coming.label] > 0)
        coming = jnp.where(known, coming[None] - means, 0)
        shares = product(jnp.where(self._kinds(state)[None, None], coming[:, :, None], 0), inverse)
        effects = product(shares, cross).swapaxes(1, 2).reshape(-1, *deviations.shape[1:])
        if gram.shape[1] > 1:  # One more regression gives all steps the same weights.
            shared = product(self.ridge.invert(gram[-1].sum(0), 1 / state.variances[-1])[0], cross[-1].sum(0))
            effects = jnp.concatenate([effects, product(coming[-1], shared)[None]])
        return EffectsState(state.spread, state.before, means, gram, cross, weights, variances, noise), effects

    def _encode(self, state: EffectsState, tick: Tick) -> tuple[EffectsState, list[tuple[Array, Array]]]:
        """The features `[S,F]` of the past and the coming episode, each with which are known; and the state for them."""
        labels, rows, dtype = int(self._is_label(state).sum()), state.means.shape[1], state.means.dtype
        encoded, ends = [], []
        if tick.coming.covariates is not None:
            spread, change = self.hinges.update(state.spread, _by_step(tick.coming, rows))
            means, gram, cross = (
                _mapped(change, state.means, labels, offset=True),
                _mapped(change, _mapped(change, state.gram, labels).mT, labels),
                _mapped(change, state.cross.mT, labels).mT,
            )
            state = state._replace(spread=spread, means=means, gram=gram, cross=cross)
        for context, before in zip((tick.past, tick.coming), state.before, strict=True):
            parts = []
            if context.label is not None:
                one_hot = jax.nn.one_hot(context.label, labels, dtype=dtype)[None].repeat(rows, 0)
                parts.append((one_hot, jnp.full(labels, context.label >= 0)))
            if context.covariates is not None:
                views, known, before = self._view(state.spread, _by_step(context, rows), before)
                parts.append((self.hinges(state.spread, views.reshape(-1, len(before))).reshape(rows, -1), known))
            features, known = (jnp.concatenate(own, -1) for own in zip(*parts, strict=True))
            encoded.append((features, known[None, None]))
            ends.append(before)
        return state._replace(before=jnp.stack(ends)), encoded

    def _view(
        self, spread: Spread, values: Float[Array, "S D"], before: Float[Array, " D"]
    ) -> tuple[Float[Array, "S views D"], Bool[Array, " features"], Float[Array, " D"]]:
        """An episode's views, which of their features are known, and the trailing means at its end."""
        known, mean = jnp.isfinite(values).any(0), _known_mean(values)
        mean, start = (jnp.where(jnp.isfinite(own), own, spread.mean) for own in (mean, before))
        values = jnp.where(jnp.isfinite(values), values, mean[None])
        if len(values) == 1:
            views, flags, end = [values, start[None]], [known, jnp.isfinite(before)], mean
        else:
            gain = 1 / (1 + self.trailing * len(values))
            end, trailing = lax.scan(lambda old, new: (old + gain * (new - old),) * 2, start, values)
            views, flags = [values, jnp.broadcast_to(mean, values.shape), trailing], [known] * 3
        return jnp.stack(views, 1), jnp.concatenate(flags).repeat(self.hinges.size), jnp.where(known, end, jnp.nan)

    def _is_label(self, state: EffectsState) -> np.ndarray:
        _, rows, size = state.means.shape
        return np.arange(size) < size - _views(rows) * len(state.spread.mean) * self.hinges.size

    def _kinds(self, state: EffectsState) -> np.ndarray:
        """Masks `[kinds,F]` of the labels' features and of the covariates', as far as there are any."""
        return np.array([mask for mask in (self._is_label(state), ~self._is_label(state)) if mask.any()])

    def _prior(self, state: EffectsState) -> Float[Array, "1 F"]:
        of_hinge = self.covariate_variance / max(len(state.spread.mean), 1)
        return jnp.where(self._is_label(state)[None], self.label_variance, of_hinge).astype(state.means.dtype)


def _shape_of(schema: Schema, steps: int) -> tuple[int, int]:
    """S and D. A series of one step takes the covariates' means over the episode."""
    shape = schema.covariates or (0,)
    return steps if len(shape) == 2 else 1, shape[-1]


def _views(rows: int) -> int:
    return 2 if rows == 1 else 3


def _by_step(context: Context, rows: int) -> Float[Array, "S D"]:
    values = jnp.atleast_2d(context.covariates)  # type: ignore[arg-type]
    return values if len(values) == rows else _known_mean(values)[None]


def _known_mean(values: Float[Array, "S D"]) -> Float[Array, " D"]:
    """NaN where no value is known. Unlike that of `nanmean`, its derivative is then 0."""
    known = jnp.isfinite(values)
    return jnp.where(known.any(0), ratio(jnp.where(known, values, 0).sum(0), known.sum(0, dtype=values.dtype)), jnp.nan)


def _mapped(change: Float[Array, "D K K+1"], features: Array, labels: int, offset: bool = False) -> Array:
    """Features on the last axis, after the knots have moved. Only a mean takes the map's `offset`."""
    hinges = features[..., labels:].reshape(-1, *change.shape[:2])
    hinges = einsum("dkl,idl->idk", change[..., :-1], hinges) + (change[None, ..., -1] if offset else 0)
    return jnp.concatenate([features[..., :labels], hinges.reshape(*features.shape[:-1], -1)], -1)
