"""What the user of `metacurl ev` should know about the days that are played, beside how the files were read."""

import argparse
from typing import Any

from metacurl_jax.envs.charging import FIRST_HOUR
from metacurl_jax.ev.backtest.days import ONE_DAY, format_hour, logged_dates
from metacurl_jax.ev.backtest.ledger import AFTER, BEFORE, MOST_LOST
from metacurl_jax.ev.backtest.sessions import day_start_of, departures_of
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.commands.fleet import Fleet
from metacurl_jax.ev.commands.outputs import Summary
from metacurl_jax.ev.commands.text import undelivered_share
from metacurl_jax.ev.readers import Log
from metacurl_jax.ev.readers.findings import counted
from metacurl_jax.ev.readers.values.dates import format_time

_MOST_MISSED = 0.02  # A warning is given above this share. The margin itself aims lower.
_SAME_KW = 0.005  # Peaks that differ by less are printed alike.


def losses(args: argparse.Namespace, ledger: dict[str, Any], log: Log, settings: Settings) -> list[str]:
    """Warnings of a large share of the log that the backtest leaves out, though it was read."""
    warnings, energy = [], ledger["energy_mwh"]
    lost = 1 - energy["replayed"] / energy["logged"] if energy["logged"] else 0.0
    if lost > MOST_LOST:
        reason = "it does not fit the stays"
        if settings.power:
            remedy = "a new --state without" if args.state and args.state.exists() else "leaving out"
            reason += f" at {settings.power:g} kW; {remedy} --power gives each session its own"
        else:
            reason += " at the logged times and power"
        warnings.append(f"{log.path}: {lost:.0%} of the energy is left out of the replay: {reason}")
    outside = sum(ledger["rows"]["left_out"].get(reason, 0) for reason in (BEFORE, AFTER)) / len(log.energy)
    # The last day is never played by default, and in a short log that alone is a large share.
    if outside > 1 / 3 and not (args.first or args.last or args.state):
        warnings.append(
            f"{log.path}: {outside:.0%} of the sessions are left out, as the prices cover no whole day of theirs"
        )
    return warnings


def missed_targets(summary: Summary) -> list[str]:
    """Warnings of what the steering aims at, but did not reach in these days."""
    replay, settings, warnings = summary["replay"], summary["settings"], []
    ours, base = (summary["strategies"][name]["mean_daily_peak_kw"] for name in ("learner", "on_arrival"))
    if settings["congestion"] is None and not settings["demand_charge"] and ours > base * (1 + 1e-6):
        warnings.append(
            f"the mean daily peak, {ours:.2f} kW, is above the {base:.2f} of charging on arrival; the weight rises "
            "until that is made up" + ", but energy under the limit comes first" * (settings["limit"] is not None)
        )
    whole = {month["month"]: month["strategies"] for month in summary["months"] if not month["partial"]}
    peaks = {month: (bills["learner"]["peak_kw"], bills["on_arrival"]["peak_kw"]) for month, bills in whole.items()}
    if above := [month for month, (ours, base) in peaks.items() if ours - base > _SAME_KW]:
        worst = max(above, key=lambda month: peaks[month][0] - peaks[month][1])
        warnings.append(
            f"the month's peak is above that of charging on arrival in {len(above)} of {len(whole)} whole months, "
            f"most in {worst}: {peaks[worst][0]:.2f} kW against {peaks[worst][1]:.2f}"
        )
    learned = summary["departures"]["kind"] == "learned"
    if settings["limit"] is not None:
        # Some energy is risked on purpose where stays are forecast, or a margin serves a demand charge.
        risked = learned or bool(settings["demand_charge"] and replay["stated_departures"])
        allowed = 1.5e-6 + risked * _MOST_MISSED * replay["wanted_mwh"]
        if (more := replay["undelivered_mwh"]["learner"] - replay["undelivered_mwh"]["least_laxity"]) > allowed:
            warnings.append(
                f"{1e3 * more:.3f} kWh more were left undelivered than under least-laxity-first; "
                "with --max-slack 0, no charge is put off"
            )
    elif (missed := undelivered_share(summary, "learner")) > _MOST_MISSED:
        why = f"early; the margin aims at {_MOST_MISSED:.0%}"
        if learned:
            why = "sooner, or needed more, than was forecast"
        warnings.append(f"{missed:.1%} of the energy was missed by drivers who left {why}")
    return warnings


def notes(args: argparse.Namespace, fleet: Fleet, summary: Summary) -> list[str]:
    """Notes on the days that were played."""
    log, prices, settings, (first, last), notes = fleet.log, fleet.prices, fleet.settings, fleet.dates, []
    begins, ends = logged_dates(fleet.log, prices.clock, fleet.hour)
    if not prices.clock.anchored:
        notes.append("times were taken as written, with no daylight saving; if the clock has it, give --timezone")
    if ends < last:
        notes.append(f"{log.path} has no plug-in after the day of {ends}, but the figures run to {last}")
    if not args.state and begins > first:
        notes.append(f"{log.path} has no plug-in before the day of {begins}, but the figures run from {first}")
    if changed := len(fleet.revision.changed):
        notes.append(f"this export adds or completes {counted(changed, 'session')} of days already played")
    if corrected := fleet.revision.corrected:
        notes.append(f"this export changes {counted(corrected, 'ended session')}; the figures first played are kept")
    if args.state and settings.departures == "stated" and log.stated_departure is None:
        notes.append(
            f"{args.state} goes on with the stated departures that it was set up with; "
            f"{log.path} has none, so its vehicles charge at once"
        )
    elif args.state and args.departures is None and settings.departures != departures_of(log, Settings()):
        notes.append(
            f"{args.state} goes on with the {settings.departures} departures that it was set up with; "
            f"a new --state would use {departures_of(log, Settings())} ones"
        )
    if (args.first and args.first < first) or (args.last and args.last < last):
        notes.append(f"the figures are of the days in {args.state}, {first} to {last}")
    if settings.day_ahead and settings.control == "table" and args.learner in ("metacurl", "greedy"):
        notes.append(f"the table of --learner {args.learner} uses no forecast, and so gains nothing by --day-ahead")
    elif day := fleet.coming_day_without_prices():
        notes.append(f"{prices.path} does not cover the day of {day.date}, so its policy rests on past prices")
    if (unpriced := fleet.first_missing_price()) is not None:
        time = format_time(prices.clock.wall(unpriced).item())
        notes.append(f"{prices.path} has no price for {time}, so on the last day a forecast stood in for it")
    if args.state and args.day_start is None and fleet.hour == FIRST_HOUR:
        if (quiet := day_start_of(log, prices.clock, int(log.plug_in[-1]), settings)) != FIRST_HOUR:
            notes.append(
                f"the site is busy at noon, where its days are cut; a new --state with --day-start {quiet} fits"
            )
    elif fleet.hour != FIRST_HOUR and args.day_start is None:
        notes.append(f"days begin at {format_hour(fleet.hour)}, not at noon; --day-start sets the hour")
    if migrated := fleet.progress.migrated_days:
        notes.append(
            f"the days up to {first + (migrated - 1) * ONE_DAY} were played in whole hours and keep their figures; "
            f"{args.state} has no sessions for them, so booking and hindsight need a new --state"
        )
    elif args.rivals and "hindsight" not in summary["strategies"]:
        notes.append(
            "hindsight is left out: its linear programme is too large, or was not solved in "
            f"{settings.tuning.rivals.max_seconds:g} s; play fewer days, or give --no-rivals to save that time"
        )
    if settings.control == "live" and (args.out / "policy.csv").exists():
        notes.append(f"{args.out / 'policy.csv'} is from an earlier run; live control has no table")
    elif settings.control == "table" and (beyond := _beyond_the_table(settings)):
        notes.append(f"policy.csv holds less than these figures assume: `metacurl charge` adds {', '.join(beyond)}")
    return notes


def _beyond_the_table(settings: Settings) -> list[str]:
    parts = {
        "the ceiling on the month's peak": settings.congestion is None or settings.demand_charge,
        "the limit": settings.limit,
        "the margin before a stated departure": settings.departures == "stated",
        "the forecast of stays and needs": settings.departures == "learned",
    }
    return [part for part, applies in parts.items() if applies]
