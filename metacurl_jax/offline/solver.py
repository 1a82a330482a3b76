"""`solve`: offline concave-utility reinforcement learning."""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import Constraint, excesses
from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Noise, Policy, Scalar
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import is_function
from metacurl_jax.objectives.corners import corner_of
from metacurl_jax.objectives.discount import weighed_terms
from metacurl_jax.objectives.functions import as_now
from metacurl_jax.objectives.outcomes import averaged
from metacurl_jax.offline.certificate import certify
from metacurl_jax.offline.implicit import as_optimum
from metacurl_jax.offline.penalties import Entries, Square
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.search import minimise
from metacurl_jax.offline.solution import Limited, Solution
from metacurl_jax.offline.verdict import Goal
from metacurl_jax.policies.operations import pin
from metacurl_jax.pool import Table, kernel_of, single

# A user's function that so many steps leave with a gap over this share of its value probably has corners.
_MANY_STEPS, _WIDE_GAP = 1000, 1e-3


def solve(
    mdp: MDP,
    noise: Any,
    objective: Any,
    tol: Any = None,
    max_iter: Any = 10_000,
    temperature: Any = 0.0,
    *,
    start: Any = None,
    constraints: Sequence[Constraint] | None = None,
    violation_tol: Any = None,
) -> Solution:
    """Minimise objective(μ) + temperature·Σ μ·log π over all policies that meet the constraints.

    Above temperature 0 the solution is unique and smooth, and all of it differentiates implicitly. At 0 the value
    differentiates by the envelope theorem, and the policy counts as a constant. There is no rate to choose.

    Args:
      mdp: the dynamics.
      noise: `[E]`, `[N,E]` or `[N,X,A,E]`.
      objective: a convex function of μ. It should be differentiable, apart from the built-in terms with corners.
      tol: the gap at which to stop, in the objective's units. By default 1e-5 of the size of the objective's terms at
        the solution, or 2e-4 with corners or constraints; at a positive temperature, close to what the floats resolve.
      max_iter: the most mirror steps to take.
      temperature: the weight of the policy's negative entropy.
      start: a policy `[N,X,A]` to start from, such as the solution of a similar problem.
      constraints: limits from `metacurl_jax.constraints`.
      violation_tol: by how much an entry may be over its limit. By default 2e-3 of how much it varies between agents.
    """
    noise = checked_noise(mdp, noise)
    tol = None if tol is None else checks.check_scalar("tol", tol)
    violation_tol = None if violation_tol is None else checks.check_scalar("violation_tol", violation_tol)
    if checks.is_concrete(max_iter):
        max_iter = checks.check_count("max_iter", max_iter.item() if isinstance(max_iter, Array) else max_iter, least=0)
        max_iter = min(max_iter, np.iinfo(np.int32).max)
    temperature = checks.check_scalar("temperature", temperature)
    if checks.is_concrete(temperature) and float(temperature) == 0:
        temperature = None
    start = None if start is None else checked_policy(mdp, start)
    dtype = checks.float_type(mdp.initial, noise)
    objective, *limits = (as_now(part, mdp.shape, dtype) for part in (objective, *excesses(constraints)))
    goal = Goal(tol, violation_tol, max_iter)
    solution = _solve(mdp, checks.on_device(noise, dtype), objective, tuple(limits), goal, temperature, start)
    if checks.is_concrete(solution.gap) and not solution.converged:
        _explain(mdp, objective, bool(limits), solution)
    return solution


def exploitability(mdp: MDP, noise: Any, objective: Any, policy: Any) -> Scalar:
    """The gap of any policy `[N,X,A]`: for a convex objective, a bound on how far its loss is above the optimum.

    It is what one agent could save by its best response to the costs ∇objective(μ) that the fleet makes, which
    mean-field games call exploitability. At a corner it takes one subgradient, so there it need not vanish.
    """
    noise, policy = checked_noise(mdp, noise), checked_policy(mdp, policy)
    dtype = checks.float_type(mdp.initial, noise, policy)
    gap = _exploitability(mdp, checks.on_device(noise, dtype), as_now(objective, mdp.shape, dtype), policy)
    if checks.is_concrete(gap) and not jnp.isfinite(gap):
        raise ValueError("objective: its value or gradient is not finite at this policy.")
    return gap


@jax.jit
def _exploitability(mdp: MDP, noise: Noise, objective: Objective, policy: Policy) -> Scalar:
    problem = Problem(mdp, kernel_of(mdp, noise), averaged(objective, mdp, noise))
    point = problem.at(single.restricted(mdp, Table.of(policy.astype(noise.dtype))))
    return certify(problem, point)[0] + nan_unless(jnp.isfinite(point.value), noise.dtype)


def _explain(mdp: MDP, objective: Objective, limited: bool, solution: Solution) -> None:
    """Say why an eager call did not converge, where the cause lies in the problem."""
    terms = [term for term, _ in weighed_terms(objective, mdp.horizon)]
    if jnp.isnan(solution.gap):
        if any(corner_of(term) and term.factor < 0 for term in terms):
            raise ValueError("objective: absolute, hinge or peak has a negative factor, so it is not convex.")
        raise ValueError(
            f"objective{' or constraints' * limited}: its value or gradient is not finite at the uniform policy. "
            "A logarithm needs smoothing, since unreachable states have no mass. To rule an action out, use the "
            "MDP's `allowed`; only there may a cost be infinite."
        )
    if solution.infeasible:
        message = "constraints: no policy meets them all, so the solution breaks them; see its `infeasible`."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif (
        any(map(is_function, terms))
        and solution.iterations >= _MANY_STEPS
        and solution.gap > _WIDE_GAP * abs(solution.value)
    ):
        warnings.warn(
            f"solve did not converge: the gap is {solution.gap:.3g} at a value of {solution.value:.3g}. If your "
            "function has corners (abs, max, relu), write them with objectives.absolute, objectives.hinge or "
            "objectives.peak, and a stiff penalty with objectives.tracking or constraints.",
            RuntimeWarning,
            stacklevel=3,
        )


@jax.jit
def _solve(
    mdp: MDP,
    noise: Noise,
    objective: Objective,
    limits: tuple[Objective, ...],
    goal: Goal,
    temperature: Scalar | None,
    start: Policy | None,
) -> Solution:
    dtype = noise.dtype
    objective, *bound = (averaged(part, mdp, noise) for part in (objective, *limits))
    problem = Problem(mdp, kernel_of(mdp, noise), objective, None if temperature is None else temperature.astype(dtype))
    relaxation = Relaxation.of(mdp, objective, bound, dtype, squares=temperature is None)
    first = None if start is None else single.restricted(mdp, Table.of(start.astype(dtype)))
    gap, violation = (None if tol is None else tol.astype(dtype) for tol in goal[:2])
    goal = Goal(gap, violation, jnp.asarray(goal.max_iter, jnp.int32))
    # The iterations are not differentiated: `as_optimum` and the envelope theorem supply the derivatives.
    found, iterations, infeasible = lax.stop_gradient(minimise(*lax.stop_gradient((problem, relaxation, first, goal))))
    policy, prices = (
        (found.policy, found.multipliers.prices) if temperature is None else as_optimum(problem, relaxation, found)
    )
    mu = single.occupancy(mdp, problem.kernel, policy)
    value = single.value(mdp, objective, mu) + problem.heat(policy, mu)
    if relaxation.has_corners:
        cold = True if temperature is None else temperature == 0
        value += jnp.where(cold, _priced_change(relaxation, mu, prices), 0)
    converged = (found.shortfall <= 1) & ~infeasible
    solution = Solution(pin(mdp, policy.array()), mu.array(), value, found.gap, iterations, converged)
    if not limits:
        return solution
    entries = [limit(solution.occupancy) for limit in bound]
    violation = jax.nn.relu(jnp.stack([own.max() for own in entries]).max())
    multipliers = tuple(prices[at].reshape(own.shape) for at, own in zip(relaxation.limits, entries, strict=True))
    return Limited.tree_unflatten(None, (solution, (violation, multipliers, infeasible)))


def _priced_change(relaxation: Relaxation, mu: Table, prices: Sequence[Entries]) -> Scalar:
    """0, with the derivative that makes a corner's residual cost its price, as the envelope theorem needs."""
    total = jnp.zeros((), mu.dtype)
    for penalty, residuals, own in zip(relaxation.penalties, relaxation.residuals(mu), prices, strict=True):
        if not isinstance(penalty, Square):
            total += jnp.sum(lax.stop_gradient(own) * residuals) - lax.stop_gradient(penalty).exact(residuals)
    return total - lax.stop_gradient(total)
