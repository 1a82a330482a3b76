"""The logged vehicles under a control, from event to event, in real seconds and kWh."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.controls.base import Control, Plugged
from metacurl_jax.ev.backtest.days import HOUR, QUARTER, Day
from metacurl_jax.ev.backtest.sessions import Floats, Sessions

FULL = 1e-9  # kWh that count as nothing left.


class Replay(NamedTuple):
    """R fleets through a day of H hours.

    Attributes:
        load: [4 H, R], mean kW in each quarter hour.
        left: [R, S], kWh that each session has not been given.
        charged: [S], when each last drew power in the first fleet; 0 if it did not.
        held: [H], kW of the first fleet's vehicles that need charge as each hour begins.
        highest: the first fleet's most kW at any instant.
    """

    load: Floats
    left: Floats
    charged: NDArray[np.int64]
    held: Floats
    highest: float


def replay(control: Control, day: Day, sessions: Sessions, deadline: Floats, left: Floats) -> Replay:
    """The control is shown no vehicle before it plugs in, and is not told when it will really leave."""
    left, hours, charged = left.copy(), len(day.steps), np.zeros(len(deadline), np.int64)
    load, held, highest = np.zeros((4 * hours, len(left))), np.zeros(hours), 0.0
    now, coming = day.start, sessions.between(day.start, day.end).start
    here, unknown = np.flatnonzero(sessions.plug_out[:coming] > now), ~np.isnan(sessions.foreseen)
    plug_outs = np.sort(np.append(sessions.plug_out[sessions.plug_out > now], day.end))
    while now < day.end:
        if (arrived := int(sessions.plug_in.searchsorted(now, side="right"))) > coming:
            here, coming = np.append(here, np.arange(coming, arrived)), arrived
        here = here[(sessions.plug_out[here] > now) & left[:, here].any(axis=0)]
        power, owed, ends = sessions.power[here], left[:, here], deadline[here]
        times, whose = (
            (sessions.plug_in[here], sessions.stated[here], ends, ends, ends),
            (unknown[here], sessions.driver[here], sessions.station[here]),
        )
        plugged = Plugged(here, *times, power, sessions.energy[here], owed, *whose)
        kw, until = control.orders(now, plugged)
        arrival = int(sessions.plug_in[coming]) if coming < len(deadline) else day.end
        leaving = int(plug_outs[plug_outs.searchsorted(now, side="right")])
        until = min(until, arrival, leaving) if len(here) else arrival
        given = np.minimum(kw * ((until - now) / HOUR), owed)
        given = np.where(owed - given < FULL, owed, given)
        left[:, here] = owed - given
        charged[here[given[0] > 0]] = until
        quarter = (now - day.start) // QUARTER
        load[quarter] += given.sum(axis=1) * (HOUR / QUARTER)
        if (now - day.start) % HOUR == 0:
            held[quarter // 4] = power @ (owed[0] > 0)
        now, highest = until, max(highest, float(kw[0].sum()))
    return Replay(load, left, charged, held, highest)
