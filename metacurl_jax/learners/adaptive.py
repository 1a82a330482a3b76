"""The recommended learner: MetaCURL's architecture, with nothing to tune."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core import sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import Blocking, Packed, flip, lane_gradients, lane_values
from metacurl_jax.core.inputs import normalise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator, adaptive
from metacurl_jax.estimators.base import chosen
from metacurl_jax.experts import tuning
from metacurl_jax.learners import mixing
from metacurl_jax.learners.budget import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.learners.protocol import Episode, Info, Learner, assemble, finite
from metacurl_jax.objectives import Objective
from metacurl_jax.offline import planning
from metacurl_jax.offline.problem import Problem

P = dict(rates=3.0 ** np.arange(-4, 4), smooth=np.full(8, 1e-4), steps=8, fsteps=16, decay=0.0)


class Adaptive(NamedTuple):
    policies: Packed
    laws: Packed
    plans: planning.Plan
    plan_laws: Array
    mixed_laws: Array
    forecast: Array
    scale: Array
    weights: Any
    estimator: Any


def adaptive_metacurl(mdp: MDP, *, estimator: Estimator | None = None, memory_limit: float = MEMORY_LIMIT) -> Learner:
    """Todo."""
    dtype, count = mdp.initial.dtype, len(P["rates"])
    check_pool_fits(mdp, count + 2, memory_limit, "Use a shorter horizon or fewer states")
    estimator = chosen(estimator, adaptive)
    tracker, blocking = estimator.bind(mdp), Blocking(count, count)
    multiples, smoothing = np.asarray(P["rates"], dtype), np.asarray(P["smooth"], dtype)

    def awake(forecast: Array) -> Array:
        return jnp.append(jnp.ones(count + 1, bool), forecast)

    def rates_at(scale: Array) -> Array:
        known = scale > jnp.finfo(dtype).tiny ** 0.5
        return jnp.where(known, multiples / jnp.where(known, scale * mdp.horizon, 1), 0)

    def mix(mdp, kernel, policies, plans, forecast, scale, weights, estimate):
        shares = tuning.shares(weights, awake(forecast))
        laws = sweeps.state_laws(mdp, kernel, policies)
        plan_laws = lax.map(lambda policy: sweeps.state_laws(mdp, kernel, policy), plans.policy)
        mass = mixing.weighted_mass(mdp, policies, laws + 1e-20, shares[:count])
        mass += sum(shares[count + i] * (plan_laws[i, :, None] + 1e-20) * plans.policy[i] for i in range(2))
        policy, mixed_laws = mixing.mixture_policy(mdp, mass)
        packed = Packed(policies[None], blocking, 3), Packed(laws[None], blocking, 2)
        return policy, Adaptive(*packed, plans, plan_laws, mixed_laws, forecast, scale, weights, estimate)

    def start(key: Array, mdp: MDP, forecast: Objective | None) -> tuple[Array, Adaptive]:
        estimate, plan = tracker.init(key), planning.blank_plan(mdp)
        kernel, ahead = tracker._kernel(estimate), plan
        if forecast is not None:
            ahead, _ = planning.improve(Problem(mdp, kernel, forecast), plan, P["fsteps"])
        plans = jax.tree.map(lambda *a: jnp.stack(a), plan, ahead)
        policies = mixing.uniform_policies(mdp, blocking).data[0]
        return mix(
            mdp,
            kernel,
            policies,
            plans,
            jnp.asarray(forecast is not None),
            jnp.zeros((), dtype),
            tuning.init(count + 2, dtype),
            estimate,
        )

    def step(old: Adaptive, episode: Episode) -> tuple[Array, Adaptive, Info]:
        now, objective, policies = episode.mdp, episode.objective, old.policies.data[0]
        losses, costs = lane_gradients(now, objective, sweeps.joint(now, old.laws.data[0], policies))
        plan_losses = lax.map(
            lambda z: lane_values(now, objective, sweeps.joint(now, *z))[0], (old.plan_laws, old.plans.policy)
        )
        loss, cost = lane_gradients(now, objective, sweeps.joint(now, old.mixed_laws, episode.played))
        losses = jnp.concatenate([losses, plan_losses])
        weights = tuning.update(old.weights, losses, loss[0], awake(old.forecast))
        scale = old.scale + (planning.cost_scale(mdp, cost) - old.scale) / jnp.minimum(episode.number + 1, 50).astype(
            dtype
        )

        estimate = tracker.absorb(old.estimator, episode.counts)
        kernel = tracker._kernel(estimate)
        policies = sweeps.smoothed_mirror(mdp, kernel, policies, costs, rates_at(scale), smoothing)
        last, ahead = (jax.tree.map(lambda a: a[i], old.plans) for i in range(2))
        last, _ = planning.improve(Problem(episode.upcoming, kernel, objective), last, P["steps"])
        if episode.forecast is not None:
            ahead, _ = planning.improve(Problem(episode.upcoming, kernel, episode.forecast), ahead, P["fsteps"])
        plans = jax.tree.map(lambda *a: jnp.stack(a), last, ahead)
        policy, new = mix(
            episode.upcoming,
            kernel,
            policies,
            plans,
            jnp.asarray(episode.forecast is not None),
            scale,
            weights,
            estimate,
        )
        was = awake(old.forecast)
        info = Info(
            loss[0],
            tuning.shares(old.weights, was),
            was * (episode.number + 1),
            jnp.append(rates_at(old.scale), jnp.zeros(2, dtype)),
            ~finite(losses, costs),
        )
        return policy, new, info

    settings = {"learner": "adaptive_metacurl", "estimator": estimator.name}
    return assemble(mdp, settings, start, step, lambda memory: tracker.estimate(memory.estimator))
