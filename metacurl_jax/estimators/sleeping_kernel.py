"""The paper's estimator of the kernel (its Algorithm 3)."""

from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core.context import Schema
from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.keys import draw_bits, key_of, scrambled
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Counts, KeyBits, Noise, Scalar
from metacurl_jax.estimators.base import AbstractEstimator, Uncertainty
from metacurl_jax.pool import ByJunction, Junctions, Kernel


class PaperState(NamedTuple):
    """The `counts` since each of S start times, and their `weights` at each junction."""

    counts: Float[Array, "N S E"]
    weights: ByJunction
    episode: Count
    key: KeyBits


def paper() -> AbstractEstimator:
    """Sleeping exponential weights for each (n, x, a), over the empirical laws since each start time.

    The loss of a law q is -log(q(x̃) + 1/X), where x̃ is the observed successor or, half of the time, a uniform state
    (the paper's Eq. 12). With a fleet's counts, the observed successor is that of one agent drawn from them.
    Start times follow the learner's pool, or else a geometric one.
    """
    return SleepingKernel()


class SleepingKernel(AbstractEstimator):
    schedule: Schedule = eqx.field(static=True, default=Schedule("geometric", 2**20), repr=False)

    name: ClassVar[str] = "paper"

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        return self if schedule is None else type(self)(schedule)

    def init(self, mdp: MDP, key: Array) -> PaperState:
        junctions, shape, dtype = Junctions(mdp), (mdp.horizon, self.schedule.slots), mdp.initial.dtype
        weights = junctions.hold(jnp.zeros((*shape, junctions.count), dtype))
        counts = jnp.zeros((*shape, mdp.num_outcomes), dtype)
        return PaperState(counts, weights, jnp.zeros((), jnp.int32), draw_bits(key))

    def absorb(self, mdp: MDP, state: PaperState, counts: Counts) -> PaperState:
        junctions, starting = Junctions(mdp), self.schedule.starting(state.episode)[None, :, None]
        weights = _reweighted(state, counts, junctions.successors(), mdp.num_states)
        share = 1 / (state.episode + 1).astype(weights.dtype)
        weights = jnp.where(starting, share, (1 - share) * normalise(jnp.where(starting, 0, weights), 0, axis=1))
        totals = jnp.where(starting, 0, state.counts) + counts[:, None]  # Unused slots count too, at weight 0.
        return PaperState(totals, junctions.hold(weights), state.episode + 1, state.key)

    def estimate(self, mdp: MDP, state: PaperState) -> Noise:
        return Junctions(mdp).by_row(_laws(state))

    def kernel(self, mdp: MDP, state: PaperState) -> Kernel:
        return Junctions(mdp).kernel(_laws(state))

    def uncertainty(self, mdp: MDP, state: PaperState, sample: Scalar) -> Uncertainty:
        weights = normalise(state.weights.values.sum((0, 2)), 1 / state.counts.shape[1])
        return Uncertainty.of_counts(state.counts.sum(-1).T).mixed(weights)

    def learns_one_law(self, mdp: MDP) -> bool:
        return True  # Only its weights differ by row. The laws that they mix do not.


def _laws(state: PaperState) -> Float[Array, "N E J"]:
    mixed = jnp.matmul(normalise(state.counts, 0).swapaxes(1, 2), state.weights.values, precision="highest")
    return normalise(mixed, 1 / state.counts.shape[-1], axis=1)


def draws(
    key: KeyBits, episode: Count, counts: Counts, successors: Int[Array, "N E J"], states: int
) -> tuple[Int[Array, " N"], Int[Array, "N J"]]:
    """An episode's draws: one observed outcome at each step, and integers that are a uniform state if below X.

    A junction's integer comes from its successors and not from its place, so it is the same however rows are grouped.
    """
    pick, mix = jax.random.split(jax.random.fold_in(key_of(key), episode))
    cumulative = jnp.cumsum(counts, axis=1)
    level = jax.random.uniform(pick, (len(counts), 1), jnp.float32) * cumulative[:, -1:]
    factors = jax.random.bits(mix, (len(counts), 1 + successors.shape[1], 1), jnp.uint32)
    bits = factors[:, 0] + (factors[:, 1:] * successors.astype(jnp.uint32)).sum(1, dtype=jnp.uint32)
    return jnp.argmax(cumulative > level, axis=1), (scrambled(bits) % (2 * states)).astype(jnp.int32)


def _sample(state: PaperState, counts: Counts, successors: Int[Array, "N E J"], states: int) -> Int[Array, "N J"]:
    """x̃: the observed successor or, half of the time, a uniform state."""
    outcome, uniform = draws(state.key, state.episode, counts, successors, states)
    return jnp.where(uniform < states, uniform, successors[jnp.arange(len(counts)), outcome])


def _reweighted(
    state: PaperState, counts: Counts, successors: Int[Array, "N E J"], states: int
) -> Float[Array, "N S J"]:
    """Exponential weights at rate 1 on a logarithmic loss, which is Bayes' rule."""
    hits = (successors == _sample(state, counts, successors, states)[:, None]).astype(counts.dtype)
    likelihood = jnp.matmul(normalise(state.counts, 0), hits, precision="highest") + 1 / states
    # An expert with no data at a step sleeps there: it keeps its weight, and the others share theirs.
    awake = (state.counts.sum(-1, keepdims=True) > 0) & (counts.sum(-1) > 0)[:, None, None]
    prior = jnp.where(awake, state.weights.values, 0)
    posterior = normalise(prior * likelihood, 0, axis=1) * prior.sum(1, keepdims=True)
    return jnp.where(awake, posterior, state.weights.values)
