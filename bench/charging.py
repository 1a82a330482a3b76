"""`metacurl ev` on three published logs. docs/charging.md names the files."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from bench.tables import line

ROOT = Path(__file__).parents[1]
HOMES, LIVE = "ev_charging_reports.csv", "--control live --day-ahead"
SITES = {f"site{n:02}": f"{HOMES} --site site{n:02} --from 2019-01-01 --to 2019-12-30" for n in (4, 8, 7, 10, 6)}
POOLED = f"{HOMES} --pool-sites --from 2019-01-01 --to 2020-01-31"
PUBLIC, WORK = "public_sessions.csv --energy-unit Wh", "workplace_sessions.csv"
REAL, SLOW = "--departures real", "--power 3.6"
LOGS = [
    ("homes", f"{POOLED} {SLOW}", LIVE),
    *(("homes", f"{POOLED} {SLOW}", f"{REAL} {flags}") for flags in (LIVE, "--control live", "--day-ahead", "")),
    ("homes, own power", POOLED, f"{REAL} {LIVE}"),
    *(("public", PUBLIC, flags) for flags in (LIVE, f"{REAL} {LIVE}", f"{REAL} --control live")),
    *(("work", WORK, flags) for flags in (LIVE, "--control live")),
]
LIMITS = [
    *(("homes", f"{POOLED} {SLOW} {REAL}", kw) for kw in (60, 150)),
    ("public", f"{PUBLIC} {REAL}", 40),
    ("work", WORK, 50),
]


def run(data: Path, words: str) -> tuple[dict[str, Any], float, float]:
    """The summary, the seconds and the GB of one process, with no cache of compiled programs."""
    log, *flags = words.split()
    prices = ["--prices", str(data / "spot_prices.csv"), "--price-column", "SpotPriceEUR"]
    environment = os.environ | {"PYTHONPATH": str(ROOT), "JAX_ENABLE_COMPILATION_CACHE": "false"}
    with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile("w+") as said:
        argv = [sys.executable, "-m", "metacurl_jax", "ev", str(data / log), *prices, "--out", out, *flags]
        start = time.perf_counter()
        _, status, usage = os.wait4(subprocess.Popen(argv, cwd=out, env=environment, stdout=said, stderr=said).pid, 0)
        seconds = time.perf_counter() - start
        if status:
            said.seek(0)
            raise SystemExit(said.read())
        return json.loads((Path(out) / "summary.json").read_text()), seconds, usage.ru_maxrss / 2**20


def ratio(summary: dict[str, Any], name: str, key: str = "price_per_mwh") -> str:
    return f"{summary['strategies'][name][key] / summary['strategies']['on_arrival'][key]:.4f}"


def missed(summary: dict[str, Any]) -> str:
    return f"{summary['replay']['undelivered_mwh']['learner'] / summary['replay']['wanted_mwh']:.2%}"


def highest_month(summary: dict[str, Any]) -> str:
    """The largest ratio of a month's peak to that of charging on arrival, in the months that have two weeks or more."""
    months = [month["strategies"] for month in summary["months"] if days_in(month["month"], summary) >= 14]
    peaks = [(bills["learner"]["peak_kw"], bills["on_arrival"]["peak_kw"]) for bills in months]
    return f"{max(ours / theirs for ours, theirs in peaks if theirs):.3f}"


def days_in(month: str, summary: dict[str, Any]) -> int:
    days = np.arange(np.datetime64(summary["first_day"]), np.datetime64(summary["last_day"]) + 1)
    return int((days.astype("datetime64[M]") == np.datetime64(month)).sum())


def bills(data: Path) -> None:
    names = "learner", "booking", "hourly_lp"
    line(
        "site",
        "flags",
        "bill",
        "hindsight",
        *(f"won by {name}" for name in names),
        "month",
        "missed",
        "s",
        "GB",
        header=True,
    )
    for flags in (REAL, f"{REAL} {SLOW}", ""):
        for site, log in SITES.items():
            summary, seconds, memory = run(data, f"{log} {LIVE} --demand-charge 5 {flags}")
            won = (f"{summary['share_of_hindsight'][name]:.1%}" for name in names)
            ratios = (ratio(summary, name, "bill") for name in ("learner", "hindsight"))
            line(site, flags, *ratios, *won, highest_month(summary), missed(summary), f"{seconds:.0f}", f"{memory:.1f}")


def prices(data: Path, runs: list[tuple[str, str, str]]) -> None:
    names = "learner", "booking", "hindsight"
    line("log", "flags", "peak", "month", *names, "won", "by booking", "replayed", "missed", "s", "GB", header=True)
    for name, log, flags in runs:
        summary, seconds, memory = run(data, f"{log} {flags}")
        energy = summary["log"]["energy_mwh"]
        line(
            name,
            flags,
            ratio(summary, "learner", "mean_daily_peak_kw"),
            highest_month(summary),
            *(ratio(summary, name) for name in names),
            *(f"{share:.1%}" for share in summary["share_of_hindsight"].values()),
            f"{energy['replayed'] / energy['logged']:.1%}",
            missed(summary),
            f"{seconds:.0f}",
            f"{memory:.1f}",
        )


def sites(data: Path) -> None:
    prices(data, [(site, log, f"{LIVE} {flags}") for flags in ("", REAL) for site, log in SITES.items()])


def logs(data: Path) -> None:
    prices(data, LOGS)


def limits(data: Path) -> None:
    names = "learner", "least_laxity", "booking"
    line("log", "limit", "highest", *(f"{name}: price, undelivered kWh" for name in names), header=True)
    for name, log, limit in LIMITS:
        summary, *_ = run(data, f"{log} {LIVE} --limit {limit}")
        lacking = summary["replay"]["undelivered_mwh"]
        cells = (f"{ratio(summary, name)}, {1e3 * lacking[name]:.0f}" for name in names)
        line(name, limit, f"{summary['replay']['highest_kw']:.1f}", *cells)


def main() -> None:
    tables = {table.__name__: table for table in (bills, sites, logs, limits)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="that holds the logs and spot_prices.csv")
    parser.add_argument("--only", nargs="+", choices=tables, default=tables, help="the tables to make")
    args = parser.parse_args()
    for name in args.only:
        tables[name](args.folder.resolve())


if __name__ == "__main__":
    main()
