"""Experts that plan: each goes on from its last plan, towards the optimum of the objective that it expects."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from metacurl_jax.core.context import Schema
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag, StateLaws
from metacurl_jax.core.trees import nan_unless, select
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.planning import Plan, Planner
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Kernel, Pool, Table, single


class PlanState(NamedTuple):
    """A plan, the state laws that it gives, and whether it takes part in the coming episode."""

    plan: Plan
    laws: StateLaws
    awake: Flag

    @classmethod
    def uniform(cls, mdp: MDP, kernel: Kernel) -> "PlanState":
        plan = Plan.uniform(mdp)
        return cls(plan, single.state_laws(mdp, kernel, plan.policy), jnp.ones((), bool))

    def advice(self) -> Advice:
        return Advice(Pool.of_one(self.plan.policy, self.laws), self.awake[None])

    def under(self, mdp: MDP, kernel: Kernel) -> "PlanState":
        return self._replace(laws=single.state_laws(mdp, kernel, self.plan.policy))


def replan(
    planner: Planner, problem: Problem, plan: Plan, mu: Table | None = None, wanted: Flag | bool = True
) -> GroupUpdate:
    """The update of an expert that goes on from this plan. `mu` is the plan's occupancy, if that is at hand.

    The plan stays if a new one is not `wanted`, or is not finite.
    """
    start = single.occupancy(problem.mdp, problem.kernel, plan.policy) if mu is None else mu

    def improve() -> tuple[tuple[Plan, StateLaws], Flag]:
        result = planner(problem, plan, start)
        return (result.plan, result.laws), ~(result.is_finite & wanted)

    improved, kept = constant_if_bad(improve)
    state = PlanState(*select(kept, (plan, single.laws_of(start)), improved), awake=jnp.ones((), bool))
    return GroupUpdate(state, jnp.zeros(1, start.dtype), ~(kept & wanted))


class PlanOnLast(ExpertGroup):
    """One expert that moves towards argmin F(μ) for the last objective F. It is right at once in a steady world."""

    prior: float = 0.49
    planner: Planner = eqx.field(default_factory=Planner)

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> PlanState:
        return PlanState.uniform(mdp, kernel)

    def advise(self, state: PlanState) -> Advice:
        return state.advice()

    def update_group(self, state: PlanState, gradients: Any, feedback: Feedback) -> GroupUpdate:
        problem = Problem(feedback.mdp, feedback.kernel, feedback.repeated_objective())
        return replan(self.planner, problem, state.plan, wanted=feedback.tick.known)


class PlanOnForecast(ExpertGroup):
    """One expert that moves towards argmin F(μ) for the caller's forecast F. It sleeps without a finite one."""

    prior: float = 0.49
    planner: Planner = eqx.field(default_factory=Planner)

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> PlanState:
        state, _, is_finite, _ = self._plan(PlanState.uniform(mdp, kernel), mdp, kernel, forecast)
        return state._replace(laws=state.laws + nan_unless(is_finite, state.laws.dtype))

    def advise(self, state: PlanState) -> Advice:
        return state.advice()

    def update_group(self, state: PlanState, gradients: Any, feedback: Feedback) -> GroupUpdate:
        return self._plan(state, feedback.mdp, feedback.kernel, feedback.forecast)

    def _plan(self, state: PlanState, mdp: MDP, kernel: Kernel, forecast: Objective | None) -> GroupUpdate:
        if forecast is not None:
            update = replan(self.planner, Problem(mdp, kernel, forecast), state.plan)
            return update._replace(state=update.state._replace(awake=update.is_finite))
        asleep = state._replace(awake=jnp.zeros((), bool))
        return GroupUpdate(asleep, jnp.zeros(1, state.laws.dtype), jnp.ones((), bool))
