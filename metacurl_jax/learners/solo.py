"""The loop that learners without a pool share: an estimator, one iterate, and optional restarts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.keys import draw_bits, key_of
from metacurl_jax.core.lanes import flip
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import select
from metacurl_jax.estimators import Estimator
from metacurl_jax.learners.protocol import Episode, Info, Learner, assemble
from metacurl_jax.objectives import Objective


class Solo(NamedTuple):
    """`age` counts the episodes since the last restart, and `key` restarts the estimator."""

    iterate: Any
    estimator: Any
    age: Array
    key: Array


def solo_learner(
    mdp: MDP,
    settings: dict[str, str],
    estimator: Estimator,
    first: Callable[[Array], Any],
    improve: Callable[[Any, Episode, Array, Kernel, Kernel], tuple[Array, Any, Info]],
    *,
    restarts: Any = None,
    prepare: Callable[[Any, MDP, Kernel, Objective], tuple[Array, Any]] | None = None,
) -> Learner:
    """A learner that starts uniform, with the iterate `first(uniform [N,A,X])`.

    `improve(iterate, episode, age, kernel held, kernel updated)` gives the next policy, the next iterate and an Info.
    `prepare(iterate, mdp, kernel, forecast)` gives the first policy and iterate, if there is a forecast.
    """
    tracker = estimator.bind(mdp)
    is_due, restarts_setting = _restart_rule(restarts)

    def fresh(key: Array) -> tuple[Array, Solo]:
        uniform = flip(mdp.uniform_policy())
        estimate = tracker.init(key_of(key))
        return uniform, Solo(first(uniform), estimate, jnp.zeros((), jnp.int32), key)

    def start(key: Array, mdp: MDP, forecast: Objective | None) -> tuple[Array, Solo]:
        policy, memory = fresh(draw_bits(key))
        if prepare is None or forecast is None:
            return policy, memory
        policy, iterate = prepare(memory.iterate, mdp, tracker._kernel(memory.estimator), forecast)
        prepared = policy, memory._replace(iterate=iterate)
        return select(jnp.isfinite(policy.sum()), prepared, fresh(memory.key))

    def step(memory: Solo, episode: Episode) -> tuple[Array, Solo, Info]:
        age, estimate = memory.age + 1, tracker.absorb(memory.estimator, episode.counts)
        held, updated = tracker._kernel(memory.estimator), tracker._kernel(estimate)
        policy, iterate, info = improve(memory.iterate, episode, age, held, updated)
        result = policy, Solo(iterate, estimate, age, memory.key)
        if is_due is not None:
            due = is_due(episode.number + 1)
            result = select(due, fresh(memory.key), result)
        return *result, info

    settings = {**settings, "estimator": estimator.name, "restarts": restarts_setting}
    return assemble(mdp, settings, start, step, lambda memory: tracker.estimate(memory.estimator))


def _restart_rule(restarts: Any) -> tuple[Callable[[Array], Array] | None, str]:
    if restarts is None or np.size(restarts) == 0:
        return None, "never"
    if np.ndim(restarts) == 0:
        period = checks.check_count("restarts", restarts)
        return lambda episode: episode % period == 0, f"every {period}"
    episodes = checks.as_array("restarts", restarts)
    checks.check_indices("restarts", episodes, 0, 2**31)
    return lambda episode: jnp.any(episodes == episode), f"at {checks.describe(episodes)}"
