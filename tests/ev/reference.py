"""Simulated sites on UTC, and plain rules to hold the backtest against: minute by minute, or by a convex solver."""

import datetime as dt
from pathlib import Path

import cvxpy as cp
import numpy as np

import metacurl_jax as mc
from metacurl_jax.backtest import Settings, backtest
from metacurl_jax.io import Clock, Log, Prices

FIRST = dt.date(2023, 5, 1)
NOON = int(dt.datetime(2023, 5, 1, 12, tzinfo=dt.UTC).timestamp())
SMALL = {"max_need": 5, "max_slack": 12}


def site(days=6, per_day=10, seed=0, *, arrive=(3, 10), stay=(8, 12), grain=60, early=None):
    """Vehicles of three powers, which `arrive` so many hours after noon. Drivers leave up to `early` hours early."""
    rng, count = np.random.default_rng(seed), days * per_day
    start = np.sort(np.repeat(24 * np.arange(days), per_day) + rng.uniform(*arrive, count))
    start, length = ((3600 * hours // grain * grain).astype(int) for hours in (start, rng.uniform(*stay, count)))
    power = rng.choice([3.6, 7.2, 11.0], count)
    energy = power * length / 3600 * rng.uniform(0.05, 0.4, count)
    end = NOON + start + length
    stated = None if early is None else end + 3600 * rng.uniform(-1, early, count) // 60 * 60
    return Log(Path("log.csv"), NOON + start, end, energy, {}, power=power, stated_departure=stated)


def market(days=12, seed=0, step=3600):
    """From the midnight before the first noon: dear in the evening, and cheap at night."""
    start = NOON - 12 * 3600 + step * np.arange(days * 86_400 // step)
    value = 50 + 15 * np.cos((start % 86_400 / 3600 - 16) * np.pi / 12)
    value += np.random.default_rng(seed).normal(0, 2, len(start))
    return Prices(Path("prices.csv"), start, start + step, value.round(2), Clock.of_zone("UTC"))


def greedy(mdp):
    return mc.greedy_md_curl(mdp, 0.25)


def run(log, prices, days=6, rivals=True, **flags):
    departures = "real" if log.stated_departure is None else "stated"
    settings = Settings(**{"day_start": 12, "departures": departures, **SMALL} | flags)
    last = FIRST + dt.timedelta(days - 1)
    return backtest(log, prices, greedy, settings, first=FIRST, last=last, rivals=rivals)


def least_laxity(log, limit, quarters):
    """kW by the quarter hour, and the kWh left. With no limit, it is charging on arrival."""
    left, load = log.energy.copy(), np.zeros(15 * quarters)
    for minute in range(len(load)):
        now, room = NOON + 60 * minute, limit
        here = np.flatnonzero((log.plug_in <= now) & (now < log.plug_out) & (left > 0))
        for vehicle in sorted(here, key=lambda at: log.plug_out[at] - 3600 * left[at] / log.power[at]):
            kw = min(room, log.power[vehicle], 60 * left[vehicle])
            left[vehicle], room, load[minute] = left[vehicle] - kw / 60, room - kw, load[minute] + kw
    return load.reshape(-1, 15).mean(axis=1), left


def booking(log, prices, weight):
    """kW by the quarter hour, for stays of whole quarters. `prices` and `weight` are each vehicle's."""
    load = np.zeros(prices.shape[1])
    for at in np.lexsort((log.energy, log.plug_out, log.plug_in)):
        left, first, end = 4 * log.energy[at], (log.plug_in[at] - NOON) // 900, (log.plug_out[at] - NOON) // 900
        for quarter in sorted(range(first, end), key=lambda quarter: prices[at, quarter] + weight[at] * load[quarter]):
            kw = min(left, log.power[at])
            load[quarter], left = load[quarter] + kw, left - kw
    return load


def least_cost(log, prices, days, peak):
    """Of all the energy, at `prices` by the quarter hour, with this mean daily peak."""
    starts = NOON + 900 * np.arange(len(prices))
    present = np.clip(
        np.minimum(log.plug_out[:, None], starts + 900) - np.maximum(log.plug_in[:, None], starts), 0, None
    )
    kwh = cp.Variable(present.shape, bounds=[0 * present, log.power[:, None] * present / 3600])
    load = 4 * cp.sum(kwh, axis=0)
    peaks = [cp.max(load[96 * day : 96 * day + 96]) for day in range(days)]
    constraints = [cp.sum(kwh, axis=1) == log.energy, sum(peaks) <= days * peak]
    return cp.Problem(cp.Minimize(load @ prices / 4e3), constraints).solve(solver="HIGHS")
