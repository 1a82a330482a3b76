"""A learner under equalities, with inequalities beside them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from metacurl_jax.offline.limit_scales import as_penalty
from metacurl_jax.offline.projection import Projection, Targets, project
from metacurl_jax.pool import Table, kernel_of, single
from tests.learning import KEY, assert_same_bits
from tests.problems import noise_for, policy_for, random_mdp

# A store of five levels. Action 1 adds one, and outcome 1 takes one.
LEVEL, CHARGING, DRAWN = np.indices((5, 2, 2))
STORE = mc.MDP(np.clip(LEVEL + CHARGING - DRAWN, 0, 4), np.eye(5)[1], horizon=6)
POWER, LAW, EPISODES = 1.0 * CHARGING[..., 0], np.array([0.7, 0.3]), 60
PRICES = objectives.linear(np.array([3.0, 1, 2, 5, 4, 6])[:, None, None] * POWER)
WORLD = mc.Scenario(STORE, mc.scenarios.constant(LAW, EPISODES), mc.scenarios.constant(PRICES, EPISODES))
LAST_LEVEL = objectives.terminal(np.arange(5.0))


def learner_with(limits):
    parts = {"experts": [mc.experts.PlanOnLast()], "estimator": mc.estimators.empirical()}
    return mc.adaptive_metacurl(STORE, constraints=limits, **parts)


@pytest.mark.slow
def test_every_policy_meets_the_target_under_the_estimate_or_comes_as_close_as_its_cap_allows(tmp_path):
    def limits(target):
        return [constraints.equal(LAST_LEVEL - np.float32(target)), constraints.load_cap(POWER, 0.7)]

    def play(target):
        learner = learner_with(limits(target))
        result = mc.run(learner, KEY, WORLD.objectives, WORLD.observe(KEY, 50), WORLD.noise, True, record=estimate)
        mus = jax.vmap(mc.occupancy, (None, 0, 0))(STORE, result.records, result.policies)
        levels = jax.vmap(lambda law, mu: objectives.expected(LAST_LEVEL, STORE, law)(mu))(result.records, mus)
        assert result.skipped == 0 and (mus * POWER[None, None]).sum((2, 3)).max() < 0.7 + 1e-4
        return learner, result, levels

    estimate = learner_with(limits(0)).estimate
    learner, result, levels = play(1.8)
    best = mc.regret.optimal_losses(STORE, WORLD.noise, WORLD.objectives, constraints=limits(1.8))
    np.testing.assert_allclose(levels, 1.8, atol=2e-5)
    assert result.loss[-20:].mean() == pytest.approx(float(best[-1]), rel=0.03)

    most = -mc.solve(STORE, LAW, -LAST_LEVEL, constraints=limits(0)[1:]).value
    assert play(3.9)[2][-20:].mean() == pytest.approx(float(most), abs=0.05)

    mc.save(tmp_path / "state", result.state)
    assert_same_bits(mc.load(tmp_path / "state", like=jax.eval_shape(learner.init, KEY)), result.state)
    other = learner_with([constraints.budget(LAST_LEVEL, 1.8), limits(0)[1]])
    with pytest.raises(ValueError, match="its constraints"):
        mc.load(tmp_path / "state", like=jax.eval_shape(other.init, KEY))


@pytest.mark.slow
def test_the_projection_differentiates_by_its_policy_its_targets_and_the_noise(x64):
    mdp, load = random_mdp("pinned"), np.random.default_rng(0).random((5, 3))
    levels = (mc.occupancy(mdp, noise_for(mdp), policy_for(mdp, 2)) * load[None]).sum((1, 2))[1:]

    def projected(shift):
        kernel = kernel_of(mdp, (1 - shift[0]) * noise_for(mdp) + shift[0] / 3)
        limit = constraints.equal(lambda load, mu: jnp.sum(mu[1:] * load, (1, 2)) - levels, load + shift[1])
        policy, ones = Table.of((1 - shift[2]) * policy_for(mdp) + shift[2] * policy_for(mdp, 3)), jnp.ones(3)
        penalties = [as_penalty(own, mdp) for own in constraints.excess_functions(limit)]
        targets = Targets(mdp, kernel, penalties, 0 * ones, ones, ones, 1e-13 * ones)
        mu = project(Projection(), targets, policy, single.occupancy(mdp, kernel, policy))[1].array()
        return mu, (mu, limit(mu))

    both = jax.jit(jax.jacrev(projected, has_aux=True))
    jacobian, (_, misses) = both(np.zeros(3))
    differences = np.stack([(both(step)[1][0] - both(-step)[1][0]) / 2e-5 for step in 1e-5 * np.eye(3)], axis=-1)
    assert np.abs(misses).max() < 1e-12
    np.testing.assert_allclose(jacobian, differences, atol=1e-5)
