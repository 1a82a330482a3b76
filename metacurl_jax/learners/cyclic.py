"""An ensemble for episodes that connect: each begins where the last ended."""

from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.experts import PlanOnForecast, PlanOnPrediction
from metacurl_jax.experts.base import Feedback
from metacurl_jax.learners.algorithm import Decision, Episode, Info, Review, Upcoming
from metacurl_jax.learners.ensemble import Ensemble, EnsembleState, Grounds
from metacurl_jax.learners.terminal import TerminalState, TerminalValue
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, kernel_of, single


class Cyclic(Ensemble):
    """An `Ensemble` whose experts plan, learn and are weighed on the objective plus a terminal cost that it learns.

    It steers the fleet to the best repeating plan. Moreno et al. (arXiv:2601.07492) study online learning under such a
    constraint on the final law. The losses that it reports are without the terminal cost.

    Attributes:
      terminal: learns that cost.
    """

    terminal: TerminalValue = eqx.field(default_factory=TerminalValue)

    @property
    def is_cyclic(self) -> bool:
        return True

    def prepare(self, mdp: MDP) -> Self:
        if fixes_first_action(mdp):
            raise ValueError(
                f"cyclic: mdp.initial has shape {list(mdp.initial.shape)}, which pins the first action. Expected [X], "
                "since an episode leaves only states to the next."
            )
        if not isinstance(self.terminal, TerminalValue):
            raise ValueError(f"terminal: got {type(self.terminal).__name__}, expected learners.TerminalValue(...).")
        return super().prepare(mdp)

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"cyclic": True}

    def config(self, mdp: MDP) -> dict[str, str]:
        return super().config(mdp) | {"cyclic": "True"}

    def init(self, key: Array, first: Upcoming) -> tuple[Table, EnsembleState]:
        policy, state = super().init(key, first)
        return policy, state._replace(terminal=self.terminal.init(first.mdp))

    def terminal_cost(self, mdp: MDP, state: EnsembleState) -> Objective:
        return self.terminal.objective(state.terminal.cost, mdp, self.estimator.kernel(mdp, state.estimator))

    def grounds(self, mdp: MDP, state: EnsembleState) -> Grounds:
        return super().grounds(mdp, state)._replace(terminal=state.terminal.cost)

    def review(self, state: EnsembleState, mdp: MDP, played: Decision, objective: Objective, number: Count) -> Review:
        grounds = played.grounds
        info, found = super().review(state, mdp, played, objective + self._planned_for(mdp, grounds), number)
        loss = single.value(mdp, average_over_noise(objective, mdp, grounds.noise), found.played.mu)
        return Review(info._replace(loss=loss), found)

    def update(self, state: EnsembleState, episode: Episode) -> tuple[Table, EnsembleState, Info]:
        mdp, objective, grounds = episode.mdp, episode.objective, episode.grounds
        whole = episode._replace(objective=objective + self._planned_for(mdp, grounds))
        policy, new, info = super().update(state, whole)
        loss = single.value(mdp, objective, single.joint(mdp, grounds.mixed_laws, episode.policy))
        return policy, new, info._replace(loss=loss)

    def look_ahead(self, state: EnsembleState, feedback: Feedback) -> tuple[Feedback, dict[str, Any], TerminalState]:
        """The terminal cost is learned on what the planners expect, so that it moves in step with their prices."""
        mdp, known, forecast, penalty = feedback.mdp, feedback.tick.known, feedback.forecast, feedback.played.penalty
        predicting = ((name, group) for name, group in self.groups if isinstance(group, PlanOnPrediction))
        predictions = {name: group.predict(state.experts[name], feedback) for name, group in predicting}
        objective, change = feedback.repeated_objective(), next((own.change for own in predictions.values()), None)
        if forecast is not None:
            trust = jnp.where(known, self._forecast_share(state), 1)
            objective, change = trust * forecast + (1 - trust) * objective, change and (1 - trust) * change
        wanted = (known | (forecast is not None)) & (feedback.scale.clipping >= 1)
        terminal = self.terminal.update(state.terminal, Problem(mdp, feedback.kernel, objective, None, change), wanted)

        cost = self.terminal.objective(terminal.cost, mdp, feedback.kernel)
        played = feedback.played._replace(penalty=cost if penalty is None else penalty + cost)
        return feedback._replace(played=played, forecast=forecast and forecast + cost), predictions, terminal

    def _planned_for(self, mdp: MDP, grounds: Grounds) -> Objective:
        return self.terminal.objective(grounds.terminal, mdp, kernel_of(mdp, grounds.noise.astype(mdp.initial.dtype)))

    def _forecast_share(self, state: EnsembleState) -> Scalar:
        """The weight of the experts that plan on the caller's forecast."""
        slots = [group for group in self.experts for _ in range(group.size)]
        shares = self.aggregator.weights(state.weights, jnp.asarray([not group.is_specialist for group in slots]))
        return jnp.where(np.array([isinstance(group, PlanOnForecast) for group in slots]), shares, 0).sum()
