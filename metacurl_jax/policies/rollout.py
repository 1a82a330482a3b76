"""Sampled episodes."""

from typing import Any, NamedTuple

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import finite
from metacurl_jax.policies.operations import pin, restrict
from metacurl_jax.policies.transitions import draw_step, outcomes_by_kind


class Trajectory(NamedTuple):
    """One agent's episode: `states` `[N+1]`, `actions` `[N]` and the outcomes of the `noise` `[N]`.

    In a mixed fleet `noise` is a tuple with an array for each kind, which is -1 for all but the agent's own.
    """

    states: Int[Array, " N+1"]
    actions: Int[Array, " N"]
    noise: Int[Array, " N"]


def rollout(key: chex.PRNGKey, mdp: MDP, noise: Any, policy: Any) -> Trajectory:
    """Sample one agent's episode. For a fleet, `vmap` over keys, or call `play_fleet`.

    It draws x_0 ~ `mdp.initial`, then a_n ~ policy_n(x_n) and e_n ~ noise_n, and moves to
    x_{n+1} = g_n(x_n, a_n, e_n) (Eq. 8 of the MetaCURL paper). Traced inputs that are not probabilities give -1
    throughout.
    """
    path = sample_path(key, mdp, noise, policy)
    return path._replace(noise=outcomes_by_kind(mdp, path.noise))


def sample_path(key: chex.PRNGKey, mdp: MDP, noise: Any, policy: Any) -> Trajectory:
    """`rollout`, with the outcomes of a mixed fleet numbered through its kinds."""
    return _rollout(key, mdp, checked_noise(mdp, noise), checked_policy(mdp, policy))


def _draw(key: chex.PRNGKey, probabilities: Array) -> Array:
    return jax.random.categorical(key, jnp.log(probabilities)).astype(jnp.int32)


@jax.jit
def _rollout(key: chex.PRNGKey, mdp: MDP, noise: Array, policy: Array) -> Trajectory:
    valid = finite(eqx.filter(mdp, eqx.is_inexact_array), noise, policy)
    policy = pin(mdp, restrict(mdp, policy.astype(checks.float_type(policy))))
    keys = jax.random.split(key, 2 * mdp.horizon + 1)

    def step(state: Array, n: Array) -> tuple[Array, Any]:
        action = _draw(keys[2 * n + 1], policy[n, state])
        outcome, following = draw_step(keys[2 * n + 2], mdp, noise, n, state, action)
        return following, (state, action, outcome)

    start = _draw(keys[0], mdp.initial.reshape(mdp.num_states, -1).sum(1))
    last, (states, actions, outcomes) = lax.scan(step, start, jnp.arange(mdp.horizon))
    return Trajectory(*(jnp.where(valid, part, -1) for part in (jnp.append(states, last), actions, outcomes)))
