"""`solve` under constraints, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests import convex
from tests.problems import cell, noise_for, random_mdp

MDP = random_mdp("mostly_certain")
NOISE, (COST, LOAD, SPEND) = noise_for(MDP), np.random.default_rng(0).random((3, 5, 3))
USUAL = np.asarray(mc.occupancy(MDP, NOISE, MDP.uniform_policy()), float)
CAPS = np.where(np.arange(4)[:, None] > 0, USUAL.sum(-1) + 0.05, np.inf)
LEVELS, BUDGET = (USUAL * LOAD).sum((1, 2)) + 0.01, float((USUAL * SPEND).sum())


def limits(levels=LEVELS, budget=BUDGET):
    return [constraints.load_cap(LOAD, levels), constraints.state_cap(CAPS), constraints.budget(SPEND, budget)]


def reference(temperature=0.0):
    mu, flow = convex.flow(MDP, NOISE)
    rows = [
        cp.reshape(mu, (4, 15), "C") @ LOAD.ravel() <= LEVELS,
        cp.sum(mu, 1) <= np.minimum(CAPS, 2).ravel(),
        convex.inner(np.tile(SPEND, (4, 1)), mu) <= BUDGET,
    ]
    value = convex.inner(np.tile(COST, (4, 1)), mu) + cp.sum_squares(cp.sum(mu, 1))
    value += temperature * convex.gamma(MDP, mu, np.ones(MDP.shape)) if temperature else 0
    return cp.Problem(cp.Minimize(value), flow + rows).solve("CLARABEL"), [row.dual_value for row in rows]


OBJECTIVE = objectives.linear(COST) + objectives.congestion()


@pytest.mark.slow
def test_value_violation_and_multipliers_equal_cvxpys():
    (best, duals), solution = reference(), mc.solve(MDP, NOISE, OBJECTIVE, constraints=limits())
    assert solution.converged and not solution.infeasible and solution.value == pytest.approx(best, abs=2e-4)
    assert solution.violation == pytest.approx(
        max(0, *(float(limit(solution.occupancy).max()) for limit in limits())), abs=1e-6
    )
    assert solution.violation < 1e-4 and [own.shape for own in solution.multipliers] == [(4,), (4, 5), ()]
    assert max(np.max(dual) for dual in duals) > 0.05
    for ours, theirs in zip(solution.multipliers, duals, strict=True):
        np.testing.assert_allclose(ours.ravel(), np.ravel(theirs), atol=0.02)

    free = mc.solve(MDP, NOISE, OBJECTIVE)
    assert (free.violation, free.multipliers, free.infeasible) == (0, (), False) and free.value < best - 0.01
    assert len(solution) == len(free) == 9 and type(solution) is type(free) is mc.Solution


@pytest.mark.parametrize("budget", [0.0, 0.99])
def test_impossible_limits_are_named(budget):
    least = mc.solve(MDP, NOISE, objectives.linear(SPEND)).value
    with pytest.warns(RuntimeWarning, match="no policy meets them"):
        solution = mc.solve(MDP, NOISE, OBJECTIVE, constraints=limits(budget=budget * float(least)))
    assert solution.infeasible and not solution.converged and solution.violation > 0


@pytest.mark.slow
def test_a_batch_of_limits_under_jit_with_their_derivative():
    def optimum(share):
        limit = constraints.custom(lambda share, mu: mu[..., 0] - share, share)
        solution = mc.solve(cell(2), [1.0], objectives.linear([[1.0, 3.0]]), constraints=[limit])
        return solution.value, solution

    (values, solutions), slopes = jax.jit(jax.vmap(jax.value_and_grad(optimum, has_aux=True)))(np.array([0.3, 2, -0.1]))
    np.testing.assert_allclose([values[:2], slopes[:2]], [[2.4, 1], [-2, 0]], atol=2e-3)
    assert (solutions.converged.tolist(), solutions.infeasible.tolist()) == ([True, True, False], [False, False, True])


@pytest.mark.slow
@pytest.mark.parametrize("corner", [False, True])
def test_at_a_temperature_everything_differentiates(x64, corner):
    mdp = random_mdp("mostly_certain")

    def outputs(shift):
        objective = objectives.linear(COST + shift[2] * LOAD) + objectives.congestion()
        if corner:
            objective += objectives.absolute(SPEND, 0.45 + shift[1], 1 + shift[0]) + objectives.peak(COST)
        given = limits(LEVELS + shift[0], BUDGET + shift[1])[: 2 if corner else 3]
        solution = mc.solve(mdp, NOISE, objective, tol=1e-11, temperature=0.1, constraints=given)
        return jnp.concatenate([solution.value[None], solution.occupancy.ravel(), solution.multipliers[0]])

    both = jax.jit(jax.jacrev(lambda shift: (outputs(shift),) * 2, has_aux=True))
    jacobian, values = both(np.zeros(3))
    differences = np.stack([(both(step)[1] - both(-step)[1]) / 2e-4 for step in 1e-4 * np.eye(3)], axis=1)
    np.testing.assert_allclose(jacobian, differences, atol=2e-3 * np.abs(differences).max())
    if not corner:
        assert values[0] == pytest.approx(reference(0.1)[0], abs=1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mc.solve(MDP, NOISE, OBJECTIVE, constraints=[lambda mu: mu]), "constraints.custom"),
        (
            lambda: mc.solve(MDP, NOISE, OBJECTIVE, constraints=[constraints.state_cap([1, 1])]),
            r"limit: got shape \[2\]",
        ),
        (lambda: mc.adaptive_metacurl(MDP, constraints=[constraints.load_cap(LOAD.T, 1)]), "features: got shape"),
        (lambda: constraints.budget(SPEND, np.nan), "limit: got nan"),
        (lambda: constraints.custom(SPEND), "function: got ndarray"),
    ],
)
def test_bad_limits_name_their_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.slow
def test_a_huge_entry_does_not_loosen_a_limit_and_rounding_does_not_make_one_impossible():
    def optimum(spend, limit):
        limits = [constraints.budget([spend], limit)]
        return mc.solve(cell(3), [1.0], objectives.linear([[0.0, 1, 5]]), constraints=limits)

    solution = optimum([2.0, 0, 1e7], 1.0)
    assert solution.converged and solution.value == pytest.approx(0.5, abs=1e-3) and solution.violation < 1e-3
    assert optimum([1.0000001] * 3, 1.0).converged
    with pytest.warns(RuntimeWarning, match="no policy meets"):
        assert optimum([1.00002] * 3, 1.0).infeasible


@pytest.mark.slow
def test_the_solution_under_a_budget_differentiates_by_the_noise(x64):
    """Its unused actions keep a little mass, which must not move the multiplier."""
    mdp, move = random_mdp(), np.array([1e-4, -1e-4, 0])
    (cost, spent, weights), noise = np.random.default_rng(0).random((3, *mdp.shape)), noise_for(mdp, 0, 1)

    def exact(noise, most):
        mu, flow = convex.flow(mdp, noise)
        loss, limit = convex.inner(cost, mu) + cp.sum_squares(mu), convex.inner(spent, mu) <= most
        cp.Problem(cp.Minimize(loss), [*flow, limit]).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
        return mu.value.reshape(mdp.shape)

    most, objective = 0.85 * (exact(noise, 99) * spent).sum(), lambda mu: (cost * mu + mu**2).sum()
    limits = [mc.constraints.budget(spent, most)]
    slope = jax.grad(lambda noise: (weights * mc.solve(mdp, noise, objective, constraints=limits).occupancy).sum())
    change = (weights * (exact(noise + move, most) - exact(noise - move, most))).sum() / 2
    assert float(slope(noise) @ move) == pytest.approx(change, rel=0.01)
