"""`metacurl charge`: the saved state and the vehicles now plugged in, and what each of them is to draw."""

import argparse
import sys
from pathlib import Path

from metacurl_jax.cli import flags
from metacurl_jax.cli.terminal import as_cell, print_csv, say


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add(
        "vehicles",
        type=Path,
        help="CSV of id, plug_in, departure, energy_kwh, delivered_kwh and perhaps power_kw, driver, station",
    )
    add("--state", type=Path, required=True, metavar="FILE", help="the state that `metacurl ev --state` saved")
    add("--prices", type=Path, nargs="+", metavar="FILE", help="the latest prices, read with the stored flags")
    add("--now", metavar="TIME", help="the local time to steer for, such as 2024-03-15T17:42 (default: now)")
    add(
        "--min-current",
        type=float,
        metavar="A",
        help="the least current that a charger can offer (default: the state's)",
    )

    add = parser.add_argument_group("reading the files", "Needed only where an error asks.").add_argument
    flags.add_price_flags(add)
    add("--timezone", metavar="ZONE", help="the site's time zone, such as Europe/Oslo")
    add("--date-order", choices=["dmy", "mdy", "ymd"], help="for dates such as 01/02/24")
    flags.add_text_flags(add)
    flags.add_series_flags(parser)


def run(args: argparse.Namespace) -> int:
    """Print a line of CSV for each vehicle."""
    from metacurl_jax.ev.commands.charge import orders_for

    orders = orders_for(args)
    for warning in orders.warnings:
        say(f"warning: {warning}", sys.stderr)
    until = orders.until.isoformat()
    # Rounded down, so that the sum stays within a limit.
    rows = ([as_cell(name), int(kw > 0), int(1e6 * kw + 1e-7) / 1e6, until] for name, kw in orders.kw.items())
    print_csv([["id", "charge", "kw", "until"], *rows])
    return 0
