"""The site as it is: minutes, powers, a limit, stated departures and the day's start; and the rivals."""

import dataclasses
import datetime as dt
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from metacurl_jax.backtest import Settings, SiteInference, backtest
from metacurl_jax.envs.charging import Charger
from metacurl_jax.ev.backtest import programme
from metacurl_jax.ev.backtest.arrivals import fleet_of
from metacurl_jax.ev.backtest.ledger import require_vehicles
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.publication import usual_publication
from metacurl_jax.ev.backtest.sessions import Sessions, day_start_of, sessions_of, with_powers
from metacurl_jax.io import Clock, InputError, Prices
from tests.ev import reference as plain
from tests.ev.reference import FIRST, NOON, market, run, site

slow = pytest.mark.slow
CONTROLS = ["table", pytest.param("live", marks=slow)]


def test_charging_on_arrival_is_replayed_to_the_minute_at_quarter_hourly_prices():
    log, prices = site(), market(step=900)
    result = run(log, prices, rivals=False)
    load, _ = plain.least_laxity(log, np.inf, 6 * 96)
    np.testing.assert_allclose(result.details.loads["on_arrival"], load, atol=1e-6)
    assert result.strategies["on_arrival"]["cost"] == pytest.approx(load @ prices.value[48 : 48 + len(load)] / 4e3)
    assert result.strategies["learner"]["energy_mwh"] == pytest.approx(log.energy.sum() / 1e3)


@pytest.mark.parametrize("step", [900, pytest.param(3600, marks=slow)])
def test_hindsight_is_a_convex_solvers_optimum_at_the_learners_peak(step):
    log, prices = site(days=3), market(step=step)
    figures = run(log, prices, days=3).strategies
    quarters = np.repeat(prices.value, step // 900)[48 : 48 + 3 * 96]
    best = plain.least_cost(log, quarters, 3, figures["learner"]["mean_daily_peak_kw"])
    assert figures["hindsight"]["cost"] == pytest.approx(best, rel=1e-6)
    assert best < figures["learner"]["cost"]


def test_hindsight_keeps_to_the_slack_under_a_limit_that_binds():
    figures = run(site(), market(), limit=30, max_slack=0).strategies
    assert 0.97 < figures["hindsight"]["cost"] / figures["learner"]["cost"] <= 1 + 1e-9


def test_booking_is_the_plain_rule_at_the_learners_peak():
    log, prices = site(days=6, per_day=30, grain=900), market(step=900)
    result = run(log, prices, day_ahead=True, congestion=8)
    figures, quarters = result.strategies, prices.value[48:]
    assert figures["booking"]["mean_daily_peak_kw"] == pytest.approx(figures["learner"]["mean_daily_peak_kw"], rel=0.01)
    # The scales of a day are the means of those before it. The first day has none, and its vehicles have left by noon.
    days = (log.plug_in - NOON) // 86_400
    spreads = np.cumsum(quarters[: 6 * 96].reshape(6, 24, 4).mean(axis=2).std(axis=1)) / np.arange(1, 7)
    usual = np.bincount(days, log.energy).cumsum() / np.arange(1, 7) / 24
    later = days > 0
    rest = dataclasses.replace(
        log, **{name: getattr(log, name)[later] for name in ("plug_in", "plug_out", "energy", "power")}
    )
    scaled = quarters / spreads[days[later] - 1, None]
    load = plain.booking(rest, scaled, result.details.booking_weight / usual[days[later] - 1])
    np.testing.assert_allclose(result.details.loads["booking"][96:], load[96 : 6 * 96], atol=1e-6)


@pytest.mark.parametrize("control", CONTROLS)
@pytest.mark.parametrize("limit", [9, pytest.param(20, marks=slow), pytest.param(60, marks=slow)])
def test_a_limit_holds_and_costs_no_more_energy_than_under_least_laxity(control, limit):
    log = site(days=10)
    result = run(log, market(14), days=10, limit=limit, control=control, rivals=False)
    figures, (_, left) = result.strategies, plain.least_laxity(log, limit, 11 * 96)
    assert max(result.details.highest, figures["learner"]["max_peak_kw"]) <= limit
    assert 1e3 * figures["least_laxity"]["energy_mwh"] == pytest.approx((log.energy - left).sum(), rel=2e-3)
    assert figures["learner"]["energy_mwh"] >= figures["least_laxity"]["energy_mwh"] - 1e-9
    if limit == 9:
        assert left.sum() > 0.1 * log.energy.sum()
    if limit == 60:
        assert figures["learner"]["price_per_mwh"] < 0.95 * figures["least_laxity"]["price_per_mwh"]


@slow
@pytest.mark.parametrize("control", ["table", "live"])
def test_the_margin_keeps_missed_energy_down_and_still_saves(control):
    log = site(days=25, per_day=20, early=5)
    result = run(log, market(30), days=25, control=control, day_ahead=True, rivals=False)
    ours, base = result.strategies["learner"], result.strategies["on_arrival"]
    assert 0 < 1 - ours["energy_mwh"] / base["energy_mwh"] < 0.02
    assert ours["price_per_mwh"] < 0.93 * base["price_per_mwh"]
    assert 0 < result.details.margin[-1] < 5 * 3600


@slow
@pytest.mark.parametrize("control", ["table", "live"])
@pytest.mark.parametrize(
    "kind",
    [{"per_day": 3}, {"per_day": 60, "arrive": (0, 14)}, {"per_day": 30, "arrive": (0, 24), "stay": (6, 14)}],
    ids=["tiny", "spread", "flat"],
)
def test_the_learned_weight_keeps_the_peak_of_charging_on_arrival(control, kind):
    figures = run(site(days=30, **kind), market(35), days=30, control=control, rivals=False).strategies
    assert figures["learner"]["mean_daily_peak_kw"] <= figures["on_arrival"]["mean_daily_peak_kw"]
    assert figures["learner"]["price_per_mwh"] < figures["on_arrival"]["price_per_mwh"]


def test_a_missing_power_is_inferred_from_the_stations_ended_sessions():
    log = site(days=20, stay=(2, 9))
    hours = (log.plug_out - log.plug_in) / 3600
    busy = np.minimum(np.random.default_rng(0).uniform(0.1, 1.4, len(hours)), 1)
    stations = np.array([f"at {kw}" for kw in log.power], object)
    log, true = dataclasses.replace(log, energy=log.power * hours * busy, power=None, station=stations), log.power
    sessions, tuning = sessions_of(log, Settings()), SiteInference()
    new, earlier = sessions.take(slice(150, None)), sessions.take(slice(150))
    np.testing.assert_allclose(with_powers(new, earlier, NOON + 15 * 86_400, tuning).power, true[150:], rtol=0.05)
    unseen = with_powers(new, earlier, NOON, tuning).power
    np.testing.assert_array_equal(unseen, with_powers(new, Sessions.none(), NOON, tuning).power)
    assert np.all(unseen * hours[150:] >= new.energy - 1e-9)


@pytest.mark.parametrize(("arrive", "hours"), [((3, 10), [12]), ((20, 23), [0, 3, 6, 21])])
def test_a_day_begins_when_the_site_is_quiet(arrive, hours):
    assert day_start_of(site(arrive=arrive), market().clock, NOON, Settings()) in hours


def test_rounding_to_the_models_hours_keeps_the_energy():
    rng, charger = np.random.default_rng(0), Charger()
    need, slack, power = rng.uniform(0, 9, (3, 50))
    fleet = fleet_of(charger, 0.0, 3600 * need, 3600 * (need + slack), power)
    assert fleet @ charger.need == pytest.approx(power @ need)


@pytest.mark.parametrize(("hour", "published", "known"), [(0, 13, 12), (1, 13, 35), (0, 11.5, 36), (1, 13.25, 11)])
def test_prices_are_known_to_the_midnight_after_their_publication(hour, published, known):
    prices, now = market(), NOON + 5 * 86_400 + 3600 * hour
    settings = Settings(day_ahead=True, published=published)
    expected = Market(Meter(prices), settings, now, now + 3600).expected(now)[::4]
    true = prices.value[prices.start >= now][:48]
    assert (expected == true).tolist() == [True] * known + [False] * (48 - known)
    assert np.abs(expected - true).max() < 10


@pytest.mark.parametrize("date", ["2023-03-20", "2023-03-24", "2023-05-08"], ids=["winter", "clock change", "summer"])
@pytest.mark.parametrize(
    ("zone", "currency", "market_zone", "ends"),
    [
        ("Europe/Oslo", "EUR", None, "Europe/Oslo"),
        ("Europe/London", None, None, "Europe/Paris"),
        ("Europe/Lisbon", "EUR", None, "Europe/Madrid"),
        ("Europe/Helsinki", "EUR", None, "Europe/Oslo"),
        ("UTC", "GBP", None, "Europe/Paris"),
        ("Europe/London", "GBP", "Europe/London", "Europe/London"),
        ("America/Chicago", "USD", None, "America/Chicago"),
        ("America/Chicago", "USD", "America/New_York", "America/New_York"),
    ],
)
def test_prices_are_known_to_the_end_of_the_markets_day(date, zone, currency, market_zone, ends):
    noon = dt.datetime.fromisoformat(f"{date} 12:00").replace(tzinfo=ZoneInfo(zone))
    settings = Settings(day_ahead=True, published=16, market_timezone=market_zone)
    start = int(noon.timestamp()) + 3600 * np.arange(-120, 120)
    value = np.random.default_rng(0).uniform(20, 80, len(start)).round(2)
    for hours, days in ((3, 1), (4, 2), (12, 2)):
        now = int(noon.timestamp()) + 3600 * hours
        end = (noon + dt.timedelta(days)).replace(hour=0, tzinfo=ZoneInfo(ends)).timestamp()

        def market_to(cut, now=now):
            rows = start < cut
            prices = Prices(
                Path(), start[rows], start[rows] + 3600, value[rows], Clock.of_zone(zone), currency=currency
            )
            return Market(Meter(prices), settings, now, now + 3600)

        known = market_to(np.inf).expected(now)[::4] == value[start >= now][:48]
        assert known.tolist() == (start[start >= now][:48] < end).tolist()
        assert market_to(end).first_missing(now) is None
        assert market_to(end - 3600).first_missing(now) == end - 3600


@pytest.mark.parametrize(
    ("zone", "money", "hour"),
    [("Europe/Oslo", {}, 13), ("Europe/Tallinn", {}, 14), ("Europe/London", {"currency": "GBP", "cents": "p"}, 16)],
)
def test_prices_come_out_when_their_market_publishes_them(zone, money, hour):
    assert usual_publication(dataclasses.replace(market(), clock=Clock.of_zone(zone), **money)) == hour


def test_hindsight_is_left_out_if_it_runs_out_of_time(monkeypatch):
    """It must not pass for a programme with no solution, after which an easier one with less energy is tried."""
    solve, limits = programme._Rows.minimise, []

    def out_of_time_at_first(*arguments):
        limits.append(arguments[-1])
        return solve(*arguments[:-1], 0.0 if len(limits) == 1 else limits[-1])

    monkeypatch.setattr(programme._Rows, "minimise", out_of_time_at_first)
    results = run(site(early=2), market())
    assert limits == [300] and "booking" in results.strategies
    assert "hindsight" not in results.strategies and results.shares == {}


def test_energy_that_does_not_fit_is_refused_unless_the_power_was_chosen():
    log, days = site(), (FIRST, FIRST + dt.timedelta(5))
    quick = dataclasses.replace(log, energy=11 * (log.plug_out - log.plug_in) / 3600, power=None)
    with pytest.raises(InputError, match=r"at 400 kW.*--energy-unit"):
        backtest(dataclasses.replace(log, energy=1e3 * log.energy), market(), None, Settings())
    for power in (3.6, None):
        require_vehicles(quick, market(), *days, Settings(power=power, day_start=12))
