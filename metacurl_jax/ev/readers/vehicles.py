"""The vehicles that are plugged in now. A program writes this file, so it has one strict layout."""

import csv
import datetime
import math
import numbers
import os
import re
from typing import Any, NamedTuple

from metacurl_jax.ev.readers.findings import InputError, quote
from metacurl_jax.ev.readers.formats.encoding import decode
from metacurl_jax.ev.readers.formats.sources import MOST_FAULTS, load

_REQUIRED = ("id", "plug_in", "departure", "energy_kwh", "delivered_kwh")
_MAY_BE_EMPTY = ("departure", "energy_kwh", "power_kw", "driver", "station")
# Above any lorry's figure in kW or kWh, and below most cars' in W or Wh, so that a wrong unit is caught.
_MOST = {"energy_kwh": 5_000, "delivered_kwh": 5_000, "power_kw": 2_000}
_MOST_LINES = 3  # Of one row: a quoted id may hold line breaks.
_TIME = re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


class Vehicle(NamedTuple):
    """A vehicle that is plugged in.

    Attributes:
        id: any name that no other has.
        departure: as the driver stated it. With None, its stay and need are forecast if the fleet learns departures.
            Otherwise it charges at once.
        energy_kwh, delivered_kwh: all that it asked for, and what it has had of that. `energy_kwh` may be None until
            the vehicle is full. It then charges at once, unless its need is forecast.
        power_kw: by default the fleet's usual. A state that was made with `--power` overrides it.
        driver, station: as the log names them, so that a missing departure can be learned from their sessions.
    """

    id: str
    plug_in: datetime.datetime
    departure: datetime.datetime | None
    energy_kwh: float | None
    delivered_kwh: float = 0.0
    power_kw: float | None = None
    driver: str | None = None
    station: str | None = None

    def problem(self) -> str | None:
        """What cannot be right in its figures, if anything."""
        return next(filter(None, (figure_problem(name, getattr(self, name)) for name in _MOST)), None)


class Unreadable(NamedTuple):
    """A row with a `fault`. Its `id` is "" if it shows none. With `only_empty`, a value is missing, and none wrong."""

    id: str
    power_kw: float | None
    fault: str
    only_empty: bool


def read_vehicles(path: str | os.PathLike[str], *, encoding: str | None = None) -> list[Vehicle]:
    """Read a CSV file with a column for each field of `Vehicle`; the last three are optional. Times are ISO 8601.

    Raises:
        InputError: with a line for each row that cannot be read. None is left out, since it would get no charge.
    """
    rows = read_rows(path, encoding)
    if faults := [row.fault for row in rows if isinstance(row, Unreadable)]:
        raise InputError(*faults[:MOST_FAULTS])
    return [row for row in rows if isinstance(row, Vehicle)]


def read_rows(path: str | os.PathLike[str], encoding: str | None) -> list[Vehicle | Unreadable]:
    """The same, but a faulty row is returned as `Unreadable`, so that it does not stop the others."""
    source, *others = load(path)
    if others:
        raise InputError(f"{path}: {len(others) + 1} files, expected one")
    lines = re.split(r"\r\n?|\n", decode(source.name, source.content, encoding, errors="replace"))
    separator = max(",;\t", key=next(filter(str.strip, lines), "").count)
    rows = _rows(lines, separator)
    header = [name.lower() for name in rows[0][1]] if rows else []
    if wrong := [name for name in Vehicle._fields if not (name in _REQUIRED) <= header.count(name) <= 1]:
        raise InputError(f"{path}: expected one column named {wrong[0]}, in a header like {','.join(Vehicle._fields)}")
    vehicles: list[Vehicle | Unreadable] = []
    for line, row, fault in rows[1:]:
        place = f"{path}, line {line}"
        if fault or len(row) != len(header):
            # A field too many or too few may have moved any but the first.
            name = row[header.index("id")] if header[0] == "id" or len(row) == len(header) else ""
            fault = fault or f"{len(row)} fields under a header of {len(header)}"
            vehicles.append(Unreadable(name, None, f"{place}: {fault}", False))
        else:
            vehicles.append(_vehicle(dict(zip(header, row, strict=True)), place, decimal_comma=separator != ","))
    return vehicles


def _rows(lines: list[str], separator: str) -> list[tuple[int, list[str], str | None]]:
    """Each row's line, its cells, and any fault in its quotes. A quote that stays open spoils only its own line."""
    rows, at = [], 0
    while at < len(lines):
        text = (line + "\n" for line in lines[at : at + _MOST_LINES])
        reader = csv.reader(text, delimiter=separator, skipinitialspace=True, strict=True)
        try:
            cells, fault, used = next(reader), None, reader.line_num
        except csv.Error:
            cells, fault, used = [], "a stray quote", 1
        # Two stray quotes would pair up, and swallow the rows between them.
        if fault or any("\n" in cell and _TIME.search(cell) for cell in cells):
            cells, fault, used = lines[at].replace('"', "").split(separator), "a stray quote", 1
        if "".join(cells).strip():
            rows.append((at + 1, [cell.strip() for cell in cells], fault))
        at += used
    return rows


def parse_time(text: str) -> datetime.datetime:
    """ISO 8601, with a time of day, and with or without an offset."""
    try:
        if _TIME.match(text):
            return datetime.datetime.fromisoformat(text)
    except ValueError:
        pass
    raise ValueError(f"{quote(text)} is not a time like 2024-03-15 17:42 or 2024-03-15T17:42:10+01:00")


def _vehicle(cells: dict[str, str], place: str, *, decimal_comma: bool) -> Vehicle | Unreadable:
    values: dict[str, Any] = dict.fromkeys(Vehicle._fields)
    empty, wrong = [], []
    for name in Vehicle._fields:
        if text := cells.get(name):
            try:
                values[name] = _value(name, text, decimal_comma=decimal_comma)
            except ValueError as error:
                wrong.append(str(error))
        elif name not in _MAY_BE_EMPTY:
            empty.append(f"{name} is empty")
    if faults := [*empty, *wrong]:
        return Unreadable(cells["id"], values["power_kw"], f"{place}: {'; '.join(faults)}", not wrong)
    return Vehicle(**values)


def _value(name: str, text: str, *, decimal_comma: bool) -> str | float | datetime.datetime:
    if name not in _MOST:
        return parse_time(text) if name in ("plug_in", "departure") else text
    if not _NUMBER.fullmatch(number := text.replace(",", ".") if decimal_comma else text):
        raise ValueError(f"{name} is {quote(text)}, expected a number")
    if problem := figure_problem(name, float(number)):
        raise ValueError(problem)
    return float(number)


def figure_problem(name: str, value: object) -> str | None:
    least, most = math.ulp(0) if name == "power_kw" else 0, _MOST[name]
    if (value is None and name in _MAY_BE_EMPTY) or (isinstance(value, numbers.Real) and least <= float(value) <= most):
        return None
    return f"{name} is {value!r}, expected a number {'above' if least else 'from'} 0, up to {most:,}"
