"""The recommended learner: MetaCURL's architecture, with nothing to tune."""

from typing import Any

from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator, adaptive
from metacurl_jax.estimators.base import Estimate
from metacurl_jax.experts.tuning import SelfTuning
from metacurl_jax.learners.adaptive.composition import Composition
from metacurl_jax.learners.adaptive.descents import Descents
from metacurl_jax.learners.adaptive.kind import Kind
from metacurl_jax.learners.adaptive.planners import OnForecast, OnLastObjective
from metacurl_jax.learners.budget import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.learners.learner import Learner
from metacurl_jax.learners.shell import assemble

# By the names under which files hold them. The planners are trusted first: they are right at once if the world is
# steady, and soon found out if it is not.
KINDS: dict[str, Kind[Any]] = {
    "descents": Descents(prior=0.02),
    "on_last_objective": OnLastObjective(prior=0.49),
    "on_forecast": OnForecast(prior=0.49),
}


def adaptive_metacurl(mdp: MDP, *, estimator: Estimator | None = None, memory_limit: float = MEMORY_LIMIT) -> Learner:
    """Ten experts, mixed as occupancy measures under one estimate of the noise, with self-tuning weights.

    Slots 0 to 7 are mirror-descent learners, from fast to slow, whose rates follow the objective's scale. Slot 8 plans
    on the last objective. Slot 9 plans on the forecast, and sleeps when there is none. The state has a fixed size.

    Args:
      mdp: the dynamics.
      estimator: by default `estimators.adaptive()`.
      memory_limit: in bytes. A problem that needs more is refused.
    """
    footprint = sum(kind.footprint for kind in KINDS.values())
    check_pool_fits(mdp, footprint, memory_limit, "Use a shorter horizon or fewer states")
    estimate = Estimate.of(estimator, adaptive, mdp)
    algorithm, stored = (
        Composition(tuple(KINDS.items()), SelfTuning(), estimate),
        {"estimator": estimate.estimator.name},
    )
    return assemble("adaptive_metacurl", mdp, algorithm, stored, estimator=estimate.estimator)
