"""What an explorer observes: trajectories, or the counts of a fleet's transitions."""

import math
from typing import Any, ClassVar, NamedTuple, Self, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.inputs import ObservationFormat
from metacurl_jax.core.mdp import MDP, is_dense
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.estimators.base import AbstractEstimator
from metacurl_jax.exploration.support import ByPair, ByRow, check_support_mdp, is_possible
from metacurl_jax.policies.rollout import Trajectory

UNSEEN = -1
"""The action of a step that was not observed. The state that it leads to may be this too."""


class Transitions(NamedTuple):
    """A list of B transitions. `weights` says how many agents made each; it is 0 where a step was not observed."""

    steps: Int[Array, " B"]
    rows: Int[Array, " B"]
    slots: Int[Array, " B"]
    weights: Float[Array, " B"]

    def table(self, mdp: MDP, by_step: bool = False, weights: Array | None = None) -> ByRow:
        """Their counts, or the sums of other `weights`."""
        rows = math.prod(mdp.shape[1:])
        at = self.rows + rows * self.steps if by_step else self.rows
        zeros = jnp.zeros((mdp.num_outcomes, rows * (mdp.horizon if by_step else 1)), self.weights.dtype)
        return zeros.at[self.slots, at].add(self.weights if weights is None else weights)

    def by_pair(self, mdp: MDP, weights: Array | None = None) -> ByPair:
        """The same, summed over the successors."""
        zeros = jnp.zeros((mdp.horizon, math.prod(mdp.shape[1:])), self.weights.dtype)
        return zeros.at[self.steps, self.rows].add(self.weights if weights is None else weights).reshape(mdp.shape)

    def agents(self, mdp: MDP) -> Scalar:
        """How many were seen at the fullest step, and at least 1."""
        return jnp.maximum(jnp.zeros(mdp.horizon, self.weights.dtype).at[self.steps].add(self.weights).max(), 1)


def checked_transitions(mdp: MDP, observed: Any, episodes: int | None = None) -> Any:
    """A `Trajectory` of one agent or of M, without its noise, or counts `[N,X,A,X]`. Or a stack of either."""
    stack, (steps, states, _) = () if episodes is None else (episodes,), mdp.shape
    if not isinstance(observed, Trajectory):
        shape = getattr(observed, "shape", None)
        if shape != (*stack, *mdp.shape, states):
            found = type(observed).__name__ if shape is None else f"shape {list(shape)}"
            raise ValueError(
                f"observed: got {found}, expected a Trajectory, of one agent or stacked for several, or counts "
                f"[{'T,' * len(stack)}N,X,A,X] = {[*stack, *mdp.shape, states]}. This learner does not know the "
                "dynamics, so the noise alone tells it nothing."
            )
        return _checked_counts(mdp, checks.as_array("observed", observed))
    visited, actions = (checks.as_array(f"observed.{name}", getattr(observed, name)) for name in ("states", "actions"))
    fleet, axes = actions.shape[len(stack) :][:1], "[T," if stack else "["
    checks.check_shape(
        "observed.actions", actions, {f"{axes}N]": (*stack, steps), f"{axes}M,N]": (*stack, *fleet, steps)}
    )
    checks.check_shape("observed.states", visited, {"one more than the actions": (*actions.shape[:-1], steps + 1)})
    checks.check_indices("observed.states", visited, UNSEEN, states)
    checks.check_indices("observed.actions", actions, UNSEEN, mdp.num_actions)
    if checks.is_concrete(visited, actions, mdp.next_state, mdp.allowed):
        _check_moves(mdp, np.asarray(visited), np.asarray(actions))
    return Trajectory(visited, actions, cast(Array, None))


def as_transitions(mdp: MDP, observed: Trajectory | Array) -> tuple[Transitions, Flag]:
    """The transitions observed, and whether they are valid. If any is not, all get the weight 0."""
    listed, valid = _of_paths(mdp, observed) if isinstance(observed, Trajectory) else _of_counts(mdp, observed)
    weights = jnp.where(valid, listed.weights, 0).astype(mdp.initial.dtype)
    steps, rows, slots = (index.ravel().astype(jnp.int32) for index in listed[:3])
    return Transitions(steps, rows, slots, weights.ravel()), valid


class TransitionEstimator(AbstractEstimator):
    """An estimator of the kernel of a `support_mdp`. Its `absorb` takes `Transitions`."""

    observations: ClassVar[ObservationFormat] = ObservationFormat(checked_transitions, as_transitions)

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        check_support_mdp(mdp)
        return self


class _Moves(NamedTuple):
    """Each step of the trajectories, with indices in range, and what is wrong with those that were observed."""

    listed: Transitions
    out_of_range: Bool[Array, "... N"]
    forbidden: Bool[Array, "... N"]
    impossible: Bool[Array, "... N"]


def _moves(mdp: MDP, visited: Any, actions: Any, numpy: Any) -> _Moves:
    here, there, chosen = (index.astype(int) for index in (visited[..., :-1], visited[..., 1:], actions))
    made, steps = chosen != UNSEEN, numpy.broadcast_to(numpy.arange(mdp.horizon), chosen.shape)
    state, following = here.clip(0, mdp.num_states - 1), there.clip(0, mdp.num_states - 1)
    action = chosen.clip(0, mdp.num_actions - 1)
    out_of_range = (state != here) | (following != there) | (action != chosen)
    allowed = numpy.asarray(mdp.allowed)[(steps,) * (mdp.allowed.ndim - 2) + (state, action)]
    slots, possible = following, numpy.ones_like(made)
    if not is_dense(mdp):
        matches = numpy.asarray(mdp.next_state)[state, action] == following[..., None]
        slots, possible = matches.argmax(-1), matches.any(-1)
    listed = Transitions(steps, state * mdp.num_actions + action, slots, made)
    return _Moves(listed, made & out_of_range, made & ~allowed, made & ~possible)


def _check_moves(mdp: MDP, visited: np.ndarray, actions: np.ndarray) -> None:
    faults = (
        "but a step with an unseen state must have the action -1",
        "but that action is not allowed",
        "which the support rules out",
    )
    for bad, fault in zip(_moves(mdp, visited, actions, np)[1:], faults, strict=True):
        if bad.any():
            *who, step = at = checks.first(bad)
            move = f"action {actions[at]} leads from state {visited[at]} to state {visited[*who, step + 1]}"
            raise ValueError(f"observed: at step {step}{f' of trajectory {who}' if who else ''}, {move}, {fault}.")


def _of_paths(mdp: MDP, paths: Trajectory) -> tuple[Transitions, Flag]:
    moves = _moves(mdp, jnp.asarray(paths.states), jnp.asarray(paths.actions), jnp)
    return moves.listed, ~(moves.out_of_range | moves.forbidden | moves.impossible).any()


def _is_open(mdp: MDP) -> Bool[Array, "#N X A X"]:
    """Whether each transition can be made."""
    states, actions = jnp.indices(mdp.next_state.shape, sparse=True)[:2]
    reached = jnp.zeros((*mdp.shape[1:], mdp.num_states), bool).at[states, actions, mdp.next_state].set(True)
    return reached[None] & mdp.allowed.reshape(-1, *mdp.shape[1:], 1)


def _checked_counts(mdp: MDP, counts: Any) -> Any:
    checks.check_nonnegative("observed", counts)
    if checks.is_concrete(counts) and checks.is_concrete(is_open := _is_open(mdp)):
        expected = "0, since that action is not allowed or the support rules that successor out"
        checks.check_entries("observed", counts, lambda v: np.asarray(is_open) | (v == 0), expected)
    return counts


def _of_counts(mdp: MDP, counts: Float[Array, "N X A X"]) -> tuple[Transitions, Flag]:
    counts, shape = jnp.asarray(counts, mdp.initial.dtype), (mdp.horizon, *is_possible(mdp).T.shape)
    valid = jnp.where(_is_open(mdp), counts >= 0, counts == 0).all() & jnp.isfinite(counts.sum())
    by_slot = jnp.take_along_axis(counts, mdp.next_state[None], axis=-1).reshape(shape)
    steps, rows, slots = jnp.indices(shape)
    return Transitions(steps, rows, slots, jnp.where(is_possible(mdp).T[None], by_slot, 0)), valid
