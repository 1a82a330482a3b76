"""`solve` and `solve_from` under equalities, against CVXPY."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests import convex, hard_equalities
from tests.problems import cell, noise_for, policy_for, random_mdp

MDP = random_mdp("mostly_certain")
NOISE, (COST, LOAD, SPEND) = noise_for(MDP), np.random.default_rng(0).random((3, 5, 3))
USUAL = np.asarray(mc.occupancy(MDP, NOISE, policy_for(MDP)), float)
LEVELS, BUDGET = (USUAL * LOAD).sum((1, 2)), float((USUAL * SPEND).sum())
OBJECTIVE = objectives.linear(COST) + objectives.congestion()


def misses(features, levels, mu):
    return jnp.sum(features * mu, axis=(1, 2)) - levels


def solved(features=LOAD, levels=LEVELS, budget=BUDGET, **options):
    given = [constraints.equal(misses, features, levels), constraints.budget(SPEND, budget)]
    return mc.solve(MDP, NOISE, OBJECTIVE, constraints=given, **options)


def reference():
    mu, flow = convex.flow(MDP, NOISE)
    rows = [cp.reshape(mu, (4, 15), "C") @ LOAD.ravel() == LEVELS, convex.inner(np.tile(SPEND, (4, 1)), mu) <= BUDGET]
    value = convex.inner(np.tile(COST, (4, 1)), mu) + cp.sum_squares(cp.sum(mu, 1))
    return cp.Problem(cp.Minimize(value), flow + rows).solve("CLARABEL"), rows[0].dual_value


@pytest.mark.parametrize("unit", [1.0, -1.0, 1e-9, 1e9])
@pytest.mark.slow
def test_value_violation_and_signed_multipliers_equal_cvxpys(unit):
    (best, duals), solution = reference(), solved(unit * LOAD, unit * LEVELS)
    assert solution.converged and abs(solution.value - best) <= solution.gap + 2e-6 and solution.gap < 1e-3
    missed = np.abs((np.asarray(solution.occupancy, float) * LOAD).sum((1, 2)) - LEVELS).max()
    assert missed < 2e-6 and np.abs(duals).max() > 0.1
    np.testing.assert_allclose(unit * solution.multipliers[0], duals, atol=0.02)


@pytest.mark.parametrize("max_iter", [0, 1, 4, 10, 30])
def test_the_gap_of_an_unfinished_search_bounds_the_error_on_both_sides(max_iter):
    solution = solved(max_iter=max_iter)
    assert abs(solution.value - reference()[0]) <= solution.gap + 2e-6


@pytest.mark.parametrize(("levels", "budget"), [(LEVELS + 1, np.inf), (LEVELS - 1, np.inf), (LEVELS, 0.5 * BUDGET)])
def test_impossible_equalities_are_named_and_the_violation_is_the_miss(levels, budget):
    with pytest.warns(RuntimeWarning, match="no policy meets them"):
        solution = solved(levels=levels, budget=float(budget))
    over = np.sum(solution.occupancy * SPEND) - budget
    assert solution.infeasible and not solution.converged
    np.testing.assert_allclose(solution.violation, max(abs(misses(LOAD, levels, solution.occupancy)).max(), over), 1e-5)


def test_an_equality_that_always_holds_changes_nothing():
    solution = solved(np.ones((5, 3)), np.ones(4))
    assert solution.converged and solution.violation < 1e-4
    assert solution.value == pytest.approx(float(solved(0 * LOAD, 0 * LEVELS).value), abs=2e-4)


@pytest.mark.slow
def test_a_target_for_the_last_state_is_met_up_to_the_edge_of_what_is_possible():
    end = objectives.terminal(np.arange(5.0))
    table = np.zeros(MDP.shape)
    table[-1] = np.asarray(MDP.next_state) @ NOISE[-1]
    least, most = (sign * float(mc.solve(MDP, NOISE, objectives.linear(sign * table)).value) for sign in (1, -1))
    for target in np.linspace(least, most, 4).tolist():
        solution, (mu, flow) = (
            mc.solve(MDP, NOISE, OBJECTIVE, constraints=[constraints.equal(end - target)]),
            convex.flow(MDP, NOISE),
        )
        value = convex.inner(np.tile(COST, (4, 1)), mu) + cp.sum_squares(cp.sum(mu, 1))
        best = cp.Problem(cp.Minimize(value), [*flow, cp.abs(convex.inner(table, mu) - target) <= 1e-6]).solve(
            "CLARABEL"
        )
        assert solution.converged and solution.value == pytest.approx(best, abs=1e-3)
        assert np.sum(table * solution.occupancy) == pytest.approx(target, abs=2e-5)


@pytest.mark.slow
def test_a_plan_delivers_what_the_past_has_left_or_as_much_as_its_cap_allows():
    mdp, prices = mc.MDP([[[0], [0]]], [1.0], horizon=3), objectives.linear([[[0.0, 1]], [[0, 3]], [[0, 2]]])
    past = np.array([[[0.75, 0.25]], [[0, 0]], [[0, 0]]])

    def plan(energy, **options):
        given = [constraints.equal(lambda mu: jnp.stack([mu[:, 0, 1].sum() - energy, mu[0, 0, 1] - 0.5]))]
        given += [constraints.load_cap([[0.0, 1]], 0.8)]
        return mc.solve_from(mdp, [1.0], prices, 1, [1.0], constraints=given, **options)

    for energy, shares in [(1.25, [0.2, 0.8]), (0.1, [0, 0]), (2.5, [0.8, 0.8])]:
        found = plan(energy, past=past)
        np.testing.assert_allclose(found.policy[1:, 0, 1], shares, atol=2e-3)
        assert found.converged and found.violation == pytest.approx(max(0.25, energy - 1.85), abs=4e-3)
    assert plan(1.25, past=past).multipliers[0][0] == pytest.approx(-3, abs=0.02)
    with pytest.raises(ValueError, match="past: an equality depends"):
        plan(1.25)


@pytest.mark.slow
def test_derivatives_by_the_targets_and_the_features_equal_differences(x64):
    mdp = random_mdp("mostly_certain")

    def outputs(shift, temperature):
        given = [constraints.equal(misses, LOAD + shift[0] * SPEND, LEVELS + shift[1] * np.arange(4))]
        objective = objectives.linear(COST) + objectives.custom(lambda mu: 3 * jnp.sum(mu**2))
        solution = mc.solve(mdp, NOISE, objective, tol=1e-11, temperature=temperature, constraints=given)
        return (jnp.concatenate([solution.value[None], solution.occupancy.ravel(), solution.multipliers[0]]),) * 2

    both = jax.jit(jax.jacrev(outputs, has_aux=True))
    for temperature in (0.1, 0.0):
        steps = 1e-4 * np.eye(2)
        differences = np.stack([(both(step, temperature)[1] - both(-step, temperature)[1]) / 2e-4 for step in steps], 1)
        np.testing.assert_allclose(both(np.zeros(2), temperature)[0], differences, rtol=5e-3, atol=5e-3)


@pytest.mark.slow
def test_a_function_that_is_not_affine_is_refused_or_under_a_trace_gets_no_certificate():
    curved, cost = constraints.equal(lambda mu: mu[0, 0, 0] ** 2 - 0.25), objectives.linear([[1.0, 2.0]])
    with pytest.raises(ValueError, match="entry 0 is an equality whose function is not affine"):
        mc.solve(cell(2), [1.0], cost, constraints=[curved])
    traced = jax.jit(lambda cost: mc.solve(cell(2), [1.0], cost, constraints=[curved]))(cost)
    assert traced.gap == np.inf and not traced.converged and not traced.infeasible


@pytest.mark.parametrize(
    "function",
    [lambda mu: jax.nn.relu(mu[..., 0] - 0.9), lambda mu: jnp.round(mu[..., 0]), objectives.entropy() + 0.5],
)
def test_a_learner_refuses_a_corner_a_step_and_a_curved_objective(function):
    with pytest.raises(ValueError, match="not affine"):
        mc.adaptive_metacurl(cell(2), constraints=[constraints.equal(function)])


@pytest.mark.slow
def test_claims_about_hard_equalities_hold():
    structure = hard_equalities.structure(1)
    claims = [hard_equalities.claim(*structure, case, (1, draw)) for draw, case in enumerate(hard_equalities.CASES)]
    claims = [claim for claim in claims if claim is not None]
    assert all(claim.gap_holds and not claim.is_false for claim in claims)
    assert sum(claim.settled for claim in claims) >= 8
