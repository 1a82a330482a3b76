"""The recommended learner: MetaCURL's architecture, with nothing to tune."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import sweeps
from metacurl_jax.core.fence import fence
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import Blocking, Packed, flip, lane_gradients, lane_values, mix_lanes, spread, tile
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import select
from metacurl_jax.estimators import Estimator, adaptive
from metacurl_jax.estimators.base import chosen
from metacurl_jax.experts import tuning
from metacurl_jax.learners import mixing
from metacurl_jax.learners.budget import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.learners.protocol import Episode, Info, Learner, assemble, finite
from metacurl_jax.objectives import Objective
from metacurl_jax.offline import planning
from metacurl_jax.offline.problem import TRACE, Point, Problem

_LEARNERS = 8
_BLOCKING = Blocking(_LEARNERS, _LEARNERS)
# The episodes over which each learner averages the objective's scale. Slow learners have long memories.
_SCALE_MEMORY = 20 * 2 ** np.arange(_LEARNERS)
_STEPS, _ROUNDS = 5, 6
# The planners are trusted first: they are right at once if the world is steady, and soon found out if it is not.
_PRIOR = [0.02 / _LEARNERS] * _LEARNERS + [0.49, 0.49]


class Planner(NamedTuple):
    """A plan, the state laws `[N,X]` that it gives, and whether it is on offer."""

    plan: planning.Plan
    laws: Array
    awake: Array


class Adaptive(NamedTuple):
    """The experts are the mirror-descent learners from fast to slow, then the planners.

    Attributes:
      policies, laws: the learners' policies, and their state laws under the estimate.
      scales: each learner's running scale of the objective.
      planners: on the last objective, and on the forecast.
      mixed_laws: `[N,X]`, the state laws of the mixture.
    """

    policies: Packed
    laws: Packed
    scales: Array
    planners: tuple[Planner, ...]
    mixed_laws: Array
    weights: tuning.Tuning
    estimator: Any


def adaptive_metacurl(mdp: MDP, *, estimator: Estimator | None = None, memory_limit: float = MEMORY_LIMIT) -> Learner:
    """Ten experts, mixed as occupancy measures under one estimate of the noise, with self-tuning weights.

    Slots 0 to 7 are mirror-descent learners, from fast to slow, whose rates follow the objective's scale. Slot 8 plans
    on the last objective. Slot 9 plans on the forecast, and sleeps when there is none. The state has a fixed size.

    Args:
      mdp: the dynamics.
      estimator: by default `estimators.adaptive()`.
      memory_limit: in bytes. A problem that needs more is refused.
    """
    check_pool_fits(mdp, 2 * _LEARNERS + 2, memory_limit, "Use a shorter horizon or fewer states")
    estimator, dtype = chosen(estimator, adaptive), mdp.initial.dtype
    tracker = estimator.bind(mdp)

    def start(key: Array, mdp: MDP, forecast: Objective | None) -> tuple[Array, Adaptive]:
        estimate, blank = tracker.init(key), planning.blank_plan(mdp)
        kernel = tracker._kernel(estimate)
        idle = Planner(blank, sweeps.state_laws(mdp, kernel, blank.policy), jnp.zeros((), bool))
        ahead, sound = _replanned(idle, mdp, kernel, forecast)
        ahead = select(sound, ahead, idle)
        planners = (idle._replace(awake=jnp.ones((), bool)), ahead)
        weights = tuning.init(jnp.asarray(_PRIOR, dtype))
        policies = mixing.uniform_policies(mdp, _BLOCKING).data[0]
        return _mix(mdp, kernel, policies, jnp.zeros(_LEARNERS, dtype), planners, weights, estimate)

    def step(old: Adaptive, episode: Episode) -> tuple[Array, Adaptive, Info]:
        count = (episode.number + 1).astype(dtype)
        estimate = tracker.absorb(old.estimator, episode.counts)
        kernel = tracker._kernel(estimate)
        mu = sweeps.joint(episode.mdp, old.mixed_laws, episode.played)
        loss, cost = lane_gradients(mdp, episode.objective, mu)
        played = Point(episode.played, mu, loss[0], cost)
        scale = planning.cost_scale(Problem(episode.mdp, kernel, episode.objective), played)
        # An outlier is scaled down, or it would throw the learners off, and slow them while they remember it.
        taming = jnp.where(old.scales[0] > 2 * planning.FLAT, jnp.minimum(30 * old.scales[0] / scale, 1), 1)
        scales = old.scales + (taming * scale - old.scales) / jnp.minimum(count, _SCALE_MEMORY.astype(dtype))
        resolution = scales[0] / 100 + 4 * jnp.finfo(dtype).eps * taming * jnp.abs(played.value)
        weights, costs, sound = _score(old, episode, played, count, resolution)

        # Each learner drifts towards the mixture: a soft restart, which spares a slow one from starting again alone.
        speeds, policies = _speeds(count), old.policies.data[0]
        policies += tile(speeds / 50, mdp.num_states) * (fence(spread(episode.played, _LEARNERS)) - policies)
        smoothing = 1e-3 * jnp.minimum(speeds**2, 1)
        policies = sweeps.smoothed_mirror(mdp, kernel, policies, costs, taming * _rates(scales, count), smoothing)
        last, last_sound = _replanned(old.planners[0], episode.upcoming, kernel, episode.objective)
        ahead, ahead_sound = _replanned(old.planners[1], episode.upcoming, kernel, episode.forecast)

        awake, rates = _awake(old.planners), jnp.append(_rates(scales, count), jnp.zeros(2, dtype))
        bad = ~(sound & last_sound & ahead_sound & finite(scales, *weights))
        info = Info(played.value, tuning.shares(old.weights, awake), awake * (episode.number + 1), rates, bad)
        return *_mix(episode.upcoming, kernel, policies, scales, (last, ahead), weights, estimate), info

    def experts(memory: Adaptive) -> Array:
        plans = jnp.stack([flip(planner.plan.policy) for planner in memory.planners])
        return jnp.concatenate([mixing.unpack_policies(memory.policies), plans])

    settings = {"learner": "adaptive_metacurl", "estimator": estimator.name}
    return assemble(mdp, settings, start, step, lambda memory: tracker.estimate(memory.estimator), experts)


def _speeds(count: Array) -> Array:
    """The learners' rates times the scale: a geometric ladder from 8 down to about 1 / (2√t)."""
    return 8 * (16 * jnp.sqrt(count + 3)) ** -np.linspace(0, 1, _LEARNERS, dtype=count.dtype)


def _rates(scales: Array, count: Array) -> Array:
    felt = scales > 2 * planning.FLAT
    return jnp.where(felt, _speeds(count) / jnp.where(felt, scales, 1), 0)


def _awake(planners: tuple[Planner, ...]) -> Array:
    return jnp.append(jnp.ones(_LEARNERS, bool), jnp.stack([planner.awake for planner in planners]))


def _replanned(planner: Planner, mdp: MDP, kernel: Kernel, objective: Objective | None) -> tuple[Planner, Array]:
    if objective is None:
        return planner._replace(awake=jnp.zeros((), bool)), jnp.ones((), bool)
    plan, sound = planning.improve(Problem(mdp, kernel, objective), planner.plan, _STEPS, _ROUNDS)
    return Planner(plan, sweeps.state_laws(mdp, kernel, plan.policy), jnp.ones((), bool)), sound


def _score(old: Adaptive, episode: Episode, played: Point, count: Array, resolution: Array) -> tuple[Any, Array, Array]:
    """The new weights, the learners' gradients, and whether all was finite."""
    mdp, objective = episode.mdp, episode.objective
    learned = sweeps.joint(mdp, old.laws.data[0], old.policies.data[0])
    planned = [sweeps.joint(mdp, planner.laws, planner.plan.policy) for planner in old.planners]
    losses, costs = lane_gradients(mdp, objective, learned)
    losses = jnp.concatenate([losses, *(lane_values(mdp, objective, mu) for mu in planned)])

    columns = learned.reshape(-1, _LEARNERS), jnp.stack([mu.ravel() for mu in planned])
    centred = (played.cost - planning.mean_costs(played)).ravel()
    slopes = jnp.concatenate([_product(centred, columns[0]), _product(columns[1], centred)])

    def regrets_of(blends: Array) -> Array:
        mu = _product(columns[0], blends[:, :_LEARNERS].T) + _product(columns[1].T, blends[:, _LEARNERS:].T)
        return lane_values(mdp, objective, fence(mu.reshape(*learned.shape[:2], -1))) - played.value

    awake = _awake(old.planners)
    weights = tuning.update(old.weights, losses - played.value, slopes, regrets_of, awake, count, resolution)
    return weights, costs, finite(jnp.where(awake, losses, 0), costs)


def _product(left: Array, right: Array) -> Array:
    return jnp.matmul(left, right, precision="highest")


def _mix(
    mdp: MDP, kernel: Kernel, policies: Array, scales: Array, planners: Any, weights: tuning.Tuning, estimate: Any
) -> tuple[Array, Adaptive]:
    shares, laws = tuning.shares(weights, _awake(planners)), sweeps.state_laws(mdp, kernel, policies)
    mass = mix_lanes(fence((laws + TRACE)[:, None] * policies), shares[:_LEARNERS])
    for share, planner in zip(shares[_LEARNERS:], planners, strict=True):
        mass += share * (planner.laws[:, None] + TRACE) * planner.plan.policy
    policy, mixed_laws = mixing.mixture_policy(mdp, mass)
    packed = Packed(policies[None], _BLOCKING, 3), Packed(laws[None], _BLOCKING, 2)
    return policy, Adaptive(*packed, scales, planners, mixed_laws, weights, estimate)
