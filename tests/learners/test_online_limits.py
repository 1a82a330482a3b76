"""A learner's limits: the safe policy, the margin for the error of its estimate, and entries of any scale."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import constraints, estimators, objectives
from metacurl_jax.envs import inventory
from metacurl_jax.estimators.base import Uncertainty
from metacurl_jax.learners.margin import margins
from metacurl_jax.offline.limit_scales import LimitScales, residuals
from metacurl_jax.offline.safe_policy import Limits, SafePolicy, renew
from metacurl_jax.pool import kernel_of
from tests.learning import KEY, assert_same_bits
from tests.problems import cell, noise_for, random_mdp

# Action 1 saves 1, and on outcome 1 it leads to a bad state.
GAMBLE = mc.MDP(np.array([[[0, 0], [0, 1]], [[1, 1], [1, 1]]]), [1.0, 0], horizon=2)
SAVING, BAD = np.eye(8)[0].reshape(2, 2, 2), np.array([[0.0, 0], [1, 1]])
CAP = constraints.state_cap([np.inf, 0.1])


def test_a_margin_is_the_standard_error_of_a_sum_of_frequencies():
    law, weights = np.array([[0.3, 0.7], [0.6, 0.4], [0.1, 0.9]]), np.array([1.0, 2.0, -1.0])
    variances, counts = law[:, 0] * law[:, 1], np.array([1e4, 4e4, 2e4])

    def margin(unsure):
        return margins(GAMBLE, lambda law: (weights @ law[:, 0])[None], jnp.asarray(law), unsure, 2.0, 16, 0.5)[0]

    expected = 2 * np.sqrt((weights**2 * variances / counts).sum())
    assert margin(Uncertainty.of_counts(jnp.asarray(counts))) == pytest.approx(expected, rel=0.02)
    law[:] = 0.3, 0.7  # Pooled steps err together.
    expected = 2 * weights.sum() * np.sqrt(0.21 / 1e4)
    assert margin(Uncertainty(jnp.zeros(3), jnp.full(1, 0.01))) == pytest.approx(expected, rel=0.02)


@pytest.mark.parametrize(
    ("estimator", "episodes"),
    [
        (estimators.empirical(), 200),
        (estimators.window(10), 10),
        (estimators.adaptive(), 200),
        pytest.param(estimators.paper(), 20, marks=pytest.mark.slow),
        pytest.param(estimators.anticipating(), 200, marks=pytest.mark.slow),
    ],
)
def test_an_estimator_knows_how_far_off_it_is(estimator, episodes):
    mdp = random_mdp(outcomes=3, horizon=6)
    tracker, law = estimator.bind(mdp), noise_for(mdp)

    @jax.jit
    def after(observed):
        state = jax.lax.scan(lambda state, seen: (tracker.absorb(state, seen), None), tracker.init(KEY), observed)[0]
        own, shared = estimator.uncertainty(mdp, state, 0.0)
        return tracker.estimate(state).reshape(6, -1, 3).mean(1), jnp.hypot(own, shared)

    observed = np.random.default_rng(0).multinomial(5, law, (20, 200, 6)).astype(np.float32)
    found, errors = map(np.stack, zip(*map(after, observed), strict=True))
    assert 0.4 < np.std((found - law) / np.sqrt(law * (1 - law)) / errors[..., None]) < 1.3
    assert np.median(errors) < 1.5 / np.sqrt(5 * episodes)


@pytest.mark.slow
def test_the_safe_policy_meets_limits_that_leave_no_room_and_breaks_impossible_ones_least():
    mdp, rng = random_mdp(states=12, horizon=8), np.random.default_rng(0)
    noise, (load, spend) = noise_for(mdp), rng.random((2, 12, 3))
    levels = (mc.occupancy(mdp, noise, rng.dirichlet(np.full(3, 0.3), (8, 12))) * load).sum((1, 2))
    least = mc.solve(mdp, noise, objectives.linear(spend)).value

    @jax.jit
    def worst(band, budget, search):
        given = [constraints.load_cap(sign * load, sign * levels + band) for sign in (1, -1)]
        excesses = constraints.excess_functions([*given, constraints.budget(spend, budget)])
        limits = Limits(mdp, kernel_of(mdp, jnp.asarray(noise)), excesses, LimitScales.of(mdp, excesses))
        blank = SafePolicy.placeholder(limits)
        safe = renew(search, limits, blank, blank.policy, 0 * blank.policy, 0 * limits.scales.sizes, jnp.array(True))
        return residuals(mdp, excesses, limits.occupancy(safe.policy)).max()

    usual = mc.learners.SafePolicySearch()  # Its floats are traced, so one program serves the other search too.
    assert worst(0.0, np.inf, usual) < 1e-4 and worst(0.01, np.inf, usual) < -0.005
    assert worst(np.inf, least, usual) < 1e-4
    assert worst(np.inf, least - 0.5, usual) == pytest.approx(0.5, abs=1e-3)
    assert worst(np.inf, least + 1, mc.learners.SafePolicySearch(slack=2.0)) < worst(np.inf, least + 1, usual) < 0


@pytest.mark.slow
def test_by_default_the_true_noise_seldom_breaks_a_limit_and_the_margin_shrinks():
    """One learner takes each kind of limit in turn: the others are inf."""

    @jax.jit
    def chances(limits, margin, observed):
        given = [
            constraints.state_cap(jnp.append(np.inf, limits[0])),
            constraints.load_cap(BAD, limits[1]),
            constraints.budget(objectives.outcome_cost(np.eye(16)[3].reshape(2, 2, 2, 2)), limits[2]),
            constraints.custom(lambda limit, mu: mu[1, 1].sum() ** 2 - limit**2, limits[3]),
        ]
        learner = mc.adaptive_metacurl(GAMBLE, constraints=given, margin=margin, estimator=estimators.empirical())
        played = mc.scenarios.constant(objectives.linear(SAVING), 300)
        return mc.run(learner, KEY, played, observed, keep_policies=True).policies[:, 0, 0, 1]

    def shares(limits, margin):
        observed = np.random.default_rng(0).multinomial(5, [0.7, 0.3], (40, 300, 2)).astype(np.float32)
        return 0.3 * np.stack([chances(limits, margin, own) for own in observed]) / 0.1

    default = mc.adaptive_metacurl.__kwdefaults__["margin"]
    for limits in np.where(np.eye(4), 0.1, np.inf):
        used = shares(limits, default)
        assert (used > 1.001).mean() < 0.03 and used[:, 10].mean() < 0.8
        assert used[:, -20:].mean() == pytest.approx(1 / (1 + default * np.sqrt(0.7 / 0.3 / (5 * 290))), abs=0.03)
    assert (shares(limits, 0.0) > 1.001).mean() > 0.2


@pytest.mark.slow
def test_a_known_law_needs_no_margin_and_a_limit_that_is_only_just_possible_is_kept():
    @jax.jit
    def play(spend, limit):
        given = [constraints.budget(spend[None], limit)]
        learner = mc.adaptive_metacurl(cell(3), constraints=given, estimator=estimators.known([1.0]))
        played = objectives.linear(np.tile([0.0, -1, 0], (200, 1, 1, 1)))
        return mc.run(learner, KEY, played, np.zeros((200, 1), int), keep_policies=True).policies[:, 0, 0]

    for spend, limit, best in [
        ([0, 1, 0], 0.5, 0.5),
        ([-0.5, 0.5, 1e4], 0, 0.5),
        ([-0.5, 0.5, 1e6], 0, 0.5),
        ([0, 1, 1e4], 0, 0),
        ([1e4, 1e4 + 1, 1e4], 1e4 + 0.5, 0.5),
        ([1e4, 1e4 + 1, 1e4], 1e4, 0),
    ]:
        policies = np.asarray(play(np.array(spend, float), float(limit)), float)
        assert ((policies @ (np.array(spend) - limit)).max()) < 1e-3 + 6e-7 * limit, spend  # Five roundings of it.
        assert policies[-20:, 1].mean() == pytest.approx(best, abs=0.01), spend


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"margin": -1}, "margin: got -1"), ({"margin_laws": 12}, "a power of 2"), ({"search": 1}, "search: got int")],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        mc.learners.build(GAMBLE, mc.learners.Constrained(mc.learners.Ensemble(), [CAP], **settings))


@pytest.mark.slow
def test_it_keeps_the_limits_under_its_estimate_and_learns_the_optimum(tmp_path):
    shop, world = inventory.Shop(), inventory.scenario(300)
    given = [shop.budget(25.0), constraints.budget(objectives.outcome_cost(shop.lost), 40.0)]
    given += [constraints.state_cap(np.where(np.arange(13) > 2, 0.05, np.inf))]
    learner, observed = mc.adaptive_metacurl(world.mdp, constraints=given), world.observe(KEY, 20)
    result = mc.run(learner, KEY, world.objectives, observed, world.noise, True, record=learner.estimate)

    def worst(noise):
        mus = jax.vmap(lambda law, policy: mc.occupancy(world.mdp, law, policy))(noise, result.policies)
        return np.max([jax.vmap(limit)(mus).reshape(300, -1).max(1) for limit in given[::2]], axis=0).clip(0)

    assert result.skipped == 0 and worst(result.records).max() < 1e-4
    true = worst(world.noise)
    assert true[250:].sum() < true[200:210].sum() and (true > 1e-4).mean() < 0.15
    best = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives, constraints=given)
    excess = np.asarray(result.loss / best - 1).reshape(3, 100)
    assert np.median(excess[:, 75:], 1).max() < 0.02 and result.loss.sum() < 1.03 * best.sum()

    mc.save(tmp_path / "state", result.state)
    assert_same_bits(mc.load(tmp_path / "state", like=jax.eval_shape(learner.init, KEY)), result.state)
    with pytest.raises(ValueError, match="its constraints"):
        mc.load(tmp_path / "state", like=jax.eval_shape(mc.adaptive_metacurl(world.mdp).init, KEY))


@pytest.mark.slow
def test_a_limit_that_no_policy_meets_leaves_the_others_kept():
    mdp = mc.MDP(np.indices((3, 3, 1))[1], [1.0, 0, 0], horizon=3)
    learner = mc.adaptive_metacurl(mdp, constraints=[constraints.custom(lambda mu: mu.sum(-1) - 0.4)])
    assert pickle.loads(pickle.dumps(learner)) == learner
    result = mc.run(
        learner, KEY, objectives.state_cost(np.tile([0.0, 1, 2], (40, 1))), np.zeros((40, 3), int), None, True
    )
    shares = jax.vmap(lambda policy: mc.occupancy(mdp, [1.0], policy))(result.policies).sum(-1)[:, 1:]
    assert shares.max() < 0.4 + 1e-4
    np.testing.assert_allclose(shares[-1], [[0.4, 0.4, 0.2]] * 2, atol=0.01)
