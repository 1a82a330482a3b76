"""A backtest from Python, in one call."""

import collections
import dataclasses
import datetime
from collections.abc import Callable

import numpy as np

import metacurl_jax as mc
from metacurl_jax.envs.charging import FIRST_HOUR
from metacurl_jax.ev.backtest.days import choose_dates, days_of
from metacurl_jax.ev.backtest.evaluation import results_of
from metacurl_jax.ev.backtest.ledger import require_vehicles
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.publication import PUBLISHED, usual_publication
from metacurl_jax.ev.backtest.results import Results
from metacurl_jax.ev.backtest.sessions import day_start_of, departures_of, sessions_of
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.steering import Steering
from metacurl_jax.ev.readers import InputError, Log, Prices
from metacurl_jax.ev.readers.series.money import may_be_same

Date = datetime.date


def resolve_days(
    log: Log, prices: Prices, settings: Settings, first: Date | None, last: Date | None
) -> tuple[Settings, Date, Date]:
    """The settings with `day_start`, `published` and `departures` filled in, and the first and last day to play."""
    settings = dataclasses.replace(settings, departures=departures_of(log, settings))
    if settings.published is None:
        published = usual_publication(prices) if settings.day_ahead else PUBLISHED
        settings = dataclasses.replace(settings, published=published)
    # A table is made before its day, and so needs that day's prices.
    priced_after = settings.day_ahead and settings.control == "table"
    if (hour := settings.day_start) is None:
        begins, _ = choose_dates(log, prices, first, last, FIRST_HOUR, priced_after=priced_after)
        hour = day_start_of(log, prices.clock, days_of(prices, begins, begins)[0].start, settings)
    dates = choose_dates(log, prices, first, last, hour, priced_after=priced_after)
    return dataclasses.replace(settings, day_start=hour), *dates


def backtest(
    log: Log,
    prices: Prices,
    make_learner: Callable[[mc.MDP], mc.Learner],
    settings: Settings | None = None,
    *,
    first: Date | None = None,
    last: Date | None = None,
    rivals: bool = True,
    tariff: Prices | None = None,
    base_load: Prices | None = None,
) -> Results:
    """Steer the logged fleet through the days from `first` to `last`, by default all that both files cover.

    `make_learner` builds a learner from the charging MDP, as `mc.adaptive_metacurl` does. Without `rivals`,
    booking and hindsight are left out, which is quicker. `tariff` and `base_load` are what `io.read_tariff` and
    `io.read_base_load` return.
    """
    if log.clock and not prices.clock.anchored and np.any(log.clock.wall(log.plug_in) != log.plug_in):
        raise InputError(
            f"{prices.path}: its times were taken as written, but the log's are tied to UTC; "
            f"read the prices with timezone={log.clock.source!r}"
        )
    if tariff and not may_be_same(tariff.currency, prices.currency):
        raise InputError(f"{tariff.path}: its fees are in {tariff.currency}, but the prices are in {prices.currency}")
    log.require_one_site()
    settings, first, last = resolve_days(log, prices, settings or Settings(), first, last)
    require_vehicles(log, prices, first, last, settings)
    steering, meter = Steering(make_learner, settings), Meter(prices, tariff, base_load)
    progress = steering.supplied(steering.begin(meter, first), meter, first, last)
    (progress,) = collections.deque(steering.advance(progress, sessions_of(log, settings), last), maxlen=1)
    return results_of(steering, progress, rivals=rivals)
