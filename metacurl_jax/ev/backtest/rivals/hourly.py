"""The plain linear programme: each hour and at each plug-in, the least bill for the vehicles that are there.

It is given the learner's forecasts and deadlines, and expects no further vehicle. The month's peak so far is paid for,
and so is a share of last month's.
"""

import contextlib
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.bill import Billing
from metacurl_jax.ev.backtest.controls.base import Control, Plugged, allocate, quarter_end
from metacurl_jax.ev.backtest.controls.foreseen import ForeseenControl
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, QUARTER, Day
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.programme import Peaks, Unsolved, Windows, least_cost
from metacurl_jax.ev.backtest.replay import replay
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.stays import Stays

_SAME = 1e-6  # kWh or kW.


def hourly_load(
    run: Run, billing: Billing, market: Market, settings: Settings, forecasts: Iterable[Stays | None] = ()
) -> Floats:
    """Replay the run's vehicles under `HourlyProgramme`. `forecasts` are the learner's for each day, and for after."""
    drawn, left = np.zeros(len(run.prices)), run.sessions.energy[None]
    programme = HourlyProgramme(billing, market, settings, run.origin, drawn)
    control = _Drawn(programme, run.origin, drawn)
    last, hours, loads = run.days[-1], (len(drawn) - billing.played) // 4, []
    closing = Day(last.date + ONE_DAY, last.end, np.zeros(hours, np.int64), np.zeros(hours))
    for day, stays in itertools.zip_longest([*run.days, closing], forecasts):
        if stays:
            control.control = ForeseenControl(programme, stays, market, {})
        played = replay(control, day, run.sessions, run.deadline, left)
        loads.append(played.load[:, 0])
        left = played.left
    return np.concatenate(loads)


class _Plan(NamedTuple):
    """From the quarter hour `first`, for V vehicles and N quarter hours.

    Attributes:
        hour: the latest in which it was made or found to hold.
        numbers, ends: [V], the vehicles, and by when they are to be full.
        prices, base: [N], the forecasts that it rests on.
        left: [V, N + 1], the kWh still to come as each quarter hour begins.
        level: [N], the kW that the site is to stay under.
    """

    first: int
    hour: int
    numbers: NDArray[np.int64]
    ends: Floats
    prices: Floats
    base: Floats
    left: Floats
    level: Floats


class HourlyProgramme:
    """A control for one fleet. `drawn` [Q] from `origin` is the chargers' load, as it is metered."""

    def __init__(self, billing: Billing, market: Market, settings: Settings, origin: int, drawn: Floats) -> None:
        self._billing, self._market, self._origin, self._drawn = billing, market, origin, drawn
        self._limit, self._tuning = settings.limit, settings.tuning.rivals
        self._plan: _Plan | None = None

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        until, quarter = quarter_end(now), (now - self._origin) // QUARTER
        if not len(plugged.number):
            return plugged.power[None], until
        if self._plan is None or not self._holds(self._plan, now, plugged):
            self._plan = self._planned(now, plugged)
        plan, base = self._plan._replace(hour=quarter // 4), self._billing.base[quarter]
        self._plan, rows, at = plan, plan.numbers.searchsorted(plugged.number), quarter - plan.first

        # Catching up with the plan, and a base load above its forecast, raise the peak only to keep a deadline.
        seconds = np.maximum(np.minimum(plan.ends[rows], until) - now, 1e-9)
        kw = np.clip(HOUR * (plugged.left[0] - plan.left[rows, at + 1]) / seconds, 0, plugged.power)
        room = (plan.level[at] - base - self._drawn[quarter]) * QUARTER
        if kw @ seconds > room + _SAME * QUARTER:
            forced = np.minimum(plugged.forced(now, plugged.due)[0], kw)
            kw = forced + allocate(room - forced @ seconds, (kw - forced) * seconds, plugged.by_laxity()) / seconds
        if self._limit is not None:
            kw = allocate(self._limit - base, kw, plugged.by_laxity())
        return kw[None], until

    def _holds(self, plan: _Plan, now: int, plugged: Plugged) -> bool:
        """Whether it need not be made again. The rest of a plan is still optimal in an hour that brings no news."""
        quarter, rows = (now - self._origin) // QUARTER, plan.numbers.searchsorted(plugged.number)
        at = quarter - plan.first
        if at >= len(plan.level) or (plan.numbers.take(rows, mode="clip") != plugged.number).any():
            return False
        if quarter // 4 == plan.hour:
            return True
        left = np.zeros(len(plan.numbers))
        left[rows] = plugged.left[0]
        prices, base = self._forecasts(quarter, len(plan.level) - at)
        return bool(
            self._billing.month[quarter] == self._billing.month[plan.first]
            and np.abs(left - plan.left[:, at]).max() < _SAME
            and np.array_equal(prices, plan.prices[at:])
            and np.array_equal(base, plan.base[at:])
        )

    def _planned(self, now: int, plugged: Plugged) -> _Plan:
        billing, (first, into) = self._billing, divmod(now - self._origin, QUARTER)
        ends = np.maximum(plugged.due, now + plugged.need)
        windows = Windows(np.full(len(ends), into), ends - (now - into), plugged.left[0], plugged.power)
        prices, base = self._forecasts(first, int(windows.end.max()) // QUARTER + 1)
        base[0] += self._drawn[first]

        month = billing.month[first]
        period = billing.month.take(first + np.arange(len(prices)), mode="clip") - month
        begins = billing.month.searchsorted([month - 1, month])
        before, so_far = (
            (self._drawn[start:end] + billing.base[start:end]).max(initial=0)
            for start, end in (begins, (begins[1], first))
        )
        paid = np.full(period[-1] + 1, self._tuning.paid_share * so_far)
        paid[0] = max(so_far, self._tuning.paid_share * before)
        peaks = Peaks(period, np.full(len(paid), billing.peak_price), paid=paid)

        # If the limit leaves no schedule that serves them all, they charge at once, least laxity first.
        left, level = np.zeros((len(ends), len(prices) + 1)), np.full(len(prices), np.inf)
        with contextlib.suppress(Unsolved):
            if best := least_cost(windows, prices, base, peaks, self._limit, self._tuning):
                left[best.charges.vehicle, best.charges.quarter] = best.charges.kwh
                left, level = left[:, ::-1].cumsum(axis=1)[:, ::-1], best.excess[period]
        return _Plan(first, first // 4, plugged.number, ends, prices, base, left, level)

    def _forecasts(self, first: int, quarters: int) -> tuple[Floats, Floats]:
        """Prices and the base load from the quarter hour `first`, whose base load is read."""
        hour, ahead = self._origin + first // 4 * HOUR, first % 4 + np.arange(quarters)
        prices, base = (series(hour).take(ahead, mode="clip") for series in (self._market.expected, self._market.base))
        base[0] = self._billing.base[first]
        return prices, base


class _Drawn:
    """Adds what a control's orders have drawn so far to `drawn` [Q], in mean kW of each quarter hour from `origin`."""

    def __init__(self, control: Control, origin: int, drawn: Floats) -> None:
        self.control, self._origin, self._drawn = control, origin, drawn
        self._last = origin, np.zeros(0), np.zeros(0)

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        asked, kw, left = self._last
        self._drawn[(asked - self._origin) // QUARTER] += 4 * np.minimum(kw * ((now - asked) / HOUR), left).sum()
        orders, until = self.control.orders(now, plugged)
        self._last = now, orders[0], plugged.left[0]
        return orders, until
