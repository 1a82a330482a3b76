"""The site's meter through one day, as a control can know it."""

import numpy as np

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.controls.base import QUARTERS, DayInputs, Memory, Plugged
from metacurl_jax.ev.backtest.days import HOUR, QUARTER, Day, month_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.sessions import Floats, block_load
from metacurl_jax.ev.backtest.settings import Settings


class Today:
    """It takes orders to have been followed, and keeps in `memory` what they drew. Loads are in kW."""

    def __init__(self, settings: Settings, inputs: DayInputs, day: Day, market: Market, memory: Memory) -> None:
        self._settings, self._inputs, self._day, self._market, self._memory = settings, inputs, day, market, memory
        self._quarters, self._hour, self._now, self._at = 4 * len(day.steps), -1, day.start, 0
        self._months = month_of(market.clock, day.start + QUARTER * np.arange(self._quarters + QUARTERS))
        self._base = self._ahead = self._paid = self._allowed = np.zeros(0)

    def read(self, now: int, plugged: Plugged) -> None:
        """Move on to `now`."""
        memory, day, self._now, self._at = self._memory, self._day, now, (now - self._day.start) // QUARTER
        if "load" not in memory:
            memory.update(load=np.zeros((len(plugged.left), self._quarters)), on_arrival=np.zeros(self._quarters))
            memory.update(arrived=0.0, unsure=0.0, seen=np.zeros(0, np.int64))
        same = plugged.number[:, None] == memory["seen"]
        if len(memory["seen"]):
            hours, at = (min(now, memory["until"]) - memory["asked"]) / HOUR, (memory["asked"] - day.start) // QUARTER
            # A vehicle of unknown need that is no longer listed may have been full at any time. What it was offered
            # takes up room in that quarter hour, but does not count as a peak that is paid for.
            kwh, gone = np.minimum(memory["kw"] * hours, memory["left"]), memory["unknown"] & ~same.any(axis=0)
            memory["load"][:, at] += 4 * (kwh @ ~gone)
            memory["unsure"] = (memory["unsure"] + float(kwh[0] @ gone)) * (at == self._at)
        elif memory.get("asked", now) // QUARTER != now // QUARTER:
            memory["unsure"] = 0.0
        new = (plugged.plug_in >= day.start) & ~same.any(axis=1)
        if any_new := new.any():
            start, energy, power = plugged.plug_in[new], plugged.energy[new], plugged.power[new]
            memory["arrived"] += float(energy.sum())
            # A forecast need counts by half, so that this is hardly ever more than the real load.
            end = start + HOUR * energy / power / (1 + plugged.unknown[new])
            memory["on_arrival"] += block_load(start.astype(float), end, power, day.start, self._quarters)
        if any_new or self._at // 4 != self._hour:
            self._look_ahead()

    def ordered(self, plugged: Plugged, kw: Floats, until: int) -> None:
        self._memory.update(
            asked=self._now, until=until, kw=kw, left=plugged.left, seen=plugged.number, unknown=plugged.unknown
        )

    @property
    def quarter_of_day(self) -> int:
        """On the site's clock, from the day's start."""
        return int(4 * self._day.steps[self._hour] + self._at % 4)

    @property
    def arrived(self) -> float:
        """The kWh that have plugged in."""
        return float(self._memory["arrived"])

    @property
    def month_remaining(self) -> float:
        """The share of this month that is still to come."""
        begins, ends = (
            (self._months[self._at] + np.arange(2)).astype("datetime64[M]").astype("datetime64[s]").view(np.int64)
        )
        return float((ends - self._market.clock.wall(self._now)) / (ends - begins))

    def used(self) -> Floats:
        """[R, 1], the kWh that the chargers have drawn in this quarter hour."""
        return self._memory["load"][:, self._at, None] / 4 + self._memory["unsure"]

    def peak(self) -> float:
        """The first fleet's highest quarter hour today, with the base load."""
        return float((self._memory["load"][0] + self._base)[: self._at + 1].max())

    def month_peaks(self) -> Floats:
        """[R], each fleet's highest quarter hour in this month, with the base load."""
        rows = slice(4 * self._hour, self._at + 1)
        return np.maximum((self._memory["load"][:, rows] + self._base[rows]).max(axis=1), self._paid)

    def ceiling(self) -> Floats:
        """[R, 96], the load that adds nothing to the month's peak, in this quarter hour and each coming one."""
        ahead = self._months[self._at : self._at + QUARTERS]
        return np.where(ahead == ahead[0], np.maximum(self.month_peaks(), self._allowed[0])[:, None], self._allowed[1])

    def base_ahead(self) -> Floats:
        """[96], the forecast of the base load from this quarter hour on, with its reserve."""
        return self._ahead[self._at % 4 :][:QUARTERS]

    def base_by_hour(self) -> Floats:
        """[HOURS_AHEAD], the same from this hour on."""
        return self._ahead.reshape(-1, 4).mean(axis=1)

    def headroom(self) -> float:
        """What the limit leaves the chargers now."""
        return self._market.headroom(
            self._now, self._settings.limit, self._inputs.base_reserve[self.quarter_of_day // 4]
        )

    def _look_ahead(self) -> None:
        day, month, market, self._hour = self._day, self._inputs.month, self._market, self._at // 4
        begins, past = day.start + HOUR * self._hour, 4 * self._hour
        forecast = market.base(begins)
        reserve = self._inputs.base_reserve[(day.steps[self._hour] + np.arange(len(forecast)) // 4) % HOURS]
        read = market.base_readings(day.start, past)
        read = np.where(np.isnan(read), market.base(day.start)[:past], read)
        self._base, self._ahead = np.append(read, forecast)[: self._quarters], forecast + reserve

        # `paid` is the month's peak before this hour. It is kept for later days, in case the state is not updated.
        this, memory = self._months[self._at], self._memory
        within = self._months == this
        earlier = np.maximum((this == month.number) * month.peaks, memory["paid"] if memory.get("month") == this else 0)
        self._paid = np.maximum(earlier, (memory["load"][:, :past] + read)[:, within[:past]].max(axis=1, initial=0))
        memory.update(month=this, paid=self._paid)

        allowed, later = month.allowed[int(this != month.number)], month.allowed[1]
        if self._settings.demand_charge:
            # A month's peak is bought in advance only once a day has begun in it.
            building = forecast[:QUARTERS][within[past : past + QUARTERS]].max()
            self._allowed = np.array([max(allowed * within[0], building), 0])
        else:
            on_arrival = (memory["on_arrival"] + self._base)[within[: self._quarters]].max()
            self._allowed = np.array([max(allowed, on_arrival), later])
