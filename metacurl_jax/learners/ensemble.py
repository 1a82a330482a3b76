"""Experts, a rule that weighs them, and an estimator, put together as in the paper's Algorithm 1."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.fixed_share import FixedShare, FixedShareState, Regrets
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.inputs import checked_schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import changed_fields, with_fields
from metacurl_jax.core.shapes import Counts, ExpertMask, Policies, Scalar, StateLaws
from metacurl_jax.core.trees import finite, select
from metacurl_jax.estimators import AbstractEstimator, anticipating
from metacurl_jax.estimators.base import checked_estimator
from metacurl_jax.experts import RunningScale, defaults, lean
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate, Played
from metacurl_jax.learners.algorithm import Algorithm, Episode, Info, Upcoming
from metacurl_jax.offline.problem import MASS_FLOOR, Point, Problem
from metacurl_jax.offline.scale import actions_matter, cost_scale, is_too_small, mean_costs
from metacurl_jax.pool import Scores, Table, evaluate_blends, kernel_of, mix_pools, single


class EnsembleState(NamedTuple):
    """All that is carried into an episode.

    Attributes:
      experts: each group's state, by the name of its class.
      scales: the running means of the objectives' scale.
      mixed_laws: the state laws of the mixture, under the estimate.
      weights, estimator: the states of the aggregator and of the estimator.
      context: the coming episode's label and covariates.
    """

    experts: dict[str, Any]
    scales: Float[Array, " memories"]
    mixed_laws: StateLaws
    weights: FixedShareState
    estimator: Any
    context: Context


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

    def init(self, key: Array, first: Upcoming) -> tuple[Table, EnsembleState]:
        mdp = first.mdp
        estimator_state, weights = self.estimator.init(mdp, key), self._prior_weights(mdp)
        kernel = self.estimator.kernel(mdp, estimator_state)
        experts = {name: group.init_group(mdp, kernel, first.forecast, self.schema) for name, group in self._groups}
        policy, mixed_laws = self._mix(mdp, experts, weights)
        scales = jnp.zeros(len(self.scale.memories), mdp.initial.dtype)
        return policy, EnsembleState(experts, scales, mixed_laws, weights, estimator_state, first.context)

    def update(self, state: EnsembleState, episode: Episode) -> tuple[Table, EnsembleState, Info]:
        """One episode. The caller has already had the estimator absorb what was observed."""
        mdp, objective, upcoming, estimator = episode.mdp, episode.objective, episode.upcoming, self.estimator
        count, estimator_state = (episode.number + 1).astype(state.scales.dtype), episode.estimator_state

        # 1. Evaluate the mixture played and each expert's advice, under the estimate that they were made with.
        mu = single.joint(mdp, state.mixed_laws, episode.policy)
        point = Point(episode.policy, mu, *single.value_and_gradient(mdp, objective, mu))
        advice = self._advice(state.experts)
        awake, scores = _awake(advice), [own.pool.evaluate(mdp, objective) for own in advice]

        # 2. Update the running scale of the objectives, under the best estimate of this episode's noise.
        kernel, law = estimator.kernel(mdp, estimator_state), estimator.hindsight(mdp, estimator_state)
        hindsight = kernel if law is None else kernel_of(mdp, law)
        size, prohibitive, _ = cost_scale(Problem(mdp, hindsight, objective), point, _least_cost(advice, scores, point))
        restart = prohibitive & (count <= self.scale.warmup)
        scale = self.scale.update(jnp.where(restart, 0, state.scales), size, count)

        # 3. Update the weights by the experts' regrets.
        regrets, weights = _regrets(scores, point), select(restart, self._prior_weights(mdp), state.weights)
        weights = self.aggregator.update(
            weights, regrets, awake, count, scale.resolution(point.value), self._specialist
        )

        # 4. Update the experts.
        expected = estimator.estimate(mdp, state.estimator)
        feedback = Feedback(
            mdp=upcoming.mdp,
            noise=estimator.estimate(mdp, estimator_state),
            objective=objective,
            forecast=upcoming.forecast,
            episodes=count,
            kernel=kernel,
            alternatives=estimator.alternatives(estimator_state),
            played=Played(mdp, episode.policy, mu, expected, hindsight, episode.raw_objective, episode.penalty),
            tick=_tick(state, upcoming.context),
            scale=scale,
        )
        updates = self._update_experts(state.experts, scores, feedback)
        experts = {name: update.state for name, update in updates.items()}

        # 5. Mix their new advice into the next policy.
        policy, mixed_laws = self._mix(upcoming.mdp, experts, weights)

        _, rates, is_finite, _ = zip(*updates.values(), strict=True)
        results = jnp.where(awake, regrets.of_experts, 0), scale.means, weights, mixed_laws
        too_small = is_too_small(point) & ~actions_matter(state.scales.max())
        bad = ~(jnp.stack(is_finite).all() & finite(results)) | too_small
        shares, ages = self.aggregator.weights(state.weights, awake), awake * (episode.number + 1)
        new = EnsembleState(experts, scale.means, mixed_laws, weights, estimator_state, upcoming.context)
        return policy, new, Info(point.value, shares, ages, jnp.concatenate(rates), bad)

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
        estimator = checked_estimator(self.estimator).prepare(mdp, schema=schema)
        return with_fields(
            self, estimator=estimator, contexts=schema.labels, covariates=schema.covariates, delay=schema.delay
        )

    def settings(self) -> dict[str, Any]:
        return {"estimator": self.estimator} | changed_fields(self)

    def config(self, mdp: MDP) -> dict[str, str]:
        config, kinds = {"estimator": self.estimator.name}, list(map(type, self.experts))
        config |= {name: str(own) for name in ("contexts", "covariates", "delay") if (own := getattr(self, name))}
        if kinds != list(map(type, defaults())):
            names = ", ".join(name for name, _ in self._groups)
            config["experts"] = "lean, by memory_limit" if kinds == list(map(type, lean())) else names
        return config

    def absorb(self, mdp: MDP, state: EnsembleState, counts: Counts, context: Context) -> Any:
        return self.estimator.advance(mdp, state.estimator, counts, _tick(state, context))

    def expert_policies(self, state: EnsembleState) -> Policies:
        return jnp.concatenate([own.pool.policies() for own in self._advice(state.experts)])

    @property
    def schema(self) -> Schema:
        return Schema(self.contexts, self.covariates, self.delay)

    def with_context(self, state: EnsembleState, context: Context) -> EnsembleState:
        given = {name: own for name, own in context._asdict().items() if own is not None}
        return state._replace(context=state.context._replace(**given))

    @property
    def _groups(self) -> list[tuple[str, ExpertGroup]]:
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
        return [group.advise(states[name]) for name, group in self._groups]

    def _update_experts(
        self, states: dict[str, Any], scores: list[Scores], feedback: Feedback
    ) -> dict[str, GroupUpdate]:
        """From the last to the first, so that a plan which `Recall` proposes is a warm start for the planners."""
        updates: dict[str, GroupUpdate] = {}
        for (name, group), own in reversed(list(zip(self._groups, scores, strict=True))):
            updates = {name: group.update_group(states[name], own, feedback), **updates}
            feedback = feedback._replace(warm_start=updates[name].warm_start or feedback.warm_start)
        return updates

    def _mix(self, mdp: MDP, states: dict[str, Any], weights: FixedShareState) -> tuple[Table, StateLaws]:
        advice = self._advice(states)
        shares = self.aggregator.weights(weights, _awake(advice))
        return mix_pools(mdp, [own.pool for own in advice], shares, MASS_FLOOR)


def _tick(state: EnsembleState, coming: Context) -> Tick:
    return Tick(state.context, coming, jnp.ones((), bool))


def _awake(advice: list[Advice]) -> ExpertMask:
    return jnp.concatenate([own.awake for own in advice])


def _least_cost(advice: list[Advice], scores: list[Scores], played: Point) -> Scalar:
    """What a good policy pays: the least ⟨|gradient|, μ⟩ of the mixture and of the experts that are not in a group.

    A cost far above it is prohibitive, and is left out of the scale. Planners are the first to avoid such a cost.
    """
    alone = ((own.awake[0], score) for own, score in zip(advice, scores, strict=True) if len(own.awake) == 1)
    costs = (jnp.where(awake, score.inner_products(abs(played.cost))[0], jnp.inf) for awake, score in alone)
    return functools.reduce(jnp.minimum, costs, played.gross_cost())


def _regrets(scores: list[Scores], played: Point) -> Regrets:
    losses, centred = jnp.concatenate([own.losses() for own in scores]), played.cost - mean_costs(played)
    linearised = jnp.concatenate([own.inner_products(centred) for own in scores])
    return Regrets(losses - played.value, linearised, lambda weights: evaluate_blends(scores, weights) - played.value)
