"""A ceiling on the month's peak, which gives way only to deliver the energy.

For each coming time T, the vehicles that are there and those expected must have had some energy by then. The room under
the ceiling until T, less that energy, is the *spare* energy. If it runs out, the peak rises by the lack over the time
to T. So a kWh that is put off costs the price of the peak over that time, times the chance that it runs out. A vehicle
charges early where that is more than it would save by waiting.

Early in the month a rise costs less, since a later day may bring it in any case.
"""

import numpy as np

from metacurl_jax.ev.backtest.controls.base import QUARTERS, SPANS, Bidder, DayInputs, Plugged, allocate, quarter_end
from metacurl_jax.ev.backtest.controls.today import Today
from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings


class CeilingControl:
    """Gives a bidder what it asks for, as far as the ceiling allows, and adds what should not wait."""

    def __init__(self, bidder: Bidder, settings: Settings, inputs: DayInputs, today: Today) -> None:
        self._bidder, self._inputs, self._today, self._tuning = bidder, inputs, today, settings.tuning.ceiling
        charge = settings.demand_charge
        self._peak_price = 1e3 * charge / (inputs.spread or 1) if charge else self._tuning.unbilled_peak_price

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        today, tuning, until = self._today, self._tuning, quarter_end(now)
        left, power, hours, forced = (
            plugged.left,
            plugged.power,
            (until - now) / HOUR,
            plugged.forced(now, plugged.latest),
        )
        least, most = np.minimum(forced * hours, left), np.minimum(power * hours, left)
        if not (most - least > 1e-9).any():
            return forced, until
        ceiling = today.ceiling()
        asked, loss = self._bidder.bids(now, plugged, float(ceiling[0, 0]))
        base, used = today.base_ahead(), today.used()
        if np.isinf(ceiling[0, 0]) or (
            (asked >= power).all() and (4 * (most.sum(axis=1) + used[:, 0]) + base[0] <= ceiling[:, 0]).all()
        ):
            return asked, until

        # [R, V, T] and [R, T]: the kWh that must be given from now to T, and those that fit under the ceiling.
        owed, remaining = plugged.owed(now, plugged.due), today.month_remaining
        must, room = owed.sum(axis=1), np.maximum(ceiling[:, :1] - base, 0).cumsum(axis=1) / 4 - used
        mean, deviation = self._newcomers(now)

        # What cannot fit by T is spread evenly over the time to T, which raises the peak least. So this quarter hour
        # needs its own room and its part of that. Only what may not be held back any longer counts.
        share = (tuning.share_per_hour + tuning.early_share_per_hour * remaining) * SPANS
        firm = must if (plugged.latest == plugged.due).all() else plugged.owed(now, plugged.latest).sum(axis=1)
        needed = np.minimum(firm, room[:, :1] + (firm + share * mean - room) / (4 * SPANS)).max(axis=1, keepdims=True)

        spare = np.maximum(ceiling - base, 0)[:, 1:].cumsum(axis=1) / 4 - must[:, 1:] - mean[1:]
        spare /= deviation[1:] + tuning.min_deviation_hours * self._inputs.usual_power
        chance = (1 - np.tanh(tuning.steepness * (spare + tuning.early_deviations * remaining) / 2)) / 2
        risk = ((owed[..., 1:] > 0) * (chance / SPANS[1:])[:, None]).max(axis=2) * self._peak_price
        wanted = np.where(risk > loss, most, np.minimum(asked * hours, most))

        # Least laxity first: what is needed, even above the ceiling, and then what is wanted under it.
        order, given = np.argsort(plugged.due - HOUR * left / power, axis=1, kind="stable"), least
        for total, each in ((needed * (needed > room[:, :1]), most), (room[:, :1], wanted)):
            given = given + allocate(total - given.sum(axis=1, keepdims=True), np.maximum(each - given, 0), order)
        return np.where((given >= most - 1e-12) & (left > 0), power, np.maximum(forced, given / hours)), until

    def _newcomers(self, now: int) -> tuple[Floats, Floats]:
        """[T] each. Within this quarter hour there is none to wait for, since each is steered when it comes."""
        month, step = self._inputs.month, self._today.quarter_of_day
        mean, following = month.mean[step, 1:], month.mean[(step + 1) % QUARTERS, :-1]
        return np.append(np.zeros(1), mean + now % QUARTER / QUARTER * (following - mean)), month.deviation[step]
