"""The course of `metacurl ev`: read the files, play the days not yet played, and write the results."""

import argparse
import contextlib
import dataclasses
import datetime
import functools
import sys
from collections.abc import Callable

import metacurl_jax as mc
from metacurl_jax._extras import require
from metacurl_jax.backtest import store
from metacurl_jax.backtest.days import ONE_DAY, choose_dates, days_of, logged_dates, require_prices
from metacurl_jax.backtest.results import results_of
from metacurl_jax.backtest.settings import Settings
from metacurl_jax.backtest.steering import Progress, Steering
from metacurl_jax.backtest.vehicles import account, require_vehicles
from metacurl_jax.cli.ev import files, page
from metacurl_jax.io import InputError, Log, Prices, Spelling, read_log, read_prices


def run_backtest(args: argparse.Namespace, make_learner: Callable[[mc.MDP], mc.Learner]) -> None:
    """Do what the parsed flags ask."""
    settings = Settings(**{field.name: getattr(args, field.name) for field in dataclasses.fields(Settings)})
    others = [dataclasses.replace(settings, congestion=w) for w in sorted(set(args.sweep) - {settings.congestion})]
    if args.sweep and args.state:
        raise InputError("--sweep plays every day again, which --state does not; give one of them")
    log, prices = _read(args)
    first, last = choose_dates(log, prices, args.first, args.last, priced_after=settings.day_ahead)

    with store.locked(args.state) if args.state else contextlib.nullcontext():
        steering = Steering(make_learner, settings)
        if args.state and args.state.exists():
            before = store.load_progress(args.state, steering, args.learner, prices)
            _require_no_lost_day(args, before, log, prices, last)
        else:
            require_vehicles(log, prices, first, last, settings)
            before = steering.begin(prices, first)
        if args.state and settings.day_ahead and last >= before.coming:
            coming = days_of(prices, last + ONE_DAY, last + ONE_DAY)
            require_prices(
                prices, coming, "--day-ahead needs the coming day's prices: add them, or give an earlier --to"
            )
        args.out.mkdir(parents=True, exist_ok=True)
        progress = _advance(steering, before, log, prices, last)
        played = len(progress.records) - len(before.records)
        if args.state and played:
            store.save_progress(args.state, progress, steering, args.learner, prices)

        results = results_of(steering, progress, prices)
        sweep = {}
        for other in others:
            rival = Steering(make_learner, other)
            swept = _advance(rival, rival.begin(prices, first), log, prices, last)
            sweep[other.congestion] = results_of(rival, swept, prices).strategies["learner"]
        ledger = account(log, days_of(prices, results.dates[0], results.dates[-1]), settings)
        summary = files.summarise(results, settings, args.learner, ledger, sweep)
        notes = [*log.notes, *prices.notes, *_caveats(args, progress, log, prices)]
        files.write_files(args.out, summary, results, settings.charger, steering.chances(progress))
        lead = f"Sessions from {log.path.name}, prices from {prices.path.name}. Clock: {prices.clock.source}."
        # The report gets passed on, so it names the files but not their folders.
        shown = [
            note.replace(str(log.path), log.path.name).replace(str(prices.path), prices.path.name) for note in notes
        ]
        page.write_report(args.out, summary, results, steering.arrival_chances(progress), lead, shown)

    for note in notes:
        print(f"note: {note}", file=sys.stderr)
    print(files.describe(summary))
    if args.state:
        print(f"New days absorbed into {args.state}: {played}.")
    print(f"Report: {args.out / 'report.html'}. Policy from noon on {progress.coming}: {args.out / 'policy.csv'}.")


def _read(args: argparse.Namespace) -> tuple[Log, Prices]:
    spelling = Spelling(args.encoding, args.decimal, args.date_order)
    prices = read_prices(
        args.prices,
        timezone=args.timezone,
        time_column=args.time_column,
        price_column=args.price_column,
        price_unit=args.price_unit,
        price_zone=args.price_zone,
        spelling=spelling,
    )
    log = read_log(
        args.log,
        prices.clock,
        start_column=args.start_column,
        end_column=args.end_column,
        energy_column=args.energy_column,
        energy_unit=args.energy_unit,
        spelling=spelling,
    )
    return log, prices


def _advance(steering: Steering, progress: Progress, log: Log, prices: Prices, last: datetime.date) -> Progress:
    # Drawn on a terminal only, so that a scheduled run's log stays readable and an error stays one line.
    bar = functools.partial(require("tqdm", "cli").tqdm, unit="day", leave=False, disable=None)
    return steering.advance(progress, log, prices, last, track=bar)


def _require_no_lost_day(
    args: argparse.Namespace, progress: Progress, log: Log, prices: Prices, last: datetime.date
) -> None:
    if args.first and args.first > progress.coming:
        raise InputError(
            f"{args.state}: its next day is {progress.coming}, which --from {args.first} would skip; "
            f"give --from {progress.coming}"
        )
    begins, _ = logged_dates(log, prices.clock)
    if not args.first and last >= progress.coming and begins >= progress.coming:
        raise InputError(
            f"{log.path}: it begins after noon on {progress.coming}, where {args.state} stopped; "
            f"export from earlier or, if no session is missing, give --from {progress.coming}"
        )


def _caveats(args: argparse.Namespace, progress: Progress, log: Log, prices: Prices) -> list[str]:
    notes, last = [], progress.coming - ONE_DAY
    begins, ends = logged_dates(log, prices.clock)
    if not prices.clock.anchored:
        notes.append("times were taken as written, with no daylight saving; if the clock has it, give --timezone")
    if ends < last:
        notes.append(f"{log.path} has no plug-in after the day of {ends}, but the figures run to {last}")
    if not args.state and begins > progress.first:
        notes.append(f"{log.path} has no plug-in before the day of {begins}, but the figures run from {progress.first}")
    if (args.first and args.first < progress.first) or (args.last and args.last < last):
        notes.append(f"the figures are of the days in {args.state}, {progress.first} to {last}")
    if args.day_ahead and args.learner in ("metacurl", "greedy"):
        notes.append(f"--day-ahead changes nothing for --learner {args.learner}, which uses no forecast")
    elif args.day_ahead and not days_of(prices, progress.coming, progress.coming)[0].priced:
        notes.append(f"{prices.path} does not cover the day of {progress.coming}, so its policy has no forecast")
    return notes
