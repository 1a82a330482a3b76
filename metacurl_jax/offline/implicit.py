"""The derivative of the optimal policy at a positive temperature τ, by the implicit function theorem.

At the optimum every advantage of the regularised cost is zero. Write P for the linear map from costs to advantages,
D for the occupancy as a diagonal matrix, H for the objective's Hessian, and b for the change of the advantages that
the parameters cause under a fixed policy. The change δ of the log-policy then solves (τ + P H Pᵀ D) δ = -b.
In z = √D·δ that system is symmetric and positive definite, so conjugate gradients solve it, and nothing is ever
divided by an occupancy.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, entrywise, single

_MOST_ITERATIONS = 10_000


@jax.custom_jvp
def as_optimum(problem: Problem, policy: Table) -> Table:
    """Return `policy`, the optimum of `problem`, with the derivative that it has as such."""
    return policy


@as_optimum.defjvp
def _as_optimum_jvp(primals: tuple[Problem, Table], tangents: tuple[Problem, Table]) -> tuple[Table, Table]:
    problem, policy = primals[0], as_optimum(*primals)
    assert problem.temperature is not None
    warm = problem.temperature > 0
    temperature = jnp.where(warm, problem.temperature, 1)

    def residual(problem: Problem) -> Table:
        return single.advantages(problem.mdp, problem.kernel, policy, problem.at(policy).cost)

    def to_advantages(cost: Table) -> Table:
        return single.advantages(problem.mdp, problem.kernel, policy, cost)

    mu = single.occupancy(problem.mdp, problem.kernel, policy)
    mass = single.chosen(problem.mdp, mu)
    root = entrywise(lambda mass: jnp.where(mass > 0, jnp.sqrt(jnp.where(mass > 0, mass, 1)), 0), mass)
    _, hessian = jax.linearize(lambda mu: single.value_and_gradient(problem.mdp, problem.objective, mu)[1], mu)
    _, from_advantages = jax.vjp(to_advantages, entrywise(jnp.zeros_like, mu))

    def coupling(z: Table) -> Table:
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
    return policy, entrywise(jnp.where, warm, -policy * (push + coupling(z)) / temperature, 0)
