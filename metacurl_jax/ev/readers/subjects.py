"""What a series holds. Prices, grid fees and a building's load share one reader, under their own flags and words."""

from typing import NamedTuple


class Flags(NamedTuple):
    """The flags that answer the questions on one series."""

    time_column: str
    value_column: str
    unit: str
    zone: str
    timezone: str
    stamps: str
    sheet: str


class Subject(NamedTuple):
    """One kind of series.

    Attributes:
        noun, zone: what a message calls one value, and one of several series in a file.
        flags: those of `metacurl ev`.
    """

    noun: str
    zone: str
    flags: Flags

    @property
    def keys(self) -> list[str]:
        """The flags as `argparse` and a state name them."""
        return [flag.removeprefix("--").replace("-", "_") for flag in self.flags]


def _flags(prefix: str, zone: str = "zone") -> Flags:
    parts = "time-column", "column", "unit", zone, "timezone", "stamps", "sheet"
    return Flags(*(f"--{prefix}-{part}" for part in parts))


PRICE = Subject("price", "price zone", _flags("price")._replace(time_column="--time-column"))
TARIFF = Subject("fee", "zone", _flags("tariff"))
BASE_LOAD = Subject("load", "meter", _flags("base-load", "meter"))
