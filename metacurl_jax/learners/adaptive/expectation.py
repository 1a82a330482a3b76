"""The expert that forecasts the objective itself, and plans on that.

A state of fixed shape cannot hold objectives, whose form is not known at the start. It holds their gradients at one
occupancy, as a series. The objective expected is the last one, plus the linear cost by which that series is predicted
to move. This is exact if objectives differ by a linear term, as prices and the targets of `tracking` and `kl` do.
"""

import dataclasses
import math
from typing import NamedTuple

import jax.numpy as jnp

from metacurl_jax.core.shapes import Flag
from metacurl_jax.core.trees import finite, select
from metacurl_jax.foresight.basics import faded
from metacurl_jax.foresight.periods import LONGEST
from metacurl_jax.foresight.series import MEANS, Series
from metacurl_jax.learners.adaptive.hedge import hedged
from metacurl_jax.learners.adaptive.kind import Hint, Kind, Learned, Lesson, Offer
from metacurl_jax.learners.adaptive.planners import OnLastObjective, Planner, planned
from metacurl_jax.learners.episode import Outlook
from metacurl_jax.objectives.outcomes import averaged
from metacurl_jax.offline.planning import Plan
from metacurl_jax.offline.problem import Problem, fall
from metacurl_jax.pool import Kernel, Scores, Table, single

# The reference is the mean of the occupancies played, over this many episodes.
_REFERENCE_MEMORY = 100.0
# The most rounds of planning. Few, since after a jump it mostly starts from the plan that recall has made.
_ROUNDS = 4


class Expectation(NamedTuple):
    """`gradient` is that of the last objective at the occupancy `reference`, which is all 0 before there is one.

    `hedge` is the cost that guards the plan against a switch of the noise.
    """

    planner: Planner
    reference: Table
    gradient: Table
    series: Series
    hedge: Table


@dataclasses.dataclass(frozen=True)
class OnExpectation(Kind[Expectation]):
    """It serves an objective that is noisy, drifts, or differs by label or round a cycle."""

    labels: int = 0

    def footprint(self) -> int:
        return 4 + MEANS + self.labels + LONGEST

    def start(self, first: Outlook, kernel: Kernel) -> Expectation:
        planner, size = self._plain.start(first, kernel), math.prod(first.mdp.shape)
        nothing = 0 * planner.plan.policy
        return Expectation(planner, nothing, nothing, Series.blank(size, self.labels, nothing.dtype), nothing)

    def offer(self, memory: Expectation) -> Offer:
        return self._plain.offer(memory.planner)

    def learn(self, memory: Expectation, scores: Scores, lesson: Lesson) -> Learned[Expectation]:
        mdp, objective = lesson.episode.upcoming.mdp, self._plain.expected(lesson)
        memory, tilt, usable = _predicted(memory, lesson)
        problem, (policy, rate) = Problem(mdp, lesson.kernel, objective, tilt=tilt), memory.planner.plan
        mu, hedge = single.occupancy(mdp, lesson.kernel, policy), memory.hedge
        if lesson.hint is not None:
            policy, mu = _the_better_start(policy, mu, lesson.hint, problem._replace(tilt=tilt + hedge))
        if lesson.others is not None:
            hedge = hedged(hedge, problem, policy, mu, lesson.others)
            hedge = select(usable & finite(hedge), hedge, memory.hedge)
        planner, sound = planned(problem._replace(tilt=tilt + hedge), Plan(policy, rate), _ROUNDS, mu)
        return Learned(memory._replace(planner=planner, hedge=hedge), jnp.zeros(1, lesson.episodes.dtype), sound)

    @property
    def _plain(self) -> OnLastObjective:
        return OnLastObjective(self.prior)


def _the_better_start(policy: Table, mu: Table, hint: Hint, problem: Problem) -> tuple[Table, Table]:
    """This policy and its occupancy, or the hint's."""
    own = problem.at_mass(policy, mu)
    other = problem.at_mass(hint.policy, single.joint(problem.mdp, hint.laws, hint.policy))
    return select(fall(own, other) > 0, (other.policy, other.mu), (policy, mu))


def _predicted(memory: Expectation, lesson: Lesson) -> tuple[Expectation, Table, Flag]:
    """The memory with one more objective; the cost by which the next will differ; and whether this one was of use.

    The prices of limits are left out. They answer the plans, so a forecast of them would feed on itself.
    """
    mdp, begun = lesson.episode.mdp, memory.reference.sum() > 0
    objective = averaged(lesson.episode.stated, lesson.episode.upcoming.mdp, lesson.noise)

    # Both gradients are taken at one occupancy and under one law, so their difference is the objective's alone.
    before = select(begun, memory.reference, lesson.played)
    as_expected = averaged(lesson.episode.stated, mdp, lesson.expected)
    change = single.value_and_gradient(mdp, as_expected, before)[1] - memory.gradient
    change -= (before * change).by_step()  # A step's constant changes no decision.
    reference = faded(before, lesson.played, (memory.series.episodes() + 1).astype(before.dtype), _REFERENCE_MEMORY)
    gradient = single.value_and_gradient(mdp, objective, reference)[1]

    # An outlier would cost every mean its digits. And an objective may have no gradient away from the plans.
    usable = (lesson.scale.taming >= 1) & finite(gradient) & (finite(change) | ~begun)
    step = jnp.where(usable & begun, change.array().ravel(), 0)
    series, coming = memory.series.after(step, lesson.labels, lesson.scale.resolution(jnp.zeros_like(step[0])))
    reference, gradient = select(usable, (reference, gradient), (memory.reference, memory.gradient))
    return (
        memory._replace(reference=reference, gradient=gradient, series=series),
        Table.of(coming.reshape(mdp.shape)),
        usable,
    )
