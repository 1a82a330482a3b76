"""The pure functions behind `init` and `update`: an algorithm's own, and what is done about late or bad feedback."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.context import NO_LABEL, Context, Schema, Tick
from metacurl_jax.core.derivatives import constant_if_bad, recomputed, zero_if
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module, holds_user_code, with_fields
from metacurl_jax.core.shapes import Count, Flag, Start
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import finite, select, shifted
from metacurl_jax.learners.algorithm import Algorithm, Decision, Episode, Info, Review, Upcoming
from metacurl_jax.learners.state import State
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.gate import gated
from metacurl_jax.objectives.outcomes import average_over_noise, needs_noise
from metacurl_jax.policies.carrying import next_start
from metacurl_jax.policies.operations import pin
from metacurl_jax.pool import Table

# A traced start is not checked on its way in, and may have gathered more rounding than a concrete one is allowed.
_START_TOLERANCE = 10 * checks.SUM_TOLERANCE


class Given(NamedTuple):
    """What the caller has said of an episode before it is played."""

    forecast: Objective | None
    initial: Start | None
    context: Context


class Arrival(NamedTuple):
    """The feedback that is due. Unless it is `present`, the other fields only have the right shapes."""

    objective: Objective
    observed: Any
    present: Flag | None = None


class Skips(NamedTuple):
    """Why an update is reported as skipped.

    Attributes:
      missed: feedback was due, and it was absent or could not be used.
      fault: something else went wrong, such as what was said of the next episode.
    """

    missed: Flag
    fault: Flag


class Agent(Module):
    """An algorithm on an MDP. It holds all the arrays of a built-in learner."""

    mdp: MDP
    algorithm: Algorithm
    mdp_checksum: Array

    def init(self, key: Array, given: Given) -> State:
        """What is invalid is left out, so that the state is usable once an update has reported it."""
        first, valid = self._upcoming(given)
        policy, memory = self.algorithm.init(key, first._replace(forecast=None))
        if first.forecast is not None:
            prepared, bad = constant_if_bad(lambda: self._init_on_forecast(key, first))
            (policy, memory), valid = select(bad, (policy, memory), prepared), valid & ~bad
        state = self._state(policy, first, jnp.where(valid, 0, -1).astype(jnp.int32), memory)
        if not (delay := (self.algorithm.schema or Schema()).delay):
            return state
        blank = self._decision(state)._replace(is_played=jnp.zeros((), bool))
        return dataclasses.replace(state, queue=jax.tree.map(lambda leaf: jnp.stack([leaf] * delay), blank))

    def update(self, old: State, arrival: Arrival, given: Given) -> tuple[State, Info, Skips]:
        """Feedback that is absent or bad teaches nothing, and has no derivative."""
        upcoming, valid = self._upcoming(given)
        is_ours = (old.mdp_checksum == self.mdp_checksum) | (old.mdp_checksum == 0)
        sound = is_ours & (old.episode >= 0)
        old, fault = dataclasses.replace(old, episode=jnp.maximum(old.episode, 0)), ~(sound & valid)
        if self.algorithm.keeps_time:
            new, info, (missed, failed) = self._go_on(old, arrival, given, upcoming, sound)
            fault |= failed
            new = dataclasses.replace(new, mdp_checksum=jnp.where(is_ours, self.mdp_checksum, old.mdp_checksum))
        else:
            (new, info), missed = constant_if_bad(lambda: self._try(old, arrival, upcoming, ~fault))
            new = self.before(select(missed, old, new), upcoming.mdp.initial, upcoming.context)
        return new, info._replace(skipped=missed | fault), Skips(missed, fault)

    def before(self, state: State, start: Start | None, context: Context) -> State:
        """The state, to learn the coming episode under this start and context, where they are not None."""
        state = dataclasses.replace(state, memory=self.algorithm.with_context(state.memory, context))
        if start is None:
            return state
        mdp = self.starting_at(start)
        policy, moved = pin(mdp, state.policy), (start != state.initial).any()
        memory = only_if(moved, lambda own: self.algorithm.with_start(own, mdp, Table.of(policy)), state.memory)
        state = dataclasses.replace(state, policy=select(moved, policy, state.policy), initial=start, memory=memory)
        return state.with_fleet(start)

    def amended(self, state: State, given: Given) -> State:
        """`before`, for what the caller has given, and nothing else."""
        upcoming = self._upcoming(given, state.fleet)[0]
        pairs = zip(given.context, upcoming.context, strict=True)
        return self.before(state, upcoming.initial, Context(*(None if raw is None else own for raw, own in pairs)))

    def preview(self, state: State, arrivals: Arrival) -> Info:
        """The reports of the episodes in the queue, from their stacked feedback. Nothing is learned."""

        def report(number: Count, episode: tuple[Decision, Arrival]) -> tuple[Count, Info]:
            _, (info, _) = self._review(state.memory, number, *episode, jnp.ones((), bool))
            return number + ~info.skipped, info

        return lax.scan(report, jnp.maximum(state.episode, 0), (state.queue, arrivals))[1]

    def starting_at(self, initial: Start) -> MDP:
        """For a start that has been checked."""
        return with_fields(self.mdp, initial=initial)

    def _upcoming(self, given: Given, default_start: Start | None = None) -> tuple[Upcoming, Flag]:
        """With defaults in place of what is missing or invalid; and whether the start and the label were valid."""
        schema, initial, valid = self.algorithm.schema or Schema(), given.initial, jnp.ones((), bool)
        label, covariates = None, None
        if schema.labels:
            label = jnp.full((), NO_LABEL, jnp.int32)
            if (raw := given.context.label) is not None:
                valid = (raw >= 0) & (raw <= schema.labels - 1)
                label = jnp.where(valid, raw.astype(jnp.int32), label)
        if schema.covariates:
            covariates = jnp.full(schema.covariates, jnp.nan, self.mdp.initial.dtype)
            if (raw := given.context.covariates) is not None:
                covariates = jnp.where(jnp.isinf(raw), covariates, raw)
        mdp = self.mdp if default_start is None else self.starting_at(default_start)
        if initial is not None:
            is_law = (initial >= 0).all() & (jnp.abs(initial.sum() - 1) <= _START_TOLERANCE)
            initial, valid = jnp.where(is_law, initial, mdp.initial), valid & is_law
            mdp = self.starting_at(initial)
        return Upcoming(mdp, given.forecast, initial, Context(label, covariates)), valid

    def _init_on_forecast(self, key: Array, first: Upcoming) -> tuple[tuple[Table, Any], Flag]:
        if needs_noise(first.forecast):
            first = self._under_estimate(first, self.algorithm.estimator.init(self.mdp, key))
        policy, memory = self.algorithm.init(key, first)
        return (policy, memory), ~finite(policy)

    def _go_on(
        self, old: State, arrival: Arrival, given: Given, upcoming: Upcoming, sound: Flag
    ) -> tuple[State, Info, Skips]:
        """For an algorithm that keeps time. The feedback is judged first, and the algorithm never sees a bad one."""
        due, queue = self._decision(old), None
        if old.queue is not None:
            due, queue = shifted(old.queue, due)
        counts, (report, evaluation) = self._review(old.memory, old.episode, due, arrival, sound)
        tick, fault = Tick(due.context, upcoming.context, ~report.skipped), jnp.zeros((), bool)
        if holds_user_code(self.algorithm.estimator):
            estimator_state, fault = self._absorb_if_sound(old.memory, counts, tick)
            tick = tick._replace(known=tick.known & ~fault)
        else:
            estimator_state = recomputed(lambda: self.algorithm.absorb(self.mdp, old.memory, counts, tick))
        if self.algorithm.is_cyclic:
            upcoming = self._upcoming(given, self._last_end(old, estimator_state, tick.known))[0]
        arrival = arrival._replace(objective=gated(arrival.objective, tick.known))
        episode = self._episode(old, due, arrival, counts, upcoming, tick, estimator_state)
        if not needs_noise(arrival.objective):  # Otherwise it is now averaged under another law than in the review.
            episode = episode._replace(evaluation=evaluation)
        policy, memory, info = self.algorithm.update(old.memory, episode)
        new = dataclasses.replace(self._state(policy, upcoming, old.episode + tick.known, memory), queue=queue)
        return new, info, Skips(due.is_played & ~tick.known, fault | info.skipped)

    def _last_end(self, old: State, absorbed: Any, known: Flag) -> Start:
        """Where the episode just played has ended: under its noise as seen, or as expected if that is yet to come."""
        estimator = self.algorithm.estimator
        law = estimator.estimate(self.mdp, self.algorithm.estimator_state(old.memory))
        if old.queue is None:
            seen = estimator.hindsight(self.mdp, absorbed)
            law = jnp.where(known, estimator.estimate(self.mdp, absorbed) if seen is None else seen, law)
        return next_start(self.starting_at(old.initial), jnp.asarray(law), old.policy)

    def _review(self, memory: Any, number: Count, due: Decision, arrival: Arrival, sound: Flag) -> tuple[Any, Review]:
        """The counts, which are 0 if the feedback cannot be used; and the algorithm's review of it."""
        counts, valid = self.algorithm.estimator.observations.to_counts(self.mdp, arrival.observed)
        valid &= sound & due.is_played & finite(jax.tree.map(jnp.square, counts))  # An estimator may square them.
        valid &= True if arrival.present is None else arrival.present

        def review() -> tuple[Review, Flag]:
            found = self.algorithm.review(memory, self.starting_at(due.initial), due, arrival.objective, number)
            return found, found.info.skipped | ~valid

        (info, evaluation), bad = constant_if_bad(review)
        return zero_if(bad, counts), Review(info._replace(loss=zero_if(bad, info.loss), skipped=bad), evaluation)

    def _absorb_if_sound(self, memory: Any, counts: Any, tick: Tick) -> tuple[Any, Flag]:
        """A user's estimator keeps its old state if the new one gives no law. The flag says so."""

        def absorb() -> tuple[Any, Flag]:
            new = self.algorithm.absorb(self.mdp, memory, counts, tick)
            return new, ~finite(self.algorithm.estimator.kernel(self.mdp, new))

        new, bad = constant_if_bad(absorb)
        return select(bad, self.algorithm.estimator_state(memory), new), bad

    def _try(self, old: State, arrival: Arrival, upcoming: Upcoming, sound: Flag) -> tuple[tuple[State, Info], Flag]:
        """For any other algorithm: the next state and the report, and whether to drop that state."""
        counts, valid = self.algorithm.estimator.observations.to_counts(self.mdp, arrival.observed)
        valid &= sound if arrival.present is None else sound & arrival.present
        due = self._decision(old)
        tick = Tick(due.context, upcoming.context, jnp.ones((), bool))
        estimator_state = self.algorithm.absorb(self.mdp, old.memory, counts, tick)
        episode = self._episode(old, due, arrival, counts, upcoming, tick, estimator_state)
        policy, memory, info = self.algorithm.update(old.memory, episode)
        new = self._state(policy, upcoming, old.episode + 1, memory)
        return (new, info), info.skipped | ~valid | ~finite(info.loss, policy)

    def _episode(
        self, old: State, due: Decision, arrival: Arrival, counts: Any, upcoming: Upcoming, tick: Tick, absorbed: Any
    ) -> Episode:
        """Costs of outcomes are averaged under the estimator's state once it has `absorbed` the counts."""
        mdp, estimator, objective = self.mdp, self.algorithm.estimator, arrival.objective
        if needs_noise(objective):
            law = estimator.hindsight(mdp, absorbed)
            objective = average_over_noise(objective, mdp, estimator.estimate(mdp, absorbed) if law is None else law)
        return Episode(
            number=old.episode,
            policy=due.policy,
            mdp=self.starting_at(due.initial),
            objective=objective,
            counts=counts,
            observed=arrival.observed,
            upcoming=self._under_estimate(upcoming, absorbed),
            estimator_state=absorbed,
            raw_objective=arrival.objective,
            tick=tick,
            grounds=due.grounds,
            latest=self.starting_at(old.initial),
        )

    def _under_estimate(self, upcoming: Upcoming, estimator_state: Any) -> Upcoming:
        if upcoming.forecast is None or not needs_noise(upcoming.forecast):
            return upcoming
        law = self.algorithm.estimator.estimate(self.mdp, estimator_state)
        return upcoming._replace(forecast=average_over_noise(upcoming.forecast, self.mdp, law))

    def _decision(self, state: State) -> Decision:
        context, grounds = self.algorithm.context(state.memory), self.algorithm.grounds(self.mdp, state.memory)
        return Decision(Table.of(state.policy), state.initial, context, grounds, jnp.ones((), bool))

    def _state(self, policy: Table, coming: Upcoming, episode: Count, memory: Any) -> State:
        start = coming.mdp.initial
        fleet = start if self.algorithm.is_cyclic else None
        return State(pin(coming.mdp, policy.array()), start, episode, memory, self.mdp_checksum, fleet=fleet)
