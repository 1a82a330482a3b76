"""The monthly bill, and the rivals that are given it. The simulated days cross from April into May."""

import dataclasses
import datetime as dt

import cvxpy as cp
import numpy as np
import pytest

from metacurl_jax.backtest import Rivals, Settings, Tuning, backtest
from metacurl_jax.ev.backtest.bill import Billing
from metacurl_jax.ev.backtest.days import days_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.rivals.booking import Booking
from metacurl_jax.ev.backtest.rivals.hindsight import hindsight
from metacurl_jax.ev.backtest.rivals.hourly import hourly_load
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.rivals.timers import timer_load
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.io import Clock, Prices
from tests.ev.reference import NOON, SMALL, greedy, site

FIRST, LAST, START = dt.date(2023, 4, 29), dt.date(2023, 5, 1), NOON - 2 * 86_400
PLAYED, TURN, QUARTERS, CHARGE = 3 * 96, 144, 4 * 96, 0.2
SETTINGS = Settings(day_start=12, day_ahead=True, published=13, demand_charge=CHARGE, departures="real", **SMALL)


def series(value, step=900):
    start = START + step * np.arange(-9 * 86_400 // step, 9 * 86_400 // step)
    return Prices("series.csv", start, start + step, value(start % 86_400 / 3600).round(3), Clock.of_zone("UTC"))


def meter_of(step=900, surprise=0.0):
    """The base load repeats each day, and so is forecast exactly, but for a `surprise`."""
    rng = np.random.default_rng(0)
    return Meter(
        series(lambda hour: 50 + 15 * np.cos((hour - 16) * np.pi / 12) + rng.normal(0, 2, len(hour)), step),
        series(lambda hour: np.where((hour >= 6) & (hour < 22), 30.0, 10.0), 3600),
        series(lambda hour: 8 + 4 * np.sin(5 * hour) + surprise * rng.random(len(hour))),
    )


def quarters(meter):
    return [np.repeat(one.value[one.start >= START], np.diff(one.start)[0] // 900)[:QUARTERS] for one in meter]


def log_of(**kind):
    log = site(days=3, **kind)
    return dataclasses.replace(log, plug_in=log.plug_in - 2 * 86_400, plug_out=log.plug_out - 2 * 86_400)


def sessions_of(log):
    return Sessions.known(log.plug_in, log.plug_out, log.energy, log.power)


def terms(sessions, meter, settings=SETTINGS):
    days = days_of(meter.prices, FIRST, LAST)
    billing = Billing.of(meter, days, QUARTERS // 4, settings.demand_charge)
    run = Run(days, sessions, sessions.deadlines(0, settings), billing.prices + billing.fees, billing.base)
    return run, billing, Market(meter, settings, START, START + 900 * QUARTERS)


def least_bill(sessions, meter, paid=(0, 0)):
    """The bill and the load, by CVXPY."""
    (prices, fees, base), starts = quarters(meter), START + 900 * np.arange(QUARTERS)
    seconds = np.minimum(sessions.plug_out[:, None], starts + 900) - np.maximum(sessions.plug_in[:, None], starts)
    kwh = cp.Variable(seconds.shape, bounds=[0 * seconds, sessions.power[:, None] * seconds.clip(0) / 3600])
    load = 4 * cp.sum(kwh, axis=0)
    peaks = cp.maximum(cp.max((load + base)[:TURN]), paid[0]) + cp.maximum(cp.max((load + base)[TURN:PLAYED]), paid[1])
    bill = load @ (prices + fees) / 4e3 + CHARGE * peaks
    return cp.Problem(cp.Minimize(bill), [cp.sum(kwh, axis=1) == sessions.energy]).solve(solver="HIGHS"), load.value


def test_each_bill_follows_from_the_load_and_none_is_below_hindsights():
    log, meter = log_of(arrive=(3, 23)), meter_of(3600, surprise=3)
    results = backtest(
        log, meter.prices, greedy, SETTINGS, first=FIRST, last=LAST, tariff=meter.tariff, base_load=meter.base_load
    )
    (prices, fees, base), months, figures = np.array(quarters(meter))[:, :PLAYED], results.months, results.strategies
    assert months.dates.astype(str).tolist() == ["2023-04", "2023-05"] and months.partial.all()
    for name, load in results.details.loads.items():
        bill, closing = months.bills[name], results.bills[name].closing_cost
        peaks = [(load + base)[:TURN].max(), (load + base)[TURN:].max()]
        np.testing.assert_allclose(bill.peak_kw, peaks)
        assert (bill.energy_cost[0], bill.fees[0]) == pytest.approx(
            [load[:TURN] @ x[:TURN] / 4e3 for x in (prices, fees)]
        )
        total = load @ (prices + fees) / 4e3 + closing + CHARGE * sum(peaks)
        assert (figures[name]["bill"], bill.total.sum()) == pytest.approx((total, total))
        assert (figures[name]["max_peak_kw"], 1e3 * figures[name]["energy_mwh"]) == pytest.approx(
            (max(peaks), log.energy.sum())
        )
    bills = {name: own["bill"] for name, own in figures.items()}
    assert bills["hindsight"] == pytest.approx(least_bill(sessions_of(log), meter)[0], rel=1e-7) == min(bills.values())
    saved = {name: bills["on_arrival"] - bill for name, bill in bills.items()}
    assert results.shares == pytest.approx(
        {name: saved[name] / saved["hindsight"] for name in ("learner", "booking", "hourly_lp")}
    )
    assert results.bills["on_arrival"].closing_cost > 0 and saved["booking"] > 0


def test_months_go_by_the_sites_clock():
    prices = dataclasses.replace(meter_of().prices, clock=Clock.of_zone("Asia/Tokyo"))
    for hour, partial in ((0, [False, True]), (12, [True, True])):
        billing = Billing.of(Meter(prices), days_of(prices, dt.date(2023, 4, 1), LAST, hour), 32 * 24, 1.0)
        assert billing.partial.tolist() == partial and (billing.month == 0).sum() == 4 * (30 * 24 - hour)


@pytest.mark.parametrize("base", [True, False])
def test_hindsight_by_the_hour_is_a_bound_and_by_slots_is_exact(base):
    sessions, meter = sessions_of(log_of(stay=(0.5, 6))), meter_of(3600)
    if not base:
        meter = meter._replace(base_load=series(np.zeros_like))
    (run, billing, _), (best, _) = terms(sessions, meter), least_bill(sessions, meter)
    bills = []
    for variables in (10**6, 1):
        settings = dataclasses.replace(SETTINGS, tuning=Tuning(rivals=Rivals(exact_bill_variables=variables)))
        load = hindsight(run, billing, settings, run.deadline, 0 * run.deadline, 0)
        assert load.sum() / 4 == pytest.approx(sessions.energy.sum())
        bills.append(billing.bill(load).total.sum())
    assert bills[0] == pytest.approx(best, rel=1e-7) and 0.9 * best < bills[1] <= best * (1 + 1e-7)


def test_the_hourly_programme_is_each_nights_optimum_if_its_vehicles_come_together():
    """The first night sets April's peak, and 0.9 of that is then taken as paid in May."""
    log, meter = log_of(arrive=(6.1, 6.1)), meter_of()
    sessions = sessions_of(dataclasses.replace(log, energy=log.energy * np.repeat([2, 0.8, 2.2], 10)))
    run, billing, market = terms(sessions, meter)
    expected = np.zeros(QUARTERS)
    for night in range(3):
        april, may = ((expected + billing.base)[month].max() for month in (slice(TURN), slice(TURN, PLAYED)))
        expected += least_bill(
            sessions.take(slice(10 * night, 10 * night + 10)), meter, (april, max(may, 0.9 * april))
        )[1]
    np.testing.assert_allclose(hourly_load(run, billing, market, SETTINGS), expected, atol=1e-4)


@pytest.mark.parametrize("limit", [18, 32])
def test_the_base_load_counts_under_each_rivals_limit(limit):
    settings, sessions = dataclasses.replace(SETTINGS, limit=limit), sessions_of(log_of())
    run, billing, market = terms(sessions, meter_of(surprise=4), settings)
    hourly = hourly_load(run, billing, market, settings)
    booked = Booking(run, billing, market, np.ones(3), np.ones(3), limit).load(1.0, 1.0)
    for load in (hourly, booked):
        assert 0.8 * limit < (load + billing.base).max() <= limit + 1e-9
    assert (hourly.sum() / 4 > 0.95 * sessions.energy.sum()) == (limit == 32)


def test_energy_that_was_not_delivered_is_no_saving():
    run, billing, _ = terms(sessions_of(log_of()), meter_of()._replace(base_load=None))
    load = timer_load(run, Clock.of_zone("UTC"), 12)
    np.testing.assert_allclose(billing.saved(load / 2, load), 0, atol=1e-9)


@pytest.mark.parametrize(
    ("energy", "leaves", "ends"),
    [(4, 20, 11), (12, 20, 13), (12, 10.5, 10.5)],
    ids=["full early", "needs more", "gone"],
)
def test_booking_and_the_timer_know_only_the_forecast(energy, leaves, ends):
    """8 kWh at 4 kW are expected by midnight, and prices fall until then. Times are hours after noon."""
    sessions = Sessions.known(*(np.array([value]) for value in (START, START + int(3600 * leaves), energy, 4.0)))
    sessions = sessions._replace(expected=np.array([8.0]), foreseen=np.array([START + 12 * 3600.0]))
    run, billing, market = terms(sessions, Meter(series(lambda hour: 50 - hour)))
    booked, hours = Booking(run, billing, market, np.ones(3), np.ones(3), None).load(0.0), np.arange(QUARTERS) / 4
    for load in (timer_load(run, Clock.of_zone("UTC"), 23), booked):
        np.testing.assert_allclose(load, 4 * ((hours >= 10) & (hours < ends)), atol=1e-9)
