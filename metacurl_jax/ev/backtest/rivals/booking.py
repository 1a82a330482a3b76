"""The simple rule: on arrival, each vehicle books the quarter hours of its stay that are cheapest at

    price / spread + weight × (load booked + base load) / usual load.

Under a demand charge it books only up to a level, which is a share of the highest load of this month and the last, and
passes that no more than it must. It is given the learner's forecasts, deadlines and limit, and the weight and share
that are best in hindsight.
"""

import heapq
from typing import NamedTuple

import numpy as np

from metacurl_jax.ev.backtest.bill import Billing
from metacurl_jax.ev.backtest.days import HOUR, QUARTER, day_numbers
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.tuning import Rivals

_PAST_DEADLINE = 1e9


class _Request(NamedTuple):
    """A stay, from the quarter hour `first` on: the hours that a vehicle means to be there in each, and really is.

    It books the kWh `expected`, and wants `energy`. `prices` and `base` are the forecasts at its plug-in. With an
    infinite `usual_load`, it heeds neither the load nor the level.
    """

    plug_in: int
    plug_out: int
    first: int
    hours: Floats
    stayed: Floats | None
    prices: Floats
    base: Floats
    usual_load: float
    expected: float
    energy: float
    power: float


class Booked(NamedTuple):
    weight: float
    load: Floats


class Booking:
    """The rule on one run. `spreads` and `usual_loads` [T] are the learner's."""

    def __init__(
        self, run: Run, billing: Billing, market: Market, spreads: Floats, usual_loads: Floats, limit: float | None
    ) -> None:
        self._run, self._billing, self._limit = run, billing, limit
        self._requests = _requests(run, billing, market, spreads, usual_loads, limit is not None)

    def at_peak(self, peak: float, tuning: Rivals) -> Booked:
        """At the cheapest weight tried whose mean daily peak is no higher than `peak`, or failing that the flattest."""
        run = self._run
        tried: list[tuple[bool, float, Booked]] = []

        def excess(log_weight: float) -> float:
            load = self.load(np.exp(log_weight))
            over = run.peaks(load).mean() / peak - 1
            price = float(load @ run.prices / max(load.sum(), 1e-9))
            too_high = over > tuning.peak_tolerance
            tried.append((too_high, over if too_high else price, Booked(float(np.exp(log_weight)), load)))
            return over

        # Step until the peak is bracketed, and then use regula falsi, on the logarithm of the weight.
        least, most = tuning.weight_bounds
        at, high, low = np.log(tuning.initial_weight), None, None
        while peak > 0 and len(tried) < tuning.max_trials and abs(over := excess(at)) > tuning.peak_tolerance:
            high, low = ((at, over), low) if over > 0 else (high, (at, over))
            if high and low:
                at = high[0] + np.clip(high[1] / (high[1] - low[1]), 0.1, 0.9) * (low[0] - high[0])
            elif not least < np.exp(at := at + np.sign(over) * np.log(tuning.weight_factor)) < most:
                break
        if not tried:
            return Booked(tuning.initial_weight, self.load(tuning.initial_weight))
        return min(tried, key=lambda trial: trial[:2])[2]

    def at_least_bill(self, on_arrival: Floats, tuning: Rivals) -> Booked:
        """At the weight and level, or none, that save most on the load `on_arrival`."""
        levels = (*tuning.bill_levels, None)
        tried = (Booked(weight, self.load(weight, level)) for weight in tuning.bill_weights for level in levels)
        return max(tried, key=lambda booked: self._billing.saved(booked.load, on_arrival).sum())

    def load(self, weight: float, share: float | None = None) -> Floats:
        """What was delivered. With no `share`, there is no level."""
        billing, limit = self._billing, self._limit
        booked, drawn, load = np.zeros((3, len(billing.base)))
        # A vehicle that leaves or is full early frees what it had booked. One that is not full asks again.
        freed: list[tuple[int, int, slice, Floats, Floats]] = []
        waiting = [(request.plug_in, number, request) for number, request in enumerate(self._requests)]
        month, seen, peak = 0, 0, 0.0
        while waiting:
            now, number, request = heapq.heappop(waiting)
            while freed and freed[0][0] <= now:
                *_, stay, unused, rate = heapq.heappop(freed)
                booked[stay] -= unused
                drawn[stay] -= rate
            stay = slice(request.first, request.first + len(request.hours))
            site = booked[stay] + request.base
            power = request.power if limit is None else np.clip(limit - request.base - drawn[stay], 0, request.power)
            most = 4 * power * request.hours
            if share is not None and request.usual_load < np.inf:
                if billing.month[stay.start] > month:
                    month = billing.month[stay.start]
                    peak, seen = 0.0, int(billing.month.searchsorted(month - 1))
                peak, seen = (load[seen : stay.start] + billing.base[seen : stay.start]).max(initial=peak), stay.start
                in_time = most * (request.prices < _PAST_DEADLINE / 2)
                if in_time.sum() > 4 * request.expected:
                    most = _under_level(in_time, site, share * peak, 4 * request.expected)
            order = (request.prices + weight / request.usual_load * site).argsort(kind="stable")
            kw = np.empty(len(order))
            kw[order] = _filled(most[order], 4 * request.expected)
            booked[stay] += kw
            if limit is not None:
                drawn[stay] += kw / (4 * np.maximum(request.hours, 1e-9))
            if request.stayed is None and request.expected == request.energy:
                load[stay] += kw
                continue
            rate = kw / (4 * np.maximum(request.hours, 1e-9))
            taken = _filled(kw if request.stayed is None else 4 * rate * request.stayed, 4 * request.energy)
            load[stay] += taken
            after = request.first + int(np.flatnonzero(taken).max(initial=0)) + 1
            full = self._run.origin + QUARTER * after if taken.sum() > 4 * request.energy - 1e-9 else request.plug_out
            heapq.heappush(freed, (min(full, request.plug_out), number, stay, kw - taken, rate * (taken == 0)))
            if request.energy > request.expected and (rest := self._rest(request, kw)):
                heapq.heappush(waiting, (rest.plug_in, number, rest))
        # A load balancer cuts what a base load above its forecast leaves no room for.
        return load if limit is None else np.minimum(load, np.maximum(limit - billing.base, 0))

    def _rest(self, request: _Request, kw: Floats) -> _Request | None:
        """What the booking `kw` leaves of the energy. It is charged at once, from the end of its last quarter hour."""
        origin, last = self._run.origin, int(np.flatnonzero(kw).max(initial=0))
        start = max(origin + QUARTER * (request.first + last), request.plug_in)
        if (start := start + HOUR * request.hours[last : last + 1].sum()) >= request.plug_out:
            return None
        first, energy = int(start - origin) // QUARTER, request.energy - kw.sum() / 4
        hours = _hours(self._run, first, start, request.plug_out)
        base, later = self._billing.base[first : first + len(hours)], np.arange(len(hours), dtype=float)
        plug_in, plug_out = int(start), request.plug_out
        return _Request(plug_in, plug_out, first, hours, None, later, base, np.inf, energy, energy, request.power)


def _requests(
    run: Run, billing: Billing, market: Market, spreads: Floats, usual_loads: Floats, limited: bool
) -> list[_Request]:
    sessions, requests, hour, expected, base_load = run.sessions, [], -1, np.zeros(0), np.zeros(0)
    # Under a limit, a vehicle may book past its deadline as a last resort.
    ends = (
        np.maximum(run.deadline, np.minimum(sessions.stated, sessions.plug_in + HOURS_AHEAD * HOUR))
        if limited
        else run.deadline
    )
    for row, day in enumerate(day_numbers(run.days, sessions.plug_in)):
        plug_in, plug_out = int(sessions.plug_in[row]), int(sessions.plug_out[row])
        first = (plug_in - run.origin) // QUARTER
        if first // 4 != hour:
            hour = first // 4
            expected, base_load = market.expected(run.origin + HOUR * hour), market.base(run.origin + HOUR * hour)
            expected = (expected - expected[0]) / (spreads[day] or np.std(expected - expected[0]) or 1)
        hours = _hours(run, first, plug_in, ends[row])
        ahead = np.arange(len(hours))
        stayed = _hours(run, first, plug_in, ends[row], plug_out) if plug_out < ends[row] else None
        prices, base = (series.take(first % 4 + ahead, mode="clip") for series in (expected, base_load))
        prices += _PAST_DEADLINE * np.maximum(run.origin + QUARTER * (first + ahead) - run.deadline[row], 0)
        base[:1] = billing.base[first]
        figures = usual_loads[day], sessions.expected[row], sessions.energy[row], sessions.power[row]
        requests.append(_Request(plug_in, plug_out, first, hours, stayed, prices, base, *map(float, figures)))
    return requests


def _hours(run: Run, first: int, start: float, end: float, gone: float = np.inf) -> Floats:
    """In each quarter hour from `first` to the instant `end`, the hours after `start` and before `gone`."""
    edges = run.origin + QUARTER * np.arange(first, min(np.ceil((end - run.origin) / QUARTER), len(run.prices)) + 1)
    return np.diff(np.clip(edges, start, min(end, gone))) / HOUR


def _filled(most: Floats, total: float) -> Floats:
    """Each takes its `most`, in order, until they have the `total`."""
    return np.minimum(np.maximum(total - most.cumsum() + most, 0), most)


def _under_level(most: Floats, site: Floats, level: float, total: float) -> Floats:
    """The kW, up to `most`, that fit between `site` and the `level`, which is raised until they add up to `total`."""
    if (room := np.clip(level - site, 0, most)).sum() >= total:
        return room
    levels = np.sort(np.append(site, site + most))
    level = np.interp(total, np.clip(levels[:, None] - site, 0, most).sum(axis=1), levels)
    return np.clip(level - site, 0, most)
