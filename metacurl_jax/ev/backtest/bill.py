"""What a site pays in each calendar month for a load of its chargers: energy, grid fees and the peak.

The building's own energy is the same under every strategy, so it is left out. Its load counts in the peak.

The charge that is still to come when the last day ends counts in the energy and fees of the last month, and in no peak.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.days import QUARTER, Day, month_of
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.sessions import Floats


class MonthlyBill(NamedTuple):
    """[M] each, in the prices' currency but for `peak_kw`, the highest quarter hour of chargers and base load."""

    energy_cost: Floats
    fees: Floats
    peak_kw: Floats
    peak_charge: Floats
    total: Floats


class Billing(NamedTuple):
    """The terms of the bill over Q quarter hours: the P of the days played, then those in which vehicles finish.

    Attributes:
        prices, fees: [Q], per MWh.
        base: [Q], kW.
        estimated: [Q], where the market's price was missing.
        month: [Q], the calendar month on the site's clock, counted from the first.
        played: P.
        months: [M], those that the days played touch.
        partial: [M], whether the days cover only part of one. It pays its peak in full all the same.
        demand_charge: for a kW of a month's peak.
    """

    prices: Floats
    fees: Floats
    base: Floats
    estimated: NDArray[np.bool_]
    month: NDArray[np.int64]
    played: int
    months: NDArray[np.datetime64]
    partial: NDArray[np.bool_]
    demand_charge: float

    @classmethod
    def of(cls, meter: Meter, days: list[Day], hours: int, demand_charge: float | None) -> Self:
        """For `hours` from the first day on. After the last, a missing value takes that day's at the same time."""
        origin, played = days[0].start, (days[-1].end - days[0].start) // QUARTER
        series = np.array([meter.quarters(name, origin, hours) for name in ("prices", "tariff", "base_load")])
        estimated, last_day = np.isnan(series[0]), np.arange(max(played - 4 * HOURS, 0), played)
        closing = series[:, played:]
        np.copyto(closing, series[:, np.resize(last_day, closing.shape[1])], where=np.isnan(closing))
        calendar = month_of(meter.clock, origin + QUARTER * np.arange(-1, 4 * hours + 1)).astype("datetime64[M]")
        months = np.unique(calendar[1 : played + 1])
        partial = np.isin(months, calendar[[0, played + 1]])
        month, (prices, fees, base) = (calendar[1:-1] - months[0]).astype(np.int64), series
        return cls(prices, fees, base, estimated, month, played, months, partial, demand_charge or 0.0)

    @property
    def peak_price(self) -> float:
        """The demand charge in the unit of a linear programme, which is that of the prices times hours."""
        return 1e3 * self.demand_charge

    def bill(self, load: Floats) -> MonthlyBill:
        """Of the chargers' mean kW [Q]."""
        firsts = np.searchsorted(self.month, np.arange(len(self.months)))
        energy, fees = (np.add.reduceat(load * rates / 4e3, firsts) for rates in (self.prices, self.fees))
        peak = np.maximum.reduceat((load + self.base)[: self.played], firsts)
        peak_charge = self.demand_charge * np.maximum(peak, 0)
        return MonthlyBill(energy, fees, peak, peak_charge, energy + fees + peak_charge)

    def saved(self, load: Floats, on_arrival: Floats) -> Floats:
        """[M], against the load `on_arrival`.

        Energy that was not delivered is no saving: it forfeits its share of what charging on arrival adds to the bill.
        """
        ours, theirs, building = (self.bill(kw).total for kw in (load, on_arrival, 0 * load))
        delivered = load.sum() / on_arrival.sum() if on_arrival.any() else 1.0
        return building + delivered * (theirs - building) - ours
