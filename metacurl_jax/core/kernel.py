"""One step of the dynamics, forwards on masses and backwards on values, for L learners at once.

The L *lanes* are the innermost axis, merged with the states: a function of the state is `[X·L]`, and one of the
state and action is `[A, X·L]`. Gathers and scatters then move whole vectors, and all else is one flat loop.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.fence import fence
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.routes import Routes, row_routes

_UNROLL = 12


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
    """The law `[X·L]` of the next state, from the occupancy `[A, X·L]` of one step."""
    lanes = mass.shape[1] // states
    mass = fence(mass).reshape(-1, lanes)
    if step.routes is None:
        return jnp.matmul(step.probabilities[..., 0], mass, precision="highest").ravel()
    entry, successors = step.routes.entry, step.routes.successors
    junctions = successors.shape[1]
    arrived = jnp.zeros((states, lanes), mass.dtype)
    if entry is not None:
        pooled = _scatter(jnp.zeros((junctions + states * step.routes.direct, lanes), mass.dtype), entry, mass)
        mass, arrived = pooled[:junctions], pooled[junctions:] if step.routes.direct else arrived
    if junctions:
        arrived = _scatter(arrived, successors.ravel(), fence(step.probabilities * mass).reshape(-1, lanes))
    return arrived.ravel()


def pull(step: Kernel, value: Array, states: int) -> Array:
    """The expectation `[A, X·L]` of the next state's value `[X·L]`."""
    by_state = value.reshape(states, -1)
    if step.routes is None:
        return jnp.matmul(step.probabilities[..., 0].T, by_state, precision="highest").reshape(-1, value.size)
    entry, successors = step.routes.entry, step.routes.successors
    expected = by_state
    if successors.shape[1]:
        expected = total(step.probabilities * fence(_gather(by_state, successors)))
        if step.routes.direct:
            expected = fence(jnp.concatenate([expected, by_state]))
    if entry is not None:
        expected = fence(_gather(expected, entry))
    return expected.reshape(-1, value.size)


def scan_steps(body: Callable[..., Any], carry: Any, tables: Any, horizon: int, reverse: bool = False) -> Any:
    """`lax.scan` over the horizon. A leaf of `tables` whose leading axis is 1 serves every step."""
    leaves, tree = jax.tree.flatten(tables)
    constant = [leaf[0] if len(leaf) != horizon else None for leaf in leaves]
    varying = [leaf if len(leaf) == horizon else None for leaf in leaves]

    def step(carry: Any, rows: list[Any]) -> Any:
        merged = [fixed if row is None else row for fixed, row in zip(constant, rows, strict=True)]
        return body(carry, *jax.tree.unflatten(tree, merged))

    return lax.scan(step, carry, varying, length=horizon, reverse=reverse)


def _gather(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _scatter(table: Array, index: Array, updates: Array) -> Array:
    # In the form that XLA would rewrite it to, which otherwise costs a copy.
    axes = lax.ScatterDimensionNumbers((1, 2), inserted_window_dims=(), scatter_dims_to_operand_dims=(0,))
    return lax.scatter_add(table, index[:, None], updates[:, None], axes, mode="promise_in_bounds")
