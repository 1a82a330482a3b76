"""The derivative of the optimal policy at a positive temperature τ, by the implicit function theorem.

At the optimum every advantage of the regularised cost is zero. Write P for the linear map from costs to advantages,
D for the occupancy as a diagonal matrix, H for the objective's Hessian, and b for the change of the advantages that
the parameters cause under a fixed policy. The change δ of the log-policy then solves (τ + P H Pᵀ D) δ = -b.
In z = √D·δ that system is symmetric and positive definite, so conjugate gradients solve it, and nothing is ever
divided by an occupancy.

With corners or limits the objective is the augmented Lagrangian, and the prices change too. Their change is found by
the method of multipliers itself, on the linear system.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Multipliers, Prices, Relaxation
from metacurl_jax.offline.verdict import Found
from metacurl_jax.pool import Table, entrywise, single

_MOST_ITERATIONS = 10_000
# Each round divides the error of the prices' change by about their firmness over the temperature: one over a rounding
# to this power. More would cost the conjugate gradients their digits.
_ROUNDS, _FIRMNESS_POWER = 8, 1 / 5


class _Conditions(NamedTuple):
    """What an optimum satisfies. `offsets` take the search's last error off the residuals, so none changes sides."""

    problem: Problem
    relaxation: Relaxation
    firm: Scalar
    offsets: Prices

    def relaxed(self, prices: Prices) -> Problem:
        return self.problem._replace(objective=self.relaxation.lagrangian(Multipliers(prices, self.firm), self.offsets))

    def advantages(self, policy: Table, prices: Prices) -> Table:
        return single.advantages(self.problem.mdp, self.problem.kernel, policy, self.relaxed(prices).at(policy).cost)

    def prices(self, policy: Table, prices: Prices) -> Prices:
        residuals = self.relaxation.residuals(single.occupancy(self.problem.mdp, self.problem.kernel, policy))
        return self.relaxation.prices(jax.tree.map(jnp.add, residuals, self.offsets), Multipliers(prices, self.firm))


def as_optimum(problem: Problem, relaxation: Relaxation, found: Found) -> tuple[Table, Prices]:
    """The policy and prices that were `found`, with the derivatives that they have as the optimum."""
    assert problem.temperature is not None
    firmer = float(jnp.finfo(found.value.dtype).eps) ** -_FIRMNESS_POWER
    last, mu = found.multipliers, single.occupancy(problem.mdp, problem.kernel, found.policy)
    prices = relaxation.prices(relaxation.residuals(mu), last)
    changes = zip(prices, last.prices, relaxation.stiffnesses(last.firm), strict=True)
    offsets = tuple((old - new) / stiffness for new, old, stiffness in changes)
    firm, offsets, prices = lax.stop_gradient(
        (firmer * jnp.maximum(problem.temperature, found.paid / problem.mdp.horizon), offsets, prices)
    )
    policy, moving = _optimum(_Conditions(problem, relaxation, firm, offsets), found.policy, prices)
    return policy, jax.tree.map(lambda proved, new, old: proved + (new - old), last.prices, moving, prices)


@jax.custom_jvp
def _optimum(conditions: _Conditions, policy: Table, prices: Prices) -> tuple[Table, Prices]:
    return policy, prices


@_optimum.defjvp
def _optimum_jvp(
    primals: tuple[_Conditions, Table, Prices], tangents: tuple[_Conditions, Table, Prices]
) -> tuple[tuple[Table, Prices], tuple[Table, Prices]]:
    conditions, moving, (policy, prices) = primals[0], tangents[0], _optimum(*primals)
    mdp, kernel, objective, given, _ = conditions.relaxed(prices)
    assert given is not None
    temperature = jnp.where(given > 0, given, 1)

    def to_advantages(cost: Table) -> Table:
        return single.advantages(mdp, kernel, policy, cost)

    mu = single.occupancy(mdp, kernel, policy)
    root = entrywise(
        lambda mass: jnp.where(mass > 0, jnp.sqrt(jnp.where(mass > 0, mass, 1)), 0), single.chosen(mdp, mu)
    )
    _, hessian = jax.linearize(lambda mu: single.value_and_gradient(mdp, objective, mu)[1], mu)
    _, from_advantages = jax.vjp(to_advantages, entrywise(jnp.zeros_like, mu))
    # The prices' change is the residuals' times their firmness, and so is its error.
    tolerance = float(jnp.finfo(mu.dtype).eps) ** (2 / 3 + _FIRMNESS_POWER * bool(prices))

    def coupling(z: Table) -> Table:
        return to_advantages(hessian(from_advantages(root * z)[0]))

    def of_policy(of_prices: Prices) -> Table:
        _, push = jax.jvp(lambda c, p: c.advantages(policy, p), (conditions, prices), (moving, of_prices))
        # Wrapped, because `cg` ties its first guess to the right-hand side, which reverse mode cannot transpose here.
        z = lax.custom_linear_solve(
            lambda z: temperature * z + root * coupling(z),
            -root * push,
            lambda operator, side: cg(operator, side, tol=tolerance, maxiter=_MOST_ITERATIONS)[0],
            symmetric=True,
        )
        return entrywise(jnp.where, given > 0, -policy * (push + coupling(z)) / temperature, 0)

    def one_round(changes: tuple[Table, Prices], _: None) -> tuple[tuple[Table, Prices], None]:
        change = of_policy(changes[1])
        return (
            change,
            jax.jvp(_Conditions.prices, (conditions, policy, prices), (moving, change, changes[1]))[1],
        ), None

    if not prices:
        return (policy, prices), (of_policy(()), ())
    change, of_prices = lax.scan(one_round, jax.tree.map(jnp.zeros_like, (policy, prices)), length=_ROUNDS)[0]
    return (policy, prices), (change, tuple(jnp.where(given > 0, own, 0) for own in of_prices))
