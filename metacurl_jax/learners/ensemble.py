"""Experts, a rule that weighs them, and an estimator, put together as in the paper's Algorithm 1."""

import functools
import operator
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.fixed_share import FixedShare, FixedShareState
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.inputs import checked_schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import changed_fields, with_fields
from metacurl_jax.core.shapes import ByExpert, Count, Counts, ExpertMask, Flag, Noise, Policies, Scalar, StateLaws
from metacurl_jax.core.trees import finite, select
from metacurl_jax.estimators import AbstractEstimator, anticipating
from metacurl_jax.estimators.by_kind import prepared
from metacurl_jax.experts import RunningScale, defaults, lean
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate, Played
from metacurl_jax.experts.scale import Scale
from metacurl_jax.learners.algorithm import Algorithm, Decision, Episode, Info, Review, Upcoming
from metacurl_jax.learners.evaluation import Evaluation, evaluate
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.problem import MASS_FLOOR, Problem
from metacurl_jax.offline.scale import actions_matter, cost_scale, is_too_small
from metacurl_jax.pool import Table, kernel_of, mix_pools, single


class EnsembleState(NamedTuple):
    """All that is carried into an episode.

    Attributes:
      experts: each group's state, by the name of its class.
      scales: the running means of the objectives' scale.
      mixed_laws: the state laws of the mixture, under the estimate.
      weights, estimator: the states of the aggregator and of the estimator.
      context: the coming episode's label and covariates.
      terminal: only that of a `Cyclic` ensemble has one.
    """

    experts: dict[str, Any]
    scales: Float[Array, " memories"]
    mixed_laws: StateLaws
    weights: FixedShareState
    estimator: Any
    context: Context
    terminal: Any = None


class Grounds(NamedTuple):
    """Each group's advice for an episode, each expert's share, the mixture's state laws, and the noise expected."""

    advice: list[Advice]
    shares: ByExpert
    mixed_laws: StateLaws
    noise: Noise
    terminal: Any = None


def _as_tuple(experts: Any) -> tuple[Any, ...]:
    return tuple(experts) if isinstance(experts, Iterable) else (experts,)


class Ensemble(Algorithm):
    """Plays the policy whose occupancy is Σ_k w_k · μ_k: a mixture of the experts', under one estimate of the noise.

    The objective is convex in μ, so the mixture's loss is at most the weighted mean of the experts' (Moreno et al.,
    2024, Algorithm 1).

    Attributes:
      experts: groups such as `experts.MirrorDescent()`, and your own `experts.Expert`. They are numbered in this order.
      estimator: of the law of the noise. All experts share it.
      aggregator: updates the weights w.
      scale: tracks the scale of the objectives, to which step sizes and tolerances are relative.
      contexts: the number of labels, or 0.
      covariates, delay: as for `adaptive_metacurl`.
    """

    experts: Sequence[ExpertGroup] = eqx.field(default_factory=defaults, converter=_as_tuple)
    estimator: AbstractEstimator = eqx.field(default_factory=anticipating)
    aggregator: FixedShare = eqx.field(default_factory=FixedShare)
    scale: RunningScale = eqx.field(default_factory=RunningScale)
    contexts: int = eqx.field(static=True, default=0)
    covariates: tuple[int, ...] | None = eqx.field(static=True, default=None)
    delay: int = eqx.field(static=True, default=0)

    name: ClassVar[str] = "adaptive_metacurl"
    has_pool: ClassVar[bool] = True
    keeps_time: ClassVar[bool] = True

    def init(self, key: Array, first: Upcoming) -> tuple[Table, EnsembleState]:
        mdp = first.mdp
        estimator_state, weights = self.estimator.init(mdp, key), self._prior_weights(mdp)
        kernel = self.estimator.kernel(mdp, estimator_state)
        experts = {name: group.init_group(mdp, kernel, first.forecast, self.schema) for name, group in self.groups}
        policy, mixed_laws = self._mix(mdp, experts, weights)
        scales = jnp.zeros(len(self.scale.memories), mdp.initial.dtype)
        return policy, EnsembleState(experts, scales, mixed_laws, weights, estimator_state, first.context)

    def grounds(self, mdp: MDP, state: EnsembleState) -> Grounds:
        advice, noise = self._advice(state.experts), jnp.asarray(self.estimator.estimate(mdp, state.estimator))
        return Grounds(advice, self.aggregator.weights(state.weights, _awake(advice)), state.mixed_laws, noise)

    def review(self, state: EnsembleState, mdp: MDP, played: Decision, objective: Objective, number: Count) -> Review:
        objective = average_over_noise(objective, mdp, played.grounds.noise)
        found, usable = self._evaluate(state, mdp, played.policy, played.grounds, objective)
        rates = jnp.zeros_like(played.grounds.shares)
        return Review(_info(played.grounds, found.played.value, number, rates, ~usable), found)

    def update(self, state: EnsembleState, episode: Episode) -> tuple[Table, EnsembleState, Info]:
        """One episode. The caller has already had the estimator absorb what was observed."""
        mdp, objective, upcoming, estimator = episode.mdp, episode.objective, episode.upcoming, self.estimator
        grounds, estimator_state, known = episode.grounds, episode.estimator_state, episode.tick.known
        count = jnp.maximum(episode.number + known, 1).astype(state.scales.dtype)

        # 1. Evaluate the mixture played and each expert's advice, under the estimate that they were made with.
        found, usable = episode.evaluation, known
        if found is None:
            found, usable = self._evaluate(state, mdp, episode.policy, grounds, objective)

        # 2. Update the running scale of the objectives, and the weights.
        kernel, law = estimator.kernel(mdp, estimator_state), estimator.hindsight(mdp, estimator_state)
        hindsight = kernel if law is None else kernel_of(mdp, law)

        def weigh() -> tuple[tuple[Scale, FixedShareState], Flag]:
            new = self._weigh(state, Problem(mdp, hindsight, objective), found, _awake(grounds.advice), count)
            return new, ~(known & usable & finite(new[0].means, new[1]))

        weighed, unlearned = constant_if_bad(weigh)
        scale, weights = select(unlearned, (self.scale.unchanged(state.scales), state.weights), weighed)

        # 3. Update the experts.
        feedback = Feedback(
            mdp=upcoming.mdp,
            noise=estimator.estimate(mdp, estimator_state),
            objective=objective,
            forecast=upcoming.forecast,
            episodes=count,
            kernel=kernel,
            alternatives=estimator.alternatives(estimator_state),
            played=Played(
                mdp, episode.policy, found.played.mu, grounds.noise, hindsight, episode.raw_objective, episode.penalty
            ),
            tick=episode.tick._replace(known=~unlearned),
            scale=scale,
        )
        feedback, predictions, terminal = self.look_ahead(state, feedback)
        updates = self._update_experts(state.experts | predictions, found.gradients, feedback)
        experts = {name: update.state for name, update in updates.items()}

        # 4. Mix their new advice into the next policy.
        policy, mixed_laws = self._mix(upcoming.mdp, experts, weights)

        _, rates, is_finite, _ = zip(*updates.values(), strict=True)
        failed = (known & unlearned) | ~functools.reduce(operator.and_, is_finite, finite(mixed_laws))
        new = EnsembleState(experts, scale.means, mixed_laws, weights, estimator_state, upcoming.context, terminal)
        loss = jnp.where(known, found.played.value, 0)
        return policy, new, _info(grounds, loss, episode.number, jnp.concatenate(rates), failed)

    def look_ahead(self, state: EnsembleState, feedback: Feedback) -> tuple[Feedback, dict[str, Any], Any]:
        """The feedback with any terminal cost; the predictions made for it, by group; and the state that learns it."""
        return feedback, {}, None

    def prepare(self, mdp: MDP) -> Self:
        for at, group in enumerate(self.experts or [None]):
            if not isinstance(group, ExpertGroup):
                found = f"the class {group.__name__}" if isinstance(group, type) else type(group).__name__
                raise ValueError(
                    f"experts: entry {at} is {found}. Expected a list such as [*experts.defaults(), Own()]."
                )
        if sum(group.is_specialist for group in self.experts) > 1:
            raise ValueError("experts: got more than one Recall, expected one at most.")
        schema = checked_schema(mdp, self.contexts, self.covariates, self.delay)
        estimator = prepared(self.estimator, mdp, schema=schema)
        return with_fields(
            self, estimator=estimator, contexts=schema.labels, covariates=schema.covariates, delay=schema.delay
        )

    def settings(self) -> dict[str, Any]:
        return {"estimator": self.estimator} | changed_fields(self)

    def config(self, mdp: MDP) -> dict[str, str]:
        config, kinds = {"estimator": self.estimator.name}, list(map(type, self.experts))
        config |= {name: str(own) for name in ("contexts", "covariates", "delay") if (own := getattr(self, name))}
        if kinds != list(map(type, defaults())):
            names = ", ".join(name for name, _ in self.groups)
            config["experts"] = "lean, by memory_limit" if kinds == list(map(type, lean())) else names
        return config

    def absorb(self, mdp: MDP, state: EnsembleState, counts: Counts, tick: Tick) -> Any:
        return self.estimator.advance(mdp, state.estimator, counts, tick)

    def expert_policies(self, state: EnsembleState) -> Policies:
        return jnp.concatenate([own.pool.policies() for own in self._advice(state.experts)])

    @property
    def schema(self) -> Schema:
        return Schema(self.contexts, self.covariates, self.delay)

    def context(self, state: EnsembleState) -> Context:
        return state.context

    def with_start(self, state: EnsembleState, mdp: MDP, policy: Table) -> EnsembleState:
        kernel = self.estimator.kernel(mdp, state.estimator)
        experts = {name: group.under(state.experts[name], mdp, kernel) for name, group in self.groups}
        return state._replace(experts=experts, mixed_laws=single.state_laws(mdp, kernel, policy))

    def with_context(self, state: EnsembleState, context: Context) -> EnsembleState:
        given = {name: own for name, own in context._asdict().items() if own is not None}
        return state._replace(context=state.context._replace(**given))

    @property
    def groups(self) -> list[tuple[str, ExpertGroup]]:
        """Each with its key in the state: the name of its class, and its place too if that name is taken."""
        names = [type(group).__name__ for group in self.experts]
        keys = [name if name not in names[:at] else f"{name}_{at}" for at, name in enumerate(names)]
        return list(zip(keys, self.experts, strict=True))

    @property
    def _specialist(self) -> int | None:
        flags = [group.is_specialist for group in self.experts for _ in range(group.size)]
        return flags.index(True) if any(flags) else None

    def _prior_weights(self, mdp: MDP) -> FixedShareState:
        prior = [group.prior / group.size for group in self.experts for _ in range(group.size)]
        return self.aggregator.init(jnp.asarray(prior, mdp.initial.dtype))

    def _advice(self, states: dict[str, Any]) -> list[Advice]:
        return [group.advise(states[name]) for name, group in self.groups]

    def _evaluate(
        self, state: EnsembleState, mdp: MDP, policy: Table, grounds: Grounds, objective: Objective
    ) -> tuple[Evaluation, Flag]:
        mu, wanted = single.joint(mdp, grounds.mixed_laws, policy), [group.reads_gradients for group in self.experts]
        blends = self.aggregator.mixtures(state.weights, _awake(grounds.advice))
        found, is_finite = evaluate(mdp, objective, policy, mu, grounds.advice, wanted, blends)
        return found, is_finite & ~(is_too_small(found.played) & ~actions_matter(state.scales.max()))

    def _weigh(
        self, state: EnsembleState, problem: Problem, found: Evaluation, awake: ExpertMask, count: Scalar
    ) -> tuple[Scale, FixedShareState]:
        """The scale is measured under the best estimate of the episode's noise, which `problem` has."""
        size, prohibitive, _ = cost_scale(problem, found.played, found.least_cost)
        restart = prohibitive & (count <= self.scale.warmup)
        scale = self.scale.update(jnp.where(restart, 0, state.scales), size, count)
        weights = select(restart, self._prior_weights(problem.mdp), state.weights)
        # At their prior, the rules all have one mixture.
        regrets = found.regrets._replace(of_mixtures=jnp.where(restart, 0, found.regrets.of_mixtures))
        resolution = scale.resolution(found.played.value)
        return scale, self.aggregator.update(weights, regrets, awake, count, resolution, self._specialist)

    def _update_experts(
        self, states: dict[str, Any], gradients: list[Any], feedback: Feedback
    ) -> dict[str, GroupUpdate]:
        """From the last to the first, so that a plan which `Recall` proposes is a warm start for the planners."""
        updates: dict[str, GroupUpdate] = {}
        for (name, group), own in reversed(list(zip(self.groups, gradients, strict=True))):
            updates = {name: group.update_group(states[name], own, feedback), **updates}
            feedback = feedback._replace(warm_start=updates[name].warm_start or feedback.warm_start)
        return updates

    def _mix(self, mdp: MDP, states: dict[str, Any], weights: FixedShareState) -> tuple[Table, StateLaws]:
        advice = self._advice(states)
        shares = self.aggregator.weights(weights, _awake(advice))
        return mix_pools(mdp, [own.pool for own in advice], shares, MASS_FLOOR)


def _info(grounds: Grounds, loss: Scalar, number: Count, rates: ByExpert, skipped: Flag) -> Info:
    return Info(loss, grounds.shares, _awake(grounds.advice) * (number + 1), rates, skipped)


def _awake(advice: list[Advice]) -> ExpertMask:
    return jnp.concatenate([own.awake for own in advice])
