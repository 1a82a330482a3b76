"""An estimator of the law that is coming, not of the one that was."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.aggregation.sleeping import ASLEEP
from metacurl_jax.core.arithmetic import NOTHING, faded, mixed, ratio
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.core.trees import pushed, select
from metacurl_jax.estimators.base import AbstractEstimator, Alternatives, Uncertainty
from metacurl_jax.estimators.changepoints import ChangePoints, ChangePointState
from metacurl_jax.estimators.drift import Drift, DriftState
from metacurl_jax.estimators.regimes import Regimes, RegimeState
from metacurl_jax.estimators.shrinkage import observations
from metacurl_jax.forecasting import Forecaster, Stacking
from metacurl_jax.forecasting.forecaster import ForecasterState
from metacurl_jax.pool import small

Law = Float[Array, "N E"]
ByLaw = Float[Array, " 4"]


class Anticipation(NamedTuple):
    """The states of the change points, the regimes, the drift and the regression, and the four laws that they expect.

    Attributes:
      agents: the usual number of observations of a step.
      laws: the four, for each episode whose feedback is not yet due, from the oldest.
      weights: theirs in the estimate.
      spread: how much larger their errors typically are than the least.
      others: the regimes' laws, and the chances that they come in place of the law expected.
      last, coming: the law of the episode just absorbed, and of the next.
    """

    changes: ChangePointState
    regimes: RegimeState
    drift: DriftState
    series: ForecasterState
    agents: Float[Array, "N 1"]
    laws: Float[Array, "d+1 4 N E"]
    weights: ByLaw
    spread: Scalar
    others: Alternatives
    last: Law
    coming: Law


def anticipating() -> AbstractEstimator:
    """The law of the *coming* episode: `Anticipating` with its defaults. It has nothing to tune."""
    return Anticipating()


def _of_frequencies() -> Forecaster:
    return Forecaster(
        sketch=32, trust=0.0, lag_variance=0.02, variance=0.5, min_gain=0.2, stacking=Stacking(bands=(1, 6, 12))
    )


class Anticipating(AbstractEstimator):
    """A blend of four laws, weighed by their recent errors.

    A `Forecaster` of the observed frequencies learns cycles, trends, and the effects of labels and covariates. With
    few observations a regression learns slowly, so three Bayesian filters stand beside it: `ChangePoints` for a law
    that is steady or new, `Regimes` for one that returns, and `Drift` for a slow change of all steps.

    Attributes:
      changes, regimes, drift, forecaster: the four, in the order of the weights. The last has the first as a hint.
      prior: their first weights. One with a weight of 0 is never heard.
      share: the weight that returns to the prior in each episode.
      hazard: the chance of a change that none of them foresees.
      after_change: their weights after such a change. Only a regime that returns has more than one episode to go by.
      settled: `share` and `hazard` fall once a law has held for this many episodes, so that the error goes to 0.
      max_step: the most that one episode moves a log-weight. A large fleet would otherwise decide all at once.
      memory: the episodes over which the errors' spread and the number of observations are averaged.
      floor: no chance is forecast below this share of the change points'. The forecast of a rare outcome is noisy.
      schema: a learner sets it.
    """

    changes: ChangePoints = eqx.field(default_factory=ChangePoints)
    regimes: Regimes = eqx.field(default_factory=Regimes)
    drift: Drift = eqx.field(default_factory=Drift)
    forecaster: Forecaster = eqx.field(default_factory=_of_frequencies)
    prior: tuple[float, float, float, float] = (0.25, 0.25, 0.4, 0.1)
    share: float = 0.001
    hazard: float = 0.003
    after_change: tuple[float, float, float, float] = (0.15, 0.85, 0.0, 0.0)
    settled: float = 1000.0
    max_step: float = 8.0
    memory: float = 30.0
    floor: float = 0.05
    schema: Schema = eqx.field(static=True, default=Schema(), repr=False)

    name: ClassVar[str] = "anticipating"

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        return with_fields(self, schema=schema)

    def init(self, mdp: MDP, key: Array) -> Anticipation:
        shape, dtype, size = (mdp.horizon, mdp.num_outcomes), mdp.initial.dtype, self.regimes.size
        uniform, prior = jnp.full(shape, 1 / shape[1], dtype), jnp.asarray(self.prior, dtype)
        return Anticipation(
            self.changes.init(mdp, key),
            self.regimes.init(shape, self.schema, dtype),
            self.drift.init(shape[1], dtype),
            self.forecaster.init(shape, self.schema, dtype, hints=1),
            agents=jnp.zeros((shape[0], 1), dtype),
            laws=jnp.broadcast_to(uniform, (self.schema.delay + 1, len(prior), *shape)),
            weights=prior / prior.sum(),
            spread=jnp.zeros((), dtype),
            others=Alternatives(jnp.zeros((size, *shape), dtype), jnp.zeros(size, dtype)),
            last=uniform,
            coming=uniform,
        )

    def absorb(self, mdp: MDP, state: Anticipation, counts: Counts) -> Anticipation:
        return self.advance(mdp, state, counts, Tick())

    def advance(self, mdp: MDP, state: Anticipation, counts: Counts, tick: Tick) -> Anticipation:
        totals, by_way = small.total(counts, 1), self.changes.shrinkage.log_evidence(counts)
        learns = small.held((tick.known & (observations(counts) > 0)).astype(counts.dtype))
        tick, due, count = tick._replace(known=learns > 0), state.laws[0], state.series.seen + learns
        changes, evidence = self.changes.update(state.changes, counts, by_way), by_way.max()
        steady = self.changes.estimate(mdp, changes)

        regimes, by_regime = self.regimes.update(state.regimes, counts, evidence, tick)
        # One law will hold, not their mean. So the likeliest all but stands alone, and the rest are alternatives.
        chances = regimes.sequence.chances[-1]
        likeliest = small.normalised(chances**3)
        recalled = jnp.where(regimes.sequence.regime >= 0, mixed(likeliest, by_regime), steady)

        # A step with fewer observations than usual moves its frequencies less far from the forecast.
        agents = jnp.where(tick.known, faded(state.agents, totals, count, self.memory), state.agents)
        frequencies = due[-1] + ratio(counts - totals * due[-1], jnp.maximum(agents, totals))
        series, forecast = self.forecaster.update(state.series, frequencies, tick, resolution=1e-4, hints=steady[None])
        drift = self.drift.update(state.drift, counts, steady)
        drifted = self.drift.law(drift, steady, len(state.laws) - 1)
        laws = jnp.stack([steady, recalled, drifted, jnp.maximum(forecast, self.floor * steady)])
        laws = small.normalised(small.held(laws), 2)

        weights, spread = self._reweight(state, counts, evidence, count)
        weights, spread = select(tick.known, (weights, spread), (state.weights, state.spread))
        hindsight = [steady, regimes.law, *jnp.where(count > len(state.laws), due[2:], steady[None])]
        last, coming = jnp.where(tick.known, mixed(weights, hindsight), state.last), mixed(weights, laws)
        # Where the last two are right, the regimes are only what a drift or a cycle has left behind.
        others = Alternatives(by_regime, (weights[0] + weights[1]) * chances * (1 - likeliest))
        queue = pushed(state.laws, laws)
        return Anticipation(changes, regimes, drift, series, agents, queue, weights, spread, others, last, coming)

    def estimate(self, mdp: MDP, state: Anticipation) -> Law:
        return state.coming

    def hindsight(self, mdp: MDP, state: Anticipation) -> Law:
        return state.last

    def alternatives(self, state: Anticipation) -> Alternatives:
        return state.others

    def uncertainty(self, mdp: MDP, state: Anticipation, sample: Scalar) -> Uncertainty:
        """Each law's, by its weight. The regression has the change points', and what sampling does not explain."""
        steady = self.changes.uncertainty(mdp, state.changes, sample)
        recalled = self.regimes.shrinkage.uncertainty(state.regimes.counts, state.regimes.ways)
        variances, (error, episodes) = state.coming * (1 - state.coming), state.series.distances.error()
        sampling = ratio(variances, state.agents)
        # Less about three standard errors of the measurement, which would otherwise keep a margin for ever.
        doubt = 3 * jnp.sqrt(ratio((sampling * (2 * sampling + ratio(1.0, state.agents**2))).sum(), episodes) + 1e-18)
        excess = ratio(jnp.maximum(error - sampling.sum() - doubt, 0), variances.sum())
        forecast = steady._replace(own=jnp.sqrt(steady.own**2 + excess))
        parts = jax.tree.map(lambda *own: jnp.vstack(own), recalled, forecast, steady)
        weights = jnp.append(state.weights[1] * state.regimes.sequence.chances[-1], state.weights[-1])
        return parts.mixed(jnp.append(weights, 1 - weights.sum()))

    def _reweight(self, old: Anticipation, counts: Counts, evidence: Scalar, count: Scalar) -> tuple[ByLaw, Scalar]:
        """The new `weights` and `spread`. `evidence` is the log-likelihood of `counts` under a law never seen."""
        laws, prior = old.laws[0], jnp.asarray(self.prior, counts.dtype)
        errors = _errors(laws, mixed(old.weights, laws), counts)
        gaps = errors + small.largest(-errors)
        spread = faded(
            old.spread, jnp.minimum(small.total(old.weights * gaps)[0], 1 + 3 * old.spread), count, self.memory
        )
        weights = old.weights * jnp.exp(-self.max_step * jnp.tanh(gaps / (1 + spread) / self.max_step))

        age = jnp.minimum(ratio(old.changes.sample_size(), observations(counts)), count)
        doubt = self.settled / jnp.maximum(age, self.settled)
        weights = (1 - doubt * self.share) * small.normalised(weights) + doubt * self.share * prior / prior.sum()
        # A change that none foresaw leaves the last two wrong for a while, before their errors can show it.
        fits = jnp.where(old.weights > 0, small.sum_of_terms(counts[None] * jnp.log(laws), (1, 2)).ravel(), ASLEEP)
        best = small.largest(fits)[0]
        fit = best + jnp.log(small.total(old.weights * jnp.exp(fits - best))[0])
        changed = jnp.where(count > len(old.laws), jax.nn.sigmoid(jnp.log(doubt * self.hazard) + evidence - fit), 0)
        quick = jnp.where(prior > 0, jnp.asarray(self.after_change, counts.dtype), 0)
        weights = (1 - jnp.where(quick.sum() > 0, changed, 0)) * weights + changed * ratio(quick, quick.sum())
        return weights, spread


def _errors(laws: Float[Array, "4 N E"], expected: Law, counts: Counts) -> ByLaw:
    """Each law's squared errors over their variances, up to a constant.

    A rare outcome's variance is raised towards the others'. A likelihood would let it decide, though a plan feels the
    error in a probability, and not in its logarithm.
    """
    variances = expected * (1 - expected)
    typical = small.total(variances**2, 1) / (small.total(variances, 1) + NOTHING)
    apart, totals = laws - expected[None], small.total(counts, 1)
    weights, misses = ratio(1.0, variances + jnp.maximum(typical, variances)), counts - totals * expected
    return small.sum_of_terms(apart * (totals[None] * apart - 2 * misses[None]) * weights[None], (1, 2)).ravel()
