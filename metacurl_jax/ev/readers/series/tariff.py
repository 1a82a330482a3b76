"""A time-of-use tariff: bands of the day, each with a value, that repeat on every local day or on some."""

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers.clock import Clock
from metacurl_jax.ev.readers.series.calendar import days_of_bands
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY, YEARS, format_time

_MOST_BANDS = 96
_WEEK = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def repeat_daily(table: Table, bands: pd.DataFrame, calendar: list[str], clock: Clock) -> pd.DataFrame | None:
    """Intervals for every day of `YEARS`, from bands with a `start` from midnight, a `value`, and a `length` or NaN.

    The columns in `calendar` say on which days a band holds. One that passes midnight holds at both ends of those.
    """
    holds = days_of_bands(table, calendar)
    bands = bands.assign(start=bands["start"] % DAY)
    schedules, schedule_of = np.unique(
        holds[table.cells.index.get_indexer(bands.index)].reshape(len(bands), -1).T, axis=0, return_inverse=True
    )
    first, last = np.array([str(YEARS[0]), str(YEARS[-1] + 1)], "datetime64[D]").astype(np.int64)
    days = np.arange(first - 1, last + 3)
    months = days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64) % 12
    follows = schedule_of.ravel()[7 * months + (days + 3) % 7]  # 1970 began on a Thursday.
    walls, rows = [], []
    for number, used in enumerate(schedules):
        own = bands[used].drop_duplicates().sort_values("start", kind="stable")
        month, weekday = divmod(int(np.argmax(schedule_of == number)), 7)
        if not _cover_the_day(table, own, f" on a {_WEEK[weekday]} of month {month + 1}" * (len(schedules) > 1)):
            return None
        start = np.union1d(0, own["start"]).astype(np.int64)
        walls.append((days[follows == number, None] * DAY + start).ravel())
        rows.append(np.tile(own.index[own["start"].searchsorted(start, "right") - 1], (follows == number).sum()))
    order = np.argsort(np.concatenate(walls))
    wall, row = np.concatenate(walls)[order], np.concatenate(rows)[order]
    # Of the edges in an hour that the clock skips, none may pass the next.
    edges = np.minimum.accumulate(clock.instants(wall)[::-1])[::-1]
    intervals = {"start": edges[:-1], "end": edges[1:], "value": bands["value"][row[:-1]].to_numpy()}
    return pd.DataFrame(intervals, row[:-1])[np.diff(edges) > 0]


def _cover_the_day(table: Table, bands: pd.DataFrame, when: str) -> bool:
    """Whether the sorted bands of one day cover it once. Otherwise that is asked."""
    problem = f"the rows have no date, so they are bands of a daily table, but{when}"
    if bands.empty:
        table.ask(f"{problem} none holds; add those bands", "tariff")
        return False
    start = bands["start"].to_numpy(np.int64)
    room = np.diff(start, append=start[0] + DAY)
    excess = bands["length"].fillna(pd.Series(room, bands.index)).to_numpy() - room
    if len(bands) > _MOST_BANDS:
        noun = table.subject.noun
        table.ask(f"there are {len(bands):,} {noun}s for times of day but no dates; export the file with its dates")
    elif (overlap := (excess > 0) | (room == 0)).any():
        at = int(np.argmax(overlap))
        table.ask(
            f"{problem} two hold at {_clock_time(start[at] + room[at])}; tell them apart by a column of days such as "
            "Mon-Fri or of months such as Nov-Mar, or give dated rows",
            row=bands.index[(at + 1) % len(bands)],
        )
    elif (gap := excess < -60).any():  # A band may end at 07:59.
        at = int(np.argmax(gap))
        table.ask(
            f"{problem} none holds from {_clock_time(start[at] + room[at] + excess[at])} to "
            f"{_clock_time(start[at] + room[at])}; add that band",
            "tariff",
            bands.index[at],
        )
    else:
        return True
    return False


def _clock_time(seconds: float) -> str:
    return format_time(seconds % DAY)[-5:]
