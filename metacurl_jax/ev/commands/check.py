"""`metacurl ev --check`: everything that can be said of the input before a day is played."""

import argparse
import sys

from metacurl_jax.ev.backtest.days import days_of, require_prices
from metacurl_jax.ev.backtest.driver import resolve_days
from metacurl_jax.ev.backtest.ledger import account, require_vehicles
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.commands import caveats, inputs, text
from metacurl_jax.ev.readers import InputError


def check(args: argparse.Namespace, settings: Settings, say: text.Say) -> None:
    """Show the reading and the first rows, and raise an `InputError` with every open question. Nothing is written."""
    site = inputs.read(args)
    questions, warnings = site.questions, inputs.warnings_of(site)
    first, outlook = args.first, []
    resumes = args.state and args.state.exists()  # A state has its own days and settings.
    try:
        if site.log:
            site.log.require_one_site()
    except InputError as error:
        questions.append(str(error))
    if site.log and site.prices and not questions:
        log, prices = site.log, site.prices
        try:
            settings, first, last = resolve_days(log, prices, settings, args.first, args.last)
            assert settings.day_start is not None
            if not resumes:
                require_vehicles(log, prices, first, last, settings)
                days = days_of(prices, first, last, settings.day_start)
                ledger = account(log, days, settings)
                warnings += caveats.losses(args, ledger, log, settings)
                outlook = ["", f"Days to play: {len(days)}, {first} to {last}", *text.losses(ledger, settings.power)]
                require_prices(prices, days)
                Meter(prices, site.tariff, site.base_load).require_no_gap(days[0].start, days[-1].end)
        except InputError as error:
            questions.append(str(error))
    lines = [*(f"warning: {warning}" for warning in warnings), *inputs.describe(site)]
    say("\n".join([*lines, *inputs.first_rows(site, first), *outlook, ""]))
    for note in inputs.notes_of(site):
        say(f"note: {note}", sys.stderr)
    inputs.require_settled(questions)
    say("No question is open.")
