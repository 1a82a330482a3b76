"""Sanity checks on what was read. Each finds a symptom of a misreading or of a faulty export."""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.ev.readers.findings import counted
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY, HOUR, format_time

LARGE_SHARE = 0.1
_RARE = 0.001  # Every large log has a few outliers. Below this share they get a note, not a warning.
_MONTH = 27 * DAY
_MOST_KW = 500


def check_sessions(table: Table, sessions: pd.DataFrame, usable: pd.Series) -> None:
    """`sessions` has each row's `wall_in`, `wall_out`, `plug_in`, `plug_out`, `energy` and perhaps `power`."""
    used = sessions[usable]
    stay = used["plug_out"] - used["plug_in"]
    minutes = (used["wall_in"] % DAY // 60).value_counts()
    minute, count = minutes.index[0], minutes.iloc[0]
    if len(used) > 1 and not (used[["wall_in", "wall_out"]] % DAY).any(axis=None):
        table.ask("every time is midnight; join the time of day with --start-column DATE+TIME, and --end-column")
    elif count >= 0.9 * len(used) and count >= 5:
        table.warn(f"{count:,} of {len(used):,} sessions start at one time of day, {format_time(60 * minute)[-5:]}")
    mean_kw = used["energy"] / (np.maximum(stay, 60) / HOUR)
    beyond_own = used["energy"] > 1.5 * used.get("power", np.nan) * stay / HOUR + 1
    for rows, among, problem in (
        (stay > _MONTH, used, f"a stay of a month or more, up to {stay.max() / DAY:,.0f} days"),
        (mean_kw > _MOST_KW, used, f"an impossible power, up to {mean_kw.max():,.0f} kW over the whole stay"),
        (beyond_own & (mean_kw <= _MOST_KW), used, "more energy than the logged power could deliver in the stay"),
        (sessions["energy"] < 0, sessions, "negative energy, which is left out"),
    ):
        if rows.any():
            subject = f"{counted(int(rows.sum()), 'session')} of {len(among):,} {'has' if rows.sum() == 1 else 'have'}"
            (table.warn if rows.mean() >= _RARE else table.note)(f"{subject} {problem}", rows.idxmax())


def check_left_out(table: Table, lost: Counter[str], kept: int, energy: tuple[float, float]) -> None:
    """Warn if a large share of the rows, or of the `energy` (lost, kept), is left out."""
    shares = {"rows": lost.total() / (lost.total() + kept), "energy": energy[0] / sum(energy)}
    if large := [f"{share:.0%} of the {what}" for what, share in shares.items() if share > LARGE_SHARE]:
        reasons = "; ".join(f"{count:,} {why}" for why, count in lost.most_common())
        table.warn(f"{' and '.join(large)} were left out ({reasons})")


def check_dates(table: Table, wall: pd.Series, stays: NDArray[np.float64] | None = None) -> None:
    """Ask if swapping day and month, where both could be either, would mend most long gaps, or `stays` of months."""
    times = [wall.to_numpy(), np.zeros((0, 2)) if stays is None else stays]
    before, after = (
        np.array([np.sum(np.diff(np.sort(starts)) > 14 * DAY), np.sum(np.abs(np.diff(ends)) > _MONTH)])
        for starts, ends in (times, map(_swapped, times))
    )
    if np.any((before >= 3) & (after <= before / 4)):
        problem = "day and month seem swapped wherever the day is 12 or less"
        if table.spelling.date_order:
            table.warn(f"{problem}; --date-order takes two orders, as in mdy,dmy, if the log and the prices differ")
        else:
            table.ask(f"{problem}; correct the dates, or confirm them by giving their --date-order", "--date-order")


def _swapped(wall: NDArray[np.float64]) -> NDArray[np.float64]:
    days = (wall // DAY).astype(np.int64).astype("datetime64[D]")
    months = days.astype("datetime64[M]")
    month, day = months.astype(np.int64) % 12, (days - months).astype(np.int64)
    other = (months + (day - month).astype("timedelta64[M]")).astype("datetime64[D]") + month.astype("timedelta64[D]")
    return np.where(day < 12, other.astype(np.int64) * DAY + wall % DAY, wall)
