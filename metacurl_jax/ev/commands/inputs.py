"""The input files of `metacurl ev`: reading them as the flags say, and telling the user how they were read."""

import argparse
import dataclasses
import datetime
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from metacurl_jax.ev.readers import InputError, Log, Prices, Spelling, series, sessions
from metacurl_jax.ev.readers.findings import Findings
from metacurl_jax.ev.readers.formats.sources import listed
from metacurl_jax.ev.readers.log import LogReader
from metacurl_jax.ev.readers.prices import SeriesReader
from metacurl_jax.ev.readers.site import Site, read_site
from metacurl_jax.ev.readers.subjects import BASE_LOAD, PRICE, TARIFF, Subject
from metacurl_jax.ev.readers.values.dates import format_time

_SHOWN_ROWS = 5
_SHOWN_COLUMNS, _SHOWN_CHARACTERS = 10, 26
_TITLES = {"log": "Log", "prices": "Prices", "tariff": "Tariff", "base_load": "Base load"}


def read(args: argparse.Namespace) -> Site:
    """Every input. The files of a repeated --prices are joined."""
    of_log, of_prices, of_others = _spellings(args)

    def reader(subject: Subject, paths: list[Path], spelling: Spelling) -> SeriesReader:
        return SeriesReader(subject, paths, series.Answers(*(getattr(args, key) for key in subject.keys)), spelling)

    log = LogReader(args.log, sessions.Answers(*(getattr(args, name) for name in sessions.Answers._fields)), of_log)
    prices = reader(PRICE, [path for group in args.prices for path in group], of_prices)
    tariff = reader(TARIFF, args.tariff, of_others) if args.tariff else None
    base_load = reader(BASE_LOAD, args.base_load, of_others) if args.base_load else None
    return read_site(log, prices, tariff, base_load, args.timezone, (args.log_timezone, args.price_timezone))


def series_flags(args: argparse.Namespace) -> dict[str, Any]:
    """How the prices, the tariff and the base load are read, as JSON for `latest`."""
    _, of_prices, of_others = map(dataclasses.asdict, _spellings(args))
    answers = {key: getattr(args, key) for subject in (PRICE, TARIFF, BASE_LOAD) for key in subject.keys}
    return answers | {"spelling": of_prices, "others_spelling": of_others}


def _spellings(args: argparse.Namespace) -> list[Spelling]:
    """Those of the log, of the prices, and of the other series. The last order of dates serves the rest."""
    orders = (args.date_order or "").split(",")
    return [Spelling(args.encoding, args.decimal, order or None) for order in (orders + 2 * orders[-1:])[:3]]


def require_settled(questions: Sequence[str]) -> None:
    """Raise an `InputError` with a line for each question, if there is one."""
    if questions:
        raise InputError(*questions)


def warnings_of(site: Site) -> list[str]:
    """The warnings of the sanity checks on every input."""
    return list(dict.fromkeys(text for findings in site.findings.values() for text in findings.warnings))


def notes_of(site: Site) -> list[str]:
    """What else the user should know of how they were read."""
    return list(dict.fromkeys(text for findings in site.findings.values() for text in findings.notes))


def describe(site: Site) -> list[str]:
    """The reading, in a few lines."""
    lines = []
    for name, findings in site.findings.items():
        for files, *facts in (reading.describe() for reading in findings.readings):
            lines += [f"{_TITLES[name]}: {files}", *(f"  {fact}" for fact in facts)]
    return [*lines, f"Site's clock: {site.clock}"]


def summarise(site: Site) -> dict[str, Any]:
    """The same for `summary.json`."""
    return {
        **{name: list(map(dataclasses.asdict, findings.readings)) for name, findings in site.findings.items()},
        "site_clock": site.clock,
        "price_rows_left_out": site.prices.left_out if site.prices else {},
    }


def without_folders(texts: Sequence[str], args: argparse.Namespace) -> list[str]:
    """Reports get passed on, so they name the files but not where they are kept."""
    paths = {*args.log, *(path for group in args.prices for path in group), *filter(None, [args.state])}
    paths |= {*(args.tariff or ()), *(args.base_load or ())}
    for given in list(paths):
        paths |= {path for path, _ in listed(given)} if given.is_dir() or not given.exists() else set()
    shortened = list(texts)
    for path in sorted((path for path in paths if path.name), key=lambda path: -len(str(path))):
        shortened = [text.replace(str(path), path.name) for text in shortened]
    return shortened


def first_rows(site: Site, first: datetime.date | None) -> list[str]:
    """The first rows of each input: as they were read or, where a question is open, as they are written.

    A daily table starts on the `first` day.
    """
    clock = site.prices.clock if site.prices else None
    log = _sessions(site.log) if site.log and clock else _as_written(site.log_findings)
    shown = [("log", log, bool(site.log and clock))]
    for name, one, noun in (("prices", site.prices, "price"), ("tariff", site.tariff, "fee")):
        rows = _series(one, f"{one.currency or noun} per MWh", first) if one else _as_written(site.findings[name])
        shown.append((name, rows, bool(one)))
    load = _series(site.base_load, "kW", first) if site.base_load else _as_written(site.base_load_findings)
    lines = []
    for name, rows, read in (*shown, ("base load", load, bool(site.base_load))):
        if rows:
            how = "as read, on the site's clock" if read else "as written"
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", f"First rows of the {name}, {how}:"]
            lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return lines


def _as_written(findings: Findings) -> list[list[str]]:
    return [[_shown(cell) for cell in row[:_SHOWN_COLUMNS]] for row in findings.first_rows]


def _shown(text: str) -> str:
    text = "".join(character if character.isprintable() else " " for character in text[: _SHOWN_CHARACTERS + 1])
    return text if len(text) <= _SHOWN_CHARACTERS else text[: _SHOWN_CHARACTERS - 3] + "..."


def _sessions(log: Log) -> list[list[str]]:
    def time(instant: float) -> str:
        return format_time(log.clock.wall(int(instant)).item() if log.clock else instant)

    columns: list[tuple[str, Any, Any]] = [
        ("plug-in", log.plug_in, time),
        ("plug-out", log.plug_out, time),
        ("kWh", log.energy, "{:g}".format),
        ("station", log.station, _shown),
        ("kW", log.power, "{:g}".format),
        ("hours charging", log.time_charging, lambda seconds: f"{seconds / 3600:.2f}"),
        ("stated departure", log.stated_departure, time),
    ]
    spelled = [
        [name, *("" if value != value else spell(value) for value in values[:_SHOWN_ROWS])]
        for name, values, spell in columns
        if values is not None
    ]
    return [list(row) for row in zip(*spelled, strict=True)]


def _series(prices: Prices, unit: str, first: datetime.date | None) -> list[list[str]]:
    repeats = prices.end[-1] - prices.start[0] > 100 * 365 * 86_400
    midnight = prices.clock.instants(np.datetime64(first or datetime.date.today(), "s").astype(np.int64))
    begin = int(np.searchsorted(prices.end, midnight, side="right")) if repeats else 0
    rows = slice(begin, begin + _SHOWN_ROWS)
    start, end = (map(format_time, prices.clock.wall(instants[rows])) for instants in (prices.start, prices.end))
    header = ["from", "to", unit]
    return [header, *map(list, zip(start, end, map("{:g}".format, prices.value[rows]), strict=True))]
