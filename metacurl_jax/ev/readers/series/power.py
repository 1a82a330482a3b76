"""The unit of a load: a power, the energy of each interval, or a meter's running total."""

import re
from typing import NamedTuple

import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import is_numeric
from metacurl_jax.ev.readers.findings import listing, quote
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import HOUR
from metacurl_jax.ev.readers.values.numbers import parse_numbers, units_in
from metacurl_jax.ev.readers.words import has, words

_SCALE = {"W": 1e-3, "kW": 1.0, "MW": 1e3, "Wh": 1e-3, "kWh": 1.0, "MWh": 1e3}
_UNITS = {unit.lower(): unit for unit in _SCALE} | {"watt": "W", "watts": "W", "kilowatt": "kW", "kilowatts": "kW"}
_GIVEN = re.compile(r"(?i)[km]?wh?|(cumulative|interval)-[km]?wh")
_MANY_RISES = 12


class LoadColumn(NamedTuple):
    """A column in kW or, if it holds `energy`, in kWh; the unit that it is written in; and any doubt of that."""

    values: pd.Series
    energy: bool
    cumulative: bool
    words: str
    doubt: str | None


def check_unit(given: str | None, flag: str) -> None:
    """Raise a `ValueError` unless a unit is one of a load."""
    if given is not None and not _GIVEN.fullmatch(given):
        raise ValueError(f"{flag}: got {given!r}, expected one of {', '.join(_SCALE)}, or cumulative-kWh")


def units_of(text: str) -> set[str]:
    """The units of power and energy in a text. A kWh/h is a kW."""
    return {
        _UNITS[word] for word in words(re.sub(r"(?i)(?<=w)h\s*(/|per)\s*h(our)?(?![a-z])", "", text)) if word in _UNITS
    }


def read_load(table: Table, name: str, given: str | None, wall: pd.Series | None) -> LoadColumn:
    """Read a column of loads, whose times are `wall`."""
    label, flag = table.labels[name], table.subject.flags.unit
    in_rows = [units_in(table.cells[name]).unique()]
    in_rows += [table.sample(column) for column in table.cells if _states_units(table, column)]
    said = [set().union(*map(units_of, texts)) for texts in in_rows]
    if mixed := next((units for units in said if len(units) > 1), None):
        table.ask(f"{quote(name)} is in several units, {listing(sorted(mixed))}; write it in one")
    # A title may mention a kW of something else, such as the size of the connection.
    titles = [row for row in table.title if not re.search(r"(?i)\d\s*[km]?wh?\b", row)]
    own = next(filter(None, [units_of(label), *said, units_of(" ".join(titles))]), set())
    given = None if table.among_others and len(own) == 1 else given
    units = units_of(given.lower()) if given else own
    unit = min(units, default="kWh")
    values, energy = parse_numbers(table, name) * _SCALE[unit], unit.endswith("h")

    readings = values.groupby(wall).max().dropna() if wall is not None else values[:0]
    steps = readings.diff()
    rises = int((steps > 0).sum())
    rising = energy and 100 * (steps < 0).sum() < rises  # A meter is replaced now and then.
    suspect = rising and (rises >= _MANY_RISES or (rises > 1 and readings.min() > 20 * steps.max()))
    told = (given or "").lower().partition("-")[0]
    sure = told == "cumulative" or (rising and has(label, v.CUMULATIVE))
    cumulative = (sure or suspect) and told != "interval"
    doubt = None
    if cumulative and not sure:
        doubt = f"only rises, as a meter's reading does; give {flag} cumulative-{unit}, or else interval-{unit}"
    elif len(units) != 1:
        doubt = f"does not state one unit; give {flag} W, kW or MW for a power, or Wh, kWh or MWh for an energy"
    how = ", as a running total" if cumulative else " an interval" * energy
    return LoadColumn(values, energy, cumulative, unit + how, doubt)


def mean_kilowatts(rows: pd.DataFrame, column: LoadColumn, *, read_at_end: bool) -> pd.DataFrame:
    """The intervals of `column`, with their mean power. A running total gives none across a gap, or where it falls."""
    value = rows["value"]
    if column.cumulative:
        value = value.diff().where(rows["start"] == rows["end"].shift())
        value = value.mask((value < 0) | (value.shift() < 0)).shift(0 if read_at_end else -1)
    hours = (rows["end"] - rows["start"]) / HOUR if column.energy else 1
    return rows.assign(value=(value / hours).round(9)).dropna()


def _states_units(table: Table, column: str) -> bool:
    sample = table.sample(column)
    bare = all(units_of(text) and len(words(text)) <= 3 for text in sample)
    return bool(sample) and bare and not is_numeric(table, column)
