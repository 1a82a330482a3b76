"""From the vehicles that a caller lists to those that a control steers."""

import datetime
import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from metacurl_jax.ev.backtest.controls.base import DayInputs, Plugged
from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.replay import FULL
from metacurl_jax.ev.backtest.sessions import deadlines, hashed
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.readers import Clock, InputError, Vehicle
from metacurl_jax.ev.readers.formats.sources import MOST_FAULTS
from metacurl_jax.ev.readers.values.dates import YEARS
from metacurl_jax.ev.readers.vehicles import Unreadable, figure_problem

_EPOCH, _SECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(seconds=1)


class _Stay(NamedTuple):
    """When a vehicle plugged in and means to leave, and its kWh in all and still to come."""

    plug_in: int
    stated: int
    energy: float
    left: float
    unknown: bool = False
    driver: int = 0
    station: int = 0


class _Missing(InputError):
    """A value is empty. Unlike a wrong value, that does not suggest that the whole file is wrong."""


def plugged_of(
    vehicles: Sequence[Vehicle | Unreadable],
    now: int,
    clock: Clock,
    settings: Settings,
    inputs: DayInputs,
    *,
    strict: bool,
) -> tuple[list[str], Plugged, list[str]]:
    """The ids and figures of the vehicles that need charge, in an order that does not depend on the caller's.

    Last comes a warning for each faulty one. With `strict`, only an empty value is no error.
    """
    rows, faults, warnings, vehicles = [], [], [], _once_each(vehicles, strict=strict)
    for at, vehicle in enumerate(vehicles):
        given = None if figure_problem("power_kw", vehicle.power_kw) else vehicle.power_kw
        power = settings.power or given or inputs.usual_power
        try:
            stay = _stay(vehicle, now, clock, learned=inputs.habits is not None)
        except InputError as error:
            if strict and not isinstance(error, _Missing):
                raise
            faults.append(error)
            warnings.append(f"{error}, so it {'charges at once' if vehicle.id else 'gets no order'}")
            # Always an hour from full, and due to leave: it gets all its power, as far as a limit allows.
            stay, number = _Stay(now, now, power, power), _number(vehicle.id or at, None)
        else:
            number = _number(vehicle.id, stay.plug_in)
        if stay.left >= FULL:
            rows.append((*stay, number, power, vehicle.id))
    if faults and sum(not isinstance(fault, _Missing) for fault in faults) == len(vehicles):
        raise InputError(*map(str, faults[:MOST_FAULTS]))
    *columns, ids = zip(*sorted(rows), strict=True) if rows else [()] * 10
    kinds = np.int64, np.int64, float, float, bool, np.int64, np.int64, np.int64, float
    plug_in, stated, energy, left, unknown, driver, station, numbers, powers = map(np.array, columns, kinds)
    deadline = deadlines(plug_in, HOUR * energy / powers, stated, inputs.margin, settings)
    plugged = Plugged(
        numbers, plug_in, stated, deadline, deadline, powers, energy, left[None], unknown, driver, station
    )
    return list(ids), plugged, warnings


def _once_each(vehicles: Sequence[Vehicle | Unreadable], *, strict: bool) -> list[Vehicle | Unreadable]:
    """An exact copy of a row is dropped. Rows that differ under one id are one faulty row."""
    counts = Counter(vehicle.id for vehicle in vehicles)
    if strict and (twice := [name for name, count in counts.items() if count > 1]):
        raise InputError(f"vehicle {twice[0]!r}: it is listed twice")
    first: dict[str, Vehicle | Unreadable] = {}
    for vehicle in vehicles:
        if first.setdefault(vehicle.id, vehicle) is not vehicle and first[vehicle.id] != vehicle:
            first[vehicle.id] = Unreadable(vehicle.id, vehicle.power_kw, "it is listed twice", only_empty=True)
    return [*(vehicle for name, vehicle in first.items() if name), *(vehicle for vehicle in vehicles if not vehicle.id)]


def _stay(vehicle: Vehicle | Unreadable, now: int, clock: Clock, *, learned: bool) -> _Stay:
    name = f"vehicle {vehicle.id!r}"
    if isinstance(vehicle, Unreadable):
        raise (_Missing if vehicle.only_empty else InputError)(
            f"{name}: {vehicle.fault}" if vehicle.id else vehicle.fault
        )
    if problem := vehicle.problem():
        raise InputError(f"{name}: {problem}")
    if (plug_in := _instant(vehicle.plug_in, clock, name)) > now:
        raise InputError(f"{name}: it plugs in at {vehicle.plug_in}, which is after {time_of(now, clock)}")
    energy, delivered = vehicle.energy_kwh, vehicle.delivered_kwh
    if learned and vehicle.departure is None:
        # As in the backtest, its energy tells only whether it is full.
        left = float(energy is None or energy - delivered >= FULL)
        return _Stay(
            plug_in,
            plug_in,
            delivered + left,
            left,
            True,
            hashed(vehicle.driver or vehicle.id),
            hashed(vehicle.station or vehicle.id),
        )
    stated = plug_in if vehicle.departure is None else _instant(vehicle.departure, clock, name)
    if stated < plug_in:
        raise InputError(f"{name}: it leaves at {vehicle.departure}, before it plugs in at {vehicle.plug_in}")
    if energy is None:
        raise _Missing(f"{name}: its energy_kwh is not given")
    return _Stay(plug_in, stated, energy, energy - delivered)


def _number(name: str | int, plug_in: int | None) -> int:
    return int.from_bytes(hashlib.sha256(repr((name, plug_in)).encode()).digest()[:7])


def instant_of(now: datetime.datetime | None, clock: Clock) -> int:
    """Seconds since 1970 in UTC; of this moment if `now` is None."""
    return _instant(
        datetime.datetime.now(datetime.UTC if clock.anchored else None) if now is None else now, clock, "now"
    )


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


def time_of(instant: int, clock: Clock) -> datetime.datetime:
    wall = int(clock.wall(instant))
    zone = datetime.timezone((wall - instant) * _SECOND) if clock.anchored else None
    return (_EPOCH + wall * _SECOND).replace(tzinfo=zone)
