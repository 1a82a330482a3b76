"""`solve(cyclic=True)` against CVXPY, closed forms and finite differences."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests import repeating
from tests.problems import random_mdp
from tests.repeating import WORLDS, Task


def check(w, task, solution=None):
    found = repeating.claim(w, task, solution)
    assert found.settled and found.gap_holds and not found.is_false, found
    assert found.infeasible or (found.miss < 1e-5 and found.drift < 1e-3), found
    return found


@pytest.mark.parametrize("world", WORLDS)
@pytest.mark.slow
def test_it_finds_the_best_repeating_plan(world):
    w = world(np.random.default_rng(0), 5)
    check(w, repeating.priced_tracking(w))


@pytest.mark.slow
def test_it_takes_a_start_and_costs_of_the_noise_and_keeps_a_limit_or_proves_it_impossible():
    w = repeating.scattered(np.random.default_rng(3), 3)
    cost, end = w.rng.normal(size=w.table.shape), w.rng.normal(size=w.states)
    mean = np.einsum("nxae,ne->nxa", cost, w.noise)
    mean[-1] += w.kernel[-1] @ end
    objective = objectives.outcome_cost(cost) + objectives.terminal(end)
    least, most = w.minimum(cp.sum(w.loads)), -w.minimum(-cp.sum(w.loads))

    def delivering(energy):
        limits = [constraints.equal(objectives.linear(w.load) - float(energy))]
        return mc.solve(w.mdp, w.noise, objective, start=w.mdp.uniform_policy(), constraints=limits, cyclic=True)

    best, miss = delivering((least + most) / 2), cp.sum(w.loads) - (least + most) / 2
    check(w, Task({}, repeating.inner(mean, w.mu), (miss, -miss)), best)
    assert len(best.multipliers) == 1 and best.violation < 1e-5
    with pytest.warns(RuntimeWarning, match="no repeating plan meets them all"):
        assert delivering(least - 0.01).infeasible


def test_a_fleet_that_starts_elsewhere_joins_the_cycle():
    """Levels 0 to 2 are best, and leaving the others takes a toll that is more than many days' loss."""
    w = repeating.battery(np.random.default_rng(0), 5)
    levels, price = np.arange(w.states)[:, None], np.array([1.0, 1, 3, 3, 2])[:, None, None]
    cost = price * w.load + 0.01 * (levels > 2) + 2 * (levels > 2) * np.abs(w.load)
    objective = objectives.tracking(w.load, np.zeros(5), 0.01) + objectives.linear(cost)
    best = repeating.solved(w.table, w.allowed, w.noise, {"objective": objective})
    assert best.converged and best.initial[3:].sum() < 1e-6
    assert w.after(best.policy, np.ones(w.states) / w.states, 30)[3:].sum() < 1e-6
    assert best._fields[: len(mc.Solution._fields)] == mc.Solution._fields


@pytest.mark.slow
def test_each_kind_repeats_by_itself_and_the_value_differentiates_by_shares_and_noise():
    """Under a linear cost the kinds are independent, so the fleet's value is the mean of theirs."""
    rng = np.random.default_rng(4)
    kinds = w, _ = repeating.ring(rng, 3), repeating.islands(rng, 3)
    costs, shares = rng.random((2, *w.shape)), np.array([0.3, 0.7])

    def value(shares, noise):
        fleet = mc.mixed_fleet([own.mdp for own in kinds], shares)
        best = mc.solve(fleet, (noise, kinds[1].noise), objectives.linear(fleet.join(list(costs))), cyclic=True)
        return best.value, best

    (by_shares, by_noise), best = jax.grad(value, (0, 1), has_aux=True)(shares, w.noise)
    values = np.array([own.minimum(repeating.inner(cost, own.mu)) for own, cost in zip(kinds, costs, strict=True)])
    np.testing.assert_allclose([best.value, *np.diff(by_shares)], [shares @ values, *np.diff(values)], atol=5e-4)
    np.testing.assert_allclose(best.initial.reshape(2, -1).sum(1), shares, rtol=1e-5)

    relative = ahead = np.asarray(best.relative_values[: w.states], float)
    for step in reversed(range(3)):
        ahead = (costs[0, step] + w.kernel[step] @ ahead).min(-1)
    np.testing.assert_allclose(ahead - relative, values[0], rtol=1e-3)  # Bellman's equation.
    assert abs(best.initial[: w.states] @ relative) < 1e-4

    change = 1e-3 * w.noise * (rng.random(w.noise.shape) - 0.5)
    change[:, 0] -= change.sum(1)
    moved = [repeating.World(rng, w.table, w.allowed, w.noise + sign * change, w.load) for sign in (1, -1)]
    above, below = (own.minimum(repeating.inner(costs[0], own.mu)) for own in moved)
    np.testing.assert_allclose(np.sum(by_noise * change), shares[0] * (above - below) / 2, rtol=2e-2)


@pytest.mark.slow
def test_the_solution_differentiates_where_it_is_unique_and_is_refused_elsewhere():
    def probed(shift, temperature, table, allowed, noise, load, target, probe):
        moved = noise + shift[0] * np.array([[1.0, -1, 0]])
        objective = objectives.tracking(load, target + shift[1])
        best = mc.solve(
            mc.MDP(table, np.eye(16)[0], allowed=allowed), moved, objective, temperature=temperature, cyclic=True
        )
        return jnp.stack([best.value, jnp.sum(probe * best.occupancy), best.relative_values[0]])

    def exactly(w, shift, temperature, target, probe):
        w = repeating.World(w.rng, w.table, w.allowed, w.noise + shift[0] * np.array([1.0, -1, 0]), w.load)
        entropy = cp.sum(cp.rel_entr(w.mu, cp.vstack([w.laws] * w.actions).T))
        value = w.minimum(cp.sum_squares(w.loads - target - shift[1]) / 2 + temperature * entropy)
        return np.array([value, np.sum(probe.reshape(w.mu.shape) * w.mu.value)])

    jacobian = jax.jit(jax.jacrev(probed))
    for world, temperature in ((repeating.scattered, 0.1), (repeating.tank, 0.1), (repeating.battery, 0.0)):
        w = world(np.random.default_rng(5), 3)
        target, probe = w.target() / 4, w.rng.normal(size=w.shape)
        found = jacobian(np.zeros(2), temperature, w.table, w.allowed, w.noise, w.load, target, probe)
        assert np.isfinite(found[0]).all() and np.isnan(found[2]).all()
        if temperature == 0:  # Many plans follow the curve.
            assert np.isnan(found[1]).all()
            continue
        above, below = (
            [exactly(w, step, temperature, target, probe) for step in size * np.eye(2)] for size in (1e-3, -1e-3)
        )
        np.testing.assert_allclose(found[:2], (np.array(above) - below).T / 2e-3, rtol=3e-2, atol=3e-3)


def test_bad_arguments_are_named():
    pinned, free, objective = random_mdp("pinned"), random_mdp(), objectives.entropy()
    with pytest.raises(ValueError, match=r"cyclic: the start is free, but mdp.initial has shape \[5, 3\]"):
        mc.solve(pinned, np.ones(3) / 3, objective, cyclic=True)
    with pytest.raises(ValueError, match="cyclic: got str, expected True or False"):
        mc.solve(free, np.ones(3) / 3, objective, cyclic="no")
