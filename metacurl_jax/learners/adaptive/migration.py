"""States of stored format 1, in which the adaptive learner had ten experts, one planner of its own and no foresight.

A file is read into `as_in_format_1(like)`, with every check, and `upgraded` then gives it today's structure. A state
may lie at any depth inside another, and may have batch axes.
"""

import json
import math
from typing import Any

import jax
import jax.numpy as jnp

from metacurl_jax.estimators.anticipation import Anticipation, continuing
from metacurl_jax.foresight.basics import NO_LABEL
from metacurl_jax.learners.adaptive.composition import Adaptive
from metacurl_jax.learners.adaptive.kind import Hint
from metacurl_jax.learners.adaptive.recall import RECALL_PRIOR
from metacurl_jax.pool import Pool

_EXPERTS = 10


def upgraded_config(stored: str, like: str) -> str:
    """The old default estimator goes on inside the new one, and what did not exist then may be as `like` has it."""
    old, new = json.loads(stored), json.loads(like)
    if old.get("learner") != "adaptive_metacurl":
        return stored
    if (old.get("estimator"), new.get("estimator")) == ("adaptive", "anticipating"):
        old["estimator"] = "anticipating"
    return json.dumps(old | {key: new[key] for key in ("contexts", "experts") if key in new})


def as_in_format_1(like: Any) -> Any:
    return jax.tree.map(lambda node: _old(node) if _is_adaptive(node) else node, like, is_leaf=_is_adaptive)


def upgraded(old: Any, like: Any) -> Any:
    """With the same coming policy, estimate, experts and weights. What is new starts from nothing."""
    return jax.tree.map(lambda a, b: _new(a, b) if _is_adaptive(a) else a, old, like, is_leaf=_is_adaptive)


def _is_adaptive(node: Any) -> bool:
    return isinstance(node, Adaptive)


def _old(like: Adaptive) -> Adaptive:
    kinds, inner, seen = like.kinds, like.weights.inner, like.estimator
    if "recall" in kinds:
        planner = kinds["on_expectation"].planner
        kinds = {"descents": kinds["descents"], "on_last_objective": planner, "on_forecast": kinds["on_forecast"]}
    weights = like.weights._replace(inner=jnp.zeros((*inner.shape[:-1], _EXPERTS), inner.dtype))
    seen = seen.changes if isinstance(seen, Anticipation) else seen
    return like._replace(kinds=kinds, weights=weights, estimator=seen, context=None)


def _new(old: Adaptive, like: Adaptive) -> Adaptive:
    blank = jax.tree.map(jnp.zeros_like, like)
    kinds, weights, seen = old.kinds, old.weights, old.estimator
    if "recall" in blank.kinds:
        planner, descents = kinds["on_last_objective"], kinds["descents"]
        # The empty places need policies of some kind.
        recall = blank.kinds["recall"]._replace(plans=Pool(descents.tables))
        kinds = {
            "descents": descents,
            "on_expectation": blank.kinds["on_expectation"]._replace(planner=planner),
            "on_forecast": kinds["on_forecast"],
            "recall": recall._replace(coming=Hint(planner.plan.policy, planner.laws)),
        }
        newcomer = jax.nn.logsumexp(weights.inner, -1, keepdims=True) + math.log(RECALL_PRIOR)
        weights = weights._replace(inner=jnp.concatenate([weights.inner, newcomer], -1))
    if isinstance(blank.estimator, Anticipation):
        seen = continuing(seen, blank.estimator)
    context = None if blank.context is None else blank.context + NO_LABEL
    return old._replace(kinds=kinds, weights=weights, estimator=seen, context=context)
