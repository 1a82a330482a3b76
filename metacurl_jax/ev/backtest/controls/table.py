"""A day under a table of probabilities, as `policy.csv` gives it."""

import numpy as np

from metacurl_jax.ev.backtest.arrivals import state_of
from metacurl_jax.ev.backtest.controls.base import DayInputs, Memory, Plugged
from metacurl_jax.ev.backtest.days import HOUR, Day
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings

_TICKS = 10**6  # Whole millionths, as in `policy.csv`, keep a probability of 0 or 1 exact in a running sum.
_LOSS = 1.0  # A table does not say what a vehicle gains by waiting. A price spread is typical.
_SECOND = 1 / HOUR  # In hours: the tolerance when a need or a slack is rounded.


class TableControl:
    """Each vehicle is looked up at every full hour and when it plugs in, and charges or waits for the rest of the hour.

    The draws depend on nothing but the seed, the time and the vehicles.
    """

    def __init__(self, settings: Settings, inputs: DayInputs, day: Day, memory: Memory) -> None:
        self._settings, self._day, self._memory = settings, day, memory
        self._chances = np.rint(inputs.learned * _TICKS).astype(np.int64)

    def bids(self, now: int, plugged: Plugged, ceiling: float) -> tuple[Floats, float]:
        memory, hour, fleets = self._memory, (now - self._day.start) // HOUR, len(plugged.left)
        if memory.get("hour") != hour:
            start = np.random.default_rng([self._settings.seed, self._day.start + HOUR * hour])
            memory.update(hour=hour, drawn=np.zeros(0, np.int64), on=np.zeros((fleets, 0), bool))
            memory["sum"] = start.integers(_TICKS, size=(fleets, 1))
        same = plugged.number[:, None] == memory["drawn"]
        if (new := ~same.any(axis=1)).any():
            memory["on"] = np.hstack([memory["on"], self._drawn(now, hour, plugged, new)])
            memory["drawn"] = np.append(memory["drawn"], plugged.number[new])
            same = plugged.number[:, None] == memory["drawn"]
        on = memory["on"][:, np.nonzero(same)[1]]
        # Drivers may change their plans within the hour.
        return np.maximum(on * plugged.power, plugged.forced(now)) * (plugged.left > 0), _LOSS

    def _drawn(self, now: int, hour: int, plugged: Plugged, new: np.ndarray) -> np.ndarray:
        need = plugged.left[:, new] / plugged.power[new]
        slack = np.floor((plugged.deadline[new] - now) / HOUR - need + _SECOND)
        state = state_of(self._settings.charger, np.maximum(np.ceil(need - _SECOND), need > 0), slack)
        chances = self._chances[self._day.steps[hour], state]
        if self._settings.independent:
            return np.random.default_rng([self._settings.seed, now, 1]).integers(_TICKS, size=state.shape) < chances
        # Systematic sampling: a vehicle charges if its chance takes a running sum past an integer.
        order = np.argsort(state, axis=1, kind="stable")
        start = self._memory["sum"]
        sums = start + np.take_along_axis(chances, order, axis=1).cumsum(axis=1)
        self._memory["sum"] = sums[:, -1:] % _TICKS
        on = np.empty(state.shape, bool)
        np.put_along_axis(on, order, np.diff(sums // _TICKS, axis=1, prepend=0) > 0, axis=1)
        return on
