"""Readers for charging logs, and for series of prices, fees and loads.

`formats` turns a file into a table of text, and `values` parses its cells. `sessions` and `series` work out what the
columns of a log and of a series mean.
"""

from metacurl_jax.core.extras import require

require("pandas", "cli")
require("charset_normalizer", "cli")

from metacurl_jax.ev.readers.clock import Clock  # noqa: E402
from metacurl_jax.ev.readers.findings import InputError, Reading  # noqa: E402
from metacurl_jax.ev.readers.log import Log, read_log  # noqa: E402
from metacurl_jax.ev.readers.prices import Prices, read_base_load, read_prices, read_tariff  # noqa: E402
from metacurl_jax.ev.readers.table import Spelling  # noqa: E402
from metacurl_jax.ev.readers.vehicles import Vehicle, read_vehicles  # noqa: E402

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
