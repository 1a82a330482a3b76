"""Live control: what it may know, what it wins, and that live use gives what the backtest gave."""

import csv
import dataclasses
import datetime as dt
import json
import shutil

import numpy as np
import pytest

from metacurl_jax.backtest import Vehicle, which_to_charge
from metacurl_jax.cli import main
from metacurl_jax.io import InputError, read_prices, read_vehicles
from tests import ROOT
from tests.ev.commands.support import GREEDY, command, outputs
from tests.ev.files import hourly_prices, local, oslo, price_text, sessions, table, write
from tests.ev.reference import NOON, market, run, site

slow = pytest.mark.slow
STORED = ROOT / "tests" / "stored"
HEADER = "id,plug_in,departure,energy_kwh,delivered_kwh,power_kw\n"


def load(log, prices, **flags):
    return run(log, prices, control="live", rivals=False, **flags).details.loads["learner"]


def agree_until(one, other):
    """The instant at which two loads part."""
    return NOON + 900 * int(np.flatnonzero(one != other)[0])


@slow
@pytest.mark.parametrize(("day_ahead", "known"), [(True, 1), (False, 12)])
def test_tomorrows_prices_change_nothing_until_they_are_known(day_ahead, known):
    log, prices, noon = site(per_day=30, arrive=(-1, 6), stay=(12, 16)), market(), NOON + 4 * 86_400
    altered = dataclasses.replace(prices, value=np.where(prices.start >= noon + 12 * 3600, 200, 0) + prices.value)
    parted = agree_until(load(log, prices, day_ahead=day_ahead), load(log, altered, day_ahead=day_ahead))
    assert noon + 3600 * known <= parted <= noon + 3600 * (known + 2)


@slow
@pytest.mark.parametrize("flags", [{}, {"limit": 70}], ids=["free", "limit"])
def test_real_departures_and_arrivals_change_nothing_until_they_happen(flags):
    log, cut = site(per_day=30, early=2), NOON + 4 * 86_400 + 8 * 3600
    usual = load(log, market(), **flags)
    leaving = (log.plug_in < cut) & (log.plug_out > cut)
    left_early = dataclasses.replace(log, plug_out=np.where(leaving, cut, log.plug_out))
    assert cut <= agree_until(usual, load(left_early, market(), **flags)) < cut + 8 * 3600
    hungrier = dataclasses.replace(log, energy=np.where(log.plug_in >= cut, 2, 1) * log.energy)
    assert cut <= agree_until(usual, load(hungrier, market(), **flags)) < cut + 8 * 3600


@slow
def test_live_control_beats_booking_and_the_table_on_a_simulated_site():
    log, prices = site(days=30, per_day=25, arrive=(2, 12), stay=(8, 14), seed=3), market(35, seed=3)
    # Under a fixed weight, the month's peak has no ceiling. Booking has none either.
    flags = {"days": 30, "day_ahead": True, "congestion": 2}
    live, fixed = (run(log, prices, control=control, **flags).shares for control in ("live", "table"))
    assert max(live["booking"], fixed["learner"], 0.85) < live["learner"] < 1


@slow
@pytest.mark.parametrize(
    "flags", [["--control", "live"], ["--control", "live", "--limit", "25"], []], ids=["live", "limit", "table"]
)
def test_live_use_gives_the_load_of_the_backtest(tmp_path, no_plots, flags):
    noon, state = oslo("2023-03-27 12:00"), tmp_path / "fleet.state"
    rows = [row for row in sessions(days=9) if not row[0] < noon < row[1]]
    flags = [*GREEDY, *flags, "--day-ahead", "--power", "3.6"]
    assert main(command(tmp_path, *flags, "--to", "2023-03-27", rows=rows)) == 0
    backtest = [float(row["learner_kw"]) for row in csv.DictReader(outputs(tmp_path)["load.csv"].splitlines())][-96:]
    known = hourly_prices()[: 24 * (9 - ("live" in flags)) - 1]
    assert main(command(tmp_path, *flags, "--to", "2023-03-26", "--state", str(state), rows=rows, hours=known)) == 0
    saved, prices = state.read_bytes(), read_prices(write(tmp_path, "latest.csv", price_text(hourly_prices()[150:])))

    today = {str(at): row for at, row in enumerate(rows) if row[0] >= noon}
    given, kwh, now = dict.fromkeys(today, 0.0), np.zeros(96), noon
    while now < noon + dt.timedelta(1):
        here = [Vehicle(name, *row, given[name]) for name, row in today.items() if row[0] <= now < row[1]]
        orders = which_to_charge(state, here[::-1], now, prices)
        events = [time for row in rows for time in row[:2]]
        until = min(orders.until, *(time for time in events if time > now))
        for name in orders.charging:
            drawn = min(orders.kw[name] * (until - now).total_seconds() / 3600, today[name][2] - given[name])
            given[name] += drawn
            kwh[(now - noon).seconds // 900] += drawn
        now = until
        assert not orders.warnings
    np.testing.assert_allclose(4 * kwh, backtest, atol=1e-5)
    assert kwh.sum() > 50 and state.read_bytes() == saved


@pytest.fixture
def state(tmp_path):
    """Live and day-ahead, under 20 kW. It has played `sessions()` up to 24 March, with prices to the 25th's end."""
    return shutil.copy(STORED / "v2" / "ev_live.state", tmp_path)


@slow
def test_the_command_steers_by_a_stored_state(tmp_path, capsys, state):
    rows = [(f"urgent {at}", "2023-03-25 17:50", "", 9, 1, 11) for at in range(2)]
    rows += [("full", "2023-03-25T14:00+01:00", "2023-03-26 07:00", 5, 5, "")]
    argv = ["charge", str(write(tmp_path, "now.csv", table([HEADER.strip()], rows))), "--state", state]
    assert main([*argv, "--now", "2023-03-25 18:00"]) == 0
    out, err = capsys.readouterr()
    answer = list(csv.DictReader(out.splitlines()))
    assert [row["charge"] for row in answer] == ["1", "1", "0"] and answer[0]["until"] == "2023-03-25T18:03:00+01:00"
    assert 19.99 < sum(float(row["kw"]) for row in answer) <= 20
    assert "no price for 2023-03-26 00:00" in err
    prices = ["--prices", str(write(tmp_path, "prices.csv", price_text(hourly_prices())))]
    for now, warning in (("03-25 18:03", ""), ("03-25 17:55", "of a later time"), ("03-27 18:00", "up to date")):
        assert main([*argv, *prices, "--now", f"2023-{now}"]) == 0
        err = capsys.readouterr().err
        assert warning in err and bool(err) == bool(warning)


@slow
def test_prices_that_come_within_the_hour_change_the_plan(tmp_path, state):
    vehicle, now = Vehicle("a", oslo("2023-03-25 22:55"), oslo("2023-03-26 07:00"), 1.0), oslo("2023-03-25 23:00")
    assert which_to_charge(state, [vehicle], now).charging == []
    dear = [(hour, price + 500 * (hour > now)) for hour, price in hourly_prices()]
    prices = read_prices(write(tmp_path, "prices.csv", price_text(dear)))
    assert which_to_charge(state, [vehicle], now + dt.timedelta(minutes=15), prices).charging == ["a"]


@slow
def test_a_stored_live_state_goes_on_as_it_was_set_up(tmp_path, no_plots, capsys, state):
    late = (oslo("2023-03-24 18:00:30"), oslo("2023-03-26 07:00"), 31)
    assert (
        main(
            command(
                tmp_path,
                "--max-need",
                "3",
                "--max-slack",
                "6",
                "--day-ahead",
                "--state",
                state,
                rows=[*sessions(), late],
            )
        )
        == 0
    )
    summary = json.loads(outputs(tmp_path)["summary.json"])
    assert (summary["first_day"], summary["days"], summary["settings"]["control"]) == ("2023-03-20", 11, "live")
    assert summary["replay"]["highest_kw"] == 20 and "policy.csv" not in outputs(tmp_path)
    assert "31 kWh in 1 of its sessions" in summary["warnings"][0]
    assert summary["log"]["rows"]["left_out"]["exported after their days were settled"] == 1
    assert summary["log"]["energy_mwh"]["replayed"] == pytest.approx(summary["strategies"]["on_arrival"]["energy_mwh"])
    assert "goes on with the real departures" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"energy_kwh": float("nan")}, "energy_kwh is nan"),
        ({"power_kw": 7400}, "power_kw is 7400"),
        ({"plug_in": oslo("2023-03-25 19:00")}, "it plugs in at"),
        ({"departure": oslo("2023-03-25 07:00")}, "before it plugs in"),
        ({"plug_in": "17:00"}, "expected a datetime"),
        ({"id": "a"}, "listed twice"),
    ],
)
def test_a_vehicle_that_cannot_be_is_refused(state, changes, message):
    vehicle = Vehicle("a", oslo("2023-03-25 17:00"), None, 8.0)
    with pytest.raises(InputError, match=message):
        which_to_charge(state, [vehicle, vehicle._replace(**{"id": "b"} | changes)], oslo("2023-03-25 18:00"))


def test_a_state_does_not_steer_its_own_past(state):
    assert which_to_charge(state, [], dt.datetime(2023, 3, 25, 12)).until == oslo("2023-03-25 12:15")
    with pytest.raises(InputError, match="up to 2023-03-25 12:00"):
        which_to_charge(state, [], dt.datetime(2023, 3, 25, 11, 59))


def test_vehicles_are_read_strictly(tmp_path):
    start = oslo("2023-03-25 17:00")
    text = f"\ufeffdelivered_kwh;ID;plug_in;departure;energy_kwh;bay\r\n0,5;æ 1;{local(start)};;7,25;4\r\n"
    assert read_vehicles(write(tmp_path, "a.csv", text)) == [
        Vehicle("æ 1", dt.datetime(2023, 3, 25, 17), None, 7.25, 0.5)
    ]
    assert read_vehicles(write(tmp_path, "a.csv", HEADER)) == []
    rows = ["a,25/03/2023 17:00,,1,0,", "b,2023-03-25 17:00,,1,,", "c,2023-03-25 17:00,,-1,0,", "d,2023-03-25 17:00"]
    with pytest.raises(InputError) as error:
        read_vehicles(write(tmp_path, "a.csv", HEADER + "\n".join(rows)))
    causes = ("line 2: '25/03", "line 3: delivered_kwh is empty", "line 4: energy_kwh is -1", "line 5: 2 fields")
    assert all(cause in fault for cause, fault in zip(causes, error.value.args, strict=True))
    with pytest.raises(InputError, match="one column named delivered_kwh"):
        read_vehicles(write(tmp_path, "a.csv", "id,plug_in,departure,energy_kwh\n"))
