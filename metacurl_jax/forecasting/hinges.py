"""Features of covariates that come in any unit."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product, ratio
from metacurl_jax.core.modules import Module

# A deviation below this share of the mean is rounding.
_ROUNDING = 1e-6
_GRID_POINTS = 65


class Spread(NamedTuple):
    """Of each covariate: the episodes in which it was known, its mean, and its mean absolute deviation."""

    seen: Float[Array, " D"]
    mean: Float[Array, " D"]
    deviation: Float[Array, " D"]


class Hinges(Module):
    """K features of a covariate z: u = (z - mean) / deviation, and a rounded hinge of u at each knot.

    The mean and the deviation are running ones, so the knots move while the seasons show the covariate's range. Sums
    over the past would then be of other features than today's. `update` gives the linear map that brings them up to
    date. The hinges are rounded so that this map is nearly exact.

    Attributes:
      knots: in deviations from the mean. A hinge rises away from the mean.
      width: of the rounding, in deviations.
      reach: a value further from the mean than so many deviations counts as that far.
      memory: the episodes that the mean and the deviation remember.
    """

    knots: tuple[float, ...] = eqx.field(static=True, default=(-2.0, -1.0, 0.0, 1.0, 2.0))
    width: float = eqx.field(static=True, default=0.4)
    reach: float = eqx.field(static=True, default=8.0)
    memory: float = 1000.0

    @property
    def size(self) -> int:
        """K."""
        return 1 + len(self.knots)

    def __call__(self, spread: Spread, values: Float[Array, "S D"]) -> Float[Array, "S D K"]:
        standard = ratio(values - spread.mean[None], _unit(spread)[None])
        return jnp.moveaxis(self._basis(standard.clip(-self.reach, self.reach), jnp), 0, -1)

    def update(self, old: Spread, values: Float[Array, "S D"]) -> tuple[Spread, Float[Array, "D K K+1"]]:
        """The spread with an episode's values, of which NaN are unknown; and the map from (old features, 1) to new."""
        known, dtype = jnp.isfinite(values), values.dtype
        shares = ratio(known.astype(dtype), known.sum(0, keepdims=True, dtype=dtype))
        count = jnp.minimum(old.seen + shares.sum(0), self.memory)
        varied = old.deviation > _ROUNDING * jnp.abs(old.mean)
        step = ratio(shares.sum(0), count)
        bound = jnp.where(varied, self.reach * old.deviation, jnp.inf)
        apart = (jnp.where(known, values, old.mean[None]) - old.mean[None]).clip(-bound[None], bound[None])
        shift = step * (shares * apart).sum(0)
        of_old = jnp.where(old.seen > 0, jnp.maximum(old.deviation, jnp.abs(shift)), 0)
        of_new = (shares * jnp.abs(apart - shift[None])).sum(0)
        new = Spread(count, old.mean + shift, of_old + step * (of_new - of_old))

        # Least squares on a grid of the old u, weighted towards where most values lie. Only the change is fitted, so
        # knots that stand still leave the features exactly as they are.
        grid = np.linspace(-self.reach, self.reach, _GRID_POINTS)
        weights, basis = 1 / (1 + (grid[:, None] / 2) ** 4), self._basis(grid, np)
        fit = weights * np.linalg.pinv(weights * np.c_[basis.T, np.ones_like(grid)]).T
        seen = jnp.where(old.seen > 0, shift, 0)
        moved = ratio(_unit(old)[:, None] * grid[None].astype(dtype) - seen[:, None], _unit(new)[:, None])
        change = product(self._basis(moved, jnp) - basis[:, None].astype(dtype), fit.astype(dtype))
        return new, jnp.eye(self.size, self.size + 1, dtype=dtype)[None] + change.swapaxes(0, 1)

    def _basis(self, standard: Any, numpy: Any) -> Any:
        """The K features, along a new first axis."""
        knots = np.array(self.knots, standard.dtype).reshape(-1, *[1] * standard.ndim)
        beyond = (standard[None] - knots) * np.where(knots < 0, -1, 1).astype(knots.dtype)
        return numpy.concatenate([standard[None], self.width * numpy.logaddexp(beyond / self.width, 0)])


def _unit(spread: Spread) -> Float[Array, " D"]:
    return spread.deviation + _ROUNDING * jnp.abs(spread.mean)
