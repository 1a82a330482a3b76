"""In format 1 the adaptive learner had ten experts, one planner of its own and no forecasters.

Such a file is read into `as_in_format_1(like)`, with every check, and `from_format_1` then gives it today's structure.
"""

import dataclasses
import functools
import json
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from metacurl_jax.core.context import NO_LABEL, Context, Schema
from metacurl_jax.estimators.anticipation import Anticipating, Anticipation
from metacurl_jax.estimators.changepoints import ChangePointState
from metacurl_jax.experts import PlanOnPrediction, Recall
from metacurl_jax.experts.base import WarmStart
from metacurl_jax.learners.ensemble import EnsembleState
from metacurl_jax.learners.state import State
from metacurl_jax.pool import Pool

_EXPERTS = 10
# The factor by which the change points, which have a past, outweigh the estimator's other parts, which have none.
_HEAD_START = 400.0


def config_from_format_1(stored: str, like: str) -> str:
    """The old default estimator goes on inside the new one, and what did not exist then may be as `like` has it."""
    old, new = json.loads(stored), json.loads(like)
    if old.get("learner") != "adaptive_metacurl":
        return stored
    if (old.get("estimator"), new.get("estimator")) == ("adaptive", "anticipating"):
        old["estimator"] = "anticipating"
    # That learner had today's lean experts, and the default ones go on from those.
    experts = {"experts": new["experts"]} if new.get("experts", "").startswith("lean") else {}
    return json.dumps(old | experts | {key: new[key] for key in new.keys() & {"contexts"}})


def as_in_format_1(like: Any) -> Any:
    return jax.tree.map(lambda node: _old(node) if _is_adaptive(node) else node, like, is_leaf=_is_adaptive)


def from_format_1(old: Any, like: Any) -> Any:
    """With the same coming policy, estimate, experts and weights. What is new starts from nothing."""
    return jax.tree.map(lambda a, b: _new(a, b) if _is_adaptive(a) else a, old, like, is_leaf=_is_adaptive)


def _is_adaptive(node: Any) -> bool:
    return isinstance(node, State) and isinstance(node.memory, EnsembleState)


def _old(like: State) -> State:
    experts, weights, estimator = dict(like.memory.experts), like.memory.weights, like.memory.estimator
    if {"Recall", "PlanOnPrediction"} <= experts.keys():
        del experts["Recall"]
        experts["PlanOnLast"] = experts.pop("PlanOnPrediction").planner
    weights = weights._replace(inner=jnp.zeros((*weights.inner.shape[:-1], _EXPERTS), weights.inner.dtype))
    estimator = estimator.changes if isinstance(estimator, Anticipation) else estimator
    memory = like.memory._replace(experts=experts, weights=weights, estimator=estimator, context=Context())
    return dataclasses.replace(like, memory=memory)


def _new(old: State, like: State) -> State:
    schema = Schema(labels=int(json.loads(like.config or "{}").get("contexts", 0)))
    extend: Any = functools.partial(_extended, schema)
    for _ in range(old.episode.ndim):
        extend = jax.vmap(extend)
    return dataclasses.replace(old, memory=extend(old.memory, jax.tree.map(jnp.zeros_like, like.memory)))


@eqx.filter_jit
def _extended(schema: Schema, old: EnsembleState, blank: EnsembleState) -> EnsembleState:
    experts, weights, estimator, dtype = dict(old.experts), old.weights, old.estimator, old.scales.dtype
    if "Recall" in blank.experts:
        planner, recall = experts.pop("PlanOnLast"), Recall()
        steps, states, actions = planner.plan.policy.array().shape
        series = PlanOnPrediction().forecaster.init((steps, states * actions), schema, dtype)
        experts["PlanOnPrediction"] = blank.experts["PlanOnPrediction"]._replace(planner=planner, series=series)
        experts["Recall"] = blank.experts["Recall"]._replace(
            plans=Pool(experts["MirrorDescent"].tables),  # The empty places need policies of some kind.
            proposal=WarmStart(planner.plan.policy, planner.laws),
            sequence=recall.forecaster.init(recall.regimes, schema, dtype),
        )
        newcomer = jax.nn.logsumexp(weights.inner, -1, keepdims=True) + math.log(recall.prior)
        weights = weights._replace(inner=jnp.concatenate([weights.inner, newcomer], -1))
    if isinstance(blank.estimator, Anticipation):
        estimator = _anticipation(estimator, blank.estimator, schema)
    context = Context(jnp.full((), NO_LABEL, jnp.int32) if schema.labels else None)
    return old._replace(experts=experts, weights=weights, estimator=estimator, context=context)


def _anticipation(changes: ChangePointState, blank: Anticipation, schema: Schema) -> Anticipation:
    """A state that goes on from one of `adaptive()`, with the same estimate."""
    parts = Anticipating()
    law = parts.changes.estimate(None, changes)
    shape = law.shape[0], law.shape[1]
    weights = jnp.asarray(parts.prior, law.dtype).at[0].multiply(_HEAD_START)
    return blank._replace(
        changes=changes,
        regimes=parts.regimes.init(shape, schema, law.dtype),
        drift=parts.drift.init(shape[1], law.dtype),
        series=parts.forecaster.init(shape, schema, law.dtype, hints=1),
        laws=jnp.broadcast_to(law, blank.laws.shape),
        weights=weights / weights.sum(),
        last=law,
        coming=law,
    )
