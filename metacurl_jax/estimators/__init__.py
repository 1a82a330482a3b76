"""Estimates of the noise law from observations, for a learner's `estimator=` or for use by themselves.

Each is an Equinox module. The functions give them with their default settings; the classes take every setting.
To write your own, subclass `AbstractEstimator`.
"""

from metacurl_jax.estimators.anticipation import Anticipating, anticipating
from metacurl_jax.estimators.base import AbstractEstimator, Estimator, Tracker
from metacurl_jax.estimators.changepoints import ChangePoints, adaptive
from metacurl_jax.estimators.drift import Drift
from metacurl_jax.estimators.regimes import Regimes
from metacurl_jax.estimators.shrinkage import Shrinkage
from metacurl_jax.estimators.simple import empirical, known, window
from metacurl_jax.estimators.sleeping_kernel import paper

__all__ = [
    "AbstractEstimator",
    "Anticipating",
    "ChangePoints",
    "Drift",
    "Estimator",
    "Regimes",
    "Shrinkage",
    "Tracker",
    "adaptive",
    "anticipating",
    "empirical",
    "known",
    "paper",
    "window",
]
