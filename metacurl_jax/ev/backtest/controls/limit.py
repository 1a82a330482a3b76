"""A limit on the site's load: least-laxity-first where it binds, and a guard on putting charge off.

No rule that ever waits can be sure to deliver what least-laxity-first does, since any number of vehicles may come next.
The guard lets a vehicle wait only if it would still be served beside about as many as any recent day has brought.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.controls.base import Control, DayInputs, Plugged, allocate, quarter_end
from metacurl_jax.ev.backtest.controls.today import Today
from metacurl_jax.ev.backtest.days import HOUR, Day
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.sessions import Floats, Sessions
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import LimitGuard

_AHEAD = np.arange(HOURS_AHEAD)


class LeastLaxity:
    """Every vehicle charges at once. If that exceeds the limit, those with the least laxity go first."""

    def __init__(self, headroom: Callable[[int], float], tuning: LimitGuard) -> None:
        self._headroom, self._period = headroom, tuning.rerank_seconds

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        if plugged.power.sum() <= (room := self._headroom(now)):
            return plugged.power[None], quarter_end(now)
        # Just under the limit, so that no order of adding up the kW rounds to more.
        given = allocate(room * (1 - 1e-12), plugged.power, plugged.by_laxity())
        first_full = np.min(plugged.need[given > 0] * plugged.power[given > 0] / given[given > 0], initial=HOUR)
        return given[None], min(
            (now // self._period + 1) * self._period, quarter_end(now), now + int(np.ceil(first_full))
        )


class LimitedControl:
    """A control for one fleet, held under a limit."""

    def __init__(self, control: Control, settings: Settings, inputs: DayInputs, day: Day, today: Today) -> None:
        assert settings.limit is not None
        self._control, self._limit, self._inputs, self._day, self._today = control, settings.limit, inputs, day, today
        self._tuning, self._billed = settings.tuning.guard, bool(settings.demand_charge)

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        (wanted,), until = self._control.orders(now, plugged)
        if (waiting := wanted < plugged.power).any() and not self._far_below(plugged):
            safe = np.where(self._may_wait(now, plugged, waiting, 1), wanted, plugged.power)
            today, usual = self._today, self._inputs.usual_peak
            level = np.inf if self._limit <= usual else max(today.peak(), self._tuning.free_peak_share * usual)
            level = (today.ceiling()[0, 0] if self._billed else level) - today.base_ahead()[0]
            if safe.sum() > level and (safe > wanted).any():
                # Only urgent vehicles may set a new peak. The others share the room below the peak so far.
                urgent = np.where(self._may_wait(now, plugged, waiting, self._tuning.urgent_share), wanted, safe)
                safe = urgent + allocate(level - urgent.sum(), safe - urgent, plugged.by_laxity())
            wanted = safe
        if wanted.sum() <= (room := self._today.headroom()):
            return wanted[None], until
        return LeastLaxity(lambda now: room, self._tuning).orders(now, plugged)

    def _far_below(self, plugged: Plugged) -> bool:
        """Under a demand charge, a guard that acts without need would set the peak for a month."""
        most = max(plugged.power.sum() + self._today.base_ahead().max(), self._inputs.usual_peak)
        return self._billed and most <= self._tuning.unguarded_share * self._limit

    def _may_wait(self, now: int, plugged: Plugged, waiting: NDArray[np.bool_], share: float) -> NDArray[np.bool_]:
        """Which `waiting` vehicles would still be served if this `share` of the expected arrivals came."""
        hour, inputs = (now - self._day.start) // HOUR, self._inputs
        step, (left,), power = self._day.steps[hour], plugged.left, plugged.power
        if not np.isfinite(inputs.newcomers[step, 0]):
            return np.zeros(len(left), bool)
        surge = max(1.0, self._today.arrived / inputs.arrived[step])
        newcomers = share * surge * inputs.newcomers[step] + inputs.usual_power + self._today.base_by_hour()
        starts = self._day.start + HOUR * (hour + _AHEAD)
        begin = np.maximum(starts, quarter_end(now))
        hours = np.maximum(np.minimum(plugged.stated[:, None], starts + HOUR) - begin, 0) / HOUR
        claims = (hours > 0) * (left / np.maximum(hours.sum(axis=1), 1e-9))[:, None]
        at_once = power[:, None] * (starts < (now + plugged.need)[:, None])
        for _ in range(self._tuning.rounds):
            # What does not fit under the limit in its own hour takes the room of the next ones.
            excess = (newcomers + at_once[~waiting].sum(axis=0) - self._limit).cumsum()
            room = -np.diff(np.minimum.accumulate(np.minimum(excess, 0)), prepend=0)
            shares = claims * (room / np.maximum(claims[waiting].sum(axis=0), 1e-9))
            served = waiting & ((np.minimum(shares, power[:, None]) * hours).sum(axis=1) >= left)
            if (served == waiting).all():
                return served
            waiting = served
        return np.zeros(len(left), bool)


def expected_newcomers(sessions: Sessions, days: int, now: int, tuning: LimitGuard) -> tuple[Floats, Floats]:
    """`newcomers` and `arrived` of a `DayInputs`, from the `days` that ended at `now`.

    Each of their vehicles is taken to draw evenly over its stay, which is one way to serve it.
    """
    days = min(days, tuning.window_days)
    start = now - days * HOURS * HOUR
    recent = sessions.take(sessions.between(start, now))
    if not len(recent.energy):
        return np.full((HOURS, HOURS_AHEAD), np.inf), np.ones(HOURS)
    hour, past = np.divmod(recent.plug_in - start, HOUR)
    stay = np.maximum(np.minimum(recent.stated - recent.plug_in, (HOURS_AHEAD - 1) * HOUR), recent.expected_need)
    load = np.zeros((days * HOURS, HOURS_AHEAD))
    np.add.at(load, hour, (HOUR * recent.expected / stay)[:, None] * ((past + stay)[:, None] > HOUR * _AHEAD))
    for ahead in _AHEAD[1:]:
        load[:, ahead] += np.roll(load[:, ahead - 1], -1)
    most = load.reshape(days, HOURS, HOURS_AHEAD).max(axis=0)
    most = np.maximum(most, np.maximum(np.roll(most, 1, axis=0), np.roll(most, -1, axis=0)))
    arrived = np.bincount(hour, recent.expected, days * HOURS).reshape(days, HOURS).cumsum(axis=1).max(axis=0)
    return (tuning.safety + tuning.small_sample_safety / days) * most, np.maximum(arrived, recent.expected.max())
