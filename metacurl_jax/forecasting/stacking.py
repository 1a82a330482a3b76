"""A bank of R regressions that weigh K simple forecasts, with one weight for all entries of each of B bands."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import at_most, einsum, mixed, product, ratio, reciprocal
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.forecasting.ridge import Ridge, diagonal
from metacurl_jax.pool import small

# An error below this share of the squared size of the features is as good as 0.
_LEAST_ERROR = 1e-4
_LARGEST_LOG = 20.0
# Features whose squared size is below this share of the usual one are as good as 0.
_LEAST_SIZE = 1e-12


class StackingState(NamedTuple):
    """The regressions' sums and solutions.

    Attributes:
      seen: the episodes learned from.
      size: the usual squared norm of a feature. Each episode is divided by it, so no unit matters.
      moments: the discounted sums of the products of the features and, last, the target.
      weights: of the features, and last -1 for the target. Their weighted sum is thus the error.
      variances: the prior variances of the weights.
      errors: running means of the squared error; and of Σ_k ⟨feature_k, error⟩² and Σ_k |feature_k|². The ratio of
        those two is the variance of the noise as the weights feel it, however alike the entries are.
    """

    seen: Scalar
    size: Float[Array, " B"]
    moments: Float[Array, "B R K+1 K+1"]
    weights: Float[Array, "B R K+1"]
    variances: Float[Array, "B R K"]
    errors: Float[Array, "B R 3"]

    def residuals(self, used: Bool[Array, "G K"]) -> Float[Array, " G"]:
        """The last regression's sum of squared errors, if it is fitted again on each of G sets of the features."""
        moments, weights = self.moments[None, :, -1, :-1], jnp.where(used[:, None], self.weights[None, :, -1, :-1], 0)
        scores = -product(moments, _signed(weights)[..., None])
        gram = jnp.concatenate([jnp.where(used[:, None, None], moments[..., :-1], 0), scores], -1)
        penalties = _penalties(self.errors, self.variances)[None, :, -1]
        solved, _ = Ridge().invert(jnp.where(used[:, None, :, None], gram, 0), penalties)
        return self.squares(weights + solved[..., -1])

    def squares(self, weights: Float[Array, "G B K"]) -> Float[Array, " G"]:
        """Its sum of squared errors with each of these weights, in a unit common to the bands."""
        signed = _signed(weights)
        return einsum("b,gbk,bkl,gbl->g", ratio(self.size, self.size.max()), signed, self.moments[:, -1], signed)


class Prior(NamedTuple):
    """Of the weights, before any evidence."""

    mean: Float[Array, " K"]
    variance: Float[Array, " K"]


class Stacking(Module):
    """Stacked regression (Breiman, 1996), online: discounted ridge regressions, blended by their recent errors.

    Attributes:
      memories: the episodes that each regression remembers.
      growth: at first a memory is 1 + this times the episodes so far. The first episodes mislead, since most features
        have no past yet.
      sharpness: a regression's share of the blend is in proportion to its error to minus this power.
      error_memory, size_memory: the episodes over which that error, and the features' size, are averaged.
      outlier: an episode over about this many times the usual size counts as no larger.
      bands: where to cut the cosine series over the steps. Each band has weights of its own, so a change that all steps
        share is followed closely, while a step's own noise is averaged away. With none there is one band.
    """

    memories: tuple[float, ...] = (50.0, 1000.0)
    growth: tuple[float, ...] = (0.2, 2.0)
    sharpness: float = 20.0
    error_memory: float = 30.0
    size_memory: float = 100.0
    outlier: float = 100.0
    bands: tuple[int, ...] = eqx.field(static=True, default=())
    ridge: Ridge = eqx.field(default_factory=lambda: Ridge(prior_weight=0.3))

    def init(self, prior: Prior) -> StackingState:
        size, dtype, bank = len(prior.mean), prior.mean.dtype, (len(self.bands) + 1, len(self.memories))
        moments, errors = (jnp.zeros((*bank, *shape), dtype) for shape in ((size + 1, size + 1), (3,)))
        weights, variances = (jnp.tile(own, (*bank, 1)) for own in (_signed(prior.mean), prior.variance))
        return StackingState(jnp.zeros((), dtype), jnp.zeros(bank[0], dtype), moments, weights, variances, errors)

    def update(
        self, old: StackingState, sample: Float[Array, "K+1 N S"], learns: Scalar, prior: Prior, floor: Scalar
    ) -> StackingState:
        """Learn from features and, last, their target, if `learns` is 1. A squared norm below `floor` is rounding."""
        dtype, products, count = sample.dtype, self.products(sample), old.seen + learns
        scores, squares = product(old.weights, products), diagonal(products)

        # Every episode counts in units of the usual size, unless it is an outlier. Features that are still 0 must not
        # make it look small, so each is weighed by its own size.
        now = small.total(squares * small.normalised(squares, 1), 1)[:, 0]
        capped = jnp.where(old.size > floor, at_most(now, self.outlier * old.size), now)
        size = old.size + learns * (capped - old.size) / jnp.clip(count, 1, self.size_memory)
        weight = ratio(learns, size + now / self.outlier + floor)[:, None, None]

        # Of the three errors, only the first has a term for the target.
        scores, kind = (weight * scores)[:, :, None], np.arange(3)[None, None, :, None]
        terms = jnp.where(kind == 2, (weight * squares[:, None])[:, None], scores**2)
        terms = jnp.where(np.arange(len(sample))[None, None, None] < len(prior.mean), terms, 0)
        terms = jnp.where(kind == 0, scores * old.weights[:, :, None], terms)
        memories, growth = (
            jnp.asarray([[[first, own, own] for own in each]], dtype)
            for first, each in ((self.error_memory, self.memories), (self.growth[0], self.growth))
        )
        spans = jnp.minimum(memories, 1 + count * growth)
        errors = jnp.abs(small.total(terms, 3)[..., 0])
        errors = old.errors + learns * (errors - old.errors) / jnp.clip(count, 1, spans)
        moments = small.held((1 - learns / spans[..., 2:, None]) * old.moments + (weight * products)[:, None])

        solved, decided = self.ridge.invert(moments[..., :-1, :], _penalties(errors, old.variances), prior.mean)
        apart = solved[..., -1] - prior.mean[None, None]
        variances = self.ridge.variances(apart**2, decided, prior.variance[None, None])
        return StackingState(count, size, moments, _signed(solved[..., -1]), variances, errors)

    def weights(self, state: StackingState) -> Float[Array, "B K+1"]:
        """The blend of the regressions' weights."""
        errors, others = state.errors[..., :1] + _LEAST_ERROR, range(1, len(self.memories))
        logs = (self.sharpness * jnp.log(errors * reciprocal(jnp.roll(errors, shift, 1))) for shift in others)
        odds = sum((jnp.exp(at_most(own, _LARGEST_LOG)) for own in logs), jnp.ones_like(errors))
        return _signed(mixed(reciprocal(odds).swapaxes(0, 1), state.weights[..., :-1].swapaxes(0, 1)))

    def products(self, values: Float[Array, "K N S"]) -> Float[Array, "B K K"]:
        """The inner products of the values in each band. Their sum is that of the whole."""
        if not self.bands:
            return _inner(values)
        cosines, masks = self._cosines(values)
        low = product(values.mT, cosines.T)
        of_low = _inner(low, np.tile(masks[:-1], values.shape[2]))
        return jnp.concatenate([of_low, _inner(values.mT - product(low, cosines))])

    def merge(self, values: Float[Array, "B N W"]) -> Float[Array, "N W"]:
        """Each band from the array of its number."""
        if not self.bands:
            return values[0]
        cosines, masks = self._cosines(values)
        return values[-1] + product(cosines.T, einsum("bqn,bnw->qw", masks[..., None] * cosines[None], values))

    def _cosines(self, values: Array) -> tuple[np.ndarray, np.ndarray]:
        """The first Q rows of the orthonormal DCT, and masks `[B,Q]`. The last band is the whole, less all of those."""
        steps = values.shape[1]
        orders = np.arange(min(steps, self.bands[-1]))
        cosines = np.cos(np.pi * np.outer(orders, np.arange(steps) + 0.5) / steps)
        masks = np.eye(len(self.bands) + 1)[:, np.searchsorted(self.bands, orders, "right")]
        masks[-1] = -1
        cosines /= np.linalg.norm(cosines, axis=1, keepdims=True)
        return cosines.astype(values.dtype), masks.astype(values.dtype)


def _inner(values: Float[Array, "K P Q"], masks: np.ndarray | None = None) -> Float[Array, "B K K"]:
    """The inner products over all entries, or over those of each of B masks."""
    rows = values.reshape(len(values), -1)
    return einsum("bkq,lq->bkl", rows[None] if masks is None else masks[:, None] * rows[None], rows)


def _signed(weights: Float[Array, "*B K"]) -> Float[Array, "*B K+1"]:
    return jnp.pad(weights, [(0, 0)] * (weights.ndim - 1) + [(0, 1)], constant_values=-1)


def _penalties(errors: Float[Array, "B R 3"], variances: Float[Array, "B R K"]) -> Float[Array, "B R K"]:
    size = jnp.where(errors[..., 2:] > _LEAST_SIZE, errors[..., 2:], 1)
    return (errors[..., 1:2] + _LEAST_ERROR * size) * reciprocal(size * variances)
