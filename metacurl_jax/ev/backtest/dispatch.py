"""Live use: which of the vehicles that are plugged in now are to charge, by the control that the backtest plays."""

import contextlib
import datetime
import hashlib
import json
import os
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from metacurl_jax.envs.charging import HOURS
from metacurl_jax.ev.backtest.controls.base import Memory, Plugged
from metacurl_jax.ev.backtest.controls.metered import MeteredControl
from metacurl_jax.ev.backtest.days import HOUR, Day, date_of, days_of
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.replay import FULL
from metacurl_jax.ev.backtest.sessions import deadlines
from metacurl_jax.ev.backtest.store import Stored, locked
from metacurl_jax.ev.readers import Clock, InputError, Prices, Vehicle
from metacurl_jax.ev.readers.formats.sources import MOST_FAULTS
from metacurl_jax.ev.readers.values.dates import YEARS, format_time
from metacurl_jax.ev.readers.vehicles import Unreadable, figure_problem
from metacurl_jax.runs import files

_EPOCH, _SECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(seconds=1)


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
) -> Orders:
    """Steer the fleet that `metacurl ev --state` saved. Called whenever `Orders` says, it equals the backtest.

    The state is only read. The day's peak so far and its last plan are kept beside it, in `STATE.today`.

    Args:
        vehicles: all that are plugged in.
        now: by default this moment. A time with no zone is on the site's clock, here and in `vehicles`.
        prices: the latest, if the state does not hold them yet.
        strict: if false, a vehicle whose figures cannot be right is named in a warning and charges at once, so that
            the others get their orders. It is still an error if that is so of them all.

    Raises:
        InputError: if a vehicle's figures cannot be right, or the state has already played this moment.
    """
    stored = Stored(Path(state))
    if stored.version == 1:
        raise InputError(f"{state}: it is of version 1; play one more day with `metacurl ev`, which migrates it")
    settings, kept, hour = stored.settings, stored.prices, stored.flags["day_start"]
    latest = prices or kept
    stored.require_like(latest)
    instant = instant_of(now, latest.clock)
    date = date_of(latest.clock, instant, hour)
    first, coming = (days_of(kept, one, one, hour)[0] for one in (stored.first, stored.coming))
    (day,) = days_of(latest, date, date, hour)
    if date < stored.coming:
        begins = format_time(kept.clock.wall(coming.start).item())
        raise InputError(f"{state}: it has learned from the days up to {begins}, and steers only from then on")
    if prices is not None:
        kept = Meter(prices).kept(Meter(kept), first.start, coming.start, day.end).prices
    market, warnings = Market(Meter(kept), settings, day.start, day.end), []
    if date > stored.coming:
        warnings.append(f"{state} was made for the day of {stored.coming}; bring it up to date with `metacurl ev`")
    missing = market.first_missing(instant - (instant - day.start) % HOUR)
    if missing is not None and settings.control == "live":
        time = format_time(kept.clock.wall(missing).item())
        warnings.append(f"no price for {time}, so a forecast stands in; give the latest prices")
        if prices is not None and missing > instant and kept.clock.wall(missing) % (HOURS * HOUR):
            warnings[-1] += ", or if the market's day ends then, start a --state with --market-timezone"

    ids, plugged = _plugged(vehicles, instant, kept.clock, stored, warnings, strict=strict)
    today = stored.path.resolve().with_name(f"{stored.path.resolve().name}.today")
    with locked(today):
        memory = _load_memory(today, stored, day, warnings)
        if out_of_order := memory.get("asked", instant) > instant:
            warnings.append(f"{today} is of a later time, so the day's peak so far is not known")
            memory = {}
        if memory and settings.control == "live" and memory.get("lacked", 0) != (missing or 0):
            memory.pop("hour", None)  # The plan was made without prices that have come since.
        kw, until = MeteredControl(settings, stored.inputs, day, market, memory).orders(instant, plugged)
        if not out_of_order:
            memory["lacked"] = missing or 0
            arrays = {name: np.asarray(value) for name, value in memory.items()}
            files.write(today, arrays | {"of": _memory_key(stored, day)})
    ordered = dict.fromkeys((vehicle.id for vehicle in vehicles), 0.0) | dict(zip(ids, kw[0].tolist(), strict=True))
    return Orders(ordered, _time(until, kept.clock), tuple(warnings))


def instant_of(now: datetime.datetime | None, clock: Clock) -> int:
    """Seconds since 1970 in UTC; of this moment if `now` is None."""
    return _instant(
        datetime.datetime.now(datetime.UTC if clock.anchored else None) if now is None else now, clock, "now"
    )


def _plugged(
    vehicles: Sequence[Vehicle | Unreadable],
    now: int,
    clock: Clock,
    stored: Stored,
    warnings: list[str],
    *,
    strict: bool,
) -> tuple[list[str], Plugged]:
    """The ids and figures of the vehicles that need charge, in an order that does not depend on the caller's."""
    inputs, rows, faults = stored.inputs, [], []
    if twice := [name for name, count in Counter(vehicle.id for vehicle in vehicles).items() if count > 1]:
        raise InputError(f"vehicle {twice[0]!r}: it is listed twice")
    for vehicle in vehicles:
        power = (
            stored.settings.power
            or (None if figure_problem("power_kw", vehicle.power_kw) else vehicle.power_kw)
            or inputs.usual_power
        )
        try:
            plug_in, stated, energy, left = _stay(vehicle, now, clock)
        except InputError as error:
            if strict and not isinstance(error, _Missing):
                raise
            faults.append(error)
            warnings.append(f"{error}, so it charges at once")
            # Always an hour from full, and due to leave: it gets all its power, as far as a limit allows.
            plug_in, stated, energy, left = now, now, power, power
            number = _number(vehicle.id, None)
        else:
            number = _number(vehicle.id, plug_in)
        if left >= FULL:
            rows.append((plug_in, stated, energy, number, power, left, vehicle.id))
    if faults and sum(not isinstance(fault, _Missing) for fault in faults) == len(vehicles):
        raise InputError(*map(str, faults[:MOST_FAULTS]))
    *columns, ids = zip(*sorted(rows), strict=True) if rows else [()] * 7
    plug_ins, departures, numbers = (np.array(columns[at], np.int64) for at in (0, 1, 3))
    energies, powers, owed = (np.array(columns[at], float) for at in (2, 4, 5))
    deadline = deadlines(plug_ins, HOUR * energies / powers, departures, inputs.margin, stored.settings)
    return list(ids), Plugged(numbers, plug_ins, departures, deadline, powers, energies, owed[None])


class _Missing(InputError):
    """A value is empty. Unlike a wrong value, that does not suggest that the whole file is wrong."""


def _stay(vehicle: Vehicle | Unreadable, now: int, clock: Clock) -> tuple[int, int, float, float]:
    """When it plugged in and means to leave, and its kWh in all and still to come."""
    name = f"vehicle {vehicle.id!r}"
    if isinstance(vehicle, Unreadable):
        raise (_Missing if vehicle.only_empty else InputError)(f"{name}: {vehicle.fault}")
    if problem := vehicle.problem():
        raise InputError(f"{name}: {problem}")
    if (plug_in := _instant(vehicle.plug_in, clock, name)) > now:
        raise InputError(f"{name}: it plugs in at {vehicle.plug_in}, which is after {_time(now, clock)}")
    stated = plug_in if vehicle.departure is None else _instant(vehicle.departure, clock, name)
    if stated < plug_in:
        raise InputError(f"{name}: it leaves at {vehicle.departure}, before it plugs in at {vehicle.plug_in}")
    if vehicle.energy_kwh is None:
        raise _Missing(f"{name}: its energy_kwh is not given")
    return plug_in, stated, vehicle.energy_kwh, vehicle.energy_kwh - vehicle.delivered_kwh


def _number(name: str, plug_in: int | None) -> int:
    return int.from_bytes(hashlib.sha256(repr((name, plug_in)).encode()).digest()[:7])


def _load_memory(today: Path, stored: Stored, day: Day, warnings: list[str]) -> Memory:
    try:
        with contextlib.suppress(FileNotFoundError):
            if (memory := files.load_extra(today)).pop("of", None) == _memory_key(stored, day):
                return {name: value if value.ndim else value.item() for name, value in memory.items()}
            if memory.get("asked", 0) >= day.end:
                warnings.append(f"{today} is of a later day, so this day's peak so far is not known")
    except ValueError as error:
        warnings.append(f"the day's peak so far is not known: {error}")
    return {}


def _memory_key(stored: Stored, day: Day) -> str:
    """A stored memory is used only on the same day, and under the same settings."""
    return json.dumps([day.start, stored.flags], sort_keys=True)


def _instant(time: datetime.datetime, clock: Clock, name: str) -> int:
    if not isinstance(time, datetime.datetime) or time.year not in YEARS:
        raise InputError(f"{name}: got {time!r}, expected a datetime from {YEARS[0]} to {YEARS[-1]}")
    wall = (time.replace(tzinfo=None) - _EPOCH) // _SECOND
    if (offset := time.utcoffset()) is None:
        return int(clock.instants(wall, second=bool(time.fold)))
    if not clock.anchored:
        raise InputError(
            f"{name}: {time} has an offset, but the state's clock is not tied to UTC; leave the offset out"
        )
    return wall - offset // _SECOND


def _time(instant: int, clock: Clock) -> datetime.datetime:
    wall = int(clock.wall(instant))
    zone = datetime.timezone((wall - instant) * _SECOND) if clock.anchored else None
    return (_EPOCH + wall * _SECOND).replace(tzinfo=zone)
