"""From the days played to their figures: the last vehicles finish, and the rivals serve the same sessions."""

import contextlib

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, QUARTER, Day, day_numbers
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.programme import Unsolved
from metacurl_jax.ev.backtest.progress import Progress
from metacurl_jax.ev.backtest.results import DRAWS, STRATEGIES, TIMER_HOURS, Bill, Details, Record, Results
from metacurl_jax.ev.backtest.rivals.booking import tuned_booking
from metacurl_jax.ev.backtest.rivals.hindsight import Optimum, hindsight
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.rivals.timers import timer_load
from metacurl_jax.ev.backtest.sessions import Floats, deadlines
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.steering import Steering


def results_of(steering: Steering, progress: Progress, *, rivals: bool = True) -> Results:
    """The figures of the days played so far, in which some vehicle must have arrived."""
    settings, sessions, clock = steering.settings, progress.sessions, progress.meter.clock
    days = steering.days(progress.meter.prices, progress.first, progress.coming - ONE_DAY)
    closing, left, charged = steering.finish(progress)
    own, migrated = np.vstack([progress.daily("load"), closing]), progress.migrated
    arrived = day_numbers(days, sessions.plug_in)
    deadline = sessions.deadlines(progress.daily("margin")[arrived], settings)
    latest = deadlines(sessions.plug_in, sessions.need, sessions.plug_out, 0, settings)
    latest = np.minimum(latest, sessions.plug_out)
    hours = int(max(deadline.max(initial=0), latest.max(initial=0), days[-1].end) - days[0].start) // HOUR + 1
    hours = max(
        hours + HOURS_AHEAD * (settings.limit is not None), len(own) // 4, len(migrated.load) // 4 if migrated else 0
    )
    prices, estimated = _prices(progress, days, hours)
    run, own = Run(days, sessions, deadline, prices), np.pad(own, ((0, 4 * hours - len(own)), (0, 0))).T

    fleets = [timer_load(run, clock, hour) for hour in TIMER_HOURS] + [
        own[draw % steering.draws] for draw in range(DRAWS)
    ]
    wanted = float((sessions.energy - sessions.unfit).sum())
    if migrated:
        fleets = list(np.pad(migrated.load, ((0, 4 * hours - len(migrated.load)), (0, 0))).T + fleets)
    loads, peaks, weight = {name: fleets[fleet] for name, fleet in STRATEGIES.items()}, {}, None
    # The rivals need the sessions of every day.
    if rivals and not migrated:
        peak = float(run.peaks(own[0]).mean())
        market = Market(progress.meter, settings, run.origin, days[-1].end)
        scales = progress.daily("spread"), progress.daily("usual_load")
        weight, loads["booking"] = tuned_booking(run, market, *scales, settings, peak)
        with contextlib.suppress(Unsolved):
            if optimum := _hindsight(run, settings, latest, charged, left[0], peak):
                loads["hindsight"], peaks["hindsight"] = optimum
    if settings.limit is not None:
        loads["least_laxity"] = own[-1]

    played, power = run.edges[-1], settings.power or 1.0
    by_step = {name: _by_step(run, load) for name, load in loads.items()}
    bills = [_bill(run, load / power) for load in fleets]
    cost, energy, peak_load, closing_cost, closing_energy = (
        np.stack(part, axis=-1) for part in zip(*bills, strict=True)
    )
    record = Record(
        1e3 * cost,
        energy,
        peak_load,
        (np.stack([by_step[name] for name in STRATEGIES], axis=1) / power).astype(np.float32),
        progress.daily("observed"),
        _by_step(run, prices),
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
        prices[:played],
        {name: load[:played] for name, load in loads.items()},
        by_step,
        wanted,
        float(progress.daily("highest").max()),
        progress.daily("congestion"),
        progress.daily("margin"),
        weight,
    )
    guessed = (estimated & np.any([loads[name] > 0 for name in STRATEGIES], axis=0)).reshape(-1, 4).any(axis=1)
    return Results(
        [day.date for day in days],
        record,
        power,
        1e3 * closing_cost,
        closing_energy,
        int(guessed.sum()),
        rivals={name: _bill(run, load, peaks.get(name)) for name, load in loads.items() if name not in STRATEGIES},
        details=details,
    )


def _prices(progress: Progress, days: list[Day], hours: int) -> tuple[Floats, NDArray[np.bool_]]:
    """[Q] prices, and which of them were missing. Those take the last day's price at the same time."""
    prices = progress.meter.prices.hourly(days[0].start, hours, parts=4)
    missing, played = np.isnan(prices), (days[-1].end - days[0].start) // QUARTER
    last = np.resize(prices[max(played - 4 * HOURS, 0) : played], len(prices) - played)
    return np.where(missing, np.append(prices[:played], last), prices), missing


def _hindsight(
    run: Run, settings: Settings, latest: Floats, charged: NDArray[np.int64], missed: Floats, peak: float
) -> Optimum | None:
    """With all the energy, if the learner's peak allows that; otherwise with what the learner delivered."""
    sessions, tuning = run.sessions, settings.tuning.rivals
    if settings.limit is not None:
        # The limit may have held a vehicle back for longer than --max-slack.
        return hindsight(run, np.maximum(latest, charged), sessions.energy - missed, settings.limit, peak, tuning)
    optimum = hindsight(run, latest, sessions.energy, None, peak, tuning)
    return optimum or hindsight(run, latest, sessions.energy - missed, None, peak, tuning)


def _bill(run: Run, load: Floats, peaks: Floats | None = None) -> Bill:
    energy = load / 4
    cost, energy = (np.add.reduceat(values, run.edges) for values in (energy * run.prices / 1e3, energy))
    return Bill(cost[:-1], energy[:-1], run.peaks(load) if peaks is None else peaks, cost[-1], energy[-1])


def _by_step(run: Run, quarters: Floats) -> Floats:
    """[T, 24], from [Q]."""
    spans = zip(run.days, np.split(quarters.reshape(-1, 4).mean(axis=1), run.edges[1:] // 4), strict=False)
    return np.stack([day.by_step(hourly) for day, hourly in spans])
