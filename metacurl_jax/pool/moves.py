"""One step of the dynamics, forwards on masses and backwards on values, for all lanes at once."""

import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from metacurl_jax.core.routes import Routes
from metacurl_jax.pool import backend
from metacurl_jax.pool.backend import UNROLL, VECTOR, WINDOW
from metacurl_jax.pool.fence import fence

# Up to this many entries, a sum is short enough for one scalar loop.
_FEW_ENTRIES = 2048


class Move(NamedTuple):
    """One step of a `Kernel`. In its probabilities, an axis J or L of length 1 serves all. Or they are a matrix."""

    routes: Routes
    probabilities: Float[Array, "E J L"] | Float[Array, "X J"]


def fold(
    combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], array: Array, fenced: bool = True
) -> Array:
    """Reduce the leading axis. A short one is unrolled, which XLA's CPU backend vectorises better."""
    result = functools.reduce(combine, list(array)) if len(array) <= UNROLL else reduce(array, axis=0)
    return fence(result) if fenced else result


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


def for_pushing(routes: Routes) -> Routes:
    """With the successors counted from the first junction, as the entries are."""
    first = 0 if routes.entry is None else _junctions(routes)
    return routes._replace(successors=jax.tree.map(lambda table: table + first, routes.successors))


def _junctions(routes: Routes) -> int:
    return sum(table.shape[-1] for table in jax.tree.leaves(routes.successors))


def _groups(move: Move) -> Iterator[tuple[int, Move]]:
    """The first junction of each group that has any, and its move, with the weights taken into the probabilities."""
    routes, first = move.routes, 0
    parts = routes.successors, routes.weights, move.probabilities
    for successors, weights, probabilities in zip(*parts, strict=True) if isinstance(parts[0], tuple) else [parts]:
        if weights is not None:
            probabilities = probabilities * weights[..., None].astype(probabilities.dtype)
        if successors.shape[-1]:
            yield first, Move(routes._replace(successors=successors, weights=None), probabilities)
        first += successors.shape[-1]


def push(move: Move, mass: Float[Array, "A X*L"], states: int) -> Float[Array, "#J+X L"]:
    """From the fenced occupancy of one step, along routes `for_pushing`. The last X rows are the next state's law."""
    entry, pooled = move.routes.entry, mass.reshape(-1, mass.shape[1] // states)
    if entry is not None:  # The mass at each junction, and after it that which has gone straight to its next state.
        pooled = _scatter(jnp.zeros((_junctions(move.routes) + states, pooled.shape[1]), mass.dtype), entry, pooled)
    for first, group in _groups(move):
        pooled = _spread(group, pooled, first, states)
    return pooled


def _spread(move: Move, pooled: Array, first: int, states: int) -> Array:
    """`pooled`, once the noise has spread the mass of one group of junctions."""
    (entry, successors, *_), probabilities = move
    if probabilities.ndim == 2:
        spread = jnp.matmul(probabilities, pooled[: successors.shape[1]], precision="highest")
        return spread if entry is None else pooled[successors.shape[1] :] + spread
    arrived = jnp.zeros((states, pooled.shape[1]), pooled.dtype) if entry is None else pooled
    return _trimmed(move, lambda successors: _into_states(successors, probabilities, pooled[first:], arrived, states))


def _trimmed(move: Move, function: Callable[[Array], Array]) -> Array:
    """`function(successors)`. A law of many outcomes for each lane makes padding dear, so a lone junction sheds it."""
    (_, successors, used, _), (outcomes, _, lanes) = move.routes, move.probabilities.shape
    if used is None or outcomes <= UNROLL or lanes == 1 or not backend.is_cpu():
        return function(successors)
    return lax.cond(used <= 1, lambda: function(successors[:, :1]), lambda: function(successors))


def _into_states(
    successors: Int[Array, "E J"], probabilities: Float[Array, "E J L"], mass: Array, arrived: Array, states: int
) -> Array:
    """The mass in the first J rows of `mass`, as the noise spreads it, added to the last X rows of `arrived`."""
    (outcomes, junctions), lanes = successors.shape, arrived.shape[1]
    mass = mass[:junctions]
    if probabilities.shape[1] == 1 and junctions > 2 * states and outcomes <= UNROLL and lanes >= VECTOR:
        # Weigh the mass after it has moved, when there are fewer entries.
        nothing, pairs = jnp.zeros_like(arrived), _by_outcome(probabilities, successors)
        return sum((chance * _scatter(nothing, targets, mass) for chance, targets in pairs), arrived)
    return _scatter(arrived, successors.ravel(), fence(probabilities * mass[None]).reshape(-1, lanes))


def pull(move: Move, value: Float[Array, " X*L"], states: int) -> Float[Array, "A*X L"]:
    """The expectation of the next state's value.

    It is not fenced. In this shape a gather is vectorised together with its consumer, and alone it is not.
    """
    entry, by_state = move.routes.entry, value.reshape(states, -1)
    if not (expected := [_at_junctions(group, by_state) for _, group in _groups(move)]):
        return _gather(by_state, entry)
    if entry is None:
        return expected[0]
    ahead = jnp.concatenate([*expected, by_state])
    return _gather(fence(ahead) if ahead.shape[1] == 1 else ahead, entry)


def _at_junctions(move: Move, by_state: Float[Array, "X L"]) -> Float[Array, "J L"]:
    routes, probabilities = move
    if probabilities.ndim == 2:
        return jnp.matmul(probabilities.T, by_state, precision="highest")

    def expected(successors: Array) -> Array:
        own = _expectation(probabilities, successors, by_state, fenced=routes.entry is not None)
        return jnp.broadcast_to(own, (routes.successors.shape[1], by_state.shape[1]))

    return _trimmed(move, expected)


def _expectation(
    probabilities: Float[Array, "E J L"], successors: Int[Array, "E J"], by_state: Float[Array, "X L"], fenced: bool
) -> Float[Array, "J L"]:
    if len(successors) > UNROLL or by_state.shape[1] == 1:
        return total(fence(probabilities * _gather(by_state, successors)))
    terms = (chance * _gather(by_state, targets) for chance, targets in _by_outcome(probabilities, successors))
    expected = functools.reduce(operator.add, terms)
    return fence(expected) if fenced else expected


def _by_outcome(probabilities: Array, successors: Array) -> Iterator[tuple[Array, Array]]:
    # A loop that takes several slices of something that it also computes is not vectorised, however small that is.
    return zip(fence(probabilities, always=True), successors, strict=True)


def _gather(table: Array, index: Any) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(table: Array, index: Array, updates: Array) -> Array:
    # In the form that XLA would rewrite it to, which otherwise costs a copy.
    axes = lax.ScatterDimensionNumbers((1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,))
    return lax.scatter_add(table, index[:, None], updates[:, None], axes, mode="promise_in_bounds")
