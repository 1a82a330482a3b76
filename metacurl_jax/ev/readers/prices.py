"""Prices, grid fees or a base load: a value for each hour or part of an hour, or a daily table."""

import dataclasses
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.ev.readers.clock import Clock
from metacurl_jax.ev.readers.findings import Findings, InputError, Reading, listing
from metacurl_jax.ev.readers.formats import Schema, read_grids
from metacurl_jax.ev.readers.formats.sources import Paths, first_path
from metacurl_jax.ev.readers.series import Answers, Series, money, parts, power, read_series
from metacurl_jax.ev.readers.series.clocks import LOCAL_TIMES
from metacurl_jax.ev.readers.series.layouts import by_interval
from metacurl_jax.ev.readers.subjects import BASE_LOAD, PRICE, TARIFF, Subject
from metacurl_jax.ev.readers.table import Spelling, answers_for, tables_of
from metacurl_jax.ev.readers.values.dates import HOUR, format_time
from metacurl_jax.ev.readers.values.timeline import SITE_FLAG, Clocks, clock_of_flag
from metacurl_jax.ev.readers.values.times import MAX_SPAN, MAX_SPAN_YEARS
from metacurl_jax.ev.readers.words import squash


@dataclass(frozen=True)
class Prices:
    """Prices per MWh over sorted intervals, and the site's clock. It also holds fees per MWh, or a load in kW.

    Attributes:
        path: the first that was given.
        start, end: [P], seconds since 1970 in UTC. A daily tariff is spelled out from 1990 to 2100.
        value: [P], in whole units of the currency.
        notes: what the user should know of how the file was read, the warnings included.
        warnings: of the sanity checks.
        readings: one for each layout among the files.
        currency: such as "EUR" or "$", if the file names it.
        cents: the file's word for a hundredth of that, such as "p", if its prices are written in those.
        left_out: the number of rows for each reason.
    """

    path: Path
    start: NDArray[np.int64]
    end: NDArray[np.int64]
    value: NDArray[np.float64]
    clock: Clock
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = field(default=(), kw_only=True)
    readings: tuple[Reading, ...] = field(default=(), kw_only=True)
    currency: str | None = field(default=None, kw_only=True)
    cents: str | None = field(default=None, kw_only=True)
    left_out: dict[str, int] = field(default_factory=dict, kw_only=True)

    def hourly(self, origin: int, hours: int, *, parts: int = 1) -> NDArray[np.float64]:
        """The mean price in each of `hours` hours from the instant `origin`; NaN where part of one has no price.

        With `parts=4`, the same for each of their quarters.
        """
        if parts < 1 or HOUR % parts:
            raise ValueError(f"parts: got {parts}, expected a divisor of {HOUR}")
        length = HOUR // parts
        edges = origin + length * np.arange(hours * parts + 1)
        near = slice(np.searchsorted(self.end, edges[0]), np.searchsorted(self.start, edges[-1]))
        cuts = np.unique(np.clip(np.concatenate([edges, self.start[near], self.end[near]]), edges[0], edges[-1]))
        row = np.searchsorted(self.start, cuts[:-1], side="right") - 1
        value = np.where((row >= 0) & (cuts[:-1] < self.end[row]), self.value[row], np.nan)
        means = np.bincount((cuts[:-1] - origin) // length, value * (np.diff(cuts) / length), hours * parts)
        # Rounded, so that four equal quarters give exactly the hour's price.
        return means.astype(float).round(9)


def read_prices(
    path: Paths,
    *,
    timezone: str | None = None,
    time_column: str | None = None,
    price_column: str | None = None,
    price_unit: str | None = None,
    price_zone: str | None = None,
    spelling: Spelling | None = None,
    price_timezone: str | None = None,
    price_stamps: str | None = None,
    price_sheet: str | None = None,
) -> Prices:
    """Read prices or a daily tariff, from a file, a folder, a pattern, or a list of them.

    The site's clock is `timezone` if given. Otherwise it is the one that the file shows, by a local column beside a
    UTC one or by offsets that follow daylight saving; or by a market that lies in one zone. Times that name no
    clock at all are taken as written. Each keyword is the flag of `metacurl ev` with that name, and is needed only
    where the file leaves it open. `price_unit` is "MWh", "kWh", or one like "p/kWh"; `price_stamps` is "start" or
    "end".

    Raises:
        InputError: with every open question, if the file is unreadable or ambiguous.
    """
    answers = Answers(time_column, price_column, price_unit, price_zone, price_timezone, price_stamps, price_sheet)
    reader = SeriesReader(PRICE, path, answers, spelling or Spelling())
    return reader.settled(clock_of_flag(timezone, SITE_FLAG, reader.findings))


def read_tariff(
    path: Paths,
    clock: Clock,
    *,
    currency: str | None = None,
    time_column: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    zone: str | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    sheet: str | None = None,
    spelling: Spelling | None = None,
) -> Prices:
    """Read grid fees per MWh, dated or as a table by time of day, day of the week and month.

    `clock` is the site's, and `currency` that of the prices. Each other keyword is a flag of `metacurl ev` without
    its `--tariff-`, so `timezone` is the file's own.

    Raises:
        InputError: with every open question, or if the fees are in another currency.
    """
    answers = Answers(time_column, column, unit, zone, timezone, stamps, sheet)
    return SeriesReader(TARIFF, path, answers, spelling or Spelling()).settled(clock, currency)


def read_base_load(
    path: Paths,
    clock: Clock,
    *,
    time_column: str | None = None,
    column: str | None = None,
    unit: str | None = None,
    meter: str | None = None,
    timezone: str | None = None,
    stamps: str | None = None,
    sheet: str | None = None,
    spelling: Spelling | None = None,
) -> Prices:
    """Read a building's own load as mean kW, from powers, energies or a meter's readings. Gaps stay gaps.

    `clock` is the site's. Each keyword is a flag of `metacurl ev` without its `--base-load-`, so `timezone` is the
    file's own. `unit` is "W", "kW", "MW", "Wh", "kWh", "MWh", or one like "cumulative-kWh".

    Raises:
        InputError: with every open question, if the file is unreadable or ambiguous.
    """
    answers = Answers(time_column, column, unit, meter, timezone, stamps, sheet)
    return SeriesReader(BASE_LOAD, path, answers, spelling or Spelling()).settled(clock)


class SeriesReader:
    """Reads one series. Afterwards `shown` is what prices say of the site's clock, even if a question is open."""

    def __init__(self, subject: Subject, paths: Paths, answers: Answers, spelling: Spelling) -> None:
        (power if subject is BASE_LOAD else money).check_unit(answers.unit, subject.flags.unit)
        if answers.stamps not in (None, "start", "end"):
            raise ValueError(f"{subject.flags.stamps}: got {answers.stamps!r}, expected 'start' or 'end'")
        self.findings = Findings()
        self.shown: Clock | None = None
        self._subject, self._paths, self._answers, self._spelling = subject, paths, answers, spelling

    def settled(self, site: Clock | None, currency: str | None = None) -> Prices:
        """The same as `read`, but open questions are raised."""
        series = self.read(site, currency)
        self.findings.raise_questions()
        assert series is not None
        return series

    def read(self, site: Clock | None, currency: str | None = None) -> Prices | None:
        """The series, or None if a question is open. `currency` is that of the prices which fees are added to."""
        answers, findings, subject, flags = self._answers, self.findings, self._subject, self._subject.flags
        own = clock_of_flag(answers.timezone, flags.timezone, findings)
        clocks = Clocks(site if site and site.anchored else None, own, flags.timezone)
        given = [name for name in (answers.time_column, answers.value_column) if name]
        wanted = Schema(
            partial(parts.is_known, subject), partial(parts.fits, subject), given, answers.sheet, flags.sheet
        )
        left_out: Counter[str] = Counter()
        with findings.attempt():
            reshape = partial(by_interval, noun=subject.noun)
            grids = read_grids(self._paths, self._spelling.encoding, wanted, findings, reshape)
            tables = [dataclasses.replace(one, subject=subject) for one in tables_of(grids, self._spelling, findings)]
            series = [read_series(table, answers_for(table, tables, answers), clocks, left_out) for table in tables]
            _require_one_zone(series, findings)
            _require_currency(series, currency)
            self.shown = None if site else _shown(series)
            if not findings.questions:
                return self._prices(series, left_out, site)
        return None

    def _prices(self, series: list[Series], left_out: Counter[str], site: Clock | None) -> Prices:
        path = first_path(self._paths)
        units = [one.unit for one in series if one.unit]
        currencies = sorted({unit.currency for unit in units if unit.currency})
        if len(currencies) > 1:
            raise InputError(f"{path}: the files are in several currencies, {listing(currencies)}; give files in one")
        clock = site or self.shown or Clock.as_written()
        rows = _merged(series, clock)
        return Prices(
            path,
            rows["start"].to_numpy(np.int64),
            rows["end"].to_numpy(np.int64),
            rows["value"].to_numpy(float),
            clock,
            self.findings.remarks(),
            warnings=tuple(dict.fromkeys(self.findings.warnings)),
            readings=tuple(self.findings.readings),
            currency=next(iter(currencies), None),
            cents=units[0].cents if units else None,
            left_out=dict(left_out),
        )


def _shown(series: list[Series]) -> Clock | None:
    """What all the layouts say of the site's clock. If they differ, it is asked."""
    shown = [(one.shown, one.rows["start"].to_numpy()) for one in series if one.shown and one.rows is not None]
    if len({clock.source for clock, _ in shown}) > 1:
        series[0].table.ask(f"the files are on different clocks; give the site's with {SITE_FLAG}", SITE_FLAG)
    elif len(shown) > 1 and shown[0][0].source == LOCAL_TIMES:
        offsets = np.concatenate([clock.wall(start) - start for clock, start in shown])
        return Clock.of_readings(np.concatenate([start for _, start in shown]), offsets, LOCAL_TIMES)
    return next((one.shown for one in series if one.shown), None)


def _require_one_zone(series: list[Series], findings: Findings) -> None:
    zones = sorted({zone for reading in findings.readings for zone in list(reading.zone.values())[:1]})
    if len(set(map(squash, zones))) > 1:
        table = series[0].table
        table.ask(f"the files are of several {table.subject.zone}s, {listing(zones)}; give the files of one")


def _require_currency(series: list[Series], currency: str | None) -> None:
    for table, _, unit, _, guessed in series:
        if unit and not money.may_be_same(unit.currency, currency):
            table.ask(f"the fees are in {unit.currency}, but the prices in {currency}; give both in one currency")
        elif guessed and currency and money.may_be_same(currency, "kr"):
            flag = table.subject.flags.unit
            table.ask(f"the fees could be in {currency} per MWh or in øre per kWh; give the unit with {flag}", flag)


def _merged(series: list[Series], clock: Clock) -> pd.DataFrame:
    """The intervals of every layout. They may overlap only where they agree."""
    frames = [one.rows for one in series if one.rows is not None]
    if len(frames) == 1:
        return frames[0]
    rows = pd.concat(frames, keys=range(len(frames))).sort_values(["start", "end"], ascending=[True, False])
    reached = rows["end"].cummax().shift()
    # The value of the row that reaches furthest so far, which is the one that a later row may overlap.
    held = rows["value"].where(rows["end"] == rows["end"].cummax()).ffill().shift()
    clashing = (rows["start"] < reached) & ~np.isclose(rows["value"], held, rtol=1e-9, atol=0)
    if clashing.any():
        (layout, row), when = clashing.idxmax(), format_time(clock.wall(rows["start"][clashing].iloc[0]).item())
        earlier = rows["end"].iloc[: clashing.argmax()].idxmax()
        other = series[earlier[0]].table.place(earlier[1])
        table = series[layout].table
        raise table.error(f"{other} has another {table.subject.noun} for {when}; leave one of them out", row)
    if rows["end"].max() - rows["start"].min() > MAX_SPAN:
        raise series[0].table.error(f"the files stretch over more than {MAX_SPAN_YEARS} years; leave some out")
    rows = rows.assign(start=np.fmax(rows["start"], reached))
    return rows[rows["end"] > rows["start"]]
