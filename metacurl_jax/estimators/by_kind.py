"""One estimator for each kind of a mixed fleet."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core.arithmetic import ratio
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.kinds import Layout
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, each_kind, law_stacks
from metacurl_jax.core.shapes import Counts, Noise, Scalar
from metacurl_jax.estimators.base import AbstractEstimator, Alternatives, checked_estimator
from metacurl_jax.pool import Kernel, kernel_of_kinds


def prepared(
    estimator: Any, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()
) -> AbstractEstimator:
    """A learner's estimator, ready for this MDP."""
    estimator = estimator.inner if isinstance(estimator, ByKind) else checked_estimator(estimator)
    if estimator.informed or not isinstance(mdp, MixedFleet):
        return estimator.prepare(mdp, schedule, schema)
    return ByKind(estimator, mdp, schedule, schema)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class KindStates:
    """The estimators' states, as a stack for each group of kinds."""

    stacks: list[Any]
    layout: Layout = dataclasses.field(metadata={"static": True})

    def of(self, kind: int) -> Any:
        group, at = self.layout.place(kind)
        return jax.tree.map(lambda leaf: leaf[at], self.stacks[group])


class ByKind(AbstractEstimator):
    """A copy of `inner` for each kind, which sees that kind's observations alone."""

    inner: AbstractEstimator
    fleet: MixedFleet
    schedule: Schedule | None = eqx.field(static=True)
    schema: Schema = eqx.field(static=True)

    @property
    def name(self) -> str:
        return self.inner.name

    def __repr__(self) -> str:
        return repr(self.inner)

    def init(self, mdp: Any, key: Array) -> KindStates:
        keys = jax.random.split(key, len(mdp.layout.states))
        return KindStates(self._each(mdp, "init", [keys[np.array(group)] for group in mdp.layout.groups]), mdp.layout)

    def absorb(self, mdp: Any, state: KindStates, counts: Counts) -> KindStates:
        return _in_turn(mdp, lambda kind, own, seen: self._for(kind).absorb(kind, own, seen), state, counts)

    def advance(self, mdp: Any, state: KindStates, counts: Counts, tick: Tick) -> KindStates:
        return _in_turn(mdp, lambda kind, own, seen: self._for(kind).advance(kind, own, seen, tick), state, counts)

    def estimate(self, mdp: Any, state: KindStates) -> Noise:
        laws = self._each(mdp, "estimate", state.stacks)
        return state.layout.law_of(laws, by_row=laws[0].ndim > 3)

    def hindsight(self, mdp: Any, state: KindStates) -> Noise | None:
        laws = self._each(mdp, "hindsight", state.stacks)
        return None if laws[0] is None else state.layout.law_of(laws, by_row=laws[0].ndim > 3)

    def kernel(self, mdp: Any, state: KindStates) -> Kernel:
        return kernel_of_kinds(mdp, self._each(mdp, "kernel", state.stacks))

    def alternatives(self, state: KindStates) -> Alternatives | None:
        """The kinds move independently, so one pass serves the r-th likeliest other law of them all.

        That has the largest of their chances. A kind whose own is smaller moves only that share of the way to its law.
        """
        found = each_kind(self.fleet, lambda kind, own: self._for(kind).alternatives(own), state.stacks)
        if found[0] is None:
            return None
        orders = [jnp.argsort(-own.chances, axis=1) for own in found]
        chances = [jnp.take_along_axis(own.chances, order, 1) for own, order in zip(found, orders, strict=True)]
        largest, expected, laws = jnp.concatenate(chances).max(0), self._each(self.fleet, "estimate", state.stacks), []
        for own, order, chance, law in zip(found, orders, chances, expected, strict=True):
            others, shares = jnp.take_along_axis(own.laws, order[..., None, None], 1), ratio(chance, largest[None])
            laws.append(law[:, None] + shares[..., None, None] * (others - law[:, None]))
        return Alternatives(state.layout.law_of(laws, by_row=False), largest)

    def uncertainty(self, mdp: Any, state: KindStates, sample: Scalar) -> Any:
        """A stack of `Uncertainty` for each group."""
        samples = sample * mdp.shares.astype(sample.dtype)
        return self._each(mdp, "uncertainty", state.stacks, [samples[np.array(own)] for own in state.layout.groups])

    def learns_one_law(self, mdp: Any) -> bool:
        return self._for(kind := mdp.kinds[0]).learns_one_law(kind)

    def _for(self, kind: MDP) -> AbstractEstimator:
        return self.inner.prepare(kind, self.schedule, self.schema)

    def _each(self, fleet: MixedFleet, method: str, *stacks: Sequence[Any]) -> list[Any]:
        return each_kind(fleet, lambda kind, *own: getattr(self._for(kind), method)(kind, *own), *stacks)


def _in_turn(fleet: MixedFleet, function: Callable[..., Any], state: KindStates, counts: Counts) -> KindStates:
    """By a loop over each group, since `vmap` would run both branches of an estimator's conditionals."""

    def of_group(*stacks: Any) -> Any:
        if len(stacks[-1]) > 1:
            return lax.map(lambda own: function(*own), stacks)
        return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], stacks)))

    return KindStates(list(map(of_group, fleet.groups, state.stacks, law_stacks(fleet, counts))), state.layout)
