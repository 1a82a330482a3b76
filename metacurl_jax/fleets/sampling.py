"""A finite fleet that plays a policy meant for the mean field."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import as_users_give
from metacurl_jax.core.shapes import Counts, Occupancy
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.policies.rollout import sample_path

__all__ = ["Fleet", "play_fleet"]


class Fleet(NamedTuple):
    """One episode of a fleet.

    Attributes:
      occupancy: `[N,X,A]`, the share of the agents in each state and action. Its mean is `occupancy(...)`, and its
        spread shrinks as 1/√agents.
      counts: `[N,E]`, how many agents drew each outcome of the noise: the `observed` of a learner's update. A mixed
        fleet has a tuple of them.
      final: `[X]`, the share in each state after the last step. It can be the next episode's `initial`.
    """

    occupancy: Occupancy
    counts: Counts
    final: Float[Array, " X"]


def play_fleet(key: Array, mdp: MDP, noise: Any, policy: Any, agents: int) -> Fleet:
    """Sample an episode of `agents` agents. Each is an independent `rollout`: its own start, actions and noise."""
    return _play(key, mdp, checked_noise(mdp, noise), checked_policy(mdp, policy), checks.check_count("agents", agents))


@functools.partial(jax.jit, static_argnums=4)
def _play(key: Array, mdp: MDP, noise: Array, policy: Array, agents: int) -> Fleet:
    paths = jax.vmap(lambda key: sample_path(key, mdp, noise, policy))(jax.random.split(key, agents))
    steps, dtype = jnp.arange(mdp.horizon), checks.float_type(mdp.initial, noise, policy)

    def count(shape: tuple[int, ...], *index: Array) -> Array:
        return jnp.zeros(shape, jnp.int32).at[index].add(1).astype(dtype) + nan_unless(paths.states[0, 0] >= 0, dtype)

    return Fleet(
        count(mdp.shape, steps, paths.states[:, :-1], paths.actions) / agents,
        as_users_give(mdp, count((mdp.horizon, mdp.num_outcomes), steps, paths.noise)),
        count((mdp.num_states,), paths.states[:, -1]) / agents,
    )
