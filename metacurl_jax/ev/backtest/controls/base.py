"""The interface of a control: its inputs before a day and during it, and its orders."""

from typing import Any, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.stays import Habits

QUARTERS = 4 * HOURS
SPANS = np.arange(1, QUARTERS + 1) / 4
"""The hours from the start of this quarter hour to the end of it, and of each later one."""

Memory = dict[str, Any]
"""What a control remembers within a day: numbers and arrays, so that it can be kept in a file between calls."""


class MonthInputs(NamedTuple):
    """What the month's peak is steered by. Loads are in kW, and include the base load.

    Attributes:
        number: of the month in which the day begins.
        peaks: [R], each fleet's highest quarter hour in that month so far.
        allowed: [2], the peak that may be reached in that month, and in a later one.
        mean, deviation: [96, 96], for each quarter hour of the day, of the kWh that the vehicles which come from then
            on must have had by the end of it, and of each later one.
    """

    number: int
    peaks: Floats
    allowed: Floats
    mean: NDArray[np.floating]
    deviation: NDArray[np.floating]

    @classmethod
    def unbounded(cls) -> Self:
        """The month's peak is not steered."""
        return cls(0, np.zeros(1), np.full(2, np.inf), np.zeros(0), np.zeros(0))


class DayInputs(NamedTuple):
    """What was learned before a day. It uses nothing from that day, except that a table may use published prices.

    Attributes:
        learned: [24, X], under a table the chance of charging; under live control the law of arrivals.
        congestion: the day's weight of a flat load.
        margin: seconds before the stated departure.
        spread: the usual standard deviation of a day's prices.
        chargers: kW of all the chargers that the law of arrivals stands for.
        usual_load, usual_peak, usual_power: in kW, the mean load, the peak of charging on arrival, and one vehicle's.
        newcomers: [24, HOURS_AHEAD], under a limit, an upper estimate for each step of the kW that later arrivals
            will draw in each hour from then on. It is infinite before the first session.
        arrived: [24], the most kWh that had plugged in by the end of each step, on the days behind that estimate.
        base_reserve: [24], the kW that are kept free at each step, for a base load above its forecast.
        habits: under learned departures.
    """

    learned: NDArray[np.floating]
    congestion: float
    margin: float
    spread: float
    chargers: float
    usual_load: float
    usual_peak: float
    usual_power: float
    newcomers: Floats
    arrived: Floats
    base_reserve: Floats = np.zeros(HOURS)
    month: MonthInputs = MonthInputs.unbounded()
    habits: Habits | None = None


class Plugged(NamedTuple):
    """V vehicles that need charge in any of R fleets, in the order of plugging in. Arrays are [V], but for `left`.

    Attributes:
        number: identifies a vehicle.
        stated, deadline: when it means to leave, and when it is to be full.
        due, latest: when it is to be full even at the cost of a new peak for the day, and for the month. Both are
            the deadline, unless that was forecast.
        energy, left: kWh in all, and [R, V] still to come.
        unknown: whether only its energy so far is known. `ForeseenControl` then replaces its times and energies.
        driver, station: as in `Sessions`.
    """

    number: NDArray[np.int64]
    plug_in: NDArray[np.int64]
    stated: NDArray[np.int64]
    deadline: Floats
    due: Floats
    latest: Floats
    power: Floats
    energy: Floats
    left: Floats
    unknown: NDArray[np.bool_]
    driver: NDArray[np.int64]
    station: NDArray[np.int64]

    @property
    def need(self) -> Floats:
        """[V], the seconds of charge still to come in the first fleet."""
        return HOUR * self.left[0] / self.power

    def by_laxity(self) -> NDArray[np.int64]:
        """Their indices by laxity, which is the time that a vehicle can still wait. The least comes first."""
        return np.argsort(self.stated - self.need, kind="stable")

    def owed(self, now: int, deadline: Floats) -> Floats:
        """[R, V, 96], the kWh that must be given from now to each of `SPANS`, to keep each deadline."""
        later = (deadline - (quarter_end(now) - QUARTER))[:, None] / HOUR - SPANS
        return np.maximum(self.left[..., None] - self.power[:, None] * np.maximum(later, 0), 0)

    def forced(self, now: int, deadline: Floats | None = None) -> Floats:
        """[R, V], the least kW to the end of this quarter hour that keep each deadline."""
        until, deadline = quarter_end(now), self.deadline if deadline is None else deadline
        owed = self.left - self.power * np.maximum(deadline - until, 0) / HOUR
        within = np.maximum(np.minimum(deadline, until) - now, 1e-9)
        return np.minimum(np.maximum(HOUR * owed / within, 0), self.power)


class Control(Protocol):
    """It is called at every quarter hour, and whenever a vehicle plugs in or out."""

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        """[R, V], the kW that each vehicle is to draw while it is not full; and by when to ask again."""
        ...


class Bidder(Protocol):
    """Steers by price, within a day."""

    def bids(self, now: int, plugged: Plugged, ceiling: float) -> tuple[Floats, Floats | float]:
        """[R, V], the kW that it asks for in this quarter hour; and [V], what more would cost, in price spreads."""
        ...


def quarter_end(now: int) -> int:
    return (now // QUARTER + 1) * QUARTER


def allocate(room: Floats | float, wanted: Floats, order: NDArray[np.int64]) -> Floats:
    """Each gets what it wants, in this order, while there is room. With a leading axis of fleets, `room` is [R, 1]."""
    rows: Any = order if wanted.ndim == 1 else (np.arange(len(wanted))[:, None], order)
    given, wanted = np.empty(wanted.shape), wanted[rows]
    given[rows] = np.minimum(np.maximum(room - (wanted.cumsum(axis=-1) - wanted), 0), wanted)
    return given
