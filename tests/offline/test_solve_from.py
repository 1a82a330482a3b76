"""Planning the rest of an episode."""

import cvxpy as cp
import numpy as np
import pytest

import metacurl_jax as mc
from tests import convex
from tests.learning import KEY, compilations
from tests.problems import cell, noise_for, policy_for, random_mdp


def situation(kind, step, agents=7):
    """An MDP, its noise, and a small fleet that has come as far as `step`."""
    mdp = random_mdp(kind, horizon=5)
    noise = noise_for(mdp)
    mu = np.asarray(mc.play_fleet(KEY, mdp, noise, policy_for(mdp), agents).occupancy, float)
    return mdp, noise, mu[step].sum(-1), np.where(np.arange(5)[:, None, None] < step, mu, np.nan)


def rest_in_cvxpy(mdp, noise, step, fleet, past):
    """The whole episode's occupancy `[N·X, A]`, with its remaining steps as a shorter MDP's flow."""
    table, allowed = (
        np.broadcast_to(*pair)[step:] for pair in ((mdp.next_state, (*mdp.shape, 3)), (mdp.allowed, mdp.shape))
    )
    if step == 0 and mdp.initial.ndim == 2:
        fleet = fleet[:, None] * mdp.initial / mdp.initial.sum(-1, keepdims=True)
    mu, constraints = convex.flow(mc.MDP(table, fleet, allowed=allowed), noise[step:])
    return cp.vstack([past[:step].reshape(-1, mdp.num_actions), mu]) if step else mu, constraints


def loads(features, mu):
    return cp.sum(cp.reshape(cp.multiply(np.tile(features, (5, 1)), mu), (5, -1), order="C"), axis=1)


@pytest.mark.parametrize("kind", ["sparse", "varying", "pinned"])
@pytest.mark.slow
def test_the_rest_is_planned_as_a_convex_solver_does_by_one_program(kind):
    rng = np.random.default_rng(4)
    cost, features = 0.2 * rng.random((5, 5, 3)), rng.random((5, 3))
    objective = mc.objectives.linear(cost) + 3 * mc.objectives.peak(features)
    for step in range(5):
        mdp, noise, fleet, past = situation(kind, step)
        with compilations() as programs:
            plan = mc.solve_from(mdp, noise, objective, step, fleet, past)
        assert not (step and programs)
        mu, constraints = rest_in_cvxpy(mdp, noise, step, fleet, past)
        best = cp.Problem(cp.Minimize(convex.inner(cost, mu) + 3 * cp.max(loads(features, mu))), constraints).solve()
        assert plan.converged and plan.value == pytest.approx(best, rel=5e-4)
        np.testing.assert_allclose(plan.occupancy[:step], past[:step], rtol=1e-6)
        np.testing.assert_allclose(plan.occupancy[step], fleet[:, None] * plan.policy[step], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("step", [0, 2, 3])
def test_a_budget_is_what_the_past_has_left_and_a_broken_cap_binds_the_future(step):
    mdp, noise, fleet, past = situation("sparse", step)
    spend, load = np.tile([0.0, 1.0, 0.2], (5, 1)), np.tile([0.0, 0.0, 1.0], (5, 1))
    cost = -np.broadcast_to(spend + load, mdp.shape) * np.linspace(1, 2, 5)[:, None, None]
    budget = np.nansum(past * spend) + 0.5
    limits = [mc.constraints.budget(spend, budget), mc.constraints.load_cap(load, 0.1)]
    plan = mc.solve_from(mdp, noise, mc.objectives.linear(cost), step, fleet, past, constraints=limits)
    mu, constraints = rest_in_cvxpy(mdp, noise, step, fleet, past)
    constraints += [cp.sum(loads(spend, mu)) <= budget, loads(load, mu)[step:] <= 0.1]
    assert plan.value == pytest.approx(cp.Problem(cp.Minimize(convex.inner(cost, mu)), constraints).solve(), rel=2e-3)
    assert max(limits[0](plan.occupancy), limits[1](plan.occupancy)[step:].max()) < 1e-3
    broken = (past[:step] * load).sum((1, 2)).max(initial=0.1) - 0.1
    assert plan.violation == pytest.approx(broken, abs=1e-3) and (broken > 0) == (step > 0)


@pytest.mark.slow
def test_an_overspent_budget_is_exceeded_no_further():
    mdp, noise, fleet, past = situation("sparse", 3)
    spend = np.tile([0.0, 1.0, 1.0], (5, 1))
    limits = [mc.constraints.budget(spend, 0.1)]
    plan = mc.solve_from(mdp, noise, mc.objectives.linear(-spend), 3, fleet, past, constraints=limits)
    assert plan.violation == pytest.approx(np.nansum(past * spend) - 0.1, abs=1e-2)


def test_what_was_done_in_the_past_is_made_up_for():
    """Two steps should total 1.2 of action 1, and the first gave 0.5."""
    mdp, past = mc.MDP(np.zeros((1, 2, 1), int), [1.0], horizon=2), np.full((2, 1, 2), 0.5)
    plan = mc.solve_from(mdp, [1.0], lambda mu: (mu[..., 1].sum() - 1.2) ** 2, 1, [1.0], past)
    np.testing.assert_allclose(plan.policy[1, 0], [0.3, 0.7], atol=1e-3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [((1, [1.0]), "step"), ((0.5, [1.0]), "step"), ((0, [0.5]), "fleet"), ((0, [1.0], np.zeros((2, 1, 2))), "past")],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=f"^{message}"):
        mc.solve_from(cell(2), [1.0], mc.objectives.entropy(), *arguments)
