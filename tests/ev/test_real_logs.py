"""`metacurl ev` on some months of the published logs. `make charging` runs their whole length."""

import json

import pytest

from metacurl_jax.cli import main
from tests.ev.commands.support import outputs
from tests.ev.files import REAL, needs_real_data

pytestmark = [needs_real_data, pytest.mark.slow, pytest.mark.usefixtures("no_plots")]


def real(folder, log, *flags):
    """The summary, and each strategy's figures as ratios to charging on arrival."""
    files = [str(REAL / log), "--prices", str(REAL / "spot_prices.csv"), "--price-column", "SpotPriceEUR"]
    assert main(["ev", *files, "--out", str(folder / "out"), *flags]) == 0
    summary = json.loads(outputs(folder)["summary.json"])
    base = summary["strategies"]["on_arrival"]
    return summary, {name: {key: own[key] / base[key] for key in own} for name, own in summary["strategies"].items()}


@pytest.mark.parametrize(
    ("flags", "share"), [("--control live --day-ahead", 0.89), ("--control live", 0.76), ("--day-ahead", 0.68)]
)
def test_home_charging(tmp_path, flags, share):
    days = ["--from", "2019-01-01", "--to", "2019-03-31", "--power", "3.6", "--pool-sites", "--departures", "real"]
    summary, ratios = real(tmp_path, "ev_charging_reports.csv", *days, *flags.split())
    assert summary["share_of_hindsight"]["learner"] >= share
    assert ratios["learner"]["mean_daily_peak_kw"] <= 1 and ratios["learner"]["energy_mwh"] == pytest.approx(1)
    if "live" in flags:
        assert ratios["learner"]["price_per_mwh"] <= ratios["booking"]["price_per_mwh"] - 0.005


@pytest.mark.parametrize(
    "words",
    ["workplace_sessions.csv", "public_sessions.csv --energy-unit Wh --to 2018-02-15 --departures real"],
    ids=["work", "public"],
)
def test_sites_away_from_homes(tmp_path, words):
    summary, ratios = real(tmp_path, *words.split(), "--control", "live", "--day-ahead")
    assert summary["log"]["energy_mwh"]["replayed"] >= 0.98 * summary["log"]["energy_mwh"]["logged"]
    assert ratios["learner"]["energy_mwh"] >= 0.98 and ratios["learner"]["mean_daily_peak_kw"] <= 1
    assert ratios["learner"]["price_per_mwh"] < 0.996
    # At the workplace there is little to save, and booking is 0.002 ahead.
    assert ratios["learner"]["price_per_mwh"] <= ratios["booking"]["price_per_mwh"] + 0.003
