"""Days on the site's clock, their prices, and which of them to play. `hour` is always the one at which they begin."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from metacurl_jax.envs.charging import FIRST_HOUR, HOURS
from metacurl_jax.ev.readers import Clock, InputError, Log, Prices
from metacurl_jax.ev.readers.values.dates import YEARS, format_time

HOUR, QUARTER = 3600, 900
ONE_DAY = datetime.timedelta(days=1)
_EPOCH = datetime.date(1970, 1, 1)


class Day(NamedTuple):
    """What is known of a day before it begins. It has H hours: 24, or 23 or 25 when the clock changes.

    Attributes:
        date: on which it begins.
        start: in seconds since 1970 in UTC.
        steps: [H], the model's step for each hour, which is the time of day less that of the start.
        prices: [H], per MWh; NaN where the file has none.
    """

    date: datetime.date
    start: int
    steps: NDArray[np.int64]
    prices: NDArray[np.float64]

    @property
    def end(self) -> int:
        """The start of the next."""
        return self.start + HOUR * len(self.steps)

    @property
    def priced(self) -> bool:
        """Whether every hour has a price."""
        return not np.isnan(self.prices).any()

    def by_step(self, hourly: NDArray[Any]) -> NDArray[np.float64]:
        """From [H] to [24]: the mean of a repeated hour, and for a skipped hour that of its neighbours."""
        if len(self.steps) == HOURS:
            return np.asarray(hourly, float)
        hours = np.bincount(self.steps)
        seen = np.flatnonzero(hours)
        return np.interp(np.arange(HOURS), seen, np.bincount(self.steps, hourly)[seen] / hours[seen])


def format_hour(hour: int) -> str:
    """As a message gives it."""
    return "noon" if hour == FIRST_HOUR else f"{hour:02}:00"


def days_of(prices: Prices, first: datetime.date, last: datetime.date, hour: int = FIRST_HOUR) -> list[Day]:
    """The days from `first` to `last`, both included."""
    dates = [first + offset * ONE_DAY for offset in range((last - first).days + 2)]
    starts = prices.clock.instants([(date - _EPOCH).days * HOURS * HOUR + hour * HOUR for date in dates])
    edges, fractions = np.divmod(starts - starts[0], HOUR)
    if fractions.any() or np.any(np.diff(edges) == 0):
        date = dates[int(np.argmax((fractions[1:] > 0) | (np.diff(edges) == 0)))]
        raise InputError(
            f"the day of {date} is not whole hours on the clock of {prices.clock.source}; check --timezone"
        )
    hourly = prices.hourly(starts[0], edges[-1])
    steps = (prices.clock.wall(starts[0] + HOUR * np.arange(edges[-1])) // HOUR - hour) % HOURS
    spans = zip(dates, starts, edges, edges[1:], strict=False)
    return [Day(date, int(start), steps[begin:end], hourly[begin:end]) for date, start, begin, end in spans]


def day_numbers(days: list[Day], instants: NDArray[np.int64]) -> NDArray[np.int64]:
    """The place among `days` of the one that holds each instant."""
    return np.searchsorted([day.start for day in days], instants, side="right") - 1


def require_prices(
    prices: Prices, days: list[Day], remedy: str = "fill the gap, or keep clear of it with --from or --to"
) -> None:
    """Raise an `InputError` that names the first hour without a price, and the other days with a gap."""
    if gaps := [day for day in days if not day.priced]:
        day, *others = gaps
        hour = format_time(prices.clock.wall(day.start + HOUR * np.argmax(np.isnan(day.prices))).item())
        more = ", ".join(str(other.date) for other in others[:5]) + f" and {len(others) - 5} more" * (len(others) > 5)
        if not prices.clock.anchored:
            remedy += ", or give --timezone if daylight saving begins then"
        start = format_hour(int(prices.clock.wall(day.start)) // HOUR % HOURS)
        place = f"in the day from {start} on {day.date}" + f", nor for all of the days {more}" * bool(others)
        raise InputError(f"{prices.path}: no price for {hour}, {place}; {remedy}")


def date_of(clock: Clock, instant: int, hour: int) -> datetime.date:
    """The day that holds an instant."""
    return _EPOCH + int((clock.wall(instant) - hour * HOUR) // (HOURS * HOUR)) * ONE_DAY


def month_of(clock: Clock, instants: ArrayLike) -> NDArray[np.int64]:
    """The calendar month of each instant, counted from 1970."""
    return np.asarray(clock.wall(instants), "datetime64[s]").astype("datetime64[M]").astype(np.int64)


def logged_dates(log: Log, clock: Clock, hour: int) -> tuple[datetime.date, datetime.date]:
    """The days of the first and the last plug-in."""
    return date_of(clock, log.plug_in[0], hour), date_of(clock, log.plug_in[-1], hour)


def choose_dates(
    log: Log, prices: Prices, first: datetime.date | None, last: datetime.date | None, hour: int, *, priced_after: bool
) -> tuple[datetime.date, datetime.date]:
    """The first and last day to play. By default they are the widest that both files cover.

    The day of the log's last plug-in is not played by default, since an export may have cut it short.
    With `priced_after`, the default also leaves one more day of prices.
    """
    for flag, date in (("--from", first), ("--to", last)):
        if date and date.year not in YEARS:
            raise InputError(f"{flag} {date}: expected a year from {YEARS[0]} to {YEARS[-1]}")
    if first and last and first > last:
        raise InputError(f"--from {first} is after --to {last}")
    clock = prices.clock
    logged = logged_dates(log, clock, hour)
    priced = date_of(clock, prices.start[0] - 1, hour) + ONE_DAY, date_of(clock, prices.end[-1], hour) - ONE_DAY
    covered = (
        f"{log.path} has plug-ins in the days {logged[0]} to {logged[1]} and {prices.path} has prices from "
        + " to ".join(format_time(wall) for wall in prices.clock.wall([prices.start[0], prices.end[-1]]))
    )
    if max(logged[0], priced[0]) > min(logged[1], priced[1]):
        day = f"{format_hour(hour)} to {format_hour(hour)}"
        raise InputError(f"no overlap in dates: {covered}; give --prices that cover a day of the log, {day}")
    first = first or max(logged[0], priced[0])
    last = last or min(logged[1] - ONE_DAY, priced[1] - priced_after * ONE_DAY)
    return first, last
