"""An estimator of the law that is coming, not of the one that was: it knows regimes, cycles, labels and drift."""

import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.aggregation.sleeping import ASLEEP
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.estimators.base import AbstractEstimator, Alternatives, Uncertainty
from metacurl_jax.estimators.changepoints import ChangePoints, ChangePointState
from metacurl_jax.estimators.regimes import Regimes, RegimeState
from metacurl_jax.estimators.shrinkage import Histories, smoothed
from metacurl_jax.foresight.basics import Labels, Sketch, faded, labels_of, product, ratio, sketch
from metacurl_jax.foresight.seasons import Seasons
from metacurl_jax.foresight.trends import Trends
from metacurl_jax.pool import added

Law = Float[Array, "N E"]

# Each forecaster's weight before any evidence. The first two recover at once from a change, and the others do not.
_FORECASTERS = {"changes": 0.25, "regimes": 0.25, "trend": 0.43, "trend by step": 0.01, "phase": 0.03, "label": 0.03}
_PRIOR, _QUICK = np.array([*_FORECASTERS.values()]), np.arange(len(_FORECASTERS)) < 2
# Just after a change, only a regime that returns has more than one episode to go by.
_AFTER_AN_UPSET = np.array([0.15, 0.85, 0, 0, 0, 0])
# In log-weight, the lead of change points that have a past over forecasters that have none.
_HEAD_START = 6.0
# The weight that returns to the prior in each episode, and the chance of a change that none of them foresees.
_SHARE, _UPSET = 0.001, 0.003
# Both fall once a law has held for this many episodes. Else short memories keep their weight, and the error a floor.
_SETTLED = 1000
# The most that one episode moves a log-weight. A large fleet would otherwise hand all weight to the last winner.
_LONGEST_STEP, _SPREAD_MEMORY = 8.0, 30.0
# A step's trend goes by its blurred counts. Times this, they are as noisy as so many draws would be.
_BLUR = 1.8
_WIDTH = 16


class Anticipation(NamedTuple):
    """The memories of J forecasters, and what they say.

    Attributes:
      histories, ways: the counts that each season has for the coming episode, and log-weights of the ways to pool them.
      laws: each forecaster's, for the coming episode.
      evidence: their log-weights, less those of the prior.
      spread: how much larger their errors typically are than the least.
      others: the regimes' laws, and the chances that they come in place of the law expected.
      last, coming: the law of the episode just absorbed, and of the next.
    """

    changes: ChangePointState
    regimes: RegimeState
    pooled: Trends
    by_step: Trends
    seasons: Seasons
    histories: Histories
    ways: Float[Array, "H C"]
    laws: Float[Array, "J N E"]
    evidence: Float[Array, " J"]
    spread: Scalar
    others: Alternatives
    last: Law
    coming: Law


def anticipating() -> AbstractEstimator:
    """The law of the *coming* episode. It has nothing to tune.

    It weighs several forecasters by their errors: `adaptive()`; a memory of past laws, with the order and the
    rhythm in which they come; trends; and the mean at each phase of a cycle whose length it finds.
    """
    return Anticipating()


def continuing(changes: ChangePointState, blank: Anticipation) -> Anticipation:
    """A state that goes on from one of `adaptive()`, with the same estimate. Both may have batch axes."""
    estimate: Callable[..., Law] = functools.partial(ChangePoints().estimate, None)
    for _ in range(changes.episode.ndim):
        estimate = jax.vmap(estimate)
    law, evidence = estimate(changes), blank.evidence.at[..., 0].set(_HEAD_START)
    return blank._replace(changes=changes, evidence=evidence, last=law, coming=law)


class Anticipating(AbstractEstimator):
    """The estimator that `anticipating` gives.

    Attributes:
      changes, regimes: two of its forecasters.
      without: the names of forecasters to leave unheard, or "alternatives", to measure what they earn.
      labels: how many there are. A learner sets it.
    """

    changes: ChangePoints = eqx.field(default_factory=ChangePoints)
    regimes: Regimes = eqx.field(default_factory=Regimes)
    without: tuple[str, ...] = eqx.field(static=True, default=())
    labels: int = eqx.field(static=True, default=0, repr=False)

    name: ClassVar[str] = "anticipating"

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        return with_fields(self, labels=schema.labels)

    def init(self, mdp: MDP, key: Array) -> Anticipation:
        shape, dtype, size = (mdp.horizon, mdp.num_outcomes), mdp.initial.dtype, self.regimes.size
        groupings, width = 1 + bool(self.labels), len(_sketched(jnp.zeros(shape, dtype)))
        forecasters, uniform = len(_PRIOR) - 2 + groupings, jnp.full(shape, 1 / shape[1], dtype)
        zeros = functools.partial(jnp.zeros, dtype=dtype)
        return Anticipation(
            self.changes.init(mdp, key),
            self.regimes.init(*shape, self.labels, dtype),
            Trends.blank(1, shape[1], dtype),
            Trends.blank(*shape, dtype),
            Seasons.blank(shape[0] * shape[1], width, self.labels, dtype),
            histories=zeros((groupings, *shape)),
            ways=zeros((groupings, self.regimes.shrinkage.size)),
            laws=zeros((forecasters, *shape)),
            evidence=zeros(forecasters),
            spread=zeros(()),
            others=Alternatives(zeros((size, *shape)), zeros(size)),
            last=uniform,
            coming=uniform,
        )

    def absorb(self, mdp: MDP, state: Anticipation, counts: Counts) -> Anticipation:
        return _absorbed(self, mdp, state, counts, None)

    def advance(self, mdp: MDP, state: Anticipation, counts: Counts, tick: Tick) -> Anticipation:
        return select(tick.known, _absorbed(self, mdp, state, counts, labels_of(tick)), state)

    def estimate(self, mdp: MDP, state: Anticipation) -> Law:
        return state.coming

    def hindsight(self, mdp: MDP, state: Anticipation) -> Law:
        return state.last

    def alternatives(self, state: Anticipation) -> Alternatives:
        return state.others

    def uncertainty(self, mdp: MDP, state: Anticipation, sample: Scalar) -> Uncertainty:
        """Each forecaster's, by its weight. The trends rest on the counts of the change points."""
        weights = jax.nn.softmax(np.log(_PRIOR[: len(state.laws)]).astype(state.evidence.dtype) + state.evidence)
        by_history = jnp.append(weights[1] * state.regimes.chances, weights[4:])
        counts = jnp.concatenate([state.regimes.counts, state.histories])
        recalled = self.regimes.shrinkage.uncertainty(counts, jnp.concatenate([state.regimes.ways, state.ways]))
        parts = jax.tree.map(
            lambda *own: jnp.vstack(own), recalled, self.changes.uncertainty(mdp, state.changes, sample)
        )
        return parts.mixed(jnp.append(by_history, 1 - by_history.sum()))


def _absorbed(parts: Anticipating, mdp: MDP, old: Anticipation, counts: Counts, labels: Labels | None) -> Anticipation:
    shrinkage, size, without = parts.regimes.shrinkage, parts.regimes.size, parts.without
    changes = parts.changes.absorb(mdp, old.changes, counts)
    base, count = parts.changes.estimate(mdp, changes), (old.seasons.periods.episodes + 1).astype(counts.dtype)
    fresh = parts.changes.shrinkage.log_evidence(counts).max()
    histories = jnp.concatenate([old.regimes.counts, old.histories])
    of_regimes, of_seasons = jnp.split(shrinkage.log_likelihoods(histories, counts), [size])
    regimes, now = parts.regimes.update(old.regimes, counts, of_regimes, fresh, labels)
    mean = base.mean(0, keepdims=True)
    pooled, by_step = (
        old.pooled.after(counts.sum(0, keepdims=True), mean),
        old.by_step.after(_BLUR * smoothed(counts[None])[1][0], base),
    )
    seasons = old.seasons.after(counts.ravel(), _sketched(counts), labels, 1e-6)

    shared = [product(own.shared(own.coming, 1e-6), own.means.vectors) for own in seasons.groupings(labels)]
    seasonal, ways = jnp.stack(shared).reshape(-1, *counts.shape), parts.regimes.reweight(old.ways, of_seasons)
    by_history = shrinkage.laws(
        jnp.concatenate([regimes.counts, seasonal]), jax.nn.softmax(jnp.concatenate([regimes.ways, ways]), 1)
    )
    # One law will hold, not their mean. So the likeliest all but stands alone, and the rest are alternatives.
    likeliest = ratio(regimes.chances**3, (regimes.chances**3).sum())
    was, will_be = jnp.tensordot(jnp.stack([now, likeliest]), by_history[:size], 1, precision="highest")
    regimes = regimes._replace(law=was)
    tilted = base * pooled.laws(mean) / mean
    simple = jnp.stack([base, will_be, tilted / tilted.sum(1, keepdims=True), by_step.laws(base)])
    laws = jnp.concatenate([simple, by_history[size:]])

    weights, evidence, spread = _weighed(old, counts, fresh, count, without)
    hindsight = jnp.concatenate([jnp.stack([base, was]), jnp.where(count > 1, old.laws[2:], base[None])])
    last, coming = (added(weights[:, None, None] * own) for own in (hindsight, laws))
    # Regimes that a drift has left behind are no alternatives.
    abrupt = 0 if "alternatives" in without else (_QUICK[: len(weights)] * weights).sum()
    others = Alternatives(by_history[:size], abrupt * regimes.chances * (1 - likeliest))
    memories = changes, regimes, pooled, by_step, seasons, seasonal, ways
    return Anticipation(*memories, laws, evidence, spread, others, last, coming)


def _weighed(
    old: Anticipation, counts: Counts, fresh: Array, count: Scalar, without: tuple[str, ...]
) -> tuple[Array, Array, Scalar]:
    """The forecasters' weights, the same as `evidence`, and the new `spread`."""
    prior = (_PRIOR[: len(old.laws)] / _PRIOR[: len(old.laws)].sum()).astype(counts.dtype)
    heard = np.array([name not in without for name in _FORECASTERS][: len(prior)])
    before = jax.nn.log_softmax(jnp.where(heard, np.log(prior) + old.evidence, ASLEEP))
    fits = product(jnp.log(jnp.where(count > 1, old.laws, 1)).reshape(len(prior), -1), counts.ravel())
    errors = _errors(old, counts)
    gaps = errors - errors.min()
    spread = faded(old.spread, jnp.minimum(product(jnp.exp(before), gaps), 1 + 3 * old.spread), count, _SPREAD_MEMORY)
    weights = jax.nn.softmax(before - _LONGEST_STEP * jnp.tanh(gaps / (1 + spread) / _LONGEST_STEP))

    age = jnp.minimum(ratio(old.changes.sample_size(), counts.sum()), count)
    doubt = _SETTLED / jnp.maximum(age, _SETTLED)
    # A change that none foresaw leaves the slow ones wrong for a while, before their errors can show it.
    upset = jax.nn.sigmoid(jnp.log(doubt * _UPSET) + fresh - jax.nn.logsumexp(before + fits))
    weights = (1 - doubt * _SHARE) * weights + doubt * _SHARE * heard.astype(prior.dtype) * prior / prior[heard].sum()
    quick = (heard * _AFTER_AN_UPSET[: len(prior)]).astype(prior.dtype)
    weights = (1 - upset) * weights + upset * quick / quick.sum()
    return weights, jnp.log(weights / prior + 1e-6), spread


def _errors(old: Anticipation, counts: Counts) -> Float[Array, " J"]:
    """Each forecaster's squared errors over their variances, up to a constant.

    A rare outcome's variance is raised towards the others'. A likelihood would let it decide, though a plan feels the
    error in a probability, and not in its logarithm.
    """
    variances = old.coming * (1 - old.coming)
    typical = ratio((variances**2).sum(1, keepdims=True), variances.sum(1, keepdims=True))
    weights, totals = ratio(1.0, variances + jnp.maximum(typical, variances)), counts.sum(1, keepdims=True)
    apart = old.laws - old.coming[None]
    misses = counts - totals * old.coming
    return (apart * (totals[None] * apart - 2 * misses[None]) * weights[None]).sum((1, 2))


def _sketched(counts: Counts) -> Sketch:
    """The frequencies, and beside them their sum over the steps, in which a change of all steps stands out."""
    totals = counts.sum(1, keepdims=True)
    frequencies = ratio(counts, totals)
    return jnp.append(sketch(frequencies.ravel(), _WIDTH), sketch(frequencies.sum(0), _WIDTH))
