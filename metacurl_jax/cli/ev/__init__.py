"""The flags of `metacurl ev`. The work is in `course`, which loads the table and plotting libraries."""

import argparse
import datetime
from collections.abc import Callable
from pathlib import Path

import metacurl_jax as mc
from metacurl_jax.envs.charging import CONGESTION, POWER, Charger

# No learner may depend on the range of dates, or a run day by day would differ from a run in one go.
_LEARNERS: dict[str, Callable[[mc.MDP], mc.Learner]] = {
    "adaptive": mc.adaptive_metacurl,
    "metacurl": lambda mdp: mc.metacurl(mdp, episodes=365),
    "greedy": lambda mdp: mc.greedy_md_curl(mdp, 0.25),
    "replan": mc.replan,
}
_ALIASES = {"adaptive_metacurl": "adaptive", "greedy_md_curl": "greedy"}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the flags."""
    add = parser.add_argument
    add("log", type=Path, help="CSV with one row a session: plug-in time, plug-out time, energy")
    add("--prices", type=Path, required=True, metavar="FILE", help="CSV of prices, hourly or finer")
    add(
        "--from",
        dest="first",
        type=_date,
        metavar="DATE",
        help="first day, from noon (default: the first in both files)",
    )
    add(
        "--to", dest="last", type=_date, metavar="DATE", help="last day, to the next noon (default: the last whole one)"
    )
    add("--out", type=Path, default=Path("ev-report"), metavar="DIR", help="where to write (default: %(default)s)")
    add("--state", type=Path, metavar="FILE", help="go on from this file, play only the new days, and update it")

    add = parser.add_argument_group("steering").add_argument
    add("--learner", type=_learner, choices=list(_LEARNERS), default="adaptive", help="(default: %(default)s)")
    add("--day-ahead", action="store_true", help="give the learner each day's prices before the day")
    add(
        "--congestion",
        type=float,
        default=CONGESTION,
        metavar="W",
        help="more gives a flatter load (default: %(default)s)",
    )
    add("--sweep", type=_weights, default=(), metavar="W,W", help="also try these congestion weights, for the report")
    add("--independent", action="store_true", help="each charger draws for itself (default: one shared draw an hour)")
    add("--seed", type=int, default=0, help="of the chargers' random draws (default: %(default)s)")

    add = parser.add_argument_group("the site").add_argument
    add("--power", type=float, default=POWER, metavar="KW", help="of a charger (default: %(default)s)")
    add(
        "--max-need",
        type=int,
        default=Charger.max_need,
        metavar="H",
        help="most hours of charge (default: %(default)s)",
    )
    add(
        "--max-slack",
        type=int,
        default=Charger.max_slack,
        metavar="H",
        help="most hours of delay (default: %(default)s)",
    )
    add("--timezone", metavar="ZONE", help="such as Europe/Oslo (default: the clock that the price file shows)")

    add = parser.add_argument_group("reading the files", "Needed only where a file leaves it open.").add_argument
    add("--start-column", metavar="NAME", help="plug-in time; DATE+TIME joins two columns")
    add("--end-column", metavar="NAME", help="plug-out time")
    add("--energy-column", metavar="NAME", help="energy of a session")
    add("--energy-unit", type=_unit, choices=["Wh", "kWh", "MWh"])
    add("--time-column", metavar="NAME", help="start of a price's interval")
    add("--price-column", metavar="NAME", help="price")
    add("--price-unit", type=_unit, choices=["MWh", "kWh"], help="what a price is per")
    add("--price-zone", metavar="ZONE", help="keep the price rows of this zone")
    add("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
    add("--decimal", choices=[".", ","], metavar="MARK", help=". or , for numbers such as 1,234")
    add("--encoding", metavar="NAME", help="of a file that is not Unicode, such as cp1251")


def run(args: argparse.Namespace) -> int:
    """Run the backtest and write its files."""
    from metacurl_jax.cli.ev.course import run_backtest

    run_backtest(args, _LEARNERS[args.learner])
    return 0


def _learner(name: str) -> str:
    return _ALIASES.get(name.replace("-", "_"), name)


def _unit(name: str) -> str:
    return {"wh": "Wh", "kwh": "kWh", "mwh": "MWh"}.get(name.lower(), name)


def _date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a date like 2019-01-31") from None


def _weights(text: str) -> tuple[float, ...]:
    try:
        return tuple(float(weight) for weight in text.split(","))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a list of weights like 0.2,2") from None
