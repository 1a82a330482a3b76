"""The derivative of the optimal policy at a positive temperature τ, by the implicit function theorem.

At the optimum every advantage of the regularised cost is zero. Write P for the linear map from costs to advantages,
D for the occupancy as a diagonal matrix, H for the objective's Hessian, and b for the change of the advantages that
the parameters cause under a fixed policy. The change δ of the log-policy then solves (τ + P H Pᵀ D) δ = -b.
In z = √D·δ that system is symmetric and positive definite, so conjugate gradients solve it, and nothing is ever
divided by an occupancy.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from metacurl_jax.core import sweeps
from metacurl_jax.core.lanes import lane_gradients
from metacurl_jax.offline.problem import Problem

_MOST_ITERATIONS = 10_000


@jax.custom_jvp
def as_optimum(problem: Problem, policy: Array) -> Array:
    """Return `policy`, the optimum of `problem`, with the derivative that it has as such."""
    return policy


@as_optimum.defjvp
def _as_optimum_jvp(primals: tuple[Problem, Array], tangents: tuple[Problem, Array]) -> tuple[Array, Array]:
    problem, policy = primals[0], as_optimum(*primals)
    assert problem.temperature is not None
    warm = problem.temperature > 0
    temperature = jnp.where(warm, problem.temperature, 1)

    def residual(problem: Problem) -> Array:
        return sweeps.advantages(problem.mdp, problem.kernel, policy, problem.at(policy).cost)

    def to_advantages(cost: Array) -> Array:
        return sweeps.advantages(problem.mdp, problem.kernel, policy, cost)

    mu = sweeps.forward(problem.mdp, problem.kernel, policy)
    mass = problem.chosen(mu)
    root = jnp.where(mass > 0, jnp.sqrt(jnp.where(mass > 0, mass, 1)), 0)
    _, hessian = jax.linearize(lambda mu: lane_gradients(problem.mdp, problem.objective, mu)[1], mu)
    _, from_advantages = jax.vjp(to_advantages, jnp.zeros_like(mu))

    def coupling(z: Array) -> Array:
        return to_advantages(hessian(from_advantages(root * z)[0]))

    push = jax.jvp(residual, (problem,), (tangents[0],))[1]
    tolerance = float(jnp.finfo(mu.dtype).eps) ** (2 / 3)
    # Wrapped, because `cg` ties its first guess to the right-hand side, which reverse mode cannot transpose here.
    z = lax.custom_linear_solve(
        lambda z: temperature * z + root * coupling(z),
        -root * push,
        lambda operator, side: cg(operator, side, tol=tolerance, maxiter=_MOST_ITERATIONS)[0],
        symmetric=True,
    )
    return policy, jnp.where(warm, -policy * (push + coupling(z)) / temperature, 0)
