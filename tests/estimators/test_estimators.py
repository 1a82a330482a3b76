import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import estimators, scenarios
from metacurl_jax.forecasting import Schema
from tests import reference
from tests.forecasting.playing import late, ticks
from tests.problems import random_mdp

KEY = jax.random.key(0)
STEPS, OUTCOMES = 20, 4
MDP = random_mdp(outcomes=OUTCOMES, horizon=STEPS)
ALIKE = [np.tile(law, (STEPS, 1)) for law in ([0.7, 0.1, 0.1, 0.1], [0.1, 0.1, 0.2, 0.6])]
DIFFERENT = np.random.default_rng(0).dirichlet(np.full(OUTCOMES, 0.5), STEPS)


def estimates(estimator, observed):
    tracker = estimator.bind(MDP)

    def step(state, seen):
        state = tracker.update(state, seen)
        return state, tracker.estimate(state)

    return np.asarray(jax.lax.scan(step, tracker.init(KEY), observed)[1])


def errors(estimator, noise, agents=1):
    observed = mc.Scenario(MDP, noise, mc.objectives.entropy()).observe(KEY, agents)
    return np.abs(estimates(estimator, observed) - noise).sum(-1).mean(-1)


@pytest.mark.parametrize(("estimator", "first"), [(estimators.empirical(), 0), (estimators.window(4), 5)])
def test_counting_estimators_pool_the_counts(estimator, first):
    counts = np.random.default_rng(0).poisson(2.0, (9, STEPS, OUTCOMES)).astype(float)
    counts[:, 3] = 0
    totals = counts[first:].sum(0)
    totals[3] = 1
    np.testing.assert_allclose(estimates(estimator, counts)[-1], totals / totals.sum(1, keepdims=True), rtol=1e-6)


@pytest.mark.parametrize("estimator", [estimators.empirical(), estimators.adaptive(), estimators.paper()])
def test_indices_equal_one_hot_counts_and_unobserved_steps_are_harmless(estimator):
    observed = np.random.default_rng(0).integers(-1, OUTCOMES, (12, STEPS))
    observed[:, 0], observed[5] = -1, -1
    by_index = estimates(estimator, observed)
    np.testing.assert_allclose(by_index, estimates(estimator, 1.0 * (observed[..., None] == np.arange(4))), atol=1e-6)
    np.testing.assert_allclose(by_index.sum(-1), 1, atol=1e-5)


def test_adaptive_pools_steps_that_are_alike_and_finds_the_change():
    noise = scenarios.abrupt(ALIKE, 200)
    adaptive = errors(estimators.adaptive(), noise)
    assert adaptive.mean() < min(errors(estimators.window(w), noise).mean() for w in (5, 10, 20, 40)) / 4
    assert adaptive[101] < 0.4


def test_adaptive_keeps_steps_apart_when_they_differ():
    noise = scenarios.constant(DIFFERENT, 300)
    assert errors(estimators.adaptive(), noise)[50:].mean() < 1.15 * errors(estimators.empirical(), noise)[50:].mean()


def test_adaptive_uses_a_fleet_at_its_true_weight():
    noise = scenarios.abrupt([DIFFERENT, DIFFERENT[::-1]], 40)
    assert errors(estimators.adaptive(), noise, agents=10_000)[[0, 20, 21]].max() < 0.02


def test_adaptive_fills_an_unobserved_step_from_the_others():
    observed = np.array(mc.Scenario(MDP, scenarios.constant(ALIKE[0], 100), mc.objectives.entropy()).observe(KEY))
    observed[:, 0] = -1
    np.testing.assert_allclose(estimates(estimators.adaptive(), observed)[-1, 0], ALIKE[0][0], atol=0.04)


@pytest.mark.slow
def test_anticipating_gives_the_law_of_the_coming_episode():
    tracker = estimators.anticipating().bind(MDP)

    def step(state, seen):
        return tracker.update(state, seen), tracker.estimate(state)

    before = jax.jit(lambda observed: jax.lax.scan(step, tracker.init(KEY), observed)[1])
    week = scenarios.periodic([ALIKE[0]] * 5 + [ALIKE[1], DIFFERENT], 300, 7)
    for noise, most in [(week, 0.1), (scenarios.drifting(ALIKE, 300), 0.8), (scenarios.constant(DIFFERENT, 300), 1.1)]:
        observed = mc.Scenario(MDP, noise, mc.objectives.entropy()).observe(KEY, 5)
        lagging = estimates(estimators.adaptive(), observed)[99:-1]
        assert np.abs(before(observed) - noise)[100:].sum() < most * np.abs(lagging - noise[100:]).sum()


@pytest.mark.slow
def test_anticipating_goes_on_learning_a_law_that_holds_and_still_sees_it_change():
    noise = scenarios.abrupt(ALIKE, 20_010, [20_000])
    error = errors(estimators.anticipating(), noise)
    assert error[15_000:20_000].mean() < error[1000:2000].mean() / 3
    assert error[20_002:].max() < 0.4


@jax.jit
def drift_through(counts, cautious):
    def step(state, seen):
        state = estimators.Drift().update(state, seen, cautious)
        return state, estimators.Drift().law(state, cautious, delay=2)

    return jax.lax.scan(step, estimators.Drift().init(3, counts.dtype), counts)


def test_drift_is_a_bank_of_interacting_kalman_filters(x64):
    cautious = np.array([[0.5, 0.3, 0.2], [0.4, 0.4, 0.2]])
    laws = cautious + np.linspace(0, 0.15, 60)[:, None, None] * [-1, 0, 1]
    counts = np.random.default_rng(0).multinomial(2000, laws).astype(float)
    counts[5] = 0
    last, found = drift_through(counts, cautious)
    for outcome, chance in enumerate(cautious.mean(0)):
        pooled = counts.sum(1, keepdims=True)
        levels, weights = reference.interacting_filters(pooled[..., outcome], pooled.sum(-1), [chance])
        np.testing.assert_allclose(last.belief[0, :, outcome], levels[:, 0], rtol=1e-8)
        np.testing.assert_allclose(last.weights[:, outcome], weights, rtol=1e-6)
    assert np.abs(found[27:-3].mean(1) - laws[30:].mean(1)).mean() < 0.003


@pytest.mark.parametrize("agents", [(1e4, 1e4), (1e9, 1e9), (1e4, 1e3)])
def test_drift_leaves_a_steady_law_as_it_is(agents):
    law = np.array([[0.7, 0.2, 0.1], [0.1, 0.3, 0.6]])
    counts = np.tile(np.array(agents)[:, None] * law, (60, 1, 1))
    np.testing.assert_allclose(drift_through(counts, law)[1][-1], law, atol=1e-3)


TOLD = estimators.anticipating().prepare(MDP, schema=Schema(labels=2, covariates=(1,), delay=2))


@jax.jit
def advance_through(inputs):
    def step(state, own):
        state = TOLD.advance(MDP, state, *own)
        return state, (TOLD.estimate(MDP, state), TOLD.hindsight(MDP, state))

    return jax.lax.scan(step, TOLD.init(MDP, KEY), inputs)[1]


def test_anticipating_promotes_no_type_implicitly():
    tick = jax.tree.map(lambda own: own[0], ticks(5, np.zeros(5, int), np.zeros((5, 1))))
    state = jax.eval_shape(lambda: TOLD.init(MDP, KEY))
    with jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(lambda *own: TOLD.advance(MDP, *own), state, ALIKE[0], tick) == state


def told(noise, labels, covariates, known):
    """Before each of 200 episodes: its estimated law, and that of the episode three earlier."""
    counts = np.random.default_rng(0).multinomial(100, noise / noise.sum(-1, keepdims=True)) * known[:, None, None]
    return advance_through((late(1.0 * counts, 3, 0), ticks(200, labels, covariates[:, None], known, delay=2)))


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["label", "covariate", "week"])
def test_anticipating_foresees_with_late_and_missed_feedback(cause):
    rng = np.random.default_rng(1)
    labels, covariates, known = rng.integers(2, size=200), rng.random(200), rng.random(200) > 0.1
    share = {"label": labels, "covariate": covariates, "week": np.arange(200) % 7 > 4}[cause][:, None, None]
    noise = share * ALIKE[0] + (1 - share) * ALIKE[1]
    # One episode's own frequencies are off by about 0.11.
    assert np.abs(told(noise, labels, 280 + 30 * covariates, known)[0] - noise)[100:].sum(-1).mean() < 0.05


@pytest.mark.slow
def test_hindsight_is_right_from_the_first_late_feedback():
    noise = np.tile(ALIKE[0], (200, 1, 1))
    hindsight = told(noise, np.zeros(200, int), np.zeros(200), np.ones(200, bool))[1]
    assert np.abs(hindsight - noise)[3:].sum(-1).mean(-1).max() < 0.11
