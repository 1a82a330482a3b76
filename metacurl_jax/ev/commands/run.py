"""`metacurl ev`: read the files, play the days not yet played, and write the results."""

import argparse
import contextlib
import dataclasses
import sys

from metacurl_jax.ev.backtest import continuity, store
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.settings import Settings, flags_of
from metacurl_jax.ev.backtest.steering import Track
from metacurl_jax.ev.commands import caveats, inputs, outputs, page, text
from metacurl_jax.ev.commands.check import check
from metacurl_jax.ev.commands.fleet import Fleet, MakeLearner
from metacurl_jax.ev.readers import InputError


def run_backtest(args: argparse.Namespace, make_learner: MakeLearner, say: text.Say, track: Track) -> None:
    """Do what the parsed flags ask. `say` prints, and `track` may show the progress through the days."""
    given = {name: getattr(args, name) for name in flags_of(Settings())}
    given = {name: value for name, value in given.items() if value is not None}
    settings = Settings(**given)
    for weight in args.sweep:  # Refuses a wrong weight before any work.
        dataclasses.replace(settings, congestion=weight)
    if args.sweep and args.state:
        raise InputError("--sweep plays every day again, which --state does not; give one of them")
    if args.published is not None and not args.day_ahead:
        raise InputError("--published is the time at which day-ahead prices come out; add --day-ahead")
    if args.market_timezone and not args.day_ahead:
        raise InputError("--market-timezone says where the day-ahead prices end; add --day-ahead")
    asked_to_pool = args.pool_sites
    if args.state and args.state.exists():
        args.site, args.pool_sites = continuity.chosen_site(
            store.Stored(args.state), args.site, pool_sites=args.pool_sites
        )
    if args.check:
        check(args, settings, say)
        return
    site = inputs.read(args)
    inputs.require_settled(site.questions)
    assert site.log is not None and site.prices is not None
    log, prices, warnings = site.log, site.prices, inputs.warnings_of(site)
    log.require_one_site()
    meter = Meter(prices, site.tariff, site.base_load)

    with store.locked(args.state) if args.state else contextlib.nullcontext():
        stored = store.Stored(args.state) if args.state and args.state.exists() else None
        if stored:
            # The state supplies each flag that has no value here.
            continuity.require_flags(stored, given | {"learner": args.learner})
            continuity.require_meter(stored, meter, complete=True)
            settings = stored.settings
        if in_cents := bool(stored and stored.counts_cents(prices)):
            prices = dataclasses.replace(prices, value=100 * prices.value, currency=prices.cents or "cents")
            warnings.append(f"{args.state} counts money in {prices.currency}, and so do the figures")
        fleet = Fleet(make_learner, settings, log, meter._replace(prices=prices), args.first, args.last, stored)
        settings, ledger = fleet.settings, fleet.ledger()
        warnings += caveats.losses(args, ledger, log, settings)
        if len(late := fleet.late_sessions()):
            warnings.append(
                f"{log.path}: {late.sum():,.0f} kWh in {len(late):,} of its sessions are in no strategy's figures, as "
                f"{args.state} has settled their days without them"
            )
        # Shown before the work, so that a wrong reading can be stopped.
        say("\n".join([*(f"warning: {warning}" for warning in warnings), *inputs.describe(site), ""]))
        if args.state and not stored:
            fleet.require_coming_prices()
        args.out.mkdir(parents=True, exist_ok=True)
        played = fleet.play(track)
        if args.state and (played or len(fleet.revision.changed)):
            about = {name: getattr(args, name) for name in ("learner", "site", "pool_sites")}
            about |= {"in_cents": in_cents, "price_flags": inputs.series_flags(args), "replayable": fleet.replayable}
            store.save_progress(args.state, fleet.settled, fleet.progress, settings, about, prices)

        results, sweep = fleet.results(rivals=args.rivals), {}
        for weight in sorted(set(args.sweep) - {settings.congestion}):
            other = Fleet(
                make_learner, dataclasses.replace(settings, congestion=weight), log, fleet.meter, *fleet.dates, None
            )
            other.play(track)
            sweep[weight] = other.results(rivals=False).strategies["learner"]
        summary = outputs.summarise(results, settings, args.learner, ledger, sweep)
        missed = caveats.missed_targets(summary)
        summary |= {
            "currency": prices.currency,
            "site": log.site[0] if args.site and log.site is not None else None,
            "reading": inputs.summarise(site),
            "warnings": inputs.without_folders([*warnings, *missed], args),
        }
        notes = [*inputs.notes_of(site), *caveats.notes(args, fleet, summary)]
        if args.pool_sites and not asked_to_pool and any("site" in reading.columns for reading in log.readings):
            notes.append(f"{args.state} goes on with all sites pooled, as it was set up; a new --state can take --site")
        outputs.write_files(args.out, summary, results, settings, fleet.chances())
        page.write_report(args.out, summary, results, fleet.arrival_chances(), inputs.without_folders(notes, args))

    for note in notes:
        say(f"note: {note}", sys.stderr)
    say("\n".join([*(f"warning: {warning}" for warning in missed), text.describe(summary)]))
    if args.state:
        say(f"New days absorbed into {args.state}: {played}.")
    say(text.what_next(summary, args.out, kept=bool(args.state)))
