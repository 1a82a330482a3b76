"""The recommended learner: MetaCURL's architecture, with nothing to tune."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp

from metacurl_jax.constraints import Constraint, excesses
from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator
from metacurl_jax.estimators.anticipation import anticipating, with_labels
from metacurl_jax.estimators.base import Estimate
from metacurl_jax.experts.tuning import SelfTuning
from metacurl_jax.learners.adaptive.composition import Composition
from metacurl_jax.learners.adaptive.descents import Descents
from metacurl_jax.learners.adaptive.kind import Kind
from metacurl_jax.learners.adaptive.limited import WithinLimits
from metacurl_jax.learners.adaptive.planners import OnForecast
from metacurl_jax.learners.adaptive.expectation import OnExpectation
from metacurl_jax.learners.adaptive.recall import Recall
from metacurl_jax.learners.budget import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.learners.learner import Learner
from metacurl_jax.learners.shell import assemble
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.functions import as_setting
from metacurl_jax.objectives.outcomes import averaged


def kinds_for(labels: int) -> dict[str, Kind[Any]]:
    return {
        "descents": Descents(prior=0.004),
        "on_expectation": OnExpectation(prior=0.49, labels=labels),
        "on_forecast": OnForecast(prior=0.49),
        "recall": Recall(prior=5.0, labels=labels),
    }


# In experts: the anchor, and the search for one.
_FOOTPRINT_OF_LIMITS = 6


def adaptive_metacurl(
    mdp: MDP,
    *,
    estimator: Estimator | None = None,
    memory_limit: float = MEMORY_LIMIT,
    constraints: Sequence[Constraint] | None = None,
    contexts: int | None = None,
) -> Learner:
    """Ten experts, mixed as occupancy measures under one estimate of the noise, with self-tuning weights.

    Slots 0 to 7 are mirror-descent learners, from fast to slow, whose rates follow the objective's scale. Slot 8 plans
    on the last objective. Slot 9 plans on the forecast, and sleeps when there is none. The state has a fixed size.

    Args:
      mdp: the dynamics.
      estimator: by default `estimators.adaptive()`.
      memory_limit: in bytes. A problem that needs more is refused.
      constraints: limits that every policy played meets under the learner's estimate, if any policy can. If none
        can, it plays one that breaks them little. Like the MDP, they must not change afterwards.
    """
    limits = tuple(map(as_setting, excesses(constraints)))
    labels = 0 if contexts is None else checks.check_count("contexts", contexts)
    kinds = kinds_for(labels)
    footprint = sum(kind.footprint() for kind in kinds.values()) + _FOOTPRINT_OF_LIMITS * bool(limits)
    check_pool_fits(mdp, footprint, memory_limit, "Use a shorter horizon or fewer states")
    estimate = Estimate.of(with_labels(anticipating() if estimator is None else estimator, labels), anticipating, mdp)
    algorithm, stored = (
        Composition(estimate, tuple(kinds.items()), SelfTuning(stand_in=True), labels),
        {"estimator": estimate.estimator.name},
    )
    if not limits:
        return assemble("adaptive_metacurl", mdp, algorithm, stored, estimator=estimate.estimator)
    # A saved state fits other limits of the same shapes, so a cap can be moved without starting again.
    stored["constraints"] = " ".join(str(list(_entries(limit, mdp))) for limit in limits)
    shown = {"estimator": estimate.estimator, "constraints": list(map(Constraint, limits))}
    return assemble("adaptive_metacurl", mdp, WithinLimits(estimate, algorithm, limits), stored, **shown)


def _entries(limit: Objective, mdp: MDP) -> tuple[int, ...]:
    """Their shape. This is also where a limit that does not fit the MDP is refused."""
    mu, noise = jax.ShapeDtypeStruct(mdp.shape, mdp.initial.dtype), jnp.ones(mdp.num_outcomes)
    return jax.eval_shape(lambda mu: averaged(limit, mdp, noise)(mu), mu).shape
