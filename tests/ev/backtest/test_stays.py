"""The forecast of stays and energy, on simulated drivers."""

import subprocess
import sys

import jax
import numpy as np
import pytest

from metacurl_jax.backtest import Settings, StayForecast, Tuning
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.ev.backtest.stay_learning import first_fit, learn
from metacurl_jax.ev.backtest.stays import Habits, Stays
from metacurl_jax.ev.readers import Clock

HOUR, DAY, POWER = 3600, 86400, 4.0
CLOCK, TUNING = Clock.of_zone("UTC"), Tuning()
NOON, EVENING = 60 * DAY + 12 * HOUR, 60 * DAY + 18 * HOUR
HOURS = np.arange(192) / 4
NIGHT = 40 + 10 * np.cos(2 * np.pi * HOURS / 24 - 0.3 * np.sin(2 * np.pi * HOURS / 24))  # Lowest 12 hours from now.


def log_of(stays, energy=8.0, station=0, driver=None):
    """`stays` [days, drivers] are in hours from 18:00, and the drivers count from 1."""
    days, drivers = np.indices(stays.shape).reshape(2, -1)
    plug_in, ones = days * DAY + 18 * HOUR, np.ones(stays.shape)
    known = Sessions.known(
        plug_in, plug_in + (HOUR * stays).astype(int).ravel(), (energy * ones).ravel(), POWER + 0 * days
    )
    return known._replace(driver=drivers + 1 if driver is None else 0 * days, station=station + 0 * days)


def stays_of(sessions, risk_price=12.0, now=NOON, spread=7.0, **settings):
    return Stays(
        Habits.initial(TUNING)._replace(risk_price=risk_price), sessions, now, CLOCK, spread, Settings(**settings)
    )


def ask(stays, driver, station=0, waited=0.0, delivered=0.0, prices=NIGHT, plug_in=EVENING):
    """The need, and the hours that the deadline and the due time leave to wait."""
    driver, station, delivered = np.broadcast_arrays(np.atleast_1d(driver), station, delivered)
    now, ones = plug_in + int(HOUR * waited), np.ones(len(driver), int)
    need, *times = stays.outlook(now, plug_in * ones, driver, station, delivered, POWER * ones, prices)
    return np.array([need, *((time - now) / HOUR - need / POWER for time in times)]).round(6)


@pytest.fixture(scope="module")
def habitual():
    """Driver 1 stays the night, driver 2 leaves after three hours, and driver 3 does either."""
    rng = np.random.default_rng(0)
    stays = np.column_stack([np.full(70, 14), np.full(70, 3), rng.choice([3, 14], 70)])
    return log_of(stays + rng.uniform(-0.5, 0.5, stays.shape), np.array([12.0, 6.0, 8.0]))


def test_drivers_with_distinct_habits_are_told_apart(habitual):
    need, wait, hold = ask(stays_of(habitual), [1, 2, 3])
    np.testing.assert_allclose(need, [12, 6, 8], rtol=0.1)
    assert wait[0] > 7 and wait[1:].max() <= 1 and (hold >= wait).all()


def test_a_vehicle_that_has_outlasted_the_short_stays_may_wait(habitual):
    (_, wait, _) = ask(stays_of(habitual), 3, waited=6, prices=np.roll(NIGHT, -24))
    assert wait >= 3


def test_a_stranger_takes_after_the_station_and_then_the_site(habitual):
    stays = stays_of(habitual._replace(station=habitual.driver + 10))
    need, wait, _ = ask(stays, [0, 99, 99, 99], [11, 11, 12, 99])
    np.testing.assert_allclose(need, [12, 12, 6, 26 / 3], rtol=0.1)
    assert wait[:2].min() > 7 and wait[2:].max() <= 1


def test_nothing_is_put_off_without_grounds(habitual):
    for stays, given in (
        (stays_of(Sessions.none()), {}),
        (stays_of(habitual, np.inf), {}),
        (stays_of(habitual, max_slack=0), {}),
        (stays_of(habitual), {"waited": 13}),
        (stays_of(habitual), {"waited": 10, "delivered": 40.0}),
        (stays_of(habitual), {"waited": 100, "delivered": 400.0}),
    ):
        need, wait, hold = ask(stays, 1, **given)
        assert 0 < need < 13 and wait == hold == 0
    assert ask(stays_of(habitual, spread=0.0), 1, prices=0 * NIGHT)[1] == 0


def test_the_time_already_put_off_counts_against_the_slack(habitual):
    _, wait, hold = ask(stays_of(habitual, max_slack=4), 1, waited=2.2, delivered=POWER)
    assert 2.4 < wait <= hold <= 2.8


def test_open_sessions_and_other_columns_are_not_used(habitual):
    now, late = NOON - 6 * HOUR, habitual.plug_out > NOON - 6 * HOUR
    assert (late & (habitual.plug_in < now)).any()
    other = habitual._replace(
        plug_out=np.where(late, now + 1, habitual.plug_out), energy=np.where(late, 1, habitual.energy), stated=0 * late
    )
    np.testing.assert_array_equal(*(ask(stays_of(own, now=now), [1, 2, 3]) for own in (habitual, other)))
    fits = [learn(first_fit(TUNING), own, 1.0 * late, now - DAY, now, CLOCK, TUNING) for own in (habitual, other)]
    jax.tree.map(np.testing.assert_array_equal, *fits)
    assert fits[0][0].totals[2] == 0 and not np.allclose(fits[0][1].weights, Habits.initial(TUNING).weights)


def test_an_outlook_depends_on_neither_company_nor_currency(habitual):
    together = ask(stays_of(habitual), [3, 1, 2], waited=1, delivered=[2.0, 0.0, 4.0])
    np.testing.assert_array_equal(together[:, 1:2], ask(stays_of(habitual), 1, waited=1))
    other = ask(
        stays_of(habitual, spread=70.0), [3, 1, 2], waited=1, delivered=[2.0, 0.0, 4.0], prices=10 * NIGHT - 900
    )
    np.testing.assert_array_equal(together, other)


@pytest.mark.parametrize(("risk_price", "waited", "delivered"), [(3, 0, 0), (12, 0, 0), (40, 0, 0), (6, 3, 4)])
def test_the_need_and_the_delay_are_those_of_a_plain_average_over_the_sessions(risk_price, waited, delivered):
    rng = np.random.default_rng(1)
    stay, energy = rng.integers(16, 32, (60, 1)) / 2, rng.integers(1, 10, (60, 1)) * 2.0
    flat = StayForecast(kernels=((1e9,) * 4,) * len(TUNING.stays.kernels), blur_hours=1e-3)
    prices = 60 - 2 * HOURS
    stays = stays_of(log_of(stay, energy), risk_price, tuning=Tuning(stays=flat))
    need, wait, hold = ask(stays, 1, waited=waited, delivered=float(delivered), prices=prices)

    delays, wanted = np.arange(0, 12.1 - waited + delivered / POWER, 0.5), energy > delivered
    given = np.clip(POWER * (stay[wanted, None] - waited - delays), 0, energy[wanted, None] - delivered)
    paid = np.interp(delays + given / POWER / 2, HOURS + 1 / 8, prices) - prices[:96].mean()
    missed = given[:, 0].mean() - given.mean(axis=0)
    assert need == pytest.approx(given[:, 0].mean())
    assert wait == delays[np.argmin((given * paid).mean(axis=0) / 7 + risk_price * missed)]
    assert hold == max(wait, delays[missed < need * flat.peak_value / risk_price].max())


def steered(sessions, days, until):
    """Each vehicle starts as late as its deadline (1) or its due time (2) allows. Returns the habits, waits, misses."""
    fit, habits, (waits, missed) = first_fit(TUNING), Habits.initial(TUNING), np.zeros((2, len(sessions.energy)))
    for now in 12 * HOUR + DAY * np.arange(days):
        rows = sessions.between(now, now + DAY)
        new, stays = sessions.take(rows), Stays(habits, sessions, now, CLOCK, 7.0, Settings())
        waits[rows] = ask(stays, new.driver, plug_in=now + 6 * HOUR)[until]
        missed[rows] = np.clip(POWER * (waits[rows] - (new.plug_out - new.plug_in) / HOUR) + new.energy, 0, new.energy)
        fit, habits = learn(fit, sessions, missed, now, now + DAY, CLOCK, TUNING)
    return habits, waits, missed


@pytest.mark.parametrize("until", [1, 2])
def test_feedback_keeps_the_missed_share_when_drivers_keep_surprising(until):
    rng = np.random.default_rng(2)
    stays = np.where(rng.random((80, 10)) < 0.06, 3, 14)
    _, waits, missed = steered(log_of(stays), 80, until)
    assert not waits[:10].any() and (waits > 4).mean() > 0.1
    assert 0.005 < missed.mean() / 8 < 0.015


def test_the_regression_finds_that_the_weekday_matters():
    days, drivers = np.indices((80, 7))
    sessions = log_of(np.where((days + drivers) % 7 < 2, 3, 14))
    habits, waits, missed = steered(sessions, 80, 1)
    assert habits.weights.argmax() == np.argmin(np.array(TUNING.stays.kernels)[:, 2])
    assert missed[-140:].sum() == 0 and (waits[-140:] > 4).mean() > 0.5


def test_sessions_that_were_not_steered_by_forecast_earn_no_allowance():
    for missed, price in ((np.nan, np.inf), (0.0, TUNING.stays.min_risk_price)):
        many = log_of(np.full((60, 20), 14))
        assert learn(first_fit(TUNING), many, missed * many.energy, 0, NOON, CLOCK, TUNING)[1].risk_price == price


@pytest.mark.slow
def test_live_use_imports_no_learner():
    program = "import sys, metacurl_jax.ev.backtest.stays; assert 'equinox' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True)
