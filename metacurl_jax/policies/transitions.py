"""Draw where agents go, and count what they saw. A mixed fleet's outcomes are numbered through its kinds here."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.grids import GridMDP
from metacurl_jax.core.kinds import firsts
from metacurl_jax.core.mdp import MDP, kind_of_states
from metacurl_jax.core.mixed import MixedFleet, law_stacks
from metacurl_jax.core.shapes import Count, Noise


def draw_step(
    key: chex.PRNGKey, mdp: MDP, noise: Noise, n: Count, states: Array, actions: Array
) -> tuple[Array, Array]:
    """The outcome and the next state of one agent at step n, or of each of several."""
    if not isinstance(mdp, MixedFleet):
        return _draw_step(key, mdp, noise, (), n, states, actions)
    layout, kind = mdp.layout, jnp.asarray(kind_of_states(mdp))[states]
    group, member = jnp.asarray([layout.place(own) for own in range(len(layout.states))], jnp.int32)[kind].T
    first_outcome, first_state = (jnp.asarray(firsts(sizes))[kind] for sizes in (layout.outcomes, layout.states))
    outcomes = following = jnp.zeros_like(states)
    for at, (stack, law) in enumerate(zip(mdp.groups, law_stacks(mdp, noise), strict=True)):
        own_member, *row = (jnp.where(group == at, index, 0) for index in (member, states - first_state, actions))
        drawn = _draw_step(key, stack, law, (own_member,), n, *row)
        outcomes, following = (jnp.where(group == at, *pair) for pair in zip(drawn, (outcomes, following), strict=True))
    return first_outcome + outcomes, first_state + following


def outcomes_by_kind(mdp: MDP, outcomes: Array) -> Any:
    """For a mixed fleet, a tuple of each kind's own, with -1 where the agent is of another."""
    if not isinstance(mdp, MixedFleet):
        return outcomes
    own = (outcomes - first for first in firsts(mdp.layout.outcomes))
    return tuple(jnp.where((e >= 0) & (e < size), e, -1) for e, size in zip(own, mdp.layout.outcomes, strict=True))


def _draw_step(
    key: chex.PRNGKey, mdp: MDP, noise: Noise, member: tuple[Array, ...], n: Count, states: Array, actions: Array
) -> tuple[Array, Array]:
    """If there is a `member`, the MDP and the noise are stacks."""

    def draw(key: chex.PRNGKey, chances: Array) -> Array:
        return jax.random.categorical(key, jnp.log(chances), shape=states.shape).astype(jnp.int32)

    def row(array: Array) -> tuple[Array, ...]:
        return member + {1: (), 2: (n,), 3: (states, actions), 4: (n, states, actions)}[array.ndim - len(member)]

    outcomes = column = draw(key, noise[row(noise)])
    if isinstance(mdp, GridMDP):
        weights = mdp.weights.reshape(*mdp.weights.shape[:-1], -1, mdp.corners)[*row(mdp.weights), outcomes]
        column = outcomes * np.int32(mdp.corners) + draw(jax.random.fold_in(key, 1), weights)
    return outcomes, mdp.next_state[*row(mdp.next_state), column]
