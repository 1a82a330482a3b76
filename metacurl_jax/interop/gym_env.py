"""The `gymnasium.Env` behind `to_gymnasium`, which documents it."""

from typing import Any

import gymnasium
import jax
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise
from metacurl_jax.core.mdp import MDP, has_one_table
from metacurl_jax.objectives import Objective, custom, linear, stack
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.policies.operations import occupancy
from metacurl_jax.runs.stacks import at_episode
from metacurl_jax.scenarios import Scenario

_gradient = jax.jit(jax.grad(Objective.__call__, argnums=1))


class AgentEnv(gymnasium.Env):
    """One agent of a fleet."""

    def __init__(
        self, problem: Scenario | MDP, noise: Any, objective: Any, policy: Any, observe_step: bool, episode_key: str
    ) -> None:
        if isinstance(problem, Scenario) and noise is None and objective is None:
            self.mdp, self._laws, self._objectives = problem.mdp, np.asarray(problem.noise), problem.objectives
        elif isinstance(problem, MDP) and noise is not None:
            self.mdp, self._laws = problem, np.asarray(checked_noise(problem, noise))[None]
            alone = linear(np.zeros(problem.shape[1:])) if objective is None else custom(objective)
            self._objectives = stack([alone])
        else:
            raise ValueError("problem: expected a Scenario alone, or an MDP with its noise.")
        if not has_one_table(self.mdp):
            raise ValueError(
                "problem: its MDP is from discretise or mixed_fleet, expected one with a plain next_state."
            )
        self.observation_space: gymnasium.Space[Any] = gymnasium.spaces.Discrete(self.mdp.num_states)
        if observe_step:
            self.observation_space = gymnasium.spaces.MultiDiscrete([self.mdp.num_states, self.mdp.horizon + 1])
        self._observe_step, self._episode_key = observe_step, episode_key
        self.action_space = gymnasium.spaces.Discrete(self.mdp.num_actions)
        self._shape = (*self.mdp.shape, self.mdp.num_outcomes)
        self._table = np.broadcast_to(self.mdp.next_state, self._shape)
        self._allowed = np.broadcast_to(self.mdp.allowed, self.mdp.shape)
        self._initial = np.asarray(self.mdp.initial)
        self._policy = self.mdp.uniform_policy() if policy is None else policy
        self._load(0)
        self._upcoming, self._step, self._state = 0, self.mdp.horizon, 0

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        episode = (options or {}).get("episode", self._upcoming if seed is None else 0)
        if checks.check_count("episode", episode, least=0) >= len(self._laws):
            raise ValueError(f"episode: got {episode}, expected 0 to {len(self._laws) - 1}.")
        if episode != self._episode:
            self._load(episode)
        self._upcoming, self._step = (episode + 1) % len(self._laws), 0
        self._state = self._draw(self._initial.reshape(self.mdp.num_states, -1).sum(1))
        return self._observation(), self._info()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self._step == self.mdp.horizon:
            raise gymnasium.error.ResetNeeded("No episode is under way. Call reset first.")
        if not self.action_space.contains(action := np.asarray(action)[()]):
            raise ValueError(f"action: got {action}, expected an integer from 0 to {self.mdp.num_actions - 1}.")
        allowed = self._allowed[self._step, self._state]
        if self._step == 0 and self._initial.ndim == 2:
            action = self._draw(self._initial[self._state])
        elif not allowed[action]:
            action = self._draw(allowed)
        row = self._step, self._state, int(action)
        outcome = self._draw(self._law[row])
        self._step, self._state = self._step + 1, int(self._table[row][outcome])
        info = {**self._info(), "noise": outcome, "action": int(action)}
        return self._observation(), -float(self._cost[row]), self._step == self.mdp.horizon, False, info

    def _load(self, episode: int) -> None:
        law = self._laws[episode]
        mu = occupancy(self.mdp, law, self._policy)
        objective = trace_functions(at_episode(self._objectives, episode), mu.shape, mu.dtype)
        self._cost = np.asarray(_gradient(average_over_noise(objective, self.mdp, law), mu))
        checks.check_finite("the objective's gradient", self._cost)
        self._episode, self._law = episode, np.broadcast_to(law[:, None, None] if law.ndim == 2 else law, self._shape)

    def _draw(self, weights: np.ndarray) -> int:
        weights = weights.astype(np.float64)
        return int(self.np_random.choice(len(weights), p=weights / weights.sum()))

    def _observation(self) -> Any:
        return np.array([self._state, self._step], np.int64) if self._observe_step else self._state

    def _info(self) -> dict[str, Any]:
        mask = self._allowed[min(self._step, self.mdp.horizon - 1), self._state].astype(np.int8)
        return {self._episode_key: self._episode, "step": self._step, "action_mask": mask}
