"""The expert that remembers a plan for each regime, and proposes one when its regime is due to come back."""

from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.context import Schema
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import select
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate, WarmStart
from metacurl_jax.forecasting.regimes import RegimeForecaster, RegimeSequence
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.planning import Plan, Planner
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Kernel, Pool, single

ByRegime: TypeAlias = Float[Array, " R"]


class RecallState(NamedTuple):
    """The stored plans, and the one proposed.

    Attributes:
      rates, losses: each plan's step size and loss, from the last time that it was improved.
      excess_rounds: the rounds of planning taken beyond the budget.
      sequence: which regimes have come, and which is expected.
    """

    plans: Pool
    rates: ByRegime
    losses: ByRegime
    excess_rounds: Scalar
    sequence: RegimeSequence
    proposal: WarmStart
    awake: Flag


class _Revision(NamedTuple):
    """A plan; by how much it beats the best stored one; the rounds that it took; whether all was finite."""

    plan: Plan
    gain: Scalar
    rounds: Scalar
    is_finite: Flag


class Recall(ExpertGroup):
    """One sleeping expert with a memory of plans. It wakes only when it expects the regime to change.

    A *regime* is whatever calls for a plan of its own, be it the objective or the noise. An episode belongs to the
    regime argmin_r F(μ_r), whose stored plan would have served it best, unless planning afresh does much better still.
    Gains and losses below are shares of the objective's scale.

    Attributes:
      prior: its first weight, beside 1 for all the others. It wakes only where they have no chance, so it is large.
      regimes: how many plans it keeps.
      planner: it stops early. `PlanOnPrediction` polishes the plan, and that work comes back in the policy played.
      threshold, allowance: a gain above threshold + allowance / a regime's episodes makes a new regime. A young
        regime's plan was made on a rough estimate of the noise.
      forecaster: of the coming regime.
      budget: the rounds of planning that it may take in an episode, on average.
      surprise, max_excess: when a regime's loss has moved by `surprise`, it may go over the budget, by up to
        `max_excess` rounds in all. So a world that is always new does not double the learner's time.
    """

    prior: float = 5.0
    regimes: int = eqx.field(static=True, default=8)
    planner: Planner = eqx.field(default_factory=lambda: Planner(tolerance=4e-4))
    threshold: float = 0.15
    allowance: float = 0.3
    forecaster: RegimeForecaster = eqx.field(default_factory=RegimeForecaster)
    budget: float = 0.5
    surprise: float = 0.05
    max_excess: float = 100.0

    is_specialist: ClassVar[bool] = True

    def footprint(self, schema: Schema) -> int:
        return self.regimes + 1

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> RecallState:
        policy, zeros = single.uniform(mdp), jnp.zeros(self.regimes, mdp.initial.dtype)
        proposal, awake = WarmStart(policy, single.state_laws(mdp, kernel, policy)), jnp.zeros((), bool)
        sequence = self.forecaster.init(self.regimes, schema, zeros.dtype)
        return RecallState(Pool.uniform(mdp, self.regimes), zeros, zeros, zeros[0], sequence, proposal, awake)

    def advise(self, state: RecallState) -> Advice:
        return Advice(Pool.of_one(*state.proposal), state.awake[None])

    def update_group(self, state: RecallState, gradients: Any, feedback: Feedback) -> GroupUpdate:
        (best, loss, (plan, gain, rounds, is_finite)), _ = constant_if_bad(
            lambda: (found := self._revise(state, feedback), ~found[-1].is_finite)
        )
        known, used = feedback.tick.known & is_finite, state.sequence.used

        # Keep that plan, as the same regime's or a new one's.
        threshold = self.threshold + self.allowance / jnp.maximum(used[best], 1)
        is_new = ~used.any() | (_relative(gain, feedback) > threshold)
        here = known & (jnp.arange(self.regimes) == jnp.where(is_new, state.sequence.spare(), best))
        plans = state.plans.towards(select(known, plan.policy, state.proposal.policy), here.astype(loss.dtype))
        rates = jnp.where(here, plan.rate, state.rates)
        losses = jnp.where(here & (is_new | (rounds > 0)), loss, state.losses)
        excess = jnp.where(known, jnp.maximum(state.excess_rounds + rounds - self.budget, 0), state.excess_rounds)

        # Propose the plan of the regime that is likeliest to come next.
        tick = feedback.tick._replace(known=known)
        sequence = self.forecaster.update(state.sequence, here.astype(loss.dtype), here & is_new, tick)
        expected = jnp.argmax(sequence.chances[-1])
        policy = plans.member(expected)
        proposal = WarmStart(policy, single.state_laws(feedback.mdp, feedback.kernel, policy))
        awake = (expected != sequence.regime) & (sequence.regime >= 0)
        new = RecallState(plans, rates, losses, excess, sequence, proposal, awake)
        return GroupUpdate(new, jnp.zeros(1, loss.dtype), is_finite | ~feedback.tick.known, proposal)

    def _revise(self, state: RecallState, feedback: Feedback) -> tuple[Count, Scalar, _Revision]:
        """Gives the best stored plan's index, the lesser of its loss and the played policy's, and a revised plan."""
        played, objective = feedback.played, feedback.objective
        plans = state.plans.under(played.mdp, played.hindsight)
        losses = plans.evaluate(played.mdp, objective).losses()
        laws = single.state_laws(played.mdp, played.hindsight, played.policy)
        best = jnp.argmin(jnp.where((state.sequence.used > 0) & jnp.isfinite(losses), losses, jnp.inf))
        own = single.value(played.mdp, objective, single.joint(played.mdp, laws, played.policy))
        loss = jnp.minimum(losses[best], own)
        policy, laws = select(own < losses[best], (played.policy, laws), (plans.member(best), plans.laws_of(best)))
        plan = Plan(policy, state.rates[best])

        def improve(start: _Revision) -> _Revision:
            result = self.planner(
                Problem(played.mdp, played.hindsight, objective),
                start.plan,
                single.joint(played.mdp, laws, start.plan.policy),
            )
            return _Revision(result.plan, start.gain + result.gain, result.rounds, result.is_finite)

        surprised = _relative(jnp.abs(loss - state.losses[best]), feedback) > self.surprise
        due = (surprised & (state.excess_rounds < self.max_excess)) | (state.excess_rounds <= 0)
        lead = jnp.maximum(losses[best] - loss - feedback.scale.resolution(loss), 0)
        return (
            best,
            loss,
            only_if(
                due & feedback.tick.known, improve, _Revision(plan, lead, jnp.zeros_like(loss), jnp.isfinite(loss))
            ),
        )


def _relative(difference: Scalar, feedback: Feedback) -> Scalar:
    return ratio(feedback.scale.clipping * difference, feedback.scale.means[0])
