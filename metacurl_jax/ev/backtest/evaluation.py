"""From the days played to their figures: the last vehicles finish, and the rivals serve the same sessions."""

import numpy as np

from metacurl_jax.ev.backtest.bill import Billing
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, QUARTER, day_numbers
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.progress import Progress
from metacurl_jax.ev.backtest.results import DRAWS, STRATEGIES, TIMER_HOURS, Bill, Details, Months, Record, Results
from metacurl_jax.ev.backtest.rivals.booking import Booking
from metacurl_jax.ev.backtest.rivals.hindsight import hindsight
from metacurl_jax.ev.backtest.rivals.hourly import hourly_load
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.rivals.timers import timer_load
from metacurl_jax.ev.backtest.sessions import Floats, deadlines
from metacurl_jax.ev.backtest.steering import Steering


def results_of(steering: Steering, progress: Progress, *, rivals: bool = True) -> Results:
    """The figures of the days played so far, in which some vehicle must have arrived."""
    settings, sessions, clock = steering.settings, progress.sessions, progress.meter.clock
    days = steering.days(progress.meter.prices, progress.first, progress.coming - ONE_DAY)
    closing, left, charged = steering.finish(progress)
    own, migrated = np.vstack([progress.daily("load"), closing]), progress.migrated
    arrived = day_numbers(days, sessions.plug_in)
    deadline = sessions.deadlines(progress.daily("margin")[arrived], settings)
    # A vehicle that needs more than was expected charges on past its deadline.
    due = deadline + HOUR * np.maximum(sessions.energy - sessions.expected, 0) / sessions.power
    latest = np.maximum(deadlines(sessions.plug_in, sessions.need, sessions.plug_out, 0, settings), due)
    latest = np.minimum(latest, sessions.plug_out)
    hours = int(max(due.max(initial=0), latest.max(initial=0), days[-1].end) - days[0].start) // HOUR + 1
    hours = max(
        hours + HOURS_AHEAD * (settings.limit is not None), len(own) // 4, len(migrated.load) // 4 if migrated else 0
    )
    billing = Billing.of(progress.meter, days, hours, settings.demand_charge)
    run = Run(days, sessions, deadline, billing.prices + billing.fees, billing.base)
    own = np.pad(own, ((0, 4 * hours - len(own)), (0, 0))).T

    fleets = [timer_load(run, clock, hour) for hour in TIMER_HOURS] + [
        own[draw % steering.draws] for draw in range(DRAWS)
    ]
    wanted = float((sessions.energy - sessions.unfit).sum())
    if migrated:
        fleets = list(np.pad(migrated.load, ((0, 4 * hours - len(migrated.load)), (0, 0))).T + fleets)
    loads, weight = {name: fleets[fleet] for name, fleet in STRATEGIES.items()}, None
    # The rivals need the sessions of every day.
    if rivals and not migrated:
        peak, tuning = float(run.peaks(own[0]).mean()), settings.tuning.rivals
        market = Market(progress.meter, settings, run.origin, run.origin + HOUR * hours)
        booking = Booking(run, billing, market, progress.daily("spread"), progress.daily("usual_load"), settings.limit)
        if billing.demand_charge:
            weight, loads["booking"] = booking.at_least_bill(loads["on_arrival"], tuning)
            loads["hourly_lp"] = hourly_load(run, billing, market, settings, steering.forecasts(progress))
        else:
            weight, loads["booking"] = booking.at_peak(peak, tuning)
        # A limit may have held a vehicle back for longer than --max-slack.
        end = latest if settings.limit is None else np.maximum(latest, charged)
        if (best := hindsight(run, billing, settings, end, left[0], peak)) is not None:
            loads["hindsight"] = best
    if settings.limit is not None:
        loads["least_laxity"] = own[-1]

    played, power = run.edges[-1], settings.power or 1.0
    by_step = {name: _by_step(run, load) for name, load in loads.items()}
    bills = [_bill(run, load, power) for load in fleets]
    cost, energy, peak_load, closing_cost, closing_energy = (
        np.stack(part, axis=-1) for part in zip(*bills, strict=True)
    )
    record = Record(
        1e3 * cost,
        energy,
        peak_load,
        (np.stack([by_step[name] for name in STRATEGIES], axis=1) / power).astype(np.float32),
        progress.daily("observed"),
        _by_step(run, billing.prices),
        np.diff(run.edges) // 4,
        *(progress.daily(name) for name in ("skipped", "weights", "ages", "rates")),
    )
    if migrated:
        for name in ("cost", "hours", "peak", "length"):
            getattr(record, name)[: progress.migrated_days] = getattr(migrated, name)
        fleet, quarter = STRATEGIES["on_arrival"], run.edges[progress.migrated_days]
        wanted += power * migrated.hours[:, fleet].sum() + migrated.load[quarter:, fleet].sum() / 4
    details = Details(
        clock.wall(run.origin + QUARTER * np.arange(played)),
        billing.prices[:played],
        {name: load[:played] for name, load in loads.items()},
        by_step,
        wanted,
        float(progress.daily("highest").max()),
        progress.daily("congestion"),
        progress.daily("margin"),
        weight,
        billing.fees[:played] if progress.meter.tariff else None,
        billing.base[:played] if progress.meter.base_load else None,
        None if migrated else len(sessions.energy),
        int((~np.isnan(sessions.foreseen)).sum()),
    )
    months = Months(
        billing.months,
        billing.partial,
        {name: billing.bill(load) for name, load in loads.items()},
        {name: billing.saved(load, loads["on_arrival"]) for name, load in loads.items()},
        billing.demand_charge,
    )
    guessed = (billing.estimated & np.any([loads[name] > 0 for name in STRATEGIES], axis=0)).reshape(-1, 4).any(axis=1)
    return Results(
        [day.date for day in days],
        record,
        power,
        1e3 * closing_cost,
        closing_energy,
        int(guessed.sum()),
        rivals={name: _bill(run, load) for name, load in loads.items() if name not in STRATEGIES},
        details=details,
        months=months,
    )


def _bill(run: Run, load: Floats, power: float = 1.0) -> Bill:
    """In multiples of `power`."""
    energy = load / power / 4
    cost, energy = (np.add.reduceat(values, run.edges) for values in (energy * run.prices / 1e3, energy))
    return Bill(cost[:-1], energy[:-1], run.peaks(load) / power, cost[-1], energy[-1])


def _by_step(run: Run, quarters: Floats) -> Floats:
    """[T, 24], from [Q]."""
    spans = zip(run.days, np.split(quarters.reshape(-1, 4).mean(axis=1), run.edges[1:] // 4), strict=False)
    return np.stack([day.by_step(hourly) for day, hourly in spans])
