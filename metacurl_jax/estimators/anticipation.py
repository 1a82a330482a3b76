"""An estimator of the law that is coming, not of the one that was."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core.arithmetic import faded, product, ratio
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.core.trees import pushed
from metacurl_jax.estimators.base import AbstractEstimator, Alternatives, Uncertainty
from metacurl_jax.estimators.changepoints import ChangePoints, ChangePointState
from metacurl_jax.estimators.drift import Drift, DriftState
from metacurl_jax.estimators.regimes import Regimes, RegimeState
from metacurl_jax.forecasting import Forecaster, Stacking
from metacurl_jax.forecasting.forecaster import ForecasterState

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
        totals = counts.sum(1, keepdims=True)
        tick, due = tick._replace(known=tick.known & (totals.sum() > 0)), state.laws[0]
        changes = self.changes.absorb(mdp, state.changes, counts)
        steady, evidence = self.changes.estimate(mdp, changes), self.changes.shrinkage.log_evidence(counts).max()

        regimes, by_regime = self.regimes.update(state.regimes, counts, evidence, tick)
        # One law will hold, not their mean. So the likeliest all but stands alone, and the rest are alternatives.
        chances = regimes.sequence.chances[-1]
        likeliest = ratio(chances**3, (chances**3).sum())
        recalled = steady + jnp.tensordot(likeliest, by_regime - steady[None], 1, precision="highest")

        # A step with fewer observations than usual moves its frequencies less far from the forecast.
        count = jnp.where(tick.known, state.series.seen + 1, state.series.seen)
        agents = jnp.where(tick.known, faded(state.agents, totals, count, self.memory), state.agents)
        frequencies = due[-1] + ratio(counts - totals * due[-1], jnp.maximum(agents, totals))
        series, forecast = self.forecaster.update(state.series, frequencies, tick, resolution=1e-4, hints=steady[None])
        forecast = jnp.maximum(forecast, self.floor * steady)
        drift = self.drift.update(state.drift, counts, steady)
        drifted = self.drift.law(drift, steady, len(state.laws) - 1)
        laws = jnp.stack([steady, recalled, drifted, forecast / forecast.sum(1, keepdims=True)])

        weights, spread = self._reweight(state, counts, evidence, count)
        weights, spread = jnp.where(tick.known, weights, state.weights), jnp.where(tick.known, spread, state.spread)
        hindsight = jnp.concatenate(
            [steady[None], regimes.law[None], jnp.where(count > len(state.laws), due[2:], steady[None])]
        )
        last, coming = jnp.tensordot(weights, jnp.stack([hindsight, laws], 1), 1, precision="highest")
        # Where the last two are right, the regimes are only what a drift or a cycle has left behind.
        others = Alternatives(by_regime, weights[:2].sum() * chances * (1 - likeliest))
        queue = pushed(state.laws, laws)
        last = jnp.where(tick.known, last, state.last)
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
        errors = _errors(laws, jnp.tensordot(old.weights, laws, 1, precision="highest"), counts)
        gaps = errors - errors.min()
        spread = faded(old.spread, jnp.minimum(product(old.weights, gaps), 1 + 3 * old.spread), count, self.memory)
        weights = old.weights * jnp.exp(-self.max_step * jnp.tanh(gaps / (1 + spread) / self.max_step))

        age = jnp.minimum(ratio(old.changes.sample_size(), counts.sum()), count)
        doubt = self.settled / jnp.maximum(age, self.settled)
        weights = (1 - doubt * self.share) * weights / weights.sum() + doubt * self.share * prior / prior.sum()
        # A change that none foresaw leaves the last two wrong for a while, before their errors can show it.
        fit = jax.nn.logsumexp(product(jnp.log(laws).reshape(len(laws), -1), counts.ravel()), b=old.weights)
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
    typical = ratio((variances**2).sum(1, keepdims=True), variances.sum(1, keepdims=True))
    weights, totals = ratio(1.0, variances + jnp.maximum(typical, variances)), counts.sum(1, keepdims=True)
    apart, misses = laws - expected[None], counts - totals * expected
    return (apart * (totals[None] * apart - 2 * misses[None]) * weights[None]).sum((1, 2))
