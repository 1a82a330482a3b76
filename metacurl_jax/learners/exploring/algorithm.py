"""The pool of experts, under a kernel that it learns, with an exploration bonus."""

from typing import Any, ClassVar, NamedTuple, Self, cast

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import changed_fields, show
from metacurl_jax.core.trees import finite
from metacurl_jax.experts import lean
from metacurl_jax.exploration.bonus import ConcaveBonus, ExplorationBonus
from metacurl_jax.exploration.costs import CostEstimator, CostState
from metacurl_jax.exploration.kernel import KernelEstimator, KernelState
from metacurl_jax.exploration.optimism import outcome_costs
from metacurl_jax.exploration.support import ByPair, stored_support
from metacurl_jax.learners.algorithm import Episode, Info, Upcoming, Wrapper
from metacurl_jax.learners.ensemble import Ensemble, EnsembleState
from metacurl_jax.objectives import Objective, linear
from metacurl_jax.objectives.paths import split_paths
from metacurl_jax.policies.rollout import Trajectory
from metacurl_jax.pool import Table, single


class ExploringState(NamedTuple):
    """The ensemble's state, the bonus with which it chose the coming policy, and the costs seen along the paths."""

    inner: EnsembleState
    bonus: ConcaveBonus
    costs: CostState


class Exploring(Wrapper):
    """An `Ensemble` that minimises the objective less an exploration bonus: F(μ) - bonus(μ). Build it on `support_mdp`.

    Its experts are scored with the bonus of the episode played, and plan with that of the next.

    Attributes:
      inner: the ensemble. Its estimator must be a `KernelEstimator`.
      bonus: values what a visit may teach.
      costs: learns the costs that an objective gives only `along_path`.
    """

    inner: Ensemble = eqx.field(default_factory=lambda: Ensemble(lean(), KernelEstimator()))
    bonus: ExplorationBonus = eqx.field(default_factory=ExplorationBonus)
    costs: CostEstimator = eqx.field(default_factory=CostEstimator)

    name: ClassVar[str] = "exploring_metacurl"

    @property
    def estimator(self) -> KernelEstimator:
        return cast(KernelEstimator, self.inner.estimator)

    def init(self, key: Array, first: Upcoming) -> tuple[Table, ExploringState]:
        policy, inner = self.inner.init(key, first)
        return policy, ExploringState(inner, ConcaveBonus.zero(first.mdp), self.costs.init(first.mdp))

    def update(self, state: ExploringState, episode: Episode) -> tuple[Table, ExploringState, Info]:
        mdp, costs, by_outcome, for_costs = episode.mdp, state.costs, None, jnp.zeros_like(state.bonus.timing)
        kernel: KernelState = episode.estimator_state

        # 1. Put the estimate of any unknown costs in place of their samples.
        if paid := split_paths(episode.raw_objective)[1]:
            costs = self.costs.update(mdp, costs, episode.counts, _by_transition(paid, episode))
            estimate = self.costs.estimate(mdp, costs)
            episode = _with_cost(episode, estimate.expected(mdp, kernel.belief.law))
            by_outcome, for_costs = estimate.by_outcome[None], self.bonus.for_costs(mdp, kernel, estimate, costs.best)

        # 2. Compute the next bonus, from the objective's gradient at the policy played.
        played = single.joint(mdp, state.inner.mixed_laws, episode.policy)
        loss, gradient = single.value_and_gradient(mdp, episode.objective, played)
        by_outcomes = by_outcome, outcome_costs(mdp, episode.raw_objective)
        first_visit = self.bonus.for_kernel(mdp, kernel, gradient.array(), by_outcomes) + for_costs
        bonus = self.bonus.concave(mdp, kernel, first_visit, self.estimator.steps_differ(kernel))

        # 3. Update the ensemble. The loss reported has no bonus in it.
        scored, coming = episode.objective + state.bonus.objective(), bonus.objective()
        episode = _add_to_forecast(episode, coming)._replace(objective=scored, penalty=coming)
        policy, inner, info = self.inner.update(state.inner, episode)
        info = info._replace(loss=loss, skipped=info.skipped | ~finite(info.loss, bonus, costs.means.variance))
        return policy, ExploringState(inner, bonus, costs), info

    def prepare(self, mdp: MDP) -> Self:
        if not isinstance(self.inner, Ensemble) or not isinstance(self.inner.estimator, KernelEstimator):
            raise ValueError(f"inner: got {show(self.inner)}, expected an Ensemble with a KernelEstimator.")
        if self.inner.delay:
            raise ValueError(f"inner: got a delay of {self.inner.delay}, expected 0. Exploring takes no late feedback.")
        if self.inner.is_cyclic:
            raise ValueError("inner: got a Cyclic ensemble, expected a plain one. Exploring learns no terminal cost.")
        return super().prepare(mdp)

    def settings(self) -> dict[str, Any]:
        """`stationary`, and whatever differs from the parts of `exploring_metacurl`."""
        stationary = self.estimator.stationary
        preset = {"experts": show(lean()), "estimator": show(KernelEstimator(stationary))}
        parts = {"experts": self.inner.experts} | changed_fields(self.inner) | changed_fields(self)
        changed = {name: part for name, part in parts.items() if name != "inner" and show(part) != preset.get(name)}
        return {"stationary": stationary} | changed

    def config(self, mdp: MDP) -> dict[str, str]:
        return {"stationary": str(self.estimator.stationary), **stored_support(mdp)}


def _by_transition(paid: list[Array], episode: Episode) -> Array:
    if not isinstance(episode.observed, Trajectory):
        raise ValueError("observed: got counts, but costs along a path need the Trajectory that they were paid on.")
    for costs in paid:
        checks.check_shape("costs", costs, {"the shape of the trajectory's actions": episode.observed.actions.shape})
    return jnp.stack(paid).sum(0).ravel().astype(episode.mdp.initial.dtype)


def _with_cost(episode: Episode, cost: ByPair) -> Episode:
    objective, raw = (split_paths(given)[0] + linear(cost) for given in (episode.objective, episode.raw_objective))
    return _add_to_forecast(episode, linear(cost))._replace(objective=objective, raw_objective=raw)


def _add_to_forecast(episode: Episode, term: Objective) -> Episode:
    upcoming = episode.upcoming
    return episode._replace(upcoming=upcoming._replace(forecast=upcoming.forecast and upcoming.forecast + term))
