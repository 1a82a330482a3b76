"""The pure functions behind `init` and `update`: an algorithm's own, and the skipping of bad episodes."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.context import NO_LABEL, Context, Schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Observed, Start
from metacurl_jax.core.skipping import constant_if_bad
from metacurl_jax.core.trees import finite, select
from metacurl_jax.learners.algorithm import Algorithm, Episode, Info, Upcoming
from metacurl_jax.learners.state import State
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise, needs_noise
from metacurl_jax.policies.operations import pin
from metacurl_jax.pool import Table

# A traced start is not checked on its way in, and may have gathered more rounding than a concrete one is allowed.
_START_TOLERANCE = 10 * checks.SUM_TOLERANCE


class Given(NamedTuple):
    """What the caller has said of an episode before it is played."""

    forecast: Objective | None
    initial: Start | None
    context: Context


class Agent(Module):
    """An algorithm on an MDP. It holds all the arrays of a built-in learner."""

    mdp: MDP
    algorithm: Algorithm
    mdp_checksum: Array

    def init(self, key: Array, given: Given) -> State:
        """What is invalid is left out, so that the state is usable once an update has reported it."""
        forecast, initial, (context, valid) = given.forecast, given.initial, self.context(given.context)
        if initial is not None:
            initial, valid = jnp.where(_is_law(initial), initial, self.mdp.initial), valid & _is_law(initial)
        first = Upcoming(self.starting_at(initial), None, initial, context)
        policy, memory = self.algorithm.init(key, first)
        if forecast is not None:
            prepared, bad = constant_if_bad(lambda: self._init_on_forecast(key, first, forecast))
            (policy, memory), valid = select(bad, (policy, memory), prepared), valid & ~bad
        episode = jnp.where(valid, 0, -1).astype(jnp.int32)
        return State(pin(first.mdp, policy.array()), first.mdp.initial, episode, memory, self.mdp_checksum)

    def update(self, old: State, objective: Objective, observed: Observed, given: Given) -> tuple[State, Info]:
        """A bad episode leaves the state as it was, and has no derivative."""
        (new, info), skipped = constant_if_bad(lambda: self._try_update(old, objective, observed, given))
        unchanged = dataclasses.replace(old, episode=jnp.maximum(old.episode, 0))
        return select(skipped, unchanged, new), info._replace(skipped=skipped)

    def starting_at(self, initial: Start | None) -> MDP:
        return self.mdp if initial is None else self.mdp.with_initial(initial)

    def context(self, given: Context) -> tuple[Context, Flag]:
        """As the algorithm takes it, with what is missing or invalid as unknown; and whether the label was valid."""
        schema, dtype = self.algorithm.schema or Schema(), self.mdp.initial.dtype
        label, covariates, valid = None, None, jnp.ones((), bool)
        if schema.labels:
            label = jnp.full((), NO_LABEL, jnp.int32)
            if given.label is not None:
                valid = (given.label >= 0) & (given.label <= schema.labels - 1)
                label = jnp.where(valid, given.label.astype(jnp.int32), label)
        if schema.covariates:
            covariates = jnp.full(schema.covariates, jnp.nan, dtype)
            if given.covariates is not None:
                covariates = jnp.where(jnp.isinf(given.covariates), covariates, given.covariates)
        return Context(label, covariates), valid

    def _init_on_forecast(self, key: Array, first: Upcoming, forecast: Objective) -> tuple[tuple[Table, Any], Flag]:
        if needs_noise(forecast):
            estimator = self.algorithm.estimator
            forecast = average_over_noise(
                forecast, self.mdp, estimator.estimate(self.mdp, estimator.init(self.mdp, key))
            )
        policy, memory = self.algorithm.init(key, first._replace(forecast=forecast))
        return (policy, memory), ~finite(policy)

    def _try_update(
        self, old: State, raw_objective: Objective, observed: Observed, given: Given
    ) -> tuple[tuple[State, Info], Flag]:
        """The next state and the report, and whether the episode is bad."""
        mdp, algorithm, estimator = self.mdp, self.algorithm, self.algorithm.estimator
        (counts, valid), (context, in_range) = (
            estimator.observations.to_counts(mdp, observed),
            self.context(given.context),
        )

        # The estimator absorbs the episode first, since costs of outcomes are averaged under its new estimate.
        estimator_state = algorithm.absorb(mdp, old.memory, counts, context)
        objective, forecast = raw_objective, given.forecast
        if needs_noise(objective):
            law = estimator.hindsight(mdp, estimator_state)
            objective = average_over_noise(
                objective, mdp, estimator.estimate(mdp, estimator_state) if law is None else law
            )
        if forecast is not None and needs_noise(forecast):
            forecast = average_over_noise(forecast, mdp, estimator.estimate(mdp, estimator_state))

        upcoming = Upcoming(self.starting_at(given.initial), forecast, given.initial, context)
        played = Table.of(old.policy), self.starting_at(old.initial), objective, counts, observed
        episode = Episode(old.episode, *played, upcoming, estimator_state, raw_objective)
        policy, memory, info = algorithm.update(old.memory, episode)
        new = State(pin(upcoming.mdp, policy.array()), upcoming.mdp.initial, old.episode + 1, memory, self.mdp_checksum)

        valid &= (old.mdp_checksum == self.mdp_checksum) | (old.mdp_checksum == 0)
        valid &= in_range & _is_law(new.initial) & (old.episode >= 0)
        return (new, info), info.skipped | ~valid | ~finite(info.loss, policy)


def _is_law(start: Start) -> Flag:
    return (start >= 0).all() & (jnp.abs(start.sum() - 1) <= _START_TOLERANCE)
