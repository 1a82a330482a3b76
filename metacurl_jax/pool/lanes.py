"""The layout of L policies side by side.

The L *lanes* are the innermost axis, merged with the states: a function of the state is `[X·L]`, and one of the
state and action is `[A, X·L]`. Gathers and scatters then move whole vectors, and all else is one flat loop.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.mdp import MDP
from metacurl_jax.pool.fence import fence

Lanes: TypeAlias = Float[Array, "N A X*L"]
LaneLaws: TypeAlias = Float[Array, "N X*L"]
ByLane: TypeAlias = Float[Array, " L"]


class SideBySide(NamedTuple):
    """Occupancies on their way to an objective, which answers with the value of each."""

    mu: Float[Array, "N A X L"]


Loss: TypeAlias = Callable[[SideBySide], ByLane]


def flip(table: Array) -> Array:
    """From `[N,X,A]` to a single lane `[N,A,X]`, and back."""
    return table.swapaxes(-1, -2)


def spread(by_state: Float[Array, "... X"], lanes: int) -> Float[Array, "... X*L"]:
    """Give every lane the same values."""
    return jnp.repeat(by_state, lanes, axis=-1)


def tile(by_lane: ByLane, states: int) -> Float[Array, " X*L"]:
    """Give every state its lane's value."""
    return jnp.tile(by_lane, states)


def mix_lanes(table: Float[Array, "... X*L"], weights: ByLane) -> Float[Array, "... X"]:
    """The weighted sum over the lanes."""
    return jnp.matmul(table.reshape(-1, len(weights)), weights, precision="highest").reshape(*table.shape[:-1], -1)


def only_allowed(mdp: MDP, table: Lanes) -> Lanes:
    """With 0 at forbidden actions."""
    return jnp.where(spread(flip(mdp.allowed), table.shape[-1] // mdp.num_states), table, 0)


def lane_values(mdp: MDP, objective: Loss, mu: Lanes) -> ByLane:
    """The objective of each lane's occupancy."""
    return objective(SideBySide(mu.reshape(*mu.shape[:2], mdp.num_states, -1))).astype(mu.dtype)


def linearise(mdp: MDP, objective: Loss, mu: Lanes) -> tuple[ByLane, Callable[..., Lanes]]:
    """Each lane's objective, and a call that gives its gradient times a factor, with 0 at forbidden actions."""
    split = mu.reshape(*mu.shape[:2], mdp.num_states, -1)
    values, transpose = jax.vjp(lambda own: objective(SideBySide(own)).astype(mu.dtype), split)

    def gradients(factor: Array | int = 1) -> Lanes:
        # In the objective's own shape, its terms and the mask take one pass.
        allowed = jnp.broadcast_to(flip(mdp.allowed), split.shape[:-1])[..., None]
        return fence(jnp.where(allowed, transpose(jnp.full_like(values, factor))[0], 0)).reshape(mu.shape)

    return values, gradients


def lane_gradients(mdp: MDP, objective: Loss, mu: Lanes) -> tuple[ByLane, Lanes]:
    values, gradients = linearise(mdp, objective, mu)
    return values, gradients()


def raw_gradients(mdp: MDP, objective: Loss, mu: Lanes) -> Lanes:
    """With anything at forbidden actions. A mirror step does not read those, and masking them takes a pass."""
    return fence(jax.grad(lambda mu: lane_values(mdp, objective, mu).sum())(mu), stored=True)
