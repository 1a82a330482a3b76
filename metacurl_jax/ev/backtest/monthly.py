"""Before each day: the peak that the month may reach, and what the vehicles yet to come will need."""

import calendar
import contextlib
import dataclasses

import numpy as np

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.controls.base import QUARTERS, MonthInputs
from metacurl_jax.ev.backtest.days import HOUR, QUARTER, Day, month_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.programme import Peaks, Unsolved, Windows, least_cost
from metacurl_jax.ev.backtest.progress import Progress
from metacurl_jax.ev.backtest.sessions import Floats, Sessions, block_load
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import PeakCeiling

_DAY, _MONTH_DAYS = HOURS * HOUR, 31
_UNKNOWN_KWH = 1e9


def month_inputs(progress: Progress, day: Day, market: Market, margin: float, settings: Settings) -> MonthInputs:
    """For the `day` after those of `progress`."""
    if settings.congestion is not None and not settings.demand_charge:
        return MonthInputs.unbounded()
    tuning, played, number = settings.tuning.ceiling, len(progress.records), int(month_of(market.clock, day.start))
    load = np.concatenate([np.zeros((0, len(progress.left))), *(one.load for one in progress.records[-_MONTH_DAYS:])])
    load = load[month_of(market.clock, day.start + QUARTER * np.arange(-len(load), 0)) == number]
    begins = day.start - QUARTER * len(load)
    base = market.base_readings(begins, len(load))
    peaks = (load + base[:, None]).max(axis=0, initial=0)[: len(progress.left) - (settings.limit is not None)]

    days = min(played, tuning.window_days)
    start = day.start - days * _DAY
    recent = progress.sessions.take(progress.sessions.between(start, day.start))
    windows = Windows(recent.plug_in - start, recent.due(margin, settings) - start, recent.expected, recent.power)
    remaining = calendar.monthrange(day.date.year, day.date.month)[1] - day.date.day + 1
    if settings.demand_charge:
        level, later = progress.inputs.month.allowed if played else (0.0, 0.0)
        if played and (played <= tuning.level_days or (day.date.day - 1) % tuning.level_days == 0):
            with contextlib.suppress(Unsolved):
                level = _best_level(windows, days, remaining, start, progress.meter, settings)
        # The level falls as the month runs out. A later month starts from this one's highest.
        allowed = np.array([level, level if day.date.day == 1 else max(level, later)])
    else:
        daily = np.array([record.on_arrival for record in progress.records[-tuning.peak_days :]])
        allowed = np.array([_sure_peak(daily, left, tuning) for left in (remaining, _MONTH_DAYS)])
        arriving = on_arrival_load(progress.sessions, progress.left[0], begins, len(load))
        allowed[0] = (arriving + base).max(initial=allowed[0])
    return MonthInputs(number, peaks, allowed, *_newcomers(windows, days, tuning))


def on_arrival_load(sessions: Sessions, left: Floats, start: int, quarters: int) -> Floats:
    """[quarters], of charging on arrival, as far as it is known when they end.

    A vehicle that states nothing and is still there counts with the energy that it has had.
    """
    rows = np.flatnonzero(sessions.plug_out > start)
    here = sessions.take(rows)
    hidden = ~np.isnan(here.foreseen) & (here.plug_out > start + QUARTER * quarters)
    end = here.plug_in + HOUR * np.where(hidden, (here.energy - left[rows]).round(6), here.energy) / here.power
    return block_load(here.plug_in.astype(float), np.minimum(end, here.plug_out), here.power, start, quarters)


def base_reserve(market: Market, day: Day, tuning: PeakCeiling) -> Floats:
    """[24], the largest recent error of the base load's forecast, at each step and those beside it.

    With less, each error would raise the peak, and the chargers would then fill up to that.
    """
    errors = np.fmax.reduce(market.base_errors(day.start, tuning.window_days), axis=0, initial=0)
    return np.max([np.roll(errors, shift) for shift in (-1, 0, 1)], axis=0)


def _sure_peak(daily: Floats, days: int, tuning: PeakCeiling) -> float:
    """The load that one of so many days will pass, but for a small chance, if their peaks are like the `daily` ones."""
    return float(np.quantile(daily, tuning.sure_chance ** (1 / days))) if len(daily) else 0.0


def _best_level(windows: Windows, days: int, remaining: int, start: int, meter: Meter, settings: Settings) -> float:
    """The peak that is worth paying for, if the `remaining` days of the month are like the `days` from `start`.

    A day may pass it at a share of the demand charge, so that a few extreme days do not decide.
    """
    assert settings.demand_charge
    price, by_hour = 1e3 * settings.demand_charge, dataclasses.replace(settings.tuning.rivals, exact_variables=1)
    prices, fees, base = (meter.quarters(name, start, days * HOURS) for name in Meter._fields)
    # The last vehicles finish in two more days, at the prices of the first.
    period = np.arange((days + 2) * QUARTERS) // QUARTERS
    prices, base = np.resize(prices + fees, len(period)), np.pad(base, (0, 2 * QUARTERS), "minimum")
    peaks = Peaks(period, np.full(days + 2, settings.tuning.ceiling.excess_share * price), price * days / remaining)
    best = least_cost(windows, np.nan_to_num(prices), np.nan_to_num(base), peaks, None, by_hour)
    assert best is not None
    return best.level


def _newcomers(windows: Windows, days: int, tuning: PeakCeiling) -> tuple[np.ndarray, np.ndarray]:
    """The `mean` and `deviation` of `MonthInputs`, over these days. The last is followed by the first."""
    if days < 2:
        return np.zeros((QUARTERS, QUARTERS), np.float32), np.full((QUARTERS, QUARTERS), _UNKNOWN_KWH, np.float32)
    quarter = windows.start // QUARTER
    later = np.maximum(windows.end - QUARTER * (quarter + np.arange(1, QUARTERS + 1)[:, None]), 0) / HOUR
    owed = np.zeros((QUARTERS, days * QUARTERS))
    for ahead, kwh in enumerate(np.maximum(windows.energy - windows.power * later, 0)):
        owed[ahead] = np.bincount(quarter, kwh, days * QUARTERS) + np.roll(owed[ahead - 1], -1)
    by_day = owed.reshape(QUARTERS, days, QUARTERS).T
    ages = np.arange(days, 0, -1)
    weights = np.exp(-ages / tuning.memory_days) * np.where(ages % 7 == 0, tuning.weekday_weight, 1)
    mean, spread = weights @ by_day / weights.sum(), by_day.std(axis=1) * (1 + tuning.small_sample_days / days)
    # A busy weekday varies more, as a count does.
    spread *= np.sqrt((mean[0, -1] + 1) / (by_day[0, :, -1].mean() + 1))
    return mean.astype(np.float32), spread.astype(np.float32)
