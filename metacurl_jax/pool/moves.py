"""One step of the dynamics, forwards on masses and backwards on values, for all lanes at once."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from metacurl_jax.core.routes import Routes, Sources
from metacurl_jax.pool.backend import UNROLL, VECTOR, WINDOW
from metacurl_jax.pool.fence import fence

# From this size on, a few gathers for each target beat one scatter.
_WIDE_LANES, _WIDE_ENTRIES = 32, 2048
# Up to this many entries, a sum is short enough for one scalar loop.
_FEW_ENTRIES = 2048


class Move(NamedTuple):
    """One step of a `Kernel`. In its probabilities, an axis J or L of length 1 serves all."""

    routes: Routes | None
    probabilities: Float[Array, "E J L"]


def fold(combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], array: Array) -> Array:
    """Reduce the leading axis. A short one is unrolled, which XLA's CPU backend vectorises better."""
    return fence(functools.reduce(combine, list(array)) if len(array) <= UNROLL else reduce(array, axis=0))


def summed(array: Array, axis: int = 0) -> Array:
    """`array.sum(axis)`. A small array is first folded to a short axis, so that the sum takes one kernel."""
    if array.size > _FEW_ENTRIES or not WINDOW < array.shape[axis] <= UNROLL * WINDOW:
        return array.sum(axis)
    *pieces, last = jnp.split(array, list(range(WINDOW, array.shape[axis], WINDOW)), axis)
    last = jnp.pad(last, [(0, whole - part) for whole, part in zip(pieces[0].shape, last.shape, strict=True)])
    return sum(pieces, last).sum(axis)


total = functools.partial(fold, operator.add, jnp.sum)
# A select, because `jnp.minimum` spends extra instructions on NaN.
least = functools.partial(fold, lambda a, b: jnp.where(a < b, a, b), jnp.min)


def as_rows(tables: Float[Array, "H ..."]) -> Float[Array, "H size"]:
    """Each table as one row in memory. XLA does not vectorise a loop over a broadcast that is flattened inside it."""
    return fence(tables).reshape(len(tables), -1)


def push(move: Move, mass: Float[Array, "A X*L"], states: int) -> Float[Array, " X*L"]:
    """The law of the next state, from the fenced occupancy of one step."""
    routes, probabilities = move
    by_row = mass.reshape(-1, mass.shape[1] // states)
    if routes is None:
        return jnp.matmul(probabilities[..., 0], by_row, precision="highest").ravel()
    return _into_states(routes, probabilities, *_into_junctions(routes, by_row, states)).ravel()


def _is_wide(states: int, lanes: int) -> bool:
    return lanes >= _WIDE_LANES and states * lanes >= _WIDE_ENTRIES


def _into_junctions(
    routes: Routes, by_row: Float[Array, "A*X L"], states: int
) -> tuple[Float[Array, "J L"], Float[Array, "X L"]]:
    """The mass at each junction, and that which has gone straight to its next state."""
    junctions, lanes = routes.successors.shape[1], by_row.shape[1]
    # Zeros that wait for the last law to be read can take its place in memory. Constant ones need two more copies.
    nothing = 0 * lax.stop_gradient(by_row[:states])
    if routes.entry is None:
        return by_row, nothing
    if _is_wide(states, lanes) and routes.into_junctions is not None:
        pooled = _collect(routes.into_junctions, functools.partial(_gather, by_row))
    else:
        pooled = _scatter(jnp.zeros((junctions + states * routes.direct, lanes), by_row.dtype), routes.entry, by_row)
    return pooled[:junctions], pooled[junctions:] if routes.direct else nothing


def _into_states(
    routes: Routes, probabilities: Float[Array, "E J L"], mass: Float[Array, "J L"], arrived: Float[Array, "X L"]
) -> Float[Array, "X L"]:
    """`arrived`, plus the junctions' mass as the noise spreads it."""
    (outcomes, junctions), (states, lanes) = routes.successors.shape, arrived.shape
    one_law = probabilities.shape[1] == 1
    if one_law and _is_wide(states, lanes) and routes.into_states is not None:
        chances, count = probabilities[:, 0], jnp.int32(junctions)
        return arrived + _collect(
            routes.into_states, lambda at: _gather(chances, lax.div(at, count)) * _gather(mass, lax.rem(at, count))
        )
    if one_law and junctions > 2 * states and outcomes <= UNROLL and lanes >= VECTOR:
        # Weigh the mass after it has moved, when there are fewer entries.
        nothing, pairs = jnp.zeros_like(arrived), _by_outcome(probabilities, routes.successors)
        return sum((chance * _scatter(nothing, targets, mass) for chance, targets in pairs), arrived)
    if not junctions:
        return arrived
    return _scatter(arrived, routes.successors.ravel(), fence(probabilities * mass[None]).reshape(-1, lanes))


def pull(move: Move, value: Float[Array, " X*L"], states: int) -> Float[Array, "A*X L"]:
    """The expectation of the next state's value.

    It is not fenced. In this shape a gather is vectorised together with its consumer, and alone it is not.
    """
    routes, probabilities = move
    by_state = fence(value, stored=True).reshape(states, -1)
    if routes is None:
        return jnp.matmul(probabilities[..., 0].T, by_state, precision="highest")
    if routes.entry is None:
        return _expectation(probabilities, routes.successors, by_state, fenced=False)
    if not routes.successors.shape[1]:
        return _gather(by_state, routes.entry)
    expected = _expectation(probabilities, routes.successors, by_state, fenced=True)
    return _gather(jnp.concatenate([expected, by_state]) if routes.direct else expected, routes.entry)


def _expectation(
    probabilities: Float[Array, "E J L"], successors: Int[Array, "E J"], by_state: Float[Array, "X L"], fenced: bool
) -> Float[Array, "J L"]:
    if len(successors) > UNROLL or by_state.shape[1] == 1:
        return total(fence(probabilities * _gather(by_state, successors)))
    terms = (chance * _gather(by_state, targets) for chance, targets in _by_outcome(probabilities, successors))
    expected = functools.reduce(operator.add, terms)
    return fence(expected) if fenced else expected


def _collect(sources: Sources, read: Callable[[Array], Array]) -> Array:
    """What a scatter would give, by gathers: it needs no zeros to start from, and no buffer of the terms."""
    terms = (read(positions) for positions in sources.positions)
    if sources.used is not None:
        terms = (jnp.where(used[:, None], term, 0) for used, term in zip(sources.used, terms, strict=True))
    return fence(functools.reduce(operator.add, terms))


def _by_outcome(probabilities: Array, successors: Array) -> Iterator[tuple[Array, Array]]:
    # A loop that takes several slices of something that it also computes is not vectorised, however small that is.
    return zip(fence(probabilities, always=True), successors, strict=True)


def _gather(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(table: Array, index: Array, updates: Array) -> Array:
    # In the form that XLA would rewrite it to, which otherwise costs a copy.
    axes = lax.ScatterDimensionNumbers((1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,))
    return lax.scatter_add(table, index[:, None], updates[:, None], axes, mode="promise_in_bounds")
