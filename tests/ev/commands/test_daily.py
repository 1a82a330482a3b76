"""A state that is brought up to date each day, from exports as they are at the time."""

import datetime as dt

import pytest

from metacurl_jax.cli import main
from tests.ev.commands.support import (
    GREEDY,
    Stay,
    base_load,
    command,
    outputs,
    play,
    refusal,
    residents,
    series,
    summary,
)
from tests.ev.files import HOUR, local, oslo, sessions, table, write

pytestmark = pytest.mark.usefixtures("no_plots")
# One stays for 20 days, and one driver is there at every noon.
STAYS = [*residents(days=23, drivers=5), Stay(oslo("2023-03-13 19:00"), oslo("2023-04-02 09:00"), 31, 3.6, "away")]


def export(now, still_there, days):
    """The sessions that were plugged in during the last `days`."""
    seen = [stay for stay in STAYS if stay.plug_in < now < stay.plug_out + dt.timedelta(days)]
    shown = {"open": {"plug_out": None, "kwh": 1}, "so far": {"plug_out": now, "kwh": 1}}.get(still_there)
    ended, there = ([stay for stay in seen if (stay.plug_out > now) == later] for later in (False, True))
    return ended + [stay._replace(**shown) for stay in there if shown]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("still_there", "days", "flags", "billed"),
    [
        ("open", 99, [], False),
        ("so far", 7, ["--departures", "real"], False),
        ("absent", 7, ["--control", "live", "--day-ahead"], True),
    ],
    ids=["open", "so far", "absent"],
)
def test_day_by_day_equals_one_run(tmp_path, capsys, still_there, days, flags, billed):
    """The first state is of one day. The clock changes on 26 March, within the provisional days of the next ones."""
    state, last = tmp_path / "fleet.state", dt.date(2023, 4, 2)
    play(tmp_path, export(oslo("2023-04-03 12:00"), still_there, 99), str(last), *flags, billed=billed)
    in_one_run, whole = outputs(tmp_path), summary(tmp_path)
    for ago in (21, 15, 9, 3, 0):
        stays = export(oslo(f"{last - dt.timedelta(ago - 1)} 12:00"), still_there, days)
        play(tmp_path, stays, str(last - dt.timedelta(ago)), *flags, "--state", str(state), billed=billed)
    files, saved, figures = outputs(tmp_path), state.read_bytes(), summary(tmp_path)
    assert all(files[name] == text for name, text in in_one_run.items() if name.endswith(".csv"))
    assert figures["strategies"] == whole["strategies"] and "no strategy's" not in capsys.readouterr().out
    assert whole["log"]["energy_mwh"]["replayed"] == pytest.approx(whole["strategies"]["on_arrival"]["energy_mwh"])
    assert whole["log"]["rows"]["used"] == figures["departures"]["vehicles"]
    play(tmp_path, stays, str(last), *flags, "--state", str(state), billed=billed)
    assert (outputs(tmp_path), state.read_bytes()) == (files, saved)


@pytest.mark.slow
def test_a_session_that_had_ended_keeps_its_figures(tmp_path, capsys):
    flags, stays = ["--state", str(tmp_path / "fleet.state")], residents(days=3)
    play(tmp_path, stays, "2023-03-13", *flags)
    first = outputs(tmp_path)["daily.csv"]
    play(tmp_path, [stays[0]._replace(kwh=30), *stays[1:]], "2023-03-13", *flags)
    assert outputs(tmp_path)["daily.csv"] == first and "changes 1 ended session" in capsys.readouterr().err


def two_sites(folder, *flags):
    argv = command(folder, *GREEDY, "--no-rivals", "--state", str(folder / "fleet.state"), *flags)
    rows = [(local(start), local(end), kwh, "AAB"[at % 3]) for at, (start, end, kwh) in enumerate(sessions())]
    write(folder, "log.csv", table(["plugin_time", "plugout_time", "energy_kwh", "site"], rows))
    return argv


@pytest.mark.parametrize(
    ("choice", "others", "per_day"),
    [(["--site", "b"], [["--site", "A"], ["--pool-sites"]], 4), (["--pool-sites"], [["--site", "A"]], 12)],
)
def test_a_state_keeps_its_choice_of_site(tmp_path, capsys, choice, others, per_day):
    assert "choose one with --site" in refusal(capsys, two_sites(tmp_path))
    assert main(two_sites(tmp_path, *choice, "--to", "2023-03-20")) == 0
    for other in others:
        assert "start another --state" in refusal(capsys, two_sites(tmp_path, *other))
    assert main(two_sites(tmp_path, "--to", "2023-03-21")) == 0
    assert summary(tmp_path)["departures"]["vehicles"] == 2 * per_day


def test_a_state_needs_its_series_and_a_gap_is_named(tmp_path, capsys):
    state = tmp_path / "fleet.state"
    argv = command(tmp_path, *GREEDY, "--no-rivals", "--state", str(state))
    gap = [row for row in base_load() if not 0 <= (row[0] - oslo("2023-03-22 03:00")) / HOUR < 2]
    assert main([*argv, *series(tmp_path, gap), "--to", "2023-03-20"]) == 0
    assert "adds the ceiling on the month's peak\n" in capsys.readouterr().err
    before = state.read_bytes(), outputs(tmp_path)
    assert "no load from 2023-03-22 03:00 to 2023-03-22 05:00" in refusal(capsys, [*argv, *series(tmp_path, gap)])
    assert "made with --tariff, but" in refusal(capsys, [*argv, *series(tmp_path)[2:]])
    assert "made with --base-load, but" in refusal(capsys, [*argv, *series(tmp_path)[:2]])
    assert (state.read_bytes(), outputs(tmp_path)) == before
