"""A fleet's state of version 1 keeps its figures, and goes on under the replay in real seconds.

Release 0.1 saved `V1` after the days up to 22 March. Release 0.2 went on from it to 26 March, over a change of the
clock, and saved `V2` and its `daily.csv`.
"""

import csv
import datetime as dt
import json
import shutil

import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import Vehicle, which_to_charge
from metacurl_jax.cli import main
from metacurl_jax.envs.charging import Charger
from metacurl_jax.io import InputError
from tests import ROOT
from tests.ev.commands.support import ROWS, command, outputs, play, refusal, residents
from tests.ev.files import HOUR, hourly_prices, local, oslo, sessions, table, write

STORED = ROOT / "tests" / "stored"
V1, V2 = STORED / "v1" / "ev.state", STORED / "v2" / "ev_whole_hours.state"
FLAGS = ["--max-need", "2", "--max-slack", "2", "--day-ahead"]
FLEETS = {"on_arrival": 0, "timer": 3, "learner": 6}
MINUTE = HOUR / 60

pytestmark = pytest.mark.usefixtures("no_plots")


def rows_of(text):
    return list(csv.DictReader(text.splitlines()))


def go_on(folder, state, last, *flags, **files):
    assert main(command(folder, *FLAGS, "--state", str(state), "--to", last, *flags, **files)) == 0
    return outputs(folder)


@pytest.mark.slow
@pytest.mark.parametrize(("stored", "coming"), [(V1, "2023-03-23"), (V2, "2023-03-27")], ids=["0.1", "0.2"])
def test_every_day_keeps_its_figures_and_no_energy_is_lost(tmp_path, stored, coming):
    old, noon = mc.load_extra(stored), oslo(f"{coming} 12:00")
    days = len(old["days.cost"])
    # Version 1 rounded the last three to noon, and so had not played them. One has no slack.
    rows = ROWS + [(noon - at * MINUTE, noon + (60 - at) * MINUTE, kwh) for at, kwh in ((31, 1), (30, 3.6), (5, 2))]
    rows += [(noon - MINUTE, noon + 5 * HOUR, 7)]
    recent = [row for row in rows if row[0] > noon - 20 * HOUR]
    hours = [row for row in hourly_prices() if row[0] > noon - 20 * HOUR]
    state = shutil.copy(stored, tmp_path / "fleet.state")
    files = go_on(tmp_path, state, "2023-03-29", rows=recent, hours=hours)

    daily, summary = rows_of(files["daily.csv"]), json.loads(files["summary.json"])
    written = rows_of(V2.with_name("ev_whole_hours_daily.csv").read_text())[:days]
    assert len(daily) == 10 and [{key: row[key] for key in written[0]} for row in daily[:days]] == written
    later = sum(kwh for start, _, kwh in rows if noon - 30 * MINUTE <= start < oslo("2023-03-30 12:00"))
    for name, fleet in FLEETS.items():
        earlier = 3.6 * (old["days.hours"][:, fleet].sum() + old["fleets"][fleet] @ Charger(2, 2).need)
        assert 1e3 * summary["strategies"][name]["energy_mwh"] == pytest.approx(earlier + later)
    assert old["fleets"][FLEETS["learner"]].any() and not any(summary["replay"]["undelivered_mwh"].values())
    assert 1e3 * summary["log"]["energy_mwh"]["replayed"] == pytest.approx(later)
    assert summary["departures"]["kind"] == "real"
    assert (summary["settings"]["power"], summary["settings"]["congestion"], summary["warnings"]) == (3.6, 1.75, [])

    # Day by day, with the whole history at hand, it comes to the same.
    state = shutil.copy(stored, state)
    go_on(tmp_path, state, coming, rows=rows)
    assert go_on(tmp_path, state, "2023-03-29", rows=rows)["daily.csv"] == files["daily.csv"]


@pytest.mark.slow
def test_with_no_new_day_it_is_reported_and_left_as_it_is(tmp_path):
    state = shutil.copy(V2, tmp_path / "fleet.state")
    files = go_on(tmp_path, state, "2023-03-26")
    summary, quarters = json.loads(files["summary.json"]), rows_of(files["load.csv"])
    assert state.read_bytes() == V2.read_bytes() and len(quarters) == 4 * (7 * 24 - 1)
    for name in FLEETS:
        delivered = sum(float(quarter[f"{name}_kw"]) for quarter in quarters) / 4e3
        total = summary["strategies"][name]["energy_mwh"]
        assert delivered + summary["after_last_day"]["energy_mwh"][name] == pytest.approx(total)


@pytest.mark.slow
def test_what_was_learned_is_kept(tmp_path):
    """Release 0.1 wrote `ev_policy.csv` two days later. Today's table waits at noon, until the prices are out."""

    def policy(text):
        return np.loadtxt(text.splitlines(), delimiter=",", skiprows=1)[:, -1].reshape(24, -1)[1:]

    theirs = policy(V1.with_name("ev_policy.csv").read_text())
    state = shutil.copy(V1, tmp_path)
    migrated = policy(go_on(tmp_path, state, "2023-03-24")["policy.csv"])
    assert np.median(np.abs(migrated - theirs)) < 0.002
    old, new = mc.load_extra(V1), mc.load_extra(state)
    assert (new["days_played"], new["habits.days"]) == (5, 3)  # The new days are provisional.
    assert new["habits.arrivals"].sum() == pytest.approx(3.6 * old["habits.arrivals"].sum())


@pytest.mark.slow
def test_it_steers_live_once_a_day_has_been_played(tmp_path):
    state, now = shutil.copy(V1, tmp_path), dt.datetime(2023, 3, 24, 18)
    vehicle = Vehicle("a", now, now + HOUR, 3.6)
    with pytest.raises(InputError, match="play one more day with `metacurl ev`"):
        which_to_charge(state, [vehicle], now)
    go_on(tmp_path, state, "2023-03-23")
    assert which_to_charge(state, [vehicle], now).kw == pytest.approx({"a": 3.6})


@pytest.mark.slow
def test_it_goes_on_in_the_cents_that_it_counted(tmp_path, capsys):
    """Release 0.1 took a price in p/kWh as written, so its 50 per MWh goes on from 0.05 p/kWh."""
    costs = []
    for name, scale in (("Price", 1), ("p/kWh", 1e-3)):
        state = shutil.copy(V1, tmp_path)
        argv = command(tmp_path, *FLAGS, "--timezone", "Europe/Oslo", "--to", "2023-03-24", "--state", state)
        cells = [(local(hour), f"{price * scale:.5f}") for hour, price in hourly_prices()]
        write(tmp_path, "prices.csv", table(["time", name], cells))
        assert main(argv) == main([*argv, "--to", "2023-03-25"]) == 0
        costs.append([float(row["on_arrival_cost"]) for row in rows_of(outputs(tmp_path)["daily.csv"])])
    assert costs[1] == pytest.approx(costs[0]) and "counts money in p" in capsys.readouterr().out


def test_it_keeps_its_settings_and_needs_the_last_half_hour(tmp_path, capsys):
    flags, start = [*FLAGS, "--state", shutil.copy(V1, tmp_path)], oslo("2023-03-23 11:45")
    for more, made in ((["--limit", "9"], "no --limit"), (["--congestion", "2"], "--congestion 1.75")):
        assert f"made with {made}" in refusal(capsys, command(tmp_path, *flags, *more))
    rows = [(start, start + HOUR, 2), *(row for row in ROWS if row[0] > start)]
    assert "export from earlier" in refusal(capsys, command(tmp_path, *flags, rows=rows))


@pytest.mark.slow
def test_a_fleet_of_release_02_goes_on_with_its_stated_departures_and_its_pooled_sites(tmp_path, capsys):
    """The release saved it after the days up to 27 March, and then steered one vehicle at 17:00 on the 28th."""
    state, _ = (shutil.copy(STORED / "v2" / name, tmp_path) for name in ("ev_stated.state", "ev_stated.state.today"))
    vehicle = Vehicle("a", oslo("2023-03-28 17:00"), oslo("2023-03-28 18:15"), 3.6)
    orders = which_to_charge(state, [vehicle], oslo("2023-03-28 17:15"))
    assert (orders.kw, orders.warnings) == (pytest.approx({"a": 3.6}), ())

    argv = command(tmp_path, "--learner", "greedy", *FLAGS[:4], "--no-rivals", "--state", state)
    rows = [
        (local(start), local(end), kwh, local(end + HOUR * (at % 3 == 0)), "north" if at % 2 else "south")
        for at, (start, end, kwh) in enumerate(sessions())
    ]
    write(
        tmp_path, "log.csv", table(["plugin_time", "plugout_time", "energy_kwh", "requested_departure", "site"], rows)
    )
    for last in ("2023-03-28", "2023-03-29"):
        assert "made with --departures stated" in refusal(capsys, [*argv, "--departures", "learned"])
        assert "it pools all the sites" in refusal(capsys, [*argv, "--site", "north"])
        assert main([*argv, "--to", last]) == 0
        out, err = capsys.readouterr()
        assert "steered by their stated departure" in out and "goes on with all sites pooled" in err
    daily, written = rows_of(outputs(tmp_path)["daily.csv"]), rows_of(V2.with_name("ev_stated_daily.csv").read_text())
    assert len(daily) == 10 and [{key: row[key] for key in written[0]} for row in daily[:8]] == written
    figures = json.loads(outputs(tmp_path)["summary.json"])
    assert 1e3 * figures["strategies"]["on_arrival"]["energy_mwh"] == pytest.approx(sum(row[2] for row in rows[:120]))


@pytest.mark.slow
def test_a_fleet_of_release_03_steers_and_goes_on(tmp_path):
    """It learns departures under a demand charge. Of its ten days, the first three are settled."""
    state, now = shutil.copy(STORED / "v3" / "ev_billed.state", tmp_path), oslo("2023-03-22 18:00")
    assert which_to_charge(state, [Vehicle("d0", now, now + HOUR, 3.6, 0, 3.6)], now).kw == pytest.approx({"d0": 3.6})
    play(tmp_path, residents(days=12), "2023-03-22", "--day-ahead", "--state", state, billed=True)
    daily, written = (
        rows_of(outputs(tmp_path)["daily.csv"]),
        rows_of((STORED / "v3" / "ev_billed_daily.csv").read_text()),
    )
    assert len(daily) == 11 and daily[:3] == written[:3]
    assert [day["on_arrival_cost"] for day in daily[:10]] == [day["on_arrival_cost"] for day in written]
    assert json.loads(outputs(tmp_path)["summary.json"])["departures"]["kind"] == "learned"
