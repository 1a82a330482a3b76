"""Estimates of the noise law from observations, for a learner's `estimator=` or for use by themselves."""

from metacurl_jax.estimators.anticipation import anticipating
from metacurl_jax.estimators.base import Estimator, Tracker
from metacurl_jax.estimators.changepoints import adaptive
from metacurl_jax.estimators.simple import empirical, known, window
from metacurl_jax.estimators.sleeping_kernel import paper

__all__ = ["Estimator", "Tracker", "adaptive", "anticipating", "empirical", "known", "paper", "window"]
