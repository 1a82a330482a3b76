"""Values whose time is a date and a place in that day, or a place in every day."""

import dataclasses

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import Kind, choose
from metacurl_jax.ev.readers.findings import quote
from metacurl_jax.ev.readers.series import numbering
from metacurl_jax.ev.readers.series.timestamps import PriceTimes, is_end, stamps_end, usual_step
from metacurl_jax.ev.readers.subjects import BASE_LOAD
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values import dates, times
from metacurl_jax.ev.readers.values.dates import DAY, HOUR
from metacurl_jax.ev.readers.values.numbers import is_whole
from metacurl_jax.ev.readers.values.times import Stamps
from metacurl_jax.ev.readers.words import has, words


def within_the_day(table: Table, kinds: dict[str, Kind], labels: dict[str, str], days: list[str]) -> list[str]:
    """The columns that say when in its day an interval lies: a time, perhaps with an end, or numbers."""
    counts = [
        name
        for name, label in labels.items()
        if not has(label, v.PRICE, v.CURRENCIES, v.REPEATED) and numbering.holds_numbers(table, name)
    ]
    starts = [name for name in counts if has(labels[name], v.FROM, v.START) and not has(labels[name], v.DATE)]
    ends = [name for name in counts if is_end(labels[name])]
    clocks = [
        name for name in labels if kinds[name] in (Kind.TIME, Kind.RANGE) and not has(labels[name], v.ZONE, v.DURATION)
    ]
    clocks = clocks or [name for name, label in labels.items() if has(label, v.TIME - v.DATE) and _is_hhmm(table, name)]
    clocks = clocks or (starts[:1] + ends[:1] if starts and ends else [])
    if clocks:
        begin = [name for name in clocks if not is_end(labels[name])]
        if len(begin) > 1:
            choose(table, begin, [], "time of day", table.subject.flags.time_column)
        return begin[:1] + [name for name in clocks if name not in begin][:1]
    hours = [name for name in counts if has(labels[name], v.HOUR) or words(labels[name]) in {("time",), ("uhrzeit",)}]
    parts = [name for name in counts if name not in hours and has(labels[name], v.PERIOD, {"minute"})]
    if len(hours) > 1:
        choose(table, hours, [], "hour", table.subject.flags.time_column)
    of_day = [
        name
        for name in parts
        if not has(name, {"minute"}) and any(is_whole(n) and float(n) > 25 for n in table.sample(name))
    ]
    if hours and parts:
        # A tariff's period is the same all through an hour.
        hour = [table.cells[name] for name in (*days[:1], hours[0])]
        parts = [name for name in parts if table.cells[name].groupby(hour).nunique().median() > 1]
    return of_day[:1] or hours[:1] + parts[:1]


def _is_hhmm(table: Table, name: str) -> bool:
    """Whether a column holds times of day that are written as 100 to 2400."""
    sample = [int(value) for value in table.sample(name) if value.isdecimal() and len(value) < 5]
    return (
        len(sample) == len(table.sample(name)) > 20
        and 2300 <= max(sample) <= 2400
        and all(n % 100 < 60 for n in sample)
    )


def by_day(
    table: Table, kinds: dict[str, Kind], day: str | None, names: list[str], given: str | None
) -> PriceTimes | None:
    """Times from a date and a place in that day. With no date they are a tariff, which repeats."""
    name, scheme, length, unsaid = names[0], None, None, False
    banded = len(names) > 1 and is_end(table.labels[names[1]])
    if day and (blank := table.cells[day] == "").mean() > 0.5 and not blank.iloc[0]:
        # A date in a merged cell appears only in the first of its day's rows.
        table = dataclasses.replace(table, cells=table.cells.assign(**{day: table.cells[day].mask(blank).ffill()}))
    date = table.cells[day] if day else pd.Series("", table.cells.index)
    if kinds[name] in (Kind.TIME, Kind.RANGE) or banded or _is_hhmm(table, name):
        time = times.parse_times_of_day(table, name)
        if kinds[name] is Kind.RANGE or banded:
            text = table.cells[name]
            until = (
                times.parse_times_of_day(table, names[1]).wall
                if banded
                else text.map({value: ends[1] for value in text.unique() if (ends := dates.range_of_day(value))})
            )
            length = (until.astype(float) - time.wall - 1) % DAY + 1
            # At the end of daylight saving, "02:00 - 02:00" is not a whole day.
            length, told = length if day is None else length.mask(length == DAY), "each row gives its start and its end"
            if day and length.max() <= HOUR:  # Such ranges may count the hours, as "24-25" does.
                scheme = numbering.Numbered(time.wall, int(length.median()), told)
        else:
            step = usual_step(time.wall)
            whole_days = day is not None or time.wall.nunique() == DAY / step
            closing = numbering.closes_its_day(date, time.wall / step, DAY / step) & whole_days
            time = time._replace(wall=time.wall.mask(closing, DAY))
            spelled = time._replace(text=time.text.mask(closing, "24:00"))
            if day:
                spelled = times.joined(times.parse_dates(table, [day])[day], spelled)._replace(label=time.label)
            ending, told = stamps_end(table, spelled, given)
            unsaid = ending is None
            if ending:
                time, length = time._replace(wall=time.wall - step), pd.Series(step, time.wall.index)
    elif numbering.holds_numbers(table, name):
        scheme = numbering.numbered(table, names, date, given)
        if scheme is None:
            return None
        text = table.cells[name] if len(names) == 1 else table.cells[name] + "/" + table.cells[names[1]]
        text = text.where(table.cells[name] != "", "").rename("+".join(names))
        time = Stamps(
            text, scheme.seconds, scheme.seconds * np.nan, pd.Series("", text.index, object), table.labels[name]
        )
        length, told = pd.Series(float(scheme.step), text.index), scheme.words
    else:
        flag = table.subject.flags.time_column
        table.ask(f"{quote(name)} holds neither dates nor times of day; choose another {flag}", flag)
        return None
    if day is None:
        if length is None and table.subject is BASE_LOAD and time.wall.nunique() > 12:  # A missing row is a gap.
            length = pd.Series(usual_step(time.wall), time.wall.index)
        return PriceTimes(names, time, f"a table that repeats every day; {told}", length, daily=True)
    wraps = (time.wall.diff() < -DAY / 2) & (time.wall == 0) & (date == date.shift()) & (time.wall.diff(-1) < 0)
    if (wraps & ~pd.concat([date, time.wall], axis=1).duplicated()).any():
        table.ask("the times pass midnight under one date; give each row its own date", row=wraps.idxmax())
    stamps = times.joined(times.parse_dates(table, [day])[day], time)
    return PriceTimes([day, *names], stamps, told, length, numbered=scheme, unsaid=unsaid)
