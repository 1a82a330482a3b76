"""What happens in one episode of a run: where the fleet starts and ends, what the learner sees, and the true loss."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module, with_fields
from metacurl_jax.core.shapes import Flag, Occupancy, Scalar, Start
from metacurl_jax.core.trees import finite, nan_unless
from metacurl_jax.learners.agent import Arrival
from metacurl_jax.learners.state import State
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.policies.carrying import next_start
from metacurl_jax.policies.operations import occupancy, unchecked_occupancy
from metacurl_jax.pool import Table, single
from metacurl_jax.runs.inputs import Inputs, can_learn

# The state of each agent, where they are carried from one episode to the next.
Agents: TypeAlias = Int[Array, " agents"] | None


class World(Module):
    """The true dynamics, where what a learner observes depends on its policy."""

    mdp: MDP

    @abc.abstractmethod
    def first_agents(self) -> Agents:
        """None unless they are carried."""

    @abc.abstractmethod
    def told(self, function: Callable[..., Any], agents: Agents) -> dict[str, Start]:
        """What this `init` or `update` is told of the agents that are about to play."""

    @abc.abstractmethod
    def play(
        self, mdp: MDP, learner: Any, state: Any, episode: Inputs, agents: Agents
    ) -> tuple[Occupancy | None, Objective, Any, Agents]:
        """The occupancy, or None for the mean field's; the objective and outcomes shown; and where the agents end."""


class Outcome(NamedTuple):
    """An episode that has been played.

    Attributes:
      arrival: what the learner gets to see of it.
      true_loss: a function of whether the learner skipped it. It gives None if the true noise is not known.
      agents, fleet: where the agents or the mean field have been left, if the next episode starts there.
    """

    arrival: Arrival
    true_loss: Callable[[Flag | None], Scalar | None]
    agents: Agents = None
    fleet: Start | None = None


def play_episode(learner: Any, state: Any, episode: Inputs, world: World | None, agents: Agents) -> Outcome:
    if (noise := episode.noise) is None:
        return Outcome(Arrival(episode.objectives, episode.observed), lambda skipped: None)
    mdp, mu, shown, observed = (world or learner).mdp, None, episode.objectives, episode.observed
    fleet = fleet_of(state) if episode.initials is None and agents is None else None
    if episode.initials is not None:
        mdp = mdp.with_initial(episode.initials)
    elif agents is not None or fleet is not None:
        mdp = with_fields(mdp, initial=fleet if agents is None else law_of(mdp, agents))
    if world is not None:
        mu, shown, observed, agents = world.play(mdp, learner, state, episode, agents)
    policy = learner.policy(state)

    def true_loss(skipped: Flag | None) -> Scalar:
        loss, _ = constant_if_bad(lambda: _true_loss(mdp, noise, episode.objectives, policy, mu, skipped))
        learnable = can_learn(learner, mdp, noise)
        return loss if learnable is True else loss * (1 + nan_unless(learnable, loss.dtype))

    fleet = None if fleet is None else next_start(mdp, noise, policy, mu)
    return Outcome(Arrival(shown, observed), true_loss, agents, fleet)


def fleet_of(state: Any) -> Start | None:
    """Where the fleet of a cyclic learner is. None for any other."""
    return state.fleet if isinstance(state, State) else None


def law_of(mdp: MDP, agents: Int[Array, " agents"]) -> Start:
    return jnp.bincount(agents, length=mdp.num_states).astype(mdp.initial.dtype) / len(agents)


def _true_loss(
    mdp: MDP, noise: Any, objective: Objective, policy: Any, mu: Occupancy | None, skipped: Flag | None
) -> tuple[Scalar, Flag]:
    """Gives the loss, and whether to drop its derivative. That of a `skipped` episode counts if it is finite.

    `skipped` is None for a user's own learner.
    """
    if mu is None:
        law = noise if noise.ndim != 3 else jnp.broadcast_to(noise, (mdp.horizon, *noise.shape))
        mu = (occupancy if skipped is None else unchecked_occupancy)(mdp, law, policy)
    objective = average_over_noise(objective, mdp, noise)
    loss = objective(mu)
    if skipped is None:
        return loss, ~finite(loss)
    return loss, ~finite(loss) | (skipped & ~finite(single.value_and_gradient(mdp, objective, Table.of(mu))))
