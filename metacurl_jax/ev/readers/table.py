"""Files of one layout as one table of text, which remembers where each row came from."""

import dataclasses
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from metacurl_jax.ev.readers import vocabulary
from metacurl_jax.ev.readers.findings import Findings, InputError, Reading
from metacurl_jax.ev.readers.formats.grid import Grid
from metacurl_jax.ev.readers.formats.sources import MAX_BYTES as MAX_BYTES
from metacurl_jax.ev.readers.publishers import Publisher, publisher_of
from metacurl_jax.ev.readers.subjects import PRICE, Subject
from metacurl_jax.ev.readers.values.zones import zone_in_title
from metacurl_jax.ev.readers.words import squash, words

_SAMPLE = 200
_MAX_LAYOUTS = 50


@dataclass(frozen=True)
class Spelling:
    """How text, numbers and dates are written. Each is used only where the file itself is ambiguous.

    Attributes:
        encoding: of a file that is not Unicode, such as "cp1251".
        decimal: "." or ",", for numbers such as 1,234.
        date_order: "dmy", "mdy" or "ymd", for dates such as 01/02/24.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under their header's names. A missing value is "". A row keeps its index when others go.

    Attributes:
        labels: each column's name with its unit, if that has a row of its own.
        grids: the files, without their rows.
        parts, lines: for each index, which of `grids` holds the row, and where.
        among_others: the input has other layouts too, for which a flag may be meant.
        subject: what it holds, if it is a series.
    """

    cells: pd.DataFrame
    labels: dict[str, str]
    grids: tuple[Grid, ...]
    parts: NDArray[np.int64]
    lines: NDArray[np.int64]
    spelling: Spelling
    findings: Findings
    publisher: Publisher
    among_others: bool
    subject: Subject = PRICE

    @property
    def title(self) -> list[str]:
        """The rows above the header, each as one text."""
        return [" ".join(filter(None, row)) for row in self.grids[0].title]

    @property
    def whole_labels(self) -> dict[str, str]:
        """The labels, but for columns that hold only the first item of a longer list."""
        partial = set().union(*(grid.partial for grid in self.grids))
        return {name: label for name, label in self.labels.items() if name not in partial}

    def place(self, row: int | None = None) -> str:
        """The file and the line of a row, by default of the header."""
        grid = self.grids[0 if row is None else self.parts[row]]
        return f"{grid.name}, {grid.counts} {grid.header_line if row is None else self.lines[row]}"

    def line(self, row: int, beside: int) -> str:
        """The line of a row, with its file if the row `beside` it in a message is in another."""
        grid = self.grids[self.parts[row]]
        same = self.parts[row] == self.parts[beside]
        return f"{grid.counts} {self.lines[row]}" + ("" if same else f" of {base_name(grid.name)}")

    def error(self, problem: str, row: int | None = None) -> InputError:
        """An error about a row, by default the header."""
        return InputError(f"{self.place(row)}: {problem}")

    def ask(self, problem: str, topic: str | None = None, row: int | None = None) -> None:
        """Record an open question about a row, by default the header."""
        self.findings.ask(f"{self.place(row)}: {problem}", topic)

    def note(self, remark: str, row: int | None = None) -> None:
        """Record a remark on the files, or on a row."""
        self.findings.notes.append(f"{self.grids[0].name if row is None else self.place(row)}: {remark}")

    def warn(self, remark: str, row: int | None = None) -> None:
        """The same for a remark that must not be missed."""
        self.findings.warnings.append(f"{self.grids[0].name if row is None else self.place(row)}: {remark}")

    def quiet(self) -> Self:
        """The same table for a trial parse, whose questions and remarks are discarded."""
        return dataclasses.replace(self, findings=Findings())

    def only(self, rows: pd.Series) -> Self:
        """The table of the rows that are true in a mask."""
        return self if rows.all() else dataclasses.replace(self, cells=self.cells[rows])

    def sample(self, name: str) -> list[str]:
        """Some distinct values of a column. They are sorted, so that the order of rows cannot matter."""
        if name not in self._samples:
            values = sorted(set(self.cells[name].to_numpy()) - {""})
            self._samples[name] = values[:: len(values) // _SAMPLE + 1]
        return self._samples[name]

    def holds(self, name: str, test: Callable[[str], object]) -> bool:
        """Whether most values of a column pass a test."""
        sample = self.sample(name)
        return bool(sample) and 2 * sum(bool(test(value)) for value in sample) >= len(sample)

    def reading(
        self,
        columns: dict[str, str],
        units: Mapping[str, str | None],
        clock: str | None,
        stamps: str | None,
        kept: dict[str, str] | None = None,
    ) -> None:
        """Record how the table was read."""
        files = tuple(dict.fromkeys(base_name(grid.name) for grid in self.grids))
        rows = sum(len(grid.lines) + len(grid.broken) for grid in self.grids)
        known = {part: unit for part, unit in units.items() if unit}
        self.findings.readings.append(Reading(files, rows, columns, known, clock, stamps, kept or {}))

    @functools.cached_property
    def _samples(self) -> dict[str, list[str]]:
        return {}


def base_name(name: str) -> str:
    """A file's name without its folders, for reports that may be shared."""
    return re.sub(r"^([A-Za-z]:\\)?[^:]*[/\\]", "", name)


def tables_of(grids: Sequence[Grid], spelling: Spelling, findings: Findings) -> list[Table]:
    """One table for each layout, so that what one file shows of its dates and numbers holds for the others."""
    layouts: dict[object, list[Grid]] = {}
    for grid in grids:
        title = [" ".join(row) for row in grid.title]
        units = frozenset(word for row in title for word in words(row) if word in vocabulary.UNITS and len(word) > 1)
        key = (tuple(grid.header), tuple(grid.units), units, zone_in_title(title), grid.since_1904)
        layouts.setdefault(key, []).append(grid)
    if len(layouts) > _MAX_LAYOUTS:
        raise InputError(f"{grids[0].name}: it and the other files have over {_MAX_LAYOUTS} different sets of columns")
    tables = [_joined(same, spelling, findings, len(layouts) > 1) for same in layouts.values()]
    findings.first_rows = [list(tables[0].cells), *tables[0].cells.head(5).to_numpy().tolist()]
    return tables


def _joined(grids: list[Grid], spelling: Spelling, findings: Findings, among_others: bool) -> Table:
    names = _distinct(grids[0].header)
    cells = pd.DataFrame([row for grid in grids for row in grid.rows], columns=names, dtype=object)
    parts = np.repeat(np.arange(len(grids)), [len(grid.rows) for grid in grids])
    lines = np.array([line for grid in grids for line in grid.lines], np.int64)
    units = dict(zip(names, grids[0].units, strict=False))
    labels = {name: f"{name} {units.get(name, '')}".strip() for name in names}
    for grid in grids:
        grid.rows = []
    publisher = publisher_of(names, [" ".join(row) for row in grids[0].title])
    spelling = dataclasses.replace(spelling, date_order=publisher.date_order or spelling.date_order)
    return Table(cells, labels, tuple(grids), parts, lines, spelling, findings, publisher, among_others)


def _distinct(header: list[str]) -> list[str]:
    """Names for unnamed and repeated columns, so that a flag can pick any of them."""
    names = [unicodedata.normalize("NFC", name) or f"column {i}" for i, name in enumerate(header, 1)]
    counts = Counter(names)
    return [f"{name} #{i}" if counts[name] > 1 else name for i, name in enumerate(names, 1)]


def find_column(table: Table, name: str) -> str | None:
    """The column that a user means by a name, in any case or spacing."""
    if name in table.cells:
        return name
    found = [column for column, label in table.labels.items() if squash(name) in (squash(column), squash(label))]
    return found[0] if len(found) == 1 else None


def answers_for(table: Table, tables: Sequence[Table], answers: NamedTuple) -> Any:
    """The answers, without each column that only the other layouts have, and with those that the publisher has."""

    def holds(table: Table, name: str) -> bool:
        return bool(find_column(table, name)) or all(find_column(table, part) for part in name.split("+"))

    named = {key: name for key, name in answers._asdict().items() if key.endswith("column") and name}
    others = [key for key, name in named.items() if not holds(table, name) and any(holds(t, name) for t in tables)]
    usual = {f"{part}_column": name for part, name in table.publisher.roles.items() if holds(table, name)}
    usual.pop("end_column" if "duration_column" in named else "", None)
    usual = {key: name for key, name in usual.items() if key in answers._fields and (key not in named or key in others)}
    return answers._replace(**dict.fromkeys(others) | usual)
