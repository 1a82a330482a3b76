"""The derivative of the optimal policy and multipliers, by the implicit function theorem.

At the optimum every advantage of the cost, regularised at a temperature τ, is zero. Write P for the linear map from
costs to advantages, D for the occupancy as a diagonal matrix, H for the objective's Hessian, and b for the change of
the advantages that the parameters cause under a fixed policy. The change δ of the log-policy then solves
(τ + P H Pᵀ D) δ = -b. In z = √D·δ that system is symmetric, so conjugate gradients solve it.

At τ = 0 the same holds among the actions that are used. The system is then singular unless the optimum is unique, and
the derivative of an optimum that is not unique is NaN.

With corners or limits the objective is the augmented Lagrangian, and the multipliers change too. Their change is found
by running the method of multipliers on the linear system.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.scipy.sparse.linalg import cg

from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.tangents import jvp_of_moving
from metacurl_jax.core.trees import map_over, nan_unless, select
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.families import add_all
from metacurl_jax.offline.penalties import Entries, Square, signs
from metacurl_jax.offline.problem import Problem, local_curvature
from metacurl_jax.offline.relaxation import Duals, Relaxation, joined
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.pool import Table, entrywise, single

# ρ is a step's cost times epsilon^-0.2. Each round divides the multipliers' error by about that factor, and with a
# larger one the conjugate gradients would lose their digits.
_RHO_EXPONENT = 1 / 5

# One vector of the linear system: a part for the policy, and a part for the multipliers.
Vector = tuple[Table, Entries]


class ImplicitDerivative(Module):
    """The settings of the linear solve that differentiates a solution. Where it fails, the derivative is NaN.

    Attributes:
      max_steps: of conjugate gradients, in each round.
      max_rounds: of the method of multipliers. One is enough where there is no corner or constraint.
      rtol: the solve has failed if its residual is above this share of its right-hand side.
      max_misplaced: at temperature 0, the share of the fleet whose action may be classed wrongly as used or unused.
    """

    max_steps: int = count(10_000)
    max_rounds: int = count(32)
    rtol: float = 1e-2
    max_misplaced: float = 1e-2

    def __check_init__(self) -> None:
        check_settings(self)


class _Conditions(NamedTuple):
    """The optimality conditions. `offsets` take the search's error off the residuals, so that none changes its sign."""

    settings: ImplicitDerivative
    problem: Problem
    relaxation: Relaxation
    rho: Scalar
    spreads: Entries
    offsets: Entries

    def augmented(self, multipliers: Entries) -> Problem:
        return self.problem._replace(
            objective=self.relaxation.augmented(Duals(multipliers, self.rho, self.spreads), self.offsets)
        )

    def dual_gradient(self, mu: Table, multipliers: Entries) -> Entries:
        """The augmented Lagrangian's gradient with respect to the multipliers."""
        residuals, rho = self.relaxation.residuals(mu) + self.offsets, self.penalty_parameters
        return (self.relaxation.multipliers(residuals, multipliers, rho) - multipliers) / rho

    def errors(self, policy: Table, multipliers: Entries, at: Table | None = None) -> Vector:
        """0 at the optimum. With `at`, the occupancy has that value, and the derivative of the policy's."""
        mu = self.problem.occupancy(policy)
        mu = mu if at is None else mu + lax.stop_gradient(at - mu)
        point = self.augmented(multipliers).at_occupancy(policy, mu)
        advantages = self.problem.advantages(policy, point.cost)
        return advantages, self.dual_gradient(point.mu, multipliers)

    @property
    def penalty_parameters(self) -> Entries:
        return self.rho / self.spreads**2

    def norm(self, errors: Vector) -> Scalar:
        """The two parts are scaled to the same unit."""
        return jnp.sqrt((errors[0] * (errors[0] / self.rho)).sum() + jnp.sum(self.penalty_parameters * errors[1] ** 2))


class Optimum(NamedTuple):
    """What has a derivative. `residuals` and `multipliers` have a flat array for each limit."""

    policy: Table
    mu: Table
    value: Scalar
    residuals: tuple[Entries, ...]
    multipliers: tuple[Entries, ...]


class Search(NamedTuple):
    """What a derivative needs of the search: its `relaxation`, and the `duals` that prove its bound."""

    settings: ImplicitDerivative
    relaxation: Relaxation
    duals: Duals


@jax.custom_jvp
def as_optimum(problem: Problem, limits: Sequence[Objective], found: Optimum, search: Search) -> Optimum:
    """What the search has `found`, with the derivatives that it has at the optimum. They are traced only if needed."""
    return found


@functools.partial(as_optimum.defjvp, symbolic_zeros=True)
def _as_optimum_jvp(
    primals: tuple[Problem, Sequence[Objective], Optimum, Search], tangents: Any
) -> tuple[Optimum, Any]:
    found, search = lax.stop_gradient(primals[2:])

    def optimum(problem: Problem, limits: Sequence[Objective]) -> Optimum:
        masses = jnp.ones(problem.mdp.horizon, found.value.dtype)
        exact = Relaxation.of(problem.mdp, problem.objective, limits, masses, squares=False, subtracts=True)
        policy, multipliers = _moving(problem, exact, found, search)
        mu, value = problem.occupancy(policy), _optimal_value(problem, exact, policy, multipliers)
        return Optimum(policy, mu, value, exact.of_limits(exact.residuals(mu)), exact.of_limits(multipliers))

    return as_optimum(*primals), jvp_of_moving(optimum, primals[:2], tangents[:2])[1]


def _moving(problem: Problem, exact: Relaxation, found: Optimum, search: Search) -> Vector:
    """The policy and the multipliers of `exact`, which is the search's relaxation with its squares left smooth."""
    (settings, searched, last), fixed, mu = search, lax.stop_gradient(problem), found.mu
    mdp, temperature, lengths = fixed.mdp, _temperature(fixed), last.lengths
    multipliers = searched.multipliers(searched.residuals(mu), last.multipliers, lengths)
    offsets = (last.multipliers - multipliers) / lengths

    # The Lagrangian's gradient may vanish, so the size of a step's cost counts its two parts, and the curvature.
    cost = single.value_and_gradient(mdp, searched.augmented(last, offsets), mu)[1]
    smooth = add_all(lax.stop_gradient(exact.smooth))
    own = single.value_and_gradient(mdp, smooth, mu)[1]
    step_cost = (mu * (abs(own) + abs(cost - own) + local_curvature(mdp, smooth, mu, own))).sum() / mdp.horizon
    # By complementary slackness, an action's probability or its advantage is 0. The smaller is the search's error.
    unused = single.best_response(mdp, fixed.kernel, cost)[1] > step_cost * found.policy
    used = entrywise(lambda unused: ~unused | (temperature > 0), unused)

    kept = [at for at, penalty in enumerate(searched.penalties) if not isinstance(penalty, Square)]
    certified, multipliers, offsets, spreads = (
        joined([searched.split(own)[at] for at in kept], mu.dtype)
        for own in (last.multipliers, multipliers, offsets, last.spreads)
    )
    rho = float(jnp.finfo(mu.dtype).eps) ** -_RHO_EXPONENT * jnp.maximum(temperature, step_cost)
    conditions = _Conditions(settings, problem, exact, jnp.where(rho > 0, rho, 1), spreads, offsets)
    policy, with_tangents = _optimum(conditions, used, found.policy, multipliers)
    return policy, certified + (with_tangents - multipliers)


def _temperature(problem: Problem) -> Scalar:
    return jnp.zeros((), problem.kernel.dtype) if problem.temperature is None else problem.temperature


@jax.custom_jvp
def _optimum(conditions: _Conditions, used: Table, policy: Table, multipliers: Entries) -> Vector:
    return policy, multipliers


@functools.partial(_optimum.defjvp, symbolic_zeros=True)
def _optimum_jvp(primals: tuple[_Conditions, Table, Table, Entries], tangents: Any) -> tuple[Vector, Vector]:
    (conditions, used, *_), (found, multipliers) = primals, _optimum(*primals)
    (mdp, kernel, *_), temperature = conditions.problem, _temperature(conditions.problem)
    policy = single.policy_of(mdp, entrywise(jnp.where, used, found, 0))
    mu, found_mu = single.occupancy(mdp, kernel, policy), single.occupancy(mdp, kernel, found)
    root_mu, root_policy = _sqrt(single.chosen(mdp, mu)), _sqrt(policy)

    def to_advantages(cost: Table) -> Table:
        return conditions.problem.advantages(policy, cost)

    def centred(z: Table) -> Table:
        """Without the part that would change the sum of a state's probabilities."""
        return z - root_policy * (root_policy * z).by_state()

    def gradients(mu: Table, multipliers: Entries) -> Vector:
        cost = single.value_and_gradient(mdp, conditions.augmented(multipliers).objective, mu)[1]
        return cost, conditions.dual_gradient(mu, multipliers)

    _, hessian = jax.linearize(gradients, found_mu, multipliers)
    _, from_advantages = jax.vjp(to_advantages, entrywise(jnp.zeros_like, mu))

    def coupling(change: Vector) -> Vector:
        cost, dual = hessian(from_advantages(root_mu * change[0])[0], change[1])
        return to_advantages(cost), dual

    def operator(change: Vector) -> Vector:
        advantages, dual = coupling(change)
        # Rounding leaves the centred vectors. At temperature 0 the system is singular there, without this ridge.
        ridge = select(temperature > 0, temperature * change[0], conditions.rho * (change[0] - centred(change[0])))
        return ridge + root_mu * advantages, dual

    errors = conditions.errors(policy, multipliers)
    # Dropping the unused actions moves the residuals a little, and ρ would magnify that into other multipliers.
    _, (b, dual_b) = jvp_of_moving(lambda own: own.errors(policy, multipliers, found_mu), primals[:1], tangents[:1])
    # In one array, since JAX cannot transpose a solve of which only some parts have tangents.
    rhs, unravel = ravel_pytree((root_mu * b, dual_b))

    def solve(_: Any, flat: Array) -> Array:
        """At temperature 0, two more systems test the assumptions.

        The optimum is unique if an arbitrary right-hand side has a solution too. And the right actions are in use if
        Newton's step from the search's result makes no mass negative.
        """
        (primal, dual), cold = unravel(flat), temperature == 0
        testing, zeros = (cold & (flat != 0).any()).astype(flat.dtype), jnp.zeros_like(dual)
        arbitrary = Table.of(signs(mdp, 0).astype(flat.dtype))
        # Centred twice, to remove what the first time leaves by rounding.
        systems = [(select(cold, centred(centred(primal)), primal), dual)]
        systems += [(centred(centred(testing * root_mu * own)), zeros) for own in (arbitrary, errors[0])]
        results = map_over(functools.partial(_solve, conditions, operator), systems)
        (answer, _, newton), solved = zip(*results, strict=True)
        dropped = testing * abs(found_mu - mu).sum()
        misplaced = (entrywise(jax.nn.relu, root_mu * newton[0] - mu).sum() + dropped) / mdp.horizon
        valid = jnp.stack(solved).all() & (misplaced <= conditions.settings.max_misplaced)
        return ravel_pytree(answer)[0] + nan_unless(valid, flat.dtype)

    change = unravel(
        lax.custom_linear_solve(lambda flat: ravel_pytree(operator(unravel(flat)))[0], -rhs, solve, symmetric=True)
    )
    # Above temperature 0, δ comes from the equation itself, which also covers states with no mass. At 0 it is z / √D.
    warm = jnp.where(temperature > 0, -1 / jnp.where(temperature > 0, temperature, 1), 0)
    cold = entrywise(lambda own: jnp.where((own > 0) & (temperature == 0), 1 / jnp.where(own > 0, own, 1), 0), root_mu)
    return (found, multipliers), (policy * (warm * (b + coupling(change)[0]) + cold * change[0]), change[1])


def _solve(conditions: _Conditions, operator: Callable[[Vector], Vector], rhs: Vector) -> tuple[Vector, Flag]:
    """The solution of operator(change) = rhs, and whether the solve succeeded."""
    settings, eps, size = conditions.settings, float(jnp.finfo(rhs[0].dtype).eps), conditions.norm(rhs)
    zeros = jax.tree.map(jnp.zeros_like, rhs)
    # The update of the multipliers magnifies the error by ρ, so with multipliers the tolerance is that much tighter.
    tolerance = eps ** (2 / 3 + _RHO_EXPONENT * bool(rhs[1].size))

    def one_round(carry: tuple[Count, Vector, Vector]) -> tuple[Count, Vector, Vector]:
        rounds, (_, dual), errors = carry
        dual = dual + conditions.penalty_parameters * errors[1]
        rest = rhs[0] - operator((zeros[0], dual))[0] if dual.size else rhs[0]
        z = cg(lambda z: operator((z, zeros[1]))[0], rest, tol=tolerance, maxiter=settings.max_steps)[0]
        return rounds + 1, (z, dual), jax.tree.map(jnp.subtract, operator((z, dual)), rhs)

    def unfinished(carry: tuple[Count, Vector, Vector]) -> Flag:
        rounds, _, (primal, dual) = carry
        stable = conditions.norm((primal, zeros[1])) <= size
        unsolved = conditions.norm((zeros[0], dual)) > eps**0.5 * size
        return (rounds == 0) | (stable & (rounds < settings.max_rounds) & unsolved)

    _, change, errors = lax.while_loop(unfinished, one_round, (jnp.zeros((), jnp.int32), zeros, zeros))
    return change, conditions.norm(errors) <= settings.rtol * size


def _sqrt(mass: Table) -> Table:
    """With a derivative of 0 at 0."""
    return entrywise(lambda own: jnp.where(own > 0, jnp.sqrt(jnp.where(own > 0, own, 1)), 0), mass)


@jax.custom_jvp
def _optimal_value(problem: Problem, relaxation: Relaxation, policy: Table, multipliers: Entries) -> Scalar:
    """The value at the optimum. By the envelope theorem, its derivative holds the policy and multipliers fixed."""
    return _value(problem, policy)[0]


def _value(problem: Problem, policy: Table) -> tuple[Scalar, Table]:
    mu = single.occupancy(problem.mdp, problem.kernel, policy)
    return single.value(problem.mdp, problem.objective, mu) + problem.entropy_term(policy, mu), mu


@functools.partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(primals: tuple[Problem, Relaxation, Table, Entries], tangents: Any) -> tuple[Scalar, Scalar]:
    _, fixed, policy, multipliers = primals

    def lagrangian(problem: Problem, relaxation: Relaxation) -> Scalar:
        """At a corner, the slope of a residual is its multiplier, and not the slope on one side."""
        value, mu = _value(problem, policy)
        residuals = relaxation.residuals(mu)
        return value + (jnp.sum(multipliers * residuals) - fixed.exact(residuals))

    return _optimal_value(*primals), jvp_of_moving(lagrangian, primals[:2], tangents[:2])[1]
