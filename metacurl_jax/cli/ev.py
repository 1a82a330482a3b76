"""The flags of `metacurl ev`. The work is in `ev.commands`, which is imported late because it needs the `cli` extra."""

import argparse
import datetime
import re
from collections.abc import Callable
from pathlib import Path

import metacurl_jax as mc
from metacurl_jax.cli import flags
from metacurl_jax.cli.terminal import day_bar, say
from metacurl_jax.ev.backtest.settings import CONTROLS, DEPARTURES, Settings

# No learner may depend on the range of dates, or a run day by day would differ from a run in one go.
_LEARNERS: dict[str, Callable[[mc.MDP], mc.Learner]] = {
    "adaptive": mc.adaptive_metacurl,
    "metacurl": lambda mdp: mc.metacurl(mdp, episodes=365),
    "greedy": lambda mdp: mc.greedy_md_curl(mdp, 0.25),
    "replan": mc.replan,
}
# The names of the Python functions are accepted too.
_FUNCTION_NAMES = {"adaptive_metacurl": "adaptive", "greedy_md_curl": "greedy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add(
        "log",
        type=Path,
        nargs="*",
        help="the charging log, with the plug-in time, plug-out time and energy of each session. "
        "CSV, Excel or JSON, zipped or not; several files or a folder also work",
    )
    add(
        "--prices",
        type=Path,
        nargs="+",
        action="append",
        required=True,
        metavar="FILE",
        help="electricity prices (hourly or finer) or a daily tariff, in the same file formats",
    )
    add("--check", action="store_true", help="show how the files are read and which flags they need, then stop")
    add(
        "--from",
        dest="first",
        type=_date,
        metavar="DATE",
        help="first day to play (default: the first in both files)",
    )
    add("--to", dest="last", type=_date, metavar="DATE", help="last day to play (default: the last whole one)")
    add(
        "--out",
        type=Path,
        default=Path("ev-report"),
        metavar="DIR",
        help="folder for the report and the other files (default: %(default)s)",
    )
    add("--state", type=Path, metavar="FILE", help="keep the fleet in this file between runs, and play only new days")

    add = parser.add_argument_group("steering").add_argument
    add(
        "--learner",
        type=_learner,
        choices=list(_LEARNERS),
        default="adaptive",
        help="the algorithm (default: %(default)s)",
    )
    add(
        "--control",
        choices=CONTROLS,
        help="table: a policy.csv that is fixed for the day; live: a plan that is revised every hour "
        f"(default: {Settings.control})",
    )
    add("--day-ahead", action="store_true", help="the next day's prices are known once they are published")
    add(
        "--published",
        type=_time_of_day,
        metavar="HH:MM",
        help="when day-ahead prices are published, in local time "
        "(default: 13:00; 14:00 in Eastern Europe; 16:00 for prices in pence)",
    )
    add(
        "--market-timezone",
        metavar="ZONE",
        help="the time zone in which the market's day ends at midnight (default: CET in Europe, else the site's)",
    )
    add("--limit", type=float, metavar="KW", help="the most power that the site may draw")
    add(
        "--demand-charge",
        type=float,
        metavar="PRICE",
        help="the price of a kW of each calendar month's highest quarter hour, in the prices' currency",
    )
    add(
        "--departures",
        choices=DEPARTURES,
        help="steer by the departures that drivers stated, by those learned from ended sessions, or by the real ones, "
        "which gives an upper bound (default: stated if the log has them, else learned)",
    )
    add(
        "--congestion",
        type=float,
        metavar="W",
        help="weight of a flat load against a low price (default: learned, so that the mean daily peak does not rise)",
    )
    add("--sweep", type=_weights, default=(), metavar="W,W", help="also try these congestion weights, for the report")
    add("--no-rivals", dest="rivals", action="store_false", help="skip the slow comparisons with booking and hindsight")
    add(
        "--independent",
        action="store_true",
        help="each charger makes its own random draw (default: one shared draw an hour)",
    )
    add("--seed", type=int, default=Settings.seed, help="seed of the random draws (default: %(default)s)")

    add = parser.add_argument_group("the site").add_argument
    add(
        "--power",
        type=float,
        metavar="KW",
        help="power of every charger (default: each session's own, read or inferred)",
    )
    add(
        "--min-current",
        type=float,
        metavar="A",
        help=f"the least current that a charger can offer; 0 for any (default: {Settings.min_current:g})",
    )
    add(
        "--day-start",
        type=_hour,
        metavar="HOUR",
        help="the hour at which a day begins (default: noon, or a quiet hour if the site is busy then)",
    )
    add(
        "--max-need",
        type=int,
        default=Settings.max_need,
        metavar="H",
        help="the most hours of charge that the model distinguishes (default: %(default)s)",
    )
    add(
        "--max-slack",
        type=int,
        default=Settings.max_slack,
        metavar="H",
        help="the most hours by which charging is delayed (default: %(default)s)",
    )
    add("--timezone", metavar="ZONE", help="the site's time zone, such as Europe/Oslo (default: from the files)")
    add("--site", metavar="NAME", help="keep this site of a log that has several")
    add("--pool-sites", action="store_true", help="take all the log's sites as one, behind one meter")

    add = parser.add_argument_group("reading the log", "Needed only where --check asks.").add_argument
    add("--start-column", metavar="NAME", help="plug-in time; DATE+TIME joins two columns")
    add("--end-column", metavar="NAME", help="plug-out time")
    add("--duration-column", metavar="NAME", help="time plugged in, in place of a plug-out time")
    add("--duration-unit", type=_time_unit, choices=["h", "min", "s"], help="unit of that column")
    add("--energy-column", metavar="NAME", help="energy of a session")
    add("--energy-unit", type=flags.unit, choices=["Wh", "kWh", "MWh"], help="unit of that column")
    add(
        "--log-timezone",
        metavar="ZONE",
        help="the log's time zone, such as UTC (default: from the file, or the site's)",
    )
    add("--log-sheet", metavar="NAME", help="sheet of a workbook, list in JSON, or file in an archive")
    add("--station-column", metavar="NAME", help="station, used to infer a missing power")
    add("--driver-column", metavar="NAME", help="driver, card or vehicle, used to learn departures")
    add("--site-column", metavar="NAME", help="site of a session")
    add("--power-column", metavar="NAME", help="power of a session")
    add("--charging-column", metavar="NAME", help="time spent charging, or when charging ended")
    add("--departure-column", metavar="NAME", help="departure that the driver stated")

    flags.add_price_flags(parser.add_argument_group("reading the prices").add_argument)
    flags.add_series_flags(parser)

    add = parser.add_argument_group("reading every file").add_argument
    add(
        "--date-order",
        type=_orders,
        metavar="ORDER",
        help="dmy, mdy or ymd, for dates like 01/02/24; or in turn for the log, the prices and the rest, as in mdy,dmy",
    )
    flags.add_text_flags(add)


def run(args: argparse.Namespace) -> int:
    """Run the backtest and write its files."""
    if not args.log:
        # In "--prices prices.csv log.csv", the flag has taken both.
        groups = [group for group in args.prices if len(group) > 1]
        if not groups:
            raise ValueError("the log is missing; give it before --prices")
        args.log = [groups[-1].pop()]
    from metacurl_jax.ev.commands.run import run_backtest

    run_backtest(args, _LEARNERS[args.learner], say, day_bar)
    return 0


def _learner(name: str) -> str:
    return _FUNCTION_NAMES.get(name, name)


def _time_unit(name: str) -> str:
    return {"hours": "h", "minutes": "min", "seconds": "s"}.get(name.lower(), name)


def _orders(text: str) -> str:
    if not re.fullmatch(r"(dmy|mdy|ymd)(,(dmy|mdy|ymd)){0,2}", text):
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from dmy, mdy, ymd, or several as in mdy,dmy)"
        )
    return text


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2019-01-31") from None


def _time_of_day(text: str) -> float:
    if not (match := re.fullmatch(r"([01]?\d|2[0-3])(?::([0-5]\d))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a time of day like 13:00")
    return int(match[1]) + int(match[2] or 0) / 60


def _hour(text: str) -> int:
    if (hours := _time_of_day(text)) % 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole hour")
    return int(hours)


def _weights(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(weight) for weight in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of weights like 0.2,2") from None
