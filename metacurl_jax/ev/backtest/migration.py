"""Migrates a fleet's state of version 1, whose days were replayed in whole hours.

Such a state holds each day's figures, and for each fleet the number of vehicles in each state that still need charge.
It holds no sessions. The figures are kept as they are, and later days are replayed in real seconds.
"""

import dataclasses
import datetime
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import IDLE
from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, Day
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.progress import DayRecord, MigratedDays, Progress
from metacurl_jax.ev.backtest.results import DRAWS, STRATEGIES, TIMER_HOURS, Record
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.rivals.timers import timer_load
from metacurl_jax.ev.backtest.sessions import Floats, Sessions
from metacurl_jax.ev.readers import Log, Prices

if TYPE_CHECKING:
    from metacurl_jax.ev.backtest.steering import Steering

# Version 1 rounded each plug-in to the nearest hour, so its days ended this many seconds before noon.
ROUNDING = HOUR // 2


def migrate(
    steering: "Steering",
    first: datetime.date,
    figures: Record,
    learner: Any,
    means: RunningMeans,
    fleets: NDArray[np.int64],
    prices: Prices,
) -> Progress:
    """The progress that a state of version 1 stands for.

    Args:
        figures: of the T days played, stacked.
        means: with arrivals counted in vehicles.
        fleets: [R, X], the vehicles that still need charge.
        prices: today's file, which also gives the site's clock.
    """
    settings = steering.settings
    assert settings.power is not None and settings.congestion is not None
    power = settings.power
    *days, coming = steering.days(prices, first, first + len(figures.cost) * ONE_DAY)
    hours = np.arange(days[0].start, coming.start, HOUR)
    paid = Prices(prices.path, hours, hours + HOUR, _by_hour(days, figures.prices), prices.clock)
    kept = Meter(prices).kept(Meter(paid), days[0].start, coming.start, coming.end)

    means = means._replace(arrivals=power * means.arrivals, at_noon=power * means.at_noon)
    peaks = power * figures.peak[:, [STRATEGIES["on_arrival"], STRATEGIES["learner"]]]
    records = tuple(
        DayRecord(
            load=np.zeros((4 * len(day.steps), DRAWS)),
            peak=peak,
            on_arrival=on_arrival,
            highest=peak,
            congestion=settings.congestion,
            margin=0.0,
            spread=float(means.spread),
            usual_load=means.usual_load(settings.charger),
            **{name: getattr(figures, name)[at] for name in ("observed", "skipped", "weights", "ages", "rates")},
        )
        for at, (day, (on_arrival, peak)) in enumerate(zip(days, peaks, strict=True))
    )
    progress = Progress(
        first, records, learner, means, Sessions.none(), np.zeros((DRAWS, 0)), np.zeros(0, np.int64), kept
    )
    progress = steering.prepared(progress, coming, Market(kept, settings, coming.start, coming.end))

    load = np.zeros((4 * len(hours), len(fleets)))
    load[:, list(STRATEGIES.values())] = power * _by_hour(days, figures.load.swapaxes(1, 2)).repeat(4, axis=0)
    load = np.vstack([load, _remaining_load(steering, progress, coming, fleets)])
    return progress._replace(migrated=MigratedDays(figures.cost, figures.hours, figures.peak, figures.length, load))


def with_unplayed_sessions(log: Log, begins: int, power: float) -> Log:
    """Move the sessions of the half hour before the instant `begins` to it, since version 1 left them to that day.

    One that would then be too short stays for as long as its energy takes.
    """
    late = (log.plug_in >= begins - ROUNDING) & (log.plug_in < begins)
    need = np.minimum(np.ceil(HOUR * log.energy / power).astype(np.int64), log.plug_out - log.plug_in)
    return dataclasses.replace(
        log,
        plug_in=np.where(late, begins, log.plug_in),
        plug_out=np.where(late, np.maximum(log.plug_out, begins + need), log.plug_out),
    )


def _by_hour(days: list[Day], by_step: NDArray[Any]) -> Floats:
    """From [T, 24, ...] to one row for each real hour."""
    return np.concatenate([values[day.steps] for day, values in zip(days, by_step, strict=True)]).astype(float)


def _remaining_load(steering: "Steering", progress: Progress, day: Day, fleets: NDArray[np.int64]) -> Floats:
    """[Q, R] from the start of `day`: the kW with which each fleet's remaining vehicles finish, under its own rule."""
    charger, power = steering.settings.charger, steering.settings.power
    assert power is not None
    owner, state = np.nonzero(fleets * (np.arange(charger.states) != IDLE))
    owner, state = (values.repeat(fleets[owner, state]) for values in (owner, state))
    plug_in, powers = np.full(len(state), day.start), np.full(len(state), power)
    plug_out = plug_in + HOUR * (charger.need + charger.slack)[state]
    vehicles = Sessions.known(plug_in, plug_out, powers * charger.need[state], powers)

    load = np.zeros((4 * (charger.max_need + charger.max_slack), len(fleets)))
    for fleet, hour in enumerate(TIMER_HOURS):
        own = vehicles.take(owner == fleet)
        run = Run([day], own, own.plug_out.astype(float), np.zeros(len(load)))
        load[:, fleet] = timer_load(run, progress.meter.clock, hour)
    left = vehicles.energy * (owner == len(TIMER_HOURS) + np.arange(DRAWS)[:, None])
    remaining = progress._replace(
        sessions=vehicles, left=left, charged=0 * plug_in, inputs=progress.inputs._replace(margin=0.0)
    )
    drawn = steering.finish(remaining)[0][: len(load)]
    load[: len(drawn), len(TIMER_HOURS) :] = drawn
    return load
