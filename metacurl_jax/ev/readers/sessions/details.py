"""What a log may hold besides its times and energy: whose session it was and where, its power, and more times.

None is needed. One that is unclear is not kept, and a note says how to keep it.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import Kind, is_numeric, named
from metacurl_jax.ev.readers.findings import listing, quote
from metacurl_jax.ev.readers.sessions.owners import YES_OR_NO, driver_columns, site_columns
from metacurl_jax.ev.readers.sessions.parts import durations_of
from metacurl_jax.ev.readers.table import Table, find_column
from metacurl_jax.ev.readers.values import times
from metacurl_jax.ev.readers.values.dates import HOUR
from metacurl_jax.ev.readers.values.durations import SECONDS_PER_UNIT, parse_durations
from metacurl_jax.ev.readers.values.numbers import parse_numbers, units_in
from metacurl_jax.ev.readers.values.timeline import Clocks, place
from metacurl_jax.ev.readers.words import has

FLAGS = {
    "station": "--station-column",
    "driver": "--driver-column",
    "site": "--site-column",
    "power": "--power-column",
    "time charging": "--charging-column",
    "stated departure": "--departure-column",
}
TEXTS = ("station", "driver", "site")
_KW_PER_UNIT = {"kW": 1.0, "W": 1e-3}
# A typical session's power over its mean power. The range spans under 1000×, so at most one unit fits.
_POWER_RATIO = (0.3, 200.0)


class Detail(NamedTuple):
    """A column's values, and the unit that they were read in."""

    values: pd.Series
    unit: str | None = None


def find_details(
    table: Table, kinds: dict[str, Kind], taken: list[str], given: dict[str, str | None], *, drivers_return: bool
) -> dict[str, str]:
    """The column of each part that the log has. `taken` are the columns already in use."""
    labels = {name: label for name, label in table.labels.items() if name not in taken and table.sample(name)}
    stamps = {name: label for name, label in labels.items() if kinds[name] is Kind.STAMP}
    stations = [name for name in labels if _names_station(labels[name]) and not table.holds(name, YES_OR_NO.fullmatch)]
    powers = [name for name, label in labels.items() if has(label, v.POWER) and is_numeric(table, name)]
    powers = [name for name in powers if not has(labels[name], v.ENERGY, v.NOT_ENERGY - {"rate"}, {"type"})]
    done = [name for name, text in stamps.items() if has(text, v.DONE) or (has(text, v.CHARGING) and has(text, v.END))]
    stated = [name for name, label in stamps.items() if has(label, v.STATED) and has(label, v.PLUG_OUT, v.END)]
    stations = [name for name in stations if has(labels[name], v.IDENTIFIER)][:1] or stations[:1]
    named_otherwise = {find_column(table, name) for name in given.values() if name}
    others = [name for name in labels if name not in stations and name not in named_otherwise]
    found = {
        "station": stations,
        "driver": driver_columns(table, others, drivers_return=drivers_return)[:1],
        "site": site_columns(table, others)[:1],
        "power": [name for name in powers if has(labels[name], v.MOST)] or powers,
        "time charging": [name for name in durations_of(table, kinds)[1] if name in labels] or done,
        # Of a driver's several statements, the first is the one that was known on arrival.
        "stated departure": [name for name in stated if "/0/" in name] or stated,
    }
    columns = {}
    for part, flag in FLAGS.items():
        name = given[flag]
        names = named(table, name, flag) if name else found[part]
        if len(names) == 1:
            columns[part] = names[0]
        elif names:
            table.note(f"the {part} could be any of {listing(names)}, and is not kept; choose one with {flag}")
    return columns


def read_details(
    table: Table, kinds: dict[str, Kind], columns: dict[str, str], rows: pd.DataFrame, date: str, clocks: Clocks
) -> dict[str, Detail]:
    """Those of `columns` that can be read beside the sessions in `rows`, whose dates are in the column `date`."""
    stay = rows["plug_out"] - rows["plug_in"]

    def instants(name: str) -> pd.Series:
        quiet = table.quiet()
        stamps = times.parse_dates(quiet, [date, name])[name]
        stamps = stamps._replace(wall=stamps.wall.mask(times.implausible(quiet, [stamps])))
        return place(quiet, stamps, clocks, as_written=clocks.site is None).first

    def read(part: str, name: str) -> Detail | None:
        if part in TEXTS:
            # Two spellings of one accent must not make two sites.
            return Detail(table.cells[name].str.normalize("NFC") if part == "site" else table.cells[name])
        if part == "power":
            return _power(table.quiet(), name, rows["energy"] / (stay / HOUR))
        if part == "stated departure":
            return Detail(instants(name))
        # A number of seconds, such as 45000, may look like a spreadsheet's date.
        if kinds[name] is Kind.STAMP and (has(table.labels[name], v.DONE, v.END) or not is_numeric(table, name)):
            spent = instants(name) - rows["plug_in"]
            return Detail(spent.where(spent >= 0), "end times")
        return _time_charging(table.quiet(), name, stay)

    details = {}
    for part, name in columns.items():
        if (detail := read(part, name)) and detail.values.notna().any():
            details[part] = detail
        else:
            reason = "none of its values is one" if detail else "its unit is unclear; put the right one in its name"
            table.note(f"{quote(name)} is not kept as the {part}, since {reason}")
    return details


def _power(table: Table, name: str, mean_kw: pd.Series) -> Detail | None:
    """In kW. With no stated unit, it is the one that fits each session's mean power, `mean_kw`."""
    stated = f"{table.labels[name]} {' '.join(units_in(table.cells[name]).unique()[:3])}"
    unit = "kW" if has(stated, {"kw"}) else "W" if has(stated, {"w", "watt", "watts"}) else None
    values = parse_numbers(table, name, grouped=unit == "W" if unit else None)
    values = values.where(values > 0)
    headroom = (values / mean_kw).replace(np.inf, np.nan).median()
    fits = next(
        (name for name, kw in _KW_PER_UNIT.items() if _POWER_RATIO[0] <= headroom * kw <= _POWER_RATIO[1]), None
    )
    if table.findings.questions or len({unit, fits} - {None}) != 1:
        return None
    return Detail(values * _KW_PER_UNIT[unit or fits or ""], unit or f"{fits} (by its values)")


def _time_charging(table: Table, name: str, stay: pd.Series) -> Detail | None:
    """In seconds. With no stated unit, it is the largest in which nearly every value fits within its `stay`."""
    values, unit = parse_durations(table, name)
    values = values.where(values >= 0)
    if unit is None:
        share = (values / stay).replace(np.inf, np.nan).quantile(0.9)
        unit = next((unit for unit, seconds in SECONDS_PER_UNIT.items() if 0.03 <= share * seconds <= 1.1), None)
        values = (values * SECONDS_PER_UNIT[unit or "s"]).round()
        unit = unit and f"{unit} (by its values)"
    return None if table.findings.questions or unit is None else Detail(values, unit)


def _names_station(label: str) -> bool:
    """Whether a name says which station it was, and not something about that."""
    device = has(label, {"deviceid", "devicename"}) and not has(label, v.WHOSE)
    about = has(label, v.POWER, v.ENERGY, v.TIME, v.ABOUT_A_STATION)
    return (has(label, v.STATION, {"chargingpoint"}) or device) and not about
