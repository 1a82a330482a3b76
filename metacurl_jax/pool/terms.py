"""Helpers to write objectives with. Each takes the occupancies of L policies as a pool holds them.

An expression in `mu`, `table(...)` and scalars has an entry for each step, state, action and policy, and `total` sums
it to one value for each policy.
"""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Occupancy
from metacurl_jax.pool import backend, sweeps
from metacurl_jax.pool.fence import fence, summand
from metacurl_jax.pool.kernel import Kernel
from metacurl_jax.pool.lanes import ByLane, SideBySide, flip
from metacurl_jax.pool.moves import summed
from metacurl_jax.pool.shortcut import with_tangent_of
from metacurl_jax.pool.table import Table

__all__ = ["Mus", "SideBySide", "Values"]

Mus: TypeAlias = Float[Array, "N A X L"]
Values: TypeAlias = ByLane

# From this size on, XLA's CPU backend reduces long rows more slowly than it multiplies them: up to 15 times.
_MANY_TERMS = 2**15
# Up to this many results, it multiplies long rows one by one up to 7 times as fast as together.
_FEW_LEVELS = 32


def shape(mu: Mus) -> tuple[int, int, int]:
    """(N, X, A)."""
    return mu.shape[0], mu.shape[2], mu.shape[1]


def table(array: Float[Array, "*N X A"]) -> Float[Array, "#N A X 1"]:
    """Laid out to combine with `mu`."""
    return flip(array if array.ndim == 3 else array[None])[..., None]


def one(mu: Occupancy) -> Mus:
    """A single occupancy."""
    return table(mu)


def of_table(mu: Table) -> Mus:
    return mu.lane[..., None]


def alike(array: Array) -> Array:
    """The same for every policy: laid out to combine with the result of `by_state` or of `levels`."""
    return array.reshape(*[1] * (2 - array.ndim), *array.shape, 1)


def by_state(mu: Mus) -> Float[Array, "N X L"]:
    return mu.sum(1)


def over_steps(terms: Float[Array, "N A X L"]) -> Float[Array, "1 A X L"]:
    """The sum over the steps, to combine with a `table` of one step."""
    return terms.sum(0, keepdims=True)


def levels(features: Float[Array, "#N X A M"], mu: Mus) -> Float[Array, "N M L"]:
    """⟨features, μ_n⟩ at each step, for each of M features."""
    rows = features.transpose(0, 3, 2, 1).reshape(len(features), features.shape[-1], -1)
    columns = mu.reshape(len(mu), -1, mu.shape[-1])
    if len(rows) == 1 and mu.shape[-1] == 1:
        return jnp.matmul(columns[..., 0], rows[0].T, precision="highest")[..., None]
    few = backend.is_cpu() and mu.shape[-1] > 1 and rows.shape[1] * mu.shape[-1] <= _FEW_LEVELS
    return (with_tangent_of(_row_by_row, _by_sums) if few else _by_step)(rows, columns)


def _by_step(rows: Float[Array, "#N M K"], columns: Float[Array, "N K L"]) -> Float[Array, "N M L"]:
    """One product per step: a single large one would have to transpose the lanes."""
    return jnp.matmul(jnp.broadcast_to(rows, (len(columns), *rows.shape[1:])), columns, precision="highest")


def _row_by_row(rows: Float[Array, "#N M K"], columns: Float[Array, "N K L"]) -> Float[Array, "N M L"]:
    return jnp.concatenate([_by_step(row, columns) for row in jnp.split(rows, rows.shape[1], axis=1)], axis=1)


def _by_sums(rows: Float[Array, "#N M K"], columns: Float[Array, "N K L"]) -> Float[Array, "N M L"]:
    """Slow, but its transpose is one pass that leaves the lanes where they are."""
    return jnp.stack([fence((row[..., None] * columns).sum(1)) for row in rows.swapaxes(0, 1)], axis=1)


def after_past(past: Occupancy, step: Array, mu: Mus) -> Mus:
    """`past` before a step, and from there on `mu`, whose step 0 is that step."""
    return jnp.where(jnp.arange(len(mu))[:, None, None, None] < step, table(past), jnp.roll(mu, step, 0))


def last_step(mu: Mus) -> Float[Array, "1 A X L"]:
    return mu[-1:]


def final_law(mdp: MDP, kernel: Kernel, mu: Mus) -> Float[Array, "X L"]:
    """The law of the state after the last step."""
    return sweeps.final_law(mdp, kernel, last_step(mu).reshape(1, mu.shape[1], -1)).reshape(mu.shape[2:])


def total(terms: Float[Array, "... L"], by_step: Float[Array, " N+1"] | None = None) -> Values:
    """With `by_step`, the leading axis is the steps, and each gets its weight."""
    if by_step is not None:
        terms = terms * by_step[:-1].reshape(-1, *[1] * (terms.ndim - 1))
    terms = summand(terms)
    # The leading axes go first, while the rows are long; this also keeps the rounding of float32 small.
    rows = terms.reshape(-1, terms.shape[-2] * terms.shape[-1])
    added = _sum_by_product(rows) if backend.is_cpu() and rows.size >= _MANY_TERMS else summed(rows)
    return added.reshape(terms.shape[-2:]).sum(0)


@jax.custom_jvp
def _sum_by_product(rows: Array) -> Array:
    return jnp.matmul(jnp.ones(len(rows), rows.dtype), rows, precision="highest")


_sum_by_product.defjvp(lambda primals, tangents: (_sum_by_product(primals[0]), tangents[0].sum(0)))


def each(function: Callable[[Occupancy], Array], mu: Mus) -> Float[Array, "... L"]:
    """A function of one occupancy, as users write it, of each."""
    if mu.shape[-1] == 1:
        return function(flip(mu[..., 0]))[..., None]
    return jax.vmap(lambda lane: function(flip(lane)), in_axes=-1, out_axes=-1)(mu)


def listed(results: Float[Array, "... L"]) -> Float[Array, "R L"]:
    """Each policy's results, in one list."""
    return results.reshape(-1, results.shape[-1])


def each_list(function: Callable[[Float[Array, " R"]], Array], lists: Float[Array, "R L"]) -> Values:
    return function(only(lists))[None] if lists.shape[-1] == 1 else jax.vmap(function, in_axes=-1)(lists)


def only(results: Float[Array, "... 1"]) -> Array:
    """The result for `one` occupancy."""
    return results[..., 0]
