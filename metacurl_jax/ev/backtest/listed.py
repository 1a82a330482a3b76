"""From the vehicles that a caller lists to those that a control steers."""

import datetime
import hashlib
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.backtest.controls.base import DayInputs, Plugged
from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.replay import FULL
from metacurl_jax.ev.backtest.sessions import Sessions, deadlines, hashed
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.readers import Clock, InputError, Vehicle
from metacurl_jax.ev.readers.formats.sources import MOST_FAULTS
from metacurl_jax.ev.readers.values.dates import YEARS
from metacurl_jax.ev.readers.vehicles import Unreadable, figure_problem

_EPOCH, _SECOND = datetime.datetime(1970, 1, 1), datetime.timedelta(seconds=1)
_LEAST_POWER = 1e-3  # kW. At much less, the time that a charge takes would overflow.


class _Row(NamedTuple):
    """A vehicle's entries of `Plugged`. They sort as `in_known_order` sorts sessions."""

    plug_in: int
    stated: int
    told: float
    """The kWh that it asked for; 0 if that is unknown."""
    station: int
    driver: int
    power: float
    number: int
    energy: float
    left: float
    unknown: bool


class _Missing(InputError):
    """A value is empty. Unlike a wrong value, that does not suggest that the whole file is wrong."""


def plugged_of(
    vehicles: Sequence[Vehicle | Unreadable],
    now: int,
    clock: Clock,
    settings: Settings,
    inputs: DayInputs,
    sessions: Sessions,
    *,
    strict: bool,
) -> tuple[list[str], Plugged, list[str]]:
    """The ids and figures of the vehicles that need charge, in an order that does not depend on the caller's.

    Last comes a warning for each faulty one. With `strict`, only an empty value is no error.
    """
    rows, faults, warnings, vehicles = [], [], [], _once_each(vehicles, strict=strict)
    for at, vehicle in enumerate(vehicles):
        given = None if figure_problem("power_kw", vehicle.power_kw) else vehicle.power_kw
        power = max(settings.power or given or inputs.usual_power, _LEAST_POWER)
        try:
            row = _row(vehicle, power, now, clock, sessions, learned=inputs.habits is not None)
        except InputError as error:
            if strict and not isinstance(error, _Missing):
                raise
            faults.append(error)
            warnings.append(f"{error}, so it {'gets no order' if vehicle.id == '' else 'charges at once'}")
            # Always an hour from full, and due to leave: it gets all its power, as far as a limit allows.
            row = _Row(now, now, power, 0, 0, power, _number(vehicle.id or at, None), power, power, False)
        if row.left >= FULL:
            rows.append((row, vehicle.id))
    if faults and sum(not isinstance(fault, _Missing) for fault in faults) == len(vehicles):
        raise InputError(*map(str, faults[:MOST_FAULTS]))
    rows.sort(key=lambda pair: pair[0])
    columns = {
        name: np.array([getattr(row, name) for row, _ in rows], kind)
        for name, kind in _Row.__annotations__.items()
        if name != "told"
    }
    need = HOUR * columns["energy"] / columns["power"]
    deadline = deadlines(columns["plug_in"], need, columns["stated"], inputs.margin, settings)
    plugged = Plugged(**columns | {"left": columns["left"][None]}, deadline=deadline, due=deadline, latest=deadline)
    return [name for _, name in rows], plugged, warnings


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


def _row(
    vehicle: Vehicle | Unreadable, power: float, now: int, clock: Clock, sessions: Sessions, *, learned: bool
) -> _Row:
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
    station, driver = (
        _hash(vehicle.station, vehicle.id, sessions.station),
        _hash(vehicle.driver, vehicle.id, sessions.driver),
    )
    whose = station, driver, power, _number(vehicle.id, plug_in)
    if learned and vehicle.departure is None:
        # As in the backtest, its energy tells only whether it is full.
        left = float(energy is None or energy - delivered >= FULL)
        return _Row(plug_in, plug_in, 0.0, *whose, delivered + left, left, True)
    stated = plug_in if vehicle.departure is None else _instant(vehicle.departure, clock, name)
    if stated < plug_in:
        raise InputError(f"{name}: it leaves at {vehicle.departure}, before it plugs in at {vehicle.plug_in}")
    if energy is None:
        raise _Missing(f"{name}: its energy_kwh is not given")
    return _Row(plug_in, stated, energy, *whose, energy, energy - delivered, False)


def _hash(name: str | None, vehicle_id: str, known: NDArray[np.int64]) -> int:
    """Of a station or a driver. If none is named, the vehicle's id serves, where the log knows one by that name."""
    code = hashed(str(name or vehicle_id))
    return code if name or code in known else 0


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
