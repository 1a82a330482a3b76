"""What the adaptive learner has found, in a form to read and plot."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core import checks
from metacurl_jax.core.shapes import Count
from metacurl_jax.estimators.anticipation import Anticipation
from metacurl_jax.estimators.by_kind import KindStates
from metacurl_jax.estimators.regimes import Regimes
from metacurl_jax.experts.predictive import PlanOnPrediction
from metacurl_jax.experts.recall import Recall
from metacurl_jax.forecasting import GROUPS
from metacurl_jax.forecasting.forecaster import ForecasterState
from metacurl_jax.forecasting.regimes import RegimeSequence
from metacurl_jax.learners.constrained import ConstrainedState
from metacurl_jax.learners.ensemble import EnsembleState
from metacurl_jax.learners.state import State


class Beliefs(NamedTuple):
    """A regime's number is its place in memory. When all are taken, a new regime gets that of one seldom used.

    Attributes:
      regime: that of the last episode known, or -1. Episodes that call for the same plan are of one regime.
      chances: `[8]`, of each regime in the coming episode.
      noise_regime, noise_chances: the same for the laws of the noise alone, of which it keeps 6.
      period: of the cycle in the objectives, or failing that in the noise; 0 if there is none.
      explained: for "averages", "labels", "covariates" and "cycles", the share of the objectives' variance that each
        foresees beyond those before it. The rest of 1 is not foreseen.
      noise_explained: the same for the observed frequencies of the noise.
    """

    regime: Count
    chances: Float[Array, " 8"]
    noise_regime: Count
    noise_chances: Float[Array, " 6"]
    period: Count
    explained: dict[str, Float[Array, ""]]
    noise_explained: dict[str, Float[Array, ""]]


def beliefs(state: Any, kind: int = 0) -> Beliefs:
    """The beliefs in a state of `adaptive_metacurl`. `run(..., record=beliefs)` gives it before each episode.

    In a mixed fleet, those about the noise are of one `kind`.
    """
    memory = state.memory if isinstance(state, State) else None
    memory = memory.inner if isinstance(memory, ConstrainedState) else memory
    if not isinstance(memory, EnsembleState):
        raise ValueError("state: expected one of adaptive_metacurl. No other learner looks for regimes or cycles.")
    if memory.scales.ndim > 1:
        raise ValueError("state: got a batch of states. Use jax.vmap(beliefs).")
    kinds = len(memory.estimator.layout.states) if isinstance(memory.estimator, KindStates) else 1
    if checks.check_count("kind", kind, least=0) >= kinds:
        raise ValueError(f"kind: got {kind}, expected 0 to {kinds - 1}.")
    noise = memory.estimator.of(kind) if isinstance(memory.estimator, KindStates) else memory.estimator
    dtype, noise = memory.scales.dtype, noise if isinstance(noise, Anticipation) else None
    recall, prediction = (memory.experts.get(kind.__name__) for kind in (Recall, PlanOnPrediction))

    def regimes(sequence: RegimeSequence | None, count: int) -> tuple[Count, Array]:
        if sequence is None:
            return jnp.full((), -1, jnp.int32), jnp.zeros(count, dtype)
        return sequence.regime, sequence.chances[-1]

    def explained(series: ForecasterState | None) -> dict[str, Array]:
        return dict(zip(GROUPS, jnp.zeros(len(GROUPS), dtype) if series is None else series.explained(), strict=True))

    period = jnp.zeros((), jnp.int32)
    for own in (noise, noise and noise.regimes.sequence, recall and recall.sequence, prediction):
        if own is not None:
            period = jnp.where(own.series.period() > 0, own.series.period(), period)
    return Beliefs(
        *regimes(recall and recall.sequence, Recall().regimes),
        *regimes(noise and noise.regimes.sequence, Regimes().size),
        period,
        explained(prediction and prediction.series),
        explained(noise and noise.series),
    )
