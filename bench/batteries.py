"""A simulated fleet of batteries that flattens measured daily curves: prices, a charging log's load, or a grid's."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import metacurl_jax as mc
from bench.suite import Case
from metacurl_jax import io, scenarios

_HOUR, _HOURS, _WEEK = 3600, 24, 7
_CHARGER_KW = 3.6
# 1 January 1970 was a Thursday.
_FIRST_WEEKDAY = 3
# In one hour of ten the household takes a level.
_TAKEN = np.array([0.9, 0.1])


class Curves(NamedTuple):
    """Each day's curve `[T,N]`, label and covariates `[T,N,D]`, and the batteries' levels.

    The curves are scaled to the typical `swing`, as a share of the power of the whole fleet.
    """

    values: np.ndarray
    labels: np.ndarray
    covariates: np.ndarray | None = None
    levels: int = 7
    swing: float = 0.25

    @property
    def targets(self) -> np.ndarray:
        swings = self.values - self.values.mean(1, keepdims=True)
        return -self.swing * swings / swings.std()

    def problem(self, target: Any) -> tuple[np.ndarray, mc.objectives.Objective]:
        """A day's law and objective."""
        return _TAKEN, mc.objectives.tracking(np.tile(np.arange(-1.0, 2), (self.levels, 1)), target)

    def case(self, labelled: bool = True) -> Case:
        """A battery discharges, rests or charges for an hour."""
        after = np.arange(self.levels)[:, None] + np.arange(-1, 2)
        table, allowed = (
            np.clip(after[..., None] - np.arange(2), 0, self.levels - 1),
            (after >= 0) & (after < self.levels),
        )
        mdp = mc.MDP(table, np.eye(self.levels)[self.levels // 2], horizon=_HOURS, allowed=allowed)
        objectives = mc.objectives.stack([self.problem(target)[1] for target in self.targets])
        scenario = mc.Scenario(mdp, scenarios.constant(_TAKEN, len(self.values)), objectives)
        return Case(scenario, agents=100, labels=self.labels if labelled else None)


def of_prices(path: Path, column: str | None = None) -> Curves:
    """Every whole day of the file, by UTC."""
    prices = io.read_prices(path, price_column=column)
    first, days = _whole_days(prices.start[0], prices.end[-1])
    curves = prices.hourly(first * _HOURS * _HOUR, days * _HOURS).reshape(days, _HOURS)
    if np.isnan(curves).any():
        raise SystemExit(f"{path}: some hours have no price, and the days must follow one another.")
    return Curves(curves, (first + _FIRST_WEEKDAY + np.arange(days)) % _WEEK)


def of_load(path: Path) -> Curves:
    """The load of a log whose vehicles charge on arrival, on every whole day, by the log's own clock."""
    log = io.read_log(path, io.Clock.as_written())
    first, days = _whole_days(log.plug_in[0], log.plug_in[-1])
    edges = (first * _HOURS + np.arange(days * _HOURS + 1)) * _HOUR
    lengths = np.minimum(log.energy / _CHARGER_KW * _HOUR, log.plug_out - log.plug_in)
    charged = np.array([np.clip(edge - log.plug_in, 0, lengths).sum() for edge in edges])
    return Curves(np.diff(charged).reshape(days, _HOURS), (first + _FIRST_WEEKDAY + np.arange(days)) % _WEEK)


def of_demand(path: Path) -> Curves:
    """From a CSV file with a row for each hour, in order: `local_date`, `demand_mw`, `temperature_c` and `holiday`.

    A day of 23 or 25 hours is stretched to 24. The label is the weekday, or 7 on a holiday.
    """
    table = pd.read_csv(
        path, usecols=["local_date", "demand_mw", "temperature_c", "holiday"], parse_dates=["local_date"]
    )
    days = table.groupby("local_date")
    if table.isna().any(axis=None) or not days.size().between(_HOURS - 1, _HOURS + 1).all():
        raise SystemExit(f"{path}: some hours are missing, and every day must be whole.")
    demand, temperature = (
        np.array([np.interp(np.linspace(0, len(day) - 1, _HOURS), np.arange(len(day)), day) for _, day in days[name]])
        for name in ("demand_mw", "temperature_c")
    )
    holiday = days["holiday"].first()
    return Curves(demand, np.where(holiday, _WEEK, holiday.index.day_of_week), temperature[..., None], 13, 0.45)


def measured(prices: Path | None, column: str | None, log: Path | None, demand: Path | None) -> dict[str, Curves]:
    """Each curve that was given."""
    found = {"prices": prices and of_prices(prices, column), "charging load": log and of_load(log)}
    found["demand"] = demand and of_demand(demand)
    if not any(found.values()):
        print("\nBatteries on measured curves: skipped. Give --prices FILE, --log FILE or --demand FILE.")
    return {name: curves for name, curves in found.items() if curves}


def worlds(curves: dict[str, Curves]) -> dict[str, Callable[[], Case]]:
    """Those with no covariates, without and with the weekday as a label."""
    return {
        name + suffix: functools.partial(own.case, bool(suffix))
        for name, own in curves.items()
        for suffix in ("", ", weekday labels")
        if own.covariates is None
    }


def _whole_days(start: int, end: int) -> tuple[int, int]:
    """The first day between two instants, counted from 1970, and how many there are."""
    first = -(-int(start) // (_HOURS * _HOUR))
    return first, int(end) // (_HOURS * _HOUR) - first
