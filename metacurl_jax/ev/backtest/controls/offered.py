"""What a charger can offer: nothing, or at least its lowest current."""

from collections.abc import Callable

import numpy as np

from metacurl_jax.ev.backtest.controls.base import Control, Plugged, allocate, quarter_end
from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.replay import FULL
from metacurl_jax.ev.backtest.sessions import Floats

_KW_PER_AMPERE = 1.4 / 6  # 230 V, rounded up.
_MOST_ON_ONE_PHASE = 7.7  # kW: 32 A at 240 V.


def least_offer(power: Floats, amperes: float) -> Floats:
    """The fewest kW above 0. A vehicle that draws more than one phase gives is taken to use three."""
    return np.minimum(np.round(amperes * _KW_PER_AMPERE * np.where(power > _MOST_ON_ONE_PHASE, 3, 1), 9), power)


class OfferedControl:
    """Raises each order that is too small, and takes the difference from vehicles that can wait.

    If they have too little to spare, the order is dropped, unless its vehicle cannot wait and the limit has room.
    `headroom` gives the kW that the limit leaves at an instant.
    """

    def __init__(self, control: Control, amperes: float, headroom: Callable[[int], float] | None) -> None:
        self._control, self._amperes, self._headroom = control, amperes, headroom

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        kw, until = self._control.orders(now, plugged)
        if not ((kw > 0) & (kw < plugged.power)).any():
            return kw, until
        least, order, kw = least_offer(plugged.power, self._amperes), plugged.by_laxity(), kw * (kw > 1e-9)
        for fleet in np.flatnonzero(((kw > 0) & (kw < least)).any(axis=1)):
            # One that is about to be full draws the same energy at any higher power, and has none to spare.
            filling = (kw[fleet] > 0) & (kw[fleet] * (quarter_end(now) - now) / HOUR >= plugged.left[fleet] - FULL)
            wanted = np.maximum(kw[fleet], filling * least)
            kept = np.where(filling, wanted, np.minimum(plugged.forced(now, plugged.latest)[fleet], wanted))
            offered = _offered(wanted, least, kept * (kept > 1e-9), order)
            if self._headroom and offered.sum() > self._headroom(now):
                offered = _offered(kw[fleet], least, 0 * kept, order)
            kw[fleet] = offered
        return kw, until


def _offered(kw: Floats, least: Floats, kept: Floats, order: np.ndarray) -> Floats:
    """No order falls below `kept`. The sum rises only for that."""
    floor = (kw > 0) * np.maximum(least, kept)
    for vehicle in order[((kw < least) & (kept == 0))[order]][::-1]:
        if floor.sum() > kw.sum():
            floor[vehicle] = 0
    return floor + allocate(kw.sum() - floor.sum(), np.maximum(kw - floor, 0) * (floor > 0), order)
