"""`metacurl charge`: read the vehicles and the latest prices, and work out the orders."""

import argparse
import contextlib
import dataclasses
import datetime
import functools

import numpy as np

from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.dispatch import Orders, instant_of, which_to_charge
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.store import Stored
from metacurl_jax.ev.readers import Clock, InputError, Prices, Spelling, read_prices, series
from metacurl_jax.ev.readers.vehicles import parse_time, read_rows


def orders_for(args: argparse.Namespace) -> Orders:
    """The orders that the parsed flags ask for. Their warnings include those of the price reader."""
    vehicles, now = read_rows(args.vehicles, args.encoding), None if args.now is None else parse_time(args.now)
    prices = _latest_prices(args, now) if args.prices else None
    orders = which_to_charge(args.state, vehicles, now, prices, strict=False)
    return orders._replace(warnings=(*(prices.warnings if prices else ()), *orders.warnings))


def _latest_prices(args: argparse.Namespace, now: datetime.datetime | None) -> Prices:
    """Read `args.prices` with the flags that are given, and otherwise with those of the state's prices.

    The file covers only a day or two, so it may not show its unit or its order of dates as a longer one does.
    """
    stored, zone = Stored(args.state), args.timezone
    if not (zone or stored.version == 1):
        with contextlib.suppress(InputError):
            zone = Clock.of_zone(stored.prices.clock.source).source
    kept = stored.price_flags | stored.price_flags.get("spelling", {})
    answers = {name: getattr(args, name) or kept.get(name) for name in series.Answers._fields}
    spelling = {field.name: getattr(args, field.name) or kept.get(field.name) for field in dataclasses.fields(Spelling)}

    @functools.cache
    def read(order: str | None) -> Prices:
        reader = functools.partial(
            read_prices, args.prices, timezone=zone, spelling=Spelling(**spelling | {"date_order": order}), **answers
        )
        try:
            return reader()
        except InputError:
            # A cheap day's figures do not show their unit, but the state may hold some of the same hours.
            if not (answers["price_unit"] or stored.version == 1):
                with contextlib.suppress(InputError):
                    if _agree(prices := reader(price_unit="MWh"), stored.prices):
                        return prices
            raise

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
    """Of a file's readings in each order of day, month and year, the only one that can be the latest prices.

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
