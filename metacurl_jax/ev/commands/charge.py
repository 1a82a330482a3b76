"""`metacurl charge`: read the vehicles and the latest series, and work out the orders."""

import argparse

from metacurl_jax.ev.backtest.dispatch import Orders, which_to_charge
from metacurl_jax.ev.backtest.store import Stored
from metacurl_jax.ev.commands.latest import latest_series
from metacurl_jax.ev.readers.vehicles import parse_time, read_rows


def orders_for(args: argparse.Namespace) -> Orders:
    """The orders that the parsed flags ask for. Their warnings include those of the readers."""
    vehicles, now = read_rows(args.vehicles, args.encoding), None if args.now is None else parse_time(args.now)
    prices = tariff = base_load = None
    if args.prices or args.tariff or args.base_load:
        prices, tariff, base_load = latest_series(args, Stored(args.state), now)
    orders = which_to_charge(
        args.state,
        vehicles,
        now,
        prices,
        strict=False,
        tariff=tariff,
        base_load=base_load,
        min_current=args.min_current,
    )
    read = (warning for series in (prices, tariff, base_load) if series for warning in series.warnings)
    return orders._replace(warnings=(*read, *orders.warnings))
