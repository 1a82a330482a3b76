"""Baselines to compare MetaCURL with."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax import estimators
from metacurl_jax.core import checks, sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import flip
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator
from metacurl_jax.estimators.base import chosen
from metacurl_jax.learners.protocol import Episode, Info, Learner, finite, solo_info
from metacurl_jax.learners.solo import solo_learner
from metacurl_jax.objectives import Objective
from metacurl_jax.offline import planning
from metacurl_jax.offline.problem import Problem, blend


def replan(mdp: MDP, window: int = 20, *, steps: int = 30, estimator: Estimator | None = None) -> Learner:
    """What a practitioner would do: from the last plan, take `steps` mirror steps on the last objective.

    A forecast, if given, replaces the last objective. The noise is that of the last `window` episodes, unless an
    `estimator` is given. The rate tunes itself, at any scale of the objective.
    """
    steps = checks.check_count("steps", steps)
    estimator = chosen(estimator, lambda: estimators.window(window))

    def prepare(plan: planning.Plan, mdp: MDP, kernel: Kernel, objective: Objective) -> tuple[Array, planning.Plan]:
        plan, sound = planning.improve(Problem(mdp, kernel, objective), plan, steps)
        return jnp.where(sound, plan.policy, jnp.nan), plan  # The caller keeps no policy that is not finite.

    def improve(plan: Any, episode: Episode, age: Array, held: Kernel, updated: Kernel) -> tuple[Array, Any, Info]:
        played = Problem(episode.mdp, held, episode.objective).at(plan.policy)
        expected = episode.objective if episode.forecast is None else episode.forecast
        return *prepare(plan, episode.upcoming, updated, expected), solo_info(played.value, age, 0, finite(played.cost))

    settings = {"learner": "replan", "steps": str(steps)}
    return solo_learner(mdp, settings, estimator, lambda _: planning.blank_plan(mdp), improve, prepare=prepare)


def online_mirror_descent(mdp: MDP, rate: Any, *, estimator: Estimator | None = None) -> Learner:
    """The method of mean-field games: play the softmax of -rate × the sum of all past Q-values.

    Unlike those of `mirror_step`, these Q-values are the policy's own, with no regularisation.
    The default estimator is `estimators.empirical()`.
    """
    rate = checks.check_scalar("rate", rate)

    def improve(logits: Array, episode: Episode, age: Array, held: Kernel, updated: Kernel) -> tuple[Array, Any, Info]:
        point = Problem(episode.mdp, updated, episode.objective).at(episode.played)
        logits = logits - rate.astype(logits.dtype) * sweeps.advantages(mdp, updated, point.policy, point.cost)
        policy = jax.nn.softmax(logits, axis=1, where=jnp.broadcast_to(flip(mdp.allowed), logits.shape))
        return policy, logits, solo_info(point.value, age, rate, finite(logits))

    settings = {"learner": "online_mirror_descent", "rate": checks.describe(rate)}
    return solo_learner(mdp, settings, chosen(estimator, estimators.empirical), jnp.zeros_like, improve)


def frank_wolfe(mdp: MDP, rate: Any = None, *, estimator: Estimator | None = None) -> Learner:
    """Move the occupancy a share `rate` of the way to the best response to the last gradient.

    By default the share after episode t is 1/(t + 1), which is fictitious play, and the estimator is
    `estimators.empirical()`.
    """
    if rate is not None:
        rate = checks.check_scalar("rate", rate)
        checks.check_entries("rate", rate, lambda v: v <= 1, "a share of at most 1")

    def improve(_: Any, episode: Episode, age: Array, held: Kernel, updated: Kernel) -> tuple[Array, Any, Info]:
        point = Problem(episode.mdp, updated, episode.objective).at(episode.played)
        share = (1 / (age + 1) if rate is None else rate).astype(point.mu.dtype)
        response, _ = sweeps.best_response(mdp, updated, point.cost)
        vertex = point._replace(policy=response, mu=sweeps.forward(episode.mdp, updated, response))
        return blend(point, vertex, share).policy, (), solo_info(point.value, age, share, finite(point.cost))

    settings = {"learner": "frank_wolfe", "rate": "1/(t+1)" if rate is None else checks.describe(rate)}
    return solo_learner(mdp, settings, chosen(estimator, estimators.empirical), lambda _: (), improve)
