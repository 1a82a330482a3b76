"""Live use: which of the vehicles that are plugged in now are to charge, by the control that the backtest plays."""

import dataclasses
import datetime
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.continuity import require_meter
from metacurl_jax.ev.backtest.controls.site import site_control
from metacurl_jax.ev.backtest.days import HOUR, date_of, days_of
from metacurl_jax.ev.backtest.listed import instant_of, plugged_of, time_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.remembered import remembered
from metacurl_jax.ev.backtest.stays import Stays
from metacurl_jax.ev.backtest.store import Stored
from metacurl_jax.ev.readers import InputError, Prices, Vehicle
from metacurl_jax.ev.readers.values.dates import format_time
from metacurl_jax.ev.readers.vehicles import Unreadable


class Orders(NamedTuple):
    """What to do from now on.

    Attributes:
        kw: for each vehicle's id, what it is to draw while it is not full.
        until: when to ask again, unless a vehicle plugs in or out before.
        warnings: what the answer lacked, such as a price or a state that is up to date.
    """

    kw: dict[str, float]
    until: datetime.datetime
    warnings: tuple[str, ...]

    @property
    def charging(self) -> list[str]:
        """The ids of those that are to charge."""
        return [name for name, kw in self.kw.items() if kw > 0]


def which_to_charge(
    state: str | os.PathLike[str],
    vehicles: Sequence[Vehicle | Unreadable],
    now: datetime.datetime | None = None,
    prices: Prices | None = None,
    *,
    strict: bool = True,
    tariff: Prices | None = None,
    base_load: Prices | None = None,
    min_current: float | None = None,
) -> Orders:
    """Steer the fleet that `metacurl ev --state` saved. Called whenever `Orders` says, it equals the backtest.

    The state is only read. The month's peak, the day's load and the last plan are kept beside it, in `STATE.today`.

    Args:
        vehicles: all that are plugged in.
        now: by default this moment. A time with no zone is on the site's clock, here and in `vehicles`.
        prices, tariff, base_load: the latest, if the state does not hold them yet.
        min_current: by default the state's.
        strict: if false, a vehicle whose figures cannot be right is named in a warning and charges at once, so that
            the others get their orders. It is still an error if that is so of them all.

    Raises:
        InputError: if a vehicle's figures cannot be right, or the state has already played this moment.
    """
    stored = Stored(Path(state))
    if stored.version == 1:
        raise InputError(f"{state}: it is of version 1; play one more day with `metacurl ev`, which migrates it")
    settings, inputs, kept, hour = stored.settings, stored.inputs, stored.meter, stored.flags["day_start"]
    if min_current is not None:
        settings = dataclasses.replace(settings, min_current=min_current)
    latest = Meter(prices or kept.prices, tariff, base_load)
    require_meter(stored, latest, complete=False)
    instant = instant_of(now, latest.clock)
    date = date_of(latest.clock, instant, hour)
    first, coming = (days_of(kept.prices, one, one, hour)[0] for one in (stored.first, stored.coming))
    (day,) = days_of(latest.prices, date, date, hour)
    if date < stored.coming:
        begins = format_time(kept.clock.wall(coming.start).item())
        raise InputError(f"{state}: it has learned from the days up to {begins}, and steers only from then on")
    if prices or tariff or base_load:
        kept = latest.kept(kept, first.start, coming.start, day.end)
    market = Market(kept, settings, day.start, day.end)
    # Prices steer a table only through the forecast of stays.
    missing = market.first_missing(market.hour_of(instant)) if settings.control == "live" or inputs.habits else None
    warnings = _lacking(market, kept, instant, missing, given=prices is not None, limited=settings.limit is not None)
    if date > stored.coming:
        warnings.insert(0, f"{state} was made for the day of {stored.coming}; bring it up to date with `metacurl ev`")

    sessions = stored.sessions
    ids, plugged, faults = plugged_of(vehicles, instant, kept.clock, settings, inputs, sessions, strict=strict)
    inputs = inputs._replace(month=inputs.month._replace(peaks=inputs.month.peaks[:1]))
    stays = inputs.habits and Stays(inputs.habits, sessions, coming.start, kept.clock, inputs.spread, settings)
    with remembered(stored, inputs, kept, day, instant, warnings) as memory:
        if memory.get("lacked", 0) != (missing or 0):
            # They were made without prices that have come since.
            for made in ("foreseen_in", "planned", *["hour"] * (settings.control == "live")):
                memory.pop(made, None)
        kw, until = site_control(settings, inputs, day, market, stays, memory).orders(instant, plugged)
        memory["lacked"] = missing or 0
    ordered = dict.fromkeys((vehicle.id for vehicle in vehicles), 0.0) | dict(zip(ids, kw[0].tolist(), strict=True))
    ordered.pop("", None)
    return Orders(ordered, time_of(until, kept.clock), (*warnings, *faults))


def _lacking(market: Market, meter: Meter, now: int, missing: int | None, *, given: bool, limited: bool) -> list[str]:
    """Warnings of the series for which a forecast stands in. `missing` is the first instant that lacks its price."""
    warnings, hour = [], market.hour_of(now)
    if missing is not None:
        wall = meter.clock.wall(missing).item()
        warnings.append(f"no price for {format_time(wall)}, so a forecast stands in; give the latest prices")
        if given and missing > now and wall % (HOURS * HOUR):
            warnings[-1] += ", or if the market's day ends then, start a --state with --market-timezone"
    if np.isnan(meter.quarters("tariff", hour, HOURS)).any():
        warnings.append("the state's fees end within a day, so a forecast stands in; give the --tariff")
    if limited and np.isnan(market.base_reading(now)):
        warnings.append("no base load for now, so the limit is kept against its forecast; give the latest --base-load")
    elif np.isnan(market.base_reading(hour - 1)):
        warnings.append("no base load for the last hour, so a forecast stands in; give the latest --base-load")
    return warnings
