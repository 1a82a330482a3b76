"""The next value `[N,M]` of a series, from its past and from what is known beforehand."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from metacurl_jax.core import checks
from metacurl_jax.core.arithmetic import at_least, at_most, mixed, product, ratio
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.core.trees import pushed
from metacurl_jax.forecasting.analogs import Analogs, Distances
from metacurl_jax.forecasting.effects import Effects, EffectsState
from metacurl_jax.forecasting.stacking import Prior, Stacking, StackingState
from metacurl_jax.pool import small

GROUPS = ("averages", "labels", "covariates", "cycles")
"""The groups of features, in the order of `ForecasterState.explained`."""

Value = Float[Array, "N M"]


class ForecasterState(NamedTuple):
    """Arrays `[N,W]` hold a value's M columns and then, if M is large, a sketch of S more. d is the delay.

    Attributes:
      clock: the episodes whose feedback has been due, from the first that had any.
      seen: how many of them had.
      sketches: of the last values, from the newest. A missing value is replaced by its forecast.
      ring: if M is large, those values in full, with the one of `clock` t in row -t mod `window`.
      running: the running means of the values, and then the least and the largest so far.
      forecasts: for the d + 1 episodes whose feedback is not yet due, from the oldest.
      samples: for those, the sketches of the features, and last minus that of the value which they are counted from.
      groups: each feature's index in `GROUPS`.
    """

    clock: Count
    seen: Scalar
    sketches: Float[Array, "window+d N S"]
    ring: Float[Array, "window N*W"] | None
    running: Float[Array, "memories+2 N W"]
    forecasts: Float[Array, "d+1 N W"]
    samples: Float[Array, "d+1 K+1 N S"]
    distances: Distances
    effects: EffectsState | None
    stacking: StackingState
    groups: Int[Array, " K"]

    @property
    def means(self) -> Float[Array, "memories N W"]:
        return self.running[:-2]

    def latest(self, size: int) -> Value:
        """The last value known, whose M is `size`."""
        return self.running[0, :, :size]

    def period(self) -> Count:
        """Of the cycle in the series, or 0."""
        return self.distances.period()

    def explained(self) -> Float[Array, " groups"]:
        """For each of `GROUPS`, the share of the variance that it foresees beyond the groups before it.

        The variance is that about the mean with the longest memory.
        """
        longest = jnp.argmax(self.groups == GROUPS.index("averages")) + len(self.means) - 1
        alone = jax.nn.one_hot(jnp.full((1, len(self.stacking.size)), longest), len(self.groups), dtype=self.seen.dtype)
        nested = self.groups[None] <= jnp.arange(len(GROUPS))[:, None]
        left = lax.cummin(jnp.concatenate([self.stacking.squares(alone), self.stacking.residuals(nested)]).clip(0))
        return ratio(left[:-1] - left[1:], left[0])


class Forecaster(Module):
    """The last value, plus a weighted sum of K features, each of the value's own shape:

        ŷ = y_last + Σ_k w_k · (f_k - y_last) + Σ_j w_j · effect_j

    The f are the last values (lags), their `Analogs`, and running means; those hold cycles, averages and trends. The
    `Effects` are those of the label and the covariates. `Stacking` fits the weights w online.

    >>> forecaster = mc.forecasting.Forecaster()
    >>> state = forecaster.init((1, 1))
    >>> for value in [1.0, 2.0, 5.0] * 10:
    ...     state, coming = forecaster.update(state, jnp.full((1, 1), value))
    >>> round(coming.item(), 1), int(state.period())
    (1.0, 3)

    Attributes:
      lags: how many of the last values are features.
      window: how many are kept for the analogs; at least `lags`.
      memories: the episodes that each running mean remembers. They rise from 1, which is the last value known.
      centres: the indices of the means that have `Effects` about them.
      sketch: the weights are fitted on at most so many sums of each step's entries.
      trust: the first weight of the first analog and of the label's first effect. They act before any evidence.
      lag_variance, variance: the first guess of the squared weight of a lag, and of any other feature.
      min_gain: a value is kept as its forecast plus a gain times the error, so that a lag averages whole cycles. The
        gain is the recent error over that of the last value known, from `min_gain` to 1.
    """

    lags: int = eqx.field(static=True, default=32)
    window: int = eqx.field(static=True, default=32)
    memories: tuple[float, ...] = (1.0, 3.0, 10.0, 30.0, 300.0)
    centres: tuple[int, ...] = eqx.field(static=True, default=(0, 2, 4))
    sketch: int = eqx.field(static=True, default=16)
    trust: float = 1.0
    lag_variance: float = 0.002
    variance: float = 0.3
    min_gain: float = 0.5
    analogs: Analogs = eqx.field(default_factory=Analogs)
    effects: Effects = eqx.field(default_factory=Effects)
    stacking: Stacking = eqx.field(default_factory=Stacking)

    def __check_init__(self) -> None:
        if not 1 <= self.lags <= self.window:
            raise ValueError(f"lags: got {self.lags}, expected from 1 to the window, {self.window}.")
        if checks.is_concrete(self.memories) and self.memories[0] != 1:
            raise ValueError(f"memories: got {self.memories}, expected 1 as the first.")
        if not self.centres or not set(self.centres) <= set(range(len(self.memories))):
            raise ValueError(f"centres: got {self.centres}, expected indices of the {len(self.memories)} memories.")

    def footprint(self, schema: Schema, steps: int) -> int:
        """About how many values' worth of memory a state needs."""
        effects = len(self.centres) * self.effects.features.shape(schema, steps)[1]
        return self.window + len(self.memories) + schema.delay + 3 + effects

    def init(
        self, shape: tuple[int, int], schema: Schema = Schema(), dtype: Any = jnp.float32, hints: int = 0
    ) -> ForecasterState:
        """For values of this shape. `update` is then to get so many `hints`."""
        (steps, size), pending, kept = shape, schema.delay + 1, self.window + schema.delay
        sketch, effects, zeros = min(size, self.sketch), None, functools.partial(jnp.zeros, dtype=dtype)
        shape = steps, size + sketch * (size > sketch)
        if schema.labels or schema.covariates:
            effects = self.effects.init(schema, len(self.centres), shape, sketch, dtype)
        groups = self._groups(effects, hints)
        return ForecasterState(
            clock=jnp.zeros((), jnp.int32),
            seen=zeros(()),
            sketches=zeros((kept, steps, sketch)),
            ring=zeros((self.window, steps * shape[1])) if size > sketch else None,
            running=zeros((len(self.memories) + 2, *shape)),
            forecasts=zeros((pending, *shape)),
            samples=zeros((pending, len(groups) + 1, steps, sketch)),
            distances=self.analogs.init(kept, dtype),
            effects=effects,
            stacking=self.stacking.init(self._prior(effects, hints, dtype)),
            groups=jnp.asarray(groups, jnp.int32),
        )

    def update(
        self,
        old: ForecasterState,
        value: Value,
        tick: Tick = Tick(),
        *,
        resolution: Scalar | float = 0.0,
        hints: Float[Array, "H N M"] | None = None,
    ) -> tuple[ForecasterState, Value]:
        """Absorb the value that is due, unless it is not `tick.known`, and forecast the coming one.

        Args:
          old: the state.
          value: that of `delay` + 1 episodes before the coming one.
          tick: the contexts of the two.
          resolution: a change whose norm is below this is of no account.
          hints: other forecasts of the coming value, as features. The first starts with a weight of 1 - `trust`.
        """
        (kept, steps, sketch), dtype, delay = old.sketches.shape, old.running.dtype, len(old.forecasts) - 1
        size = old.running.shape[2] - (0 if old.ring is None else sketch)
        checks.check_shape("value", value, {"[N,M]": (steps, size)})
        learns, floor = small.held(jnp.asarray(tick.known, dtype)), small.held(jnp.asarray(resolution, dtype) ** 2)
        known, due = learns > 0, old.forecasts[0]
        value = jnp.where(known, _with_sketch(value, sketch), _imputed(old, floor))[None]
        given = small.held(value if hints is None else jnp.concatenate([value, _with_sketch(hints, sketch)]))
        value, hints = given[0], given[1:]
        count, clock = old.seen + learns, old.clock + (known | (old.clock > 0)).astype(jnp.int32)
        point, prior = value[None, :, -sketch:], self._prior(old.effects, len(hints), dtype)

        # Learn from the value. A bound is a mean with a memory of 1 that moves only outwards.
        sample = jnp.concatenate([old.samples[0, :-1], point + old.samples[0, -1:]])
        judged = small.held(jnp.where(old.clock > delay, learns, 0))
        stacking = self.stacking.update(old.stacking, sample, judged, prior, floor)
        gains = 1 / jnp.clip(old.seen + 1, 1, jnp.asarray([*self.memories, 1, 1], dtype))
        outwards = np.array([0] * len(self.memories) + [-1, 1], dtype)[:, None, None] * old.seen
        deviations, effects, added = value[None] - old.running, None, old.running[:0]
        moves = jnp.where(outwards * deviations < 0, 0, (learns * gains)[:, None, None] * deviations)
        running = small.held(old.running + moves)
        if old.effects is not None:
            at, tick = np.array(self.centres), tick._replace(known=known)
            effects, added = self.effects.update(old.effects, deviations[at], gains[at], count, tick)
        offsets = small.held(jnp.concatenate([due[None, :, -sketch:], old.sketches]) - point).reshape(1 + kept, -1)
        compared = known & (old.clock > np.append(delay, np.arange(kept)).astype(np.int32))
        distances = self.analogs.update(old.distances, small.total(offsets**2, 1)[:, 0], compared)
        rest = 1 - jnp.sqrt(at_least(distances.unforeseen(delay, floor), self.min_gain**2))
        rest = small.held(learns * rest)
        filtered = value + rest * (due - value)
        sketches = jnp.concatenate([filtered[None, :, -sketch:], old.sketches[:-1]])

        # Form the features' sketches, counted from the value. A lag is its row of `offsets` times its `factor`.
        ages, levels = jnp.arange(self.window, dtype=clock.dtype), [running[:-2], hints]
        factors = jnp.where(ages < clock, jnp.where(ages == 0, rest, 1), 0)
        analogs, weights = self.analogs.weights(distances, ages < clock, floor), self.stacking.weights(stacking)
        of_offsets = jnp.pad(analogs * factors[None], ((0, 0), (0, 1 + delay)))
        lagged = factors[: self.lags, None] * offsets[: self.lags], product(of_offsets, offsets)
        others = *(own[..., -sketch:] - point for own in levels), added[..., -sketch:], -point
        sample = small.held(jnp.concatenate([*(own.reshape(-1, steps, sketch) for own in lagged), *others]))

        if old.ring is None:
            ring, by_band = None, product(weights, sample.reshape(len(sample), -1)).reshape(-1, steps, sketch)
        else:
            row = -clock % self.window
            ring = lax.dynamic_update_index_in_dim(old.ring, filtered.ravel(), row, 0, allow_negative_indices=False)
            parts = [value, *(own - value for level in levels for own in level), *added]
            by_band = self._in_full(weights, analogs, ring, clock, parts)

        forecast = self.stacking.merge(by_band)
        forecasts, samples = pushed(old.forecasts, forecast), pushed(old.samples, sample)
        new = ForecasterState(
            clock, count, sketches, ring, running, forecasts, samples, distances, effects, stacking, old.groups
        )
        return new, forecast[:, :size]

    def _in_full(self, weights: Array, analogs: Array, ring: Array, clock: Count, parts: list[Array]) -> Array:
        """Each band's forecast `[B,N,W]`. The `parts` are the last value, and the features after the analogs.

        The lags and the analogs are not formed: their weights go to the rows of the ring.
        """
        of_lags, of_analogs, of_others = jnp.split(weights[:, :-1], [self.lags, self.lags + len(analogs)], 1)
        ages, through_analogs = np.arange(self.window, dtype=np.int32), (of_analogs[..., None] * analogs[None]).sum(1)
        by_age = jnp.pad(of_lags, ((0, 0), (0, self.window - self.lags))) + through_analogs
        by_age = small.held(jnp.where(ages[None] < clock, by_age, 0))
        whole = product(by_age.at[:, (ages + clock) % self.window].get(mode="promise_in_bounds"), ring)
        of_parts = (own[:, None, None] for own in (1 - by_age.sum(1), *of_others.T))
        return small.held(whole.reshape(-1, *parts[0].shape) + mixed(of_parts, (own[None] for own in parts)))

    def _groups(self, effects: EffectsState | None, hints: int) -> np.ndarray:
        """The features are the lags, the analogs, the means, the hints and the effects, in this order."""
        of_labels = np.zeros(0, bool) if effects is None else self.effects.of_labels(effects)
        names = ["cycles"] * (self.lags + len(self.analogs.memories)) + ["averages"] * (len(self.memories) + hints)
        names += ["labels" if own else "covariates" for own in of_labels]
        return np.array(list(map(GROUPS.index, names)))

    def _prior(self, effects: EffectsState | None, hints: int, dtype: Any) -> Prior:
        groups, first_hint = self._groups(effects, hints), self.lags + len(self.analogs.memories) + len(self.memories)
        at = np.arange(len(groups))
        trusted = (at == self.lags) | ((at == first_hint + hints) & (groups == GROUPS.index("labels")))
        mean = jnp.where(trusted, self.trust, jnp.where((at == first_hint) & (hints > 0), 1 - self.trust, 0))
        return Prior(mean.astype(dtype), jnp.where(at < self.lags, self.lag_variance, self.variance).astype(dtype))


def _imputed(state: ForecasterState, floor: Scalar) -> Float[Array, "N W"]:
    """What stands in for a missing value. It stays within the bounds, or forecasts of forecasts could grow for ever."""
    forecast = state.forecasts[0]
    if delay := len(state.forecasts) - 1:  # The forecast is older than the last value known, which may be better.
        forecast += state.distances.unforeseen(delay, floor) * (state.running[0] - forecast)
    return at_most(at_least(forecast, state.running[-2]), state.running[-1])


def _with_sketch(values: Float[Array, "... M"], width: int) -> Float[Array, "... W"]:
    """If M is above `width`, followed by so many sums of entries with scrambled signs. Those roughly keep distances."""
    if (size := values.shape[-1]) <= width:
        return values
    rows, columns = (lax.broadcasted_iota(jnp.uint32, (size, width), axis) for axis in range(2))
    bits = rows + 1
    for factor in (0x9E3779B1, 0x85EBCA6B, 0x2C1B3C6D):
        bits = (bits ^ (bits >> 15)) * jnp.uint32(factor)
    signs = jnp.where(rows % width == columns, jnp.where(bits >> 31 > 0, 1, -1), 0).astype(values.dtype)
    return jnp.concatenate([values, jnp.tensordot(values, signs, 1, precision="highest")], -1)
