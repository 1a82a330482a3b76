"""A price file: one price for each hour or part of an hour, and often the local clock."""

import dataclasses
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

PER_MWH = {"MWh": 1.0, "kWh": 1e3}
_HOUR = 3600
_PRICE = "price|pris|preis|prix|precio|prijs|tariff|lmp|[km]wh|spot|^(eur|dkk|nok|sek|gbp|usd)"
_TIME = "time|date|hour|start|from|utc|local|mtu|period|datum|zeit|tid|dato"
_INTERVAL_END = "^(end|to$|until|till?$|bis)|(end|until)(utc|local|time|date)*$|(valid|time|date)to$"
_ZONE = "^(?!.*time).*(area|zone|region|node|country|omrade)"


@dataclass(frozen=True)
class Prices:
    """Prices per MWh over sorted intervals, and the clock that they were read on.

    Attributes:
        start, end: [P], seconds since 1970 in UTC.
        value: [P].
        notes: what the user should know of how the file was read.
    """

    path: Path
    start: NDArray[np.int64]
    end: NDArray[np.int64]
    value: NDArray[np.float64]
    clock: Clock
    notes: tuple[str, ...] = ()

    def hourly(self, origin: int, hours: int) -> NDArray[np.float64]:
        """The mean price in each of `hours` hours from the instant `origin`; NaN where part of one has no price."""
        edges = origin + _HOUR * np.arange(hours + 1)
        cuts = np.unique(np.clip(np.concatenate([edges, self.start, self.end]), edges[0], edges[-1]))
        row = np.searchsorted(self.start, cuts[:-1], side="right") - 1
        value = np.where((row >= 0) & (cuts[:-1] < self.end[row]), self.value[row], np.nan)
        means = np.bincount((cuts[:-1] - origin) // _HOUR, value * (np.diff(cuts) / _HOUR), hours)
        # Rounded, so that four equal quarters give exactly the hour's price.
        return means.astype(float).round(9)


def read_prices(
    path: str | Path,
    *,
    timezone: str | None = None,
    time_column: str | None = None,
    price_column: str | None = None,
    price_unit: str | None = None,
    price_zone: str | None = None,
    spelling: Spelling | None = None,
) -> Prices:
    """Read prices stamped with the start of their interval. `price_unit` is "MWh" or "kWh".

    The clock is `timezone` if given. Otherwise it is the one that the file shows, by a local column beside a UTC
    one or by offsets that follow daylight saving, and failing that the times are taken as written.

    Raises:
        InputError: if the file is unreadable or ambiguous.
    """
    given = {squash(name) for name in (time_column, price_column) if name}
    usual = re.compile("|".join([_PRICE, _TIME, _ZONE]))
    table = read_table(path, spelling or Spelling(), lambda name: name in given or bool(usual.search(name)))
    table = _one_zone(table, price_zone)
    stamps, local = _times(table, time_column)
    name = _price_column(table, price_column, stamps)
    value, notes = _per_megawatt_hour(table, name, price_unit)
    for text, parsed, what in ((table.cells[name], value, "price"), (stamps.text, stamps.wall, "time")):
        unreadable = parsed.isna() & (text != "")
        if unreadable.any():
            line = unreadable.idxmax()
            raise table.error(
                f"{quote(text[line])} is not a readable {what}; correct it, or choose another --{what}-column", line
            )
    timed = stamps.wall.notna()
    if not (timed & value.notna()).any():
        raise table.error(f"no row has both a time and a price in {quote(name)}; choose another --price-column")
    if blank := int((~timed | value.isna()).sum()):
        notes.append(f"{table.path}: {blank} rows have no time or no price")
    stamps = Stamps(*(series[timed] for series in stamps))

    clock = Clock.of_zone(timezone) if timezone else _shown_clock(table, stamps, local)
    rows = pd.DataFrame({"start": _instants(table, stamps, value[timed], clock), "value": value[timed]})
    rows = rows.dropna().drop_duplicates().sort_values("start", kind="stable")
    _refuse_conflicts(table, rows, stamps, clock)
    start = rows["start"].to_numpy(np.int64)
    return Prices(table.path, start, start + _durations(start), rows["value"].to_numpy(), clock, tuple(notes))


def _one_zone(table: Table, zone: str | None) -> Table:
    names = [name for name in table.cells if re.search(_ZONE, squash(name))]
    names = [name for name in names if not (re.search(_PRICE, squash(name)) and columns.holds(table, name, is_number))]
    zones = {name: sorted(set(table.cells[name]) - {""}) for name in names}
    if zone is None:
        for name, found in zones.items():
            if len(set(map(squash, found))) > 1:
                raise table.error(
                    f"{quote(name)} has several price zones, {columns.listing(found)}; choose one with --price-zone"
                )
        return table
    for name in [*names, *table.cells]:
        spellings = [value for value in table.cells[name].unique() if squash(value) == squash(zone)]
        if spellings:
            return dataclasses.replace(table, cells=table.cells[table.cells[name].isin(spellings)])
    found = [value for values in zones.values() for value in values]
    hint = f"the zones are {columns.listing(found)}" if found else "if zones are columns, use --price-column"
    raise table.error(f"no row has --price-zone {quote(zone)}; {hint}")


def _times(table: Table, given: str | None) -> tuple[Stamps, Stamps | None]:
    """The time of each row and, if that is tied to UTC and the file also has one, its local time."""
    flag = "--time-column"
    found = columns.matching(table, _TIME, is_time) or columns.matching(table, f"^(?!.*({_PRICE}))", is_time)
    found = [name for name in found if not re.search(_INTERVAL_END, squash(name))]
    chosen = columns.named_times(table, given, flag) if given else found
    if len(found) == 2 and set(chosen) <= set(found):
        pair = parse_times(table, [table.cells[name] for name in found])
        tied, local = sorted(pair, key=lambda stamps: stamps.offset.abs().fillna(np.inf).mean())
        offset = (local.wall - tied.wall + tied.offset).dropna()
        # Two naive columns are a start and an end, or worse: only UTC beside a clock time is a pair.
        if len(offset) and (local.offset != tied.offset).any() and (offset.abs() <= 14 * _HOUR).all():
            return tied, local
    if not given:
        of_day = columns.matching(table, _TIME, columns.is_time_of_day)
        chosen = found + [name for name in of_day if not re.search(_INTERVAL_END, squash(name))]
    return parse_times(table, [columns.time_text(table, chosen, "time", flag)])[0], None


def _price_column(table: Table, given: str | None, stamps: Stamps) -> str:
    if given:
        return columns.named(table, given, "--price-column")
    found = columns.matching(table, _PRICE, is_number) or columns.matching(table, f"^(?!.*({_TIME}))", is_number)
    return columns.only(table, [name for name in found if name != stamps.text.name], "price", "--price-column")


def _per_megawatt_hour(table: Table, name: str, given: str | None) -> tuple[pd.Series, list[str]]:
    if given is not None and given not in PER_MWH:
        raise ValueError(f"price_unit: got {given!r}, expected one of {list(PER_MWH)}")
    unit = given or next((unit for unit in PER_MWH if unit.lower() in squash(name)), None)
    value = parse_numbers(table, name) * PER_MWH[unit or "MWh"]
    if unit is None and value.abs().median() < 3:
        return value, [
            f"{table.path}: {quote(name)} was read as per MWh but is small; if per kWh, give --price-unit kWh"
        ]
    return value, []


def _shown_clock(table: Table, stamps: Stamps, local: Stamps | None) -> Clock:
    instants = (stamps.wall - stamps.offset).dropna()
    if instants.empty:
        return Clock.as_written()
    offsets = (local.wall - instants if local else stamps.offset).dropna()
    # A constant offset may be just a way to write UTC, and says nothing of the site.
    if local is None and offsets.nunique() == 1:
        line = instants.index[0]
        raise table.error(
            f"{quote(stamps.text[line])} is tied to UTC, and the site's own clock is unknown; "
            "give it with --timezone, such as Europe/Oslo",
            line,
        )
    clock = Clock.of_readings(instants[offsets.index], offsets, "the local times of the price file")
    if np.any(np.diff(clock.changes) < 7 * 24 * _HOUR):
        line = (instants == clock.changes[np.argmin(np.diff(clock.changes))]).idxmax()
        raise table.error("the UTC offset changes twice within a week; give the site's clock with --timezone", line)
    return clock


def _instants(table: Table, stamps: Stamps, value: pd.Series, clock: Clock) -> pd.Series:
    wall, naive = stamps.wall, stamps.offset.isna()
    first, second = clock.instants(wall), clock.instants(wall, second=True)
    repeated = naive & (second > first)
    # Only the order of a sorted file can tell the two passes of a repeated hour apart.
    steps = np.diff(wall[~repeated])
    ascending, descending = np.all(steps >= 0), np.all(steps <= 0)
    unclear = value[repeated].groupby(wall[repeated]).transform("nunique") > 1
    if unclear.any() and not (ascending or descending):
        line = unclear.idxmax()
        raise table.error(
            f"{quote(stamps.text[line])} comes twice as daylight saving ends, and the rows are in no order; "
            "sort them by time, or name a UTC column with --time-column",
            line,
        )
    later = repeated & wall.duplicated(keep="first" if ascending else "last")
    skipped = naive & (second < first)
    if (filled := skipped & value.notna() & wall.add(first - second).isin(wall)).any():
        line = filled.idxmax()
        raise table.error(
            f"{quote(stamps.text[line])} does not exist on the clock of {clock.source}; check --timezone, "
            "and if the times are UTC, put UTC in the column's name",
            line,
        )
    return (wall - stamps.offset).where(~naive, np.where(later, second, first))


def _refuse_conflicts(table: Table, rows: pd.DataFrame, stamps: Stamps, clock: Clock) -> None:
    clashing = rows.index[rows["start"].duplicated(keep=False)]
    if len(clashing):
        hint = "" if clock.anchored else "if daylight saving ends then, give --timezone; "
        raise table.error(
            f"{quote(stamps.text[clashing[1]])} has another price on line {clashing[0]}; "
            f"{hint}if the file has several zones, choose one with --price-zone",
            clashing[1],
        )


def _durations(start: NDArray[np.int64]) -> NDArray[np.int64]:
    """How long each price holds. A file may change its resolution, but a lone long step is a gap."""
    if len(start) == 1:
        return np.array([_HOUR])
    steps = np.pad(np.diff(start), (1, 2), mode="edge")
    before, own, after = steps[:-2], steps[1:-1], steps[2:]
    steady = (own == after) & (np.arange(len(start)) < len(start) - 2)
    return np.minimum(np.where(steady, own, np.minimum(before, own)), _HOUR)
