"""Shows a control the forecast of each vehicle that states nothing, in place of its departure and energy."""

import numpy as np

from metacurl_jax.ev.backtest.controls.base import Control, Memory, Plugged
from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.sessions import Floats, Sessions
from metacurl_jax.ev.backtest.stays import Stays


class ForeseenControl:
    """For one fleet. A forecast is made at the plug-in, each full hour, and when its energy is nearly given.

    With `slack`, a vehicle that has been put off sets no new peak for the month until it has waited so many seconds.
    The others draw what they would on arrival, so the month's peak then stays under that of charging on arrival.
    """

    def __init__(
        self, control: Control, stays: Stays, market: Market, memory: Memory, slack: float | None = None
    ) -> None:
        self._slack = slack
        self._control, self._stays, self._market, self._memory = control, stays, market, memory

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        if not plugged.unknown.any():
            return self._control.orders(now, plugged)
        memory, hour = self._memory, self._market.hour_of(now)
        # Rounded, so that no trace of the real energy is left in the difference.
        delivered = (plugged.energy - plugged.left[0]).round(6)
        figures = np.where(plugged.unknown, 0, [plugged.energy, plugged.deadline, plugged.due])
        if memory.get("foreseen_in") == hour:
            rows, before = np.nonzero(plugged.unknown[:, None] & (plugged.number[:, None] == memory["foreseen"]))
            figures[:, rows] = memory["forecasts"][:, before]
        if (ask := plugged.unknown & (figures[0] - delivered < plugged.power * (QUARTER / HOUR + 1e-6))).any():
            whose, prices = (
                (plugged.plug_in[ask], plugged.driver[ask], plugged.station[ask]),
                self._market.expected(hour),
            )
            figures[:, ask] = self._stays.outlook(now, *whose, delivered[ask], plugged.power[ask], prices)
            figures[0, ask] += delivered[ask]
        memory.update(foreseen_in=hour, foreseen=plugged.number, forecasts=figures)
        energy, deadline, due = figures
        latest, put_off = due, now - plugged.plug_in - HOUR * delivered / plugged.power
        if self._slack is not None:
            last = plugged.plug_in + HOUR * energy / plugged.power + self._slack
            latest = np.where(plugged.unknown & (put_off > 1), np.maximum(last, due), due)
        stated = np.where(plugged.unknown, due.astype(np.int64), plugged.stated)
        left = np.where(plugged.unknown, energy - delivered, plugged.left)
        seen = plugged._replace(stated=stated, deadline=deadline, due=due, latest=latest, energy=energy, left=left)
        return self._control.orders(now, seen)


def with_forecasts(sessions: Sessions, stays: Stays, market: Market) -> Sessions:
    """With what is forecast for each at its plug-in."""
    figures = np.zeros((3, len(sessions.energy)))
    for row, plug_in in enumerate(sessions.plug_in.tolist()):
        one, prices = sessions.take(slice(row, row + 1)), market.expected(market.hour_of(plug_in))
        figures[:, row] = np.ravel(
            stays.outlook(plug_in, one.plug_in, one.driver, one.station, np.zeros(1), one.power, prices)
        )
    return sessions._replace(expected=figures[0], foreseen=figures[1], stated=figures[2].astype(np.int64))
