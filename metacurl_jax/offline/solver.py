"""`solve`: offline concave-utility reinforcement learning."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Flag, Occupancy, Policy, Scalar
from metacurl_jax.objectives import Objective, custom
from metacurl_jax.offline.descent import minimise
from metacurl_jax.offline.implicit import as_optimum
from metacurl_jax.offline.problem import Problem
from metacurl_jax.policies.operations import pin
from metacurl_jax.pool import Table, kernel_of


class Solution(NamedTuple):
    """What `solve` found.

    Attributes:
      policy: `[N,X,A]`.
      occupancy: `[N,X,A]`, that of the policy.
      value: the objective there, plus the entropy term if the temperature is positive.
      gap: for a convex objective, an upper bound on value - optimum.
      iterations: the mirror steps taken.
      converged: whether the gap is within the tolerance.
    """

    policy: Policy
    occupancy: Occupancy
    value: Scalar
    gap: Scalar
    iterations: Count
    converged: Flag


def solve(
    mdp: MDP,
    noise: Any,
    objective: Any,
    tol: Any = None,
    max_iter: Any = 10_000,
    temperature: Any = 0.0,
    *,
    start: Any = None,
) -> Solution:
    """Minimise objective(μ) + temperature·Σ μ·log π over all policies. There is no rate to choose.

    Above temperature 0 the solution is unique and smooth, and all of it differentiates implicitly. At 0 the value
    differentiates by the envelope theorem, and the policy counts as a constant.

    Args:
      mdp: the dynamics.
      noise: `[E]`, `[N,E]` or `[N,X,A,E]`.
      objective: a convex, differentiable function of μ.
      tol: the gap at which to stop, in the objective's units. By default 1e-5 of the uniform policy's gap, but no
        less than the gradient's rounding error; at a positive temperature, close to what the floats can resolve.
      max_iter: the most mirror steps to take.
      temperature: the weight of the policy's negative entropy.
      start: a policy `[N,X,A]` to start from, such as the solution of a similar problem.
    """
    noise = checked_noise(mdp, noise)
    tol = None if tol is None else checks.check_scalar("tol", tol)
    if checks.is_concrete(max_iter):
        max_iter = checks.check_count("max_iter", max_iter.item() if isinstance(max_iter, Array) else max_iter, least=0)
    temperature = checks.check_scalar("temperature", temperature)
    if checks.is_concrete(temperature) and float(temperature) == 0:
        temperature = None
    start = None if start is None else checked_policy(mdp, start)
    dtype = checks.float_type(mdp.initial, noise)
    objective = _without_closures(custom(objective), mdp, dtype)
    solution = _solve(mdp, checks.on_device(noise, dtype), objective, tol, max_iter, temperature, start)
    if checks.is_concrete(solution.gap) and jnp.isnan(solution.gap):
        raise ValueError(
            "objective: its value or gradient is not finite at the uniform policy. "
            "A logarithm needs smoothing, since unreachable states have no mass."
        )
    return solution


def _without_closures(objective: Objective, mdp: MDP, dtype: Any) -> Objective:
    """Turn traced values that a user's function closes over into leaves, where the implicit rule can see them."""
    traced = jax.make_jaxpr(lambda objective, mu: objective(mu))(objective, jax.ShapeDtypeStruct(mdp.shape, dtype))
    if checks.is_concrete(traced.consts):
        return objective
    evaluate = jax.core.eval_jaxpr
    return custom(
        lambda consts, leaves, mu: evaluate(traced.jaxpr, consts, *leaves, mu)[0],
        traced.consts,
        jax.tree.leaves(objective),
    )


@jax.jit
def _solve(
    mdp: MDP, noise: Array, objective: Objective, tol: Any, max_iter: Any, temperature: Any, start: Any
) -> Solution:
    temperature = None if temperature is None else temperature.astype(noise.dtype)
    problem = Problem(mdp, kernel_of(mdp, noise), objective, temperature)
    start = None if start is None else Table.of(start.astype(noise.dtype))
    # The iterations are not differentiated: `as_optimum` and the envelope theorem supply the derivatives.
    found = lax.stop_gradient(minimise(*lax.stop_gradient((problem, start, tol)), max_iter))
    point = problem.at(found.policy if temperature is None else as_optimum(problem, found.policy))
    converged = found.gap <= found.tolerance
    policy = pin(mdp, point.policy.array())
    return Solution(policy, point.mu.array(), point.value, found.gap, found.iterations, converged)
