"""From one table of a log to its sessions."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pandas as pd

from metacurl_jax.ev.readers import faults
from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import DATED, Kind, kinds_of
from metacurl_jax.ev.readers.sessions.details import find_details, read_details
from metacurl_jax.ev.readers.sessions.energy import kilowatt_hours
from metacurl_jax.ev.readers.sessions.overlaps import COPY, IDENTITY
from metacurl_jax.ev.readers.sessions.parts import LogColumns, find_columns
from metacurl_jax.ev.readers.sessions.stays import read_stays
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import DAY
from metacurl_jax.ev.readers.values.timeline import Clocks
from metacurl_jax.ev.readers.words import has, squash, words

_WEEK = 7 * DAY
_FLAGS = {
    "plug-in time": "--start-column",
    "plug-out time": "--end-column",
    "time plugged in": "--duration-column",
    "energy": "--energy-column",
}


class Answers(NamedTuple):
    """What the user said of a log. Each is the flag of `metacurl ev` with that name."""

    start_column: str | None
    end_column: str | None
    duration_column: str | None
    energy_column: str | None
    station_column: str | None
    power_column: str | None
    charging_column: str | None
    departure_column: str | None
    energy_unit: str | None
    duration_unit: str | None
    log_timezone: str | None
    log_sheet: str | None
    driver_column: str | None
    site_column: str | None
    site: str | None
    pool_sites: bool

    def columns(self) -> dict[str, str | None]:
        """The name that each flag of a column was given."""
        return {"--" + key.replace("_", "-"): name for key, name in self._asdict().items() if key.endswith("column")}


def read_sessions(table: Table, answers: Answers, clocks: Clocks, left_out: Counter[str]) -> pd.DataFrame | None:
    """A row for each session, or None if a question is open. Lines that are no session are counted.

    The columns are `Log`'s arrays; `wall_in` and `wall_out`, as written; the `fault` for which a row is left out, or
    ""; whether it is `open`, with no plug-out; and those that identify it.
    """
    kinds = kinds_of(table)
    table = faults.data_rows(table, [name for name, kind in kinds.items() if kind in DATED], left_out)
    found = find_columns(table, kinds, answers.columns())
    taken = [name for choice in (*found.start, *found.end, found.stay, *found.energy) for name in choice]
    stays = read_stays(table, kinds, found, answers.duration_unit, clocks, sure=bool(answers.end_column))
    long = stays.rows is not None and stays.rows["plug_in"].max() - stays.rows["plug_in"].min() > _WEEK
    extras = find_details(table, kinds, taken, answers.columns(), drivers_return=long)
    energies = [kilowatt_hours(table, names, answers.energy_unit) for names in found.energy]
    chosen = _chosen(table, found)
    units = {"time plugged in": stays.unit, "energy": energies[0][1] if energies else None}
    units = {part: unit if part in chosen else None for part, unit in units.items()}
    if stays.rows is None or len(chosen) < 3:
        table.reading(chosen | extras, units, stays.clock, None)
        return None

    rows = stays.rows.assign(energy=energies[0][0])
    settled = not table.findings.questions  # A detail's unit is judged by the times and the energy.
    details = read_details(table, kinds, extras, rows, found.start[0][0], clocks) if settled else {}
    rows = rows.assign(**{part.replace(" ", "_"): detail.values for part, detail in details.items()})
    units |= {part: detail.unit for part, detail in details.items()}
    kept = {part: name for part, name in extras.items() if part in details or not settled}
    table.reading(chosen | kept, units, stays.clock, None)

    read = zip(chosen, [*stays.read, (table.cells[found.energy[0][0]], rows["energy"])], strict=True)
    spare = [kind for name, kind in kinds.items() if name not in taken]
    reasons: dict[str, pd.Series] = {}
    for part, (text, values) in read:
        others = (Kind.NUMBER if part in ("energy", "time plugged in") else Kind.STAMP) in spare
        reasons |= faults.missing(table, text, values, part, _FLAGS[part] if others else None)
    reasons["implausible date"] = rows["implausible"]
    reasons["plug-out before plug-in"] = rows["plug_out"] < rows["plug_in"]
    reasons["zero or negative energy"] = rows["energy"] <= 0
    reasons[COPY] = _copies(table)
    if table.findings.questions:
        return None
    fault = np.select(list(reasons.values()), list(reasons), "").astype(object)
    is_open = (stays.read[1][0] == "") & rows["plug_in"].notna()
    return rows.drop(columns="implausible").assign(fault=fault, open=is_open, **_identities(table))


def _chosen(table: Table, found: LogColumns) -> dict[str, str]:
    """The column of each part for which no question is open."""
    start, end = (["+".join(choice) for choice in choices] for choices in (found.start, found.end))
    stay = [] if "--end-column" in table.findings.questions else found.stay
    candidates = zip(_FLAGS.items(), (start, end, stay, [" - ".join(names) for names in found.energy]), strict=True)
    return {
        part: names[0] for (part, flag), names in candidates if len(names) == 1 and flag not in table.findings.questions
    }


def _identities(table: Table) -> dict[str, pd.Series]:
    """What tells a session from another with the same times and energy, and the file that it is in."""
    whose = v.IDENTIFIER - {"no", "nr", "number"} | v.STATION | v.WHOSE
    names = [name for name in table.cells if has(name, whose) or _identifies(name)]
    columns = {f"{IDENTITY}{squash(name)}": name for name in names}
    for part, test in (("session", _identifies), ("connector", _names_connector)):
        columns |= {part: max(found, key=len)} if (found := list(filter(test, table.cells))) else {}
    file = pd.Series(table.parts[table.cells.index], table.cells.index)
    return {part: table.cells[name] for part, name in columns.items()} | {"file": file}


def _names_connector(name: str) -> bool:
    return has(name, v.CONNECTOR) and not has(name, v.ABOUT_A_STATION, v.POWER)


def _identifies(name: str) -> bool:
    return has(name, v.IDENTIFIER) and (len(words(name)) == 1 or has(name, v.SESSION))


def _copies(table: Table) -> pd.Series:
    """Repeated rows, if a column identifies sessions. Otherwise they may be two vehicles that did the same."""
    copies = table.cells.duplicated()
    distinct = table.cells[~copies]
    return copies & any(_identifies(name) and distinct[name].is_unique for name in distinct)
