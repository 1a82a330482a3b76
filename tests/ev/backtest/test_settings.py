"""The defaults of a backtest, and the numbers that tune it."""

import dataclasses
import datetime as dt
import json

import pytest

from metacurl_jax import backtest as bt
from metacurl_jax.cli import main
from metacurl_jax.io import read_log, read_prices
from tests.ev.commands.support import GREEDY, command, outputs
from tests.ev.files import hourly_prices, local, table, write
from tests.ev.reference import SMALL, greedy, market, run, site


@pytest.mark.usefixtures("no_plots")
def test_python_and_the_command_have_the_same_defaults(tmp_path):
    """Prices in pence come out later than others."""
    argv = command(tmp_path, *GREEDY, "--day-ahead", "--no-rivals", "--to", "2023-03-24", "--timezone", "Europe/Oslo")
    cells = [(local(hour), round(price / 10, 3)) for hour, price in hourly_prices()]
    prices = read_prices(write(tmp_path, "prices.csv", table(["time", "p/kWh"], cells)), timezone="Europe/Oslo")
    assert main(argv) == 0
    log, settings = (
        read_log(tmp_path / "log.csv", prices.clock),
        bt.Settings(day_ahead=True, departures="real", **SMALL),
    )
    results = bt.backtest(log, prices, greedy, settings, last=dt.date(2023, 3, 24), rivals=False)
    summary = json.loads(outputs(tmp_path)["summary.json"])
    assert results.strategies == summary["strategies"] and summary["settings"]["published"] == 16


@pytest.mark.parametrize(
    ("group", "value", "flags"),
    [
        ("forecast", bt.SimilarDays(error_persistence=0), {"rivals": True}),
        ("model", bt.FleetModel(arrival_days=1), {}),
        ("multiplier", bt.DualAscent(initial_table=1), {}),
        ("margin", bt.DepartureMargin(target=0.2), {}),
        ("guard", bt.LimitGuard(safety=9), {"limit": 60}),
        ("rivals", bt.Rivals(max_variables=10), {"rivals": True}),
        ("site", bt.SiteInference(power_quantiles=(1.0,)), {}),
        pytest.param("planner", bt.LivePlanner(peak_price=0.1), {"control": "live"}, marks=pytest.mark.slow),
    ],
)
def test_each_group_of_numbers_reaches_its_part(group, value, flags):
    log = site(days=4, early=3 if group == "margin" else None)
    if group == "site":
        log = dataclasses.replace(log, power=None)
    usual, tuned = (
        run(log, market(), days=4, tuning=tuning, **{"rivals": False} | flags).strategies
        for tuning in (bt.Tuning(), bt.Tuning(**{group: value}))
    )
    assert usual != tuned and usual["on_arrival"]["energy_mwh"] == pytest.approx(tuned["on_arrival"]["energy_mwh"])


@pytest.mark.parametrize("wrong", [{"iterations": 0}, {"iterations": 2.5}, {"peak_price": float("nan")}])
def test_a_number_that_cannot_be_is_named(wrong):
    with pytest.raises(ValueError, match=f"LivePlanner.{next(iter(wrong))}: got"):
        bt.LivePlanner(**wrong)
