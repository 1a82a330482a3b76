"""Experts that plan: each goes on from its last plan, towards the optimum of the objective that it expects."""

from typing import NamedTuple

import jax.numpy as jnp

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag, StateLaws
from metacurl_jax.core.trees import select
from metacurl_jax.learners.adaptive.kind import Kind, Learned, Lesson, Offer
from metacurl_jax.learners.episode import Outlook
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import averaged
from metacurl_jax.offline.planning import Plan, blank_plan, improve
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Kernel, Pool, Scores, Table, single

# The mirror steps of a round, and the most rounds: in all, as many steps as `replan` takes.
STEPS, ROUNDS = 5, 6


class Planner(NamedTuple):
    """A plan, the state laws that it gives, and whether it is on offer."""

    plan: Plan
    laws: StateLaws
    awake: Flag


class Planning(Kind[Planner]):
    """One planner. A subclass says what it expects."""

    def expected(self, lesson: Lesson) -> Objective | None:
        """The objective of the coming episode. With none, the planner sleeps."""
        raise NotImplementedError

    def start(self, first: Outlook, kernel: Kernel) -> Planner:
        return planner_of(first.mdp, kernel, blank_plan(first.mdp))

    def offer(self, memory: Planner) -> Offer:
        return Offer(Pool.of_one(memory.plan.policy, memory.laws), memory.awake[None])

    def learn(self, memory: Planner, scores: Scores, lesson: Lesson) -> Learned[Planner]:
        planner, sound = replanned(memory, lesson.episode.upcoming.mdp, lesson.kernel, self.expected(lesson))
        return Learned(planner, jnp.zeros(1, lesson.episodes.dtype), sound)


class OnLastObjective(Planning):
    """Right at once if the world is steady."""

    def expected(self, lesson: Lesson) -> Objective:
        objective, penalty = (
            averaged(lesson.episode.stated, lesson.episode.upcoming.mdp, lesson.noise),
            lesson.episode.penalty,
        )
        return objective if penalty is None else objective + penalty


class OnForecast(Planning):
    """Right if the user's forecast is."""

    def expected(self, lesson: Lesson) -> Objective | None:
        return lesson.episode.upcoming.forecast

    def start(self, first: Outlook, kernel: Kernel) -> Planner:
        asleep = _asleep(super().start(first, kernel))
        planner, sound = replanned(asleep, first.mdp, kernel, first.forecast)
        return select(sound, planner, asleep)


def planner_of(mdp: MDP, kernel: Kernel, plan: Plan) -> Planner:
    return Planner(plan, single.state_laws(mdp, kernel, plan.policy), jnp.ones((), bool))


def replanned(
    planner: Planner, mdp: MDP, kernel: Kernel, objective: Objective | None, tilt: Table | None = None
) -> tuple[Planner, Flag]:
    """And whether all was finite."""
    if objective is None:
        return _asleep(planner), jnp.ones((), bool)
    improved = improve(Problem(mdp, kernel, objective, tilt=tilt), planner.plan, STEPS, ROUNDS)
    return planner_of(mdp, kernel, improved.plan), improved.sound


def _asleep(planner: Planner) -> Planner:
    return planner._replace(awake=jnp.zeros((), bool))
