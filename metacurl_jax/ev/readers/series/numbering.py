"""Intervals that are numbered within their day: hours 1 to 24 or 0 to 23, the 25th hour, half hours, quarters."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.findings import quote
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY, HOUR
from metacurl_jax.ev.readers.values.numbers import is_whole
from metacurl_jax.ev.readers.values.timeline import SITE_FLAG, Timeline
from metacurl_jax.ev.readers.values.times import Stamps
from metacurl_jax.ev.readers.words import has

_NUMBER = re.compile(r"(?:[^\W\d]{1,7}[ _]?)?(\d{1,3})(?:\.0+)?(?:q([1-4]))?\s*[ab*x]?", re.IGNORECASE)
_STEPS = (HOUR, HOUR // 2, HOUR // 4, HOUR // 12)


class Numbered(NamedTuple):
    """The seconds from midnight to the start of each row's interval, the length of all, and the scheme in words."""

    seconds: pd.Series
    step: int
    words: str


def holds_numbers(table: Table, name: str) -> bool:
    """Whether a column holds values such as 13, "H13", "3B" or "H13Q2"."""
    return table.holds(name, _NUMBER.fullmatch)


def closes_its_day(date: pd.Series, count: pd.Series, day: float) -> pd.Series:
    """The zeros that stand for a whole `day`: next to its last count under the same date, and not to its first."""
    beside = [count.shift(side).where(date.shift(side) == date) for side in (1, -1)]
    last, first = ((beside[0] == value) | (beside[1] == value) for value in (day - 1, 1))
    return (count == 0) & last & ~first


def numbered(table: Table, names: list[str], date: pd.Series, given: str | None) -> Numbered | None:
    """Read a column of numbers and, if there is a second, the part of the hour or the minute that it adds."""
    name, text = names[0], table.cells[names[0]]
    matches = {value: match for value in text.unique() if (match := _NUMBER.fullmatch(value))}
    number, quarter = (
        text.map({value: int(m[i]) for value, m in matches.items() if m[i]}).astype(float) for i in (1, 2)
    )
    # A typo such as 130 for 13 must not set the scheme.
    top = number.quantile(0.995, interpolation="higher")
    step = next((step for step in _STEPS if (DAY - HOUR) // step <= top + 1 and top <= (DAY + HOUR) // step), None)
    if step is None and top <= 25 and has(table.labels[name], v.HOUR):
        step = HOUR
    if step is None:
        table.ask(f"{quote(name)} counts to {top:g}, which is no day of hours, halves or quarters; export whole days")
        return None
    number = number.mask(closes_its_day(date, number, DAY // step), DAY // step)
    # An hour 25 that stands between 2 and 3 is hour 2 again.
    usual_hours = number.mask(number == 25)
    again = (number == 25) & (usual_hours.bfill() == usual_hours.ffill() + 1) & (step == HOUR)
    number = number.mask(again, usual_hours.ffill())
    base = _base(table, name, number, step, given)
    seconds = ((number - base) * step).where(number - base < (DAY + HOUR) // step)
    what = "hour" if step == HOUR else "period"
    words = f"{what} {base} starts at midnight"
    if quarter.notna().any():
        return Numbered(seconds + (quarter - 1) * HOUR / 4, HOUR // 4, words)
    if len(names) == 1 or step != HOUR:
        return Numbered(seconds, step, words)
    part = pd.to_numeric(table.cells[names[1]].where(table.cells[names[1]].map(is_whole)), errors="coerce")
    if has(names[1], {"minute", "minutes", "min"}):
        return Numbered(seconds + 60 * part, HOUR // max(part.nunique(), 1), words)
    count = int(part.max() - min(part.min(), 1) + 1) if part.notna().any() else 1
    if HOUR // count not in _STEPS:
        table.ask(
            f"{quote(names[1])} divides the hour into {count} parts, and not 2, 4 or 12; "
            f"if it is no part of the hour, leave it out with {table.subject.flags.time_column} DATE+HOUR"
        )
        return None
    return Numbered(seconds + (part - min(part.min(), 1)) * (HOUR // count), HOUR // count, words)


def _base(table: Table, name: str, number: pd.Series, step: int, given: str | None) -> int:
    """The number of the interval that starts at midnight."""
    label, usual, flag = table.labels[name], table.publisher.stamps, table.subject.flags.stamps
    if given:
        return int(given == "end")
    if has(label, v.END, {"he"}):
        return 1
    if (number == 0).any():
        return 0
    if number.max() >= DAY // step:
        return 1
    if has(label, v.START, v.FROM):
        return 0
    if usual is None:
        table.ask(
            f"{quote(name)} has neither a 0 nor a {DAY // step}, so {number.min():g} could be the interval that starts "
            f"at that count from midnight or the one that ends there; say which with {flag} start or end",
            flag,
        )
    return int(usual == "end")


def count_through_changes(
    table: Table, stamps: Stamps, numbers: Numbered, priced: pd.Series, line: Timeline, flag: str
) -> Timeline:
    """Place the rows of a day that is numbered straight through a change of the clock, to 25 or to 23.

    Other publishers skip a number or use one twice, so that their numbers stay times of day, as in `line`. A day that
    lacks rows may not show which it does, and then the publisher or the file's other days must.
    """
    seconds, midnight = numbers.seconds, (stamps.wall - numbers.seconds).astype(np.int64)
    begins = pd.Series(line.clock.instants(midnight), midnight.index)
    length = line.clock.instants(midnight + DAY) - begins
    long, short, late = length > DAY, length < DAY, seconds + numbers.step > length.clip(upper=DAY)

    def on_its_day(rows: pd.Series) -> pd.Series:
        return rows.groupby(midnight).transform("any")

    twice, skipped = (line.second > line.first) & stamps.wall.duplicated(), line.second < line.first
    counts = on_its_day(long & late) | (on_its_day(skipped & priced) & ~on_its_day(late))
    repeats = on_its_day(twice | (short & late & priced)) & ~counts
    shown = {habit for habit, rows in (("counts", counts), ("repeats", repeats)) if rows.any()}
    habits = {table.publisher.long_day} if table.publisher.long_day else shown
    unclear = (length != DAY) & ~counts & ~repeats & (begins + seconds != line.first) & priced
    if unclear.any() and len(habits) != 1:
        problem = f"{quote(stamps.text[unclear.idxmax()])} is on a day when the clock changes, and an hour is missing"
        table.ask(
            f"{problem}; add it, or if the file's clock does not change, give that with {flag}", flag, unclear.idxmax()
        )
    if (beyond := (seconds >= DAY) & ~long & priced).any():
        flag, row = flag if line.clock.anchored else SITE_FLAG, beyond.idxmax()
        problem = f"{quote(stamps.text[row])} is a 25th hour, which that day lacks on this clock ({line.clock.source})"
        table.ask(f"{problem}; give the right one with {flag}", flag, row)
    through = counts | ((length != DAY) & ~repeats & (habits == {"counts"}))
    first, second = (at.mask(through, begins + seconds) for at in (line.first, line.second))
    outside = first >= begins + length
    return line._replace(first=first.mask(outside), second=second.mask(outside))
