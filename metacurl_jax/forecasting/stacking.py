"""A bank of R regressions that weigh K simple forecasts, with one weight for all entries of each of B bands."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from metacurl_jax.core.arithmetic import einsum, product, ratio
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.forecasting.ridge import Ridge, diagonal

# An error below this share of the squared size of the features is as good as 0.
_LEAST_ERROR = 1e-4
_LARGEST_LOG = 20.0


class StackingState(NamedTuple):
    """The regressions' sums and solutions.

    Attributes:
      seen: the episodes learned from.
      size: the usual squared norm of a feature. Each episode is divided by it, so no unit matters.
      moments: the discounted sums of the products of the features and, last, the target.
      variances: the prior variances of the weights.
      errors: running means of the squared error; and of Σ_k ⟨feature_k, error⟩² and Σ_k |feature_k|². The ratio of
        those two is the variance of the noise as the weights feel it, however alike the entries are.
    """

    seen: Scalar
    size: Float[Array, " B"]
    moments: Float[Array, "R B K+1 K+1"]
    weights: Float[Array, "R B K"]
    variances: Float[Array, "R B K"]
    errors: Float[Array, "R B 3"]

    def residuals(self, used: Bool[Array, "G K"]) -> Float[Array, " G"]:
        """The last regression's sum of squared errors, if it is fitted again on each of G sets of the features."""
        moments, signed = self.moments[-1], _signed(jnp.where(used[:, None], self.weights[-1][None], 0))
        gram = jnp.where(used[:, None, :, None] & used[:, None, None], moments[None, :, :-1, :-1], 0)
        scores = einsum("bkl,gbl->gbk", moments, signed)
        inverse, _ = Ridge().invert(gram, _penalties(self.errors, self.variances)[-1:])
        steps = einsum("gbkl,gbl->gbk", inverse, jnp.where(used[:, None], scores[..., :-1], 0))
        return self.squares(steps - signed[..., :-1])

    def squares(self, weights: Float[Array, "G B K"]) -> Float[Array, " G"]:
        """Its sum of squared errors with each of these weights, in a unit common to the bands."""
        signed = _signed(weights)
        return einsum("b,gbk,bkl,gbl->g", ratio(self.size, self.size.max()), signed, self.moments[-1], signed)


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
        size, dtype, bank = len(prior.mean), prior.mean.dtype, (len(self.memories), len(self.bands) + 1)
        moments, errors = (jnp.zeros((*bank, *shape), dtype) for shape in ((size + 1, size + 1), (3,)))
        weights, variances = (jnp.broadcast_to(own, (*bank, size)) for own in prior)
        return StackingState(jnp.zeros((), dtype), jnp.zeros(bank[1], dtype), moments, weights, variances, errors)

    def update(
        self, old: StackingState, sample: Float[Array, "K+1 N S"], known: Flag, prior: Prior, floor: Scalar
    ) -> StackingState:
        """Learn from features and, last, their target, if `known`. A squared norm below `floor` is rounding."""
        dtype, rows = sample.dtype, self.split(sample).reshape(len(old.size), len(sample), -1)
        products, learns = einsum("bkq,blq->bkl", rows, rows), known.astype(dtype)
        count, signed = old.seen + learns, _signed(old.weights)
        scores, squares = einsum("rbl,bkl->rbk", signed, products), jnp.broadcast_to(diagonal(products), signed.shape)

        # Every episode counts in units of the usual size, unless it is an outlier. Features that are still 0 must not
        # make it look small, so each is weighed by its own size.
        now = (squares[0] * ratio(squares[0], squares[0].sum(1, keepdims=True))).sum(1)
        capped = jnp.where(old.size > floor, jnp.minimum(now, self.outlier * old.size), now)
        size = old.size + learns * (capped - old.size) / jnp.clip(count, 1, self.size_memory)
        weight = ratio(learns, size + now / self.outlier + floor)[None, :, None]
        scores, is_feature = weight * scores, (np.arange(len(sample)) < len(prior.mean))[None, None]
        terms = jnp.stack(
            [scores * signed, *(jnp.where(is_feature, own, 0) for own in (scores**2, weight * squares))], 2
        )
        spans = jnp.asarray([[[self.error_memory, own, own]] for own in self.memories], dtype)
        spans = jnp.minimum(
            spans, 1 + count * jnp.asarray([[[self.growth[0], own, own]] for own in self.growth], dtype)
        )
        errors = jnp.abs(product(terms, np.ones(len(sample), dtype)))
        errors = old.errors + learns * (errors - old.errors) / jnp.clip(count, 1, spans)
        moments = (1 - learns / spans[..., 2:, None]) * old.moments + weight[..., None] * products[None]

        inverse, decided = self.ridge.invert(moments[..., :-1, :-1], _penalties(errors, old.variances))
        apart = einsum("rbkl,rbl->rbk", inverse, product(moments, jnp.append(-prior.mean, 1))[..., :-1])
        variances = self.ridge.variances(apart**2, decided, prior.variance[None, None])
        return StackingState(count, size, moments, prior.mean[None, None] + apart, variances, errors)

    def weights(self, state: StackingState) -> Float[Array, "B K"]:
        logs = self.sharpness * jnp.log(state.errors[..., :1] + _LEAST_ERROR)
        return (state.weights / jnp.exp(jnp.minimum(logs[:, None] - logs[None], _LARGEST_LOG)).sum(1)).sum(0)

    def split(self, values: Float[Array, "K N W"]) -> Float[Array, "B K N W"]:
        """Into bands, whose sum is `values`."""
        if not self.bands:
            return values[None]
        cosines, masks = self._cosines(values)
        smooth = einsum("bqn,kqw->bknw", masks[..., None] * cosines[None], einsum("qn,knw->kqw", cosines, values))
        return smooth + jnp.where((np.arange(len(smooth)) == len(self.bands))[:, None, None, None], values[None], 0)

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
        return (cosines / np.linalg.norm(cosines, axis=1, keepdims=True)).astype(values.dtype), masks.astype(
            values.dtype
        )


def _signed(weights: Float[Array, "*B K"]) -> Float[Array, "*B K+1"]:
    """What the features and the target are multiplied by, to give the error."""
    return jnp.pad(-weights, [(0, 0)] * (weights.ndim - 1) + [(0, 1)], constant_values=1)


def _penalties(errors: Float[Array, "R B 3"], variances: Float[Array, "R B K"]) -> Float[Array, "R B K"]:
    return (ratio(errors[..., 1:2], errors[..., 2:]) + _LEAST_ERROR) / variances
