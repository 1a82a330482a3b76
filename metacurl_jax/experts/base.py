"""What an expert is: it proposes a policy for each episode, and learns from the feedback."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import ByExpert, ExpertMask, Flag, Noise, Policy, Scalar, StateLaws
from metacurl_jax.core.trees import finite, select
from metacurl_jax.estimators.base import Alternatives
from metacurl_jax.experts.scale import Scale
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.pool import Kernel, Pool, Table, single


class WarmStart(NamedTuple):
    """A policy that may suit the coming episode, with its state laws."""

    policy: Table
    laws: StateLaws

    def under(self, mdp: MDP, kernel: Kernel) -> "WarmStart":
        return WarmStart(self.policy, single.state_laws(mdp, kernel, self.policy))


class Feedback(NamedTuple):
    """What experts learn from after an episode.

    An `Expert` reads `mdp`, `noise`, `objective`, `forecast` and `episodes`. The other fields serve the built-in
    groups. They hold policies and occupancies as a `pool.Table`, whose `array()` is `[N,X,A]`.

    Attributes:
      mdp: the dynamics, with the start of the coming episode.
      noise: the estimate of the law of the noise in the coming episode.
      objective: that of the episode whose feedback has come, as a function of μ; 0 unless `tick.known`. Under
        constraints it includes their penalty, and in a cyclic learner the terminal cost.
      forecast: the caller's, of the coming objective; or None.
      episodes: how many have been learned from, as a float; at least 1.
      kernel: `noise`, laid out for the passes over the horizon.
      alternatives: other laws that may hold in its place, if the estimator knows of any.
      played: more about the episode whose feedback has come.
      tick: the labels and covariates of the two episodes, and whether any feedback came.
      scale: the running scale of the objectives.
      warm_start: from a group that has already been updated. Groups are updated from the last to the first.
    """

    mdp: MDP
    noise: Noise
    objective: Objective
    forecast: Objective | None
    episodes: Scalar
    kernel: Kernel
    alternatives: Alternatives | None
    played: "Played"
    tick: Tick
    scale: Scale
    warm_start: WarmStart | None = None

    def repeated_objective(self) -> Objective:
        """The objective if it comes again: under the coming noise, and with the coming penalty."""
        objective = average_over_noise(self.played.raw_objective, self.mdp, self.noise)
        return objective if self.played.penalty is None else objective + self.played.penalty


class Played(NamedTuple):
    """The episode whose feedback has come. With no delay, it is the one just played.

    Attributes:
      mdp: the dynamics, with its start.
      policy, occupancy: the mixture's, under `noise`.
      noise: the law that had been expected for it.
      hindsight: the estimate of its law, now that it has been seen.
      raw_objective: as the caller gave it, with any costs of outcomes not yet averaged.
      penalty: what constraints, a terminal cost or an exploration bonus add to the coming objective.
    """

    mdp: MDP
    policy: Table
    occupancy: Table
    noise: Noise
    hindsight: Kernel
    raw_objective: Objective
    penalty: Objective | None


class Advice(NamedTuple):
    """A group's policies for the coming episode, with their state laws under the estimate; and which take part."""

    pool: Pool
    awake: ExpertMask


class GroupUpdate(NamedTuple):
    """A group's new state, each expert's step size (0 if it has none), and whether all was finite.

    The state is finite in any case: a group whose work has failed keeps its old policies.
    """

    state: Any
    rates: ByExpert
    is_finite: Flag
    warm_start: WarmStart | None = None


class ExpertGroup(Module):
    """Experts that work alike, and are updated together in the layout of `pool`. They share a `prior` weight."""

    prior: eqx.AbstractVar[float]

    # Whether it is one expert that wakes only for episodes which the others are bound to get wrong.
    is_specialist: ClassVar[bool] = False
    # Whether it learns from the objective's gradients at its advice. If those are not finite, the episode is skipped.
    reads_gradients: ClassVar[bool] = False

    def __check_init__(self) -> None:
        checks.check_scalar("prior", self.prior, positive=True)

    @property
    def size(self) -> int:
        """The number of experts."""
        return 1

    def footprint(self, schema: Schema) -> int:
        """About the size of its state, in tables `[N,X,A]`."""
        return self.size

    @abc.abstractmethod
    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> Any:
        """Its first state. `kernel` and `forecast` are for the first episode."""

    @abc.abstractmethod
    def advise(self, state: Any) -> Advice:
        """What it proposes for the coming episode."""

    @abc.abstractmethod
    def update_group(self, state: Any, gradients: Any, feedback: Feedback) -> GroupUpdate:
        """Called in every episode. If it `reads_gradients`, it gets them ready for `Pool.step`, and otherwise None.

        Unless `feedback.tick.known` it learns nothing, but its advice must still be under the coming start and kernel.
        """

    def under(self, state: Any, mdp: MDP, kernel: Kernel) -> Any:
        """The state from another start. By default, each part that has state `laws` gives them by its own `under`."""

        def has_laws(node: Any) -> bool:
            return hasattr(node, "under") and getattr(node, "laws", None) is not None

        return jax.tree.map(lambda node: node.under(mdp, kernel) if has_laws(node) else node, state, is_leaf=has_laws)


class ExpertState(NamedTuple):
    """An `Expert`'s own state, and the policy that it proposes."""

    own: Any
    proposal: WarmStart


class Expert(ExpertGroup):
    """One expert, written with plain arrays. A subclass has its settings as fields, and defines three pure methods.

    Attributes:
      prior: its first weight, before the weights of all that are awake are scaled to sum to 1. A planner's is 0.49.
    """

    prior: float = eqx.field(default=0.1, kw_only=True)

    @abc.abstractmethod
    def init(self, mdp: MDP) -> Any:
        """The state before any episode: a pytree of arrays, whose shapes and types never change."""

    @abc.abstractmethod
    def policy(self, state: Any) -> Policy:
        """The policy `[N,X,A]` that it proposes. What it gives to forbidden actions is moved to the others."""

    @abc.abstractmethod
    def update(self, state: Any, feedback: Feedback) -> Any:
        """The state after one more episode with feedback. One whose policy is not finite is dropped, and reported."""

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> ExpertState:
        own = self.init(mdp)
        return _proposing(own, self._table(own, mdp), mdp, kernel)

    def advise(self, state: ExpertState) -> Advice:
        return Advice(Pool.of_one(*state.proposal), jnp.ones(1, bool))

    def update_group(self, state: ExpertState, gradients: Any, feedback: Feedback) -> GroupUpdate:
        def learn() -> tuple[tuple[Any, Table], Flag]:
            own = self.update(state.own, feedback)
            found, expected = (jax.tree.map(jnp.shape, each) for each in (own, state.own))
            if found != expected:
                name = type(self).__name__
                raise ValueError(f"{name}.update: gave the shapes {found}, expected its state's: {expected}.")
            table = self._table(own, feedback.mdp)
            return (own, table), ~(feedback.tick.known & finite(table))

        learned, kept = constant_if_bad(learn)
        own, table = select(kept, (state.own, state.proposal.policy), learned)
        new = _proposing(own, table, feedback.mdp, feedback.kernel)
        return GroupUpdate(new, jnp.zeros(1, feedback.episodes.dtype), ~(kept & feedback.tick.known))

    def _table(self, own: Any, mdp: MDP) -> Table:
        name = f"{type(self).__name__}.policy"
        policy = checks.as_probabilities(name, jnp.asarray(self.policy(own), mdp.initial.dtype))
        checks.check_shape(name, policy, {"[N,X,A]": mdp.shape})
        return single.restricted(mdp, Table.of(policy))


def _proposing(own: Any, policy: Table, mdp: MDP, kernel: Kernel) -> ExpertState:
    return ExpertState(own, WarmStart(policy, single.state_laws(mdp, kernel, policy)))
