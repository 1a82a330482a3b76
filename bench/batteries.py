"""A simulated fleet of batteries that flattens measured daily curves: prices, or the load of a charging log."""

import functools
from collections.abc import Callable
from pathlib import Path

import numpy as np

import metacurl_jax as mc
from bench.suite import Case
from metacurl_jax import io, scenarios

_HOUR, _HOURS, _LEVELS = 3600, 24, 7
# The curves are scaled to this typical swing, as a share of the power of the whole fleet.
_SWING = 0.25
_CHARGER_KW = 3.6
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3


def flattening(curves: np.ndarray, first_weekday: int) -> Case:
    """A battery discharges, rests or charges for an hour, and in one hour of ten the household takes a level."""
    level, power, taken = np.arange(_LEVELS)[:, None], np.arange(-1, 2)[None], np.arange(2)
    table = np.clip((level + power)[..., None] - taken, 0, _LEVELS - 1)
    allowed = (level + power >= 0) & (level + power < _LEVELS)
    mdp = mc.MDP(table, np.eye(_LEVELS)[_LEVELS // 2], horizon=_HOURS, allowed=allowed)
    swings = curves - curves.mean(1, keepdims=True)
    targets = -_SWING * swings / swings.std()
    objectives = mc.objectives.stack([mc.objectives.tracking(power + 0.0 * level, target) for target in targets])
    scenario = mc.Scenario(mdp, scenarios.constant([0.9, 0.1], len(curves)), objectives)
    return Case(scenario, agents=100, labels=(first_weekday + np.arange(len(curves))) % 7)


def on_prices(path: Path, column: str | None = None) -> Case:
    """Every whole day of the file, by UTC."""
    prices = io.read_prices(path, price_column=column)
    first, days = _whole_days(prices.start[0], prices.end[-1])
    curves = prices.hourly(first * _HOURS * _HOUR, days * _HOURS).reshape(days, _HOURS)
    if np.isnan(curves).any():
        raise SystemExit(f"{path}: some hours have no price, and the days must follow one another.")
    return flattening(curves, first + _FIRST_WEEKDAY)


def on_load(path: Path) -> Case:
    """The load of a log whose vehicles charge on arrival, on every whole day, by the log's own clock."""
    log = io.read_log(path, io.Clock.as_written())
    first, days = _whole_days(log.plug_in[0], log.plug_in[-1])
    edges = (first * _HOURS + np.arange(days * _HOURS + 1)) * _HOUR
    lengths = np.minimum(log.energy / _CHARGER_KW * _HOUR, log.plug_out - log.plug_in)
    charged = np.array([np.clip(edge - log.plug_in, 0, lengths).sum() for edge in edges])
    return flattening(np.diff(charged).reshape(days, _HOURS), first + _FIRST_WEEKDAY)


def worlds(prices: Path | None, column: str | None, log: Path | None) -> dict[str, Callable[[], Case]]:
    """Each curve that was given, without and with the weekday as a label."""
    cases = {"prices": prices and on_prices(prices, column), "charging load": log and on_load(log)}
    if not any(cases.values()):
        print("\nBatteries on measured curves: skipped. Give --prices FILE, --log FILE or both.")
    found = {}
    for name, case in cases.items():
        if case:
            found |= {name: functools.partial(case._replace, labels=None), f"{name}, weekday labels": case._replace}
    return found


def _whole_days(start: int, end: int) -> tuple[int, int]:
    """The first day between two instants, counted from 1970, and how many there are."""
    first = -(-int(start) // (_HOURS * _HOUR))
    return first, int(end) // (_HOURS * _HOUR) - first
