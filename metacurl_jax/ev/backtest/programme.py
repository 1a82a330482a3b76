"""The linear programme that serves known stays at the least cost of energy and peaks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.optimize import linprog

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.tuning import Rivals

_ROUNDING = 1e-9
_INFEASIBLE = 2  # A status of `linprog`.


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
    """

    period: NDArray[np.int64]
    price: Floats
    level_price: float | None = None
    most_mean: float | None = None


class Schedule(NamedTuple):
    """In kW: the vehicles' `load` [Q], what of it no schedule avoids, and the common level."""

    load: Floats
    unavoidable: Floats
    level: float


def least_cost(
    windows: Windows, prices: Floats, base: Floats, peaks: Peaks, limit: float | None, tuning: Rivals
) -> Schedule | None:
    """None if no schedule keeps the `limit` and the mean peak. `prices` and the `base` load are [Q].

    The limit holds for a quarter hour's mean. That, and taking quarters together in a large programme, can only lower
    the cost, so it stays a bound on that of any rule.

    Raises:
        Unsolved: if the solver does not finish, since its last iterate is not such a bound.
    """
    quarters, periods, first = len(prices), len(peaks.price), windows.start // QUARTER
    counts = np.maximum(np.minimum(np.ceil(windows.end / QUARTER).astype(np.int64), quarters) - first, 0)
    owner = np.repeat(np.arange(len(counts)), counts)
    quarter = first[owner] + np.arange(len(owner)) - (counts.cumsum() - counts)[owner]
    most = np.minimum(QUARTER * (quarter + 1), windows.end[owner]) - np.maximum(QUARTER * quarter, windows.start[owner])
    most = most * windows.power[owner] / HOUR
    possible = np.bincount(owner, most, len(counts))
    energy = np.minimum(windows.energy, possible)
    unavoidable = 4 * np.bincount(quarter, np.maximum(energy[owner] - possible[owner] + most, 0), quarters)

    opens = np.ones(quarters, bool)
    if len(owner) > tuning.exact_variables:
        opens[1:] = (np.diff(prices) != 0) | (np.diff(peaks.period) != 0) | (np.arange(1, quarters) % 4 == 0)
    slot_of, starts = opens.cumsum() - 1, np.flatnonzero(opens)
    pairs = np.flatnonzero(np.diff(owner * quarters + slot_of[quarter], prepend=-1))
    if len(pairs) > tuning.max_variables:
        raise Unsolved
    owner, slot, most = owner[pairs], slot_of[quarter[pairs]], np.add.reduceat(most, pairs)

    # The variables are each vehicle's kWh in each slot, each period's excess, and the level.
    hours, used, floors = np.diff(starts, append=quarters) / 4, np.add.reduceat(base, starts) / 4, np.zeros(periods)
    charged = _sums(slot, len(starts))
    rows = [[charged, -(_sums(peaks.period[starts], periods) * hours).T, sparse.csr_array(-hours[:, None])]]
    caps = [-used]
    if limit is not None:
        rows.append([charged, None, None])
        caps.append(np.add.reduceat(np.maximum(limit - base, 0), starts) / 4 * (1 + _ROUNDING))
    if peaks.most_mean is not None:
        rows.append([None, sparse.csr_array(np.append(np.ones(periods - 1), 0)[None]), None])
        caps.append(np.array([(periods - 1) * peaks.most_mean * (1 + _ROUNDING)]))
    if peaks.level_price is None:
        np.maximum.at(floors, peaks.period, unavoidable + base)
    costs = np.concatenate([prices[starts][slot] - prices.min(), peaks.price, [peaks.level_price or 0]])
    highest = np.concatenate([most, np.full(periods, np.inf), [0 if peaks.level_price is None else np.inf]])
    result = linprog(
        costs / (np.ptp(prices) or 1),
        A_ub=sparse.block_array(rows),
        b_ub=np.concatenate(caps),
        A_eq=sparse.hstack([_sums(owner, len(counts)), sparse.csr_array((len(counts), periods + 1))]),
        b_eq=energy,
        bounds=np.column_stack([np.concatenate([0 * most, floors, [0]]), highest]),
        method="highs-ds",
        options={"time_limit": tuning.max_seconds},
    )
    if result.status == _INFEASIBLE:
        return None
    if not result.success:
        raise Unsolved
    load = (np.bincount(slot, result.x[: len(owner)], len(starts)) / hours)[slot_of]
    return Schedule(np.maximum(load, 0), unavoidable.astype(float), float(result.x[-1]))


def _sums(groups: NDArray[np.int64], count: int) -> sparse.csr_array:
    """The matrix that adds up a vector's entries by group."""
    return sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))), shape=(count, len(groups)))
