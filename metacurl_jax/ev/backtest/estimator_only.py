"""A learner's estimator alone. Live control plans for itself, so it has no use for the learner's pool of policies."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

import metacurl_jax as mc
from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.core.shapes import ArrayTree
from metacurl_jax.core.trees import finite, select
from metacurl_jax.learners.algorithm import Info, single_info

WEEKDAYS = 7


class EstimatorState(NamedTuple):
    """The estimator's state, and the weekday of the coming day. The field names are part of the stored format."""

    seen: ArrayTree
    label: Array


def estimator_only(learner: mc.Learner) -> mc.Learner | None:
    """A learner that only runs this one's estimator, with the weekday as its `context`. None for a user's own."""
    if (algorithm := getattr(learner, "algorithm", None)) is None or (mdp := learner.mdp) is None:
        return None
    estimator = algorithm.estimator.prepare(mdp, schema=Schema(labels=WEEKDAYS))

    def init(key: Array, forecast: Any = None, *, context: int) -> EstimatorState:
        return EstimatorState(_init(estimator, mdp, key), jnp.asarray(context, jnp.int32))

    def update(
        old: EstimatorState, _: Any, observed: Any, *, context: int, **unused: Any
    ) -> tuple[EstimatorState, Info]:
        return _update(estimator, mdp, old, jnp.asarray(observed), np.int32(context))

    def policy(_: EstimatorState) -> Array:
        raise ValueError("live control has no policy")

    return mc.Learner(init, policy, update, mdp, lambda state: estimator.estimate(mdp, state.seen))


@eqx.filter_jit
def _init(estimator: mc.estimators.AbstractEstimator, mdp: mc.MDP, key: Array) -> ArrayTree:
    return estimator.init(mdp, key)


@eqx.filter_jit
def _update(
    estimator: mc.estimators.AbstractEstimator, mdp: mc.MDP, old: EstimatorState, counts: Array, label: Any
) -> tuple[EstimatorState, Info]:
    seen = estimator.advance(mdp, old.seen, counts, Tick(Context(old.label), Context(label), jnp.ones((), bool)))
    valid = finite(estimator.estimate(mdp, seen))
    return EstimatorState(select(valid, seen, old.seen), label), single_info(
        jnp.zeros(()), jnp.ones((), jnp.int32), 0.0, valid
    )
