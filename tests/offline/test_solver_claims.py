"""Problems on which a solver is tempted to claim too much, each with its answer in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from metacurl_jax.pool import backend
from tests import hard_limits
from tests.problems import cell, noise_for, random_mdp

slow = pytest.mark.slow
SQUARES = objectives.custom(lambda mu: jnp.sum(mu**2))


def within_budget(spend, limit):
    limits = [constraints.budget(np.array([spend]), limit)]
    return mc.solve(cell(3), [1.0], objectives.linear([[0.0, -1, 0]]), constraints=limits)


@pytest.mark.parametrize(
    ("spend", "limit", "value"),
    [
        ([-0.5, 0.5, 1e4], 0, -0.5),
        ([-0.5, 0.5, 1e9], 0, -0.5),
        ([1e4, 1e4 + 1, 1e4], 1e4 + 0.5, -0.5),
        ([-1e6, -1e6 + 1, -1e6], -1e6 + 0.5, -0.5),
        ([0, 1e-6, 0], 1e-7, -0.1),
        ([0, 1, 1e6], 0, 0),
        ([0.5, 1, 1e4], 0.5, 0),
        ([1.0000001] * 3, 1, -1),
    ],
)
def test_a_limit_is_judged_by_what_is_spent(spend, limit, value):
    solution = within_budget(spend, limit)
    assert solution.converged and solution.value == pytest.approx(value, abs=2e-4)


@pytest.mark.parametrize(("spend", "limit"), [([0.5, 1, 1e4], 0), ([0.5, 1, 1e4], 0.4999), ([1e4 + 1] * 3, 1e4)])
def test_an_impossible_limit_is_proved_so_beside_any_entry(spend, limit):
    with pytest.warns(RuntimeWarning, match="no policy meets"):
        solution = within_budget(spend, limit)
    assert solution.infeasible and not solution.converged


def risky(chance, anyway=0.0):
    """Action 1 saves 1, and adds a `chance` of state 1 to that which there is `anyway`."""
    table = np.array([[[0, 0, 1], [0, 1, 1]], [[1, 1, 1], [1, 1, 1]]])
    cost = np.array([[[0, -1.0], [0, 0]], [[0, 0], [0, 0]]])
    return mc.MDP(table, [1.0, 0], 2), [1 - chance - anyway, chance, anyway], objectives.linear(cost)


@slow
@pytest.mark.parametrize(
    ("chance", "anyway", "share"), [(1e-3, 0, 0.1), (1e-7, 0, 0.1), (1e-3, 0, 0), (1e-3, 0.5, 0.1)]
)
def test_a_cap_on_a_rare_event_is_kept(chance, anyway, share):
    problem, cap = risky(chance, anyway), [constraints.state_cap([np.inf, anyway + share * chance])]
    for solution in (mc.solve(*problem, constraints=cap), mc.solve_from(*problem, 0, [1.0, 0], constraints=cap)):
        assert solution.policy[0, 0, 1] == pytest.approx(share, abs=1e-3)
        assert solution.converged or anyway  # On top of 0.5, float32 resolves the chance too coarsely for a proof.


def test_a_plan_needs_the_past_of_a_budget_or_a_peak():
    mdp, noise, objective = risky(0.1)
    with pytest.raises(ValueError, match="past: a budget"):
        mc.solve_from(mdp, noise, objective, 1, [1.0, 0], constraints=constraints.budget(np.ones((2, 2)), 1))
    with pytest.raises(ValueError, match="past: a peak"):
        mc.solve_from(mdp, noise, objectives.peak(np.ones((2, 2))), 1, [1.0, 0])


@slow
def test_a_plan_keeps_one_limit_though_another_is_impossible():
    limits = [constraints.state_cap([np.inf, 1e-4]), constraints.budget([[[1, 1], [1, 1]], [[0.5, 1], [0.5, 1e4]]], 0)]
    plan = mc.solve_from(*risky(1e-3), 0, [1.0, 0], constraints=limits)
    assert plan.policy[0, 0, 1] == pytest.approx(0.1, abs=1e-3) and plan.violation == pytest.approx(1.5, abs=2e-3)


@slow
def test_a_peak_that_the_past_has_set_does_not_outbid_an_impossible_limit():
    """Action 1 spends less, and would raise the peak above the past's."""
    mdp, past = mc.MDP(np.zeros((1, 2, 1), int), [1.0], 2), np.array([[[0.3, 0.7]], [[0, 0]]])
    limit = constraints.budget([[[0.0, 0]], [[2, 1]]], 0.5)
    plan = mc.solve_from(mdp, [1.0], 1e5 * objectives.peak([[0, 1.0]]), 1, [1.0], past, constraints=limit)
    assert plan.violation == pytest.approx(0.5, abs=2e-3)


@slow
def test_a_plan_keeps_a_limit_that_only_an_unlikely_path_meets():
    mdp = mc.MDP.from_function(
        lambda n, x, a, e: (x + 1) % 16 * (a == 1), np.eye(16)[0], horizon=16, actions=4, outcomes=1
    )
    arrival = constraints.custom(lambda mu: 0.5 - mu[-1, -1].sum())
    plan = mc.solve_from(
        mdp, [1.0], objectives.linear(np.tile([0, 1.0, 0, 0], (16, 1))), 0, mdp.initial, constraints=arrival
    )
    assert plan.converged and plan.value == pytest.approx(7.5, rel=1e-3)


@slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3])
def test_claims_about_random_hard_limits_hold(seed):
    families, form, later = hard_limits.structure(seed)
    cases = hard_limits.cases_of(form, later)
    claims = [hard_limits.claim(families, form, later, case, (seed, at)) for at, case in enumerate(cases)]
    assert all(claim.gap_holds and not claim.is_false for claim in claims)
    assert sum(not claim.settled for claim in claims) <= 1


@pytest.mark.parametrize(
    "objective",
    [
        -1 * objectives.entropy(),
        pytest.param(-objectives.tracking([[1.0, 0, -1]], 0.0), marks=slow),
        pytest.param(1e6 * objectives.tracking([[1.0, 0, 0]], 0.2) - objectives.entropy(), marks=slow),
    ],
)
def test_a_subtracted_convex_term_is_refused(objective):
    with pytest.raises(ValueError, match="not convex"):
        mc.solve(cell(3), [1.0], objective)
    solution = jax.jit(mc.solve)(cell(3), jnp.ones(1), objective)
    assert not solution.converged and solution.gap == np.inf


@slow
def test_a_convex_sum_may_subtract_a_term():
    solution = mc.solve(cell(2), [1.0], 2 * objectives.entropy() - objectives.kl([[0.2, 0.8]]))
    assert solution.converged and solution.policy[0, 0, 0] == pytest.approx(0.8, abs=1e-3)


def two_roads(mu):
    """Selfish drivers all take the road that jams, and pay 1. Half of them on each would pay 0.75."""
    return mu[0, 0, 0] + mu[0, 0, 1] * jax.lax.stop_gradient(mu[0, 0, 1])


@pytest.mark.parametrize("function", [two_roads, pytest.param(lambda mu: -jnp.sum(mu**2), marks=slow)])
def test_no_certificate_for_a_function_that_dips_below_its_tangent(function):
    with pytest.warns(RuntimeWarning, match="nothing is proved"):
        solution = mc.solve(cell(2), [1.0], function)
    assert not solution.converged and solution.gap == np.inf


@slow
def test_nothing_is_claimed_of_a_concave_limit_or_of_the_rest_of_a_game():
    with pytest.warns(RuntimeWarning, match="nothing is proved"):
        limit = constraints.custom(lambda mu: 0.9 - jnp.sum(mu**2))
        solution = mc.solve(cell(2), [1.0], objectives.entropy(), constraints=limit)
    assert not solution.converged and not solution.infeasible
    with pytest.warns(RuntimeWarning, match="nothing is proved"):
        assert not mc.solve_from(cell(2), [1.0], two_roads, 0, [1.0]).converged


@pytest.mark.parametrize(("factor", "action"), [(0.9, 1), (0.4, 0), (0.0, 0)])
def test_a_discount_holds_where_its_powers_underflow(factor, action):
    """Action 1 costs 1 now, and spares a cost of 2 at the next step."""
    mdp = mc.MDP(np.indices((2, 2, 1))[1], [1.0, 0], 1200)
    objective = objectives.linear([[2.0, 3], [0, 1]]) + objectives.terminal([2.0, 0])
    solution = mc.solve(mdp, [1.0], objectives.discounted(objective, factor))
    assert solution.converged and (solution.policy[..., action] == 1).all()


@slow
def test_late_steps_of_a_discounted_curved_loss_are_solved_too():
    mdp = mc.MDP(np.zeros((1, 2, 1), int), [1.0], 1200)
    objective = objectives.discounted(objectives.linear([[1.0, 0]]) + objectives.entropy(), 0.9)
    for solution in (mc.solve(mdp, [1.0], objective), mc.solve_from(mdp, [1.0], objective, 1000, [1.0])):
        np.testing.assert_allclose(solution.policy[1000:, 0, 0], 1 / (1 + np.e), atol=3e-3)


def first_share(t, curved=SQUARES, **options):
    return mc.solve(cell(2), [1.0], objectives.linear(t * jnp.array([[1.0, 0]])) + curved, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("t", "slope"), [(0.5, -0.25), (3.0, 0.0)])
def test_a_unique_optimum_differentiates_at_temperature_zero(t, slope):
    assert jax.grad(lambda t: first_share(t).occupancy[0, 0, 0])(t) == pytest.approx(slope, abs=1e-4)


@slow
def test_the_value_has_its_second_derivative_at_temperature_zero():
    assert jax.hessian(lambda t: first_share(t).value)(0.5) == pytest.approx(-0.25, abs=1e-4)


@slow
def test_an_optimum_that_is_not_unique_has_only_the_derivative_of_its_value():
    def solved(t):
        return mc.solve(cell(3), [1.0], objectives.tracking([[1.0, 0, 0]], t) + objectives.linear([[0.1, 0, 0]]))

    with pytest.raises(ValueError, match="temperature"):
        jax.grad(lambda t: solved(t).occupancy[0, 0, 1])(0.5)
    assert np.isnan(jax.jit(jax.grad(lambda t: solved(t).occupancy[0, 0, 1]))(0.5))
    slope, _ = jax.grad(lambda t: (lambda found: (found.value, found))(solved(t)), has_aux=True)(0.5)
    assert slope == pytest.approx(0.1, abs=1e-3)


@slow
def test_a_perfect_fit_follows_its_target():
    def fitted(t):
        target = jnp.array([[t, 0.9 - t, 0.1]])
        return mc.solve(cell(3), [1.0], lambda mu: jnp.sum((mu - target) ** 2)).occupancy[0, 0]

    np.testing.assert_allclose(jax.jacfwd(fitted)(0.7), [1, -1, 0], atol=1e-3)


@slow
def test_a_search_that_was_cut_short_gives_no_derivative_of_the_wrong_actions():
    assert np.isnan(jax.jit(jax.grad(lambda t: first_share(t, max_iter=0, start=[[[0.9, 0.1]]]).policy[0, 0, 0]))(2.5))


@slow
def test_a_linear_programme_moves_with_its_limit():
    def share(limit):
        limits = [constraints.budget([[0, 2.0, 5]], limit)]
        return mc.solve(cell(3), [1.0], objectives.linear([[0, -1.0, -2]]), constraints=limits).occupancy[0, 0]

    np.testing.assert_allclose(jax.jacrev(share)(1.0), [-0.5, 0.5, 0], atol=1e-3)


@slow
def test_at_temperature_zero_the_derivative_is_that_of_differences(x64):
    mdp, rng = random_mdp("mostly_certain"), np.random.default_rng(0)
    (cost, move, probe), noise, other = rng.normal(size=(3, *mdp.shape)), noise_for(mdp), noise_for(mdp, 5)

    @jax.jit
    @jax.value_and_grad
    def outputs(shift):
        objective = objectives.linear(0.3 * cost + shift[0] * move) + SQUARES
        return jnp.sum(probe * mc.solve(mdp, noise + shift[1] * (other - noise), objective, tol=1e-12).occupancy)

    at = np.array([0.0, 0.3])
    differences = [(outputs(at + step)[0] - outputs(at - step)[0]) / 4e-3 for step in 2e-3 * np.eye(2)]
    np.testing.assert_allclose(outputs(at)[1], differences, rtol=1e-3)


def test_a_users_products_are_taken_at_full_precision():
    objective = objectives.custom(lambda mu: jnp.sum((mu[0] @ jnp.ones((2, 2))) ** 2))
    text = jax.jit(jax.grad(objective)).lower(jnp.ones((1, 2, 2))).as_text()
    assert text.count("dot_general") == text.count("precision = [HIGHEST, HIGHEST]") == 2


def test_the_passes_follow_the_default_device(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    chosen = []
    for device in (None, "cpu", jax.devices("cpu")[0]):
        with jax.default_device(device):
            chosen.append(backend.is_cpu())
    assert chosen == [False, True, True]
