"""Older states of the adaptive learner that lack some of today's parts.

Format 1 had ten experts and no forecasters. Format 2 had those ten where memory was short, and today they may all fit.
Such a file is read into `as_stored(like)`, with every check, and `grown` then gives it today's structure.
"""

import dataclasses
import functools
import json
import math
from collections.abc import Callable, Iterable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from metacurl_jax.core.context import NO_LABEL, Context, Schema
from metacurl_jax.estimators.anticipation import Anticipating, Anticipation
from metacurl_jax.estimators.changepoints import ChangePointState
from metacurl_jax.experts import compact, defaults
from metacurl_jax.experts.base import WarmStart
from metacurl_jax.learners.ensemble import EnsembleState
from metacurl_jax.learners.state import State

_LEAN_EXPERTS = 10
# The factor by which the change points, which have a past, outweigh the estimator's other parts, which have none.
_HEAD_START = 400.0


def grown_config(stored: str, like: str, version: int) -> str:
    """What did not exist in the file may be as `like` has it."""
    old, new = json.loads(stored), json.loads(like)
    if old.get("learner") != "adaptive_metacurl":
        return stored
    if version == 1:
        old |= {"experts": "lean, by memory_limit"} | {key: new[key] for key in new.keys() & {"contexts"}}
        if (old.get("estimator"), new.get("estimator")) == ("adaptive", "anticipating"):
            old["estimator"] = "anticipating"  # The old default goes on inside the new one.
    return json.dumps({key: own for key, own in old.items() if key != "experts" or key in new})


def as_stored(like: Any, names: Iterable[str], version: int) -> Any:
    """`like`, without the parts that a file with arrays of these `names` lacks."""
    with_recall = {name.partition("/kinds/recall/")[0] for name in names}

    def older(path: tuple[Any, ...], state: Any) -> Any:
        if not isinstance(state, EnsembleState):
            return state
        name = "state/" + jax.tree_util.keystr(path, simple=True, separator="/")
        if "Recall" in state.experts and name not in with_recall:
            state = _without_foresight(state)
        if version == 1 and isinstance(state.estimator, Anticipation):
            state = state._replace(estimator=state.estimator.changes)
        return state._replace(context=Context()) if version == 1 else state

    return jax.tree.map_with_path(older, like, is_leaf=_is(EnsembleState))


def grown(old: Any, like: Any) -> Any:
    """With the same coming policy, estimate, experts and weights. What is new starts from nothing."""

    def of_state(state: Any, like: Any) -> Any:
        if not isinstance(state, State) or is_whole(state.memory, like.memory):
            return state
        extend: Any = functools.partial(_extended, Schema(int(json.loads(like.config or "{}").get("contexts", 0))))
        for _ in range(state.episode.ndim):
            extend = jax.vmap(extend)
        blank = jax.tree.map(jnp.zeros_like, like.memory)
        memory = jax.tree.map(
            lambda own, new: extend(own, new) if isinstance(own, EnsembleState) else own,
            state.memory,
            blank,
            is_leaf=_is(EnsembleState),
        )
        return dataclasses.replace(state, memory=memory)

    return jax.tree.map(of_state, old, like, is_leaf=_is(State))


def is_whole(stored: Any, like: Any) -> bool:
    """Whether `as_stored` has left out nothing."""
    return len(jax.tree.leaves(stored)) == len(jax.tree.leaves(like))


def _is(kind: type) -> Callable[[Any], bool]:
    return lambda node: isinstance(node, kind)


def _without_foresight(like: EnsembleState) -> EnsembleState:
    experts, inner = {name: own for name, own in like.experts.items() if name != "Recall"}, like.weights.inner
    if "PlanOnPrediction" in experts:
        experts["PlanOnLast"] = experts.pop("PlanOnPrediction").planner
    weights = like.weights._replace(inner=jnp.zeros((*inner.shape[:-1], _LEAN_EXPERTS), inner.dtype))
    return like._replace(experts=experts, weights=weights)


@eqx.filter_jit
def _extended(schema: Schema, old: EnsembleState, blank: EnsembleState) -> EnsembleState:
    experts, weights, estimator, dtype = dict(old.experts), old.weights, old.estimator, old.scales.dtype
    if "Recall" in blank.experts and "Recall" not in experts:
        planner, stored = experts.pop("PlanOnLast"), blank.experts["Recall"]
        groups: Any = compact() if len(stored.rates) == compact()[-1].regimes else defaults()  # type: ignore[attr-defined]
        (_, prediction, _, recall), (steps, states, actions) = groups, planner.plan.policy.array().shape
        series = prediction.forecaster.init((steps, states * actions), schema, dtype)
        experts["PlanOnPrediction"] = blank.experts["PlanOnPrediction"]._replace(planner=planner, series=series)
        experts["Recall"] = stored._replace(
            plans=stored.plans.towards(planner.plan.policy, jnp.ones_like(stored.rates)),  # Any policy will do.
            proposal=WarmStart(planner.plan.policy, planner.laws),
            sequence=recall.forecaster.init(recall.regimes, schema, dtype),
        )
        newcomer = jax.nn.logsumexp(weights.inner, -1, keepdims=True) + math.log(recall.prior)
        weights = weights._replace(inner=jnp.concatenate([weights.inner, newcomer], -1))
    if isinstance(blank.estimator, Anticipation) and not isinstance(estimator, Anticipation):
        estimator = _anticipation(estimator, blank.estimator, schema)
    unlabelled = schema.labels and old.context.label is None
    context = Context(jnp.full((), NO_LABEL, jnp.int32)) if unlabelled else old.context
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
