"""The days of the week and the months in which each band of a tariff holds."""

import itertools
import re

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.findings import InputError, quote
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.words import has, words

_DAYS = """
    monday mandag montag maandag|tuesday tirsdag tisdag dienstag dinsdag|wednesday onsdag mittwoch woensdag|
    thursday torsdag donnerstag donderdag|friday fredag freitag vrijdag|saturday lordag samstag zaterdag|
    sunday sondag sonntag zondag
"""
_MONTHS = """
    january januar januari|february februar februari|march mars marts marz maart|april|may mai maj mei|june juni|
    july juli|august augusti augustus|september|october oktober|november|december desember dezember
"""
_WORKING = words("weekday weekdays workday workdays hverdag hverdager hverdage ukedager vardag vardagar werkdagen")
_WEEKEND = ("weekend", "weekends", "helg", "helger", "wochenende")
_EVERY = {"all", "every", "any", "daily", "alle", "alla"}
_FILLERS = {"and", "og", "och", "und", "en", "day", "days", "dager", "dage", "tage", "month", "months", "year"}
_SEASONS = {"season", "sesong", "saison", "summer", "winter", "sommer", "vinter", "sommar", "zomer"}
_HOLIDAYS = {"holiday", "holidays", "helligdag", "helligdager", "helligdage", "helgdag", "feiertag", "feiertage"}
_UNCLEAR = _HOLIDAYS | {"werktag", "werktags", "werktage"}  # A Werktag may be a Saturday.
_MONTH_COLUMN = v.MONTH | {"maneder", "manad", "monate", "maanden"}
_COLUMN = _MONTH_COLUMN | {"daytype", "weekday", "weekdays", "dager", "dage", "tage", "ukedag", "wochentag", "season"}
_THROUGH = re.compile(r"(?i)\s*(?:[-–—]|\b(?:to|through|til|till|bis|tot)\b)\s*")


def _numbered(names: str, shortest: int) -> dict[str, int]:
    """The number of each name, and of its abbreviations."""
    listed = [(name, number) for number, alike in enumerate(names.split("|")) for name in alike.split()]
    return {
        name[:end]: number
        for name, number in listed
        for end in (shortest, 3, 4, None)
        if name[:end] not in ("on", "to")
    }


_DAY_OF, _MONTH_OF = _numbered(_DAYS, 2), _numbered(_MONTHS, 3)
_DAY_OF |= {f"{names.split()[0]}s": number for number, names in enumerate(_DAYS.split("|"))}
_SPANS = dict.fromkeys(_WORKING, range(5)) | dict.fromkeys(_WEEKEND, range(5, 7))
_KNOWN = {*_DAY_OF, *_MONTH_OF, *_SPANS, *_EVERY, *_FILLERS, *_SEASONS}
_TELLING = {*_SPANS, *_SEASONS, *_UNCLEAR, "mon", "fri", "sat", "sun", *_DAYS.replace("|", " ").split()}


def is_calendar(label: str) -> bool:
    """Whether a column is named as one of days of the week, months or seasons."""
    bare = words(label) in {("day",), ("dag",), ("tag",)}
    return bare or (has(label, _COLUMN) and not has(label, v.PRICE, v.FEE, v.FIXED_FEE, v.CURRENCIES, v.PER_MWH))


def names_some_days(text: str) -> bool:
    """Whether a text speaks of certain days or months."""
    return has(text, _TELLING) or (has(text, _MONTH_OF, _DAY_OF) and _is_known(text))


def calendar_columns(table: Table, taken: list[str]) -> list[str]:
    """The columns, other than `taken`, that restrict a band to some days."""
    return [
        name
        for name, label in table.labels.items()
        if name not in taken and (is_calendar(label) or any(map(names_some_days, table.sample(name))))
    ]


def days_of_bands(table: Table, columns: list[str]) -> NDArray[np.bool_]:
    """[row, month, day of the week]: whether the row holds then."""
    cells = {name: table.cells[name] for name in columns}
    first, last = ([name for name in columns if has(name, *side)] for side in ((v.FROM, v.START), (v.TO, v.END)))
    for begin, end in zip(first, last, strict=False):
        cells[begin] = cells[begin] + "-" + cells.pop(end, "")
    holds = np.ones((len(table.cells), 12, 7), bool)
    for at, row in enumerate(table.cells.index):
        months: set[int] = set()
        for name, texts in cells.items():
            text, numbers = texts[row], _MONTH_OF
            if has(name, _MONTH_COLUMN):
                numbers = numbers | {f"{month + 1:0{width}}": month for month in range(12) for width in (1, 2)}
            if has(text, _UNCLEAR) or (is_calendar(name) and not set(words(text)) <= {*_KNOWN, *numbers, *v.TO}):
                raise _unclear(table, text, row)
            days = _listed(text, _DAY_OF, 7).union(*(_SPANS.get(word, ()) for word in words(text)))
            months |= _listed(text, numbers, 12)
            holds[at] &= np.isin(np.arange(7), list(days or range(7)))
        season = next((texts[row] for texts in cells.values() if has(texts[row], _SEASONS)), None)
        if season and not months:
            raise _unclear(table, season, row)
        holds[at] &= np.isin(np.arange(12), list(months or range(12)))[:, None]
    return holds


def _is_known(text: str) -> bool:
    return set(words(text)) <= _KNOWN | v.TO


def _listed(text: str, numbers: dict[str, int], cycle: int) -> set[int]:
    """Those that a list such as "Jan-Mar, Dec" names. A range may run over the end of the `cycle`."""
    pieces = [[numbers[word] for word in words(piece) if word in numbers] for piece in _THROUGH.split(text)]
    found = {number for piece in pieces for number in piece}
    for before, after in itertools.pairwise(pieces):
        if before and after:
            found |= {(before[-1] + step) % cycle for step in range((after[0] - before[-1]) % cycle)}
    return found


def _unclear(table: Table, text: str, row: int) -> InputError:
    return table.error(
        f"a band holds only on {quote(text)}; name its days as in Mon-Fri and its months as in Nov-Mar, "
        "or give dated rows, which holidays need",
        row,
    )
