"""Runs `metacurl ev` on a simulated log, and reads what it wrote."""

import csv
import datetime as dt
import json
from typing import NamedTuple

import numpy as np

from metacurl_jax.cli import main
from tests.ev.files import HOUR, hourly_prices, local, log_text, oslo, price_text, sessions, table, write

# A fleet that triples after a week.
ROWS = sessions(days=7) + sessions("2023-03-27", days=5, per_day=36)
# The same model as in `tests.ev.reference`, so that the tests share compiled programs.
SMALL = ["--learner", "greedy_md_curl", "--max-need", "5", "--max-slack", "12"]
GREEDY = [*SMALL, "--departures", "real"]


def command(folder, *flags, rows=ROWS, hours=None, log="log.csv"):
    prices = write(folder, "prices.csv", price_text(hours or hourly_prices()))
    return [
        "ev",
        str(write(folder, log, log_text(rows))),
        "--prices",
        str(prices),
        "--out",
        str(folder / "out"),
        *flags,
    ]


def outputs(folder):
    return {path.name: path.read_text() for path in (folder / "out").iterdir() if path.suffix in (".json", ".csv")}


def refusal(capsys, argv):
    capsys.readouterr()
    assert main(argv) != 0
    (line,) = capsys.readouterr().err.splitlines()
    return line


def column(folder, name, file="load.csv"):
    return np.array([float(row[name]) for row in csv.DictReader(outputs(folder)[file].splitlines())])


def summary(folder):
    return json.loads(outputs(folder)["summary.json"])


class Stay(NamedTuple):
    """A row of a log. One that is still open has no `plug_out`."""

    plug_in: dt.datetime
    plug_out: dt.datetime | None
    kwh: float
    power: float
    driver: str


def residents(first="2023-03-12", days=21, drivers=8, seed=0):
    """Simulated drivers with habits of their own. They come on a grid of ten minutes, so that some come together."""
    rng, stays = np.random.default_rng(seed), []
    for day in range(days):
        noon = oslo(f"{dt.date.fromisoformat(first) + dt.timedelta(day)} 12:00")
        for driver in range(drivers):
            start = noon + (driver % 4 + 4) * HOUR + int(rng.integers(4)) * HOUR / 6
            end = noon + (19 + 6 * (driver == 1)) * HOUR + int(rng.integers(60)) * HOUR / 60
            stays.append(Stay(start, end, int(rng.integers(500, 1500)) / 100, (3.6, 7.2, 11)[driver % 3], f"d{driver}"))
    return stays


def base_load(first="2023-03-12", days=60):
    """(hour, kW) of a simulated building."""
    return [(hour, round(price / 5, 2)) for hour, price in hourly_prices(first, days, seed=1)]


def play(folder, stays, last, *flags, hours=None, billed=False):
    """Run the command under its default departures. A `billed` site has a demand charge, fees and a base load."""
    rows = [(local(stay.plug_in), local(stay.plug_out) if stay.plug_out else "", *stay[2:]) for stay in stays]
    argv = command(folder, *SMALL, "--no-rivals", "--to", last, *flags, hours=hours or hourly_prices("2023-03-12", 60))
    write(folder, "log.csv", table(["plugin_time", "plugout_time", "energy_kwh", "power_kw", "user_id"], rows))
    assert main([*argv, *["--demand-charge", "5", *series(folder)] * billed]) == 0


def series(folder, base=None):
    """The flags for a daily tariff and a base load."""
    fees = table(["from", "to", "fee per MWh"], [("06:00", "22:00", 30), ("22:00", "06:00", 10)])
    load = table(["time", "load kW"], [(hour.isoformat(), kw) for hour, kw in base or base_load()])
    return ["--tariff", str(write(folder, "fees.csv", fees)), "--base-load", str(write(folder, "base.csv", load))]
