"""Experts that propose policies, and rules that weigh them. `learners.Ensemble` puts the two together.

To write an expert of your own, subclass `Expert`. `FixedShare`, `Schedule`, `admit`, `reweight` and `weights` know
nothing of MDPs, so they serve any online problem.
"""

from metacurl_jax.aggregation.fixed_share import FixedShare, Regrets
from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.aggregation.sleeping import ASLEEP, admit, reweight, weights
from metacurl_jax.experts.base import Expert, ExpertGroup, Feedback
from metacurl_jax.experts.hedging import Hedging
from metacurl_jax.experts.mirror_descent import MirrorDescent
from metacurl_jax.experts.planners import PlanOnForecast, PlanOnLast
from metacurl_jax.experts.predictive import PlanOnPrediction
from metacurl_jax.experts.recall import Recall
from metacurl_jax.experts.scale import RunningScale
from metacurl_jax.forecasting import Forecaster
from metacurl_jax.offline.planning import Planner

__all__ = [
    "ASLEEP",
    "Expert",
    "Feedback",
    "FixedShare",
    "Hedging",
    "MirrorDescent",
    "PlanOnForecast",
    "PlanOnLast",
    "PlanOnPrediction",
    "Planner",
    "Recall",
    "Regrets",
    "RunningScale",
    "Schedule",
    "admit",
    "compact",
    "defaults",
    "lean",
    "reweight",
    "weights",
]


def defaults() -> tuple[ExpertGroup, ...]:
    """The eleven experts of `adaptive_metacurl`, in four groups."""
    return MirrorDescent(), PlanOnPrediction(), PlanOnForecast(), Recall()


def compact() -> tuple[ExpertGroup, ...]:
    """The same eleven in half the memory. They keep 8 past objectives in place of 32, and 4 plans in place of 8."""
    forecaster = Forecaster(lags=8, window=8, memories=(1.0, 10.0, 100.0), centres=(0, 2))
    return MirrorDescent(), PlanOnPrediction(forecaster=forecaster), PlanOnForecast(), Recall(regimes=4)


def lean() -> tuple[ExpertGroup, ...]:
    """Ten experts that keep no tables of the past. Their state is a sixth of that of the `defaults`."""
    return MirrorDescent(prior=0.02), PlanOnLast(), PlanOnForecast()
