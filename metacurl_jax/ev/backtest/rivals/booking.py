"""The simple rule: on arrival, each vehicle books the quarter hours of its stay that are cheapest at

    price / spread + weight × load booked / usual load.

It is given the learner's price forecast, deadlines and limit, and the weight that is best in hindsight.
"""

import heapq
from typing import NamedTuple

import numpy as np

from metacurl_jax.ev.backtest.days import HOUR, QUARTER, day_numbers
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import HOURS_AHEAD
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings

_PAST_DEADLINE = 1e9


class _Request(NamedTuple):
    """A stay, from the quarter hour `first` on: the hours that a vehicle means to be there in each, and really is."""

    plug_in: int
    plug_out: int
    first: int
    hours: Floats
    stayed: Floats | None
    prices: Floats
    usual_load: float
    energy: float
    power: float


class Booked(NamedTuple):
    weight: float
    load: Floats


def tuned_booking(
    run: Run, market: Market, spreads: Floats, usual_loads: Floats, settings: Settings, peak: float
) -> Booked:
    """At the cheapest weight tried whose mean daily peak is no higher than `peak`, or failing that the flattest."""
    limit, tuning = settings.limit, settings.tuning.rivals
    requests = _requests(run, market, spreads, usual_loads, limit is not None)
    tried: list[tuple[bool, float, Booked]] = []

    def excess(log_weight: float) -> float:
        load = _booked(requests, len(run.prices), np.exp(log_weight), limit)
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
        return Booked(tuning.initial_weight, _booked(requests, len(run.prices), tuning.initial_weight, limit))
    return min(tried, key=lambda trial: trial[:2])[2]


def _requests(run: Run, market: Market, spreads: Floats, usual_loads: Floats, limited: bool) -> list[_Request]:
    sessions, requests, hour, expected = run.sessions, [], -1, np.zeros(0)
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
            expected = market.expected(run.origin + HOUR * hour)
            expected = (expected - expected[0]) / (spreads[day] or np.std(expected - expected[0]) or 1)
        edges = run.origin + QUARTER * np.arange(
            first, min(np.ceil((ends[row] - run.origin) / QUARTER), len(run.prices)) + 1
        )
        hours = np.diff(np.clip(edges, plug_in, ends[row])) / HOUR
        stayed = np.diff(np.clip(edges, plug_in, min(plug_out, ends[row]))) / HOUR if plug_out < ends[row] else None
        prices = expected[np.minimum(first % 4 + np.arange(len(hours)), len(expected) - 1)]
        prices = prices + _PAST_DEADLINE * np.maximum(edges[1:] - QUARTER - run.deadline[row], 0)
        energy, power = float(sessions.energy[row]), float(sessions.power[row])
        requests.append(_Request(plug_in, plug_out, first, hours, stayed, prices, usual_loads[day], energy, power))
    return requests


def _booked(requests: list[_Request], quarters: int, weight: float, limit: float | None) -> Floats:
    """The load that was delivered. A vehicle that leaves early frees what it had booked."""
    booked, drawn, load = np.zeros((3, quarters))
    leaving: list[tuple[int, int, slice, Floats, Floats]] = []
    for number, request in enumerate(requests):
        while leaving and leaving[0][0] <= request.plug_in:
            *_, stay, unused, rate = heapq.heappop(leaving)
            booked[stay] -= unused
            drawn[stay] -= rate
        stay = slice(request.first, request.first + len(request.hours))
        power = request.power if limit is None else np.clip(limit - drawn[stay], 0, request.power)
        order = (request.prices + weight / request.usual_load * booked[stay]).argsort(kind="stable")
        most = (power * request.hours)[order]
        kw = np.empty(len(order))
        kw[order] = 4 * np.minimum(np.maximum(request.energy - most.cumsum() + most, 0), most)
        booked[stay] += kw
        if limit is not None or request.stayed is not None:
            rate = kw / (4 * np.maximum(request.hours, 1e-9))
            drawn[stay] += rate
            if request.stayed is not None:
                kw, unused = 4 * rate * request.stayed, kw - 4 * rate * request.stayed
                heapq.heappush(leaving, (request.plug_out, number, stay, unused, rate * (request.stayed == 0)))
        load[stay] += kw
    return load
