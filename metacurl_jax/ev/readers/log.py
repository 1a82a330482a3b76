"""A charging log: when each vehicle plugged in and out, and the energy it took."""

from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.ev.readers import sanity
from metacurl_jax.ev.readers.clock import Clock
from metacurl_jax.ev.readers.findings import Findings, InputError, Reading, counted
from metacurl_jax.ev.readers.formats import Schema, read_grids
from metacurl_jax.ev.readers.formats.sources import Paths, first_path
from metacurl_jax.ev.readers.sessions import Answers, overlaps, owners, parts, read_sessions
from metacurl_jax.ev.readers.sessions.details import FLAGS, TEXTS
from metacurl_jax.ev.readers.sessions.energy import KWH_PER_UNIT
from metacurl_jax.ev.readers.table import Spelling, Table, answers_for, tables_of
from metacurl_jax.ev.readers.values.dates import DAY
from metacurl_jax.ev.readers.values.durations import SECONDS_PER_UNIT
from metacurl_jax.ev.readers.values.timeline import SITE_FLAG, Clocks, clock_of_flag, site_in_column
from metacurl_jax.ev.readers.values.times import MAX_SPAN, MAX_SPAN_YEARS

STILL_OPEN = "still plugged in"
_LONGEST_OPEN = 35 * DAY  # An older row with no plug-out has lost it.
_NO_LOSS = (STILL_OPEN, owners.OTHER_SITES, overlaps.COPY, overlaps.SUPERSEDED, "total or average")


@dataclass(frozen=True)
class Log:
    """The usable sessions, sorted, and an account of the other rows.

    Attributes:
        path: the first that was given.
        plug_in, plug_out: [S], seconds since 1970 in UTC.
        energy: [S], kWh.
        left_out: the number of rows for each reason.
        notes: what the user should know of how the file was read, the warnings included.
        warnings: what goes against common sense.
        readings: one for each layout among the files.
        clock: the site's, as it was given or as the log names it.
        still_open: the sorted plug-ins of the vehicles that are still plugged in. They are not among the sessions.
        station, driver, site: [S], text; "" where a row has none. These and the next three are None if the log has no
            such column. So is `site` if the sites are pooled.
        power: [S], kW; NaN where a row has none, as in the next two.
        time_charging: [S], seconds.
        stated_departure: [S], seconds since 1970 in UTC.
    """

    path: Path
    plug_in: NDArray[np.int64]
    plug_out: NDArray[np.int64]
    energy: NDArray[np.float64]
    left_out: dict[str, int]
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    readings: tuple[Reading, ...] = field(default=(), kw_only=True)
    clock: Clock | None = field(default=None, kw_only=True)
    station: NDArray[np.object_] | None = field(default=None, kw_only=True)
    power: NDArray[np.float64] | None = field(default=None, kw_only=True)
    time_charging: NDArray[np.float64] | None = field(default=None, kw_only=True)
    stated_departure: NDArray[np.float64] | None = field(default=None, kw_only=True)
    driver: NDArray[np.object_] | None = field(default=None, kw_only=True)
    site: NDArray[np.object_] | None = field(default=None, kw_only=True)
    still_open: NDArray[np.int64] = field(default_factory=lambda: np.zeros(0, np.int64), kw_only=True)

    def require_one_site(self) -> None:
        """Raise an `InputError` that lists the sites, if there are several: each has its own meter and bill."""
        if self.site is not None and (count := len(set(self.site) - {""})) > 1:
            raise InputError(
                f"{self.path}: it holds {count:,} sites, {owners.site_listing(list(self.site))}; choose one with "
                "--site NAME, or give --pool-sites if they share one meter (in read_log, site= or pool_sites=True)"
            )


def read_log(
    path: Paths,
    clock: Clock | None = None,
    *,
    start_column: str | None = None,
    end_column: str | None = None,
    energy_column: str | None = None,
    energy_unit: str | None = None,
    spelling: Spelling | None = None,
    duration_column: str | None = None,
    duration_unit: str | None = None,
    log_timezone: str | None = None,
    log_sheet: str | None = None,
    station_column: str | None = None,
    power_column: str | None = None,
    charging_column: str | None = None,
    departure_column: str | None = None,
    driver_column: str | None = None,
    site_column: str | None = None,
    site: str | None = None,
    pool_sites: bool = False,
) -> Log:
    """Read a log with one row a session, from a file, a folder, a pattern, or a list of them.

    `clock` is the site's, and times are read on it unless the log has its own. Without one, it is the zone that the
    log names, and failing that the times are taken as written. That zone also serves times in UTC, if `clock` is not
    anchored. Each keyword is the flag of `metacurl ev` with that name, and is needed only where the file leaves it
    open. `energy_unit` is "Wh", "kWh" or "MWh"; `duration_unit` is "h", "min" or "s".

    `site` keeps the rows of one site, and `pool_sites` takes all as one site's. With neither, all are returned too,
    but a backtest refuses a log of several sites.

    Raises:
        InputError: with every open question, if the file is unreadable or ambiguous.
    """
    needed = start_column, end_column, duration_column, energy_column
    details = station_column, power_column, charging_column, departure_column
    whose = driver_column, site_column, site, pool_sites
    answers = Answers(*needed, *details, energy_unit, duration_unit, log_timezone, log_sheet, *whose)
    reader = LogReader(path, answers, spelling or Spelling())
    log = reader.read(clock or reader.site())
    if SITE_FLAG in reader.findings.questions and (named := reader.site()):
        reader = LogReader(path, answers, spelling or Spelling())
        log = reader.read(named)
    reader.findings.raise_questions()
    assert log is not None
    return log


class LogReader:
    """Reads a log in two steps, since the site's clock may come from the log or from the prices."""

    def __init__(self, paths: Paths, answers: Answers, spelling: Spelling) -> None:
        for name, unit, units in (
            ("energy_unit", answers.energy_unit, KWH_PER_UNIT),
            ("duration_unit", answers.duration_unit, SECONDS_PER_UNIT),
        ):
            if unit is not None and unit not in units:
                raise ValueError(f"{name}: got {unit!r}, expected one of {list(units)}")
        if answers.site is not None and answers.pool_sites:
            raise InputError("--site keeps one site, and --pool-sites keeps all; give one of them")
        self.findings = Findings()
        self._paths, self._answers = paths, answers
        self._tables: list[Table] = []
        given = [name for name in answers.columns().values() if name]
        wanted = Schema(parts.is_known, parts.fits, given, answers.log_sheet, "--log-sheet", sessions=True)
        with self.findings.attempt():
            grids = read_grids(paths, spelling.encoding, wanted, self.findings)
            self._tables = tables_of(grids, spelling, self.findings)

    def site(self) -> Clock | None:
        """The site's clock, if the log names its zone."""
        clocks = {clock.source: clock for table in self._tables if (clock := site_in_column(table))}
        return next(iter(clocks.values())) if len(clocks) == 1 else None

    def read(self, site: Clock | None) -> Log | None:
        """The log, or None if a question is open."""
        own = clock_of_flag(self._answers.log_timezone, "--log-timezone", self.findings)
        clocks = Clocks(site if site and site.anchored else None, own, "--log-timezone")
        lines: list[Counter[str]] = [Counter() for _ in self._tables]
        frames = []
        for table, left_out in zip(self._tables, lines, strict=True):
            with self.findings.attempt():
                answers = answers_for(table, self._tables, self._answers)
                if (frame := read_sessions(table, answers, clocks, left_out)) is not None:
                    frames.append(frame)
        with self.findings.attempt():
            if not self.findings.questions:
                rows = self._joined(frames)
                for layout, own in rows.groupby("layout"):
                    _check(self._tables[layout], own.set_index("row"), lines[layout])
                log = self._log(rows, sum(lines, Counter()), site)
                return None if self.findings.questions else log
        return None

    def _joined(self, frames: list[pd.DataFrame]) -> pd.DataFrame:
        """The rows of every layout, with the `fault` of those that the log as a whole leaves out."""
        rows = pd.concat(frames, keys=range(len(frames)), names=["layout", "row"]).reset_index()
        rows = rows.fillna(dict.fromkeys(TEXTS, ""))
        rows["file"] = rows.groupby(["layout", "file"]).ngroup()
        latest = rows[["plug_in", "plug_out"]].max(axis=None)
        rows.loc[rows["open"] & (rows["plug_in"] >= latest - _LONGEST_OPEN), "fault"] = STILL_OPEN
        if rows["file"].any():
            shared = [name for name in rows if name.startswith(overlaps.IDENTITY) and all(name in f for f in frames)]
            sound = rows[(rows["fault"] == "") | rows["open"]]
            copies = overlaps.copies(sound, shared)
            rows.loc[sound.index[copies], "fault"] = overlaps.COPY
            if alike := int((overlaps.copies(sound, []) & ~sound["open"]).sum() - (copies & ~sound["open"]).sum()):
                self._tables[0].warn(
                    f"{counted(alike, 'session')} with the times and energy of one in another file, but another "
                    "identifier, were kept; if the exports overlap, trim them"
                )
        rows.loc[overlaps.superseded(rows[rows["fault"] != overlaps.COPY]), "fault"] = overlaps.SUPERSEDED
        if self._answers.site is not None:
            self._keep_site(rows, self._answers.site)
        return rows.drop(columns="site", errors="ignore") if self._answers.pool_sites else rows

    def _keep_site(self, rows: pd.DataFrame, name: str) -> None:
        if "site" not in rows or not rows["site"].any():
            raise self._tables[0].error("no column is named as the site; name it with --site-column, or omit --site")
        sound = rows["fault"] == ""
        site = owners.site_named(first_path(self._paths), rows["site"], rows["site"][sound], name)
        rows.loc[~rows["site"].isin([site, ""]), "fault"] = owners.OTHER_SITES
        unnamed = (rows["site"] == "") & rows["fault"].isin(["", STILL_OPEN])
        rows.loc[unnamed, "fault"] = owners.NO_SITE
        if unnamed.any():
            first = rows[unnamed].iloc[0]
            problem = f"this row names no site ({unnamed.sum():,} such), so --site leaves it out"
            self._tables[first["layout"]].warn(problem, first["row"])

    def _log(self, rows: pd.DataFrame, left_out: Counter[str], site: Clock | None) -> Log:
        path, order = first_path(self._paths), overlaps.FIGURES
        left_out.update(rows["fault"][rows["fault"] != ""])
        details = sorted(rows.columns.intersection([part.replace(" ", "_") for part in FLAGS]))
        sessions = rows[rows["fault"] == ""].sort_values([*order, *details])
        if sessions.empty:
            reasons = ", ".join(f"{count} {'' if why in _NO_LOSS else 'with '}{why}" for why, count in left_out.items())
            raise self._tables[0].error(f"no usable row: {reasons}")
        if sessions["plug_out"].max() - sessions["plug_in"].min() > MAX_SPAN + DAY:
            raise InputError(f"{path}: the log stretches over more than {MAX_SPAN_YEARS} years; leave out some files")
        return Log(
            path,
            sessions["plug_in"].to_numpy(np.int64),
            sessions["plug_out"].to_numpy(np.int64),
            sessions["energy"].to_numpy(float),
            dict(left_out),
            self.findings.remarks(),
            warnings=tuple(dict.fromkeys(self.findings.warnings)),
            readings=tuple(self.findings.readings),
            clock=site or Clock.as_written(),
            still_open=np.sort(rows["plug_in"][rows["fault"] == STILL_OPEN].to_numpy(np.int64)),
            **{name: sessions[name].to_numpy(object if name in TEXTS else float) for name in details},
        )


def _check(table: Table, rows: pd.DataFrame, lines: Counter[str]) -> None:
    """The sanity checks of one layout. `lines` counts those that were no session."""
    # One site's dates may lie far apart, so the order of day and month is judged by all.
    dated = rows["wall_in"][rows["fault"].isin(["", owners.OTHER_SITES])]
    sanity.check_dates(table, dated.dropna(), rows[["wall_in", "wall_out"]].dropna().to_numpy())
    rows = rows[~rows["fault"].isin(_NO_LOSS)]
    if (usable := rows["fault"] == "").any():
        sanity.check_sessions(table, rows, usable)
        lost = Counter({why: count for why, count in lines.items() if why not in _NO_LOSS})
        lost.update(rows["fault"][~usable])
        energy = rows["energy"].clip(lower=0)
        sanity.check_left_out(table, lost, int(usable.sum()), (energy[~usable].sum(), energy[usable].sum()))
