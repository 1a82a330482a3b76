"""The figures of a backtest, in kW, MWh and money."""

import datetime
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import FIRST_HOUR
from metacurl_jax.ev.backtest.bill import MonthlyBill

# The fleets of a record: timers, of which the one at noon is charging on arrival, and then the learner's policy under
# several draws. The learner learns only from the first draw.
TIMER_HOURS = (FIRST_HOUR, 19, 21, 23, 1, 3)
DRAWS = 8
STRATEGIES = {"on_arrival": 0, "timer": TIMER_HOURS.index(23), "learner": len(TIMER_HOURS)}


class Record(NamedTuple):
    """One day as it was played, with R fleets and K experts. Loads are in multiples of the results' `power`.

    Attributes:
        cost: [R], Σ (price + fee) × load, over the day's hours.
        hours: [R], Σ load.
        peak: [R], the highest mean load in a quarter hour, with the base load.
        load: [3, 24], at each step, for each of `STRATEGIES`.
        observed: [24, 2], idle chargers at each step to which no vehicle came, and to which one did.
        prices: [24], at each step.
        length: the day's hours.
        skipped: whether the learner refused to learn from the day.
        weights, ages, rates: [K].
    """

    cost: NDArray[np.float64]
    hours: NDArray[Any]
    peak: NDArray[Any]
    load: NDArray[np.float32]
    observed: NDArray[np.float32]
    prices: NDArray[np.float64]
    length: NDArray[np.int64]
    skipped: NDArray[np.bool_]
    weights: NDArray[np.float32]
    ages: NDArray[np.float32]
    rates: NDArray[np.float32]


class Bill(NamedTuple):
    """One strategy's money, kWh and peak kW, each [T]; and the money and kWh of its closing charge."""

    cost: NDArray[np.float64]
    energy: NDArray[np.float64]
    peak: NDArray[np.float64]
    closing_cost: float
    closing_energy: float

    def figures(self) -> dict[str, float]:
        cost, energy = self.cost.sum() + self.closing_cost, (self.energy.sum() + self.closing_energy) / 1e3
        figures = {
            "price_per_mwh": cost / energy if energy else 0.0,
            "mean_daily_peak_kw": self.peak.mean(),
            "max_peak_kw": self.peak.max(),
            "energy_mwh": energy,
            "cost": cost,
        }
        return {name: float(f"{value:.10g}") for name, value in figures.items()}


class Details(NamedTuple):
    """The load by the quarter hour, and each day's learned settings.

    Attributes:
        times: [Q], the start of each quarter hour of the days played, in seconds since 1970 on the site's clock.
        prices: [Q], the market's.
        loads: [Q] for each strategy, the chargers' mean kW.
        by_step: [T, 24] for each strategy, the same at each step.
        wanted: the kWh that charging on arrival delivers.
        highest: the learner's most kW at any instant.
        congestion, margin: [T], each day's weight, and its seconds before a stated departure.
        booking_weight: None with no rivals.
        fees, base_load: [Q], per MWh and in kW. None if the site has none.
        vehicles, foreseen: the number of sessions replayed, and of those whose stay and need were forecast. The
            first is None if some days were migrated, as those have no sessions.
    """

    times: NDArray[np.int64]
    prices: NDArray[np.float64]
    loads: dict[str, NDArray[np.float64]]
    by_step: dict[str, NDArray[np.float64]]
    wanted: float
    highest: float
    congestion: NDArray[np.float64]
    margin: NDArray[np.float64]
    booking_weight: float | None
    fees: NDArray[np.float64] | None
    base_load: NDArray[np.float64] | None
    vehicles: int | None
    foreseen: int


class Months(NamedTuple):
    """The bills of the M calendar months that the days touch.

    Attributes:
        dates: [M].
        partial: [M], whether the days cover only part of a month. It pays its peak in full all the same.
        bills: for each strategy.
        saved: [M] for each strategy, against charging on arrival. Energy that was not delivered is no saving.
        demand_charge: for a kW of a month's peak; 0 for none.
    """

    dates: NDArray[np.datetime64]
    partial: NDArray[np.bool_]
    bills: dict[str, MonthlyBill]
    saved: dict[str, NDArray[np.float64]]
    demand_charge: float


@dataclass(frozen=True)
class Results:
    """T days of R fleets; `STRATEGIES` gives the fleet of each strategy.

    Vehicles that still need charge after the last day finish under the coming day's control. That closing charge counts
    in the totals, so that every strategy serves the same vehicles, but in no day's figures and in no peak.

    Attributes:
        dates: [T].
        days: the daily records, stacked on a leading axis.
        power: the kW of one unit of load in them: a charger's, or 1 if each session has its own.
        closing_cost, closing_hours: [R], as in `Record`.
        closing_estimated: how many hours of the closing charge had no price, and took the last day's.
        rivals: `booking`, `hindsight`, under a demand charge `hourly_lp`, and under a limit `least_laxity`.
        details: the load by the quarter hour, and what was learned of the weight and the margin.
        months: each strategy's bill by month.
    """

    dates: list[datetime.date]
    days: Record
    power: float
    closing_cost: NDArray[np.float64]
    closing_hours: NDArray[Any]
    closing_estimated: int
    _: KW_ONLY
    rivals: dict[str, Bill] = field(default_factory=dict)
    details: Details | None = None
    months: Months | None = None

    @property
    def daily_cost(self) -> NDArray[np.float64]:
        """[T, R], in the prices' currency."""
        return self.days.cost * self.power / 1e3

    @property
    def skipped(self) -> int:
        """The days from which the learner refused to learn, because a loss or a gradient was not finite."""
        return int(self.days.skipped.sum())

    @property
    def bills(self) -> dict[str, Bill]:
        """The daily `cost`, `energy` in kWh and `peak` in kW of each strategy."""
        return {name: self._bill(fleet) for name, fleet in STRATEGIES.items()} | self.rivals

    @property
    def strategies(self) -> dict[str, dict[str, float]]:
        """The figures of `on_arrival`, `timer`, `learner` and the `rivals`. `bill` is `cost` plus the peak charges."""
        strategies = {name: bill.figures() for name, bill in self.bills.items()}
        for name, bill in self.months.bills.items() if self.months else ():
            strategies[name]["bill"] = float(f"{strategies[name]['cost'] + bill.peak_charge.sum():.10g}")
        return strategies

    @property
    def shares(self) -> dict[str, float]:
        """The share of hindsight's saving that `learner`, `booking` and `hourly_lp` won. Empty if it saves nothing.

        The saving is on the bill under a demand charge, and otherwise on the price per MWh.
        """
        strategies = self.strategies
        if self.months and self.months.demand_charge:
            base = strategies["on_arrival"]["bill"]
            saved = {name: float(months.sum()) for name, months in self.months.saved.items()}
        else:
            base = strategies["on_arrival"]["price_per_mwh"]
            saved = {name: base - figures["price_per_mwh"] for name, figures in strategies.items()}
        if not (most := saved.get("hindsight", 0)) > 1e-6 * abs(base):
            return {}
        return {name: saved[name] / most for name in ("learner", "booking", "hourly_lp") if name in saved}

    def figures(self, fleet: int) -> dict[str, float]:
        """One fleet's `price_per_mwh`, `mean_daily_peak_kw`, `max_peak_kw`, `energy_mwh` and `cost`."""
        return self._bill(fleet).figures()

    def _bill(self, fleet: int) -> Bill:
        energy, peak = (self.power * values[:, fleet] for values in (self.days.hours, self.days.peak))
        closing = self.closing_cost[fleet] * self.power / 1e3, self.closing_hours[fleet] * self.power
        return Bill(self.daily_cost[:, fleet], energy, peak, *closing)
