"""Files of formats 1 and 2, as today's states. A state may lie at any depth inside another, and may have batch axes.

In format 1 the adaptive learner had ten experts, one planner of its own and no foresight. Such a file is read into
`as_in_format_1(like)`, with every check, and `from_format_1` then gives it today's structure.
"""

import json
import math
import re
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core.context import NO_LABEL, Context
from metacurl_jax.estimators.anticipation import Anticipation
from metacurl_jax.experts import Recall
from metacurl_jax.experts.base import WarmStart
from metacurl_jax.learners.ensemble import EnsembleState
from metacurl_jax.pool import Pool

_EXPERTS_IN_FORMAT_1 = 10
# A part of today's name of an array, and what formats 1 and 2 had in its place. They apply in this order.
_RENAMED = (
    ("/experts/MirrorDescent/", "/kinds/descents/"),
    ("/experts/PlanOnPrediction/", "/kinds/on_expectation/"),
    ("/experts/PlanOnLast/", "/kinds/on_last_objective/"),
    ("/experts/PlanOnForecast/", "/kinds/on_forecast/"),
    ("/experts/Recall/", "/kinds/recall/"),
    ("/context/label/", "/context/"),
    ("/recall/excess_rounds/", "/recall/debt/"),
    ("/recall/proposal/", "/recall/coming/"),
    ("/regimes/recent/", "/regimes/suspects/"),
    ("/bonus/saturation/", "/bonus/satiation/"),
    ("/memory/bonus/", "/memory/curiosity/"),
    ("/belief/concentration/", "/belief/firmness/"),
    ("/pooled/concentration/", "/pooled/firmness/"),
    ("/prior_fit/", "/credit/"),
    ("/rows/change_chance/", "/rows/doubt/"),
    ("/rows/staleness/", "/rows/neglect/"),
    ("/memory/optimistic_value/", "/memory/promise/"),
    ("/memory/multipliers/", "/memory/prices/"),
    ("/memory/safe/", "/memory/anchor/"),
    ("/memory/experts/tables/", "/memory/policies/"),
    ("/memory/experts/laws/", "/memory/laws/"),
    ("/memory/boxes/", "/memory/pool/"),
    ("/memory/kinds/descents/tables/", "/memory/policies/"),
    ("/memory/kinds/descents/laws/", "/memory/laws/"),
    ("/memory/kinds/on_last_objective/", "/memory/planners/0/"),
    ("/memory/kinds/on_forecast/", "/memory/planners/1/"),
)
# An optimiser's learner inside `metacurl` kept counts even if the kernel was known. It now plans under that kernel.
_UNUSED = re.compile("/memory/pool/states/memory/estimator$")


def renamed_arrays(arrays: dict[str, np.ndarray], names: Iterable[str]) -> dict[str, np.ndarray]:
    """The arrays of an older file, under today's `names`."""
    todays = {_old_name(name): name for name in names}
    kept = (name for name in arrays if name in todays or not _UNUSED.search(name))
    return {todays.get(name, name): arrays[name] for name in kept}


def _old_name(name: str) -> str:
    name += "/"
    for new, old in _RENAMED:
        name = name.replace(new, old)
    return name[:-1]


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
    return jax.tree.map(lambda node: _old(node) if _is_ensemble(node) else node, like, is_leaf=_is_ensemble)


def from_format_1(old: Any, like: Any) -> Any:
    """With the same coming policy, estimate, experts and weights. What is new starts from nothing."""
    return jax.tree.map(lambda a, b: _new(a, b) if _is_ensemble(a) else a, old, like, is_leaf=_is_ensemble)


def _is_ensemble(node: Any) -> bool:
    return isinstance(node, EnsembleState)


def _old(like: EnsembleState) -> EnsembleState:
    experts, inner, estimator = dict(like.experts), like.weights.inner, like.estimator
    if {"Recall", "PlanOnPrediction"} <= experts.keys():
        del experts["Recall"]
        experts["PlanOnLast"] = experts.pop("PlanOnPrediction").planner
    weights = like.weights._replace(inner=jnp.zeros((*inner.shape[:-1], _EXPERTS_IN_FORMAT_1), inner.dtype))
    estimator = estimator.changes if isinstance(estimator, Anticipation) else estimator
    return like._replace(experts=experts, weights=weights, estimator=estimator, context=Context())


def _new(old: EnsembleState, like: EnsembleState) -> EnsembleState:
    blank = jax.tree.map(jnp.zeros_like, like)
    experts, weights, estimator = dict(old.experts), old.weights, old.estimator
    if "Recall" in blank.experts:
        planner = experts.pop("PlanOnLast")
        experts["PlanOnPrediction"] = blank.experts["PlanOnPrediction"]._replace(planner=planner)
        # The empty places need policies of some kind.
        plans, proposal = Pool(experts["MirrorDescent"].tables), WarmStart(planner.plan.policy, planner.laws)
        experts["Recall"] = blank.experts["Recall"]._replace(plans=plans, proposal=proposal)
        newcomer = jax.nn.logsumexp(weights.inner, -1, keepdims=True) + math.log(Recall().prior)
        weights = weights._replace(inner=jnp.concatenate([weights.inner, newcomer], -1))
    if isinstance(blank.estimator, Anticipation):
        estimator = continuing(estimator, blank.estimator)
    context = blank.context._replace(label=None if blank.context.label is None else blank.context.label + NO_LABEL)
    return old._replace(experts=experts, weights=weights, estimator=estimator, context=context)
