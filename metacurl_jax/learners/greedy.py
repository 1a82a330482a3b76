"""Greedy MD-CURL, the paper's black box (its Algorithm 4)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks, sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import lane_gradients
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator, empirical
from metacurl_jax.estimators.base import chosen
from metacurl_jax.learners.protocol import Episode, Info, Learner, finite, solo_info
from metacurl_jax.learners.solo import solo_learner
from metacurl_jax.objectives import Objective


def greedy_md_curl(mdp: MDP, rate: Any, *, estimator: Estimator | None = None, restarts: Any = None) -> Learner:
    """Online mirror descent on the occupancy measure.

    After its τ-th episode it takes the gradient under the estimate held during that episode, updates the estimate,
    and takes a mirror step from (1 - 1/τ)·π + uniform/τ.

    Args:
      mdp: the dynamics.
      rate: the learning rate λ.
      estimator: by default `estimators.empirical()`. `estimators.window(w)` gives the windowed variant.
      restarts: a period, or the episodes (counted from 0) at which to forget everything.
    """
    rate = checks.check_scalar("rate", rate)
    estimator = chosen(estimator, empirical)

    def improve(policy: Array, episode: Episode, age: Array, held: Kernel, updated: Kernel) -> tuple[Array, Any, Info]:
        rates, ages = jnp.full(1, rate, policy.dtype), age[None]
        blind = None if estimator.informed else ages == 1
        policy, losses = expert_update(episode.mdp, episode.objective, policy, held, updated, rates, ages, blind)
        return policy, policy, solo_info(losses[0], age, rate, finite(losses))

    settings = {"learner": "greedy_md_curl", "rate": checks.describe(rate)}
    return solo_learner(mdp, settings, estimator, lambda uniform: uniform, improve, restarts=restarts)


def expert_update(
    mdp: MDP,
    objective: Objective,
    policy: Array,
    held: Kernel,
    updated: Kernel,
    rates: Array,
    ages: Array,
    blind: Array | None,
) -> tuple[Array, Array]:
    """A forward pass, a gradient and a mirror step for each lane: the new policies, and the losses."""
    losses, cost = lane_gradients(mdp, objective, sweeps.forward(mdp, held, policy, blind))
    policy = sweeps.smoothed_mirror(mdp, updated, policy, cost, rates, 1 / ages.astype(policy.dtype))
    return policy, losses
