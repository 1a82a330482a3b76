"""The next frequencies of E outcomes at M steps, if they drift.

F filters follow each frequency, some with a level alone and some with a slope too (Holt's method). Each outcome weighs
them by its own errors, so one that stands still is averaged for long while another is extrapolated.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.foresight.basics import faded, ratio

# The filters' memories in episodes. The first has the longest, and no slope.
_LEVELS, _SLOPES = (300.0, 40.0, 8.0), (1.5, 4.0, 10.0, 25.0)
_MEMORIES, _HAS_SLOPE = np.array(_LEVELS + _SLOPES), np.arange(len(_LEVELS + _SLOPES)) >= len(_LEVELS)
# The weight that is spread evenly in each episode, so that a filter can come back.
_SHARE = 0.005
_ERROR_MEMORY = 30.0
# The most that one episode moves a log-weight.
_LONGEST_STEP = 4.0
# No frequency is extrapolated below this share of a cautious estimate. A rare outcome's slope is mostly noise.
_FLOOR = 0.4


class Trends(NamedTuple):
    """`errors` holds each outcome's mean squared error, and `evidence` the filters' log-weights."""

    levels: Float[Array, "F M E"]
    slopes: Float[Array, "F M E"]
    evidence: Float[Array, "F E"]
    errors: Float[Array, " E"]
    counts: Float[Array, " M"]

    @classmethod
    def blank(cls, steps: int, outcomes: int, dtype: Any) -> "Trends":
        filters = len(_MEMORIES), steps, outcomes
        return cls(*(jnp.zeros(shape, dtype) for shape in (filters, filters, filters[::2], (outcomes,), (steps,))))

    def after(self, observed: Float[Array, "M E"], count: Scalar) -> "Trends":
        """With the `count`-th episode's counts. A step with none goes on as predicted."""
        dtype, totals = observed.dtype, observed.sum(1, keepdims=True)
        seen = totals > 0
        counts = self.counts + seen[:, 0]
        misses = jnp.where(seen[None], ratio(observed, totals)[None] - self.levels, 0)

        squares, weights = (misses**2).sum(1), jax.nn.softmax(self.evidence, 0)
        errors = faded(self.errors, (weights * squares).sum(0) / len(observed), count - 1, _ERROR_MEMORY)
        steps = ratio(squares - squares.min(0, keepdims=True), 2 * errors[None])
        weights = jax.nn.softmax(self.evidence - jnp.minimum(steps, _LONGEST_STEP), 0)

        # At first the gains are those of a least-squares fit to all that has been seen.
        number, kept = jnp.maximum(counts, 1)[None, :, None], (1 - 1 / _MEMORIES).astype(dtype)[:, None, None]
        has_slope, pairs = _HAS_SLOPE[:, None, None], number * (number + 1)
        level_gain = jnp.where(has_slope, jnp.maximum(1 - kept**2, (4 * number - 2) / pairs), jnp.maximum(1 - kept, 1 / number))
        slopes = self.slopes + jnp.where(has_slope & (number > 1), jnp.maximum((1 - kept) ** 2, 6 / pairs), 0) * misses
        evidence = jnp.log((1 - _SHARE) * weights + _SHARE / len(weights))
        return Trends(self.levels + level_gain * misses + slopes, slopes, evidence, errors, counts)

    def laws(self, fallback: Float[Array, "M E"]) -> Float[Array, "M E"]:
        """Those expected next, with a little of `fallback` so that none is 0."""
        weights = jax.nn.softmax(self.evidence, 0)
        mean = (weights[:, None] * self.levels).sum(0)
        # What the outcomes' separate forecasts miss of 1 goes to those that are least sure.
        doubt = self.errors * (weights * ((1 + 2 * _HAS_SLOPE) / _MEMORIES).astype(mean.dtype)[:, None]).sum(0)
        laws = jnp.maximum(mean + (1 - mean.sum(1, keepdims=True)) * ratio(doubt, doubt.sum())[None], _FLOOR * fallback)
        return laws / laws.sum(1, keepdims=True)
