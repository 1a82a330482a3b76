"""The paper's estimator of the kernel (its Algorithm 3)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.fence import fence
from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.keys import draw_bits, key_of
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.routes import ByJunction
from metacurl_jax.estimators.base import Estimator, Tracker
from metacurl_jax.experts import Schedule

_DEFAULT_SCHEDULE = Schedule("geometric", 2**20)


class PaperState(NamedTuple):
    """`counts` `[N,S,E]` since each of S start times, and their `weights` `[N,S,J]` at each junction."""

    counts: Array
    weights: ByJunction
    episode: Array
    key: Array


def paper() -> Estimator:
    """Sleeping exponential weights for each (n, x, a), over the empirical laws since each start time.

    The loss of a law q is -log(q(x̃) + 1/X), where x̃ is the observed successor or, half of the time, a uniform state
    (the paper's Eq. 12). With a fleet's counts, the observed successor is that of one agent drawn from them.
    Start times follow the learner's pool, or else a geometric one.
    """
    return Estimator("paper", _build)


def draws(key: Array, episode: Array, counts: Array, junctions: int, states: int) -> tuple[Array, Array]:
    """An episode's chance: one observed outcome `[N]`, and `[N,J]` integers that are a uniform state if below X."""
    pick, mix = jax.random.split(jax.random.fold_in(key_of(key), episode))
    cumulative = jnp.cumsum(counts, axis=1)
    level = jax.random.uniform(pick, (len(counts), 1), jnp.float32) * cumulative[:, -1:]
    uniform = jax.random.bits(mix, (len(counts), junctions), jnp.uint32) % (2 * states)
    return jnp.argmax(cumulative > level, axis=1), uniform.astype(jnp.int32)


def _build(mdp: MDP, schedule: Schedule | None) -> Tracker:
    schedule = schedule or _DEFAULT_SCHEDULE
    routes, dtype = mdp._routes, mdp.initial.dtype
    steps, states, outcomes, junctions = mdp.horizon, mdp.num_states, mdp.num_outcomes, routes.successors.shape[-1]
    entry = None if routes.entry is None else routes.entry[:, None]

    def init(key: Array) -> PaperState:
        weights = ByJunction(jnp.zeros((steps, schedule.slots, junctions), dtype), entry)
        counts = jnp.zeros((steps, schedule.slots, outcomes), dtype)
        return PaperState(counts, weights, jnp.zeros((), jnp.int32), draw_bits(key))

    def absorb(state: PaperState, counts: Array) -> PaperState:
        successors = jnp.broadcast_to(routes.successors, (steps, outcomes, junctions))
        outcome, uniform = draws(state.key, state.episode, counts, junctions, states)
        sample = fence(jnp.where(uniform < states, uniform, successors[jnp.arange(steps), outcome]))
        hits = (successors == sample[:, None]).astype(dtype)
        likelihood = jnp.matmul(normalise(state.counts, 0), hits, precision="highest") + 1 / states

        # An expert with no data at a step sleeps there: it keeps its weight, and the others share theirs.
        awake = (state.counts.sum(-1, keepdims=True) > 0) & (counts.sum(-1) > 0)[:, None, None]
        prior = jnp.where(awake, state.weights.data, 0)
        posterior = normalise(prior * likelihood, 0, axis=1) * prior.sum(1, keepdims=True)
        weights = fence(jnp.where(awake, posterior, state.weights.data))

        starting = schedule.starting(state.episode)[:, None]
        share = 1 / (state.episode + 1).astype(dtype)
        weights = jnp.where(starting, share, (1 - share) * normalise(jnp.where(starting, 0, weights), 0, axis=1))
        if entry is not None:  # Steps with fewer junctions are padded. Those stay 0, as they are after `load`.
            weights = weights * (jnp.arange(junctions) <= jnp.where(entry < junctions, entry, -1).max(-1)[..., None])
        totals = jnp.where(starting, 0, state.counts) + counts[:, None]  # Unused slots count too, at weight 0.
        return PaperState(totals, ByJunction(weights, entry), state.episode + 1, state.key)

    def laws(state: PaperState) -> Array:
        mixed = jnp.matmul(normalise(state.counts, 0).swapaxes(1, 2), state.weights.data, precision="highest")
        return normalise(mixed, 1 / outcomes, axis=1)

    def estimate(state: PaperState) -> Array:
        by_row = normalise(ByJunction(laws(state), entry).unpack(), 1 / outcomes, axis=1)
        return by_row.reshape(steps, outcomes, mdp.num_actions, states).transpose(0, 3, 2, 1)

    return Tracker(mdp, init, absorb, estimate, lambda state: Kernel(routes, laws(state)[..., None]))
