"""The backtest on simulated logs: figures worked by hand, causality, clock changes, and the account of the log."""

import datetime as dt
import functools

import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import Settings, backtest
from metacurl_jax.ev.backtest.days import days_of
from metacurl_jax.ev.backtest.evaluation import results_of
from metacurl_jax.ev.backtest.ledger import account
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.results import STRATEGIES
from metacurl_jax.ev.backtest.sessions import sessions_of
from metacurl_jax.ev.backtest.steering import Steering
from metacurl_jax.io import read_log, read_prices
from tests.ev.files import HOUR, hourly_prices, log_text, oslo, price_text, sessions, write

FIRST, CUT, LAST = dt.date(2023, 3, 20), dt.date(2023, 3, 27), dt.date(2023, 3, 31)
NOON = oslo(f"{CUT} 12:00")


@functools.cache
def steering(day_ahead=False):
    """Re-planning, since it acts at once and in full on whatever it is told."""
    return Steering(
        mc.replan, Settings(3.6, 1.75, day_ahead, max_need=6, published=13, day_start=12, departures="real")
    )


@pytest.fixture
def read(tmp_path):
    def read(rows, hours):
        prices = read_prices(write(tmp_path, "prices.csv", price_text(hours)))
        return read_log(write(tmp_path, "log.csv", log_text(rows)), prices.clock), prices

    return read


def play(log, prices, first=FIRST, last=LAST, day_ahead=False):
    fleet = steering(day_ahead)
    progress = fleet.supplied(fleet.begin(Meter(prices), first), Meter(prices), first, last)
    return list(fleet.advance(progress, sessions_of(log, fleet.settings), last))[-1]


def figures(log, prices, first=FIRST, last=LAST):
    return results_of(steering(), play(log, prices, first, last))


def session(start, end, kwh):
    return oslo(start), oslo(end), kwh


def counting_hours(date):
    """Prices that count the real hours since midnight."""
    return [(oslo(f"{date} 00:00") + i * HOUR, i) for i in range(96)]


def test_one_vehicle_by_hand(read):
    rows = [session("2023-03-20 17:40", "2023-03-21 07:10", 7.5)]
    result = figures(*read(rows, counting_hours(FIRST)), last=FIRST).strategies
    price = (20 * 17 + 60 * 18 + 45 * 19) / 125
    expected = {"price_per_mwh": price, "mean_daily_peak_kw": 3.6, "max_peak_kw": 3.6, "energy_mwh": 0.0075}
    assert result["on_arrival"] == pytest.approx(expected | {"cost": price * 0.0075, "bill": price * 0.0075})
    assert result["timer"]["price_per_mwh"] == pytest.approx((60 * 23 + 60 * 24 + 5 * 25) / 125)


@pytest.mark.parametrize(("date", "hours"), [(dt.date(2023, 3, 25), 23), (dt.date(2023, 10, 28), 25)])
def test_days_of_clock_changes_replay_in_real_hours(read, date, hours):
    morning = date + dt.timedelta(1)
    result = figures(*read([session(f"{morning} 00:00", f"{morning} 05:00", 30)], counting_hours(date)), date, date)
    stay = 5 + hours - 24
    assert list(result.days.length) == [hours]
    for strategy in result.strategies.values():
        assert strategy["energy_mwh"] == pytest.approx(stay * 0.0036)
        assert strategy["price_per_mwh"] == pytest.approx(24 + (stay - 1) / 2)


def test_vehicles_charging_at_noon_go_on_into_the_next_day(read):
    log, prices = read([session("2023-03-21 10:00", "2023-03-21 15:00", 18)], counting_hours(FIRST))
    assert figures(log, prices, last=FIRST + dt.timedelta(1)).days.hours[:, 0].tolist() == pytest.approx([2, 3])
    assert figures(log, prices, last=FIRST).strategies["learner"]["price_per_mwh"] == 36


def test_charge_past_the_last_price_takes_the_last_days_and_says_so(read):
    result = figures(
        *read(
            [session("2023-03-21 11:00", "2023-03-21 13:00", 7.2)],
            [(hour, price) for hour, price in counting_hours(FIRST)[:36]] + [(oslo("2023-03-25 00:00"), 0)],
        ),
        last=FIRST,
    )
    assert (result.closing_estimated, result.strategies["timer"]["price_per_mwh"]) == (1, (35 + 12) / 2)


def test_every_strategy_delivers_the_accounted_energy_and_the_learner_pays_less(read):
    log, prices = read(sessions(), hourly_prices())
    result = figures(log, prices)
    replayed = account(log, days_of(prices, FIRST, LAST), steering().settings)["energy_mwh"]["replayed"]
    assert [strategy["energy_mwh"] for strategy in result.strategies.values()] == pytest.approx([replayed] * 5)
    assert result.closing_hours[STRATEGIES["on_arrival"]] > 0
    assert result.strategies["learner"]["price_per_mwh"] < 0.95 * result.strategies["on_arrival"]["price_per_mwh"]
    assert result.skipped == 0


@pytest.mark.parametrize("day_ahead", [False, True])
@pytest.mark.slow
def test_a_days_table_uses_no_later_session_and_no_price_that_is_not_out(read, day_ahead):
    def policy(rows_from, prices_from):
        rows = [row for row in sessions() if row[0] < rows_from]
        rows += [row for row in sessions(per_day=60, seed=1) if row[0] >= rows_from]
        rows += [(rows_from, rows_from + 9 * HOUR, 20)]
        hours = [(hour, price if hour < prices_from else 900 - 9 * price) for hour, price in hourly_prices()]
        return steering(day_ahead).chances(play(*read(rows, hours), last=CUT - dt.timedelta(1), day_ahead=day_ahead))

    never, unknown = NOON + 99 * HOUR, NOON + day_ahead * 36 * HOUR
    original = policy(never, never)
    np.testing.assert_array_equal(policy(NOON, unknown), original)
    assert np.any(policy(NOON - HOUR, never) != original)
    assert np.any(policy(never, NOON + (day_ahead * 24 - 1) * HOUR) != original)
    # Tomorrow's prices come out at 13:00, so they must not reach the row of noon.
    np.testing.assert_array_equal(policy(never, NOON + 12 * HOUR)[0], original[0])


def test_the_policy_is_the_same_in_any_currency_and_for_any_fleet_size(read):
    def policy(copies, rate):
        hours = [(hour, round(rate * price, 4)) for hour, price in hourly_prices()]
        return steering().chances(play(*read(sessions() * copies, hours), last=CUT))

    usual = policy(1, 1)
    np.testing.assert_allclose(policy(1, 400), usual, atol=1e-3)
    assert np.abs(policy(20, 1) - usual).mean() < 0.05


def test_flat_prices_and_empty_days_are_learned_from(read):
    result = figures(*read(sessions("2023-03-23", days=3), [(hour, 0.1) for hour, _ in hourly_prices()]))
    assert result.skipped == 0
    assert result.strategies["learner"]["price_per_mwh"] == pytest.approx(0.1)


def test_rows_and_energy_are_accounted_for(read):
    rows = [
        session("2023-03-20 09:00", "2023-03-20 11:00", 5),
        session("2023-03-21 11:40", "2023-03-21 19:00", 5),
        session("2023-03-20 18:00", "2023-03-20 22:00", 1),
        session("2023-03-20 18:00", "2023-03-20 18:20", 3.6),
        session("2023-03-20 18:00", "2023-03-20 19:00", 7.2),
        session("2023-03-20 18:00", "2023-03-21 07:00", 36),
    ]
    log, prices = read(rows, hourly_prices())
    ledger = account(log, days_of(prices, FIRST, FIRST), steering().settings)
    assert (ledger["rows"]["used"], ledger["rows"]["left_out"]) == (5, {"before the first day": 1})
    lost = {"lost_to_rounding": 0, "lost_to_short_stays": 0.006, "lost_to_max_need": 0}
    assert ledger["energy_mwh"] == pytest.approx({"logged": 0.0528, "replayed": 0.0468} | lost)
    assert account(log, days_of(prices, FIRST, FIRST), Settings())["energy_mwh"]["replayed"] == 0.0528


def test_the_function_plays_every_whole_day_by_default(read):
    result = backtest(*read(sessions(), hourly_prices()), lambda mdp: mc.greedy_md_curl(mdp, 0.3))
    assert (result.dates[0], result.dates[-1]) == (FIRST, LAST - dt.timedelta(1))
