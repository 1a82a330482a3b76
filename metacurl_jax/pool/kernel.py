"""A law of the noise, laid out along the MDP's routes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from metacurl_jax.core.kinds import firsts
from metacurl_jax.core.mdp import MDP, routes_of
from metacurl_jax.core.mixed import MixedFleet, each_kind, law_stacks
from metacurl_jax.core.routes import Routes, by_junction, row_routes
from metacurl_jax.core.shapes import Noise, Scalar
from metacurl_jax.pool.backend import UNROLL

# A matrix product beats gathers and scatters up to this many states for each outcome, if the matrices stay in cache.
_STATES_PER_OUTCOME, _MOST_ENTRIES = 4, 2**22


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Kernel:
    """Routes, and the law of the noise at their J junctions, for each of K policies. An axis of length 1 serves all.

    Attributes:
      probabilities: of the outcomes. Or a matrix for each step, of the next states, which serves all policies.
        A mixed fleet has a tuple, with one array for each group of junctions.
      uniform_next: which policies move to a uniform state, whatever they do.
      discount: a factor on the next step's value, and the weights `[N]` that the costs already carry. One policy's
        mirror step and best response then work in each step's own unit, where no power of the factor underflows.
    """

    routes: Routes
    probabilities: Float[Array, "#N E #J #K"] | Float[Array, "#N X J"]
    uniform_next: Bool[Array, " #K"] | None = None
    discount: tuple[Scalar, Float[Array, " N"]] | None = None

    @property
    def dtype(self) -> Any:
        return jax.tree.leaves(self.probabilities)[0].dtype

    def uniform_where(self, uniform_next: Bool[Array, " #K"] | bool) -> Self:
        """The paper's estimate before any data, 1/X, which no law of the noise gives. Only forward passes read it."""
        return dataclasses.replace(self, uniform_next=jnp.atleast_1d(uniform_next))


def kernel_of(mdp: MDP, noise: Noise) -> Kernel:
    """The kernel of one law."""
    if isinstance(mdp, MixedFleet):
        return kernel_of_kinds(mdp, each_kind(mdp, kernel_of, law_stacks(mdp, noise)))
    if noise.ndim < 3:
        return kernel_by_junction(mdp, jnp.broadcast_to(noise, (mdp.horizon, mdp.num_outcomes))[:, :, None])
    noise = noise.reshape(-1, *noise.shape[-3:])
    laws, states = by_junction(noise), mdp.num_states
    if routes_of(mdp).weights is not None:
        return _by_successor(routes_of(mdp), laws[..., None])
    routes = row_routes(mdp.next_state.reshape(-1, *noise.shape[1:]))
    if mdp.num_outcomes != states:
        return Kernel(routes, laws[..., None])
    # If outcome e always leads to state e, as in a dense kernel, the laws are the matrices already.
    laws = jnp.broadcast_to(laws, (max(len(laws), len(routes.successors)), *laws.shape[1:]))
    is_dense = (mdp.next_state == jnp.arange(states)[(None,) * (mdp.next_state.ndim - 1)]).all()
    matrices = lax.cond(is_dense, lambda: laws, lambda: _matrices(routes.successors, laws, states))
    return Kernel(routes, matrices)


def kernel_by_junction(mdp: MDP, laws: Float[Array, "N E #J"]) -> Kernel:
    """With many outcomes and few junctions, it holds matrices. The padding of the routes then costs less."""
    routes, states, outcomes = routes_of(mdp), mdp.num_states, mdp.num_outcomes
    is_small = routes.entry is not None and mdp.horizon * states * routes.successors.shape[-1] <= _MOST_ENTRIES
    if is_small and outcomes > UNROLL and states <= _STATES_PER_OUTCOME * outcomes:
        return Kernel(routes, _matrices(routes.successors, laws, states))
    return _by_successor(routes, laws[..., None])


def kernel_of_each(mdp: MDP, laws: Float[Array, "N E K"]) -> Kernel:
    """The kernels of a pool whose members each have a law of their own."""
    if not isinstance(mdp, MixedFleet):
        return _by_successor(routes_of(mdp), laws[:, :, None])
    stacks = [stack.swapaxes(2, 3) for stack in mdp.layout.law_stacks(laws.swapaxes(1, 2), by_row=False)]
    return kernel_of_kinds(mdp, each_kind(mdp, kernel_of_each, stacks))


def kernel_of_kinds(fleet: MixedFleet, stacks: Sequence[Kernel]) -> Kernel:
    """A mixed fleet's, from each group's stack of kernels. A group's junctions lie in a row, kind after kind."""
    layout, counts = fleet.layout, [stack.routes.successors.shape[-1] for stack in stacks]
    sizes = [len(group) * count for group, count in zip(layout.groups, counts, strict=True)]
    entries, groups = [], []
    for group, stack, count, first in zip(layout.groups, stacks, counts, firsts(sizes), strict=True):
        states, actions = layout.states[group[0]], layout.actions[group[0]]
        offsets = firsts(layout.states)[list(group), None, None, None]
        to_junctions = first + count * np.arange(len(group), dtype=np.int32).reshape(offsets.shape)
        entry = jnp.arange(count, dtype=jnp.int32)[None, None] if stack.routes.entry is None else stack.routes.entry
        entry = entry.reshape(*entry.shape[:2], actions, states)
        entry = entry + jnp.where(entry < count, to_junctions, offsets + sum(sizes) - count)
        # No mass takes a spare action. Each stays in its state, since a scatter to one place is slow.
        own = offsets + sum(sizes) + np.arange(states, dtype=np.int32)
        spare = jnp.broadcast_to(own, (*entry.shape[:2], fleet.num_actions - actions, states))
        entries.append(jnp.concatenate([entry, spare], 2))
        groups += [_group(stack, offsets)] if count else []
    entry = layout.unstacked(entries, -1)
    nothing = jnp.zeros((1, 1, 0), jnp.int32), None, jnp.zeros((1, 1, 1, 1), stacks[0].dtype)
    successors, weights, chances = zip(*groups or [nothing], strict=True)
    return Kernel(Routes(entry.reshape(len(entry), -1), successors, None, weights), chances)  # type: ignore[arg-type]


def _group(stack: Kernel, first_states: Int[np.ndarray, "M 1 1 1"]) -> tuple[Array, Array | None, Array]:
    """The successors, weights and probabilities of a stack's junctions."""
    (_, successors, _, weights), chances = stack.routes, stack.probabilities
    count = successors.shape[-1]
    if chances.ndim == 4:  # A matrix has an outcome for each next state.
        successors, chances = jnp.arange(chances.shape[2], dtype=jnp.int32).reshape(1, 1, -1, 1), chances[..., None]
    chances = chances[0] if len(chances) == 1 else _in_a_row(chances, count)
    return _in_a_row(successors + first_states, count), None if weights is None else _in_a_row(weights, count), chances


def _in_a_row(stack: Any, junctions: int) -> Array:
    """`[M,N,E,#J,...]` as `[N,E,M·J,...]`."""
    whole = jnp.moveaxis(jnp.broadcast_to(stack, (*stack.shape[:3], junctions, *stack.shape[4:])), 0, 2)
    return whole.reshape(*whole.shape[:2], -1, *whole.shape[4:])


def _by_successor(routes: Routes, laws: Float[Array, "N E #J #K"]) -> Kernel:
    """An outcome's chance stands at each of its successors."""
    if routes.weights is None:
        return Kernel(routes, laws)
    return Kernel(routes, jnp.repeat(laws, routes.successors.shape[1] // laws.shape[1], axis=1))


def _matrices(successors: Int[Array, "#N E J"], laws: Float[Array, "N E #J"], states: int) -> Float[Array, "N X J"]:
    """The law of the next state from each junction."""
    junctions = successors.shape[-1]

    def matrix(successors: Array, law: Array) -> Array:
        places = successors * junctions + jnp.arange(junctions, dtype=successors.dtype)[None]
        sums = jnp.zeros(states * junctions, law.dtype).at[places].add(law, mode="promise_in_bounds")
        return sums.reshape(states, junctions)

    if len(successors) == 1:
        return jax.vmap(matrix, (None, 0))(successors[0], laws)
    return jax.vmap(matrix)(successors, laws)
