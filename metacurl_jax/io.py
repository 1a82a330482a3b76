"""Readers for charging logs, prices, grid fees and meter data, as they are exported. Needs the `cli` extra."""

from metacurl_jax.ev.readers import (
    Clock,
    InputError,
    Log,
    Prices,
    Reading,
    Spelling,
    Vehicle,
    read_base_load,
    read_log,
    read_prices,
    read_tariff,
    read_vehicles,
)

__all__ = [
    "Clock",
    "InputError",
    "Log",
    "Prices",
    "Reading",
    "Spelling",
    "Vehicle",
    "read_base_load",
    "read_log",
    "read_prices",
    "read_tariff",
    "read_vehicles",
]
