"""Which columns of a series say when, and the times of one that has both date and time."""

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import DATED, Kind, choose, is_numeric, named
from metacurl_jax.ev.readers.findings import listing, quote
from metacurl_jax.ev.readers.series.by_day import by_day, within_the_day
from metacurl_jax.ev.readers.series.calendar import is_calendar
from metacurl_jax.ev.readers.series.power import units_of
from metacurl_jax.ev.readers.series.timestamps import PriceTimes, is_end, stamps_end
from metacurl_jax.ev.readers.subjects import TARIFF
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values import dates, times
from metacurl_jax.ev.readers.values.dates import DAY, HOUR
from metacurl_jax.ev.readers.values.numbers import is_whole
from metacurl_jax.ev.readers.values.timeline import Clocks, place
from metacurl_jax.ev.readers.values.times import Stamps
from metacurl_jax.ev.readers.words import has, words


def find_times(table: Table, kinds: dict[str, Kind], given: str | None, stamps: str | None) -> PriceTimes | None:
    """The times, or None if they cannot be found. `given` and `stamps` are the flags for them."""
    flag = table.subject.flags.time_column
    labels = {name: label for name, label in table.labels.items() if not has(label, v.REVISED)}
    # Neither "kWh per hour" nor months "1-3" are a time of day.
    labels = {name: label for name, label in labels.items() if not (units_of(label) and is_numeric(table, name))}
    labels = {name: label for name, label in labels.items() if kinds[name] in DATED or not is_calendar(label)}
    timed = [name for name, label in labels.items() if has(label, v.TIME, v.START, v.FROM) or is_end(label)]
    # A number is a date only under a name that says so: 61761 may be a node.
    dated = [name for name in labels if kinds[name] in DATED and (name in timed or not is_numeric(table, name))]
    dated = [name for name in dated if not (is_numeric(table, name) and has(labels[name], v.PRICE, v.CURRENCIES))]
    full, days = ([name for name in dated if kinds[name] is kind] for kind in DATED)
    full, days = ([name for name in names if name in timed] or names for names in (full, days))
    within = within_the_day(table.quiet(), kinds, labels, days)
    if given:
        names = sorted(named(table, given, flag, joined=True), key=lambda name: kinds[name] not in DATED)
        if not names:
            return None
        if kinds[names[0]] not in DATED:
            return by_day(table, kinds, days[0] if len(days) == 1 else None, names, stamps)
        if names[1:] or (kinds[names[0]] is Kind.DATE and within):
            return by_day(table, kinds, names[0], names[1:] or within_the_day(table, kinds, labels, names), stamps)
        return _by_stamp(table, names, full, stamps)
    if within and not any(name in timed for name in full) and (days or not full):
        starts = [name for name in days if not is_end(labels[name])] or days
        if len(starts) > 1:
            choose(table, starts, [], "date", flag)
        _require_single_days(table, days)
        return by_day(table, kinds, starts[0] if starts else None, within_the_day(table, kinds, labels, days), stamps)
    stamped = [name for name in kinds if kinds[name] is Kind.STAMP]
    full = full or days or [name for name in stamped if table.holds(name, lambda t: len(t) > 9 or not t.isdigit())]
    if not full:
        choose(table, [], [name for name in kinds if kinds[name] in DATED], "time", flag)
        return None
    return _by_stamp(table, [name for name in full if not is_end(table.labels[name])] or full, full, stamps)


def _require_single_days(table: Table, days: list[str]) -> None:
    """Bands that are valid from one date to another would be read as those of the first day alone."""
    if table.subject is TARIFF and len(days) == 2 and sum(is_end(table.labels[name]) for name in days) == 1:
        first, last = times.parse_dates(table.quiet(), days).values()
        if (several := (last.wall - first.wall).abs() > DAY).any():
            problem = f"this band holds for all the days from {quote(days[0])} to {quote(days[1])}"
            table.ask(f"{problem}; give its months, such as Nov-Mar, or a row for each day", row=several.idxmax())


def _by_stamp(table: Table, chosen: list[str], full: list[str], given: str | None) -> PriceTimes | None:
    """Times from a column that has both date and time. `full` are all such columns."""
    flags = table.subject.flags
    if times.has_no_time(table, chosen[0]):
        counts = [name for name in table.cells if table.holds(name, is_whole) and not has(name, v.PRICE, v.CURRENCIES)]
        remedy = f"if {listing(counts)} is the hour, join it with {flags.time_column} DATE+HOUR"
        remedy = remedy if counts else f"{table.subject.noun}s must be hourly or finer, or a table by time of day"
        table.ask(f"{quote(chosen[0])} has dates but no time of day; {remedy}", flags.time_column)
        return None
    parsed = times.parse_dates(table, [*chosen, *full])
    side = [name for name in parsed if is_end(table.labels[name]) == is_end(table.labels[chosen[0]])]
    stamps, local = _pair(table, [parsed[name] for name in side]) or (parsed[chosen[0]], None)
    if local is None:
        choose(table, chosen, [], "time", flags.time_column)
    ends = [parsed[name] for name in parsed if name not in side and not is_end(stamps.label)]
    halves = stamps.text.map({value: dates.interval_end(value) for value in stamps.text.unique()})
    if given != "end" and (length := _stated_length(table, stamps, ends, halves)) is not None:
        # Ends that reach past the next start, or fall before their own, are on another clock or of something else.
        if ((length > 0) & (length <= _seconds_to_next(stamps.wall))).mean() >= 0.5:
            return PriceTimes(list(parsed), stamps, "each row gives its start and its end", length, local=local)
        if not (given or has(stamps.label, v.START, v.FROM)):
            table.ask(f"the ends do not fit {quote(chosen[0])}; give {flags.stamps} start or end", flags.stamps)
    ending, told = stamps_end(table, local or stamps, given)
    return PriceTimes(list(parsed), stamps, told, ending=bool(ending), local=local, unsaid=ending is None)


def _seconds_to_next(wall: pd.Series) -> pd.Series:
    """The seconds from each time to the next."""
    starts = np.unique(wall.dropna())
    return np.append(starts, np.inf)[np.searchsorted(starts, wall.fillna(np.inf), side="right")] - wall


def _pair(table: Table, columns: list[Stamps]) -> tuple[Stamps, Stamps] | None:
    """A time that is tied to UTC and the same time on a local clock, if that is what two columns are."""
    if len(columns) != 2:
        return None
    quiet = table.quiet()
    lines = [place(quiet, stamps, Clocks(None, None, ""), as_written=True) for stamps in columns]
    offsets = [(stamps.wall - line.first).where(line.tied) for stamps, line in zip(columns, lines, strict=True)]
    tied, local = sorted((0, 1), key=lambda index: offsets[index].abs().fillna(np.inf).median())
    shift = (columns[local].wall - lines[tied].first)[lines[tied].tied].dropna()
    # Only a UTC column beside a local one is a pair. Two columns with no zone may be a start and an end.
    if len(shift) and (offsets[local] != offsets[tied]).any() and (shift.abs() <= 14 * HOUR).mean() > 0.9:
        return columns[tied]._replace(offset=offsets[tied]), columns[local]
    return None


def _stated_length(table: Table, start: Stamps, ends: list[Stamps], halves: pd.Series) -> pd.Series | None:
    """The length of each interval, from a column of ends or the second half of "A - B", if there is either."""
    if (halves != "").mean() > 0.5:
        if dates.time_of_day(halves[halves != ""].iloc[0]):
            until = halves.map({value: time[0] for value in halves.unique() if (time := dates.time_of_day(value))})
            return (until.astype(float) - start.wall) % DAY
        ends = times.parse_texts(table.quiet(), [start.text, halves])[1:]
    # Of several ends, the one on the same clock is named most like the start.
    end = max(ends, key=lambda end: len(set(words(end.label)) & set(words(start.label))), default=None)
    return end.wall - start.wall - (end.offset - start.offset).fillna(0) if end else None
