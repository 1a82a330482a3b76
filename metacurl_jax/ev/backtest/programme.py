"""The linear programme that serves known stays at the least cost of energy and peaks."""

from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.tuning import Rivals

_ROUNDING = 1e-9


class Unsolved(Exception):
    """The programme is too large, or the solver ran out of time or failed. It may well have a solution."""


class Windows(NamedTuple):
    """[S] each. A vehicle takes its kWh between `start` and `end`, which are seconds from the first quarter hour."""

    start: NDArray[np.int64]
    end: Floats
    energy: Floats
    power: Floats


class Peaks(NamedTuple):
    """The quarter hours fall into G periods. In each, the site's load is at most a common level plus its own excess.

    Attributes:
        period: [Q], rising from 0.
        price: [G], of a kW of excess, in the unit of the prices times hours.
        level_price: the same for the common level. With None, the level is 0.
        most_mean: a bound on the mean excess of all periods but the last.
        paid: [G], the excess that is paid for in any case.
    """

    period: NDArray[np.int64]
    price: Floats
    level_price: float | None = None
    most_mean: float | None = None
    paid: Floats | float = 0.0


class Charges(NamedTuple):
    """An entry for each quarter hour of each window."""

    vehicle: NDArray[np.int64]
    quarter: NDArray[np.int64]
    kwh: Floats


class Schedule(NamedTuple):
    """In kW: the vehicles' `load` [Q], what of it no schedule avoids, the common level, and the `excess` [G]."""

    load: Floats
    unavoidable: Floats
    level: float
    excess: Floats
    charges: Charges


def least_cost(
    windows: Windows, prices: Floats, base: Floats, peaks: Peaks, limit: float | None, tuning: Rivals
) -> Schedule | None:
    """None if no schedule keeps the `limit` and the mean peak. `prices` and the `base` load are [Q].

    Quarter hours between which nothing changes are merged into one slot, which loses nothing. If the programme is still
    large, so are those of an hour that have one price. That, and that the limit holds for a quarter hour's mean, can
    only lower the cost, so it stays a bound on that of any rule.

    Raises:
        Unsolved: if the solver does not finish, since its last iterate is not such a bound.
    """
    quarters, vehicles, periods = len(prices), len(windows.start), len(peaks.price)
    vehicle, quarter, most = _at_full_power(windows, quarters)
    possible = np.bincount(vehicle, most, vehicles)
    energy = np.minimum(windows.energy, possible)
    unavoidable = 4 * np.bincount(quarter, np.maximum((energy - possible)[vehicle] + most, 0), quarters).astype(float)

    for opens in _slot_starts(windows, prices, base, peaks.period):
        firsts = opens[quarter] | (quarter == (windows.start // QUARTER)[vehicle])
        if (variables := int(firsts.sum())) <= tuning.exact_variables:
            break
    if variables > tuning.max_variables:
        raise Unsolved
    slot_of, starts, variable_of = opens.cumsum() - 1, np.flatnonzero(opens), firsts.cumsum() - 1
    slot, slots, capacity = slot_of[quarter[firsts]], len(starts), np.bincount(variable_of, most, variables)
    hours = np.bincount(slot_of) / 4

    # The variables are each vehicle's kWh in each slot, each period's excess, and the level.
    charge, every, level = np.arange(variables), np.arange(slots), variables + periods
    rows = _Rows()
    rows.add(energy, energy, (vehicle[firsts], charge, 1.0))
    under_peak = (every, variables + peaks.period[starts], -hours), (every, np.full(slots, level), -hours)
    rows.add(-np.inf, -np.bincount(slot_of, base) / 4, (slot, charge, 1.0), *under_peak)
    if limit is not None:
        rows.add(-np.inf, np.bincount(slot_of, np.maximum(limit - base, 0)) / 4 * (1 + _ROUNDING), (slot, charge, 1.0))
    if peaks.most_mean is not None:
        counted = np.arange(periods - 1)
        total = len(counted) * peaks.most_mean * (1 + _ROUNDING)
        rows.add(-np.inf, np.array([total]), (0 * counted, variables + counted, 1.0))
    floors = np.zeros(periods) + peaks.paid
    if peaks.level_price is None:
        np.maximum.at(floors, peaks.period, unavoidable + base)
    costs = np.concatenate([prices[starts][slot] - prices.min(), peaks.price, [peaks.level_price or 0]])
    lowest = np.concatenate([np.zeros(variables), floors, [0]])
    highest = np.concatenate([capacity, np.full(periods, np.inf), [0 if peaks.level_price is None else np.inf]])
    if (best := rows.minimise(costs / (np.ptp(prices) or 1), lowest, highest, tuning.max_seconds)) is None:
        return None

    # A slot's energy is spread over its quarters by the room that each has under the peak, so that none passes it.
    kwh, excess = np.maximum(best[:variables], 0), best[variables:level]
    room = np.minimum(best[level] + excess[peaks.period], limit or np.inf) - base - unavoidable
    room = np.maximum(room, _ROUNDING)
    movable = 4 * np.bincount(slot, kwh, slots) - np.bincount(slot_of, unavoidable)
    load = np.maximum(unavoidable + room * (movable / np.bincount(slot_of, room))[slot_of], 0)
    charges = Charges(vehicle, quarter, most * (kwh / np.maximum(capacity, _ROUNDING))[variable_of])
    return Schedule(load, unavoidable, float(best[level]), excess, charges)


def _at_full_power(windows: Windows, quarters: int) -> Charges:
    first = windows.start // QUARTER
    counts = np.maximum(np.minimum(np.ceil(windows.end / QUARTER).astype(np.int64), quarters) - first, 0)
    vehicle = np.repeat(np.arange(len(counts)), counts)
    quarter = np.arange(len(vehicle)) + (first - counts.cumsum() + counts)[vehicle]
    begins = QUARTER * quarter
    seconds = np.minimum(begins + QUARTER, windows.end[vehicle]) - np.maximum(begins, windows.start[vehicle])
    return Charges(vehicle, quarter, np.maximum(seconds, 0) * windows.power[vehicle] / HOUR)


def _slot_starts(windows: Windows, prices: Floats, base: Floats, period: NDArray[np.int64]) -> NDArray[np.bool_]:
    """[2, Q], which quarter hours begin a slot: in the exact programme, and in the one by the hour."""
    opens = np.ones((2, len(prices)), bool)
    opens[:, 1:] = (prices[1:] != prices[:-1]) | (period[1:] != period[:-1])
    opens[0, 1:] |= base[1:] != base[:-1]
    events = np.append(windows.start, windows.end) / QUARTER
    events = np.append(np.floor(events), np.ceil(events)).astype(np.int64)
    opens[0, events[events < len(prices)]] = True
    opens[1, ::4] = True
    return opens


class _Rows:
    """The constraints of a linear programme, lower ≤ A x ≤ upper."""

    def __init__(self) -> None:
        self._entries: list[tuple[Any, Any, Any]] = []
        self._lower, self._upper = np.zeros(0), np.zeros(0)

    def add(self, lower: Floats | float, upper: Floats, *entries: tuple[Any, Any, Any]) -> None:
        """Each entry has rows, counted from the first new one, columns and values."""
        first = len(self._upper)
        self._entries += [(first + rows, columns, np.full(len(rows), values)) for rows, columns, values in entries]
        self._lower, self._upper = np.append(self._lower, np.full(len(upper), lower)), np.append(self._upper, upper)

    def minimise(self, costs: Floats, lowest: Floats, highest: Floats, seconds: float) -> Floats | None:
        """None if no x from `lowest` to `highest` keeps the constraints."""
        rows, columns, values = map(np.concatenate, zip(*self._entries, strict=True))
        order, count = rows.argsort(kind="stable"), len(self._upper)
        matrix = rows[order].searchsorted(np.arange(count + 1)), columns[order], values[order]
        # Called directly, since SciPy's wrapper takes several times as long as a small programme does.
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.setOptionValue("presolve", "off")
        solver.setOptionValue("time_limit", float(seconds))
        form = int(highspy.MatrixFormat.kRowwise), int(highspy.ObjSense.kMinimize), 0.0
        bounds, continuous = (lowest, highest, self._lower, self._upper), np.zeros(len(costs), np.int32)
        solver.passModel(len(costs), count, len(values), *form, costs, *bounds, *matrix, continuous)
        solver.run()
        if (status := solver.getModelStatus()) == highspy.HighsModelStatus.kInfeasible:
            return None
        if status != highspy.HighsModelStatus.kOptimal:
            raise Unsolved
        return np.array(solver.getSolution().col_value)
