"""One run's fleet, new or stored: which days it has to play, and playing them."""

import datetime
from collections.abc import Callable

import metacurl_jax as mc
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY, Day, date_of, days_of, format_hour, require_prices
from metacurl_jax.ev.backtest.driver import resolve_days
from metacurl_jax.ev.backtest.evaluation import results_of
from metacurl_jax.ev.backtest.learning import hours_before_table
from metacurl_jax.ev.backtest.ledger import Ledger, account, require_energy_to_fit, require_vehicles
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.migration import ROUNDING, with_unplayed_sessions
from metacurl_jax.ev.backtest.provisional import Revision, first_provisional, revised
from metacurl_jax.ev.backtest.results import Results
from metacurl_jax.ev.backtest.sessions import Floats, sessions_of
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.steering import Steering, Track
from metacurl_jax.ev.backtest.store import Stored
from metacurl_jax.ev.readers import InputError, Log

MakeLearner = Callable[[mc.MDP], mc.Learner]
Date = datetime.date


class Fleet:
    """`first` and `last` are the flags. It raises an `InputError` if there is no day to play, or one would be lost."""

    def __init__(
        self,
        make_learner: MakeLearner,
        settings: Settings,
        log: Log,
        meter: Meter,
        first: Date | None,
        last: Date | None,
        stored: Stored | None,
    ) -> None:
        self.log, self.meter, self.prices = log, meter, (prices := meter.prices)
        self.settings, begins, self._last = resolve_days(log, prices, settings, first, last)
        assert self.settings.day_start is not None
        self.hour = self.settings.day_start
        if stored:
            self._require_no_lost_day(stored, first)
        else:
            require_vehicles(log, prices, begins, self._last, self.settings)
        self.dates = (stored.first, max(self._last, stored.coming - ONE_DAY)) if stored else (begins, self._last)
        if stored and self._last >= stored.coming:
            require_energy_to_fit(log, prices, stored.coming, self._last, self.settings)
            self.require_coming_prices()
        self._steering = steering = Steering(make_learner, self.settings)
        progress = stored.settled(steering, prices) if stored else steering.begin(meter, begins)
        self._new_from = stored.coming if stored else begins
        self.settled = self.progress = steering.supplied(progress, meter, self._new_from, self._last)
        if progress.migrated:
            assert self.settings.power is not None
            self.log = with_unplayed_sessions(log, self._first_replayed().start, self.settings.power)
        self.replayable = not stored or stored.replayable
        self.revision = Revision(sessions_of(self.log, self.settings))
        if stored:
            self._revise(stored)

    def days(self, first: Date, last: Date) -> list[Day]:
        return days_of(self.prices, first, last, self.hour)

    def ledger(self) -> Ledger:
        return account(self.log, self.days(*self.dates), self.settings, self.progress.migrated_days, self.revision.late)

    def late_sessions(self) -> Floats:
        """The kWh of each session in the log that plugged in on a day that was settled without it."""
        return sessions_of(self.log, self.settings).energy[self.revision.late]

    def first_missing_price(self) -> int | None:
        """The first instant whose price live control would have known by the last day's end, but was not given."""
        if self.settings.control == "table":
            return None
        (day,) = self.days(self.dates[1], self.dates[1])
        return Market(self.progress.meter, self.settings, day.start, day.end).first_missing(day.end - HOUR)

    def coming_day_without_prices(self) -> Day | None:
        """The coming day, if its table needs day-ahead prices that were not given."""
        (day,) = self.days(self.dates[1] + ONE_DAY, self.dates[1] + ONE_DAY)
        if not (self.settings.day_ahead and self.settings.control == "table"):
            return None
        return day if self._lacks_prices(day) else None

    def require_coming_prices(self) -> None:
        """Refuse to save a table that lacks its day-ahead prices, since it would never be made again."""
        if day := self.coming_day_without_prices():
            remedy = "--day-ahead needs the coming day's prices: add them, or give an earlier --to"
            require_prices(self.prices, [day], f"{remedy}; if the market's day ends there, give --market-timezone")

    def play(self, track: Track) -> int:
        """Play the provisional days and the new ones, and return the number of the new."""
        last, clock, sessions = self._day(self.dates[1]), self.progress.meter.clock, self.revision.sessions
        provisional = first_provisional(self.log, sessions, last, clock, self.hour)
        for progress in self._steering.advance(self.settled, sessions, last.date, track=track):
            self.progress = progress
            if progress.coming <= provisional:
                self.settled = progress
        return (self.progress.coming - self._new_from).days

    def results(self, *, rivals: bool) -> Results:
        return results_of(self._steering, self.progress, rivals=rivals)

    def chances(self) -> Floats | None:
        return self._steering.chances(self.progress)

    def arrival_chances(self) -> Floats:
        return self._steering.arrival_chances(self.progress)

    def _revise(self, stored: Stored) -> None:
        logged, meter = self.revision.sessions, self.progress.meter
        settled, end = (self._day(date).start for date in (self.settled.coming, stored.coming))
        # Days of an earlier format keep their figures, so they are never played again.
        playable = (logged.plug_out if self.replayable else logged.plug_in) >= settled
        self.revision = revised(stored.sessions, logged, playable, self._first_replayed().start, end)
        if (self.revision.changed < settled).any():
            self.settled = self.progress = self._steering.begin(meter, stored.first)._replace(meter=meter)

    def _first_replayed(self) -> Day:
        return self._day(self.progress.first + self.progress.migrated_days * ONE_DAY)

    def _day(self, date: Date) -> Day:
        """On the clock that the fleet has kept, since today's prices may not show that of earlier days."""
        return days_of(self.progress.meter.prices, date, date, self.hour)[0]

    def _lacks_prices(self, day: Day) -> bool:
        market = Market(self.meter, self.settings, day.start, day.end)
        missing = market.first_missing(day.start + HOUR * hours_before_table(self.settings))
        return missing is not None and missing < day.end

    def _require_no_lost_day(self, stored: Stored, first: Date | None) -> None:
        coming = stored.coming
        if first and first > coming:
            raise InputError(
                f"{stored.path}: its next day is {coming}, which --from {first} would skip; give --from {coming}"
            )
        begins = date_of(self.prices.clock, self.log.plug_in[0] + ROUNDING * (stored.version == 1), self.hour)
        if not first and self._last >= coming and begins >= coming:
            raise InputError(
                f"{self.log.path}: it begins after {format_hour(self.hour)} on {coming}, where {stored.path} stopped; "
                f"export from earlier or, if no session is missing, give --from {coming}"
            )
