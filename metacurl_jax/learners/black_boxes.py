"""MetaCURL's experts: copies of a black box, one for each of S start times and each rate in a grid."""

import abc
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from metacurl_jax.core import checks
from metacurl_jax.core.keys import draw_bits, key_of
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import within_kinds
from metacurl_jax.core.modules import Module, UserCode, with_fields
from metacurl_jax.core.shapes import ArrayTree, ByExpert, Count, KeyBits
from metacurl_jax.core.trees import nan_unless, select
from metacurl_jax.estimators import AbstractEstimator
from metacurl_jax.estimators.simple import frequencies
from metacurl_jax.learners.algorithm import Episode, Upcoming
from metacurl_jax.learners.gradient import policy_gradient
from metacurl_jax.learners.learner import delay_of
from metacurl_jax.policies.operations import restrict
from metacurl_jax.pool import GradientUnder, Kernel, Pool, kernel_of_each

Ages: TypeAlias = Int[Array, " S"]
Starts: TypeAlias = Bool[Array, " S"]
CountsSince: TypeAlias = Float[Array, "N E S"]


def checked_rates(rates: Any) -> Any:
    grid = checks.as_array("rates", rates)
    if grid.ndim != 1 or len(grid) == 0:
        raise ValueError(f"rates: got shape {list(grid.shape)}, expected a list of one or more rates.")
    checks.check_nonnegative("rates", grid)
    return grid


class AbstractBoxes(Module):
    """Expert k has start time k // |Λ| and rate k % |Λ|, where Λ is `rates`. `prepare` sets the other fields.

    Attributes:
      mdp: the dynamics.
      slots: S.
      given: an estimator that knows the kernel, for the experts to learn under in place of their own counts.
    """

    rates: Any
    mdp: Any = eqx.field(default=None, kw_only=True, repr=False)
    slots: int = eqx.field(default=0, static=True, kw_only=True, repr=False)
    given: AbstractEstimator | None = eqx.field(default=None, kw_only=True, repr=False)

    def prepare(self, mdp: MDP, slots: int, given: AbstractEstimator | None) -> Self:
        rates = checks.on_device(checks.own_copy(checked_rates(self.rates)), mdp.initial.dtype)
        return with_fields(self, rates=rates, mdp=mdp, slots=slots, given=given)

    @property
    def expert_rates(self) -> ByExpert:
        return jnp.tile(self.rates, self.slots)

    def by_expert(self, by_start: Array) -> Array:
        """`[..., S]` to `[..., K]`."""
        return jnp.repeat(by_start, len(self.rates), axis=-1)

    @abc.abstractmethod
    def init(self, key: Array, first: Upcoming) -> tuple[Any, Pool]:
        """Their own states, and their policies."""

    @abc.abstractmethod
    def update(self, state: Any, pool: Pool, episode: Episode, ages: Ages, fresh: Starts) -> tuple[Any, Pool]:
        """Let each learn from the episode, which `ages` counts. The start times in `fresh` begin anew.

        An expert that cannot learn from it gives a policy that is not finite.
        """


class GreedyBoxes(AbstractBoxes):
    """Copies of `greedy_md_curl` at each of the `rates`, updated in one pass. Each start time has its own counts."""

    def init(self, key: Array, first: Upcoming) -> tuple[CountsSince, Pool]:
        counts = jnp.zeros((self.mdp.horizon, self.mdp.num_outcomes, self.slots), self.rates.dtype)
        return counts, Pool.uniform(self.mdp, self.slots * len(self.rates))

    def update(
        self, state: CountsSince, pool: Pool, episode: Episode, ages: Ages, fresh: Starts
    ) -> tuple[CountsSince, Pool]:
        counts, age = state + episode.counts[..., None], self.by_expert(jnp.maximum(ages, 1))
        if self.given is None:
            before, after = self._kernels(state).uniform_where(age == 1), self._kernels(counts)
        else:
            before = after = self.given.kernel(self.mdp, ())
        gradient, smoothing = GradientUnder(episode.objective, before), 1 / age.astype(self.rates.dtype)
        pool = pool.step(episode.mdp, after, gradient, self.expert_rates, smoothing, reset=self.by_expert(fresh))
        return jnp.where(fresh, 0, counts), pool

    def _kernels(self, counts: CountsSince) -> Kernel:
        return kernel_of_each(self.mdp, self.by_expert(within_kinds(self.mdp, frequencies, counts, axis=-2)))


class BoxStates(NamedTuple):
    """A key for restarts, and the experts' own states with a leading axis K."""

    key: KeyBits
    states: ArrayTree


class BlackBoxes(AbstractBoxes):
    """Copies of any learner at each of the `rates`, under `vmap`. `base` is as for `metacurl`."""

    base: Any

    def prepare(self, mdp: MDP, slots: int, given: AbstractEstimator | None) -> Self:
        base = self.base.value if isinstance(self.base, UserCode) else self.base
        as_factory(base)  # Refuses what cannot serve.
        return with_fields(super().prepare(mdp, slots, given), base=UserCode(base))

    def init(self, key: Array, first: Upcoming) -> tuple[BoxStates, Pool]:
        key = draw_bits(key)
        states = self._fresh_states(key, 0, first)
        return BoxStates(key, states), Pool.uniform(self.mdp, len(self.expert_rates)).replace(self._policies(states))

    def update(
        self, state: BoxStates, pool: Pool, episode: Episode, ages: Ages, fresh: Starts
    ) -> tuple[BoxStates, Pool]:
        def update(learner: Any, own: Any, restarts: Array, first: Any) -> tuple[Any, Any]:
            own, info = learner.update(own, episode.objective, episode.observed, **_given(episode.upcoming))
            # Their structures may differ in what the state records of an MDP that is traced.
            first = jax.tree.unflatten(jax.tree.structure(own), jax.tree.leaves(first))
            return select(restarts, first, own), getattr(info, "skipped", False)

        firsts = self._fresh_states(state.key, episode.number + 1, episode.upcoming)
        states, skipped = self._map(update, state.states, self.by_expert(fresh), firsts)
        policies = self._policies(states) + nan_unless(~skipped.any(), self.rates.dtype)
        return BoxStates(state.key, states), pool.replace(policies)

    def _map(self, function: Callable[..., Any], *stacked: Any) -> Any:
        factory = as_factory(self.base.value, self.given)
        return jax.vmap(lambda rate, *rest: function(factory(self.mdp, rate), *rest))(self.expert_rates, *stacked)

    def _fresh_states(self, key: KeyBits, number: Count | int, upcoming: Upcoming) -> ArrayTree:
        keys = jax.random.split(jax.random.fold_in(key_of(key), number), len(self.expert_rates))
        return self._map(lambda learner, key: learner.init(key, **_given(upcoming)), keys)

    def _policies(self, states: ArrayTree) -> Array:
        policies = self._map(lambda learner, state: learner.policy(state), states)
        if policies.shape[1:] != self.mdp.shape:
            raise ValueError(f"base: its policy has shape {list(policies.shape[1:])}, expected {list(self.mdp.shape)}.")
        return jax.vmap(lambda policy: restrict(self.mdp, policy))(policies.astype(self.rates.dtype))


def _given(upcoming: Upcoming) -> dict[str, Any]:
    """Only what the caller gave, so that a base learner need not accept the rest."""
    options = {"forecast": upcoming.forecast, "initial": upcoming.initial}
    return {name: value for name, value in options.items() if value is not None}


def as_factory(base: Any, estimator: AbstractEstimator | None = None) -> Callable[[MDP, Array], Any]:
    """Any form of `base`, as a function `(mdp, rate) -> learner`. `estimator` is for an optimiser's learner."""
    if isinstance(base, optax.GradientTransformation):
        return lambda mdp, rate: policy_gradient(mdp, optax.chain(base, optax.scale(rate)), estimator=estimator)
    if not callable(base):
        raise ValueError(f"base: got {type(base).__name__}, expected (mdp, rate) -> learner, or an optax optimiser.")
    parameters = list(inspect.signature(base).parameters.values())
    positional = [p for p in parameters if p.kind is not p.KEYWORD_ONLY and p.kind is not p.VAR_KEYWORD]
    takes_rate_alone = len(positional) == 1 and positional[0].kind is not positional[0].VAR_POSITIONAL
    first = positional[0].name if positional else ""
    if takes_rate_alone or first.endswith(("learning_rate", "step_size")):
        return lambda mdp, rate: _as_learner(mdp, base(rate), estimator)
    if str(getattr(base, "__module__", "")).startswith("optax"):
        raise ValueError(
            f"base: the first argument of optax's {getattr(base, '__name__', 'function')} is not a learning rate. "
            "Pass the optimiser that it makes, or a function from a rate to an optimiser."
        )
    return lambda mdp, rate: _as_learner(mdp, base(mdp, rate), estimator)


def _as_learner(mdp: MDP, made: Any, estimator: AbstractEstimator | None) -> Any:
    if isinstance(made, optax.GradientTransformation):
        return policy_gradient(mdp, made, estimator=estimator)
    if not all(hasattr(made, name) for name in ("init", "policy", "update")):
        raise ValueError(f"base: it gave {type(made).__name__}, expected a learner or an optax optimiser.")
    if delay := delay_of(made):
        raise ValueError(f"base: it gave a learner with a delay of {delay}, expected one that takes feedback at once.")
    return made
