"""The series behind a site's bill: market prices, grid fees and the building's own load."""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.readers import Clock, InputError, Prices
from metacurl_jax.ev.readers.values.dates import format_time

HOURS_AHEAD = 48
DAYS_BEHIND = 57  # A state holds the series of this many days before its first.


class Meter(NamedTuple):
    """`prices` and `tariff` are per MWh, and `base_load` is in kW. The site's clock is that of `prices`."""

    prices: Prices
    tariff: Prices | None = None
    base_load: Prices | None = None

    @property
    def clock(self) -> Clock:
        return self.prices.clock

    def quarters(self, name: str, origin: int, hours: int) -> NDArray[np.float64]:
        """[4 × hours] of one series from the instant `origin`. NaN in a gap, and 0 if the site has no such series."""
        series = getattr(self, name)
        return np.zeros(4 * hours) if series is None else series.hourly(origin, hours, parts=4)

    def require_no_gap(self, start: int, end: int) -> None:
        """Raise an `InputError` that names the first gap in the fees or the base load, and counts the others."""
        for name, what in (("tariff", "fee"), ("base_load", "load")):
            missing = np.isnan(self.quarters(name, start, (end - start) // HOUR))
            if len(edges := np.flatnonzero(np.diff(missing, prepend=False, append=False))):
                begins, ends = map(format_time, self.clock.wall(start + QUARTER * edges[:2]).tolist())
                more = f", nor in {len(edges) // 2 - 1} later gaps" * (len(edges) > 2)
                raise InputError(
                    f"{getattr(self, name).path}: no {what} from {begins} to {ends}{more}; "
                    "fill the gap, or keep clear of it with --from or --to"
                )

    def kept(self, earlier: Self | None, start: int, played: int, end: int) -> Self:
        """By the quarter hour, to store for a fleet that plays from `start` to `end`.

        Before the instant `played`, the `earlier` values are used. After it, these are used wherever they have one.
        """
        pairs = zip(earlier or (None,) * len(self), self, strict=True)
        return type(self)(*(_merged(old, new, start, played, end) if new else old for old, new in pairs))  # type: ignore[arg-type]


def _merged(kept: Prices | None, new: Prices, start: int, played: int, end: int) -> Prices:
    origin = start - DAYS_BEHIND * 24 * HOUR
    hours = (end - origin) // HOUR + HOURS_AHEAD
    values, clock = new.hourly(origin, hours, parts=4), new.clock
    starts = origin + QUARTER * np.arange(len(values))
    if kept is not None:
        values = np.where((starts < played) | np.isnan(values), kept.hourly(origin, hours, parts=4), values)
        before, after = kept.clock.changes[kept.clock.changes < played], clock.changes[clock.changes > played]
        instants = np.concatenate([[before.min(initial=origin) - 1], before, [played], after])
        offsets = np.where(instants < played, kept.clock.wall(instants), clock.wall(instants)) - instants
        clock = dataclasses.replace(Clock.of_readings(instants, offsets, clock.source), anchored=clock.anchored)
    given = ~np.isnan(values)
    return Prices(new.path, starts[given], starts[given] + QUARTER, values[given], clock, currency=new.currency)
