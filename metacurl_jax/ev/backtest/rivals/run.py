"""A whole run, as the rivals are given it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import QUARTER, Day
from metacurl_jax.ev.backtest.sessions import Floats, Sessions


class Run(NamedTuple):
    """T days, and the time after them in which the last vehicles finish: Q quarter hours in all.

    Attributes:
        deadline: [S], by when each vehicle is to be full, with the margin of the day on which it came.
        prices: [Q], with the fees.
        base: [Q], the base load.
    """

    days: list[Day]
    sessions: Sessions
    deadline: Floats
    prices: Floats
    base: Floats | float = 0.0

    @property
    def origin(self) -> int:
        return self.days[0].start

    @property
    def edges(self) -> NDArray[np.int64]:
        """[T + 1], the first quarter hour of each day, and of the time after."""
        return np.cumsum([0, *((day.end - day.start) // QUARTER for day in self.days)])

    def peaks(self, load: Floats) -> Floats:
        """[T], with the base load, from the chargers' load [Q]."""
        edges = self.edges
        return np.maximum.reduceat((load + self.base)[: edges[-1]], edges[:-1])
