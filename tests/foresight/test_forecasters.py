"""The forecasters by themselves, against NumPy and against sequences whose future is known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from metacurl_jax.foresight.basics import Labels, sketch
from metacurl_jax.foresight.calendar import Calendar
from metacurl_jax.foresight.periods import Periods
from metacurl_jax.foresight.series import Series
from metacurl_jax.foresight.trends import Trends

import metacurl_jax as mc
from metacurl_jax.estimators.base import Alternatives
from metacurl_jax.experts import Hedging
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, kernel_of
from tests import reference
from tests.problems import noise_for, policy_for, random_mdp

EPISODES = 300


def test_a_sketch_roughly_keeps_lengths():
    vectors = np.concatenate([np.random.default_rng(0).normal(size=(20, 1000)), np.ones((1, 1000))])
    ratios = np.linalg.norm(jax.vmap(lambda vector: sketch(vector, 64))(vectors), axis=1) / 1000**0.5
    np.testing.assert_allclose(ratios, 1, atol=0.3)


@jax.jit
def expected_regimes(regimes, labels):
    """The chance given to each episode's regime beforehand, from the second on."""

    def step(carry, inputs):
        (calendar, held), (regime, *labels) = carry, inputs
        calendar = calendar.after(regime, ~held[regime], held := held.at[regime].set(True), Labels(*labels))
        return (calendar, held), calendar.chances()

    first = Calendar.blank(4, 4, float), jnp.zeros(4, bool)
    chances = jax.lax.scan(step, first, (regimes[:-1], labels[:-1], labels[1:]))[1]
    return chances[jnp.arange(len(chances)), regimes[1:]]


@pytest.mark.parametrize("period", [2, 7, 24, 31])
def test_a_calendar_learns_a_cycle_and_ignores_random_labels(period):
    rng = np.random.default_rng(period)
    cycle, labels = np.resize(np.append([0, 1], rng.integers(4, size=period - 2)), EPISODES), rng.integers(4, size=300)
    assert expected_regimes(cycle, labels)[3 * period + 6 :].min() > 0.8


def test_a_calendar_learns_labels_and_which_regime_follows_which():
    rng = np.random.default_rng(0)
    drawn, nothing = rng.integers(4, size=EPISODES), np.zeros(EPISODES, int)
    assert expected_regimes(drawn, (drawn + 1) % 4)[30:].min() > 0.9
    assert expected_regimes(drawn, nothing).mean() == pytest.approx(0.25, abs=0.05)
    # It moves on to the next regime in 4 episodes of 5, so the true chances give what comes 0.8² + 0.2².
    in_turn = np.cumsum(rng.random(EPISODES) < 0.8) % 4
    assert expected_regimes(in_turn, nothing)[100:].mean() == pytest.approx(0.68, abs=0.07)


def test_newcomers_replace_a_forgotten_regime_and_not_one_another():
    calendar = Calendar.blank(4, 0, float)
    calendar = calendar._replace(recent=calendar.recent.at[np.array([0, 1, 40, 60])].set(np.array([3, 2, 4, 1])))
    assert calendar.spare(jnp.array([30.0, 1, 1, 20])) == 3


def test_every_period_is_found_in_noise_and_none_where_there_is_none():
    rng, periods = np.random.default_rng(0), np.arange(1, 33)
    series = np.stack([np.resize(rng.normal(size=(period, 8)), (EPISODES, 8)) for period in periods])
    series[0] += np.cumsum(0.2 * rng.normal(size=(EPISODES, 8)), 0)

    def found(vectors):
        return jax.lax.scan(lambda old, new: (old.after(new, 1e-6), None), Periods.blank(8, float), vectors)[
            0
        ].distinct()

    noisy = series + 0.7 * rng.normal(size=series.shape)
    np.testing.assert_array_equal(jax.jit(jax.vmap(found))(noisy), np.where(periods > 1, periods, 0))


@jax.jit
def forecasts(vectors):
    def step(series, change):
        return series.after(change, None, jnp.array(1e-3))

    changes = jnp.diff(vectors, axis=0, prepend=vectors[:1])
    return (vectors + jax.lax.scan(step, Series.blank(100, 0, float), changes)[1])[:-1]


def test_a_series_is_forecast_about_as_well_as_its_form_allows():
    """Errors are against the mean of the next vector. That of repeating the last is 1 plus the mean's step."""
    rng, time = np.random.default_rng(0), np.arange(EPISODES)[:, None]
    noise, level = rng.normal(size=(EPISODES, 100)), 3 * rng.normal(size=100)
    cycle, walk = np.resize(2 * rng.normal(size=(7, 100)), noise.shape), np.cumsum(noise, 0)
    for vectors, means, most in [
        (level + noise, level + 0 * noise, 0.03),
        (cycle + noise, cycle, 0.08),
        (time * level / 3, time * level / 3, 1e-3),
        (walk, walk - noise, 0.01),
    ]:
        assert np.mean((forecasts(vectors) - means[1:])[200:] ** 2) < most


def test_trends_are_interacting_kalman_filters(x64):
    rng, cautious = np.random.default_rng(0), np.array([[0.5, 0.3, 0.2], [0.4, 0.4, 0.2]])
    laws = cautious + np.linspace(0, 0.25, 60)[:, None, None] * [-1, 0, 1]
    counts = rng.multinomial(200, laws).astype(float)
    counts[5, 1] = 0

    def step(trends, seen):
        return (trends := trends.after(seen, cautious)), trends.laws(cautious)

    last, found = jax.lax.scan(step, Trends.blank(2, 3, float), counts)
    for outcome in range(3):
        levels, weights = reference.interacting_filters(counts[..., outcome], counts.sum(-1), cautious[:, outcome])
        np.testing.assert_allclose(last.belief.level[..., outcome], levels, rtol=1e-8)
        np.testing.assert_allclose(np.exp(last.evidence[:, outcome]), weights, rtol=1e-6)
    assert np.abs(found[29:-1] - laws[30:]).mean() < 0.6 * np.abs(counts[29:-1] / 200 - laws[30:]).mean()


@pytest.mark.parametrize("agents", [1e4, 1e6, 1e9])
def test_trends_stay_exact_for_a_large_fleet(agents):
    law = jnp.array([[0.25, 0.25, 0.25, 0.25, 0]] * 10)
    cautious = (agents * law + 0.02) / (agents + 0.1)
    last = jax.lax.fori_loop(0, 50, lambda _, old: old.after(agents * law, cautious), Trends.blank(10, 5, float))
    np.testing.assert_allclose(last.laws(cautious), law, atol=1e-4)


def test_a_hedge_has_the_slope_of_the_loss_under_the_other_law():
    mdp, objective, chance = random_mdp(), mc.objectives.congestion(), 0.01
    likeliest, other = noise_for(mdp), noise_for(mdp, seed=5)

    @jax.jit
    def slopes(logits):
        problem, policy = Problem(mdp, kernel_of(mdp, likeliest), objective), Table.of(jax.nn.softmax(logits))
        others = Alternatives(jnp.array([other]), jnp.array([chance]))
        mu = problem.at(policy).mu
        hedged = Hedging().update
        cost = jax.lax.fori_loop(0, 30, lambda _, cost: hedged(cost, problem, policy, mu, others), 0 * policy).array()
        return (
            jax.grad(lambda z: (cost * mc.occupancy(mdp, likeliest, jax.nn.softmax(z))).sum())(logits),
            jax.grad(lambda z: objective(mc.occupancy(mdp, other, jax.nn.softmax(z))))(logits),
        )

    hedges, true = slopes(np.log(policy_for(mdp)))
    # The first 0.002 of a chance is ignored.
    np.testing.assert_allclose(hedges / (chance - 0.002), true, rtol=0.06, atol=1e-5)
