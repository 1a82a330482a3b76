"""MetaCURL as the paper gives it (its Algorithm 1)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core import checks, sweeps
from metacurl_jax.core.lanes import Blocking, Packed, lane_values
from metacurl_jax.core.mdp import MDP, for_pools
from metacurl_jax.estimators import Estimator, paper
from metacurl_jax.estimators.base import chosen
from metacurl_jax.experts import ASLEEP, Schedule, admit, reweight
from metacurl_jax.learners import mixing
from metacurl_jax.learners.budget import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.learners.pools import generic_pool, greedy_pool
from metacurl_jax.learners.protocol import Episode, Info, Learner, assemble, finite
from metacurl_jax.objectives import Objective


class Meta(NamedTuple):
    """Expert k has start time k // |Λ| and rate k % |Λ|.

    Attributes:
      pool: what the experts remember beside their policies.
      policies: each expert's, for the coming episode.
      laws: the state laws that those give under the shared estimate, kept from mixing for scoring.
      mixed_laws: `[N,X]`, those of the mixture.
      log_weights: `[K]`.
      ages: `[S]`, each start time's episodes, the coming one included; 0 for an empty slot.
    """

    pool: Any
    policies: Packed
    laws: Packed
    mixed_laws: Array
    log_weights: Array
    ages: Array
    estimator: Any


def metacurl(
    mdp: MDP,
    episodes: int,
    pool: str = "geometric",
    rates: Any = None,
    eta: Any = None,
    loss_range: Any = None,
    estimator: Estimator | None = None,
    base: Any = None,
    *,
    memory_limit: float = MEMORY_LIMIT,
) -> Learner:
    """Sleeping exponential weights over copies of a black box, one for each start time and rate.

    Experts are mixed as occupancy measures, and scored, under one shared estimate of the noise. Each learns under its
    own. At episode t the newcomers get a total weight of 1/t.

    Args:
      mdp: the dynamics.
      episodes: the T that sizes the pool and the defaults. The learner goes on past it, reusing its slots.
      pool: "geometric" keeps O(log T) start times, and "full" all T.
      rates: the grid Λ. By default 2^-j for j = 0 … ⌈log₂(T)/2⌉.
      eta: the rate of the weights. By default √(8 ln(T·|Λ|) / T) / `loss_range`.
      loss_range: the width of the range of the objectives. By default N.
      estimator: the shared estimate. By default `estimators.paper()`.
      base: the black box, by default Greedy MD-CURL. A function `(mdp, rate) -> learner`; a function from a rate to
        a learner or an optax optimiser, such as `optax.adam`; or an optimiser, whose steps the rate then multiplies.
      memory_limit: in bytes. A pool that needs more is refused.
    """
    schedule, dtype = Schedule(pool, episodes), mdp.initial.dtype
    grid = _checked_rates(rates, schedule.episodes)
    remedy = 'Use pool="geometric"' if pool == "full" else "Use fewer rates or adaptive_metacurl"
    check_pool_fits(mdp, schedule.slots * len(grid), memory_limit, remedy)
    width = checks.check_scalar("loss_range", mdp.horizon if loss_range is None else loss_range, positive=True)
    if eta is None:
        eta = math.sqrt(8 * math.log(schedule.episodes * len(grid)) / schedule.episodes) / width
    eta = checks.on_device(checks.check_scalar("eta", eta), dtype)
    grid = checks.on_device(grid, dtype)
    estimator = chosen(estimator, paper)
    pooled = for_pools(mdp)
    tracker = estimator.bind(pooled, schedule)
    blocking = Blocking.choose(mdp, schedule.slots * len(grid))
    shape = (grid, schedule.slots, blocking)
    # Counts per step cannot describe noise that depends on the state, so experts are given such a kernel.
    given = tracker._kernel(()) if estimator.informed and tracker.estimate(()).ndim == 4 else None
    experts = greedy_pool(pooled, *shape, given) if base is None else generic_pool(mdp, *shape, base)

    def mix(mdp: MDP, policies: Packed, log_weights: Array, estimate: Any, blind: bool) -> tuple[Array, Packed, Array]:
        kernel, blinded = tracker._kernel(estimate), jnp.ones(blocking.lanes, bool) if blind else None

        def add(mass: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
            laws, mixed = sweeps.laws_and_mixture(mdp, kernel, *block, blinded)
            return mass + mixed, laws

        nothing = jnp.zeros((mdp.horizon, mdp.num_actions, mdp.num_states), dtype)
        mass, laws = lax.scan(add, nothing, (policies.data, blocking.split(jnp.exp(log_weights), fill=0)))
        policy, mixed_laws = mixing.mixture_policy(mdp, mass)
        return policy, Packed(laws, blocking, 2), mixed_laws

    def start(key: Array, mdp: MDP, forecast: Objective | None) -> tuple[Array, Meta]:
        pool_key, estimator_key = jax.random.split(key)
        (memory, policies), estimate = experts.start(pool_key, mdp, forecast), tracker.init(estimator_key)
        starting = schedule.starting(0)
        log_weights = admit(jnp.full(blocking.count, ASLEEP, dtype), jnp.repeat(starting, len(grid)), 1.0)
        policy, laws, mixed_laws = mix(mdp, policies, log_weights, estimate, blind=not estimator.informed)
        return policy, Meta(memory, policies, laws, mixed_laws, log_weights, starting.astype(jnp.int32), estimate)

    def step(old: Meta, episode: Episode) -> tuple[Array, Meta, Info]:
        losses = mixing.score(episode.mdp, episode.objective, old.policies, old.laws)
        loss = lane_values(mdp, episode.objective, sweeps.joint(episode.mdp, old.mixed_laws, episode.played))[0]
        starting = schedule.starting(episode.number + 1)
        log_weights = reweight(old.log_weights, losses, eta, own_loss=loss)
        log_weights = admit(log_weights, jnp.repeat(starting, len(grid)), 1 / (episode.number + 2).astype(dtype))

        memory, policies, sound = experts.advance(old.pool, old.policies, episode, old.ages, starting | (old.ages == 0))
        ages = jnp.where(starting, 1, old.ages + (old.ages > 0))
        estimate = tracker.absorb(old.estimator, episode.counts)
        policy, laws, mixed_laws = mix(episode.upcoming, policies, log_weights, estimate, blind=False)
        by_expert = jnp.exp(old.log_weights), jnp.repeat(old.ages, len(grid)), jnp.tile(grid, schedule.slots)
        info = Info(loss, *by_expert, ~(sound & finite(losses)))
        return policy, Meta(memory, policies, laws, mixed_laws, log_weights, ages, estimate), info

    settings = {
        "learner": "metacurl",
        "episodes": str(schedule.episodes),
        "pool": pool,
        "rates": checks.describe(grid),
        "eta": checks.describe(eta),
        "estimator": estimator.name,
        "base": "built-in" if base is None else "custom",
    }
    readers = (
        lambda memory: tracker.estimate(memory.estimator),
        lambda memory: mixing.unpack_policies(memory.policies),
    )
    return assemble(mdp, settings, start, step, *readers)


def _checked_rates(rates: Any, episodes: int) -> Any:
    if rates is None:
        return 2.0 ** -np.arange(math.ceil(math.log2(episodes) / 2) + 1)
    grid = checks.as_array("rates", rates)
    if grid.ndim != 1 or len(grid) == 0:
        raise ValueError(f"rates: got shape {list(grid.shape)}, expected a list of one or more rates.")
    checks.check_nonnegative("rates", grid)
    return grid
