"""From the times of a series to intervals that do not overlap, through the hour that autumn repeats."""

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.findings import quote
from metacurl_jax.ev.readers.series.calendar import calendar_columns
from metacurl_jax.ev.readers.series.tariff import repeat_daily
from metacurl_jax.ev.readers.series.timestamps import PriceTimes
from metacurl_jax.ev.readers.subjects import PRICE
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY, HOUR
from metacurl_jax.ev.readers.values.timeline import SITE_FLAG, Clocks, Timeline
from metacurl_jax.ev.readers.words import has


def spans_of(table: Table, when: PriceTimes, line: Timeline, value: pd.Series, clocks: Clocks) -> pd.DataFrame | None:
    """Each interval's `start`, `end` and `value`, sorted; or None if a question is open.

    Rows with no value go last, so that they hold their place in a repeated hour, and no neighbour spreads over them.
    """
    length = np.nan if when.length is None else when.length
    if when.daily:
        bands = pd.DataFrame({"start": when.stamps.wall, "length": length, "value": value})
        return repeat_daily(table, bands, calendar_columns(table, [*when.columns, str(value.name)]), line.clock)
    rows = pd.DataFrame({"at": _instants(table, when, line, value), "value": value, "length": length})
    rows = rows[rows["value"].notna() | ~rows["at"].isin(rows["at"][rows["value"].notna()])]
    rows = rows.dropna(subset="at").drop_duplicates(["at", "value"]).sort_values("at", kind="stable")
    at = rows["at"].to_numpy(np.int64)
    if not len(at):
        return None
    if len(clashing := rows.index[rows["at"].duplicated(keep=False)]):
        _ask_about_clash(table, when, line, clocks, clashing[0], clashing[1])
        return None
    durations = _durations if table.subject is PRICE else _metered_durations
    if when.ending:
        return pd.DataFrame({"start": at - durations(-at[::-1])[::-1], "end": at, "value": rows["value"]}).dropna()
    # An interval may end at 12:59.
    grain = np.where(rows["length"] > 200, 300, 60)
    stated = (np.ceil(rows["length"] / grain) * grain).where(rows["length"] > 0).to_numpy()
    over_a_change = line.clock.instants(line.clock.wall(at) + np.nan_to_num(stated).astype(np.int64))
    end = np.where((stated > 2 * HOUR) & ~line.stated[rows.index], over_a_change, at + stated)
    end = np.minimum(np.where(np.isnan(end), at + durations(at), end), np.append(at[1:], np.inf))
    return pd.DataFrame({"start": at, "end": end.astype(np.int64), "value": rows["value"]}).dropna()


def _instants(table: Table, when: PriceTimes, line: Timeline, value: pd.Series) -> pd.Series:
    """Each row's instant. Unless a column marks a repeated hour's second pass, only the order of rows tells it.

    A time that comes once in that hour could be of either pass, and is NaN unless the file starts or ends there.
    """
    wall, first, second = when.stamps.wall, line.first, line.second
    if when.ending and not line.stated.all():
        # Some call the end of both passes 03:00, and others call the first 02:00.
        before = [pd.Series(line.clock.instants(wall - 1, second=late) + 1, wall.index) for late in (False, True)]
        twice = wall.duplicated(keep=False) & (before[1] > before[0]) & (first == second)
        if twice.any():
            night = (wall // DAY).isin(wall[twice] // DAY) & ((before[1] > before[0]) | (second > first))
            first, second = first.mask(night, before[0]), second.mask(night, before[1])
    repeated = second > first
    later = repeated & second_pass(table)[wall.index]
    if later.any():
        return first.mask(later, second)
    parts = pd.Series(table.parts[wall.index], wall.index)
    lone = repeated & False
    for part in parts[repeated].unique():
        rows, twins = parts == part, (parts == part) & repeated
        steps = np.diff(wall[rows & ~repeated])
        ascending, descending = np.all(steps >= 0), np.all(steps <= 0)
        # Days may come newest first, with the hours of each in order.
        same_day = np.diff(wall[rows & ~repeated & (wall // DAY).isin(wall[twins] // DAY)])
        ascending |= len(same_day) > 20 and np.all(same_day >= 0)
        unclear = value[twins].fillna(np.inf).groupby(wall[twins]).transform("nunique") > 1
        if unclear.any() and not (ascending or descending):
            row = unclear.idxmax()
            in_utc = any(has(name, {"utc", "gmt"}) for name in table.cells)
            others = f", or name the column in UTC with {table.subject.flags.time_column}" * in_utc
            problem = "comes twice as daylight saving ends, and the rows are in no order; sort them by time"
            table.ask(f"{quote(when.stamps.text[row])} {problem}{others}", row=row)
        once = twins & ~wall.where(twins).duplicated(keep=False)
        later |= twins & wall.where(twins).duplicated(keep="first" if ascending else "last")
        later |= once & (wall < wall[rows & ~repeated].min())
        lone |= once & wall.between(wall[rows & ~repeated].min(), wall[rows & ~repeated].max())
    if lone.any():
        table.note("this time is in the hour that autumn repeats, but comes once; both passes are gaps", lone.idxmax())
    return first.mask(later, second).mask(lone)


def _ask_about_clash(table: Table, when: PriceTimes, line: Timeline, clocks: Clocks, first: int, second: int) -> None:
    """Two values for one time. Only the flags that could explain it are named."""
    noun, zone, flags = table.subject
    text, hour = when.stamps.text[second], when.stamps.wall[second] % DAY / HOUR
    problem = f"{quote(text)} has another {noun} on {table.line(first, second)}"
    grids = [table.grids[table.parts[row]] for row in (first, second)]
    if grids[0].sheet != grids[1].sheet:
        table.ask(f"{problem}; choose one sheet with {flags.sheet}", flags.sheet, second)
    elif grids[0] is not grids[1]:
        table.ask(f"{problem}; give files of one {zone} that agree where they overlap", row=second)
    elif (hour <= 4 or hour >= 23) and not line.stated[second] and when.stamps.wall.duplicated().mean() < 0.2:
        flag = clocks.flag if line.clock.anchored else SITE_FLAG
        table.ask(f"{problem}; if daylight saving ends then, give the clock with {flag}", flag, second)
    elif flags.zone not in table.findings.questions:
        table.ask(f"{problem}, and no column tells them apart; delete one", row=second)


def _durations(start: NDArray[np.int64]) -> NDArray[np.int64]:
    """How long each price holds. A file may change its resolution, but a lone long step is a gap."""
    if len(start) == 1:
        return np.gcd(start, HOUR)
    steps = np.pad(np.diff(start), (1, 2), mode="edge")
    before, own, after = steps[:-2], steps[1:-1], steps[2:]
    # Real-time markets run at odd moments too, so a step of 5 minutes or less is never a gap.
    steady = ((own == after) & (np.arange(len(start)) < len(start) - 2)) | (own <= 300)
    return np.minimum(np.where(steady, own, np.minimum(before, own)), HOUR)


def _metered_durations(start: NDArray[np.int64]) -> NDArray[np.int64]:
    """The same where rows are often missing: only a step that lasts half a day is a new resolution."""
    if len(start) == 1:
        return np.gcd(start, HOUR)
    steps = pd.Series(np.diff(start))
    lasting = steps.groupby((steps != steps.shift()).cumsum()).transform("sum") >= DAY / 2
    usual = steps.where(lasting & (steps <= HOUR)).ffill().bfill()
    usual = usual.fillna(min(steps.quantile(0.25, interpolation="lower"), HOUR))
    # A logger's clock may jitter.
    return np.append(steps.where(steps < 1.5 * usual, usual), usual.iloc[-1]).astype(np.int64)


def second_pass(table: Table) -> pd.Series:
    """The rows that a column such as "Repeated Hour Flag" marks. One that is set all summer marks daylight saving."""
    for name in table.cells:
        if has(name, v.REPEATED):
            marked = table.cells[name].str.lower().isin(["y", "yes", "true", "1"])
            if has(name, {"repeated"}) or marked.mean() < 0.1:
                return marked
    return pd.Series(False, table.cells.index)
