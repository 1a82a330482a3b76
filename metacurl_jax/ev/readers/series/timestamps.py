"""The times of a series as it writes them, and whether one starts or ends its interval."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.series import numbering
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY, HOUR, format_time
from metacurl_jax.ev.readers.values.times import Stamps
from metacurl_jax.ev.readers.words import has, names_an_end


class PriceTimes(NamedTuple):
    """The times of a table's rows, on its own clock.

    Attributes:
        columns: all that say when.
        stamps: the start of each interval, or its end if `ending`. In a `daily` tariff, seconds from midnight.
        words: how they were understood.
        length: of each interval in seconds, where the file states it.
        local: the same times on the site's clock, if `stamps` are tied to UTC and the file has both.
        numbered: how the intervals are counted, if they are.
        unsaid: nothing says whether the stamps start or end their intervals, so they were taken as starts.
    """

    columns: list[str]
    stamps: Stamps
    words: str
    length: pd.Series | None = None
    ending: bool = False
    daily: bool = False
    local: Stamps | None = None
    numbered: numbering.Numbered | None = None
    unsaid: bool = False


def is_end(label: str) -> bool:
    """Whether a name is that of an interval's end."""
    return (names_an_end(label) or has(label, {"he"})) and not has(label, v.START, v.FROM)


def usual_step(seconds: pd.Series) -> float:
    """The commonest step between times, up to an hour."""
    steps = pd.Series(np.diff(np.unique(seconds[np.isfinite(seconds)])))
    return min(float(steps.mode().iloc[0]), HOUR) if len(steps) else HOUR


def stamps_end(table: Table, stamps: Stamps, given: str | None) -> tuple[bool | None, str]:
    """Whether times end their intervals, or None if nothing says; and that in words."""
    wall, publisher = stamps.wall[np.isfinite(stamps.wall)], table.publisher
    midnights = stamps.text[wall.index[wall % DAY == 0]]
    usual = ((wall % HOUR).any() and publisher.short_stamps) or publisher.stamps
    if given:
        ending, reason = given == "end", f"from {table.subject.flags.stamps}"
    elif is_end(stamps.label) or has(stamps.label, v.START, v.FROM):
        ending, reason = is_end(stamps.label), "from the column's name"
    elif len(midnights) and midnights.str.contains(r"(?:^|[\sT])24:?00").all():
        ending, reason = True, "since days run to 24:00"
    elif usual:
        ending, reason = usual == "end", "as is the publisher's custom"
    elif any(has(row, {"intervalending", "hourending", "hoursending", "periodending"}) for row in table.title):
        ending, reason = True, "from the title"
    else:
        return None, "each starts its interval"
    return ending, f"each {'ends' if ending else 'starts'} its interval, {reason}"


def require_starts(table: Table, when: PriceTimes, on_site: ArrayLike) -> None:
    """Ask unless times must be starts. `on_site` are the same times on the site's clock.

    They must if as starts they make whole hours from a midnight or up to one. An hour is named by its start too,
    unless as ends the times make whole days.
    """
    walls = [np.unique(wall) for wall in (when.stamps.wall, (when.local or when.stamps).wall.dropna(), on_site)]
    if len(walls[0]) < 2:
        return
    edges = np.array([(wall[0], wall[-1] + np.diff(wall[-5:]).min()) for wall in walls if len(wall) > 1])
    whole = (edges % HOUR == 0).all(axis=1) & (edges % DAY == 0).any(axis=1)
    step = usual_step(pd.Series(walls[0]))
    an_hour_late = (edges[:2] % DAY == HOUR).all(axis=1).any() and not (edges % DAY == 0).all(axis=1).any()
    if an_hour_late or (step < HOUR and not whole.any()):
        first, last = (format_time(wall)[-5:] for wall in walls[0][[0, -1]])
        problem = f"the times run from {first} to {last} in steps of {step / 60:g} minutes"
        flag = table.subject.flags.stamps
        table.ask(f"{problem}; say whether each starts or ends its interval with {flag} start or end", flag)
