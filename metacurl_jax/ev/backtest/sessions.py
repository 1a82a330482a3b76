"""The sessions of a log as the replay takes them: real seconds and kWh, each at its own power."""

import unicodedata
import zlib
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import FIRST_HOUR, HOURS, POWER
from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import SiteInference
from metacurl_jax.ev.readers import Clock, Log

Floats = NDArray[np.float64]

MOST_POWER = 400.0  # kW. A session that would need more has a wrong time or energy.


class Sessions(NamedTuple):
    """In the order of plugging in. All arrays are [S], and times are seconds since 1970 in UTC.

    Attributes:
        stated: the departure by which it is steered. Under stated departures, it is the plug-in if there was none.
        energy: kWh. Under real departures it is capped by what fits the stay; otherwise a cap would reveal that.
        power: kW.
        shown: a lower bound on the power: the logged one, or the energy over the stay.
        station, driver: a hash of the name; 0 for none.
        expected: the kWh that the control expected at the plug-in: `energy`, unless the session is foreseen.
        foreseen: if neither its departure nor its energy was known, the deadline that was forecast at the plug-in.
            `stated` is then the latest time to which it could be held. NaN for the others.
    """

    plug_in: NDArray[np.int64]
    plug_out: NDArray[np.int64]
    stated: NDArray[np.int64]
    energy: Floats
    power: Floats
    shown: Floats
    station: NDArray[np.int64]
    driver: NDArray[np.int64]
    expected: Floats
    foreseen: Floats

    @classmethod
    def none(cls) -> Self:
        whole, real = np.zeros(0, np.int64), np.zeros(0)
        return cls.known(whole, whole, real, real)

    @classmethod
    def known(cls, plug_in: NDArray[np.int64], plug_out: NDArray[np.int64], energy: Floats, power: Floats) -> Self:
        """Sessions whose drivers state their real departure."""
        return cls(plug_in, plug_out, plug_out, energy, power, power, 0 * plug_in, 0 * plug_in, energy, np.nan * energy)

    @property
    def need(self) -> Floats:
        """Seconds of charge."""
        return HOUR * self.energy / self.power

    @property
    def expected_need(self) -> Floats:
        return HOUR * self.expected / self.power

    @property
    def unfit(self) -> Floats:
        """kWh that not even charging on arrival delivers."""
        return np.maximum(self.energy - self.power * (self.plug_out - self.plug_in) / HOUR, 0).round(9)

    def deadlines(self, margin: Any, settings: Settings) -> Floats:
        """By when each was to be full, as it was known at the plug-in."""
        stated = deadlines(self.plug_in, self.need, self.stated, margin, settings)
        return np.where(np.isnan(self.foreseen), stated, self.foreseen)

    def due(self, margin: float, settings: Settings) -> Floats:
        """The same, even at the cost of a new peak."""
        return np.where(np.isnan(self.foreseen), self.deadlines(margin, settings), self.stated)

    def take(self, rows: Any) -> Self:
        return type(self)(*(values[rows] for values in self))

    def between(self, start: float, end: float) -> slice:
        """The rows of those that plug in from `start` to before `end`."""
        return slice(*np.searchsorted(self.plug_in, [start, end]))

    def followed_by(self, later: Self) -> Self:
        return type(self)(*(np.append(getattr(self, name), getattr(later, name)) for name in self._fields))


def deadlines(plug_in: NDArray[Any], need: Floats, stated: NDArray[Any], margin: Any, settings: Settings) -> Floats:
    """By when each vehicle is to be full: a `margin` of seconds before it means to leave, if there is time for that."""
    return np.clip(stated - margin, plug_in + need, plug_in + need + HOUR * settings.max_slack)


def departures_of(log: Log, settings: Settings) -> str:
    return settings.departures or ("learned" if log.stated_departure is None else "stated")


def hashed(name: str | None) -> int:
    """Of a station or a driver; 0 for none."""
    return zlib.crc32(unicodedata.normalize("NFC", name or "").encode(errors="replace"))


def fitting_energy(log: Log, settings: Settings) -> Floats:
    """[S], each session's kWh, as far as the highest power that it may be given delivers them in its stay."""
    power = settings.power or MOST_POWER if departures_of(log, settings) == "real" else _given_power(log, settings)
    return np.minimum(log.energy, np.fmin(power, settings.power or MOST_POWER) * (log.plug_out - log.plug_in) / HOUR)


def _given_power(log: Log, settings: Settings) -> Floats:
    power = np.full(len(log.energy), settings.power or np.nan, float)
    for read in (
        log.power,
        None if log.time_charging is None else HOUR * log.energy / np.maximum(log.time_charging, 1e-9),
    ):
        if read is not None:
            power = np.where(np.isnan(power) & (read > 0) & (read <= MOST_POWER), read, power)
    return power


def sessions_of(log: Log, settings: Settings) -> Sessions:
    """The sessions that take some energy. `power` is NaN where neither the settings nor the row give it."""
    energy = fitted = fitting_energy(log, settings)
    power, least = _given_power(log, settings), HOUR * fitted / np.maximum(log.plug_out - log.plug_in, 1)
    if (departures := departures_of(log, settings)) == "real":
        power, stated = power if settings.power else np.maximum(power, least), log.plug_out
    elif departures == "stated" and log.stated_departure is not None:
        energy, stated = log.energy, np.fmax(log.stated_departure, log.plug_in).astype(np.int64)
    else:
        energy, stated = log.energy, log.plug_in
    station, driver = (
        np.array([hashed(name) for name in ([""] * len(energy) if names is None else names)], np.int64)
        for names in (log.station, log.driver)
    )
    every = Sessions.known(log.plug_in, log.plug_out, energy, power)
    every = every._replace(stated=stated, shown=np.fmax(power, least), station=station, driver=driver)
    return every.take(fitted > 0)


def in_known_order(sessions: Sessions, settings: Settings) -> Sessions:
    """Those that plug in at the same time are sorted by what a live site knows of them, as in live use."""
    told = () if settings.departures == "learned" else (sessions.energy, sessions.stated)
    return sessions.take(np.lexsort((sessions.power, sessions.driver, sessions.station, *told, sessions.plug_in)))


def with_powers(new: Sessions, earlier: Sessions, now: int, tuning: SiteInference) -> Sessions:
    """Infer each missing power from the sessions that had ended by `now`: its station's if there are enough, or all.

    Energy over stay is only a lower bound on a session's power, but it is nearly right for the quickest sessions. So a
    session takes the lowest of a few high quantiles that is enough for it, and at least a home charger's power.
    """
    peers, power = earlier.take(np.flatnonzero(earlier.plug_out <= now)[-tuning.power_sessions :]), new.power.copy()
    for station in np.unique(new.station[np.isnan(power)]):
        own = peers.shown[peers.station == station]
        shown = own if len(own) >= tuning.min_power_sessions else peers.shown
        levels = np.quantile(shown, tuning.power_quantiles) if len(shown) >= tuning.min_power_sessions else np.zeros(1)
        levels, rows = np.maximum(levels, POWER), np.isnan(new.power) & (new.station == station)
        fitting = np.minimum(np.searchsorted(levels, new.shown[rows]), len(levels) - 1)
        power[rows] = np.maximum(levels[fitting], new.shown[rows])
    return new._replace(power=power)


def block_load(start: Floats, end: Floats, power: Floats, origin: int, quarters: int) -> Floats:
    """[quarters] from `origin`: the mean kW of vehicles that each draw their power from `start` to `end`."""
    rises = np.zeros(quarters + 2)
    for time, sign in ((start, 1), (np.maximum(end, start), -1)):
        whole, part = np.divmod(np.clip((time - origin) / QUARTER, 0, quarters), 1)
        for offset, share in ((0, 1 - part), (1, part)):
            rises += sign * np.bincount(whole.astype(np.int64) + offset, power * share, quarters + 2)
    return np.abs(rises.cumsum()[:quarters].round(10))


def day_start_of(log: Log, clock: Clock, begins: int, settings: Settings) -> int:
    """The hour at which days begin: noon, or a quiet hour if the site is busy at noon.

    The measure is the load of charging on arrival, in the sessions up to `survey_days` after the instant `begins`.
    """
    sessions, tuning = sessions_of(log, settings), settings.tuning.site
    sessions = sessions.take(sessions.between(-np.inf, begins + tuning.survey_days * HOURS * HOUR))
    if len(sessions.energy) < tuning.min_survey_sessions:
        return FIRST_HOUR
    sessions = with_powers(sessions, Sessions.none(), begins, tuning)
    start = (clock.wall(sessions.plug_in) % (HOURS * HOUR)).astype(float)
    load = block_load(start, start + sessions.need, sessions.power, 0, 7 * 4 * HOURS).reshape(7, HOURS, 4).sum((0, 2))
    around = (load + np.roll(load, 1)) / (2 * load.mean())
    if around[FIRST_HOUR] <= tuning.busy_load:
        return FIRST_HOUR
    return min(tuning.other_day_starts, key=lambda hour: max(around[hour], tuning.quiet_load))
