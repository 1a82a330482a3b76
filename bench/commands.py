"""What a site's scheduled call of `metacurl charge` waits for: a new process that has an hour's plan to make.

The site is simulated. Its state comes from `metacurl ev`, so under `bench.against` each library makes its own.
"""

import datetime
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import metacurl_jax as mc
from bench.tables import line
from bench.timing import duration, time_in_new_processes, timed
from metacurl_jax.envs.charging import simulated_prices

FIRST, DAYS, VEHICLES = datetime.datetime(2023, 5, 1, 12), 7, 40
HOUR = datetime.timedelta(hours=1)
NOW = FIRST + (24 * DAYS + 10) * HOUR
PRICES = "--prices prices.csv"


def write_site(folder: Path) -> None:
    """A week's log, the prices, and the vehicles that are plugged in on the evening after it."""
    rng, shape = np.random.default_rng(0), (DAYS + 1, VEHICLES)
    starts = 24 * np.arange(DAYS + 1)[:, None] + rng.uniform(3, 10, shape)
    ends, energies = starts + rng.uniform(9, 14, shape), rng.uniform(4, 20, shape).round(2)

    def time(hours: float) -> str:
        return f"{FIRST + hours * HOUR:%Y-%m-%d %H:%M}"

    stays = [f"{time(a)},{time(b)},{kwh}" for a, b, kwh in zip(starts.flat, ends.flat, energies.flat, strict=True)]
    prices = [f"{time(hour)},{price:.2f}" for hour, price in enumerate(simulated_prices(DAYS + 3).flat)]
    for name, header, rows in (
        ("log", "plugin_time,plugout_time,energy_kwh", stays[:-VEHICLES]),
        ("prices", "time,price per MWh", prices),
        (
            "now",
            "plug_in,departure,energy_kwh,delivered_kwh,id",
            [f"{a},0,{i}" for i, a in enumerate(stays[-VEHICLES:])],
        ),
    ):
        (folder / f"{name}.csv").write_text("\n".join([header, *rows]))


def command(folder: Path, words: str, cached: bool = False) -> float:
    """The seconds of one process. Python keeps its bytecode, as it does for an installed package."""
    unset = ("COMPILATION_CACHE", "DONTWRITEBYTECODE")
    settings = {name: value for name, value in os.environ.items() if not any(word in name for word in unset)}
    settings |= {"PYTHONPATH": str(Path(mc.__file__).parents[1]), "PYTHONPYCACHEPREFIX": f"{folder}/bytecode"}
    settings |= {"JAX_ENABLE_COMPILATION_CACHE": str(cached), "HOME": str(folder), "XDG_CACHE_HOME": f"{folder}/cache"}
    argv = [sys.executable, "-m", "metacurl_jax", *words.split()]
    return timed(lambda: subprocess.check_call(argv, cwd=folder, env=settings, stdout=subprocess.DEVNULL))[1]


def charge(folder: Path, flags: str, cached: bool) -> float:
    """The day's first call, so that no plan is at hand."""
    today = folder / "fleet.state.today"
    today.unlink(missing_ok=True)
    seconds = command(folder, f"charge now.csv --state fleet.state --now {NOW.isoformat()} {flags}", cached)
    if "level" not in mc.load_extra(today):
        raise ValueError("the call made no plan.")
    return seconds


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_site(folder := Path(name))
        flags = f"--control live --day-ahead --power 3.6 --no-rivals --to {NOW - 24 * HOUR:%Y-%m-%d}"
        command(folder, f"ev log.csv {PRICES} --timezone Europe/Oslo --state fleet.state {flags}")
        charge(folder, PRICES, True)  # Fills the caches.
        line("work", "time", header=True)
        for work, *arguments in (
            ("`metacurl charge`, with a plan to make", "", False),
            ("the same, with a file of prices to read", PRICES, False),
            ("`metacurl charge`, with its program cached", "", True),
        ):
            line(work, duration(time_in_new_processes(work, charge, folder, *arguments)[0]))


if __name__ == "__main__":
    main()
