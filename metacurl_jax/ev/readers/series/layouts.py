"""Tables that do not have one dated row for each interval, rewritten so that they do."""

import dataclasses
import re
from pathlib import Path

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.formats.grid import Grid, hours_across
from metacurl_jax.ev.readers.table import base_name
from metacurl_jax.ev.readers.values import dates
from metacurl_jax.ev.readers.words import has, words

_DATE = re.compile(r"(?<![\d:])(\d{1,2}[-/.]\d{1,2}[-/.]\d{4}|\d{4}-\d\d-\d\d|(?:19|20)\d{6})(?![\d:]|\W{1,3}\d\d?:)")
_SHORTEST_DAY = 23


def by_interval(grid: Grid, noun: str) -> Grid:
    """The same `noun`s, with hours that ran across now down the rows, and a date in every row if the file has one."""
    if across := hours_across(grid.header):
        grid = _unpivoted(grid, across, noun)
    parts = [
        next((index for index, name in enumerate(grid.header) if len(words(name)) == 1 and has(name, group)), None)
        for group in (v.YEAR, v.MONTH, v.DATE)
    ]
    if any(
        dates.is_time(cell) and not re.fullmatch(r"\d{5}([.,]\d+)?", cell) for row in grid.rows[:20] for cell in row
    ):
        return grid
    if None not in parts:
        columns = [index for index in parts if index is not None]
        name = "+".join(grid.header[index] for index in columns)
        return _with_column(grid, name, ["-".join(row[index] for index in columns) for row in grid.rows])
    dated = any(has(name, v.DATE) for name in grid.header) and any(
        map(dates.is_time, grid.rows[0] if grid.rows else ())
    )
    by_hour = any(has(name, v.HOUR) for name in grid.header) and not any(
        has(name, v.FROM, v.START) for name in grid.header
    )
    if not dated and (by_hour or len(grid.rows) >= _SHORTEST_DAY) and (day := _day_of(grid)):
        return _with_column(grid, day[1], [day[0]] * len(grid.rows))
    return grid


def _unpivoted(grid: Grid, across: list[int], noun: str) -> Grid:
    """One row for each hour. Of the other columns, those that describe a row are kept, and daily means are not."""
    kept = [index for index in range(across[0]) if not has(grid.header[index], v.SUMMARY)]
    kept += [index for index in range(across[-1] + 1, len(grid.header)) if has(grid.header[index], v.DATE, v.AREA)]
    rows = list(zip(grid.lines, grid.rows, strict=True))
    # Volumes may be listed below the prices.
    priced = [(line, row) for line, row in rows if any(has(row[index], v.PRICE) for index in kept)]
    rows = [(line, row) for line, row in priced or rows if any(row[index] for index in across)]
    used = [index for index in across if any(row[index] for _, row in rows)]
    last = {line: max(index for index in used if row[index]) for line, row in rows}  # A short day ends in blanks.
    cells = [(line, row, index) for line, row in rows for index in used if index <= last[line]]
    return dataclasses.replace(
        grid,
        header=[*(grid.header[index] for index in kept), "hours across", noun],
        units=[],
        rows=[[*(row[index] for index in kept), grid.header[hour], row[hour]] for _, row, hour in cells],
        lines=[line for line, _, _ in cells],
    )


def _day_of(grid: Grid) -> tuple[str, str] | None:
    """The one day that a title or a file's name gives, and which of them does. A tariff's first day is no such day."""
    title = [" ".join(row) for row in grid.title]
    if any(
        has(row, {"valid", "tariff", "tarif", "tarifa", "gultig", "effective"}, v.FEE)
        for row in [*title, base_name(grid.name)]
    ):
        return None
    cells = [cell for row in grid.title if not has(row[0], v.REVISED, {"exported"}) for cell in row]
    alone = {cell for cell in cells if _DATE.fullmatch(cell)}
    within = {day for cell in cells if not has(cell, v.REVISED, {"exported"}) for day in _DATE.findall(cell)}
    folder, name = (re.sub("[_:]", "-", part) for part in (Path(grid.name).parent.name, base_name(grid.name)))
    in_name = set(_DATE.findall(name)) or {folder} & set(_DATE.findall(folder))
    for days, source in ((alone or within, "date in the title"), (in_name, "date in the file's name")):
        if len(days) == 1 and dates.is_time(day := days.pop()):
            return day, source
    return None


def _with_column(grid: Grid, name: str, cells: list[str]) -> Grid:
    rows = [[cell, *row] for cell, row in zip(cells, grid.rows, strict=True)]
    return dataclasses.replace(grid, header=[name, *grid.header], units=grid.units and ["", *grid.units], rows=rows)
