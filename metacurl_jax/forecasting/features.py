"""A label and covariates as F features: C for the labels, and then K hinges of each view of each of D covariates.

There is a row of them for each of S steps, where S is 1 unless the covariates differ by step.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.forecasting.hinges import Hinges, Spread


class FeatureState(NamedTuple):
    """The covariates' `spread`, and their trailing means `before` the past and the coming episode, where `known`."""

    spread: Spread
    before: Float[Array, "2 D"]
    known: Bool[Array, "2 D"]


class Encoded(NamedTuple):
    """An episode's features, and which of them are known."""

    values: Float[Array, "S F"]
    known: Bool[Array, " F"]


class Features(Module):
    """The label, one-hot, and `Hinges` of each covariate.

    A covariate of the episode has two views: its value, and that of the episode before. One of each step has three: its
    value, its mean over the episode, and a trailing mean that reaches into the episode before. A step whose value is
    unknown gets the mean of the other steps.

    Attributes:
      trailing: the share of an episode that the trailing mean remembers.
    """

    trailing: float = 0.25
    hinges: Hinges = eqx.field(default_factory=Hinges)

    def shape(self, schema: Schema, steps: int) -> tuple[int, int]:
        """S and F. A series of one step takes the covariates' means over the episode."""
        *by_step, count = schema.covariates or (0,)
        rows = steps if by_step else 1
        return rows, schema.labels + _views(rows) * count * self.hinges.size

    def sources(self, state: FeatureState, shape: tuple[int, ...]) -> np.ndarray:
        """For each feature, the index of its covariate, or -1 for a label."""
        of_hinges = np.tile(np.arange(len(state.spread.mean)).repeat(self.hinges.size), _views(shape[0]))
        return np.append(np.full(shape[1] - len(of_hinges), -1), of_hinges)

    def init(self, schema: Schema, dtype: Any) -> FeatureState:
        count = (schema.covariates or (0,))[-1]
        return FeatureState(
            Spread(*jnp.zeros((3, count), dtype)), jnp.zeros((2, count), dtype), jnp.zeros((2, count), bool)
        )

    def update(
        self, state: FeatureState, tick: Tick, shape: tuple[int, ...]
    ) -> tuple[FeatureState, list[Encoded], Float[Array, "D K K+1"] | None]:
        """The features of the past and the coming episode, and the map that `moved` takes if there are covariates."""
        rows, labels, spread, change = shape[0], int((self.sources(state, shape) < 0).sum()), state.spread, None
        if tick.coming.covariates is not None:
            spread, change = self.hinges.update(spread, _by_step(tick.coming, rows))
        encoded, ends = [], []
        for context, before, had in zip((tick.past, tick.coming), state.before, state.known, strict=True):
            parts, end = [], (before, had)
            if context.label is not None:
                one_hot = jax.nn.one_hot(context.label, labels, dtype=before.dtype)[None].repeat(rows, 0)
                parts.append(Encoded(one_hot, jnp.full(labels, context.label >= 0)))
            if context.covariates is not None:
                own, end = self._encode(spread, _by_step(context, rows), jnp.where(had, before, spread.mean), had)
                parts.append(own)
            encoded.append(Encoded(*(jnp.concatenate(own, -1) for own in zip(*parts, strict=True))))
            ends.append(end)
        return FeatureState(spread, *map(jnp.stack, zip(*ends, strict=True))), encoded, change

    def _encode(
        self, spread: Spread, values: Float[Array, "S D"], start: Float[Array, " D"], had: Bool[Array, " D"]
    ) -> tuple[Encoded, tuple[Array, Array]]:
        """An episode's hinges; and the trailing means at its end, with where they are known."""
        known, mean = jnp.isfinite(values).any(0), _known_mean(values)
        mean = jnp.where(known, mean, spread.mean)
        values = jnp.where(jnp.isfinite(values), values, mean[None])
        if len(values) == 1:
            views, flags, end = [values, start[None]], [known, had], mean
        else:
            gain = 1 / (1 + self.trailing * len(values))
            end, trailing = lax.scan(lambda old, new: (old + gain * (new - old),) * 2, start, values)
            views, flags = [values, jnp.broadcast_to(mean, values.shape), trailing], [known] * 3
        hinges = self.hinges(spread, jnp.stack(views, 1).reshape(-1, len(start))).reshape(len(values), -1)
        return Encoded(hinges, jnp.concatenate(flags).repeat(self.hinges.size)), (end, known)


def moved(change: Float[Array, "D K K+1"], sums: Float[Array, "J S F W"], labels: int, offset: bool = False) -> Array:
    """Sums of the features, after the knots have moved. Only a mean takes the map's `offset`."""
    (count, size, _), change = change.shape, change[None, None, None]
    old = sums[:, :, labels:].reshape(*sums.shape[:2], -1, count, size, sums.shape[-1])
    # Spelled out, so that it fuses with the update of the sums, which may be large.
    terms = (change[..., at : at + 1] * old[..., at : at + 1, :] for at in range(size))
    new = sum(terms, change[..., -1:] if offset else jnp.zeros((), sums.dtype))
    return jnp.concatenate([sums[:, :, :labels], new.reshape(*sums.shape[:2], -1, sums.shape[-1])], 2)


def _views(rows: int) -> int:
    return 2 if rows == 1 else 3


def _by_step(context: Context, rows: int) -> Float[Array, "S D"]:
    values = jnp.atleast_2d(context.covariates)  # type: ignore[arg-type]
    return values if len(values) == rows else _known_mean(values)[None]


def _known_mean(values: Float[Array, "S D"]) -> Float[Array, " D"]:
    """NaN where no value is known. Unlike that of `nanmean`, its derivative is then 0."""
    known = jnp.isfinite(values)
    mean = ratio(jnp.where(known, values, 0).sum(0), known.sum(0, dtype=values.dtype))
    return jnp.where(known.any(0), mean, jnp.nan)
