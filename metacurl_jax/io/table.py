"""From the bytes of a delimited file to a table of text cells that remembers its line numbers."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import charset_normalizer
import pandas as pd

MAX_BYTES = 100_000_000
_HEAD_ROWS = 200
_SEPARATORS = ";\t,|"
_MISSING = frozenset({"", "na", "n/a", "n/e", "nan", "nat", "null", "none", "-", "--", "#n/a", "\\n"})
# UTF-32's little-endian mark begins with UTF-16's, so it is tried first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class InputError(ValueError):
    """A file is unreadable, incomplete or ambiguous. The message is one line: the file, the place, the remedy."""


@dataclass(frozen=True)
class Spelling:
    """Answers to what a file may leave open. Each is used only where the file itself does not settle it.

    Attributes:
        encoding: of a file that is not Unicode, such as "cp1251".
        decimal: "." or ",", for numbers such as 1,234.
        date_order: "dmy" or "mdy", for dates such as 01/02/2024.
    """

    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None


@dataclass(frozen=True)
class Table:
    """Trimmed text cells under their header's names, indexed by line number. A missing value is ""."""

    path: Path
    cells: pd.DataFrame
    header_line: int
    separator: str
    spelling: Spelling

    def error(self, problem: str, line: int | None = None) -> InputError:
        """An error about a line of this file, by default its header."""
        return InputError(f"{self.path}, line {line or self.header_line}: {problem}")


def squash(name: str) -> str:
    """A name without its case, accents, spacing or punctuation."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name).casefold()))


def quote(text: str) -> str:
    """A user's text made fit for a one-line message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def read_table(path: str | Path, spelling: Spelling, is_known: Callable[[str], bool]) -> Table:
    """Read a delimited file of any encoding, separator and line end, skipping titles and empty rows.

    `is_known` says whether a squashed cell is an expected column name, which tells the header from a title.
    """
    path = Path(path)
    text = _decode(path, spelling.encoding).replace("\0", "").replace("\ufeff", "")
    separator, header_line, header = _find_header(path, text, is_known)
    width = len(header)
    lines, rows = [], []
    try:
        for line, row in _rows(text, separator):
            if line <= header_line or row == header:  # Exports joined end to end repeat their header.
                continue
            if any(row[width:]):
                raise InputError(
                    f"{path}, line {line}: {len(row)} fields under a header of {width}; "
                    f"put values that contain {separator!r} in quotes"
                )
            if any("\n" in cell and cell.count(separator) >= width - 1 for cell in row):
                raise InputError(f"{path}, line {line}: a quote opens here and swallows the next rows; close it")
            lines.append(line)
            rows.append(["" if cell.lower() in _MISSING else cell for cell in row[:width]] + [""] * (width - len(row)))
    except csv.Error as error:
        after = lines[-1] if lines else header_line
        raise InputError(f"{path}, after line {after}: {error}; look for a quote that is never closed") from None
    if not rows:
        raise InputError(f"{path}, line {header_line}: no rows below the header")
    cells = pd.DataFrame(rows, index=lines, columns=_distinct(header), dtype=object)
    return Table(path, cells, header_line, separator, spelling)


def _decode(path: Path, encoding: str | None) -> str:
    try:
        size = path.stat().st_size
        if size > MAX_BYTES:
            raise InputError(
                f"{path}: {size / 1e6:,.0f} MB is over the limit of {MAX_BYTES / 1e6:,.0f} MB; "
                "split it by date and give the parts in turn, with --state"
            )
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > MAX_BYTES:  # A pipe has no size to check beforehand.
        raise InputError(f"{path}: over the limit of {MAX_BYTES / 1e6:,.0f} MB")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")):
        raise InputError(f"{path}: a workbook, archive or other binary file; save or unpack it as CSV")
    unicode = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    if unicode is None and raw[:1000].count(0) > len(raw[:1000]) / 4:
        unicode = "utf-16-le" if raw[1:1000:2].count(0) > raw[:1000:2].count(0) else "utf-16-be"
    try:
        return raw.decode(unicode or "utf-8")
    except UnicodeDecodeError:
        if not (unicode or encoding) and (mended := _mend_utf8(raw)):
            return mended
        encoding = unicode or encoding or _guess_code_page(raw)
    try:
        return raw.decode(encoding)
    except LookupError:
        raise InputError(f"{path}: --encoding {quote(encoding)} is not a known encoding; try cp1252") from None
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: not {encoding} text; name its encoding with --encoding") from None


def _mend_utf8(raw: bytes) -> str | None:
    """UTF-8 into which a Windows program has put a few letters of its own code page, if that is what this is."""
    text = raw.decode("utf-8", "surrogateescape")
    mended, stray = re.subn("[\udc80-\udcff]", lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    accents = len(text) - len(text.encode("ascii", "ignore"))
    return mended if stray <= accents / 10 else None


def _guess_code_page(raw: bytes) -> str:
    """Digits and separators are the same in every code page, so a wrong guess can only garble names."""
    sample = b"\n".join(itertools.islice((line for line in raw.splitlines() if not line.isascii()), _HEAD_ROWS))
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", sample):
        return "cp1252"  # Detectors cannot tell Western code pages apart from a few scattered accents.
    match = charset_normalizer.from_bytes(sample, cp_exclusion=["utf_16", "utf_16_le", "utf_16_be"]).best()
    return match.encoding if match else "latin-1"


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the line on which it starts."""
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    line = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells) and not cells[0].startswith("```"):
            yield line, cells
        line = reader.line_num + 1


def _find_header(path: Path, text: str, is_known: Callable[[str], bool]) -> tuple[str, int, list[str]]:
    """The separator, line and cells of the row that looks most like the names of the rows below it."""
    best = None
    for separator in _SEPARATORS:
        try:
            rows = list(itertools.islice(_rows(text[:100_000], separator), _HEAD_ROWS))
        except csv.Error:
            continue
        names_seen = set()
        for index, (line, row) in enumerate(rows):
            names = tuple(cell for cell in row if cell)
            if len(names) < 2 or names in names_seen or any(re.match(r"[-+]?\d[\d\W]*($|T\d)", n) for n in names):
                continue
            names_seen.add(names)
            widths = Counter(len(below) for _, below in rows[index + 1 :]) or Counter([len(row)])
            fits = len(names) <= widths.most_common(1)[0][0] <= len(row) + 1
            score = (fits, sum(is_known(squash(name)) for name in names), len(names), -line)
            if best is None or score > best[0]:
                best = (score, separator, line, row)
    if best is None:
        problem = "no row of column names separated by ; , | or tabs near the top" if text.strip() else "empty file"
        raise InputError(f"{path}: {problem}")
    return best[1:]


def _distinct(header: list[str]) -> list[str]:
    """Names for unnamed and repeated columns, so that a flag can pick any of them."""
    names = [unicodedata.normalize("NFC", name) or f"column {i}" for i, name in enumerate(header, 1)]
    return [f"{name} #{i}" if names.count(name) > 1 else name for i, name in enumerate(names, 1)]
