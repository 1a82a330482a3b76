"""The decomposition of the regret of a learner that mixes experts."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.learners.learner import Learner, delay_of, is_cyclic
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.policies.operations import occupancy
from metacurl_jax.regret.comparators import optimal_losses, policy_losses
from metacurl_jax.runs.ambiguity import check_unambiguous
from metacurl_jax.runs.inputs import checked_inputs
from metacurl_jax.runs.stacks import at_episode


class Split(NamedTuple):
    """Dynamic regret per episode, `[T]` each, as the sum of three parts (the paper's Eqs. 11 and 13).

    Attributes:
      estimation: the learner's true loss minus its loss under the shared estimate, less the same for the chosen expert.
      experts: the learner's loss less the chosen expert's, both under the shared estimate.
      black_box: the chosen expert's true loss less the comparator's.
      chosen: that expert's slot.
    """

    estimation: Array
    experts: Array
    black_box: Array
    chosen: Array


def split(
    learner: Learner,
    key: Array,
    objectives: Any,
    observed: Any,
    noise: Any,
    *,
    changes: Sequence[int] = (),
    policies: Any = None,
) -> Split:
    """Run a learner with a pool, and split its regret against `policies`, or else each episode's optimum.

    `changes` cuts the episodes into the paper's intervals. In each, the chosen expert is the oldest one alive that
    started within it (in a full pool: at its start), at the one rate that is best in hindsight. If no expert
    restarts, as in `adaptive_metacurl`, it is each interval's best expert.
    """
    mdp, estimate, experts = learner.mdp, learner.estimate, learner.experts
    if mdp is None or estimate is None or experts is None:
        raise ValueError("learner: it has no pool of experts. Pass metacurl or adaptive_metacurl.")
    if delay := delay_of(learner):
        raise ValueError(
            f"learner: it has a delay of {delay}, expected none. The paper splits regret only without one."
        )
    if is_cyclic(learner):
        raise ValueError("learner: it is cyclic, expected one whose episodes all begin at mdp.initial.")
    inputs = checked_inputs(learner, objectives, observed, noise)
    check_unambiguous(mdp, inputs, noise)
    episodes = inputs.episodes
    starts = np.unique([0, *changes])
    checks.check_indices("changes", starts, 0, episodes)

    def episode(state: Any, number: Array) -> tuple[Any, Any]:
        objective, seen, law, *_ = at_episode(inputs, number)
        policies_now = jnp.concatenate([experts(state), learner.policy(state)[None]])
        losses = [_losses(mdp, objective, h, policies_now) for h in (law, checked_noise(mdp, estimate(state)))]
        state, info = learner.update(state, objective, seen)
        return state, (*losses, info.ages, info.rates)

    true, under_estimate, ages, rates = jax.device_get(lax.scan(episode, learner.init(key), jnp.arange(episodes))[1])
    numbers = np.arange(episodes)
    chosen = _choose(true[:, :-1], ages, rates, starts[np.searchsorted(starts, numbers, side="right") - 1])
    target = (
        optimal_losses(mdp, noise, objectives) if policies is None else policy_losses(mdp, noise, objectives, policies)
    )
    estimated = under_estimate[:, -1] - under_estimate[numbers, chosen]
    parts = true[:, -1] - true[numbers, chosen] - estimated, estimated, true[numbers, chosen] - target, chosen
    return Split(*map(jnp.asarray, parts))


def _losses(mdp: MDP, objective: Objective, noise: Array, policies: Array) -> Array:
    return jax.vmap(lambda policy: average_over_noise(objective, mdp, noise)(occupancy(mdp, noise, policy)))(policies)


def _choose(losses: np.ndarray, ages: np.ndarray, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Each episode's chosen expert. `start` `[T]` is the first episode of its interval, and the rest are `[T,K]`."""
    numbers = np.arange(len(losses))
    if ((ages == 0) | (ages == numbers[:, None] + 1)).all():
        totals = np.zeros_like(losses)
        np.add.at(totals, start, np.where(ages > 0, losses, np.inf))
        return totals.argmin(1)[start]
    within = (ages > 0) & (ages <= (numbers - start + 1)[:, None])
    candidates = [np.where(within & (rates == rate), ages, 0).argmax(1) for rate in np.unique(rates)]
    return min(candidates, key=lambda chosen: losses[numbers, chosen].sum())
