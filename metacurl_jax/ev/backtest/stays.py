"""When a vehicle that states nothing will leave, what it needs, and so how long its charge may be put off.

Its law of stay and energy is a weighted sample of ended sessions. Time and charge are counted in steps of half an hour.
"""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats, Sessions
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import StayForecast, Tuning
from metacurl_jax.ev.readers import Clock

Ints = NDArray[np.int64]

STEP = HOUR // 2
_DAY = 24 * HOUR
_CHARGE_STEPS = 48  # A vehicle that has had this many is no longer put off.
_PLANNED_STEPS = 24
_DAY_BEGINS = 4 * HOUR  # An arrival after midnight belongs to the evening before.
_WEEKEND = np.array([0, 0, 1, 1, 0, 0, 0])  # 1970 began on a Thursday.
_OTHER_KIND = np.sum([kind[:, None] != kind for kind in (_WEEKEND, np.roll(_WEEKEND, -1))], axis=0)


class Habits(NamedTuple):
    """What was learned before a day.

    Attributes:
        weights: [J + 2], of the forecasts of `Peers.forecasts`. They sum to 1, and some may be negative.
        risk_price: of a kWh that is missed, in daily price spreads. If it is infinite, nothing is put off.
    """

    weights: Floats
    risk_price: float

    @classmethod
    def initial(cls, tuning: Tuning) -> Self:
        """The driver's forecasts count equally, and no risk is taken."""
        kernels = len(tuning.stays.kernels)
        return cls(np.append(np.full(kernels, 1 / kernels), [0, 0]), np.inf)


class Outlook(NamedTuple):
    """Arrays are [V], and times are seconds since 1970.

    Attributes:
        need: the kWh that a vehicle is expected to take yet; above 0.
        deadline: by when to deliver that, for the best price at the risk. `now + need / power` means at once.
        due: by when to deliver it even at the cost of a new peak.
    """

    need: Floats
    deadline: Floats
    due: Floats


class Peers:
    """The sessions that had ended by `now`, as a sample of what a vehicle may do."""

    def __init__(self, sessions: Sessions, now: int, clock: Clock, tuning: StayForecast) -> None:
        rows = np.flatnonzero(sessions.plug_out <= now)[-tuning.history_sessions :]
        self.count, self._clock, self._tuning = len(rows), clock, tuning
        self._station, self._driver, self._energy = sessions.station[rows], sessions.driver[rows], sessions.energy[rows]
        self._wall = clock.wall(sessions.plug_in[rows])
        self._stay = (sessions.plug_out[rows] - sessions.plug_in[rows]) / HOUR
        self._site = np.arange(self.count)[-tuning.site_sessions :]
        self._kernels = -1 / np.array(tuning.kernels)

    def forecasts(self, plug_in: int, driver: int, station: int) -> tuple[Floats, Floats, Floats]:
        """N stays in hours, their kWh, and [J + 2, N] laws on them.

        They are the driver's by each of J kernels, and the station's and the site's by the first. A driver's law is
        shrunk to the station's, and that to the site's.
        """
        tuning, wall = self._tuning, int(self._clock.wall(plug_in))
        groups = [self._site] + [
            np.flatnonzero(names == name)[-tuning.own_sessions :] if name else self._site[:0]
            for names, name in ((self._station, station), (self._driver, driver))
        ]
        rows = np.concatenate(groups)
        walls, stay = self._wall[rows], self._stay[rows]
        later = ((walls - wall + _DAY // 2) % _DAY - _DAY // 2) / HOUR
        today, weekdays = (wall - _DAY_BEGINS) // _DAY % 7, (walls - _DAY_BEGINS) // _DAY % 7
        distances = [np.abs(later), _OTHER_KIND[today][weekdays], weekdays != today, np.abs(wall - walls) / _DAY]
        logs = self._kernels @ np.array(distances)

        laws, start = np.zeros((3, *logs.shape)), len(self._site)
        like = np.exp(logs[:, :start] - logs[:, :start].max(axis=1, keepdims=True))
        laws[0, :, :start] = like / like.sum(axis=1, keepdims=True)
        for level in (1, 2):
            own = slice(start, start := start + len(groups[level]))
            laws[level] = tuning.prior_sessions * laws[level - 1]
            laws[level, :, own] = np.exp(logs[:, own])
            laws[level] /= laws[level].sum(axis=1, keepdims=True)
        # A long stay ends at a time of day, whenever it began. A short one has a length.
        stay = np.maximum(stay + later * np.minimum(stay / tuning.clock_hours, 1), 0)
        return stay, self._energy[rows], np.concatenate([laws[2], laws[1::-1, 0]])


def blend(weights: Floats, laws: Floats) -> Floats:
    """[N], the weighted sum of the laws, made a law again."""
    law = np.maximum(weights @ laws, 0)
    return law / law.sum()


def still_plugged(steps: int, tuning: StayForecast) -> Floats:
    """[steps, steps + 1], the chance of being there in the middle of a step, for each length of a peer's stay."""
    beyond = (np.arange(steps + 1) - np.arange(steps)[:, None] - 0.5) * STEP / HOUR
    return (1 + np.tanh(beyond / (2 * tuning.blur_hours))) / 2


class Stays:
    """The forecasts of a day that begins at `now`. `spread` is the usual standard deviation of a day's prices."""

    def __init__(
        self, habits: Habits, sessions: Sessions, now: int, clock: Clock, spread: float, settings: Settings
    ) -> None:
        self._habits, self._clock, self._spread, self._tuning = habits, clock, spread, settings.tuning.stays
        self._peers, self._slack = Peers(sessions, now, clock, self._tuning), HOUR * settings.max_slack
        self._delays = np.arange(self._slack // STEP + 1)
        self._plugged = still_plugged(len(self._delays) + _CHARGE_STEPS, self._tuning)
        self._tables: dict[tuple[int, int, int, float], Floats] = {}

    def uptake(self, plug_in: int, driver: int, station: int, power: float) -> Floats:
        """[s, c], the share of its step of charge c that a vehicle is expected to take, if that comes s steps late.

        It is P(stay > s + c, energy > c), and 0 past the greatest delay. To condition on the present is to divide by
        the present entry.
        """
        if (key := (plug_in, driver, station, power)) not in self._tables:
            table = self._tables[key] = np.zeros((2 * len(self._delays), _CHARGE_STEPS + _PLANNED_STEPS))
            if self._peers.count:
                stay, energy, laws = self._peers.forecasts(plug_in, driver, station)
                law, lengths, width = blend(self._habits.weights, laws), len(self._plugged) + 1, _CHARGE_STEPS + 2
                whole, part = np.divmod(np.minimum(energy * (HOUR / STEP / power), _CHARGE_STEPS), 1)
                cells = (np.minimum(np.rint(stay * (HOUR / STEP)), lengths - 1) * width + whole).astype(np.int64)
                joint = np.bincount(
                    np.append(cells, cells + 1), np.append(law - law * part, law * part), lengths * width
                )
                wanting = joint.reshape(lengths, width)[:, :0:-1].cumsum(axis=1)[:, ::-1]
                steps = np.arange(_CHARGE_STEPS)
                table[self._delays, :_CHARGE_STEPS] = (self._plugged @ wanting)[self._delays[:, None] + steps, steps]
        return self._tables[key]

    def outlook(
        self, now: int, plug_in: Ints, driver: Ints, station: Ints, delivered: Floats, power: Floats, prices: Floats
    ) -> Outlook:
        """For V vehicles that are plugged in, and not full after `delivered` kWh.

        `prices` are by the quarter hour from the start of the current hour on the site's clock. Each vehicle may
        charge for some steps, pause once, and then charge until it is full. The plan with the least expected
        cost + risk price × missed energy is taken. Its deadline is "at once" unless the pause comes first.
        """
        charged = HOUR * delivered / power
        put_off, delays = np.maximum(now - plug_in - charged, 0), len(self._delays)
        late = np.minimum(np.rint(put_off / STEP), delays - 1).astype(np.int64)
        done = np.minimum(np.rint(charged / STEP), _CHARGE_STEPS).astype(np.int64)
        uptake = np.zeros((len(power), delays, _PLANNED_STEPS))
        for row, (s, c, *key) in enumerate(
            zip(*(own.tolist() for own in (late, done, plug_in, driver, station, power)), strict=True)
        ):
            table = self.uptake(*key)
            # A vehicle that has outlasted all its peers has no forecast, and so charges at once.
            if table[s, c] > self._tuning.min_chance:
                uptake[row] = table[s : s + delays, c : c + _PLANNED_STEPS] / table[s, c]

        worth = uptake * (1 - self._relative_prices(now, prices) / self._habits.risk_price)
        # [V, s, k]: what a pause of s steps gains if it comes after k steps of charge.
        gains = (worth - worth[:, :1])[..., ::-1].cumsum(axis=2)[..., ::-1]
        first = gains[..., 0]
        pause = np.where(first.max(axis=1) >= gains.max(axis=(1, 2)).clip(1e-9), first.argmax(axis=1), 0)
        taken = uptake.sum(axis=2)
        tolerance = self._tuning.peak_value / self._habits.risk_price
        hold = (taken[:, 1:] > (1 - tolerance + 1e-9) * taken[:, :1]).sum(axis=1) * (taken[:, 0] > 0)
        hold = np.minimum(hold, delays - 1 - late)
        seconds, slack = STEP * np.maximum(taken[:, 0], 1), np.maximum(self._slack - put_off, 0)
        deadline, due = (now + seconds + np.minimum(STEP * steps, slack) for steps in (pause, np.maximum(pause, hold)))
        return Outlook(power * seconds / HOUR, deadline, due)

    def _relative_prices(self, now: int, prices: Floats) -> Floats:
        """[s, c], the mean price in step s + c from now, in spreads above that of the coming 24 hours."""
        spread = self._spread or np.std(prices - prices[0]) or 1
        sums = np.append(0, np.cumsum(prices - prices[: _DAY // QUARTER].mean())) * (QUARTER / STEP / spread)
        edges = self._clock.wall(now) % HOUR + STEP * np.arange(len(self._delays) + _PLANNED_STEPS)
        means = np.diff(np.interp(edges / QUARTER, np.arange(len(sums)), sums))
        return means[self._delays[:, None] + np.arange(_PLANNED_STEPS)]
