"""Running means of a fleet and its prices. They scale the loss, so that one congestion weight fits any site."""

from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

import metacurl_jax as mc
from metacurl_jax.envs.charging import HOURS, IDLE, Charger
from metacurl_jax.ev.backtest.tuning import FleetModel


class RunningMeans(NamedTuple):
    """Exponential moving averages over days. Until their memory is full, they are plain means.

    Attributes:
        days: how many were seen.
        spread: the standard deviation of a day's prices.
        arrivals: [X], the kW of the vehicles that arrive in a day in each state.
        at_noon: [X], those of them that arrive in the day's first hour.
    """

    days: NDArray[np.int64]
    spread: NDArray[np.float64]
    arrivals: NDArray[np.float64]
    at_noon: NDArray[np.float64]

    @classmethod
    def unknown(cls, states: int) -> Self:
        """Before the first day."""
        return cls(np.zeros((), np.int64), np.zeros(()), np.zeros(states), np.zeros(states))

    def after(self, prices: NDArray[np.float64], arrivals: NDArray[Any], model: FleetModel) -> Self:
        """With one more day, of prices [24] and arrivals [H, X]."""
        return type(self)(
            self.days + 1,
            self._blend(self.spread, _spread(prices), model.spread_days),
            self._blend(self.arrivals, arrivals.sum(axis=0), model.arrival_days),
            self._blend(self.at_noon, arrivals[0], model.arrival_days),
        )

    def chargers(self, model: FleetModel) -> float:
        """The kW of the chargers that the model stands for.

        They grow with the fleet, so that one charger's law of arrivals stays the same and need not be learned again.
        """
        return max(1.0, model.chargers_per_session * float(self.arrivals.sum()))

    def initial(self, carried: NDArray[Any], model: FleetModel) -> NDArray[np.float32]:
        """[X], the law at the day's start: the vehicles carried over, and the usual arrivals of that hour."""
        fleet = carried + self.at_noon
        fleet[IDLE] = max(self.chargers(model) - fleet.sum(), 0)
        return (fleet / fleet.sum()).astype(np.float32)

    def objective(
        self, prices: NDArray[np.float64], charger: Charger, model: FleetModel, congestion: float, scale: float
    ) -> "mc.objectives.Objective":
        """The next day's loss, given its real or forecast prices [24]."""
        spread = float(self._blend(self.spread, _spread(prices), model.spread_days))
        usual_load = self.usual_load(charger) / self.chargers(model)
        return charger.objective(prices, spread=spread / scale, usual_load=usual_load, congestion=congestion * scale)

    def usual_load(self, charger: Charger) -> float:
        """The mean kW over a day. A floor of one hour's charge keeps it above 0 before the first vehicle."""
        return max(float(self.arrivals @ charger.need), 1.0) / HOURS

    def _blend(self, mean: NDArray[np.float64], today: NDArray[Any] | float, memory: int) -> NDArray[np.float64]:
        return mean + (today - mean) / min(int(self.days) + 1, memory)


def _spread(prices: NDArray[np.float64]) -> float:
    # Of differences, so that a flat price gives exactly 0 and not a rounding error to divide by.
    return float(np.std(prices - prices[0]))
