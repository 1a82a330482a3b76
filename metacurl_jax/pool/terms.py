"""The words in which objectives are written. Each takes the occupancies of L policies as a pool holds them.

An expression in `mu`, `table(...)` and scalars has an entry for each step, state, action and policy, and `total` sums
it to one value for each policy.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Occupancy, Scalar
from metacurl_jax.pool.fence import fence_value
from metacurl_jax.pool.lanes import ByLane, SideBySide, flip

__all__ = ["Mus", "SideBySide", "Values", "alike", "by_state", "each", "levels", "one", "shape", "table", "total"]

Mus: TypeAlias = Float[Array, "N A X L"]
Values: TypeAlias = ByLane


def shape(mu: Mus) -> tuple[int, int, int]:
    """(N, X, A)."""
    return mu.shape[0], mu.shape[2], mu.shape[1]


def table(array: Float[Array, "*N X A"]) -> Float[Array, "*N A X 1"]:
    """Laid out to combine with `mu`."""
    return flip(array)[..., None]


def one(mu: Occupancy) -> Mus:
    """A single occupancy."""
    return table(mu)


def alike(array: Array) -> Array:
    """The same for every policy: laid out to combine with the result of `by_state` or of `levels`."""
    return array[..., None]


def by_state(mu: Mus) -> Float[Array, "N X L"]:
    return mu.sum(1)


def levels(features: Float[Array, "#N X A M"], mu: Mus) -> Float[Array, "N M L"]:
    """⟨features, μ_n⟩ at each step, for each of M features."""
    rows = features.transpose(0, 3, 2, 1).reshape(len(features), features.shape[-1], -1)
    columns = mu.reshape(len(mu), -1, mu.shape[-1])
    if len(rows) == 1 and mu.shape[-1] == 1:
        return jnp.matmul(columns[..., 0], rows[0].T, precision="highest")[..., None]
    # One product per step: a single large one would have to transpose the lanes.
    return jnp.matmul(jnp.broadcast_to(rows, (len(mu), *rows.shape[1:])), columns, precision="highest")


def total(terms: Float[Array, "... L"]) -> Values:
    terms = fence_value(terms)  # XLA's fused sums write out every broadcast that they read.
    # The leading axes go first, while the rows are long; this also keeps the rounding of float32 small.
    return terms.reshape(-1, terms.shape[-2] * terms.shape[-1]).sum(0).reshape(terms.shape[-2:]).sum(0)


def each(function: Callable[[Occupancy], Scalar], mu: Mus) -> Values:
    """A function of one occupancy, as users write it, of each."""
    if mu.shape[-1] == 1:
        return function(flip(mu[..., 0]))[None]
    return jax.vmap(lambda lane: function(flip(lane)), in_axes=-1)(mu)
