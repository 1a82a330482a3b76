"""The latest days of a stored fleet are provisional, since an export may lack the vehicles that are still plugged in.

A state holds the fleet as it was before those days, and all sessions. Each run plays those days again, with what its
own export adds. If that is a stay which began earlier, it plays every day again.
"""

import datetime
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import ONE_DAY, Day, date_of
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.ev.readers import Clock, Log

PROVISIONAL_DAYS, MOST_PROVISIONAL_DAYS = 7, 35


class Revision(NamedTuple):
    """What an export makes of the days already played.

    Attributes:
        sessions: all, stored and logged.
        changed: the plug-ins of those in these days that are new, or have been completed.
        late: the logged rows that are new, but come too late to be played.
        corrected: how many logged rows differ from a session that had ended, which stays as it was.
    """

    sessions: Sessions
    changed: NDArray[np.int64] = np.zeros(0, np.int64)
    late: NDArray[np.int64] = np.zeros(0, np.int64)
    corrected: int = 0


def first_provisional(log: Log, sessions: Sessions, last: Day, clock: Clock, hour: int) -> datetime.date:
    """A week before the `last` day's end, or the day on which a vehicle came that is known to be there still."""
    still_there = np.append(log.still_open, sessions.plug_in[sessions.plug_out >= last.end])
    dates = [date_of(clock, instant, hour) for instant in still_there.tolist()]
    recent = [date for date in dates if date > last.date - MOST_PROVISIONAL_DAYS * ONE_DAY]
    return min([last.date - (PROVISIONAL_DAYS - 1) * ONE_DAY, *recent])


def revised(stored: Sessions, logged: Sessions, playable: NDArray[np.bool_], start: int, end: int) -> Revision:
    """Those `stored` were played from the instant `start` to `end`. Only the `playable` of the logged can join them."""
    old, new = set(range(len(stored.energy))), set(range(len(playable))[logged.between(start, end)])
    # The logged row of an unchanged session is taken, since its power is not inferred yet.
    for row, later in _pairs(stored, logged, old, new, ("plug_in", "plug_out", "energy")):
        old.remove(row)
        new.remove(later)
    corrected = set()
    for row, later in _pairs(stored, logged, old, new, ("plug_in", "station")):
        goes_on = logged.plug_out[later] > end
        if playable[later] and (stored.plug_out[row] >= end or (goes_on and stored.station[row])):
            old.remove(row)
        elif not goes_on or stored.plug_out[row] >= end:
            corrected.add(later)
    unseen = np.array(sorted(new - corrected), np.int64)
    late = unseen[~playable[unseen]]
    taken = np.delete(np.arange(len(playable)), [*corrected, *late])
    sessions = logged.take(taken).followed_by(stored.take(sorted(old)))
    sessions = sessions.take(np.lexsort((sessions.energy, sessions.plug_out, sessions.plug_in)))
    return Revision(sessions, logged.plug_in[unseen[playable[unseen]]], late, len(corrected))


def _pairs(
    stored: Sessions, logged: Sessions, old: set[int], new: set[int], by: tuple[str, ...]
) -> list[tuple[int, int]]:
    """Rows among the `old` and the `new` that agree in these fields, each at most once."""

    def keyed(sessions: Sessions, rows: list[int]) -> Iterable[tuple[Any, ...]]:
        return zip(rows, *(getattr(sessions, name)[rows].tolist() for name in by), strict=True)

    waiting: dict[tuple[Any, ...], list[int]] = {}
    for row, *key in keyed(logged, sorted(new, reverse=True)):
        waiting.setdefault(tuple(key), []).append(row)
    return [(row, alike.pop()) for row, *key in keyed(stored, sorted(old)) if (alike := waiting.get(tuple(key)))]
