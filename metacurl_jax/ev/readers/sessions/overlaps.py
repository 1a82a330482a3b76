"""Exports that overlap. A session that is in several counts once, as the latest of them has it."""

import itertools
from typing import Any

import pandas as pd

COPY, SUPERSEDED = "exact copy of another row", "earlier state of another row"
IDENTITY = "identity "
FIGURES = ["plug_in", "plug_out", "energy"]
_NAMES = ["session", "station", "driver", "connector", "site"]


def copies(rows: pd.DataFrame, identities: list[str]) -> pd.Series:
    """The rows with the times, the energy and the `identities` of one in an earlier file."""
    key = [*FIGURES, *identities]
    return rows[key].assign(nth=rows.groupby([*key, "file"], dropna=False).cumcount()).duplicated()


def superseded(rows: pd.DataFrame) -> list[Any]:
    """The index of each row that shows a session in progress, where another row shows more of it."""
    rows = rows.reindex(columns=[*FIGURES, *_NAMES, "file", "fault", "open"]).dropna(subset="plug_in")
    at_once = rows.groupby("plug_in")
    rows = rows[(at_once["file"].transform("nunique") > 1) | at_once["open"].transform("any")]
    rows = rows.astype(dict.fromkeys(_NAMES, object)).fillna(dict.fromkeys(_NAMES, ""))
    rows = rows.assign(faulty=rows["fault"] != "").sort_values(
        ["plug_in", "open", "faulty", "plug_out", "energy"], ascending=[True, True, True, False, False]
    )
    found = []
    for _, group in itertools.groupby(rows.itertuples(), lambda row: row.plug_in):
        # Each session's fullest row, and the files in which the session has been seen.
        sessions: list[tuple[Any, set[object]]] = []
        for row in group:
            files = next((files for later, files in sessions if _precedes(row, later, files)), None)
            if files is None:
                sessions.append((row, {row.file}))
            else:
                files.add(row.file)
                found.append(row.Index)
    return found


def _precedes(row: Any, later: Any, files: set[object]) -> bool:
    """Whether `row` is an earlier state of a session with the same plug-in, which is in `files` already."""
    if row.file in files and not (row.open and row.session and row.session == later.session):
        return False
    shared = [name for name in _NAMES if getattr(row, name) and getattr(later, name)]
    if any(getattr(row, name) != getattr(later, name) for name in shared):
        return False
    identified = bool({"session", "station", "driver"}.intersection(shared))
    if row.open:
        return identified or not row.energy > later.energy
    grown = (row.plug_out, row.energy) != (later.plug_out, later.energy)
    return identified and grown and not row.faulty and row.plug_out <= later.plug_out and row.energy <= later.energy
