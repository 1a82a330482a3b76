"""What can be expected of prices, fees and the base load at each moment, from what is known by then."""

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.meter import DAYS_BEHIND, HOURS_AHEAD, Meter
from metacurl_jax.ev.backtest.publication import market_clock
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import SimilarDays

Floats = NDArray[np.float64]

_DAY, _QUARTERS = 24 * HOUR, 96
_LAGS = np.arange(1, DAYS_BEHIND)
_DAY_KIND = np.array([0, 0, 1, 2, 0, 0, 0])  # Working day, Saturday or Sunday. 1970 began on a Thursday.


class Market:
    """The series that matter to decisions from `start` to `end`. These and each `hour` are whole hours of the site."""

    def __init__(self, meter: Meter, settings: Settings, start: int, end: int) -> None:
        self._origin, tuning = start - DAYS_BEHIND * _DAY, settings.tuning
        hours = (end - self._origin) // HOUR + HOURS_AHEAD + 2
        walls = meter.clock.wall(self._origin + QUARTER * np.arange(4 * hours)) // QUARTER

        def series(name: str, forecast: SimilarDays) -> _Series:
            given = getattr(meter, name)
            latest = given.value[: given.end.searchsorted(start, side="right")][-7 * _QUARTERS :]
            return _Series(meter.quarters(name, self._origin, hours), walls, forecast, latest.max(initial=0))

        self._prices = series("prices", tuning.forecast)
        self._fees = meter.tariff and series("tariff", tuning.forecast)
        self._base = meter.base_load and series("base_load", tuning.base_load)
        assert settings.published is not None or not settings.day_ahead
        self._published = settings.published if settings.day_ahead else None
        self.clock, self._market = meter.clock, market_clock(meter.prices, settings)

    def expected(self, hour: int) -> Floats:
        """[4 × HOURS_AHEAD], from the instant `hour`: each price or its forecast, plus the fee."""
        now = self._quarter(hour)
        prices = self._prices.expected(now, self._first_unknown(now))
        return prices + self._fees.expected(now, now + 4 * HOURS_AHEAD) if self._fees else prices

    def base(self, hour: int) -> Floats:
        """[4 × HOURS_AHEAD], the forecast of the base load from the readings before the instant `hour`."""
        now = self._quarter(hour)
        return self._base.expected(now, now) if self._base else np.zeros(4 * HOURS_AHEAD)

    def base_reading(self, instant: int) -> float:
        """The base load in this quarter hour. NaN if it was not given."""
        return float(self._base.values[self._quarter(instant)]) if self._base else 0.0

    def base_readings(self, start: int, quarters: int) -> Floats:
        """The same for so many from the instant `start`."""
        return self._base.values[self._quarter(start) :][:quarters] if self._base else np.zeros(quarters)

    def headroom(self, now: int, limit: float | None, reserve: float = 0.0) -> float:
        """The kW that a limit leaves the chargers. Like a load balancer, it goes by the base load's present reading.

        If there is none, it goes by the forecast and a `reserve`.
        """
        if np.isnan(base := self.base_reading(now)):
            base = self.base(self.hour_of(now))[self._quarter(now) % 4] + reserve
        return np.inf if limit is None else max(limit - base, 0.0)

    def hour_of(self, instant: int) -> int:
        """The start of the site's hour."""
        return instant - (instant - self._origin) % HOUR

    def base_errors(self, hour: int, days: int) -> Floats:
        """[days, 24], the most by which the base load passed its forecast in each hour before this one, or NaN."""
        if not self._base:
            return np.zeros((days, 24))
        return np.reshape([self._base.error(self._quarter(hour) + 4 * at) for at in range(-24 * days, 0)], (days, 24))

    def first_missing(self, hour: int) -> int | None:
        """The first instant, from the hour before this one, whose price is out by now but was not given."""
        now = self._quarter(hour)
        missing = np.flatnonzero(np.isnan(self._prices.values[now - 4 : self._first_unknown(now)]))
        return hour - HOUR + QUARTER * int(missing[0]) if len(missing) else None

    def _quarter(self, instant: int) -> int:
        return (instant - self._origin) // QUARTER

    def _first_unknown(self, now: int) -> int:
        """Day-ahead prices come out for the market's next day. Other prices are known once their time has passed."""
        if self._published is None:
            return now
        day, quarter = divmod(int(self.clock.wall(self._origin + QUARTER * now)) // QUARTER, _QUARTERS)
        midnight = int(self._market.instants((day + 1 + (quarter >= 4 * self._published)) * _DAY))
        return min(max(self._quarter(midnight), now), len(self._prices.values) - 1)


class _Series:
    """Values by the quarter hour, and their forecast by `SimilarDays`. `walls` count the site's quarter hours.

    With no recent value to go by, the forecast is the `fallback`.
    """

    def __init__(self, values: Floats, walls: NDArray[np.int64], forecast: SimilarDays, fallback: float) -> None:
        self._fallback = fallback
        self.values, self._forecast, self._weights = values, forecast, _lag_weights(forecast)
        self._walls = walls - (walls[0] // (7 * _QUARTERS) - 9) * 7 * _QUARTERS
        self._by_wall = np.full(self._walls.max() + 1, np.nan)
        seen, first = np.unique(self._walls, return_index=True)
        self._by_wall[seen] = values[first]
        self._made: dict[int, Floats] = {}

    def expected(self, now: int, unknown: int) -> Floats:
        """[4 × HOURS_AHEAD] from the quarter `now`, knowing the values before `unknown`. It is cached by `now`."""
        if now not in self._made:
            self._made[now] = self._expected(now, unknown)
            self._made[now].flags.writeable = False
        return self._made[now]

    def error(self, now: int) -> float:
        """Of the forecast for the hour from `now`, if it had a value to go by."""
        if np.isnan(self.values[now - 4 : now + 4]).any():
            return np.nan
        return float((self.values[now : now + 4] - self.expected(now, now)[:4]).max())

    def _expected(self, now: int, unknown: int) -> Floats:
        at = np.arange(now - 4, now + 4 * HOURS_AHEAD)
        if (known := (at < unknown) & ~np.isnan(self.values[at])).all():
            return self.values[at[4:]]
        earlier = self._walls[at, None] - _QUARTERS * _LAGS
        values = self._by_wall[earlier]
        weights = self._weights[self._walls[at] // _QUARTERS % 7] * (
            (earlier < self._walls[unknown]) & (values == values)
        )
        total = weights.sum(axis=1)
        usual = np.einsum("ql,ql->q", weights, np.where(weights > 0, values, 0)) / np.where(total > 0, total, np.nan)
        expected = np.where(known, self.values[at], usual)
        if len(latest := np.flatnonzero(known & (total > 0))[-4:]):
            decay = np.exp(-np.abs(at - at[latest[-1]]) / (4 * self._forecast.error_hours))
            expected += ~known * self._forecast.error_persistence * decay * (expected - usual)[latest].mean()
        if (blank := np.isnan(expected)).any():
            expected[blank] = self._fallback if blank.all() else expected[~blank].mean()
        # Rounded, so that equal prices stay equal.
        return expected[4:].round(9)


def _lag_weights(forecast: SimilarDays) -> Floats:
    """[7, lags], the weight of each past day in the forecast for each weekday."""
    by_age = np.exp(-_LAGS / forecast.fast_days) + forecast.slow_weight * np.exp(-_LAGS / forecast.slow_days)
    work, weekend = forecast.workday_similarity, forecast.weekend_similarity
    similarity = np.array([[1, work, work], [work, 1, weekend], [work, weekend, 1]])
    return by_age * similarity[_DAY_KIND[:, None], _DAY_KIND[(np.arange(7)[:, None] - _LAGS) % 7]]
