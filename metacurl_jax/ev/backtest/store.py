"""A fleet's progress in one file, so that each day's run goes on where the last one stopped.

It holds the sessions and series of every day played, the control of the coming day, and the rest of the fleet as it was
before its `provisional` days. Format 2 has no such days, and format 1 is migrated when it is opened. The names of the
arrays are part of the format, so some differ from the names in the code.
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
from metacurl_jax.ev.backtest.controls.base import DayInputs, MonthInputs
from metacurl_jax.ev.backtest.days import ONE_DAY, QUARTER, days_of
from metacurl_jax.ev.backtest.meter import Meter
from metacurl_jax.ev.backtest.migration import migrate
from metacurl_jax.ev.backtest.progress import DayRecord, MigratedDays, Progress
from metacurl_jax.ev.backtest.results import Record
from metacurl_jax.ev.backtest.sessions import Sessions
from metacurl_jax.ev.backtest.settings import Settings, flags_of
from metacurl_jax.ev.backtest.stays import Habits
from metacurl_jax.ev.readers import Clock, InputError, Prices
from metacurl_jax.runs import files

if TYPE_CHECKING:  # It imports the learners, which `metacurl charge` does not wait for.
    from metacurl_jax.ev.backtest.steering import Steering

FORMAT = 3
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
    path: Path, settled: Progress, progress: Progress, settings: Settings, about: dict[str, Any], prices: Prices
) -> None:
    """Write everything atomically. `settled` is the fleet before its provisional days.

    `about` has the `learner`'s name, the `site` and `pool_sites` that were given, whether money is `in_cents`, the
    `price_flags` with which the series were read, and whether it is `replayable`: played by this format from its start.
    """
    assert settings.day_start is not None
    about, meter = dict(about), progress.meter
    extra = {
        "flags": flags_of(settings) | {"learner": about.pop("learner")},
        "first_day": progress.first.isoformat(),
        "days_played": len(progress.records),
        "coming_noon": start_of(progress.coming, prices, settings.day_start),
        "currency": prices.currency,
        **about,
        "fleet_format": FORMAT,
        **{
            f"{name}.{part}": getattr(series, part)
            for name, series in meter._asdict().items()
            for part in ("start", "value")
            if series
        },
        **{f"clock.{name}": value for name, value in dataclasses.asdict(meter.clock).items()},
        **_arrays("sessions", progress.sessions),
        **_arrays("briefing", progress.inputs),
        **_arrays("settled", settled.inputs),
        **_arrays("habits", settled.means),
        **_arrays("migrated", settled.migrated),
        **_arrays("fit", settled.fit),
        "left": settled.left,
        "charged": settled.charged,
        "quarters": np.array([len(record.load) for record in settled.records], np.int64),
        **{f"days.{name}": settled.daily(name) for name in DayRecord._fields if settled.records},
    }
    mc.save(path.resolve(), settled.learner, extra=extra)


class Stored:
    """What `save_progress` wrote. Only `settled` loads the learner."""

    def __init__(self, path: Path) -> None:
        self.path, self._extra = path, (extra := files.load_extra(path))
        if (found := extra.get("fleet_format")) is None:
            raise InputError(f"{path}: a learner's checkpoint, but not one of `metacurl ev`; give another --state")
        if found not in (1, 2, FORMAT):
            raise InputError(f"{path}: written in format {found}, but this version reads up to format {FORMAT}")
        self.version: int = found
        # Before format 3, a fleet had a margin if its log had stated departures, and else went by the real ones.
        departures = "stated" if np.any(extra.get("days.margin", 0)) else "real"
        self.flags: dict[str, Any] = _IMPLIED | {"departures": departures} | extra["flags"]
        self.settings = Settings(**{name: value for name, value in self.flags.items() if name != "learner"})
        self.price_flags: dict[str, Any] = extra.get("price_flags", {})
        self.site: str | None = extra.get("site")
        self.pool_sites: bool = extra.get("pool_sites", True)
        self.replayable: bool = extra.get("replayable", False)
        self.currency: str | None = extra.get("currency")
        self.coming_start: int | None = extra["coming_noon"]
        self.first = datetime.date.fromisoformat(extra["first_day"])
        self.coming = self.first + (extra.get("days_played") or len(extra["days.skipped"])) * ONE_DAY

    @property
    def inputs(self) -> DayInputs:
        """Of the coming day."""
        return self._inputs("briefing")

    @property
    def meter(self) -> Meter:
        extra = self._extra
        clock = Clock(**{field.name: extra[f"clock.{field.name}"] for field in dataclasses.fields(Clock)})

        def series(name: str) -> Prices:
            start, value = extra[f"{name}.start"], extra[f"{name}.value"]
            return Prices(self.path, start, start + QUARTER, value, clock, currency=self.currency)

        return Meter(**{name: series(name) for name in Meter._fields if self.holds(name)})

    @property
    def sessions(self) -> Sessions:
        """Of every day played. Format 1 holds none."""
        if not (fields := self._named("sessions", Sessions)):
            return Sessions.none()
        return Sessions.known(*(fields[name] for name in ("plug_in", "plug_out", "energy", "power")))._replace(**fields)

    def counts_cents(self, prices: Prices) -> bool:
        """Whether its money is in hundredths of the currency. Version 1 counted as its prices were written."""
        return bool(self._extra.get("in_cents", prices.cents))

    def holds(self, series: str) -> bool:
        """Whether the fleet has a "tariff", or a "base_load"."""
        return f"{series}.start" in self._extra

    def settled(self, steering: "Steering", prices: Prices) -> Progress:
        """The fleet before its provisional days. `prices` supply what version 1 did not store."""
        extra, learner = self._extra, mc.load(self.path, like=steering.fleet_learner.blank_state())
        means = RunningMeans(**self._named("habits", RunningMeans))
        if self.version == 1:
            return migrate(
                steering, self.first, Record(**self._named("days", Record)), learner, means, extra["fleets"], prices
            )
        days = self._named("days", DayRecord)
        if days:
            days["load"] = np.split(days["load"], extra["quarters"].cumsum()[:-1])
        migrated = self._named("migrated", MigratedDays)
        return Progress(
            self.first,
            tuple(DayRecord(*day) for day in zip(*days.values(), strict=True)),
            learner,
            means,
            self.sessions.take(slice(len(extra["charged"]))),
            extra["left"],
            extra["charged"],
            self.meter,
            self._inputs("settled" if self.version > 2 else "briefing"),
            MigratedDays(**migrated) if migrated else None,
            self._like("fit", steering.first_fit()),
        )

    def _inputs(self, prefix: str) -> DayInputs:
        def fields(prefix: str, kind: Any) -> dict[str, Any]:
            return {name: value if value.ndim else value.item() for name, value in self._named(prefix, kind).items()}

        parts = {"month": MonthInputs, "habits": Habits}
        nested = {name: kind(**own) for name, kind in parts.items() if (own := fields(f"{prefix}.{name}", kind))}
        return DayInputs(**fields(prefix, DayInputs), **nested)

    def _like(self, prefix: str, blank: Any) -> Any:
        """What `_arrays` took apart, in the form of `blank`."""
        if not hasattr(blank, "_fields"):
            return None if blank is None else self._extra[prefix]
        return type(blank)(*(self._like(f"{prefix}.{name}", part) for name, part in blank._asdict().items()))

    def _named(self, prefix: str, kind: Any) -> dict[str, Any]:
        """Those of its fields that the file has."""
        return {name: self._extra[key] for name in kind._fields if (key := f"{prefix}.{name}") in self._extra}


def _arrays(prefix: str, value: Any) -> dict[str, Any]:
    """Of named tuples within each other."""
    if not hasattr(value, "_fields"):
        return {} if value is None else {prefix: np.asarray(value)}
    return {
        key: array for name, part in value._asdict().items() for key, array in _arrays(f"{prefix}.{name}", part).items()
    }


def start_of(date: datetime.date, prices: Prices, hour: int) -> int | None:
    """The instant at which a day begins, if the clock is tied to UTC."""
    return days_of(prices, date, date, hour)[0].start if prices.clock.anchored else None
