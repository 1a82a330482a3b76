"""The flags that `metacurl ev` and `metacurl charge` share. A reader's error may ask for any of them."""

import argparse
from collections.abc import Callable
from pathlib import Path


def add_price_flags(add: Callable[..., object]) -> None:
    """Declare how the prices are read."""
    add("--time-column", metavar="NAME", help="time of a price; DATE+HOUR joins two columns")
    add("--price-stamps", choices=["start", "end"], help="whether a time is the start or end of its interval")
    add("--price-column", metavar="NAME", help="price")
    add("--price-unit", type=unit, metavar="UNIT", help="MWh, kWh, or a unit with a currency such as p/kWh")
    add("--price-zone", metavar="ZONE", help="keep the prices of this zone or node")
    add("--price-timezone", metavar="ZONE", help="the prices' time zone, such as UTC+10 or Europe/Oslo")
    add("--price-sheet", metavar="NAME", help="sheet of a workbook, list in JSON, or file in an archive")


def add_series_flags(parser: argparse.ArgumentParser) -> None:
    """Declare the tariff and the base load, and how each is read."""
    for name, noun, what, zone, units in (
        ("tariff", "fee", "grid fees on top of the prices, dated or by time of day", "zone", "as for --price-unit"),
        ("base-load", "load", "the building's own metered load", "meter", "W, kW, MW, Wh, kWh, MWh or cumulative-kWh"),
    ):
        add = parser.add_argument_group(f"the {name.replace('-', ' ')}").add_argument
        add(f"--{name}", type=Path, nargs="+", action="extend", metavar="FILE", help=what)
        add(f"--{name}-time-column", metavar="NAME", help=f"time of a {noun}; DATE+HOUR joins two columns")
        add(f"--{name}-stamps", choices=["start", "end"], help="whether a time is the start or end of its interval")
        add(f"--{name}-column", metavar="NAME", help=noun)
        add(f"--{name}-unit", type=unit, metavar="UNIT", help=units)
        add(f"--{name}-{zone}", metavar="NAME", help=f"keep the rows of this {zone}")
        add(f"--{name}-timezone", metavar="ZONE", help="the file's time zone (default: its own, or the site's)")
        add(f"--{name}-sheet", metavar="NAME", help="sheet of a workbook, list in JSON, or file in an archive")


def add_text_flags(add: Callable[..., object]) -> None:
    """Declare how numbers and letters are read."""
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark (. or ,) in numbers such as 1,234")
    add("--encoding", metavar="NAME", help="encoding of a file that is not Unicode, such as cp1251")


def unit(name: str) -> str:
    """A unit of energy, in any case."""
    return {"wh": "Wh", "kwh": "kWh", "mwh": "MWh"}.get(name.lower(), name)
