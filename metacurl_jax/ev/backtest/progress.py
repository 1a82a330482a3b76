"""What a fleet carries from one day to the next."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.controls.base import DayInputs
from metacurl_jax.ev.backtest.days import ONE_DAY
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.sessions import Floats, Sessions


class DayRecord(NamedTuple):
    """One day of H hours. The R fleets are the learner's, one for each draw, and under a limit least-laxity-first's.

    Attributes:
        load: [4 H, R], mean kW in each quarter hour.
        peak, on_arrival: the highest of those with the base load, of the first fleet and of charging on arrival.
        highest: the first fleet's most kW at any instant.
        congestion, margin, spread, usual_load: as in the day's `DayInputs`.
        observed, skipped, weights, ages, rates: as in `Record`.
        habits: the day's weights and risk price, under learned departures.
    """

    load: Floats
    peak: float
    on_arrival: float
    highest: float
    congestion: float
    margin: float
    spread: float
    usual_load: float
    observed: NDArray[np.float32]
    skipped: NDArray[np.bool_]
    weights: NDArray[np.float32]
    ages: NDArray[np.float32]
    rates: NDArray[np.float32]
    habits: Floats = np.zeros(0)


class MigratedDays(NamedTuple):
    """The first T days of a fleet whose state was of version 1. They have figures, but no sessions.

    Attributes:
        cost, hours, peak, length: as in `Record`, stacked.
        load: [Q, R], kW by the quarter hour from the first day on. It runs past the T days, until the vehicles that
            were left from them are full. Within the T days, only the fleets of `STRATEGIES` have one.
    """

    cost: Floats
    hours: NDArray[np.int64]
    peak: NDArray[np.int64]
    length: NDArray[np.int64]
    load: Floats


class Progress(NamedTuple):
    """A fleet between two days. It keeps all sessions and prices, because the rivals are tuned to the whole run.

    Attributes:
        first: the first day played.
        records: one for each day played.
        learner: the learner's state.
        left: [R, S], the kWh that each session has not been given.
        charged: [S], when each last drew power in the first fleet; 0 if it never did.
        meter: from before the first day to after the coming one.
        inputs: for the coming day.
        fit: under learned departures, the `Fit` of their forecast.
    """

    first: datetime.date
    records: tuple[DayRecord, ...]
    learner: Any
    means: RunningMeans
    sessions: Sessions
    left: Floats
    charged: NDArray[np.int64]
    meter: Meter
    inputs: DayInputs = None  # type: ignore[assignment]  # `Steering.prepared` works them out from the rest.
    migrated: MigratedDays | None = None
    fit: Any = None

    @property
    def coming(self) -> datetime.date:
        """The first day not yet played."""
        return self.first + len(self.records) * ONE_DAY

    @property
    def migrated_days(self) -> int:
        """How many of the first days were played by a state of version 1."""
        return len(self.migrated.cost) if self.migrated else 0

    def daily(self, name: str) -> NDArray[Any]:
        """One field of the records, with a leading axis of days; for `load`, of quarter hours."""
        days = [getattr(record, name) for record in self.records]
        if name == "load":
            return np.concatenate(days)
        # The number of experts may change with an upgrade. Days with fewer are padded with zeros.
        width = max(np.size(day) for day in days)
        return np.stack([day if np.size(day) == width else np.pad(day, (0, width - len(day))) for day in days])
