"""The expert that remembers a plan for each regime, and offers one when its regime is due to come back.

A *regime* is whatever calls for a plan of its own, be it the objective or the noise. An episode belongs to that of the
stored plan which would have served it best, unless planning afresh does much better still.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Flag, StateLaws
from metacurl_jax.core.trees import select
from metacurl_jax.foresight.calendar import Calendar
from metacurl_jax.learners.adaptive.kind import Hint, Kind, Learned, Lesson, Offer
from metacurl_jax.learners.adaptive.planners import ROUNDS, STEPS
from metacurl_jax.learners.episode import Outlook
from metacurl_jax.offline.planning import Plan, improve
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Kernel, Pool, Scores, Table, single

REGIMES = 8
RECALL_PRIOR = 5.0
"""Beside 1 for all other experts. It wakes only where they have no chance, so it is trusted from the first."""

# The gain from planning afresh, over the objective's scale, that makes a new regime. A plan that has seen few episodes
# was made on a rough estimate of the noise, so it is forgiven the second over their number.
_NEW, _YOUTH = 0.15, 0.3
# The episodes after which a regime that is not used has lost most of its claim to a place.
_USE_MEMORY = 200
# A round that gains less than this share of the scale is its last. Polishing is left to the planner, which starts from
# the plan recalled, and whose work comes back in the policy played.
_ROUGH = 0.01


class Recalled(NamedTuple):
    """The plans and their rates, how much each was `used` of late (0 for an empty place), and the plan on offer."""

    plans: Pool
    rates: Float[Array, " R"]
    used: Float[Array, " R"]
    calendar: Calendar
    policy: Table
    laws: StateLaws
    awake: Flag


@dataclasses.dataclass(frozen=True)
class Recall(Kind[Recalled]):
    """It sleeps unless it expects the regime to change, so its weight is its record on those episodes alone."""

    labels: int = 0

    def footprint(self) -> int:
        return 2 * REGIMES + 1

    def start(self, first: Outlook, kernel: Kernel) -> Recalled:
        policy, zeros = single.uniform(first.mdp), jnp.zeros(REGIMES, first.mdp.initial.dtype)
        calendar, laws = Calendar.blank(REGIMES, self.labels, zeros.dtype), single.state_laws(first.mdp, kernel, policy)
        plans = Pool.uniform(first.mdp, REGIMES)
        return Recalled(plans, zeros, zeros, calendar, policy, laws, jnp.zeros((), bool))

    def offer(self, memory: Recalled) -> Offer:
        return Offer(Pool.of_one(memory.policy, memory.laws), memory.awake[None])

    def learn(self, memory: Recalled, scores: Scores, lesson: Lesson) -> Learned[Recalled]:
        (mdp, objective), held = (lesson.episode.mdp, lesson.episode.objective), memory.used > 0

        # Find the plan that would have served best, and see how much better one could have been.
        losses = memory.plans.under(mdp, lesson.hindsight).evaluate(mdp, objective).losses()
        best = jnp.argmin(jnp.where(held & jnp.isfinite(losses), losses, jnp.inf))
        problem, played = Problem(mdp, lesson.hindsight, objective), lesson.episode.played
        lead = jnp.maximum(losses[best] - problem.at(played).value, 0)
        start = Plan(select(lead > 0, played, memory.plans.member(best)), memory.rates[best])
        plan, gain, sound = improve(problem, start, STEPS, ROUNDS, _ROUGH)
        gain += lesson.scale.taming * lead / lesson.scale.means[0]

        # Keep that one, as the same regime's or a new one's.
        is_new = ~held.any() | (gain > _NEW + _YOUTH / jnp.maximum(memory.used[best], 1))
        spare = jnp.argmin(jnp.where(jnp.arange(REGIMES) == memory.calendar.regime(), jnp.inf, memory.used))
        regime = jnp.where(is_new, spare, best).astype(jnp.int32)
        here = jnp.arange(REGIMES) == regime
        plans, rates = (
            memory.plans.towards(plan.policy, here.astype(losses.dtype)),
            jnp.where(here, plan.rate, memory.rates),
        )
        used = jnp.where(here & is_new, 0, (1 - 1 / _USE_MEMORY) * memory.used) + here

        calendar = memory.calendar.after(regime, is_new, used > 0, lesson.labels)
        coming = jnp.argmax(calendar.chances())
        policy = plans.member(coming)
        laws = single.state_laws(lesson.episode.upcoming.mdp, lesson.kernel, policy)
        recalled = Recalled(plans, rates, used, calendar, policy, laws, coming != regime)
        return Learned(recalled, jnp.zeros(1, losses.dtype), sound, Hint(policy, laws))
