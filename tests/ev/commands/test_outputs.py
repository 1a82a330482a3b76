"""What `metacurl ev` says of the bill, and of what the steering knew."""

import dataclasses
import io
import json

import pandas as pd
import pytest

from metacurl_jax.backtest import Settings
from metacurl_jax.cli import main
from metacurl_jax.ev.commands import caveats, text
from metacurl_jax.ev.commands.outputs import summarise
from tests.ev.commands.support import GREEDY, command, outputs
from tests.ev.files import hourly_prices, sessions
from tests.ev.reference import market, run, site


@pytest.mark.slow
def test_the_bill_can_be_recomputed_from_the_load_and_real_departures_are_called_a_bound(tmp_path, capsys):
    days = {"rows": sessions("2023-03-29", days=6), "hours": hourly_prices("2023-03-29")}
    assert main(command(tmp_path, *GREEDY, "--demand-charge", "2", "--departures", "real", **days)) == 0
    files, out = outputs(tmp_path), capsys.readouterr().out
    summary, page = json.loads(files["summary.json"]), (tmp_path / "out" / "report.html").read_text("utf-8")
    load, monthly = (pd.read_csv(io.StringIO(files[name])) for name in ("load.csv", "monthly.csv"))
    assert list(monthly.month) == ["2023-03", "2023-04"] and monthly.partial.all() and monthly.upper_bound.all()
    for name, figures in summary["strategies"].items():
        kw, month = load[f"{name}_kw"], load.time.str[:7]
        bills = (kw * load.price / 4e3).groupby(month).sum() + 2 * kw.groupby(month).max()
        bills.iloc[-1] += summary["after_last_day"]["cost"][name]
        assert list(monthly[f"{name}_total"]) == pytest.approx(list(bills))
        assert figures["bill"] == pytest.approx(bills.sum())
        assert all(f"{peak:.1f}" in page for peak in monthly[f"{name}_peak_kw"])
    for shown in (out, page):
        assert all(f"{total:.2f}" in shown for total in monthly.learner_total)
        assert "mean daily peak" not in shown.lower() and "Congestion" not in shown
    for shown in (out, page, files["summary.json"]):
        assert f"upper bound: all {summary['log']['rows']['used']} vehicles were steered by their real" in shown


@pytest.fixture(scope="module")
def results():
    return run(site(), market(), rivals=False, departures="real")


def summary_of(results, **flags):
    return summarise(results, Settings(day_start=12, **flags), "greedy", {}, {}) | {"currency": "EUR"}


def test_a_higher_peak_is_warned_of_in_whole_months_only(results):
    summary = summary_of(results, demand_charge=5)
    summary["months"] = [
        {"month": month, "partial": partial, "strategies": {"learner": {"peak_kw": kw}, "on_arrival": {"peak_kw": 10}}}
        for month, partial, kw in (("2023-05", True, 20), ("2023-06", False, 11), ("2023-07", False, 10))
    ]
    (warning,) = caveats.missed_targets(summary)
    assert "in 1 of 2 whole months, most in 2023-06: 11.00 kW against 10.00" in warning


def test_forecast_stays_are_named_with_the_energy_missed(results):
    details = results.details._replace(foreseen=60, wanted=results.details.wanted / 0.97)
    summary = summary_of(dataclasses.replace(results, details=details), departures="learned", congestion=1)
    lines = " ".join(text.headline(summary))
    assert "all 60 vehicles were forecast" in lines and "(3.0%)" in lines and "bound" not in lines
    (warning,) = caveats.missed_targets(summary)
    assert warning.startswith("3.0% of the energy was missed") and "forecast" in warning
