"""Which column of a table plays which part."""

import re
from collections.abc import Callable, Sequence

import pandas as pd

from metacurl_jax.io.table import Table, quote, squash

_SAMPLE = 200


def holds(table: Table, name: str, test: Callable[[str], bool]) -> bool:
    """Whether most values of a column pass a test. The sample is sorted, so that row order cannot matter."""
    values = sorted(set(table.cells[name]) - {""})
    sample = values[:: len(values) // _SAMPLE + 1]
    return bool(sample) and 2 * sum(map(test, sample)) >= len(sample)


def matching(table: Table, pattern: str, test: Callable[[str], bool]) -> list[str]:
    """The columns whose squashed name matches a pattern and whose values pass a test."""
    return [name for name in table.cells if re.search(pattern, squash(name)) and holds(table, name, test)]


def named(table: Table, name: str, flag: str) -> str:
    """The column that a flag names, in any case or spacing."""
    found = [name] if name in table.cells else [column for column in table.cells if squash(column) == squash(name)]
    if len(found) != 1:
        raise table.error(f"{flag} {quote(name)} is not one of the columns {listing(list(table.cells))}")
    return found[0]


def only(table: Table, candidates: Sequence[str], what: str, flag: str) -> str:
    """The one candidate, or an error that names the flag which picks it."""
    if not candidates:
        raise table.error(f"found no {what} in the columns {listing(list(table.cells))}; name the column with {flag}")
    if len(candidates) > 1:
        raise table.error(f"the {what} could be any of {listing(candidates)}; choose one with {flag}")
    return candidates[0]


def time_text(table: Table, candidates: Sequence[str], what: str, flag: str) -> pd.Series:
    """The text of the one candidate, joined with its time of day where that has a column of its own."""
    times = [name for name in candidates if holds(table, name, is_time_of_day)]
    dates = [name for name in candidates if name not in times]
    text = table.cells[only(table, dates, what, flag)]
    if not times or holds(table, dates[0], lambda value: ":" in value):
        return text
    time = table.cells[only(table, times, what, flag)]
    return (text + " " + time).where((text != "") & (time != ""), "").rename(f"{text.name}+{time.name}")


def named_times(table: Table, name: str, flag: str) -> list[str]:
    """The column that a flag names, or the two that it names as DATE+TIME."""
    whole = any(squash(column) == squash(name) for column in table.cells)
    return [named(table, part, flag) for part in ([name] if whole else name.split("+"))]


def is_time_of_day(value: str) -> bool:
    """Whether a value is a time with no date."""
    return re.fullmatch(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?\s*([ap]m)?", value, re.IGNORECASE) is not None


def listing(names: Sequence[str]) -> str:
    """Some of a user's names, for a message."""
    return ", ".join(map(quote, names[:12])) + (", ..." if len(names) > 12 else "")
