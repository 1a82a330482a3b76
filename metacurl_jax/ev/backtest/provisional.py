"""The latest days of a stored fleet are provisional, since an export may lack the vehicles that are still plugged in.

A state holds the fleet as it was before those days, and their sessions. Each run plays them again, with what its own
export adds.
"""

import datetime
from typing import Any

import numpy as np

from metacurl_jax.ev.backtest.days import ONE_DAY, Day, date_of
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.ev.readers import Clock, Log

PROVISIONAL_DAYS, MOST_PROVISIONAL_DAYS = 7, 35


def first_provisional(log: Log, sessions: Sessions, last: Day, clock: Clock, hour: int) -> datetime.date:
    """A week before the `last` day's end, or the day on which a vehicle came that is known to be there still."""
    still_there = np.append(log.still_open, sessions.plug_in[sessions.plug_out > last.end])
    dates = [date_of(clock, instant, hour) for instant in still_there.tolist()]
    recent = [date for date in dates if date > last.date - MOST_PROVISIONAL_DAYS * ONE_DAY]
    return min([last.date - (PROVISIONAL_DAYS - 1) * ONE_DAY, *recent])


def revised(stored: Sessions, logged: Sessions, start: int, end: int) -> tuple[Sessions, int]:
    """The sessions to play from the instant `start`, and how many before `end` are new or have changed.

    Those `stored` were played up to `end`. One that had ended by then stays as it was. The log completes the rest.
    """
    stored, logged = (own.take(own.between(start, until)) for own, until in ((stored, end), (logged, np.inf)))
    old, new = set(range(len(stored.energy))), set(range(logged.between(start, end).stop))
    for row, _ in _pairs(stored, logged, old, new, ("plug_in", "plug_out", "energy")):
        old.remove(row)
    superseded = []
    for row, later in _pairs(stored, logged, old, new, ("plug_in", "station", "driver")):
        if stored.plug_out[row] > end:
            old.remove(row)
            new.add(later)
        else:
            superseded.append(later)
    sessions = logged.take(np.delete(np.arange(len(logged.energy)), superseded)).followed_by(stored.take(sorted(old)))
    return sessions.take(np.lexsort((sessions.plug_out, sessions.plug_in))), len(new)


def _pairs(
    stored: Sessions, logged: Sessions, old: set[int], new: set[int], by: tuple[str, ...]
) -> list[tuple[int, int]]:
    """Rows that agree in these fields, each at most once. The logged ones are taken out of `new`."""
    waiting: dict[tuple[Any, ...], list[int]] = {}
    for row in sorted(new, reverse=True):
        waiting.setdefault(tuple(getattr(logged, name)[row] for name in by), []).append(row)
    pairs = []
    for row in sorted(old):
        if alike := waiting.get(tuple(getattr(stored, name)[row] for name in by)):
            pairs.append((row, alike.pop()))
    new -= {later for _, later in pairs}
    return pairs
