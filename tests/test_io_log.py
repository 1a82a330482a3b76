"""A log reads the same however it was exported, and what is ambiguous is refused with its remedy."""

import datetime as dt
import re

import numpy as np
import pytest

from metacurl_jax.io import Clock, InputError, Spelling, read_log
from metacurl_jax.io.table import MAX_BYTES
from tests.ev_files import OSLO, REAL, local, log_text, needs_real_data, oslo, sessions, table, write

CLOCK = Clock.of_zone("Europe/Oslo")
ROWS = sessions()  # They span the start of daylight saving.
TEXT = log_text(ROWS)
HEADER, *LINES = TEXT.splitlines(keepends=True)
NAMED = table(["Bruker", "Start", "Slutt", "Forbruk (kWh)"], [["Bjørn Ås", *line.strip().split(",")] for line in LINES])


def spelled(spelling):
    return log_text(ROWS, lambda instant: local(instant, spelling), separator="\t")


def serial(instant):
    return f"{(instant.astimezone(OSLO).replace(tzinfo=None) - dt.datetime(1899, 12, 30)) / dt.timedelta(1):.8f}"


def energies(spell, name="energy"):
    return log_text([(a, b, spell(kwh)) for a, b, kwh in ROWS], header=("start", "end", name), separator=";")


SAME = {
    "plain": TEXT,
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": NAMED.encode("utf-16"),
    "utf-16 without a mark": NAMED.encode("utf-16-be"),
    "utf-32": NAMED.encode("utf-32"),
    "windows-1252": NAMED.encode("cp1252"),
    "windows-1251": NAMED.replace("Bjørn Ås", "Мария Иванова").encode("cp1251"),
    "one stray byte": NAMED.encode().replace("ø".encode(), b"\xf8", 1),
    "crlf": TEXT.replace("\n", "\r\n"),
    "cr": TEXT.replace("\n", "\r"),
    "decimal commas": TEXT.replace(",", ";").replace(".", ","),
    "quoted decimal commas": log_text([(a, b, f'"{kwh}"'.replace(".", ",")) for a, b, kwh in ROWS]),
    "pipes and spaces": TEXT.replace(",", " | "),
    "trailing separator": TEXT.replace("\n", ",\n"),
    "header in words": " Plug-In Time ,PLUG OUT TIME,Energy (kWh)\n" + "".join(LINES),
    "camel case": "connectionTime,disconnectTime,kWhDelivered\n" + "".join(LINES),
    "commas in the header": "Start, local;End, local;Energy, kWh\n" + "".join(LINES).replace(",", ";"),
    "title": "Energy report, start to end\nExported,2023-05-01,\n\n" + TEXT,
    "excel's hint": "sep=,\n" + TEXT,
    "empty rows": HEADER + "\n,,\n  \n".join(LINES) + ",,\n",
    "repeated header": HEADER + "".join(LINES[:9]) + HEADER + "".join(LINES[9:]),
    "reversed": HEADER + "".join(reversed(LINES)),
    "iso": spelled("%Y-%m-%dT%H:%M:%S.000"),
    "day first": spelled("%d.%m.%Y %H:%M"),
    "month first": spelled("%m/%d/%y %I:%M %p"),
    "month name": spelled("%d %b %Y %H:%M"),
    "in words": spelled("%A, %B %d, %Y %H:%M"),
    "compact": spelled("%Y%m%dT%H%M%S"),
    "local offset": spelled("%Y-%m-%d %H:%M:%S%z"),
    "zone name": spelled("%Y-%m-%d %H:%M %Z"),
    "zulu": log_text(ROWS, lambda instant: f"{instant:%Y-%m-%dT%H:%M}Z"),
    "foreign offset": log_text(ROWS, lambda instant: instant.astimezone(dt.timezone(-dt.timedelta(hours=3.5)))),
    "utc by name": log_text(ROWS, lambda instant: f"{instant:%F %R}", ("Start (UTC)", "End (UTC)", "kWh")),
    "unix": log_text(ROWS, lambda instant: int(instant.timestamp())),
    "spreadsheet days": log_text(ROWS, serial),
    "dates beside times": log_text(ROWS, lambda t: local(t, "%F,%R"), ["Start Date,Start Time,End Date,End Time,kWh"]),
    "watt-hours": energies(lambda kwh: round(1000 * kwh), "Energy (Wh)"),
    "grouped watt-hours": energies(lambda kwh: f"{round(1000 * kwh):,}", "Energy (Wh)"),
    "three decimals": energies(lambda kwh: f"{kwh:.3f}"),
    "unit in the cells": energies(lambda kwh: f"{kwh} kWh"),
}


def assert_reads_rows(log):
    expected = np.array(sorted((start.timestamp(), end.timestamp(), kwh) for start, end, kwh in ROWS))
    np.testing.assert_array_equal(np.stack([log.plug_in, log.plug_out, log.energy], axis=1), expected)
    assert log.left_out == {}


@pytest.mark.parametrize("variant", SAME)
def test_every_spelling_gives_the_same_sessions(tmp_path, variant):
    assert_reads_rows(read_log(write(tmp_path, "log.csv", SAME[variant]), CLOCK))


@pytest.mark.parametrize(
    ("text", "flag", "answer"),
    [
        (energies(lambda kwh: round(1000 * kwh)), "--energy-unit", {"energy_unit": "Wh"}),
        (energies(lambda kwh: round(1000 * kwh), "kWh"), "--energy-unit", {"energy_unit": "Wh"}),
        (TEXT.replace("plugin_time", "a"), "--start-column", {"start_column": "A"}),
        (TEXT.replace("plugout_time", "b"), "--end-column", {"end_column": "b"}),
        (
            TEXT.replace("\n", ",7\n").replace("kwh,7", "kwh,solar_kwh"),
            "--energy-column",
            {"energy_column": "Energy kWh"},
        ),
    ],
    ids=["no unit", "wrong unit", "unusual start", "unusual end", "two energies"],
)
def test_the_flag_that_a_refusal_names_settles_it(tmp_path, text, flag, answer):
    path = write(tmp_path, "log.csv", text)
    with pytest.raises(InputError, match=rf"log\.csv, line 1: .*{flag}"):
        read_log(path, CLOCK)
    assert_reads_rows(read_log(path, CLOCK, **answer))


@pytest.mark.parametrize(("order", "date"), [("dmy", "2023-02-01"), ("mdy", "2023-01-02")])
def test_day_or_month_first_is_asked(tmp_path, order, date):
    path = write(tmp_path, "log.csv", "start,end,kwh\n01/02/2023 18:00,01/02/2023 22:00,9\n")
    with pytest.raises(InputError, match=r"line 2: '01/02/2023 18:00'.*--date-order"):
        read_log(path, CLOCK)
    assert read_log(path, CLOCK, spelling=Spelling(date_order=order)).plug_in[0] == oslo(f"{date} 18:00").timestamp()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty file"),
        (HEADER, "line 1: no rows below"),
        ("".join(LINES), "no row of column names"),
        (b"PK\x03\x04" + bytes(99), "save or unpack it as CSV"),
        (TEXT + "20199-03-20 18:00,20199-03-21 07:00,5\n", "line 146: the year of '20199-03-20 18:00'"),
        (TEXT + "2093-03-20 18:00,2023-03-21 07:00,5\n", "line 146: '2093-03-20 18:00' stretches"),
        (TEXT + "2023-03-20 18:00,2023-03-21 07:00,5,5\n", "line 146: 4 fields under a header of 3"),
        (TEXT + '2023-03-20 18:00,2023-03-21 07:00,"5,5"\n', "line 146: .* one decimal mark"),
        (HEADER + '"' + "".join(LINES), "line 2: a quote opens"),
        (HEADER + "13/03/2023 18:00,03/14/2023 07:00,5\n", "line 2: .*write all dates one way"),
        (spelled("%F"), "no time of day"),
        (HEADER + "2023-03-20 18:00,2023-03-20 07:00,5\n", "no usable row: 1 with plug-out before plug-in"),
        (TEXT + "2023-03-20 18:00,soon,5\n" * 30, "line 146: 'soon' is not a readable plug-out time"),
    ],
    ids=lambda value: re.sub(r"\W+", "-", str(value))[-24:],
)
def test_a_faulty_file_is_refused_in_one_line(tmp_path, content, message):
    with pytest.raises(InputError, match=rf"\A[^\n]*log\.csv[^\n]*{message}[^\n]*\Z"):
        read_log(write(tmp_path, "log.csv", content), CLOCK)


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "log.csv").open("wb") as file:
        file.truncate(MAX_BYTES + 10**6)
    with pytest.raises(InputError, match="101 MB is over the limit of 100 MB"):
        read_log(tmp_path / "log.csv", CLOCK)


def test_rows_left_out_are_counted_once_by_reason(tmp_path):
    start, end = "2023-03-20 18:00", "2023-03-21 07:00"
    rows = [(start, end, 5), (start, end, 5), (start, "NA", ""), ("", end, 5), ("2023-02-30 18:00", end, 5)]
    rows += [(end, start, 5), (start, end, -1), (start, end, 0), (start, end, "1e999"), (start, end)]
    numbered = [(index, *row) for index, row in enumerate(rows)]
    log = read_log(write(tmp_path, "log.csv", table(["id", "start", "end", "kwh"], [*numbered, numbered[0]])), CLOCK)
    assert list(log.energy) == [5, 5]
    assert log.left_out == {
        "no plug-in time": 1,
        "unreadable plug-in time": 1,
        "no plug-out time": 1,
        "no energy": 1,
        "unreadable energy": 1,
        "plug-out before plug-in": 1,
        "zero or negative energy": 2,
        "exact copy of another row": 1,
    }
    assert "line 6: '2023-02-30 18:00'" in log.notes[0]


def test_like_rows_with_no_identifier_are_different_vehicles(tmp_path):
    assert len(read_log(write(tmp_path, "log.csv", HEADER + 2 * LINES[0]), CLOCK).energy) == 2


def test_stays_across_clock_changes_last_their_real_time(tmp_path):
    rows = [("2023-03-25 22:00", "2023-03-26 06:00", 5), ("2023-10-28 22:00", "2023-10-29 06:00", 5)]
    rows += [("2023-10-29 02:50", "2023-10-29 02:20", 1)]
    log = read_log(write(tmp_path, "log.csv", table(["start", "end", "kwh"], rows)), CLOCK)
    assert list((log.plug_out - log.plug_in) / 3600) == [7, 9, 0.5]
    assert "2 times in an hour that daylight saving repeats" in log.notes[0]


def test_utc_times_need_the_sites_clock(tmp_path):
    with pytest.raises(InputError, match=r"line 2: .*--timezone"):
        read_log(write(tmp_path, "log.csv", SAME["zulu"]), Clock.as_written())


@needs_real_data
def test_the_published_log_reads_as_it_is():
    log = read_log(REAL / "ev_charging_reports.csv", CLOCK)
    assert (len(log.energy), log.left_out) == (28_881, {"no plug-out time": 34})
