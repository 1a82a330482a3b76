"""A bank of R regressions that weigh K simple forecasts, with one weight for all entries of each of B bands."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import einsum, product, ratio
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.forecasting.ridge import Ridge

# An error below this share of the squared size of the features is as good as 0.
_LEAST_ERROR = 1e-4


class StackingState(NamedTuple):
    """The regressions' sums and solutions.

    Attributes:
      count: the episodes learned from.
      size: the mean absolute entry of the features. Each episode is divided by it, so no unit matters.
      moments: the discounted sums of the products of the features and, last, the target.
      variances: the prior variances of the weights.
      errors: running means of the squared error; and of Σ_k ⟨feature_k, error⟩² and Σ_k |feature_k|². The ratio of
        those two is the variance of the noise as the weights feel it, however alike the entries are.
    """

    count: Scalar
    size: Float[Array, " B"]
    moments: Float[Array, "R B K+1 K+1"]
    weights: Float[Array, "R B K"]
    variances: Float[Array, "R B K"]
    errors: Float[Array, "R B 3"]

    def explained(self) -> Float[Array, " K"]:
        """Each feature's part w_k · ⟨feature_k, target⟩ / |target|² of the last regression's fit; maybe negative."""
        units, moments = ratio(self.size, self.size.max()) ** 2, self.moments[-1]
        return ratio(product(units, self.weights[-1] * moments[:, :-1, -1]), product(units, moments[:, -1, -1]))


class Prior(NamedTuple):
    """Of the weights, before any evidence."""

    mean: Float[Array, " K"]
    variance: Float[Array, " K"]


class Stacking(Module):
    """Stacked regression (Breiman, 1996), online: discounted ridge regressions, blended by their recent errors.

    Attributes:
      memories: the episodes that each regression remembers.
      sharpness: a regression's share of the blend is in proportion to its error to minus this power.
      error_memory, size_memory: the episodes over which that error, and the features' size, are averaged.
      outlier: an episode over about this many times the usual size counts as no larger.
      bands: where to cut the cosine series over the steps. Each band has weights of its own, so a change that all steps
        share is followed closely, while a step's own noise is averaged away. With none there is one band.
    """

    memories: tuple[float, ...] = (50.0, 1000.0)
    sharpness: float = 20.0
    error_memory: float = 30.0
    size_memory: float = 100.0
    outlier: float = 10.0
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
        """Learn from an episode's features and, last, its target, if that is `known`. An entry below `floor` is rounding."""
        learns, dtype = known.astype(sample.dtype), sample.dtype
        count, rows = old.count + learns, self.split(sample).reshape(len(old.size), len(sample), -1)
        now = jnp.abs(rows).mean((1, 2))
        capped = jnp.where(old.size > floor, jnp.minimum(now, self.outlier * old.size), now)
        size = old.size + learns * (capped - old.size) / jnp.clip(count, 1, self.size_memory)
        rows *= ratio(learns, (size + now / self.outlier + floor) * rows.shape[-1] ** 0.5)[:, None, None]
        products = product(rows, rows.mT)

        signed = jnp.concatenate([-old.weights, jnp.ones_like(old.weights[..., :1])], -1)
        scores, is_feature = (
            einsum("rbk,bkl->rbl", signed, products),
            (np.arange(len(sample)) < len(prior.mean))[None, None],
        )
        energies = jnp.broadcast_to(jnp.diagonal(products, 0, 1, 2), scores.shape)
        errors = jnp.stack([scores * signed, *(jnp.where(is_feature, own, 0) for own in (scores**2, energies))], 2).sum(
            -1
        )
        spans = jnp.asarray([[[self.error_memory, own, own]] for own in self.memories], dtype)
        errors = old.errors + learns * (jnp.abs(errors) - old.errors) / jnp.clip(count, 1, spans)

        moments = (1 - learns / spans[..., 2:, None]) * old.moments + products[None]
        penalties = (ratio(errors[..., 1:2], errors[..., 2:]) + _LEAST_ERROR) / old.variances
        inverse, decided = self.ridge.invert(moments[..., :-1, :-1], penalties)
        unexplained = product(moments[..., :-1, :], jnp.append(-prior.mean, 1))
        apart = product(inverse, unexplained[..., None])[..., 0]
        variances = self.ridge.variances(apart**2, decided, prior.variance[None, None])
        return StackingState(count, size, moments, prior.mean[None, None] + apart, variances, errors)

    def weights(self, state: StackingState) -> Float[Array, "B K"]:
        shares = jax.nn.softmax(-self.sharpness * jnp.log(state.errors[..., :1] + _LEAST_ERROR), 0)
        return (shares * state.weights).sum(0)

    def split(self, values: Float[Array, "K N W"]) -> Float[Array, "B K N W"]:
        """Into bands, whose sum is `values`."""
        if not self.bands:
            return values[None]
        cosines, masks = self._cosines(values)
        smooth = einsum("bqn,kqw->bknw", masks[..., None] * cosines[None], einsum("qn,knw->kqw", cosines, values))
        return smooth.at[-1].add(values)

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
