"""A law of the noise, laid out along the MDP's routes."""

import dataclasses
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from metacurl_jax.core.mdp import MDP, routes_of
from metacurl_jax.core.routes import Routes, row_routes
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
      uniform_next: which policies move to a uniform state, whatever they do.
      discount: a factor on the next step's value, and the weights `[N]` that the costs already carry. One policy's
        mirror step and best response then work in each step's own unit, where no power of the factor underflows.
    """

    routes: Routes
    probabilities: Float[Array, "#N E #J #K"] | Float[Array, "#N X J"]
    uniform_next: Bool[Array, " #K"] | None = None
    discount: tuple[Scalar, Float[Array, " N"]] | None = None

    def uniform_where(self, uniform_next: Bool[Array, " #K"] | bool) -> Self:
        """The paper's estimate before any data, 1/X, which no law of the noise gives. Only forward passes read it."""
        return dataclasses.replace(self, uniform_next=jnp.atleast_1d(uniform_next))


def kernel_of(mdp: MDP, noise: Noise) -> Kernel:
    """The kernel of one law."""
    if noise.ndim < 3:
        return kernel_by_junction(mdp, jnp.broadcast_to(noise, (mdp.horizon, mdp.num_outcomes))[:, :, None])
    noise = noise.reshape(-1, *noise.shape[-3:])
    routes = row_routes(mdp.next_state.reshape(-1, *noise.shape[1:]))
    laws, states = noise.transpose(0, 3, 2, 1).reshape(len(noise), mdp.num_outcomes, -1), mdp.num_states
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
    return Kernel(routes, laws[..., None])


def kernel_of_each(mdp: MDP, laws: Float[Array, "N E K"]) -> Kernel:
    """The kernels of a pool whose members each have a law of their own."""
    return Kernel(routes_of(mdp), laws[:, :, None])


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
