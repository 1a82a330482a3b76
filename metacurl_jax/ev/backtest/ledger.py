"""Where every row of a log went, and every MWh that was logged in the days played."""

import datetime
from typing import Any

import numpy as np

from metacurl_jax.ev.backtest.days import HOUR, Day, days_of, format_hour, logged_dates
from metacurl_jax.ev.backtest.sessions import MOST_POWER, fitting_energy, sessions_of
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.readers import InputError, Log, Prices
from metacurl_jax.ev.readers.values.dates import format_time

Ledger = dict[str, dict[str, Any]]
BEFORE, AFTER = "before the first day", "after the last day"
MOST_LOST = 0.1


def account(log: Log, days: list[Day], settings: Settings, migrated: int = 0, late: Any = ()) -> Ledger:
    """The `log` entry of `summary.json`.

    The first `migrated` days were played by a state of version 1. The `late` rows of `sessions_of` were not played.
    """
    begins, ends = days[migrated - 1].end if migrated else days[0].start, days[-1].end
    before, inside = log.plug_in < days[0].start, (log.plug_in >= begins) & (log.plug_in < ends)
    energy, sessions = fitting_energy(log, settings), sessions_of(log, settings)
    unplayed = np.isin(np.arange(len(energy)), np.flatnonzero(energy > 0)[list(late)])
    inside &= ~unplayed
    reasons = {
        BEFORE: before,
        "in days that were played in whole hours": ~before & (log.plug_in < begins),
        "exported after their days were settled": unplayed,
        AFTER: log.plug_in >= ends,
        "plugged in and out at the same time": inside & (energy == 0),
    }
    logged, replayed = log.energy[inside].sum() / 1e3, energy[inside].sum() / 1e3
    # The replay neither rounds nor caps a session, but the format of `summary.json` has a key for each.
    lost = {"lost_to_rounding": 0, "lost_to_short_stays": logged - replayed, "lost_to_max_need": 0}
    return {
        "rows": {
            "read": len(log.energy) + sum(log.left_out.values()),
            "used": int((inside & (energy > 0)).sum()),
            "left_out": log.left_out | {reason: int(rows.sum()) for reason, rows in reasons.items() if rows.any()},
            "power_inferred": int(np.isnan(sessions.power[inside[energy > 0]]).sum()),
        },
        "energy_mwh": {
            name: round(float(mwh), 6) for name, mwh in {"logged": logged, **lost, "replayed": replayed}.items()
        },
    }


def require_vehicles(log: Log, prices: Prices, first: datetime.date, last: datetime.date, settings: Settings) -> None:
    """Raise an `InputError` unless some vehicle charges in these days."""
    hour = settings.day_start
    assert hour is not None
    if settings.departures == "stated" and log.stated_departure is None:
        raise InputError(
            f"{log.path}: it has no stated departures; name their column with --departure-column, "
            "or give --departures learned"
        )
    logged = logged_dates(log, prices.clock, hour)
    if first > last or first > logged[1] or last < logged[0]:
        raise InputError(
            f"{log.path}: no whole day to play from {first} to {last}, as its plug-ins fall in the days from "
            f"{format_hour(hour)} on {logged[0]} to {logged[1]}; choose the days with --from and --to"
        )
    if not account(log, days_of(prices, first, last, hour), settings)["rows"]["used"]:
        raise InputError(f"{log.path}: no vehicle charges from {first} to {last}; check --from and --to")
    require_energy_to_fit(log, prices, first, last, settings)


def require_energy_to_fit(
    log: Log, prices: Prices, first: datetime.date, last: datetime.date, settings: Settings
) -> None:
    """Raise an `InputError` if much of these days' energy fits the stays at no real power. Skipped under `power`."""
    if settings.power:
        return
    assert settings.day_start is not None
    days = days_of(prices, first, last, settings.day_start)
    energy = np.where((log.plug_in >= days[0].start) & (log.plug_in < days[-1].end), log.energy, 0)
    # A stay of no length is left out of the replay, so it does not count here.
    lost = np.maximum(energy - MOST_POWER * (log.plug_out - log.plug_in) / HOUR, 0) * (log.plug_out > log.plug_in)
    if lost.sum() > MOST_LOST * energy.sum():
        worst = int(lost.argmax())
        time = format_time(prices.clock.wall(log.plug_in[worst]).item())
        raise InputError(
            f"{log.path}: {lost.sum() / energy.sum():.0%} of the energy does not fit the stays at {MOST_POWER:g} kW, "
            f"such as {energy[worst]:,g} kWh from {time}; check --energy-unit, or correct the rows"
        )
