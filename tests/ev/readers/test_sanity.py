"""What goes against common sense is asked if it may be a misreading, and otherwise gets a warning."""

import re

import pytest

from metacurl_jax.io import Clock, InputError, Spelling, read_log, read_prices
from tests.ev.files import HOUR, OSLO, hourly_prices, local, log_text, sessions, table, write

ROWS = sessions(per_day=4)
YEAR = sessions("2023-01-01", days=364, per_day=1)


def swapped(instant):
    return local(instant, "%Y-%d-%mT%H:%M" if instant.astimezone(OSLO).day <= 12 else "%Y-%m-%dT%H:%M")


def with_row(start, hours, kwh):
    return log_text([*ROWS, (start, start + hours * HOUR, kwh)])


LOGS = {
    "48 of 48 sessions start at one time of day, 12:00": log_text(ROWS, lambda t: local(t, "%F 12:00")),
    "line 50: 1 session of 49 has a stay of a month or more, up to 90 days": with_row(ROWS[0][0], 90 * 24, 9),
    "line 50: 1 session of 49 has an impossible power, up to 3,600 kW": with_row(ROWS[0][0], 1 / 60, 60),
    "line 50: 1 session of 49 has negative energy": with_row(ROWS[0][0], 9, -3),
    "more energy than the logged power": log_text(ROWS).replace("\n", ",0.9\n").replace("kwh,0.9", "kwh,Power (kW)"),
    "25% of the rows were left out (12 zero": log_text(
        [(a, b, kwh * (i % 4 > 0)) for i, (a, b, kwh) in enumerate(ROWS)]
    ),
    "% of the energy were left out (1 plug-out before": with_row(ROWS[0][0], -9, 250),
}
MISREAD_LOGS = {
    "every time is midnight": log_text(ROWS, lambda t: local(t, "%F 00:00")),
    "day and month seem swapped": log_text(YEAR, swapped),
    "day and month seem swapped wherever": log_text([(a, a + HOUR / 60, 1) for a, _, _ in YEAR[151:181]], swapped),
    "'Total duration (h)' is not the time from plug-in": log_text(ROWS)
    .replace("\n", ",2\n")
    .replace("kwh,2", "kwh,Total duration (h)"),
    "'End' names no clock, but may be on that of 'Start (UTC)'": log_text(ROWS, header=("Start (UTC)", "End", "kWh")),
    "no column is named as the plug-out time": log_text(ROWS, header=("Start", "Planned departure", "kWh")),
    "write all dates one way": log_text(ROWS, lambda t: local(t, "%d/%m/%Y %R")).replace("20/03", "03/20", 1),
    "'Moon' in 'tz' is no known zone": log_text(ROWS).replace("\n", ",Moon\n").replace("kwh,Moon", "kwh,tz"),
    "'Hausstartwert', name it with --start-column": log_text(ROWS, header=("Hausstartwert", "End", "kWh")),
}


@pytest.mark.parametrize("warning", LOGS)
def test_a_log_is_checked(tmp_path, warning):
    log = read_log(write(tmp_path, "log.csv", LOGS[warning]), Clock.of_zone("Europe/Oslo"))
    assert warning in "\n".join(log.warnings) and set(log.warnings) <= set(log.notes)


@pytest.mark.parametrize("question", MISREAD_LOGS)
def test_a_log_that_may_be_misread_is_asked(tmp_path, question):
    with pytest.raises(InputError, match=re.escape(question)):
        read_log(write(tmp_path, "log.csv", MISREAD_LOGS[question]), Clock.of_zone("Europe/Oslo"))


def test_dates_that_only_seem_swapped_can_be_confirmed(tmp_path):
    firsts = [row for row in YEAR if local(row[0], "%d") == "01"]
    path = write(tmp_path, "log.csv", log_text([(a, a + HOUR, 5) for a, _, _ in firsts]))
    with pytest.raises(InputError, match="confirm them by giving their --date-order"):
        read_log(path, Clock.of_zone("Europe/Oslo"))
    log = read_log(path, Clock.of_zone("Europe/Oslo"), spelling=Spelling(date_order="ymd"))
    assert list(log.plug_in) == [row[0].timestamp() for row in firsts]


@pytest.mark.parametrize(
    "rows", [YEAR, YEAR[::40], YEAR[:60] + YEAR[150:200] + YEAR[300:]], ids=["daily", "rare", "pauses"]
)
def test_a_sound_log_has_no_warning(tmp_path, rows):
    assert read_log(write(tmp_path, "log.csv", log_text(rows)), Clock.of_zone("Europe/Oslo")).warnings == ()


def prices(rows, name="price", spell=local):
    return table(["time", name], [(spell(hour), price) for hour, price in rows])


HOURS = hourly_prices("2023-06-01", days=30)
PRICES = {
    "day and month seem swapped": prices(HOURS, spell=swapped),
    "Saturday of month 1 none holds": "Days,From,To,Price\nMon-Fri,07:00,19:00,300\nAll,19:00,07:00,90\n",
    "pass midnight under one date": table(
        ["Date,Hours,Price"], [(f"2024-01-15,{h % 24} - {(h + 1) % 24}", h) for h in range(23, 47)]
    ),
    "any of 'Price', 'NO1'": table(["time", "Price", "NO1"], [(local(hour), 25, p) for hour, p in HOURS]),
    "not named as what a charger pays": prices(HOURS, "Export price"),
}


@pytest.mark.parametrize("question", PRICES)
def test_prices_that_may_be_misread_are_asked(tmp_path, question):
    with pytest.raises(InputError, match=question):
        read_prices(write(tmp_path, "prices.csv", PRICES[question]), timezone="Europe/Oslo")
