"""A finite fleet, step by step: assigning actions, and an episode under a fixed policy or with replanning."""

from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Int

from metacurl_jax.core import checks
from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Noise, Occupancy, Policy, Start
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.replanning import solve_remaining
from metacurl_jax.offline.stopping import Termination
from metacurl_jax.policies.operations import pin, restrict
from metacurl_jax.policies.rollout import Trajectory
from metacurl_jax.policies.transitions import draw_step

__all__ = ["assign_actions"]

# The error of a share times the number of agents, in machine epsilons.
_ROUNDINGS = 8


def assign_actions(key: chex.PRNGKey, chances: Any, states: Any) -> Int[Array, " agents"]:
    """Each agent's action, for agents in `states` and one step's `chances` `[X,A]`, such as `policy[step]`.

    An agent in state x takes action a with probability `chances[x, a]`, but the draws are not independent. The number
    that take action 0 is within one of its mean, in each state and in the whole fleet. The same holds for each later
    action, among the agents that are left. This is systematic sampling: see Madow, *On the Theory of Systematic
    Sampling, II* (1949).
    """
    chances, states = checks.as_probabilities("chances", chances), checks.as_array("states", states)
    if chances.ndim != 2 or states.ndim != 1:
        shapes = f"{list(chances.shape)} and {list(states.shape)}"
        raise ValueError(f"chances and states: got shapes {shapes}, expected [X,A] and [agents].")
    checks.check_probabilities("chances", chances)
    checks.check_indices("states", states, 0, len(chances))
    return _assign(key, checks.on_device(chances, checks.float_type(chances)), checks.on_device(states, jnp.int32))


@jax.jit
def _assign(key: chex.PRNGKey, chances: Array, states: Array) -> Array:
    """Sum the agents' chances from a random offset. An agent takes the action if its chance passes an integer."""
    shuffling, starting = jax.random.split(key)
    # Shuffled within a state, so that neighbours in the list are not always negatively correlated.
    shuffled = jax.random.permutation(shuffling, len(states))
    order = shuffled[jnp.argsort(states[shuffled], stable=True)]
    own = chances[states[order]]
    rest = jnp.cumsum(own[:, ::-1], axis=1)[:, ::-1]
    given_rest = own / jnp.where(rest > 0, rest, 1)

    def assign_one(chosen: Array, turn: tuple[Array, Array, Array]) -> tuple[Array, None]:
        action, chance, start = turn
        # Fixed point modulo 2^24: a chance of 0 or 1 stays exact, however many agents there are.
        ticks = jnp.where(chosen < 0, jnp.round(chance * 2**24), 0).astype(jnp.uint32)
        before = (start + jnp.cumsum(ticks) - ticks) % 2**24
        return jnp.where(before + ticks >= 2**24, action, chosen), None

    actions = chances.shape[1]
    turns = jnp.arange(actions, dtype=jnp.int32), given_rest.T, jax.random.bits(starting, (actions,), jnp.uint32)
    chosen = lax.scan(assign_one, jnp.full(len(states), -1, jnp.int32), turns)[0]
    return jnp.zeros_like(chosen).at[order].set(chosen)


def place_agents(key: chex.PRNGKey, law: Start, agents: int) -> Int[Array, " agents"]:
    """Their states, in order, by systematic sampling. Any range of states gets its share to within one agent.

    A law that is the shares of so many agents gives those agents back.
    """
    expected = agents * law / law.sum()
    whole = jnp.floor(expected * (1 + _ROUNDINGS * jnp.finfo(law.dtype).eps)).astype(jnp.int32)
    rest = jnp.cumsum(jnp.maximum(expected - whole, 0))
    drawn = jnp.floor(ratio(rest, rest[-1]) * (agents - whole.sum()) + jax.random.uniform(key, dtype=law.dtype))
    ends = jnp.cumsum(whole) + drawn.astype(jnp.int32)
    return jnp.minimum(jnp.searchsorted(ends, jnp.arange(agents), side="right"), len(law) - 1).astype(jnp.int32)


class Replanner(NamedTuple):
    """The inputs of `solve_from` that stay the same through an episode. `noise` is the learner's estimate."""

    mdp: MDP
    noise: Noise
    objective: Objective
    limits: tuple[Objective, ...]
    margins: tuple[Array, ...]
    max_iter: int

    def replan(self, policy: Policy, step: Count, fleet: Array, past: Occupancy) -> Policy:
        """The policy, planned again from this step; NaN if the objective is not finite."""
        noise, termination = self.noise.astype(policy.dtype), Termination(None, None, jnp.asarray(self.max_iter))
        solution = solve_remaining(
            self.mdp, self.objective, self.limits, step, noise, fleet, past, policy, termination, self.margins
        )
        return jnp.where(jnp.isnan(solution.gap), jnp.nan, solution.policy)


def play_steps(
    key: chex.PRNGKey,
    mdp: MDP,
    noise: Noise,
    policy: Policy,
    agents: int,
    independent: bool,
    replanner: Replanner | None,
    first: Int[Array, " agents"] | None = None,
) -> tuple[Trajectory, Occupancy]:
    """One episode of a fleet, whose policy is planned again before each step if there is a `replanner`.

    The agents start in the states `first`, or are drawn from `mdp.initial`.
    Returns the trajectories, with a leading axis of agents, and the fleet's share in each state and action.
    """
    dtype = checks.float_type(mdp.initial, noise, policy)
    starting, *keys = jax.random.split(key, 3)

    def draw(key: chex.PRNGKey, chances: Array) -> Array:
        return jax.random.categorical(key, jnp.log(chances), shape=(agents,)).astype(jnp.int32)

    def shares(shape: tuple[int, ...], *index: Array) -> Array:
        return jnp.zeros(shape, jnp.int32).at[index].add(1).astype(dtype) / agents

    def step(carry: tuple[Array, Policy, Occupancy], n: Count) -> tuple[Any, tuple[Array, Array, Array]]:
        states, policy, past = carry
        action_key, noise_key = (jax.random.fold_in(own, n) for own in keys)
        if replanner is not None:
            policy = replanner.replan(policy, n, shares((mdp.num_states,), states), past)
        chances = pin(mdp, restrict(mdp, policy))[n]
        actions = draw(action_key, chances[states]) if independent else _assign(action_key, chances, states)
        outcomes, following = draw_step(noise_key, mdp, noise, n, states, actions)
        past = past.at[n].set(shares(mdp.shape[1:], states, actions) + 0 * chances.sum())  # 0 × NaN passes a NaN on.
        return (following, policy, past), (states, actions, outcomes)

    if first is None:
        first = draw(starting, mdp.initial.reshape(mdp.num_states, -1).sum(1))
    carry = first, policy.astype(dtype), jnp.zeros(mdp.shape, dtype)
    (last, _, mu), (states, actions, outcomes) = lax.scan(step, carry, jnp.arange(mdp.horizon))
    return Trajectory(jnp.append(states, last[None], axis=0).T, actions.T, outcomes.T), mu
