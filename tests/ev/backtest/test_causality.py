"""Under learned departures, nothing that a live site has yet to see changes the load."""

import dataclasses
import functools

import numpy as np
import pytest

from metacurl_jax.backtest import Settings, backtest
from tests.ev.reference import FIRST, NOON, SMALL, greedy, market, site

pytestmark = pytest.mark.slow
DAYS = 12
CUT = NOON + (DAYS - 2) * 86_400 + 13 * 3600
QUARTERS = (CUT - NOON) // 900
FLAGS = {
    "table": {},
    "live": {"control": "live"},
    "table, charge, limit": {"demand_charge": 5, "limit": 50},
    "live, charge": {"control": "live", "demand_charge": 5},
    "live, limit": {"control": "live", "limit": 50},
}


def residents():
    """They come on the half hour, so that some come together. Days begin at 23:00, while they are plugged in."""
    log = site(DAYS, 8, arrive=(4, 9), stay=(12, 14), grain=1800)
    drivers = np.array([f"d{at % 8}" for at in range(len(log.energy))], object)
    return sort(dataclasses.replace(log, driver=drivers, energy=log.energy / 2))


def sort(log):
    """As the reader does."""
    order = np.lexsort((log.energy, log.plug_out, log.plug_in))
    fields = ("plug_in", "plug_out", "energy", "power", "driver")
    return dataclasses.replace(log, **{name: getattr(log, name)[order] for name in fields})


def building():
    prices = market(DAYS + 4, seed=1, step=900)
    return dataclasses.replace(prices, value=prices.value / 5)


def loads(case, log, base_load):
    settings = Settings(day_start=23, day_ahead=True, departures="learned", **SMALL, **FLAGS[case])
    days = {"first": FIRST, "last": FIRST.replace(day=DAYS - 1)}
    results = backtest(log, market(DAYS + 4), greedy, settings, **days, rivals=False, base_load=base_load)
    return {name: np.append(np.zeros(4 * 11), kw) for name, kw in results.details.loads.items()}


@functools.cache
def usual(case):
    return loads(case, residents(), building())


def assert_parts_at(quarter, one, other):
    np.testing.assert_array_equal(one["learner"][:quarter], other["learner"][:quarter])
    assert np.any(one["learner"] != other["learner"])


@pytest.mark.parametrize("case", FLAGS)
def test_a_later_plug_out_and_base_load_change_nothing_before(case):
    log, base = residents(), building()
    there = (log.plug_in < CUT) & (log.plug_out > CUT)
    plug_out = np.where(there, CUT + 60 * np.arange(len(there))[::-1], log.plug_out)
    base = dataclasses.replace(base, value=base.value + 20 * (base.start >= CUT))
    assert_parts_at(QUARTERS, usual(case), loads(case, sort(dataclasses.replace(log, plug_out=plug_out)), base))
    assert np.abs(usual(case)["learner"] - usual(case)["on_arrival"])[QUARTERS - 96 : QUARTERS].sum() > 20


@pytest.mark.parametrize("case", FLAGS)
def test_the_energy_of_a_vehicle_changes_nothing_until_it_is_full(case):
    """Those that are there at the cut need more than their power gives until then, even if they never wait."""
    log = residents()
    there = (log.plug_in < CUT) & (log.plug_out > CUT)
    enough = log.power * (CUT - log.plug_in) / 3600
    one, other = (
        loads(case, sort(dataclasses.replace(log, energy=np.where(there, enough + more, log.energy))), building())
        for more in (0.1, 100 - np.arange(len(there)) % 8)
    )
    np.testing.assert_allclose(one["learner"][:QUARTERS], other["learner"][:QUARTERS], atol=1e-5)
    assert np.any(one["on_arrival"] != other["on_arrival"])
