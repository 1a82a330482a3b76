"""The recommended learner: MetaCURL's architecture, with nothing to tune."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from metacurl_jax.constraints import Constraint, excess_functions
from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.inputs import checked_schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import AbstractEstimator, anticipating
from metacurl_jax.estimators.base import checked_estimator
from metacurl_jax.experts import compact, defaults, lean
from metacurl_jax.experts.base import ExpertGroup
from metacurl_jax.learners.constrained import Constrained
from metacurl_jax.learners.cyclic import Cyclic
from metacurl_jax.learners.ensemble import Ensemble
from metacurl_jax.learners.learner import Learner, build
from metacurl_jax.learners.memory import MEMORY_LIMIT, TooLargeError, check_regressions_fit, ensemble_bytes, size

# The tables [N,X,A] that constraints add: the safe policy, and the search for one.
_FOOTPRINT_OF_CONSTRAINTS = 6


def adaptive_metacurl(
    mdp: MDP,
    *,
    estimator: AbstractEstimator | None = None,
    memory_limit: float = MEMORY_LIMIT,
    constraints: Sequence[Constraint] | None = None,
    contexts: int | None = None,
    covariates: tuple[int, ...] | None = None,
    delay: int = 0,
    margin: Any = 2.5,
    experts: Sequence[ExpertGroup] | None = None,
    cyclic: bool = False,
) -> Learner:
    """Eleven experts, mixed as occupancy measures under one estimate of the coming noise: μ = Σ_k w_k · μ_k.

    It is `learners.build(mdp, learners.Ensemble())`: the architecture of MetaCURL (Moreno et al., 2024,
    arXiv:2405.19807), with the weights w from fixed share (Herbster and Warmuth, 1998). The state has a fixed size.

    Slots 0 to 7 are mirror descent, from fast to slow. Slot 8 plans on the objective that it predicts. Slot 9 plans on
    the caller's forecast, and sleeps when there is none. Slot 10 wakes when a regime is due to return, with the plan
    that served it. With one state, and two actions that cost 1 and 0:

    >>> learner = mc.adaptive_metacurl(mc.MDP(np.zeros((1, 2, 1), int), [1.0], horizon=1))
    >>> state = learner.init(jax.random.key(0))
    >>> for _ in range(5):
    ...     state, info = learner.update(state, mc.objectives.linear([[1.0, 0.0]]), observed=[0])
    >>> round(float(learner.policy(state)[0, 0, 1]), 1)
    1.0

    Args:
      mdp: the dynamics.
      estimator: by default `estimators.anticipating()`.
      memory_limit: in bytes. Where the tables of past objectives and plans do not fit, it warns and keeps fewer
        (`experts.compact`), or none (`experts.lean`): slot 8 then plans on the last objective, and there is no slot 10.
        A problem that still needs more is refused.
      constraints: limits that every policy played meets under the learner's estimate, if any policy can. If none
        can, it plays one that breaks them little. Like the MDP, they must not change afterwards.
      contexts: a number C of labels. `init`, `update` and `run` then take each episode's, from 0 to C - 1, before it
        is played.
      covariates: the shape of the numbers that are known before each episode, such as the weather: `(D,)`, or `(N, D)`
        for a value at each step, with D up to 32. `init`, `update` and `run` take them in any unit. NaN is unknown.
      delay: feedback comes this many episodes late, up to 32. The `update` after episode t then takes the objective
        and the outcomes of episode t - delay. `run` takes every input by the episode that it belongs to.
      margin: how many of the estimate's standard errors to keep below each limit, as far as there is room. With 0, or
        a law that is `known`, a policy goes right up to the limits. An equality has none.
      experts: in place of `experts.defaults()`. `[*mc.experts.defaults(), Own()]` adds an `experts.Expert` of your own.
        They are taken as they are, whatever `memory_limit` says.
      cyclic: each episode starts where the last ended, and the learner steers to the best repeating plan, by a terminal
        cost that it learns (`learners.Cyclic`). Give `update` the fleet's law as `initial` where you know it.
        Otherwise it goes by its own model, from `mdp.initial`.
    """
    labels = 0 if contexts is None else checks.check_count("contexts", contexts)
    schema = checked_schema(mdp, labels, covariates, delay)
    is_constrained, margin = bool(excess_functions(constraints)), checks.check_scalar("margin", margin)
    if not isinstance(cyclic, bool | np.bool_):
        raise ValueError(f"cyclic: got {cyclic!r}, expected True or False.")
    if experts is None:
        besides = (_FOOTPRINT_OF_CONSTRAINTS + delay) * is_constrained + int(cyclic)
        experts = _experts_that_fit(mdp, schema, besides, memory_limit)
    algorithm = (Cyclic if cyclic else Ensemble)(
        experts,
        checked_estimator(estimator, anticipating()),
        contexts=labels,
        covariates=schema.covariates,
        delay=schema.delay,
    )
    return build(mdp, Constrained(algorithm, constraints, margin) if is_constrained else algorithm)


def _footprint(groups: Sequence[ExpertGroup], schema: Schema) -> int:
    """Until its feedback comes, an episode's advice and the policy played are kept."""
    return sum(group.footprint(schema) + schema.delay * group.size for group in groups) + schema.delay + 1


def _experts_that_fit(mdp: MDP, schema: Schema, besides: int, limit: float) -> tuple[ExpertGroup, ...]:
    """The first of the `defaults`, the `compact` and the `lean` ones."""
    check_regressions_fit(mdp, schema, limit)
    choices = defaults(), compact(), lean()
    needs = [ensemble_bytes(mdp, _footprint(groups, schema) + besides) for groups in choices]
    if not needs[-1] <= limit:
        raise TooLargeError(
            f"adaptive_metacurl on {mdp} needs about {size(needs[-1])} of memory, over the limit of {size(limit)}. "
            "Use a shorter horizon or fewer states, or raise memory_limit (in bytes)."
        )
    if at := next(at for at, needed in enumerate(needs) if needed <= limit):
        lack = ("will remember fewer objectives and plans", "will not foresee objectives or recall plans")[at - 1]
        message = (
            f"adaptive_metacurl {lack} on {mdp}: more needs about {size(needs[at - 1])}, over the limit of "
            f"{size(limit)}. To have it, raise memory_limit (in bytes)."
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return choices[at]
