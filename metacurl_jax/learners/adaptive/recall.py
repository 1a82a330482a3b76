"""The expert that remembers a plan for each regime, and offers one when its regime is due to come back.

A *regime* is whatever calls for a plan of its own, be it the objective or the noise. An episode belongs to that of the
stored plan which would have served it best, unless planning afresh does much better still.
"""

import dataclasses
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import select
from metacurl_jax.foresight.calendar import Calendar
from metacurl_jax.learners.adaptive.kind import Hint, Kind, Learned, Lesson, Offer
from metacurl_jax.learners.adaptive.planners import ROUNDS, STEPS
from metacurl_jax.learners.episode import Outlook
from metacurl_jax.offline.planning import Plan, improve
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Kernel, Pool, Scores, single

ByRegime: TypeAlias = Float[Array, " R"]

REGIMES = 8
RECALL_PRIOR = 5.0
"""Beside 1 for all other experts. It wakes only where they have no chance, so it is trusted from the first."""

# The gain from planning afresh, over the objective's scale, that makes a new regime. A plan that has seen few episodes
# was made on a rough estimate of the noise, so it is forgiven the second over their number.
_NEW, _YOUTH = 0.15, 0.3
# The episodes after which a regime that is not used has lost most of its claim to a place.
_USE_MEMORY = 200
# It stops when its steps gain less than this share of the scale. Polishing is left to the planner, which starts from
# the plan recalled, and whose work comes back in the policy played.
_ROUGH = 4e-4
# It plans when a regime's loss has moved by this share of the scale, and otherwise only now and then.
_SURPRISE = 0.05
# It earns this many rounds an episode, and may run into debt by this many. So a world that is new in every episode,
# where there is nothing to recall, does not double the learner's time.
_INCOME, _MOST_DEBT = 0.5, 100


class Recalled(NamedTuple):
    """The stored plans, and the one on offer.

    Attributes:
      rates, losses: each plan's, from the last time that it was improved.
      used: the recent episodes of each; 0 for an empty place.
    """

    plans: Pool
    rates: ByRegime
    losses: ByRegime
    used: ByRegime
    debt: Scalar
    calendar: Calendar
    coming: Hint
    awake: Flag


class _Revision(NamedTuple):
    """A plan; by how much it beats the best stored one; the rounds that it took; whether all was finite."""

    plan: Plan
    gain: Scalar
    rounds: Scalar
    sound: Flag


@dataclasses.dataclass(frozen=True)
class Recall(Kind[Recalled]):
    """It sleeps unless it expects the regime to change, so its weight is its record on those episodes alone."""

    labels: int = 0

    def footprint(self) -> int:
        return 2 * REGIMES + 1

    def start(self, first: Outlook, kernel: Kernel) -> Recalled:
        policy, zeros = single.uniform(first.mdp), jnp.zeros(REGIMES, first.mdp.initial.dtype)
        coming, awake = Hint(policy, single.state_laws(first.mdp, kernel, policy)), jnp.zeros((), bool)
        calendar = Calendar.blank(REGIMES, self.labels, zeros.dtype)
        return Recalled(Pool.uniform(first.mdp, REGIMES), zeros, zeros, zeros, zeros[0], calendar, coming, awake)

    def offer(self, memory: Recalled) -> Offer:
        return Offer(Pool.of_one(*memory.coming), memory.awake[None])

    def learn(self, memory: Recalled, scores: Scores, lesson: Lesson) -> Learned[Recalled]:
        best, loss, (plan, gain, rounds, sound) = _revisited(memory, lesson)

        # Keep that plan, as the same regime's or a new one's.
        is_new = ~memory.used.any() | (_relative(gain, lesson) > _NEW + _YOUTH / jnp.maximum(memory.used[best], 1))
        regime = jnp.where(is_new, memory.calendar.spare(memory.used), best).astype(jnp.int32)
        here = jnp.arange(REGIMES) == regime
        plans, rates = (
            memory.plans.towards(plan.policy, here.astype(loss.dtype)),
            jnp.where(here, plan.rate, memory.rates),
        )
        losses = jnp.where(here & (is_new | (rounds > 0)), loss, memory.losses)
        used = jnp.where(here & is_new, 0, (1 - 1 / _USE_MEMORY) * memory.used) + here

        calendar = memory.calendar.after(regime, is_new, used > 0, lesson.labels)
        expected, debt = jnp.argmax(calendar.chances()), jnp.maximum(memory.debt + rounds - _INCOME, 0)
        policy = plans.member(expected)
        coming = Hint(policy, single.state_laws(lesson.episode.upcoming.mdp, lesson.kernel, policy))
        recalled = Recalled(plans, rates, losses, used, debt, calendar, coming, expected != regime)
        return Learned(recalled, jnp.zeros(1, loss.dtype), sound, coming)


def _relative(difference: Scalar, lesson: Lesson) -> Scalar:
    return lesson.scale.taming * difference / lesson.scale.means[0]


def _revisited(memory: Recalled, lesson: Lesson) -> tuple[Count, Scalar, _Revision]:
    """The stored plan that would have served best; its loss, or the policy played's if less; and a better plan."""
    mdp, objective, played = lesson.episode.mdp, lesson.episode.objective, lesson.episode.played
    losses = memory.plans.under(mdp, lesson.hindsight).evaluate(mdp, objective).losses()
    best = jnp.argmin(jnp.where((memory.used > 0) & jnp.isfinite(losses), losses, jnp.inf))
    own = single.value(mdp, objective, single.occupancy(mdp, lesson.hindsight, played))
    loss = jnp.minimum(losses[best], own)
    plan = Plan(select(own < losses[best], played, memory.plans.member(best)), memory.rates[best])

    def planned(start: _Revision) -> _Revision:
        improved = improve(Problem(mdp, lesson.hindsight, objective), start.plan, STEPS, ROUNDS, _ROUGH)
        return _Revision(improved.plan, start.gain + improved.gain, improved.rounds, improved.sound)

    surprised = _relative(jnp.abs(loss - memory.losses[best]), lesson) > _SURPRISE
    wanted = surprised & (memory.debt < _MOST_DEBT)
    lead = jnp.maximum(losses[best] - loss - lesson.scale.resolution(loss), 0)
    start = _Revision(plan, lead, jnp.zeros_like(loss), jnp.isfinite(loss))
    return best, loss, only_if(wanted | (memory.debt <= 0), planned, start)
