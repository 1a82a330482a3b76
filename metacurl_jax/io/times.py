"""Dates and times in the spellings that exports use, as whole seconds since 1970.

One grammar reads every value. A table library's own inference would settle day-or-month row by row, or from the
first row, and so silently depend on row order.
"""

import datetime
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from metacurl_jax.io.table import Table, quote, squash

YEARS = range(1990, 2101)
MAX_SPAN_YEARS = 30
_DAY = 86_400
_EPOCH = datetime.date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30).toordinal()
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_ZONE_HOURS = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONE_HOURS |= {"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7}
_STAMP = re.compile(
    rf"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,?\s+)?
    (?:(?P<a>\d+|[a-z]{{3,9}})(?:st|nd|rd|th)?[-/.\s]+(?P<b>\d{{1,2}}|[a-z]{{3,9}})(?:st|nd|rd|th)?[-/.,\s]+(?P<c>\d+)
      |(?P<compact>(?:19|20)\d{{6}}))
    (?:(?:t|,?\s+(?:at\s|kl\.?\s)?|(?<=\d{{8}}))
       (?P<hour>\d{{1,2}})(?:[:.]?(?P<minute>\d\d)(?:[:.]?(?P<second>\d\d)(?:[.,]\d+)?)?)?\s*(?:(?P<half>[ap])\.?m\.?)?
       \s*(?P<zone>{"|".join(_ZONE_HOURS)})?\s*(?:(?P<sign>[-+])(?P<hours>\d{{1,2}}):?(?P<minutes>[0-5]\d)?)?)?""",
    re.VERBOSE,
)


class Stamps(NamedTuple):
    """Times as written, indexed by line. `wall` is NaN where unreadable, and `offset` where no UTC offset is known."""

    text: pd.Series
    wall: pd.Series
    offset: pd.Series


class _Fields(NamedTuple):
    year: int
    month: int  # As read day first, if `order_open`.
    day: int
    order_open: bool
    seconds: int | None
    offset: float


def is_time(value: str) -> bool:
    """Whether a value is spelled like a date, with or without a time."""
    return _fields(value) is not None


def format_time(wall: float) -> str:
    """Seconds since 1970 on some clock, as that clock shows them."""
    return str(np.datetime64(int(wall), "s"))[:16].replace("T", " ")


def parse_times(table: Table, columns: Sequence[pd.Series]) -> list[Stamps]:
    """Read columns of one file, which share their order of day and month. A name that says UTC is believed."""
    text = pd.concat(list(columns))
    fields = {value: found for value in text.unique() if (found := _fields(value))}
    for value, found in fields.items():
        if found.year not in YEARS:
            raise table.error(
                f"the year of {quote(value)} is outside {YEARS[0]} to {YEARS[-1]}; correct or delete the row",
                _line(text, value),
            )
    month_first = _month_first(table, text, fields)
    walls = {value: _wall(found, month_first) for value, found in fields.items()}
    offsets = {value: found.offset for value, found in fields.items()}
    stamps = []
    for column in columns:
        readable = [fields[value] for value in column.unique() if value in fields]
        if readable and all(found.seconds is None for found in readable):
            raise table.error(f"{quote(str(column.name))} has dates but no time of day; name both columns as DATE+TIME")
        offset = column.map(offsets).astype(float)
        if re.search("utc|gmt", squash(str(column.name))):
            shift = re.search(r"(?:utc|gmt)\s*([-+]\d{1,2})(?::?(\d\d))?", str(column.name).lower())
            offset = offset.fillna(_offset(shift[1][0], shift[1][1:], shift[2]) if shift else 0.0)
        stamps.append(Stamps(column, column.map(walls).astype(float), offset))
    _check_span(table, text, pd.concat([stamp.wall for stamp in stamps]))
    return stamps


def _line(text: pd.Series, value: str) -> int:
    return int(text.index[text == value].min())


def _offset(sign: str, hours: str, minutes: str | None) -> float:
    return (-1 if sign == "-" else 1) * (3600.0 * int(hours) + 60 * int(minutes or 0))


def _fields(value: str) -> _Fields | None:
    value = value.lower().partition(" - ")[0]  # An interval stands for its start.
    match = _STAMP.fullmatch(value) if len(value) < 80 else None
    if match is None:
        return _from_number(value)
    a, b, c, compact, hour, minute, second, half, zone, sign, hours, minutes = match.groups()
    if compact:
        a, b, c = compact[:4], compact[4:6], compact[6:]
    year_first = a.isdigit() and len(a) > 2
    year, month, day = (a, b, c) if year_first else (c, b, a) if a.isdigit() else (c, a, b)
    if not day.isdigit() or not (month.isdigit() or month[:3] in _MONTHS):
        return None
    seconds = None
    if hour:
        if int(minute or 0) > 59 or int(second or 0) > 60 or (half and int(hour) > 12):
            return None
        seconds = 3600 * (int(hour) % 12 + 12 * (half == "p") if half else int(hour))
        seconds += 60 * int(minute or 0) + int(second or 0)
    return _Fields(
        year=int(year) + (2000 if len(year) == 2 else 0),
        month=int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1,
        day=int(day),
        order_open=month.isdigit() and not year_first,
        seconds=seconds,
        offset=_offset(sign, hours, minutes) if sign else 3600.0 * _ZONE_HOURS[zone] if zone else np.nan,
    )


def _from_number(value: str) -> _Fields | None:
    """A spreadsheet's day number (local time), or Unix seconds or milliseconds (UTC)."""
    if re.fullmatch(r"[3-6]\d{4}([.,]\d+)?", value):
        wall, offset = round((float(value.replace(",", ".")) + _SPREADSHEET_EPOCH - _EPOCH) * _DAY), np.nan
    elif re.fullmatch(r"[1-3]\d{9}(\d{3})?(\.\d+)?", value):
        wall, offset = int(value[:10]), 0.0
    else:
        return None
    date = datetime.date.fromordinal(_EPOCH + wall // _DAY)
    return _Fields(date.year, date.month, date.day, False, wall % _DAY, offset)


def _month_first(table: Table, text: pd.Series, fields: dict[str, _Fields]) -> bool:
    unsettled = {value: found for value, found in fields.items() if found.order_open and found.day != found.month}
    day_first = next((value for value, found in unsettled.items() if found.month <= 12 < found.day <= 31), None)
    month_first = next((value for value, found in unsettled.items() if found.day <= 12 < found.month <= 31), None)
    if day_first and month_first:
        raise table.error(
            f"{quote(month_first)} has the month first, but {quote(day_first)} on line {_line(text, day_first)} "
            "has the day first; write all dates one way",
            _line(text, month_first),
        )
    if day_first or month_first or not unsettled:
        return month_first is not None
    if table.spelling.date_order is None:
        value = next(iter(unsettled))
        raise table.error(
            f"{quote(value)} could have the day or the month first; say which with --date-order dmy or mdy",
            _line(text, value),
        )
    return table.spelling.date_order == "mdy"


def _wall(found: _Fields, month_first: bool) -> float:
    month, day = (found.day, found.month) if month_first and found.order_open else (found.month, found.day)
    seconds = found.seconds or 0
    try:
        days = datetime.date(found.year, month, day).toordinal() - _EPOCH
    except (ValueError, OverflowError):
        return np.nan
    return days * _DAY + seconds if seconds <= _DAY else np.nan


def _check_span(table: Table, text: pd.Series, wall: pd.Series) -> None:
    if wall.max() - wall.min() > MAX_SPAN_YEARS * 365.25 * _DAY:
        stray = int(np.nanargmax(np.abs(wall - wall.median())))
        raise table.error(
            f"{quote(text.iloc[stray])} stretches the file over more than {MAX_SPAN_YEARS} years; "
            "correct or delete the row",
            text.index[stray],
        )
