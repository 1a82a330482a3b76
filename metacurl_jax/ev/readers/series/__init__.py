"""From one table of prices, fees or loads to a series of intervals."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import faults, sanity
from metacurl_jax.ev.readers.clock import Clock
from metacurl_jax.ev.readers.columns import DATED, kinds_of
from metacurl_jax.ev.readers.findings import quote
from metacurl_jax.ev.readers.series import money, parts, power
from metacurl_jax.ev.readers.series.calendar import calendar_columns
from metacurl_jax.ev.readers.series.clocks import shown_clock, timeline_of
from metacurl_jax.ev.readers.series.intervals import find_times
from metacurl_jax.ev.readers.series.spans import second_pass, spans_of
from metacurl_jax.ev.readers.series.timestamps import PriceTimes, require_starts
from metacurl_jax.ev.readers.subjects import BASE_LOAD, PRICE
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values import times
from metacurl_jax.ev.readers.values.dates import DAY, HOUR, YEARS
from metacurl_jax.ev.readers.values.timeline import Clocks, ask_for_site


class Answers(NamedTuple):
    """What the user said of a series, in the order of `subjects.Flags`."""

    time_column: str | None
    value_column: str | None
    unit: str | None
    zone: str | None
    timezone: str | None
    stamps: str | None
    sheet: str | None


class Series(NamedTuple):
    """`rows` has a `start`, an `end` and a `value`, under the index of `table`. It is None if a question is open."""

    table: Table
    rows: pd.DataFrame | None = None
    unit: money.Unit | None = None
    shown: Clock | None = None
    unit_guessed: bool = False


def read_series(table: Table, answers: Answers, clocks: Clocks, left_out: Counter[str]) -> Series:
    """The values of one zone or meter. Rows with no value are counted."""
    noun, _, flags = table.subject
    kinds = kinds_of(table)
    table = faults.data_rows(table, [name for name, kind in kinds.items() if kind in DATED], left_out, strict=True)
    table, zones, zone_column = parts.in_zone(table, kinds, answers.zone)
    when = find_times(table, kinds, answers.time_column, answers.stamps)
    names = parts.find_values(table, when, answers.value_column or zone_column)
    if when and names:
        one = parts.one_series(table, kinds, _keys(table, when, names), names[0], answers.zone)
        if one is not table:
            table, when = one, find_times(one, kinds, answers.time_column, answers.stamps)
    # Every candidate is read, so that the questions that would follow any choice are asked with it.
    read = [_column(table, name, answers.unit, when) for name in names[:24]]
    if read and all(column.doubt for column in read):
        table.ask(f"{quote(names[0])} {read[0].doubt}", flags.unit)
    if len(names) == 1 and names[0] not in table.whole_labels:
        table.ask(f"{quote(names[0])} is only the first of a list in each record; export one record for each {noun}")
    columns = {"time": str(when.stamps.text.name)} if when and flags.time_column not in table.findings.questions else {}
    columns |= {"local time": str(when.local.text.name)} if when and when.local else {}
    columns |= {noun: names[0]} if len(names) == 1 else {}
    units = {noun: read[0].words if len(names) == 1 and not read[0].doubt else None}
    value = read[0].values.rename(names[0]) if read else pd.Series(0.0, table.cells.index)
    load = read[0] if read and isinstance(read[0], power.LoadColumn) else None
    if load and not answers.value_column and (export := parts.export_beside(table, names[0])):
        value, columns["less the export"] = _net(table, load, export, answers.unit, when), export
    if when is None or not (timed := _timed(table, when, value, names, left_out)).any():
        table.reading(columns, units, None, None, zones)
        return Series(table)

    when, value = _only(when, timed), value[timed]
    line = timeline_of(table, when, value.notna(), clocks)
    shown = None
    if not clocks.site and table.subject is PRICE:
        shown = shown_clock(table, when, line, [*names, *zones.values()])
    elif not clocks.site and (line.own or line.tied.any()):
        ask_for_site(table, when.stamps, line.tied.idxmax())
    if when.unsaid and not (load and load.cumulative):
        require_starts(table, when, (clocks.site or line.clock).wall(line.first.dropna()))
    rows = spans_of(table, when, line, value, clocks)
    if load and rows is not None:
        _require_hourly(table, when, load)
        rows = power.mean_kilowatts(rows, load, read_at_end=when.ending or when.length is not None)
    table.reading(columns, units, line.words, when.words + _lengths(rows, when), zones)
    if not table.findings.questions and not when.daily:
        sanity.check_dates(table, when.stamps.wall)
    if not table.findings.questions and (rows is None or rows.empty):
        table.ask(f"no {noun} has a time that can be placed on the clock; export whole days")
    if read and isinstance(read[0], money.PriceColumn):
        return Series(table, rows, read[0].unit, shown, read[0].guessed)
    return Series(table, rows)


def _column(table: Table, name: str, unit: str | None, when: PriceTimes | None) -> money.PriceColumn | power.LoadColumn:
    if table.subject is BASE_LOAD:
        return power.read_load(table, name, unit, when.stamps.wall if when and not when.daily else None)
    return money.per_megawatt_hour(table, name, unit)


def _net(table: Table, load: power.LoadColumn, export: str, unit: str | None, when: PriceTimes | None) -> pd.Series:
    """What is drawn, less what is fed in."""
    fed = power.read_load(table, export, unit, when.stamps.wall if when else None)
    if not load.doubt and (fed.doubt or fed.energy != load.energy or load.cumulative):
        flag = table.subject.flags.value_column
        table.ask(f"{quote(export)} cannot be taken off the load; to leave it out, name the load with {flag}", flag)
    return (load.values - fed.values.abs().fillna(0)).rename(load.values.name)


def _require_hourly(table: Table, when: PriceTimes, load: power.LoadColumn) -> None:
    """A longer interval hides the peak, unless its power is stated for all of it."""
    steps = when.stamps.wall.drop_duplicates().sort_values().diff()
    shortest = (steps if when.length is None else when.length).min()
    if load.energy and np.isnan(shortest):
        table.ask("one energy does not show the length of its interval; export more rows, or a power")
    elif shortest > HOUR and (load.energy or (when.length is None and not when.daily)):
        table.ask(f"the loads are {shortest / HOUR:g} hours apart or more; export them hourly or finer")


def _keys(table: Table, when: PriceTimes, names: list[str]) -> pd.Series:
    """A text for each row's time, with a tariff's days, and any mark of a repeated hour's second pass."""
    text = when.stamps.text
    for name in calendar_columns(table, [*when.columns, *names]) if when.daily else []:
        text = text + " " + table.cells[name]
    return text.where(~second_pass(table), text + " again")


def _timed(table: Table, when: PriceTimes, value: pd.Series, names: list[str], left_out: Counter[str]) -> pd.Series:
    """The rows that have a time. A value that is left out becomes a gap, so none is lost silently."""
    noun, flag = table.subject.noun, table.subject.flags.value_column
    text, wall = when.stamps.text, when.stamps.wall
    timed = wall.notna() if when.daily else wall.notna() & ~times.implausible(table.quiet(), [when.stamps])
    if len(names) != 1 or faults.MIXED in table.findings.questions:
        return timed
    totals = text[~timed].map(faults.names_a_summary).astype(bool).reindex(text.index, fill_value=False)
    # A value with no time could belong anywhere, so the others could be placed wrongly.
    if (lost := ~timed & ~totals & (value.notna() | text.str.match(r"\d"))).any():
        problem = f"{quote(text[lost.idxmax()])} is no time from {YEARS[0]} to {YEARS[-1]} near the others"
        table.ask(f"{problem} ({lost.sum():,} such); correct or delete the row", row=lost.idxmax())
    found = faults.missing(table, table.cells[names[0]][timed], value[timed], noun, flag)
    priced = faults.usable(found, left_out)
    early, late = wall[timed][priced].min() - wall[timed], wall[timed] - wall[timed][priced].max()
    # A market that has no prices yet lacks whole days of them. A few at an end are more likely cut off.
    cut = ((early > 0) & (early.max() < DAY / 2)) | ((late > 0) & (late.max() < DAY / 2) & (not table.publisher.pads))
    cut &= table.subject is not BASE_LOAD  # A meter's latest hours may not have been read yet.
    if (lost := ~priced if when.daily else cut | (found[f"unreadable {noun}"] & ((early > 0) | (late > 0)))).any():
        where = "this band of a daily table" if when.daily else "this row, at an end of the series,"
        table.ask(f"{where} lacks a readable {noun}; correct or delete it", "tariff", lost.idxmax())
    elif not (priced.any() or table.findings.questions):
        table.ask(f"no row has both a time and a {noun} in {quote(names[0])}; choose another {flag}")
    elif (blank := found[f"no {noun}"]).any():
        table.note(f"this row has no {noun} ({blank.sum():,} such)", blank.idxmax())
    return timed


def _only(when: PriceTimes, rows: pd.Series) -> PriceTimes:
    return when._replace(
        stamps=when.stamps.only(rows),
        local=when.local and when.local.only(rows),
        length=None if when.length is None else when.length[rows],
        numbered=when.numbered and when.numbered._replace(seconds=when.numbered.seconds[rows]),
    )


def _lengths(rows: pd.DataFrame | None, when: PriceTimes) -> str:
    if rows is None or when.daily:
        return ""
    minutes = ((rows["end"] - rows["start"]) / 60).value_counts().index
    return f"; intervals of {' and '.join(f'{length:g}' for length in sorted(minutes[:3]))} minutes"
