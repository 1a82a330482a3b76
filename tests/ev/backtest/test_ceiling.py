"""The month's peak: under a demand charge, and without one."""

import dataclasses
import datetime as dt

import cvxpy as cp
import numpy as np
import pytest

from metacurl_jax.backtest import PeakCeiling, Settings
from metacurl_jax.ev.backtest import monthly
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.programme import Windows
from metacurl_jax.io import Log
from tests.ev.reference import NOON, market, run, site

slow = pytest.mark.slow


def windows_of(log):
    return Windows(log.plug_in - NOON, 1.0 * (log.plug_out - NOON), log.energy, log.power)


def peaks(result):
    return (result.months.bills[name].peak_kw for name in ("learner", "on_arrival"))


def test_the_energy_expected_is_the_weighted_mean_of_what_past_days_owed():
    days, tuning = 9, PeakCeiling()
    log = site(days=days, arrive=(0, 23), stay=(1, 20))
    mean, deviation = monthly._newcomers(windows_of(log), days, tuning)
    ages = np.arange(days, 0, -1)
    weights = np.exp(-ages / tuning.memory_days) * np.where(ages == 7, tuning.weekday_weight, 1)
    for quarter, ahead in ((0, 95), (20, 40), (90, 60), (50, 0)):
        owed = []
        for day in range(days):
            # The last day is followed by the first.
            after = (log.plug_in - NOON - 900 * (96 * day + quarter)) % (days * 86_400)
            later = after + log.plug_out - log.plug_in - 900 * (ahead + 1)
            kwh = np.maximum(log.energy - log.power * np.maximum(later, 0) / 3600, 0)
            owed.append(kwh[after < 900 * (ahead + 1)].sum())
        assert mean[quarter, ahead] == pytest.approx(np.average(owed, weights=weights), rel=1e-5)
        assert (deviation[quarter, ahead] > 0) == (np.ptp(owed) > 0)


@pytest.mark.parametrize("charge", [0.05, 5])
def test_the_peak_worth_paying_for_is_a_convex_solvers(charge):
    days, remaining, prices = 4, 20, market()
    log, settings = site(days=days, grain=3600), Settings(demand_charge=charge)
    hours = NOON + 3600 * np.arange(24 * days)
    present = (log.plug_in[:, None] <= hours) & (hours < log.plug_out[:, None])
    kwh, level = cp.Variable(present.shape, bounds=[0 * present, log.power[:, None] * present]), cp.Variable()
    load = cp.sum(kwh, axis=0)
    excess = sum(cp.pos(cp.max(load[24 * day : 24 * day + 24]) - level) for day in range(days))
    daily = (
        load @ prices.hourly(NOON, 24 * days) / 1e3 + settings.tuning.ceiling.excess_share * charge * excess
    ) / days
    cp.Problem(cp.Minimize(charge * level + remaining * daily), [cp.sum(kwh, axis=1) == log.energy]).solve("HIGHS")
    found = monthly._best_level(windows_of(log), days, remaining, NOON, Meter(prices), settings)
    assert found == pytest.approx(level.value, rel=1e-5)


def test_vehicles_that_come_together_are_served_at_the_even_load():
    """Four of them need 10 kWh each in 8 hours, and no later one comes. No rule can stay under 5 kW."""
    start = np.full(4, NOON + 6 * 3600)
    log = Log(market().path, start, start + 8 * 3600, np.full(4, 10.0), {}, power=np.full(4, 7.2))
    result = run(log, market(), days=1, rivals=False, demand_charge=5)
    ours, on_arrival = peaks(result)
    assert (ours[0], on_arrival[0]) == pytest.approx((5, 28.8), abs=0.05)
    assert result.strategies["learner"]["energy_mwh"] == pytest.approx(0.04)


@slow
@pytest.mark.parametrize("control", ["table", "live"])
def test_a_demand_charge_lowers_each_months_peak_and_all_energy_is_delivered(control):
    log = site(days=45, per_day=12, arrive=(2, 12), stay=(4, 15), seed=1)
    result = run(log, market(50), days=45, control=control, day_ahead=True, demand_charge=5)
    ours, on_arrival = peaks(result)
    assert np.all(ours < 0.6 * on_arrival) and len(ours) == 2
    assert 1e3 * result.strategies["learner"]["energy_mwh"] == pytest.approx(log.energy.sum())
    rivals = max(result.shares["booking"], result.shares["hourly_lp"]) if control == "live" else 0
    assert max(rivals, 0.75) < result.shares["learner"] < 1


@slow
def test_a_dearer_peak_is_kept_lower_at_a_higher_price():
    log, prices = site(days=20, seed=2), market(25)
    cheap, dear = (
        run(log, prices, days=20, rivals=False, control="live", day_ahead=True, demand_charge=charge).strategies[
            "learner"
        ]
        for charge in (0.3, 30)
    )
    assert dear["max_peak_kw"] < 0.9 * cheap["max_peak_kw"] and dear["price_per_mwh"] > cheap["price_per_mwh"]


@slow
@pytest.mark.parametrize("departures", ["real", "learned"])
@pytest.mark.parametrize("control", ["table", "live"])
def test_one_very_cheap_hour_raises_no_months_peak(control, departures):
    """With a fixed weight there is no ceiling, and that hour sets the peak."""
    log, prices = site(days=28, per_day=20, arrive=(0, 10), stay=(14, 17), seed=4), market(35)
    cheap = (prices.start - NOON) // 3600 % (24 * 7) == 24 * 6 + 12
    prices = dataclasses.replace(prices, value=prices.value - 2000 * cheap)
    flags = {"days": 28, "rivals": False, "control": control, "departures": departures, "day_ahead": True}
    result = run(log, prices, **flags)
    ours, on_arrival = peaks(result)
    assert np.all(ours <= on_arrival + 1e-6) and result.dates[-1] == dt.date(2023, 5, 28)
    assert result.strategies["learner"]["cost"] < result.strategies["on_arrival"]["cost"]
    if control == "live":
        assert next(peaks(run(log, prices, congestion=0.1, **flags))) > 1.2 * on_arrival
