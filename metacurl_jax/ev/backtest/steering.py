"""The daily loop: prepare the control, replay the day's vehicles under it, and update the learner."""

import datetime
from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import NDArray

import metacurl_jax as mc
from metacurl_jax.envs.charging import HOURS, IDLE, POWER
from metacurl_jax.ev.backtest import multiplier, stay_learning
from metacurl_jax.ev.backtest.arrivals import arrivals_of, fleet_of
from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.controls.base import DayInputs
from metacurl_jax.ev.backtest.controls.foreseen import with_forecasts
from metacurl_jax.ev.backtest.controls.limit import expected_newcomers
from metacurl_jax.ev.backtest.controls.site import least_laxity_control, site_control
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, Day, days_of, require_prices
from metacurl_jax.ev.backtest.learning import FleetLearner, law_of
from metacurl_jax.ev.backtest.margin import margin_after
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.monthly import base_reserve, month_inputs, on_arrival_load
from metacurl_jax.ev.backtest.progress import DayRecord, Progress
from metacurl_jax.ev.backtest.replay import Replay, replay
from metacurl_jax.ev.backtest.results import DRAWS
from metacurl_jax.ev.backtest.sessions import Floats, Sessions, in_known_order, with_powers
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.stays import Habits, Stays
from metacurl_jax.ev.readers import Prices

Track = Callable[[list[Day]], Iterable[Day]]

# Prices are kept this far past the last day, for the vehicles that are still charging and for live use.
_DAYS_KEPT_AHEAD = 3


class Steering:
    """A learner in charge of a fleet. `make_learner` builds it, and `settings` come from `resolve_days`."""

    def __init__(self, make_learner: Callable[[mc.MDP], mc.Learner], settings: Settings) -> None:
        self.settings, self.fleet_learner = settings, FleetLearner(make_learner, settings)
        # Only a table is random. The guard of a limit and the forecast of stays work on a single fleet.
        single = settings.control == "live" or settings.limit is not None or settings.departures == "learned"
        self.draws = 1 if single else DRAWS

    def days(self, prices: Prices, first: datetime.date, last: datetime.date) -> list[Day]:
        assert self.settings.day_start is not None
        return days_of(prices, first, last, self.settings.day_start)

    def begin(self, meter: Meter, first: datetime.date) -> Progress:
        """Before the first day, with every charger idle."""
        settings, (day,) = self.settings, self.days(meter.prices, first, first)
        means, kept = RunningMeans.unknown(settings.charger.states), meter.kept(None, day.start, day.start, day.end)
        market, congestion = Market(kept, settings, day.start, day.end), self._congestion(np.zeros((2, 0)))
        state = self.fleet_learner.first_state(means, day, market, congestion)
        left, fit = np.zeros((self.draws + (settings.limit is not None), 0)), self.first_fit()
        progress = Progress(first, (), state, means, Sessions.none(), left, np.zeros(0, np.int64), kept, fit=fit)
        return self.prepared(progress, day, market, fit and Habits.initial(settings.tuning))

    def first_fit(self) -> stay_learning.Fit | None:
        return stay_learning.first_fit(self.settings.tuning) if self.settings.departures == "learned" else None

    def supplied(self, progress: Progress, meter: Meter, first: datetime.date, last: datetime.date) -> Progress:
        """With the series for the new days from `first` to `last`. Those of earlier days stay as they were."""
        if last < first:
            return progress
        *days, after = self.days(meter.prices, first, last + ONE_DAY)
        require_prices(meter.prices, days)
        (origin,) = self.days(progress.meter.prices, progress.first, progress.first)
        kept = meter.kept(progress.meter, origin.start, days[0].start, after.start + _DAYS_KEPT_AHEAD * HOURS * HOUR)
        kept.require_no_gap(days[0].start, after.start)
        return progress._replace(meter=kept)

    def advance(
        self, progress: Progress, logged: Sessions, last: datetime.date, *, track: Track = iter
    ) -> Iterator[Progress]:
        """Play the days up to `last`, and give the progress after each. `track` may wrap them in a progress bar."""
        if last < progress.coming:
            return
        *days, after = self.days(progress.meter.prices, progress.coming, last + ONE_DAY)
        market = Market(progress.meter, self.settings, days[0].start, after.end)
        for day, following in zip(track(days), [*days[1:], after], strict=True):
            new = logged.take(logged.between(day.start, day.end))
            new = with_powers(new, progress.sessions, day.start, self.settings.tuning.site)
            new = in_known_order(new, self.settings)
            yield (progress := self._play_day(progress, day, new, following, market))

    def chances(self, progress: Progress) -> Floats | None:
        """[24, X], the coming day's table of the probability of charging. None under live control."""
        return np.asarray(progress.inputs.learned, float) if self.settings.control == "table" else None

    def arrival_chances(self, progress: Progress) -> Floats:
        """[24], the learner's estimate at each step that a vehicle comes to an idle charger."""
        return 1 - law_of(self.fleet_learner.learner, progress.learner)[:, IDLE]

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
            stays = self._stays(progress, day)
            load, left, latest, *_ = self._replay(progress.inputs, day, market, stays, progress.sessions, left)
            loads.append(load)
            charged, date = np.maximum(charged, latest), date + ONE_DAY

    def prepared(self, progress: Progress, day: Day, market: Market, habits: Habits | None = None) -> Progress:
        """With the `inputs` of the coming `day`: what the control may know before it."""
        settings, tuning, sessions, means = self.settings, self.settings.tuning, progress.sessions, progress.means
        power, peaks, reserve = (
            self._usual_power(sessions),
            _peaks(progress.records),
            base_reserve(market, day, tuning.ceiling),
        )
        share = (
            multiplier.on_arrival_share(peaks[0], peaks[1], tuning.multiplier) if settings.congestion is None else 0.0
        )
        margin = (
            margin_after(sessions, progress.left[0], day.start, settings) if settings.departures == "stated" else 0.0
        )
        inputs = DayInputs(
            self.fleet_learner.learned(progress.learner, means, share),
            self._congestion(peaks),
            margin,
            float(means.spread),
            self.fleet_learner.chargers(means),
            means.usual_load(settings.charger),
            max(multiplier.usual_peak(peaks[0], tuning.multiplier), power),
            power,
            *expected_newcomers(
                sessions, 0 if settings.limit is None else len(progress.records), day.start, tuning.guard
            ),
            reserve,
            month_inputs(progress, day, market, margin, settings),
            habits,
        )
        return progress._replace(inputs=inputs)

    def forecasts(self, progress: Progress) -> Iterator[Stays | None]:
        """The forecasts of stays on each day played, and on the coming one."""
        *days, coming = self.days(progress.meter.prices, progress.first, progress.coming)
        for day, record in zip(days, progress.records, strict=True):
            habits = Habits(record.habits[:-1], record.habits[-1]) if len(record.habits) else None
            yield self._stays(
                progress._replace(inputs=progress.inputs._replace(habits=habits, spread=record.spread)), day
            )
        yield self._stays(progress, coming)

    def _stays(self, progress: Progress, day: Day) -> Stays | None:
        habits, spread = progress.inputs.habits, progress.inputs.spread
        return habits and Stays(habits, progress.sessions, day.start, progress.meter.clock, spread, self.settings)

    def _replay(
        self, inputs: DayInputs, day: Day, market: Market, stays: Stays | None, sessions: Sessions, left: Floats
    ) -> Replay:
        """One day of every fleet."""
        settings, deadline = self.settings, sessions.deadlines(inputs.margin, self.settings)
        own = replay(
            site_control(settings, inputs, day, market, stays, {}), day, sessions, deadline, left[: self.draws]
        )
        if settings.limit is None:
            return own
        ruled = replay(least_laxity_control(settings, market, stays), day, sessions, deadline, left[self.draws :])
        return own._replace(load=np.hstack([own.load, ruled.load]), left=np.vstack([own.left, ruled.left]))

    def _play_day(self, old: Progress, day: Day, new: Sessions, following: Day, market: Market) -> Progress:
        settings, charger, inputs = self.settings, self.settings.charger, old.inputs
        if stays := self._stays(old, day):
            new = with_forecasts(new, stays, market)
        sessions, left = old.sessions.followed_by(new), np.hstack([old.left, np.tile(new.energy, (len(old.left), 1))])
        played = self._replay(inputs, day, market, stays, sessions, left)
        base = market.base_readings(day.start, len(played.load))
        on_arrival = on_arrival_load(sessions, played.left[0], day.start, len(base))
        peak, on_arrival_peak = (float((load + base).max()) for load in (played.load[:, 0], on_arrival))
        congestion = self._congestion(np.column_stack([_peaks(old.records), [on_arrival_peak, peak]]))

        arrivals = arrivals_of(
            charger, day, new.plug_in, new.expected_need, new.due(inputs.margin, settings), new.power
        )
        fees = old.meter.quarters("tariff", day.start, len(day.steps)).reshape(-1, 4).mean(axis=1)
        means = old.means.after(prices := day.by_step(day.prices + fees), arrivals, settings.tuning.model)
        observed = self.fleet_learner.observed(means, day, arrivals, played.held, self._usual_power(sessions))
        # Until a vehicle has come, the past gives no scale for the load.
        loss = self.fleet_learner.loss(old.means if old.means.arrivals.any() else means, prices, inputs.congestion)
        carried = self._carried(sessions, played.left[0], day.end, inputs.margin)
        state, info = self.fleet_learner.update(
            old.learner, loss, observed, means, carried, following, market, congestion
        )
        fit, habits = old.fit, None
        if stays:
            missed = np.maximum(played.left[0] - sessions.unfit, 0)
            fit, habits = stay_learning.learn(fit, sessions, missed, day.start, day.end, market.clock, settings.tuning)

        record = DayRecord(
            played.load,
            peak,
            on_arrival_peak,
            played.highest,
            inputs.congestion,
            inputs.margin,
            inputs.spread,
            inputs.usual_load,
            np.stack([observed[:, IDLE], observed[:, IDLE + 1 :].sum(axis=1)], axis=1),
            np.asarray(info.skipped),
            np.asarray(info.weights, np.float32),
            np.asarray(info.ages, np.float32),
            np.asarray(info.rates, np.float32),
            np.hstack(inputs.habits) if inputs.habits else np.zeros(0),
        )
        charged = np.maximum(np.pad(old.charged, (0, len(new.energy))), played.charged)
        progress = old._replace(records=(*old.records, record), learner=state, means=means, fit=fit)
        progress = progress._replace(sessions=sessions, left=played.left, charged=charged)
        return self.prepared(progress, following, market, habits)

    def _carried(self, sessions: Sessions, left: Floats, now: int, margin: float) -> Floats:
        rows = np.flatnonzero((left > 0) & (sessions.plug_out > now))
        here = sessions.take(rows)
        expected = np.maximum(here.expected - (here.energy - left[rows]).round(6), 0)
        need = HOUR * np.where(np.isnan(here.foreseen), left[rows], expected) / here.power
        return fleet_of(self.settings.charger, now, need, here.due(margin, self.settings), here.power)

    def _congestion(self, peaks: Floats) -> float:
        if self.settings.congestion is not None:
            return self.settings.congestion
        return multiplier.learned_congestion(peaks[0], peaks[1], self.settings.control, self.settings.tuning.multiplier)

    def _usual_power(self, sessions: Sessions) -> float:
        recent = sessions.power[-self.settings.tuning.model.power_sessions :]
        return float(recent.mean()) if len(recent) else POWER


def _peaks(records: tuple[DayRecord, ...]) -> Floats:
    """[2, T], each day's peak under charging on arrival, and ours."""
    return np.reshape([(record.on_arrival, record.peak) for record in records], (-1, 2)).T
