"""One step of the dynamics, forwards on masses and backwards on values, for L learners at once.

The L *lanes* are the innermost axis, merged with the states: a function of the state is `[X·L]`, and one of the
state and action is `[A, X·L]`. Gathers and scatters then move whole vectors, and all else is one flat loop.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.fence import fence
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.routes import Routes, Sources, row_routes

_UNROLL = 12
# XLA shares a longer sum of gathers out among threads, and waking them costs more than the sum.
_TERMS = 4
# From this size on, a few gathers for each target beat one scatter.
_WIDE_LANES, _WIDE_ENTRIES = 32, 2048


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """Routes, and the law of the noise at their junctions.

    Attributes:
      routes: None for a dense kernel, where outcome e is state e and every row is a junction.
      probabilities: `[N, E, J or 1, L or 1]`.
    """

    routes: Routes | None
    probabilities: Array


def kernel_of(mdp: MDP, noise: Array) -> Kernel:
    """The kernel of a law `[E]`, `[N,E]` or `[N,X,A,E]` that all lanes share."""
    if noise.ndim < 4:
        return Kernel(mdp._routes, jnp.broadcast_to(noise, (mdp.horizon, mdp.num_outcomes))[:, :, None, None])
    routes = None if mdp._dense else row_routes(mdp.next_state.reshape(-1, *noise.shape[1:]))
    return Kernel(routes, noise.transpose(0, 3, 2, 1).reshape(mdp.horizon, mdp.num_outcomes, -1, 1))


def fold(combine: Callable[[Array, Array], Array], reduce: Callable[..., Array], array: Array) -> Array:
    """Reduce the leading axis. A short one is unrolled, which XLA's CPU backend vectorises better."""
    return fence(functools.reduce(combine, list(array)) if len(array) <= _UNROLL else reduce(array, axis=0))


total = functools.partial(fold, operator.add, jnp.sum)
# A select, because `jnp.minimum` spends extra instructions on NaN.
least = functools.partial(fold, lambda a, b: jnp.where(a < b, a, b), jnp.min)


def push(step: Kernel, mass: Array, states: int) -> Array:
    """The law `[X·L]` of the next state, from the fenced occupancy `[A, X·L]` of one step."""
    lanes, routes = mass.shape[1] // states, step.routes
    mass = mass.reshape(-1, lanes)
    if routes is None:
        return jnp.matmul(step.probabilities[..., 0], mass, precision="highest").ravel()
    outcomes, junctions = routes.successors.shape
    wide, one_law = lanes >= _WIDE_LANES and states * lanes >= _WIDE_ENTRIES, step.probabilities.shape[1] == 1
    arrived = nothing = jnp.zeros((states, lanes), mass.dtype)
    if routes.entry is not None:
        if wide and routes.into_junctions is not None:
            pooled = _collect(routes.into_junctions, functools.partial(_gather, mass))
        else:
            pooled = _scatter(jnp.zeros((junctions + states * routes.direct, lanes), mass.dtype), routes.entry, mass)
        mass, arrived = pooled[:junctions], pooled[junctions:] if routes.direct else arrived
    if wide and one_law and routes.into_states is not None:
        chances = fence(step.probabilities[:, 0], always=True)

        def flow(at: Array) -> Array:
            return _gather(chances, lax.div(at, jnp.int32(junctions))) * _gather(
                mass, lax.rem(at, jnp.int32(junctions))
            )

        arrived += _collect(routes.into_states, flow)
    elif junctions > 2 * states and outcomes <= _UNROLL and one_law and lanes >= 8:
        # Weigh the mass after it has moved, when there are fewer entries.
        for chance, targets in _by_outcome(step.probabilities, routes.successors):
            arrived += chance * _scatter(nothing, targets, mass)
    elif junctions:
        arrived = _scatter(arrived, routes.successors.ravel(), fence(step.probabilities * mass).reshape(-1, lanes))
    return arrived.ravel()


def pull(step: Kernel, value: Array, states: int) -> Array:
    """The expectation `[A·X, L]` of the next state's value `[X·L]`.

    It is not fenced. In this shape a gather is vectorised together with its consumer, and alone it is not.
    """
    by_state = fence(value).reshape(states, -1)
    if step.routes is None:
        return jnp.matmul(step.probabilities[..., 0].T, by_state, precision="highest")
    entry, successors = step.routes.entry, step.routes.successors
    expected = by_state
    if successors.shape[1]:
        expected = _expectation(step.probabilities, successors, by_state)
        if step.routes.direct:
            expected = jnp.concatenate([fence(expected), by_state])
    return expected if entry is None else _gather(fence(expected), entry)


def _expectation(probabilities: Array, successors: Array, by_state: Array) -> Array:
    if len(successors) > _UNROLL or by_state.shape[1] == 1:
        return total(fence(probabilities * _gather(by_state, successors)))
    return _add(chance * _gather(by_state, targets) for chance, targets in _by_outcome(probabilities, successors))


def _collect(sources: Sources, read: Callable[[Array], Array]) -> Array:
    """What a scatter would give, by gathers: it needs no zeros to start from, and no buffer of the terms."""
    terms = (read(positions) for positions in sources.positions)
    if sources.used is not None:
        terms = (jnp.where(used[:, None], term, 0) for used, term in zip(sources.used, terms, strict=True))
    return fence(_add(terms))


def _add(terms: Iterator[Array]) -> Array:
    result = next(terms)
    for count, term in enumerate(terms, 1):
        result = (result if count % _TERMS else fence(result)) + term
    return result


def _by_outcome(probabilities: Array, successors: Array) -> Iterator[tuple[Array, Array]]:
    # A loop that takes several slices of something that it also computes is not vectorised, however small that is.
    return zip(fence(probabilities, always=True), successors, strict=True)


def _gather(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(table: Array, index: Array, updates: Array) -> Array:
    # In the form that XLA would rewrite it to, which otherwise costs a copy.
    axes = lax.ScatterDimensionNumbers((1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,))
    return lax.scatter_add(table, index[:, None], updates[:, None], axes, mode="promise_in_bounds")
