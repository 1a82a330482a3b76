"""The daily loop: prepare the control, replay the day's vehicles under it, and update the learner."""

import datetime
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

import metacurl_jax as mc
from metacurl_jax.envs.charging import HOURS, IDLE, POWER
from metacurl_jax.ev.backtest import multiplier
from metacurl_jax.ev.backtest.arrivals import arrivals_of, fleet_of
from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.controls.base import DayInputs
from metacurl_jax.ev.backtest.controls.limit import LeastLaxity, expected_newcomers
from metacurl_jax.ev.backtest.controls.metered import MeteredControl
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, Day, days_of, require_prices
from metacurl_jax.ev.backtest.learning import FleetLearner, law_of
from metacurl_jax.ev.backtest.margin import margin_after
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.progress import DayRecord, Progress
from metacurl_jax.ev.backtest.replay import Replay, replay
from metacurl_jax.ev.backtest.results import DRAWS
from metacurl_jax.ev.backtest.sessions import Floats, Sessions, block_load, deadlines, sessions_of, with_powers
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.readers import Log, Prices

Track = Callable[[list[Day]], Iterable[Day]]

# Prices are kept this far past the last day, for the vehicles that are still charging and for live use.
_DAYS_KEPT_AHEAD = 3


class Steering:
    """A learner in charge of a fleet. `make_learner` builds it, and `settings` come from `resolve_days`."""

    def __init__(self, make_learner: Callable[[mc.MDP], mc.Learner], settings: Settings) -> None:
        self.settings, self.fleet_learner = settings, FleetLearner(make_learner, settings)
        # Only a table is random, and the guard of a limit works on a single fleet.
        self.draws = DRAWS if settings.control == "table" and settings.limit is None else 1

    def days(self, prices: Prices, first: datetime.date, last: datetime.date) -> list[Day]:
        assert self.settings.day_start is not None
        return days_of(prices, first, last, self.settings.day_start)

    def begin(self, log: Log, meter: Meter, first: datetime.date) -> Progress:
        """Before the first day, with every charger idle."""
        means, (day,) = RunningMeans.unknown(self.settings.charger.states), self.days(meter.prices, first, first)
        kept = meter.kept(None, day.start, day.start, day.end)
        congestion = self._congestion(np.zeros((2, 0)))
        state = self.fleet_learner.first_state(means, day, Market(kept, self.settings, day.start, day.end), congestion)
        sessions, left = Sessions.none(), np.zeros((self.draws + (self.settings.limit is not None), 0))
        inputs = self.day_inputs(
            state, means, sessions, left, np.zeros((2, 0)), congestion, day, log.stated_departure is not None
        )
        return Progress(first, (), state, means, sessions, left, np.zeros(0, np.int64), kept, inputs)

    def advance(
        self, progress: Progress, log: Log, meter: Meter, last: datetime.date, *, track: Track = iter
    ) -> Progress:
        """Play the days not yet played, up to `last`. `track` may wrap them in a progress bar."""
        if last < progress.coming:
            return progress
        *days, after = self.days(meter.prices, progress.coming, last + ONE_DAY)
        require_prices(meter.prices, days)
        meter.require_no_gap(days[0].start, after.start)
        (first,) = self.days(progress.meter.prices, progress.first, progress.first)
        kept = meter.kept(progress.meter, first.start, days[0].start, after.start + _DAYS_KEPT_AHEAD * HOURS * HOUR)
        progress, market = progress._replace(meter=kept), Market(kept, self.settings, days[0].start, after.end)
        logged = sessions_of(log, self.settings)
        for day, following in zip(track(days), [*days[1:], after], strict=True):
            new = with_powers(
                logged.take(logged.between(day.start, day.end)), progress.sessions, day.start, self.settings.tuning.site
            )
            progress = self._play_day(progress, day, new, following, market, log.stated_departure is not None)
        return progress

    def chances(self, progress: Progress) -> Floats | None:
        """[24, X], the coming day's table of the probability of charging. None under live control."""
        return np.asarray(progress.inputs.learned, float) if self.settings.control == "table" else None

    def arrival_chances(self, progress: Progress) -> Floats:
        """[24], the learner's estimate at each step that a vehicle comes to an idle charger."""
        return 1 - law_of(self.fleet_learner.learner, progress.learner)[:, IDLE]

    def play(self, inputs: DayInputs, day: Day, market: Market, sessions: Sessions, left: Floats) -> Replay:
        """One day of every fleet."""
        settings = self.settings
        deadline = deadlines(sessions.plug_in, sessions.need, sessions.stated, inputs.margin, settings)
        own = replay(MeteredControl(settings, inputs, day, market, {}), day, sessions, deadline, left[: self.draws])
        if settings.limit is None:
            return own
        ruled = replay(LeastLaxity(settings.limit, settings.tuning.guard), day, sessions, deadline, left[self.draws :])
        return own._replace(load=np.hstack([own.load, ruled.load]), left=np.vstack([own.left, ruled.left]))

    def finish(self, progress: Progress) -> tuple[Floats, Floats, NDArray[np.int64]]:
        """Play on under the coming day's control, with no new vehicles, until the last one is full or gone.

        Returns the load [Q, R] from the coming day's start, and `left` and `charged` as in `Progress`.
        """
        left, charged, date = progress.left, progress.charged, progress.coming
        loads = [np.zeros((0, len(left)))]
        while True:
            (day,) = self.days(progress.meter.prices, date, date)
            if not left[:, progress.sessions.plug_out > day.start].any():
                return np.concatenate(loads), left, charged
            market = Market(progress.meter, self.settings, day.start, day.end)
            load, left, latest, *_ = self.play(progress.inputs, day, market, progress.sessions, left)
            loads.append(load)
            charged, date = np.maximum(charged, latest), date + ONE_DAY

    def _play_day(
        self, old: Progress, day: Day, new: Sessions, following: Day, market: Market, stated: bool
    ) -> Progress:
        settings, charger, inputs = self.settings, self.settings.charger, old.inputs
        sessions = old.sessions.followed_by(new)
        played = self.play(
            inputs, day, market, sessions, np.hstack([old.left, np.tile(new.energy, (len(old.left), 1))])
        )
        peak, on_arrival = float(played.load[:, 0].max()), _peak_on_arrival(sessions, day)
        peaks = np.array([*((past.on_arrival, past.peak) for past in old.records), (on_arrival, peak)]).T
        congestion = self._congestion(peaks)

        deadline = deadlines(new.plug_in, new.need, new.stated, inputs.margin, settings)
        arrivals, prices = (
            arrivals_of(charger, day, new.plug_in, new.need, deadline, new.power),
            day.by_step(day.prices),
        )
        means = old.means.after(prices, arrivals, settings.tuning.model)
        observed = self.fleet_learner.observed(means, day, arrivals, played.held, self._usual_power(sessions))
        # Until a vehicle has come, the past gives no scale for the load.
        loss = self.fleet_learner.loss(old.means if old.means.arrivals.any() else means, prices, inputs.congestion)
        carried = self._carried(sessions, played.left[0], day.end, inputs.margin)
        state, info = self.fleet_learner.update(
            old.learner, loss, observed, means, carried, following, market, congestion
        )

        record = DayRecord(
            played.load,
            peak,
            on_arrival,
            played.highest,
            inputs.congestion,
            inputs.margin,
            inputs.spread,
            inputs.usual_load,
            np.stack([observed[:, IDLE], observed[:, IDLE + 1 :].sum(axis=1)], axis=1),
            np.asarray(info.skipped),
            *(np.asarray(values, np.float32) for values in (info.weights, info.ages, info.rates)),
        )
        inputs = self.day_inputs(state, means, sessions, played.left, peaks, congestion, following, stated)
        charged = np.maximum(np.pad(old.charged, (0, len(new.energy))), played.charged)
        return Progress(
            old.first,
            (*old.records, record),
            state,
            means,
            sessions,
            played.left,
            charged,
            old.meter,
            inputs,
            old.migrated,
        )

    def _carried(self, sessions: Sessions, left: Floats, now: int, margin: float) -> Floats:
        rows = np.flatnonzero((left > 0) & (sessions.plug_out > now))
        here = sessions.take(rows)
        deadline = deadlines(here.plug_in, here.need, here.stated, margin, self.settings)
        return fleet_of(self.settings.charger, now, HOUR * left[rows] / here.power, deadline, here.power)

    def _congestion(self, peaks: Floats) -> float:
        """`peaks` [2, T] are each day's of charging on arrival, and ours."""
        if self.settings.congestion is not None:
            return self.settings.congestion
        return multiplier.learned_congestion(peaks[0], peaks[1], self.settings.control, self.settings.tuning.multiplier)

    def _usual_power(self, sessions: Sessions) -> float:
        recent = sessions.power[-self.settings.tuning.model.power_sessions :]
        return float(recent.mean()) if len(recent) else POWER

    def day_inputs(
        self,
        state: Any,
        means: RunningMeans,
        sessions: Sessions,
        left: Floats,
        peaks: Floats,
        congestion: float,
        day: Day,
        stated: bool,
    ) -> DayInputs:
        """What the control may know before `day`. `stated` says whether the log has stated departures."""
        power, (on_arrival, own), tuning = self._usual_power(sessions), peaks, self.settings.tuning
        share = (
            multiplier.on_arrival_share(on_arrival, own, tuning.multiplier) if self.settings.congestion is None else 0.0
        )
        return DayInputs(
            self.fleet_learner.learned(state, means, share),
            congestion,
            margin_after(sessions, left[0], day.start, self.settings) if stated else 0.0,
            float(means.spread),
            self.fleet_learner.chargers(means),
            means.usual_load(self.settings.charger),
            max(multiplier.usual_peak(on_arrival, tuning.multiplier), power),
            power,
            *expected_newcomers(sessions, 0 if self.settings.limit is None else len(own), day.start, tuning.guard),
        )


def _peak_on_arrival(sessions: Sessions, day: Day) -> float:
    here = sessions.take(np.flatnonzero(sessions.plug_out > day.start))
    start = here.plug_in.astype(float)
    return float(
        block_load(start, np.minimum(start + here.need, here.plug_out), here.power, day.start, 4 * len(day.steps)).max()
    )
