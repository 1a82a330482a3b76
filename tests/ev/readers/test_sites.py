"""Drivers, sites, and sessions that are still open."""

import numpy as np
import pytest

from metacurl_jax.io import Clock, InputError, read_log
from tests.ev.files import local, oslo, sessions, table, write

CLOCK = Clock.of_zone("Europe/Oslo")
ROWS = sorted(sessions(per_day=3))


def read(folder, columns, **flags):
    """The log with more columns, each of which repeats its values."""
    cells = [
        (local(a), local(b), kwh, *(values[i % len(values)] for values in columns.values()))
        for i, (a, b, kwh) in enumerate(ROWS)
    ]
    return read_log(write(folder, "log.csv", table(["Start", "End", "kWh", *columns], cells, ";")), CLOCK, **flags)


@pytest.mark.parametrize(
    ("driver", "site"),
    [
        ("user_id", "location"),
        ("idTag", "InstallationId"),
        ("RFID tag", "Garage_ID"),
        ("Vehicle ID", "Car park"),
        ("Kundennummer", "Ladeort"),
        ("Bruker", "Anlegg"),
        ("userInputs/0/userID", "cdr_location/name"),
    ],
)
def test_drivers_and_sites_are_found_by_name(tmp_path, driver, site):
    decoys = {"User type": ["private", "shared"], "Location latitude": ["59.9", "60.1"], "Card": ["yes", "no"]}
    log = read(tmp_path, decoys | {driver: ["1", "2", "3"], site: ["Bay Street 4", "Elm"]})
    assert list(log.driver[:4]) == ["1", "2", "3", "1"] and list(log.site[:2]) == ["Bay Street 4", "Elm"]


@pytest.mark.parametrize(
    "columns",
    [
        {"User": range(100), "Site": range(100)},
        {"Driver": ["true", "false"], "On site": ["yes", "no"]},
        {"Vehicle model": ["Leaf", "Zoe"], "Location": ["59.9139, 10.7522", "60.3913, 5.3221"]},
        {"Tag": ["Montag", "Dienstag"], "Location": ["Europe/Oslo", "Europe/Rome"]},
        {"Location": ["Bay 1", "Bay 2"], "Garage space": ["A", "B"]},
    ],
    ids=["unique", "yes or no", "coordinates", "zones", "bays"],
)
def test_other_columns_are_no_driver_or_site(tmp_path, columns):
    log = read(tmp_path, columns)
    assert log.driver is None and log.site is None
    log.require_one_site()


def test_several_sites_are_listed_until_one_is_chosen_or_they_are_pooled(tmp_path):
    columns = {"Who": ["x"], "Where": ["North", "North", "South\x1b"]}
    with pytest.raises(InputError, match=r"'North' \(24 sessions\), 'South\\x1b' \(12\).*--site NAME.*--pool-sites"):
        read(tmp_path, columns, site_column="Where").require_one_site()
    north = read(tmp_path, columns, site_column="Where", site=" north", driver_column="who")
    assert list(north.energy) == [kwh for i, (*_, kwh) in enumerate(ROWS) if i % 3 < 2]
    assert (north.left_out, north.warnings, set(north.driver)) == ({"at other sites": 12}, (), {"x"})
    pooled = read(tmp_path, columns, site_column="Where", pool_sites=True)
    assert pooled.site is None and len(pooled.energy) == len(ROWS)
    with pytest.raises(InputError, match="'East' is not one of its sites, 'North'"):
        read(tmp_path, columns, site_column="Where", site="East")
    with pytest.raises(InputError, match="--site-column"):
        read(tmp_path, columns, site="North")


def test_rows_with_no_site_are_named(tmp_path):
    log = read(tmp_path, {"Site": ["A", "B", ""]}, site="A")
    assert log.left_out == {"at other sites": 12, "no site": 12} and "line 4: this row names no site" in log.warnings[0]


def test_a_recent_row_with_no_plug_out_is_still_plugged_in(tmp_path):
    rows = [("2023-03-20 08:00", "2023-03-20 16:00", 5, "A"), ("2023-03-20 19:00", "", 0, "B")]
    rows += [(f"2023-03-20 {hour}:00", "", kwh, "A") for hour, kwh in ((21, ""), (20, 0), (18, 30))]
    log = read_log(write(tmp_path, "log.csv", table(["start", "end", "kwh", "site"], rows)), CLOCK, site="A")
    assert (log.left_out, log.notes) == ({"still plugged in": 3, "at other sites": 1}, ())
    assert list(log.still_open) == [oslo(f"2023-03-20 {hour}:00").timestamp() for hour in (18, 20, 21)]
    with pytest.raises(InputError, match="plug-out"):
        read_log(write(tmp_path, "log.csv", table(["start", "end", "kwh", "site"], rows[1:])), CLOCK)


@pytest.mark.parametrize("early", [("", ""), ("", 3), ("2023-03-20 23:00", 3), ("2023-03-20 23:00", 9)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_session_in_progress_in_one_export_counts_once_and_whole(tmp_path, early, order):
    start, header = "2023-03-20 18:00", ["station", "start", "end", "kwh"]
    both = [("A", start, "2023-03-20 19:00", 2), ("C", start, "", 1)]
    first = write(tmp_path, "1.csv", table(header, [*both, ("B", start, *early)]))
    second = write(tmp_path, "2.csv", table(header, [*both, ("B", start, "2023-03-21 07:00", 9)]))
    log = read_log([first, second][::order], CLOCK)
    assert (list(log.energy), len(log.still_open), log.warnings) == ([2, 9], 1, ())
    assert log.plug_out[1] == oslo("2023-03-21 07:00").timestamp() and sum(log.left_out.values()) == 4


def test_sessions_that_only_begin_together_are_all_kept(tmp_path):
    paths = [
        write(tmp_path, f"{kwh}.csv", table(["start", "end", "kwh"], [("2023-03-20 18:00", end, kwh)]))
        for end, kwh in (("2023-03-20 19:00", 2), ("2023-03-21 07:00", 9))
    ]
    np.testing.assert_array_equal(read_log(paths, CLOCK).energy, [2, 9])
