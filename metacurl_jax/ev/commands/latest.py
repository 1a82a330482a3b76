"""The series that `metacurl charge` is given: read with its flags, and otherwise with those that the state keeps.

A file covers only a day or two, so it may not show its unit or its order of dates as a longer one does.
"""

import argparse
import contextlib
import dataclasses
import datetime
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.listed import instant_of
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.store import Stored
from metacurl_jax.ev.readers import Clock, InputError, Prices, Spelling
from metacurl_jax.ev.readers.prices import SeriesReader
from metacurl_jax.ev.readers.series import Answers
from metacurl_jax.ev.readers.subjects import BASE_LOAD, PRICE, TARIFF, Subject


def latest_series(args: argparse.Namespace, stored: Stored, now: datetime.datetime | None) -> list[Prices | None]:
    """The prices, the tariff and the base load, each if it is given."""
    prices, flags = _prices(args, stored, now) if args.prices else None, stored.price_flags

    def latest(subject: Subject, paths: Any) -> Prices | None:
        def read(spelling: Spelling) -> Prices:
            reader = SeriesReader(subject, paths, _answers(subject, args, flags), spelling)
            return reader.settled(site.clock, site.currency)

        if not paths or stored.version == 1:
            return None
        site = prices or stored.meter.prices
        return _in_likely_order(read, args, flags.get("others_spelling", {}), now)

    return [prices, latest(TARIFF, args.tariff), latest(BASE_LOAD, args.base_load)]


def _prices(args: argparse.Namespace, stored: Stored, now: datetime.datetime | None) -> Prices:
    clock, answers = Clock.of_zone(args.timezone) if args.timezone else None, _answers(PRICE, args, stored.price_flags)
    if not (clock or stored.version == 1):
        with contextlib.suppress(InputError):
            clock = Clock.of_zone(stored.meter.clock.source)

    def read(spelling: Spelling) -> Prices:
        try:
            return SeriesReader(PRICE, args.prices, answers, spelling).settled(clock)
        except InputError:
            # A cheap day's figures do not show their unit, but the state may hold some of the same hours.
            if not (answers.unit or stored.version == 1):
                with contextlib.suppress(InputError):
                    prices = SeriesReader(PRICE, args.prices, answers._replace(unit="MWh"), spelling).settled(clock)
                    if _agree(prices, stored.meter.prices):
                        return prices
            raise

    return _in_likely_order(read, args, stored.price_flags.get("spelling", {}), now)


def _answers(subject: Subject, args: argparse.Namespace, kept: dict[str, Any]) -> Answers:
    return Answers(*(getattr(args, key) or kept.get(key) for key in subject.keys))


def _in_likely_order(
    reader: Callable[[Spelling], Prices], args: argparse.Namespace, kept: dict[str, Any], now: datetime.datetime | None
) -> Prices:
    """What `reader` gives in the order of dates that is given, shown, current or stored: the first that there is."""
    spelling = {field.name: getattr(args, field.name) or kept.get(field.name) for field in dataclasses.fields(Spelling)}

    @functools.cache
    def read(order: str | None) -> Prices:
        return reader(Spelling(**spelling | {"date_order": order}))

    if args.date_order:
        return read(args.date_order)
    # The stored order of dates is the last resort, since it may have been given for the log alone.
    if not spelling["date_order"]:
        with contextlib.suppress(InputError):
            return read(None)
    readings = []
    for order in ("dmy", "mdy", "ymd"):
        with contextlib.suppress(InputError):
            readings.append(read(order))
    return _current_reading(readings, now) or read(spelling["date_order"])


def _agree(latest: Prices, kept: Prices) -> bool:
    """Whether they have the same prices wherever both have one, and not only zeros."""
    start = int(latest.start[0]) // HOUR * HOUR
    both = np.array([prices.hourly(start, HOURS_AHEAD) for prices in (latest, kept)])
    both = both[:, ~np.isnan(both).any(axis=0)]
    return bool(both.any() and np.allclose(*both))


def _current_reading(readings: list[Prices], now: datetime.datetime | None) -> Prices | None:
    """Of a file's readings in each order of day, month and year, the only one that can be the latest.

    Days that follow each other lie months apart in a wrong order, and a single day lies months from now.
    """

    def span(prices: Prices) -> int:
        return int(prices.end[-1] - prices.start[0])

    def is_current(prices: Prices) -> bool:
        instant, near = instant_of(now, prices.clock), HOURS_AHEAD * HOUR
        return bool(prices.start[0] - near < instant < prices.end[-1] + near)

    shortest = min(map(span, readings), default=0)
    # A change of the clock may lengthen one of them.
    fitting = [prices for prices in readings if span(prices) <= shortest + HOUR and is_current(prices)]
    return fitting[0] if len(fitting) == 1 else None
