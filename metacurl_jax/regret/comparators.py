"""Regret against the best policies, or given ones."""

from collections.abc import Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import Constraint, excess_functions, is_equality
from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise_stack, checked_policy, episodes_in
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import as_arrays
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.objectives import Objective, custom
from metacurl_jax.objectives.families import add_all
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.solution import Solution
from metacurl_jax.offline.solver import solve
from metacurl_jax.policies.operations import occupancy
from metacurl_jax.regret.local_search import LocalSearch
from metacurl_jax.runs.ambiguity import check_noise, check_objectives
from metacurl_jax.runs.stacks import at_episode, checked_objectives, plain

# Up to this many distinct episodes are added term by term, so that `solve` sees their form. More are mapped over,
# which bounds the size of the program.
_MAX_UNROLLED = 4


def optimal_losses(
    mdp: MDP,
    noise: Any,
    objectives: Any,
    *,
    tol: Any = None,
    max_iter: int = 10_000,
    constraints: Sequence[Constraint] | None = None,
    relative_gap: float = 1e-3,
    smoothing: float = 1e-3,
) -> Array:
    """Each episode's optimal loss min_π F^t(μ^{π,t}), `[T]`, by `solve`. Equal episodes are solved once.

    Args:
      tol, max_iter: as for `solve`.
      constraints: the same in all episodes. An episode in which they cannot be met has the value inf.
      relative_gap: an optimum that misses `tol` is still accepted if its duality gap is under this share of its gain
        on the uniform policy. Otherwise it is an error, or NaN under a trace.
      smoothing: each solve starts from the last solution, mixed with this share of the uniform policy.
    """

    def optimum(law: Any, objective: Objective, start: Any = None) -> tuple[Any, Solution]:
        solution = solve(mdp, law, objective, tol, max_iter, start=start, constraints=constraints)
        if checks.is_concrete(solution):  # In NumPy, since JAX would compile each small operation.
            solution = jax.device_get(solution)
            if not (solution.infeasible or _is_accurate(mdp, law, objective, solution, relative_gap, constraints)):
                _refuse("an episode's optimum", solution)
            return np.where(solution.infeasible, np.inf, solution.value), solution
        accurate = solution.infeasible | _is_accurate(mdp, law, objective, solution, relative_gap, constraints)
        value = solution.value + nan_unless(accurate, solution.value.dtype)
        return jnp.where(solution.infeasible, jnp.inf, value), solution

    noise, objectives = _checked(mdp, noise, objectives)
    if not checks.is_concrete(mdp, noise, objectives):
        return lax.map(lambda t: optimum(*at_episode((noise, objectives), t))[0], jnp.arange(len(noise)))
    firsts, labels = _distinct((noise, objectives))
    noise, objectives = jax.device_get((noise, objectives))
    values, start = [], (uniform := np.asarray(mdp.uniform_policy()))
    for first in firsts:
        law, objective = jax.tree.map(lambda leaf, t=first: leaf[t] if np.ndim(leaf) else leaf, (noise, objectives))
        value, solution = optimum(law, objective, start)
        values.append(value)
        start = (1 - smoothing) * solution.policy + smoothing * uniform
    return jnp.asarray(np.array(values)[labels])


def policy_losses(mdp: MDP, noise: Any, objectives: Any, policies: Any) -> Array:
    """The losses F^t(μ^{π^t,t}), `[T]`, of policies `[T,N,X,A]`, or of one policy `[N,X,A]` played throughout."""
    noise, objectives = _checked(mdp, noise, objectives)
    fixed = np.ndim(policies) == 3
    return _losses(mdp, noise, objectives, jnp.asarray(checked_policy(mdp, policies, None if fixed else len(noise))))


def _losses(mdp: MDP, noise: Any, objectives: Objective, policies: Array) -> Array:
    def loss(number: Array) -> Array:
        law, objective = at_episode((noise, objectives), number)
        return average_over_noise(objective, mdp, law)(
            occupancy(mdp, law, policies if policies.ndim == 3 else policies[number])
        )

    return lax.map(loss, jnp.arange(len(noise)))


def dynamic(loss: Any, mdp: MDP, noise: Any, objectives: Any, policies: Any = None, **options: Any) -> Array:
    """Cumulative dynamic regret Σ_{s≤t} (loss_s − F^s(μ^{π^s,s})), `[..., T]` (Eq. 5 of the MetaCURL paper).

    The π^s are `policies` or, by default, each episode's optimum. `options` go to `optimal_losses`.
    """
    if np.shape(loss)[-1:] != (episodes := episodes_in(as_arrays(mdp, "noise", noise)),):
        raise ValueError(f"loss: got shape {list(np.shape(loss))}, expected [..., {episodes}], one per episode.")
    if policies is None:
        return jnp.cumsum(loss - optimal_losses(mdp, noise, objectives, **options), axis=-1)
    return jnp.cumsum(loss - policy_losses(mdp, noise, objectives, policies), axis=-1)


def static(loss: Any, mdp: MDP, noise: Any, objectives: Any, **options: Any) -> Array:
    """Cumulative static regret `[..., T]`: `dynamic` against `best_fixed_policy`, to which `options` go."""
    return dynamic(loss, mdp, noise, objectives, best_fixed_policy(mdp, noise, objectives, **options))


def best_fixed_policy(
    mdp: MDP,
    noise: Any,
    objectives: Any,
    *,
    tol: Any = None,
    max_iter: int = 10_000,
    relative_gap: float = 1e-3,
    search: LocalSearch | None = None,
) -> Array:
    """The one policy `[N,X,A]` that minimises Σ_t F^t(μ^{π,t}). The inputs must be concrete.

    Under a constant noise law the problem is convex, and `solve` finds its optimum. Under a changing one it is not
    convex. Then `search` finds a local optimum from the solution under the mean law, so static regret may be
    understated. The other options are those of `optimal_losses`.
    """
    noise, objectives = _checked(mdp, noise, objectives)
    firsts, labels = _distinct((noise, objectives))
    shares = jnp.asarray(np.bincount(labels) / len(labels), checks.float_type(mdp.initial, noise))
    laws, distinct = jax.tree.map(lambda leaf: leaf[firsts] if np.ndim(leaf) else leaf, (noise, objectives))
    if len(firsts) <= _MAX_UNROLLED:
        mean = add_all(
            [share * average_over_noise(at_episode(distinct, at), mdp, laws[at]) for at, share in enumerate(shares)]
        )
    else:
        bound = jax.vmap(lambda at: average_over_noise(at_episode(distinct, at), mdp, at_episode(laws, at)))(
            jnp.arange(len(shares))
        )
        mean = custom(lambda mu: jnp.sum(shares * jax.vmap(lambda objective: objective(mu))(bound)))
    law = np.asarray(noise).mean(0, dtype=float).astype(shares.dtype)
    if not _is_accurate(mdp, law, mean, solution := solve(mdp, law, mean, tol, max_iter), relative_gap):
        _refuse("the best fixed policy", solution)
    if len(_distinct(noise)[0]) == 1:
        return solution.policy
    search = LocalSearch() if search is None else search
    return search.minimise(mdp, lambda policy: jnp.sum(shares * _losses(mdp, laws, distinct, policy)), solution.policy)


def _checked(mdp: MDP, noise: Any, objectives: Any) -> tuple[Any, Objective]:
    laws = checked_noise_stack(mdp, noise)
    objectives = checked_objectives("objectives", objectives, len(laws))
    check_objectives("objectives", objectives, mdp)
    check_noise(noise, mdp)
    return laws, objectives


def _is_accurate(
    mdp: MDP, law: Any, objective: Objective, solution: Solution, relative_gap: float, constraints: Any = None
) -> Array:
    if checks.is_concrete(solution.converged) and solution.converged:
        return solution.converged
    gain = average_over_noise(objective, mdp, law)(occupancy(mdp, law, mdp.uniform_policy())) - solution.value
    near = jnp.isfinite(gain) & (solution.gap <= relative_gap * jnp.abs(gain))
    if not any(map(is_equality, excess_functions(constraints))):  # Its miss is never 0, and the gap counts it.
        near &= solution.violation <= 0
    return solution.converged | near


def _refuse(what: str, solution: Solution) -> NoReturn:
    raise ValueError(
        f"{what} did not converge, so regret against it would be too low: its gap is {solution.gap:.3g} after "
        f"{solution.iterations} steps. Raise max_iter, or pass a tol that is good enough."
    )


def _distinct(stacked: Any) -> tuple[np.ndarray, np.ndarray]:
    """Group equal episodes. Returns the first episode of each group, and every episode's group."""
    leaves = [plain(leaf) for leaf in jax.tree.leaves(stacked) if np.ndim(leaf)]
    groups: dict[bytes, int] = {}
    labels = [
        groups.setdefault(b"".join(row.tobytes() for row in rows), len(groups)) for rows in zip(*leaves, strict=True)
    ]
    return np.unique(labels, return_index=True)[1], np.array(labels)
