"""A day under a plan that is revised every hour in which the site is busy.

The plan is for the mean field, in whole hours. It gives a target level for the load, and a shadow price for each coming
hour. A real vehicle charges now if it would otherwise use a dearer quarter hour. Those that gain most are served first,
while the load is under the level.

Under a demand charge, the day's own peak costs nothing. The month's ceiling is then the level, and needs no plan.
"""

import dataclasses
import math

import numpy as np

from metacurl_jax.envs.charging import HOURS, IDLE
from metacurl_jax.ev.backtest.arrivals import fleet_of
from metacurl_jax.ev.backtest.controls.base import SPANS, DayInputs, Memory, Plugged, allocate, quarter_end
from metacurl_jax.ev.backtest.controls.plan import LossTerms, plan
from metacurl_jax.ev.backtest.controls.today import Today
from metacurl_jax.ev.backtest.days import HOUR, QUARTER, Day
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings

_LEAST_WEIGHT = 1e-6
_NIGHT = 64  # The quarter hours within which vehicles compete for the cheapest.


class LiveControl:
    """Steers one fleet. It assumes that its earlier orders were followed."""

    def __init__(
        self, settings: Settings, inputs: DayInputs, day: Day, memory: Memory, market: Market, today: Today
    ) -> None:
        self._today, self._plans = today, settings.uses_learner
        self._settings, self._inputs, self._day, self._memory, self._market = settings, inputs, day, memory, market
        self._weight = settings.tuning.planner.peak_price * max(inputs.congestion, _LEAST_WEIGHT)
        # With Poisson arrivals, the standard deviation of the peak load is about √(peak × one vehicle's power).
        self._smoothing = np.sqrt(inputs.usual_peak * inputs.usual_power)
        tuning = settings.tuning.planner
        enough = math.ceil(tuning.iterations_per_root * inputs.usual_peak / self._smoothing)
        self._tuning = dataclasses.replace(tuning, iterations=min(tuning.iterations, enough))

    def bids(self, now: int, plugged: Plugged, ceiling: float) -> tuple[Floats, Floats | float]:
        memory, today, until = self._memory, self._today, quarter_end(now)
        (left,), (forced,), hours = plugged.left, plugged.forced(now, plugged.due), (until - now) / HOUR
        least, most = np.minimum(forced * hours, left), np.minimum(plugged.power * hours, left)
        (late,) = plugged.forced(now)
        if memory.get("hour") != (hour := (now - self._day.start) // HOUR):
            prices = self._market.expected(self._day.start + HOUR * hour)
            prices = (prices - prices.mean()) / (self._inputs.spread or np.std(prices - prices[0]) or 1)
            memory.update(hour=hour, prices=prices)
            if self._plans:
                self._revise(now, hour, plugged, min(ceiling, self._settings.limit or np.inf))
        if not self._plans:
            gain = self._gains(now, plugged, self._crowded(now, plugged, ceiling))
            return np.where(gain >= 0, plugged.power, late)[None], -gain
        gain = self._gains(now, plugged, memory["costs"])
        # A vehicle that is past the deadline of its forecast, but not yet due, is still to keep to the level.
        wanted = np.where(gain >= 0, most, np.minimum(late * hours, most)) - least
        gain = np.where(late > forced, np.maximum(gain, self._tuning.late_gain), gain)
        slack = plugged.deadline - plugged.need
        base, used = today.base_ahead(), today.used()[0, 0]
        level, taken = max(memory["level"], today.peak()), base[0] / 4 + used + least.sum()
        if wanted.sum() > level / 4 - taken:
            # No rule keeps under the even load that the vehicles present need, so the level is at least that.
            owed = plugged.owed(now, plugged.due)[0].sum(axis=0)
            level = max(level, ((owed + used + base.cumsum() / 4) / SPANS).max())
        room = level / 4 - taken
        # A vehicle whose gain exceeds the price of the peak may charge above the level.
        extra = np.where(gain > self._weight, wanted, allocate(room, wanted, np.lexsort((slack, -gain))))
        full = (extra > 0) & (extra >= most - least)
        kw = np.where(full, plugged.power, np.maximum(forced, (least + extra) / hours))
        return kw[None], np.where(gain < 0, -gain, self._weight)

    def _crowded(self, now: int, plugged: Plugged, ceiling: float) -> Floats:
        """The prices, with those of the quarter hours that will be full raised to that of the next (water-filling)."""
        prices, today = self._memory["prices"], self._today
        coming = prices[(now - self._day.start) % HOUR // QUARTER :][:_NIGHT]
        expected = self._inputs.month.mean[today.quarter_of_day, _NIGHT - 1]
        order = np.argsort(coming, kind="stable")
        room = np.maximum(min(ceiling, self._settings.limit or np.inf) - today.base_ahead()[order], 0).cumsum() / 4
        full = room.searchsorted(plugged.left.sum() + self._settings.tuning.ceiling.crowding * expected)
        return np.maximum(prices, coming[order[min(full, _NIGHT - 1)]])

    def _revise(self, now: int, hour: int, plugged: Plugged, most: float) -> None:
        """Plan again, unless the last plan is recent and all the vehicles present could charge under its level."""
        memory, today = self._memory, self._today
        recent = hour - memory.get("planned", -np.inf) < self._tuning.quiet_hours
        if not recent or plugged.power.sum() + today.base_ahead()[0] > max(memory["level"], today.peak()):
            self._plan(now, hour, plugged, most)
        age, prices = hour - memory["planned"], memory["prices"].reshape(HOURS_AHEAD, 4)
        shadow_prices = np.append(memory["shadow_prices"][age:], np.zeros(age))
        # An hour's cheapest quarters fill first, so its shadow price raises them to one level (water-filling).
        lifted = (4 * shadow_prices[:, None] + np.sort(prices, axis=1).cumsum(axis=1)) / np.arange(1, 5)
        memory["costs"] = np.maximum(prices, lifted.min(axis=1, keepdims=True)).ravel()

    def _plan(self, now: int, hour: int, plugged: Plugged, most: float) -> None:
        inputs, day, memory, charger = self._inputs, self._day, self._memory, self._settings.charger
        prices = memory["prices"].reshape(HOURS_AHEAD, 4)
        hourly, rest, step = prices.mean(axis=1), len(day.steps) - hour, day.steps[hour]

        fleet = fleet_of(charger, now, plugged.need, plugged.due, plugged.power)
        chargers = max(inputs.chargers, 2 * fleet.sum())
        noise = inputs.learned * np.float32(inputs.chargers / chargers)
        noise[:, IDLE] = 1 - noise[:, IDLE + 1 :].sum(axis=1)
        # Of those that the model rounds to this hour, half are yet to come.
        fleet = fleet / chargers + noise[step - 1] / 2
        fleet[IDLE] = 1 - fleet[IDLE + 1 :].sum()

        unit = inputs.usual_peak
        base = self._market.base(day.start + HOUR * hour).reshape(HOURS_AHEAD, 4).mean(axis=1) / unit
        today = [day.by_step(np.append(np.zeros(hour), series[:rest])) for series in (hourly, base)]
        after = np.minimum(rest + np.arange(charger.max_need + charger.max_slack), HOURS_AHEAD - 1)
        sizes = np.array([self._today.peak(), most, self._smoothing]) / unit
        policy = memory.get("policy", (charger.on_arrival() + charger.allowed / charger.allowed.sum(1)[:, None]) / 2)
        # Without a price on tomorrow's peak, charge would pile up after the day's end. Tomorrow's shadow prices are
        # taken to equal those of today's first plan. That is a fixed point, so the first plan is repeated and averaged.
        tomorrow, first = memory.get("tomorrow", np.zeros(HOURS)), "tomorrow" not in memory
        tuning = self._tuning
        for made in range(tuning.first_plans if first else 1):
            shadow_prices = np.append(np.zeros(rest), np.resize(tomorrow, HOURS_AHEAD - rest))
            terms = LossTerms(
                step, today[0], today[1], (hourly + shadow_prices)[after], chargers / unit, self._weight, *sizes
            )
            policy, level, found = plan(charger, tuning, noise, fleet, policy, terms)
            tomorrow = tomorrow + first * (found - tomorrow) / (made + 1)
        shadow_prices[:rest] = found[day.steps[hour:]]
        if not np.isfinite(shadow_prices).all():
            raise ValueError(f"the plan for the day of {day.date} is not finite; check the prices and the estimate")
        memory.update(policy=policy, level=unit * float(level), tomorrow=tomorrow)
        memory.update(planned=hour, shadow_prices=shadow_prices)

    def _gains(self, now: int, plugged: Plugged, costs: Floats) -> Floats:
        """[V], by how much now is cheaper than the dearest quarter hour that each vehicle would use if it waited."""
        quarter = (now - self._day.start) % HOUR // QUARTER
        costs = costs[quarter + 1 :]
        stay = (plugged.deadline - quarter_end(now)) / QUARTER
        need = 4 * plugged.left[0] / plugged.power - np.maximum(stay - len(costs), 0)
        costs = costs[: max(int(stay.max()) + 1, 1)]
        order = np.argsort(costs, kind="stable")
        had = np.minimum(np.maximum(stay[:, None] - order, 0), 1).cumsum(axis=1)
        dearest = (had < np.minimum(need, had[:, -1])[:, None] - 1e-9).sum(axis=1)
        return costs[order[dearest]] - self._memory["prices"][quarter] + 1e-9
