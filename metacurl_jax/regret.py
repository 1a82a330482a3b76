"""Regret, and the paper's measures of how much the world changes.

`noise` and `objectives` are stacked on a leading axis of T episodes, as for `run`, and `loss` is that of its result.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.operations import occupancy
from metacurl_jax.driver import checked_inputs
from metacurl_jax.learners.protocol import Learner
from metacurl_jax.objectives import Objective, custom
from metacurl_jax.offline.solver import solve
from metacurl_jax.stacks import at_episode, checked_stack
from metacurl_jax.variation import Variation, noise_variation, policy_variation

__all__ = [
    "Split",
    "Variation",
    "best_fixed_policy",
    "dynamic",
    "noise_variation",
    "optimal_losses",
    "policy_losses",
    "policy_variation",
    "split",
    "static",
]


def optimal_losses(mdp: MDP, noise: Any, objectives: Any, *, tol: Any = None, max_iter: int = 10_000) -> Array:
    """Each episode's optimal value `[T]`, by `solve`. Equal episodes are solved once, each from the last solution."""
    noise, objectives = _checked(mdp, noise, objectives)
    if not checks.is_concrete(mdp, noise, objectives):
        numbers = jnp.arange(len(noise))
        return lax.map(
            lambda t: solve(mdp, at_episode(noise, t), at_episode(objectives, t), tol, max_iter).value, numbers
        )
    firsts, labels = _distinct((noise, objectives))
    noise, objectives = jax.device_get((noise, objectives))
    values, gaps, start = [], [], mdp.uniform_policy()
    for first in firsts:
        law, objective = jax.tree.map(lambda leaf, t=first: leaf[t] if np.ndim(leaf) else leaf, (noise, objectives))
        solution = solve(mdp, law, objective, tol, max_iter, start=start)
        values.append(solution.value)
        gaps += [] if solution.converged else [float(solution.gap)]
        start = 0.999 * solution.policy + 0.001 * mdp.uniform_policy()
    if gaps:
        message = f"{len(gaps)} optima did not converge, and may be up to {max(gaps):.3g} too high; raise max_iter."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return jnp.asarray(np.array(values)[labels])


def policy_losses(mdp: MDP, noise: Any, objectives: Any, policies: Any) -> Array:
    """The losses `[T]` of a sequence of policies `[T,N,X,A]`, or of one policy `[N,X,A]` played throughout."""
    noise, objectives = _checked(mdp, noise, objectives)
    fixed = np.ndim(policies) == 3
    policies = jnp.asarray(checked_policy(mdp, policies, None if fixed else len(noise)))

    def loss(number: Array) -> Array:
        law, objective = at_episode((noise, objectives), number)
        return objective(occupancy(mdp, law, policies if fixed else policies[number]))

    return lax.map(loss, jnp.arange(len(noise)))


def dynamic(loss: Any, mdp: MDP, noise: Any, objectives: Any, policies: Any = None, **options: Any) -> Array:
    """Cumulative dynamic regret `[..., T]` (the paper's Eq. 5) against `policies`, or else each episode's optimum.

    `options` go to `optimal_losses`.
    """
    if np.shape(loss)[-1:] != np.shape(noise)[:1]:
        raise ValueError(f"loss: got shape {list(np.shape(loss))}, expected [..., {len(noise)}], one per episode.")
    if policies is None:
        return jnp.cumsum(loss - optimal_losses(mdp, noise, objectives, **options), axis=-1)
    return jnp.cumsum(loss - policy_losses(mdp, noise, objectives, policies), axis=-1)


def static(loss: Any, mdp: MDP, noise: Any, objectives: Any, **options: Any) -> Array:
    """Cumulative regret `[..., T]` against `best_fixed_policy`, to which `options` go."""
    return dynamic(loss, mdp, noise, objectives, best_fixed_policy(mdp, noise, objectives, **options))


def best_fixed_policy(mdp: MDP, noise: Any, objectives: Any, *, tol: Any = None, max_iter: int = 10_000) -> Array:
    """The one policy `[N,X,A]` with the least total loss. The inputs must be concrete.

    Under a constant noise law the problem is convex, and `solve` finds its optimum. Under a changing one it is not:
    the result is a local optimum, reached from the solution under the mean law, so static regret may be understated.
    """
    noise, objectives = _checked(mdp, noise, objectives)
    firsts, labels = _distinct((noise, objectives))
    shares = jnp.asarray(np.bincount(labels) / len(labels), checks.float_type(mdp.initial, noise))
    laws, distinct = jax.tree.map(lambda leaf: leaf[firsts] if np.ndim(leaf) else leaf, (noise, objectives))
    mean = custom(_mean_objective, distinct, shares)
    solution = solve(mdp, np.asarray(noise).mean(0, dtype=float).astype(shares.dtype), mean, tol, max_iter)
    if not solution.converged:
        message = f"the best fixed policy did not converge: its gap is {solution.gap:.3g}; raise max_iter."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if len(_distinct(noise)[0]) == 1:
        return solution.policy
    return _descend(mdp, lambda policy: jnp.sum(shares * policy_losses(mdp, laws, distinct, policy)), solution.policy)


class Split(NamedTuple):
    """Dynamic regret per episode, `[T]` each, as the sum of three parts (the paper's Eqs. 9 and 12).

    Attributes:
      estimation: what the error of the shared estimate costs the learner, less what it costs the chosen expert.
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
    inputs = checked_inputs(learner, objectives, observed, noise, None, None)
    episodes = len(inputs.observed)
    starts = np.unique([0, *changes])
    checks.check_indices("changes", starts, 0, episodes)

    def episode(state: Any, number: Array) -> tuple[Any, Any]:
        objective, seen, law, _, _ = at_episode(inputs, number)
        everyone = jnp.concatenate([experts(state), learner.policy(state)[None]])
        losses = [jax.vmap(lambda p, h=h: objective(occupancy(mdp, h, p)))(everyone) for h in (law, estimate(state))]
        state, info = learner.update(state, objective, seen)
        return state, (*losses, info.ages, info.rates)

    true, believed, ages, rates = jax.device_get(lax.scan(episode, learner.init(key), jnp.arange(episodes))[1])
    numbers = np.arange(episodes)
    chosen = _choose(true[:, :-1], ages, rates, starts[np.searchsorted(starts, numbers, side="right") - 1])
    target = (
        optimal_losses(mdp, noise, objectives) if policies is None else policy_losses(mdp, noise, objectives, policies)
    )
    estimated = believed[:, -1] - believed[numbers, chosen]
    parts = true[:, -1] - true[numbers, chosen] - estimated, estimated, true[numbers, chosen] - target, chosen
    return Split(*map(jnp.asarray, parts))


def _choose(losses: np.ndarray, ages: np.ndarray, rates: np.ndarray, start: np.ndarray) -> np.ndarray:
    numbers = np.arange(len(losses))
    if ((ages == 0) | (ages == numbers[:, None] + 1)).all():
        totals = np.zeros_like(losses)
        np.add.at(totals, start, np.where(ages > 0, losses, np.inf))
        return totals.argmin(1)[start]
    within = (ages > 0) & (ages <= (numbers - start + 1)[:, None])
    candidates = [np.where(within & (rates == rate), ages, 0).argmax(1) for rate in np.unique(rates)]
    return min(candidates, key=lambda chosen: losses[numbers, chosen].sum())


def _checked(mdp: MDP, noise: Any, objectives: Any) -> tuple[Any, Objective]:
    noise = checks.as_array("noise", noise)
    noise = checked_noise(mdp, noise, len(noise) if noise.ndim else 1)
    return noise, checked_stack("objectives", custom(objectives), len(noise))


def _distinct(stacked: Any) -> tuple[np.ndarray, np.ndarray]:
    """The first episode of each kind, and every episode's kind."""
    leaves = [np.asarray(leaf) for leaf in jax.tree.leaves(stacked) if np.ndim(leaf)]
    kinds: dict[bytes, int] = {}
    labels = [
        kinds.setdefault(b"".join(row.tobytes() for row in rows), len(kinds)) for rows in zip(*leaves, strict=True)
    ]
    return np.unique(labels, return_index=True)[1], np.array(labels)


def _mean_objective(objectives: Objective, shares: Array, mu: Array) -> Array:
    return jnp.sum(shares * jax.vmap(lambda number: at_episode(objectives, number)(mu))(jnp.arange(len(shares))))


def _descend(mdp: MDP, loss: Any, policy: Array, steps: int = 300) -> Array:
    """Exponentiated descent on each state's actions, scaled to a step that grows on success and halves on failure."""

    def step(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        best, size = carry
        value, slope = jax.value_and_grad(loss)(best)
        centred = jnp.where(mdp.allowed, slope - jnp.sum(best * slope, axis=-1, keepdims=True), 0)
        largest = jnp.abs(centred).max(-1, keepdims=True)
        tilt = size * centred / (largest + 1e-3 * largest.max() + 1e-30)
        trial = jax.nn.softmax(jnp.log(best + 1e-9 * mdp.allowed) - tilt)
        better = loss(trial) < value
        return (jnp.where(better, trial, best), size * jnp.where(better, 1.3, 0.5)), None

    blurred = 0.99 * policy + 0.01 * mdp.uniform_policy()
    (found, _), _ = lax.scan(step, (blurred, jnp.ones((), policy.dtype)), length=steps)
    return jnp.where(loss(found) < loss(policy), found, policy)
