"""The expert that predicts the next objective itself, and plans on that."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from metacurl_jax.core.arithmetic import faded
from metacurl_jax.core.context import Schema
from metacurl_jax.core.derivatives import constant_if_bad, recomputed
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.core.trees import finite, select
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate, WarmStart
from metacurl_jax.experts.hedging import Hedging
from metacurl_jax.experts.planners import PlanState, replan
from metacurl_jax.forecasting.forecaster import Forecaster, ForecasterState
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.planning import Plan, Planner
from metacurl_jax.offline.problem import Problem, decrease
from metacurl_jax.pool import Kernel, Table, entrywise, single

# No change of a cost that a plan may pay is more than this many times the objective's scale.
_ORDINARY = 100.0


class PredictionState(NamedTuple):
    """The plan, and what predicts the objective.

    Attributes:
      reference: the occupancy at which gradients are compared. It is all 0 before the first episode.
      gradient: that of the last objective, there.
      series: the forecaster of those gradients.
      hedge: the cost that guards the plan against a switch of the noise.
    """

    planner: PlanState
    reference: Table
    gradient: Table
    series: ForecasterState
    hedge: Table


class Prediction(NamedTuple):
    """The state with one more objective; the cost by which the next will differ; and whether this one was usable."""

    state: PredictionState
    change: Table
    usable: Flag


class PlanOnPrediction(ExpertGroup):
    """One expert that plans on F_t(μ) + ⟨ĝ_{t+1} - g_t, μ⟩, where ĝ forecasts the gradients g of the objectives F.

    A state of fixed shape cannot hold objectives, whose form is not known at the start. So it forecasts their gradients
    at one reference occupancy. That is exact if objectives differ by a linear term, as prices and the targets of
    `tracking` and `kl` do. It suits an objective that is noisy, drifts, or differs by label or round a cycle.

    Attributes:
      prior: its first weight.
      planner: it takes few rounds, since after a jump it mostly starts from the plan that `Recall` has made.
      hedging: guards the plan against a switch of the noise.
      forecaster: of the gradients.
      reference_memory: the reference is the mean of the occupancies played, over this many episodes.
    """

    prior: float = 0.49
    planner: Planner = eqx.field(default_factory=lambda: Planner(rounds=4))
    hedging: Hedging = eqx.field(default_factory=Hedging)
    forecaster: Forecaster = eqx.field(default_factory=Forecaster)
    reference_memory: float = 100.0

    def footprint(self, schema: Schema) -> int:
        return 4 + self.forecaster.footprint(schema, steps=2)

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> PredictionState:
        plan = PlanState.uniform(mdp, kernel)
        zeros = 0 * plan.plan.policy
        series = self.forecaster.init((mdp.horizon, mdp.num_states * mdp.num_actions), schema, zeros.dtype)
        return PredictionState(plan, zeros, zeros, series, zeros)

    def advise(self, state: PredictionState) -> Advice:
        return state.planner.advice()

    def update_group(self, state: PredictionState | Prediction, gradients: Any, feedback: Feedback) -> GroupUpdate:
        """A caller that has needed the `Prediction` already gives it in place of the state."""
        known = feedback.tick.known
        state, extra_cost, usable = state if isinstance(state, Prediction) else self.predict(state, feedback)
        problem = Problem(feedback.mdp, feedback.kernel, feedback.repeated_objective(), extra_cost=extra_cost)
        (policy, rate), hedge = state.planner.plan, state.hedge
        mu = single.occupancy(feedback.mdp, feedback.kernel, policy)
        if feedback.warm_start is not None:
            hedged = problem._replace(extra_cost=extra_cost + hedge)
            policy, mu = _better_start(policy, mu, feedback.warm_start, hedged, known)
        if (others := feedback.alternatives) is not None:

            def guard() -> tuple[Table, Flag]:
                new = self.hedging.update(state.hedge, problem, policy, mu, others)
                return new, ~(usable & finite(new))

            hedge, kept = constant_if_bad(guard)
            hedge = select(kept, state.hedge, hedge)
        update = replan(self.planner, problem._replace(extra_cost=extra_cost + hedge), Plan(policy, rate), mu, known)
        return update._replace(state=state._replace(planner=update.state, hedge=hedge))

    def predict(self, state: PredictionState, feedback: Feedback) -> Prediction:
        """Penalties and terminal costs are left out. They react to the plans, so a forecast would feed on itself."""
        (reference, gradient, change), unusable = constant_if_bad(lambda: self._compare(state, feedback))
        usable, mdp = ~unusable, feedback.mdp
        step = jnp.where(usable, change.array().reshape(mdp.horizon, -1), 0)
        level, tick = state.series.latest(step.shape[1]) + step, feedback.tick._replace(known=usable)
        resolution = feedback.scale.negligible
        series, coming = recomputed(lambda: self.forecaster.update(state.series, level, tick, resolution=resolution))
        reference, gradient = select(usable, (reference, gradient), (state.reference, state.gradient))
        state = state._replace(reference=reference, gradient=gradient, series=series)
        return Prediction(state, Table.of(jnp.where(usable, coming - level, 0).reshape(mdp.shape)), usable)

    def _compare(self, state: PredictionState, feedback: Feedback) -> tuple[tuple[Table, Table, Table], Flag]:
        """The next reference, the gradient there, and its change since the last objective; and whether to drop them."""
        played, begun = feedback.played, state.series.seen > 0
        mdp, raw = played.mdp, played.raw_objective

        # Both gradients are taken at one occupancy and under one law, so their difference is the objective's alone.
        before = select(begun, state.reference, played.occupancy)
        change = single.value_and_gradient(mdp, average_over_noise(raw, mdp, played.noise), before)[1] - state.gradient
        change = select(begun, _centred(change, before, _ORDINARY * feedback.scale.means[0]), 0 * before)
        reference = faded(before, played.occupancy, state.series.seen + 1, self.reference_memory)
        gradient = single.value_and_gradient(mdp, average_over_noise(raw, feedback.mdp, feedback.noise), reference)[1]

        # An outlier would swamp every running mean. And an objective may have no gradient away from the plans.
        usable = feedback.tick.known & (feedback.scale.clipping >= 1) & finite(gradient + change)
        return (reference, gradient, change), ~usable


def _centred(change: Table, mu: Table, ordinary: Scalar) -> Table:
    """Less each step's mean, which decides nothing. A prohibitive cost counts in that mean only as an `ordinary` one.

    The mean under `mu` alone would do for planning, but it moves with `mu`, and a sum of changes would drift.
    """
    change -= (mu * change).by_step()
    clipped = entrywise(lambda own: own.clip(-ordinary, ordinary), change)
    return change - clipped.by_step() / mu.array()[0].size


def _better_start(policy: Table, mu: Table, other: WarmStart, problem: Problem, known: Flag) -> tuple[Table, Table]:
    """This policy and its occupancy, or the other's. With no objective `known`, only the other looks ahead."""
    ours = problem.at_occupancy(policy, mu)
    theirs = problem.at_occupancy(other.policy, single.joint(problem.mdp, other.laws, other.policy))
    return select((decrease(ours, theirs) > 0) | ~known, (theirs.policy, theirs.mu), (policy, mu))
