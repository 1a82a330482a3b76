"""A charging log: when each vehicle plugged in and out, and the energy it took."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.io import columns
from metacurl_jax.io.clock import Clock
from metacurl_jax.io.numbers import is_number, parse_numbers
from metacurl_jax.io.table import Spelling, Table, quote, read_table, squash
from metacurl_jax.io.times import Stamps, is_time, parse_times

KWH_PER_UNIT = {"Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
_TYPICAL_KWH = (0.3, 300.0)  # A factor of 1000 wide, so that a median fits one unit at most.
_MAX_UNREADABLE = 0.1
_NOT_A_TIME = "^(?!.*(meter|soc$|kwh|energy|zone|duration))"
# Names for the cable come before names that may mean the flow of current.
_START = (
    "plug(ged)?in|(?<!dis)connect(?!.*(end|stop))|arriv|ankunft|tilkobl",
    "start|begin|debut|inicio|^(from|von|fra)",
)
_END = (
    "plug(ged)?out|unplug|disconnect|connect.*(end|stop)|depart|abfahrt|frakobl",
    "end|stop|finish|slut|^(to|until|bis|til)(date|time|utc|local|$)|^(date|heure|fecha)?(de)?fin$",
)
_ENERGY = "^(?!.*(price|cost|fee|meter|request|saving|perk?wh)).*(energ|kwh|wh$|consum|verbrauch|forbru|delivered)"


@dataclass(frozen=True)
class Log:
    """The usable sessions, sorted, and an account of the other rows.

    Attributes:
        plug_in, plug_out: [S], seconds since 1970 in UTC.
        energy: [S], kWh.
        left_out: the number of rows for each reason.
        notes: what the user should know of how the file was read.
    """

    path: Path
    plug_in: NDArray[np.int64]
    plug_out: NDArray[np.int64]
    energy: NDArray[np.float64]
    left_out: dict[str, int]
    notes: tuple[str, ...] = ()


def read_log(
    path: str | Path,
    clock: Clock,
    *,
    start_column: str | None = None,
    end_column: str | None = None,
    energy_column: str | None = None,
    energy_unit: str | None = None,
    spelling: Spelling | None = None,
) -> Log:
    """Read a log with one row a session. Times without a UTC offset are read on `clock`.

    Columns are found by their usual names unless given. `energy_unit` is "Wh", "kWh" or "MWh".

    Raises:
        InputError: if the file is unreadable or ambiguous.
    """
    given = {squash(name) for name in (start_column, end_column, energy_column) if name}
    usual = re.compile("|".join([*_START, *_END, _ENERGY]))
    table = read_table(path, spelling or Spelling(), lambda name: name in given or bool(usual.search(name)))
    start, end = parse_times(
        table,
        [
            _time_text(table, start_column, _START, "plug-in time", "--start-column"),
            _time_text(table, end_column, _END, "plug-out time", "--end-column"),
        ],
    )
    if energy_column:
        name = columns.named(table, energy_column, "--energy-column")
    else:
        name = columns.only(table, columns.matching(table, _ENERGY, is_number), "energy", "--energy-column")
    energy = _kilowatt_hours(table, name, energy_unit)

    plug_in, plug_out = _instants(table, start, clock), _instants(table, end, clock)
    plug_out = plug_out.where(~(plug_out < plug_in), _instants(table, end, clock, second=True))
    faults: dict[str, pd.Series] = {}
    notes = []
    for what, text, values, flag in (
        ("plug-in time", start.text, plug_in, "--start-column"),
        ("plug-out time", end.text, plug_out, "--end-column"),
        ("energy", table.cells[name], energy, "--energy-column"),
    ):
        unreadable = values.isna() & (text != "")
        faults |= {f"no {what}": text == "", f"unreadable {what}": unreadable}
        notes += _describe_unreadable(table, text[unreadable], what, flag)
    faults["plug-out before plug-in"] = plug_out < plug_in
    faults["zero or negative energy"] = energy <= 0
    faults["exact copy of another row"] = _copies(table)

    usable, left_out = pd.Series(True, table.cells.index), {}
    for reason, faulty in faults.items():
        if count := int((usable & faulty).sum()):
            left_out[reason] = count
        usable &= ~faulty
    if not usable.any():
        raise table.error("no usable row: " + ", ".join(f"{count} with {why}" for why, count in left_out.items()))
    notes += _describe_clock_changes(table, [start, end], clock)
    sessions = pd.DataFrame({"in": plug_in, "out": plug_out, "kwh": energy})[usable].sort_values(["in", "out", "kwh"])
    times = sessions["in"].to_numpy(np.int64), sessions["out"].to_numpy(np.int64)
    return Log(table.path, *times, sessions["kwh"].to_numpy(), left_out, tuple(notes))


def _time_text(table: Table, given: str | None, usual: tuple[str, ...], what: str, flag: str) -> pd.Series:
    if given:
        return columns.time_text(table, columns.named_times(table, given, flag), what, flag)
    found: list[str] = []
    for pattern in usual:
        pattern = f"{_NOT_A_TIME}.*?({pattern})"
        if found := columns.matching(table, pattern, is_time):
            in_utc = [name for name in found if "utc" in squash(name)]
            if len(in_utc) == 1 and len({re.sub("utc|local", "", squash(name)) for name in found}) == 1:
                found = in_utc
            found += columns.matching(table, pattern, columns.is_time_of_day)
            break
    return columns.time_text(table, found, what, flag)


def _kilowatt_hours(table: Table, name: str, given: str | None) -> pd.Series:
    if given is not None and given not in KWH_PER_UNIT:
        raise ValueError(f"energy_unit: got {given!r}, expected one of {list(KWH_PER_UNIT)}")
    suffixes = table.cells[name].str.extract(r"(?i)([km]?wh)$")[0].dropna().str.lower()
    if suffixes.nunique() > 1:
        raise table.error(f"{quote(name)} mixes units; write it in one", suffixes.drop_duplicates().index[1])
    label = " ".join([*suffixes[:1], name.lower()])
    stated = next((unit for unit in ("kWh", "MWh", "Wh") if unit.lower() in label), None)
    unit = given or stated or "kWh"
    values = parse_numbers(table, name, grouped=unit == "Wh")
    typical = values[values > 0].median()
    if not given and (typical * KWH_PER_UNIT[unit] < _TYPICAL_KWH[0] or typical * KWH_PER_UNIT[unit] > _TYPICAL_KWH[1]):
        raise table.error(
            f"the median of {quote(name)} is {typical:g}, which is unlikely in {unit}; "
            "give the unit with --energy-unit Wh, kWh or MWh"
        )
    # Rounded, so that a session is the same number in every unit.
    return (values * KWH_PER_UNIT[unit]).round(9)


def _instants(table: Table, stamps: Stamps, clock: Clock, *, second: bool = False) -> pd.Series:
    stated = stamps.offset.notna() & stamps.wall.notna()
    if stated.any() and not clock.anchored:
        line = stated.idxmax()
        raise table.error(
            f"{quote(stamps.text[line])} is tied to UTC, and the site's own clock is unknown; "
            "give it with --timezone, such as Europe/Oslo",
            line,
        )
    local = pd.Series(clock.instants(stamps.wall.fillna(0), second=second), stamps.wall.index)
    return (stamps.wall - stamps.offset).where(stated, local).where(stamps.wall.notna())


def _copies(table: Table) -> pd.Series:
    """Repeated rows, if a column tells the rows apart; otherwise they may be two vehicles that did the same."""
    copies = table.cells.duplicated()
    distinct = table.cells[~copies]
    if copies.any() and any(
        re.search("(session|transaction|^)(id|no|number)$", squash(name)) and distinct[name].is_unique
        for name in distinct
    ):
        return copies
    return copies & False


def _describe_unreadable(table: Table, text: pd.Series, what: str, flag: str) -> list[str]:
    if text.empty:
        return []
    problem = f"{quote(text.iloc[0])} is not a readable {what} ({len(text)} such in {quote(str(text.name))})"
    if len(text) > max(1, _MAX_UNREADABLE * len(table.cells)):
        raise table.error(f"{problem}; correct them, or choose another column with {flag}", text.index[0])
    return [str(table.error(f"{problem}; left out", text.index[0]))]


def _describe_clock_changes(table: Table, times: list[Stamps], clock: Clock) -> list[str]:
    wall = pd.concat([stamps.wall[stamps.offset.isna()].dropna() for stamps in times])
    unclear = np.count_nonzero(clock.instants(wall) != clock.instants(wall, second=True))
    if not unclear:
        return []
    return [
        f"{table.path}: {unclear} times in an hour that daylight saving repeats or skips were read on the old clock"
    ]
