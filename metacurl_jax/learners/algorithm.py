"""What an algorithm is told, and what it answers. `learner.build` turns one into a `Learner`."""

import abc
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from metacurl_jax.core import checks
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module, UserCode, with_fields
from metacurl_jax.core.shapes import ByExpert, Count, Counts, Flag, Policies, Scalar, Start
from metacurl_jax.estimators.base import AbstractEstimator
from metacurl_jax.estimators.by_kind import prepared
from metacurl_jax.objectives import Objective
from metacurl_jax.pool import Table


class Upcoming(NamedTuple):
    """What is known of an episode before it is played.

    Attributes:
      mdp: the dynamics, with its start.
      forecast, initial: its objective and its start, if the caller gave them.
      context: its label and covariates.
    """

    mdp: MDP
    forecast: Objective | None
    initial: Start | None
    context: Context


class Decision(NamedTuple):
    """What was played in an episode, and what was known then. It is kept until the episode's feedback comes.

    Attributes:
      grounds: what `Algorithm.grounds` gave.
      is_played: false for the entries that fill a queue before the first episode.
    """

    policy: Table
    initial: Start
    context: Context
    grounds: Any
    is_played: Flag


class Episode(NamedTuple):
    """The episode whose feedback has come. With no delay, it is the one just played.

    Attributes:
      number: how many have been learned from before it.
      policy: the one played.
      mdp: the dynamics, with its start.
      objective: a function of μ alone. Any costs of outcomes are averaged under the estimate of this episode's law.
      counts: what was `observed`, in the form that the estimator absorbs.
      upcoming: what is known of the next episode.
      estimator_state: with this episode absorbed.
      raw_objective: as the caller gave it.
      tick: the two contexts. Unless it is `known`, the objectives and the counts are 0.
      grounds: what `Algorithm.grounds` gave when it was played.
      latest: the dynamics, with the start of the episode just played.
      evaluation: that of the `Review`, if it is still of `objective`. Unless `tick.known` it may hold anything.
      penalty: what constraints or an exploration bonus add to the next objective.
    """

    number: Count
    policy: Table
    mdp: MDP
    objective: Objective
    counts: Any
    observed: Any
    upcoming: Upcoming
    estimator_state: Any
    raw_objective: Objective
    tick: Tick
    grounds: Any
    latest: MDP
    evaluation: Any = None
    penalty: Objective | None = None


class Info(NamedTuple):
    """About the episode whose feedback has come. A learner with no pool reports itself as one expert.

    Attributes:
      loss: the objective of the policy played, under the learner's estimate of the noise.
      weights: `[K]`, each expert's share in that policy.
      ages: `[K]`, the episodes that each expert has played, this one included; 0 for an empty or sleeping slot.
      rates: `[K]`, the rate at which each expert learned from it; 0 for one that plans.
      skipped: true if its feedback was missing, or held a non-finite loss or gradient or an invalid noise. Nothing is
        then learned from it. Also true if the next start, label or forecast was invalid.
    """

    loss: Scalar
    weights: ByExpert
    ages: Int[Array, " K"]
    rates: ByExpert
    skipped: Flag


class Review(NamedTuple):
    """A report on feedback before it is learned from; and any arrays that `update` can use again."""

    info: Info
    evaluation: Any = None


def single_info(loss: Scalar, age: Count, rate: Scalar | float, is_finite: Flag) -> Info:
    """The report of a learner with no pool."""
    rates = jnp.full(1, rate, loss.dtype)
    return Info(loss, jnp.ones(1, loss.dtype), jnp.full(1, age, jnp.int32), rates, ~is_finite)


class Algorithm(Module):
    """A way to learn, with its settings as fields. Its methods are pure, and check nothing: `Runner` does that."""

    # That of its learner, in print and in saved states.
    name: eqx.AbstractClassVar[str]

    has_pool: ClassVar[bool] = False
    # Whether it defines `review`, and is updated in every episode. Otherwise a bad episode's state is dropped whole.
    keeps_time: ClassVar[bool] = False

    if TYPE_CHECKING:  # A subclass has it as a field, wherever it likes among the others.

        @property
        def estimator(self) -> AbstractEstimator: ...

    @abc.abstractmethod
    def init(self, key: Array, first: Upcoming) -> tuple[Table, Any]:
        """The first policy and state. A forecast that it cannot plan on gives a policy that is not finite."""

    @abc.abstractmethod
    def update(self, state: Any, episode: Episode) -> tuple[Table, Any, Info]:
        """The next policy and state. If the policy or the loss is not finite, the caller skips the episode."""

    @abc.abstractmethod
    def settings(self) -> dict[str, Any]:
        """What its learner prints."""

    def config(self, mdp: MDP) -> dict[str, str]:
        """What a saved state records of it, and must match to be loaded. Files hold this text, so it may not change."""
        settings = self.settings().items()
        return {name: _as_text(value) for name, value in settings if not isinstance(value, UserCode)}

    def prepare(self, mdp: MDP) -> Self:
        """The algorithm for this MDP, against which its settings are checked. `build` calls it once."""
        return with_fields(self, estimator=prepared(self.estimator, mdp))

    def estimator_state(self, state: Any) -> Any:
        return state.estimator

    def absorb(self, mdp: MDP, state: Any, counts: Counts, tick: Tick) -> Any:
        """The estimator's state after an episode."""
        return self.estimator.absorb(mdp, self.estimator_state(state), counts)

    def expert_policies(self, state: Any) -> Policies:
        """If it `has_pool`."""
        raise NotImplementedError

    @property
    def schema(self) -> Schema | None:
        """The labels, covariates and delay that it was built for. None if it has no use for any."""
        return None

    def context(self, state: Any) -> Context:
        """That of the coming episode."""
        return Context()

    def grounds(self, mdp: MDP, state: Any) -> Any:
        """The arrays of the state that it will need to learn from the coming episode, however late."""
        return None

    def review(self, state: Any, mdp: MDP, played: Decision, objective: Objective, number: Count) -> Review:
        """If it `keeps_time`. The objective may hold anything; the report is `skipped` if it is unusable."""
        raise NotImplementedError

    def with_start(self, state: Any, mdp: MDP, policy: Table) -> Any:
        """The state, with the state laws that it holds worked out from this start. `policy` is the coming one."""
        return state

    def with_context(self, state: Any, context: Context) -> Any:
        """The state, with the fields of `context` that are not None as those of the coming episode."""
        return state

    @property
    def is_cyclic(self) -> bool:
        """Whether an episode starts where the last ended, unless the caller says otherwise. It must keep time."""
        return False

    def terminal_cost(self, mdp: MDP, state: Any) -> Objective | None:
        """What its coming plans add to the objective, for the sake of later episodes."""
        return None

    def limits(self) -> tuple[Objective, ...]:
        """The functions g of the constraints g(μ) ≤ 0 that its policies meet."""
        return ()

    def margins(self, state: Any, mdp: MDP, policy: Table, sample: Scalar) -> tuple[Array, ...]:
        """How far below each of those the policy keeps for the error of an estimate from `sample` observations."""
        return ()


def _as_text(setting: Any) -> str:
    if isinstance(setting, AbstractEstimator):
        return setting.name
    return str(setting) if setting is None or isinstance(setting, bool | str) else checks.describe(setting)


class Wrapper(Algorithm):
    """An algorithm around another, whose state is the field `inner` of its own."""

    inner: Algorithm

    has_pool: ClassVar[bool] = True

    @property
    def estimator(self) -> AbstractEstimator:
        return self.inner.estimator

    def prepare(self, mdp: MDP) -> Self:
        return with_fields(self, inner=self.inner.prepare(mdp))

    def estimator_state(self, state: Any) -> Any:
        return self.inner.estimator_state(state.inner)

    def absorb(self, mdp: MDP, state: Any, counts: Counts, tick: Tick) -> Any:
        return self.inner.absorb(mdp, state.inner, counts, tick)

    def expert_policies(self, state: Any) -> Policies:
        return self.inner.expert_policies(state.inner)

    @property
    def schema(self) -> Schema | None:
        return self.inner.schema

    @property
    def is_cyclic(self) -> bool:
        return self.inner.is_cyclic

    def terminal_cost(self, mdp: MDP, state: Any) -> Objective | None:
        return self.inner.terminal_cost(mdp, state.inner)

    def context(self, state: Any) -> Context:
        return self.inner.context(state.inner)

    def grounds(self, mdp: MDP, state: Any) -> Any:
        return self.inner.grounds(mdp, state.inner)

    def with_start(self, state: Any, mdp: MDP, policy: Table) -> Any:
        return state._replace(inner=self.inner.with_start(state.inner, mdp, policy))

    def with_context(self, state: Any, context: Context) -> Any:
        return state._replace(inner=self.inner.with_context(state.inner, context))
