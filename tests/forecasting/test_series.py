"""Series with no labels or covariates, whose future is known. A cycle's entries have a variance of about 1."""

import jax
import numpy as np
import pytest

from metacurl_jax.forecasting import Analogs, Forecaster, Schema
from tests.forecasting.playing import SHAPE, cycle, normal, play

EPISODES = 200
TIME, NOISE, LEVEL = np.arange(EPISODES), normal(100, EPISODES, *SHAPE), 3 * normal(101, *SHAPE)


@pytest.mark.parametrize("period", [2, 3, 7, 12, 24, 31, 32])
def test_a_cycle_is_foreseen_in_its_third_round_and_named(period):
    values = LEVEL + cycle(period, 100)
    played = play(values)
    assert played.error(values, slice(2 * period + 6, None)) < 0.03
    assert played.period() == period


@pytest.mark.parametrize("period", [2, 7, 24])
def test_a_noisy_cycle_is_averaged_over_its_rounds(period):
    """Repeating the last round would have an error of 0.25."""
    played = play(cycle(period, EPISODES) + 0.5 * NOISE)
    assert played.error(cycle(period, EPISODES)) < 0.25
    assert played.period() == period
    assert played.explained()["cycles"] > 0.1


@pytest.mark.parametrize("period", [24, 32])
def test_a_smooth_cycle_is_named(period):
    assert play(LEVEL * np.sin(2 * np.pi * TIME / period)[:, None, None]).period() == period


@pytest.mark.parametrize(
    ("values", "means", "most"),
    [
        pytest.param(LEVEL + 0 * NOISE, LEVEL, 1e-9, id="steady"),
        pytest.param(LEVEL + NOISE, LEVEL, 0.05, id="independent"),
        pytest.param(NOISE.cumsum(0), NOISE.cumsum(0) - NOISE, 0.05, id="random walk"),
        pytest.param(*[TIME[:, None, None] * LEVEL / 3] * 2, 1e-3, id="trend"),
    ],
)
def test_a_series_with_no_cycle_is_forecast_by_its_conditional_mean(values, means, most):
    played = play(values)
    assert played.error(means) < most
    assert played.period() == 0


@pytest.mark.parametrize("seed", range(3))
def test_stays_of_random_length_are_no_cycle(seed):
    regimes = np.cumsum(np.random.default_rng(seed).random(EPISODES) < 0.1) % 3
    assert play(cycle(3, 3)[regimes]).period() == 0


@pytest.mark.parametrize("delay", [0, 2])
def test_a_value_first_counts_when_it_is_due(delay):
    changed = NOISE[:50] + (TIME[:50] == 30)[:, None, None]
    differs = (play(changed, delay=delay).forecasts != play(NOISE[:50], delay=delay).forecasts).any((1, 2))
    assert differs.argmax() == 31 + delay


@pytest.mark.parametrize("period", [2, 3, 7, 32])
def test_a_cycle_is_foreseen_with_a_delay(period):
    played = play(cycle(period, 100), delay=2)
    assert played.error(cycle(period, 100), slice(-25, None)) < 0.03
    assert played.period() == period


@pytest.mark.parametrize("delay", [0, 2])
def test_missed_episodes_keep_the_phase_whatever_they_held(delay):
    values, known = LEVEL + cycle(7, EPISODES), np.random.default_rng(0).random(EPISODES) > 0.1
    known[:5], known[5:10], known[120:130] = False, True, False
    played, other = (play(np.where(known[:, None, None], values, own), known=known, delay=delay) for own in (np.nan, 9))
    np.testing.assert_array_equal(played.forecasts, other.forecasts)
    assert played.error(values) < 0.01
    assert played.period() == 7


@pytest.mark.parametrize("delay", [0, 2])
def test_episodes_missed_before_the_first_known_change_nothing(delay):
    values = cycle(7, 100) + 0.3 * NOISE[:100]
    later = play(np.concatenate([values[:50], values]), known=TIME[:150] >= 50, delay=delay)
    np.testing.assert_allclose(later.forecasts[50:], play(values, delay=delay).forecasts, atol=1e-4)


def test_missing_the_second_episode_under_a_delay_does_no_harm():
    values = 100 + cycle(7, 100)
    assert play(values, known=TIME[:100] != 1, delay=2).error(values, slice(25, None)) < 0.01


def test_a_missed_episode_under_a_delay_does_not_undo_what_came_before_it():
    walk = NOISE.cumsum(0) + 30 * (TIME >= 150)[:, None, None]
    assert play(walk, known=TIME != 152, delay=2).error(walk, 155) < 30**2 / 5


@pytest.mark.parametrize("values", [cycle(7, 100), NOISE[:100].cumsum(0), 1.05 ** TIME[:100, None, None] * LEVEL])
def test_forecasts_stay_near_the_values_through_a_long_outage(values):
    played = play(np.resize(values, (600, *SHAPE)), known=np.arange(600) < 100)
    assert np.abs(played.forecasts).max() < 100 * np.abs(values).max()


def test_a_wide_series_is_forecast_with_the_least_of_memory():
    analogs = Analogs(memories=(7.0,), power=(25.0,), recency=(2.0,))
    forecaster = Forecaster(lags=2, window=3, memories=(1.0,), centres=(0,), analogs=analogs)
    values = np.resize(normal(0, 3, 2, 5000), (30, 2, 5000))
    state, forecasts = jax.jit(lambda own: jax.lax.scan(forecaster.update, forecaster.init((2, 5000)), own))(values)
    assert np.mean((forecasts[-2] - values[-1]) ** 2) < 1e-3
    entries = sum(leaf.size for leaf in jax.tree.leaves(state))
    assert entries / values[0].size == pytest.approx(forecaster.footprint(Schema(), 2), abs=0.1)
