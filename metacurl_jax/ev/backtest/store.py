"""A fleet's progress in one file, so that each day's run goes on where the last one stopped.

Format 2 holds the sessions and prices of every day played. One of format 1 is migrated when it is opened. The
names of the arrays are part of the format, so some differ from the names in the code.
"""

import dataclasses
import datetime
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import metacurl_jax as mc
from metacurl_jax.core.extras import require
from metacurl_jax.envs.charging import FIRST_HOUR
from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.controls.base import DayInputs
from metacurl_jax.ev.backtest.days import ONE_DAY, QUARTER, days_of, format_hour
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.migration import migrate
from metacurl_jax.ev.backtest.progress import DayRecord, MigratedDays, Progress
from metacurl_jax.ev.backtest.results import Record
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.ev.backtest.settings import Settings, flags_of
from metacurl_jax.ev.readers import Clock, InputError, Log, Prices
from metacurl_jax.runs import files

if TYPE_CHECKING:  # It imports the learners, which `metacurl charge` does not wait for.
    from metacurl_jax.ev.backtest.steering import Steering

FORMAT = 2
LOCK_SECONDS = 600
# The settings of a state that was saved before these flags existed.
_IMPLIED = {"control": "table", "limit": None, "published": 13.0, "day_start": FIRST_HOUR, "min_current": 6.0}


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold a file against other processes. The system frees the lock if its holder dies."""
    filelock = require("filelock", "cli")
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(f"{path}.lock", timeout=LOCK_SECONDS):
            yield
    except filelock.Timeout:
        raise InputError(f"{path}: another run has held it for {LOCK_SECONDS} s; try again when it ends") from None


def save_progress(
    path: Path,
    progress: Progress,
    settings: Settings,
    learner_name: str,
    prices: Prices,
    price_flags: dict[str, Any],
    *,
    in_cents: bool = False,
) -> None:
    """Write everything atomically. `price_flags` are how the prices were read, for `metacurl charge`."""
    assert settings.day_start is not None
    extra = {
        "flags": flags_of(settings) | {"learner": learner_name},
        "first_day": progress.first.isoformat(),
        "coming_noon": _start_of(progress.coming, prices, settings.day_start),
        "currency": prices.currency,
        "in_cents": in_cents,
        **_arrays("habits", progress.means),
        "fleet_format": FORMAT,
        "price_flags": price_flags,
        "left": progress.left,
        "charged": progress.charged,
        "quarters": np.array([len(record.load) for record in progress.records]),
        "prices.start": progress.meter.prices.start,
        "prices.value": progress.meter.prices.value,
        **{f"clock.{name}": value for name, value in dataclasses.asdict(progress.meter.clock).items()},
        **{f"days.{name}": progress.daily(name) for name in DayRecord._fields},
        **_arrays("sessions", progress.sessions),
        **_arrays("briefing", progress.inputs),
        **(_arrays("migrated", progress.migrated) if progress.migrated else {}),
    }
    mc.save(path.resolve(), progress.learner, extra=extra)


class Stored:
    """What `save_progress` wrote. Only `progress` loads the learner."""

    def __init__(self, path: Path) -> None:
        self.path, self._extra = path, files.load_extra(path)
        if (found := self._extra.get("fleet_format")) is None:
            raise InputError(f"{path}: a learner's checkpoint, but not one of `metacurl ev`; give another --state")
        if found not in (1, FORMAT):
            raise InputError(f"{path}: written in format {found}, but this version reads up to format {FORMAT}")
        self.version: int = found
        self.flags: dict[str, Any] = _IMPLIED | self._extra["flags"]
        self.settings = Settings(**{name: value for name, value in self.flags.items() if name != "learner"})
        self.price_flags: dict[str, Any] = self._extra.get("price_flags", {})
        self.first = datetime.date.fromisoformat(self._extra["first_day"])
        self.coming = self.first + len(self._extra["days.skipped"]) * ONE_DAY

    @property
    def inputs(self) -> DayInputs:
        return DayInputs(*(value if value.ndim else value.item() for value in self._fields("briefing", DayInputs)))

    @property
    def prices(self) -> Prices:
        extra = self._extra
        clock = Clock(**{field.name: extra[f"clock.{field.name}"] for field in dataclasses.fields(Clock)})
        start = extra["prices.start"]
        return Prices(self.path, start, start + QUARTER, extra["prices.value"], clock, currency=extra["currency"])

    @property
    def sessions(self) -> Sessions:
        fields = {name: self._extra[key] for name in Sessions._fields if (key := f"sessions.{name}") in self._extra}
        return Sessions.known(*(fields[name] for name in ("plug_in", "plug_out", "energy", "power")))._replace(**fields)

    def counts_cents(self, prices: Prices) -> bool:
        """Whether its money is in hundredths of the currency. Version 1 counted as its prices were written."""
        return bool(self._extra.get("in_cents", prices.cents))

    def require_flags(self, given: dict[str, Any]) -> None:
        """Refuse any that differs from what the fleet was set up with."""
        for flag, value in given.items():
            if (made := self.flags.get(flag)) != value:
                raise InputError(
                    f"{self.path}: made with {_format_flag(flag, made)}, but this run has {_format_flag(flag, value)}; "
                    "keep the flag, or start another --state"
                )

    def require_like(self, prices: Prices) -> None:
        """Refuse prices in another currency, or on another clock."""
        currencies = self._extra.get("currency"), prices.currency
        # "$" and "kr" may be any of several.
        if all(name and len(name) == 3 and name.isupper() for name in currencies) and currencies[0] != currencies[1]:
            raise InputError(
                f"{self.path}: its costs are in {currencies[0]}, but these prices are in {currencies[1]}; "
                f"give prices in {currencies[0]}, or start another --state"
            )
        hour = self.flags["day_start"]
        starts = self._extra["coming_noon"], _start_of(self.coming, prices, hour)
        # Format 2 holds instants, which times as written cannot be compared with.
        if starts[0] != starts[1] and not (self.version == 1 and None in starts):
            raise InputError(
                f"{self.path}: made on a clock that differs from {prices.clock.source} at {format_hour(hour)} on "
                f"{self.coming}; give the same --timezone as before"
            )

    def progress(self, steering: "Steering", log: Log, prices: Prices) -> Progress:
        """`log` and `prices` supply what version 1 did not store."""
        learner = mc.load(self.path, like=steering.fleet_learner.blank_state())
        means = RunningMeans(*self._fields("habits", RunningMeans))
        if self.version == 1:
            figures, stated = Record(*self._fields("days", Record)), log.stated_departure is not None
            return migrate(
                steering, self.first, figures, learner, means, self._extra["fleets"], prices, stated_departures=stated
            )
        load, *others = self._fields("days", DayRecord)
        days = zip(np.split(load, self._extra["quarters"].cumsum()[:-1]), *others, strict=True)
        return Progress(
            self.first,
            tuple(DayRecord(*day) for day in days),
            learner,
            means,
            self.sessions,
            self._extra["left"],
            self._extra["charged"],
            Meter(self.prices),
            self.inputs,
            MigratedDays(*self._fields("migrated", MigratedDays)) if "migrated.cost" in self._extra else None,
        )

    def _fields(self, prefix: str, kind: Any) -> list[Any]:
        return [self._extra[f"{prefix}.{name}"] for name in kind._fields]


def _arrays(prefix: str, fields: Any) -> dict[str, Any]:
    return {f"{prefix}.{name}": np.asarray(value) for name, value in fields._asdict().items()}


def _format_flag(flag: str, value: object) -> str:
    if flag == "published" and isinstance(value, float):
        value = "{:02}:{:02}".format(*divmod(round(60 * value), 60))
    flag = "--" + flag.replace("_", "-")
    return flag if value is True else f"no {flag}" if value is False or value is None else f"{flag} {value}"


def _start_of(date: datetime.date, prices: Prices, hour: int) -> int | None:
    return days_of(prices, date, date, hour)[0].start if prices.clock.anchored else None
