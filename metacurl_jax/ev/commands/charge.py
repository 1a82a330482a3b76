"""`metacurl charge`: read the vehicles and the latest prices, and work out the orders."""

import argparse

from metacurl_jax.ev.backtest.dispatch import Orders, which_to_charge
from metacurl_jax.ev.commands.latest import latest_prices
from metacurl_jax.ev.readers.vehicles import parse_time, read_rows


def orders_for(args: argparse.Namespace) -> Orders:
    """The orders that the parsed flags ask for. Their warnings include those of the price reader."""
    vehicles, now = read_rows(args.vehicles, args.encoding), None if args.now is None else parse_time(args.now)
    prices = latest_prices(args, now) if args.prices else None
    orders = which_to_charge(args.state, vehicles, now, prices, strict=False)
    return orders._replace(warnings=(*(prices.warnings if prices else ()), *orders.warnings))
