"""Numbers with either decimal mark, grouped digits, and a currency sign or energy unit."""

import re

import numpy as np
import pandas as pd

from metacurl_jax.io.table import Table, quote

_DECORATION = re.compile(r"[\s'’€$£]|[km]?wh$", re.IGNORECASE)
_WRITTEN_WITH = {
    ".": re.compile(r"[-+]?(([1-9]\d{0,2}(,\d{3})+|\d+)(\.\d*)?|\.\d+)([eE][-+]?\d+)?", re.ASCII),
    ",": re.compile(r"[-+]?(([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d*)?|,\d+)([eE][-+]?\d+)?", re.ASCII),
}
_OTHER = {".": ",", ",": "."}


def is_number(value: str) -> bool:
    """Whether a value is a number under either decimal mark."""
    return bool(_marks(_bare(value)))


def parse_numbers(table: Table, name: str, *, grouped: bool | None = None) -> pd.Series:
    """A column as floats, with NaN where a value is missing or is no finite number.

    `grouped` says, where the caller can tell from the unit, whether a column of values like 1,234 counts thousands.
    """
    text = table.cells[name]
    bare = {value: _bare(value) for value in text.unique()}
    marks = {value: _marks(digits) for value, digits in bare.items()}
    mark = _decimal_mark(table, text, marks, grouped)
    numbers = {
        value: float(digits.replace(_OTHER[mark], "").replace(mark, ".")) if mark in marks[value] else np.nan
        for value, digits in bare.items()
    }
    parsed = text.map(numbers).astype(float)
    return parsed.where(np.isfinite(parsed))


def _bare(value: str) -> str:
    return _DECORATION.sub("", value).replace("−", "-")


def _marks(digits: str) -> str:
    """The decimal marks under which the text is a number."""
    return "".join(mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(digits))


def _decimal_mark(table: Table, text: pd.Series, marks: dict[str, str], grouped: bool | None) -> str:
    possible = text.map(marks)
    proofs = {mark: text[possible == mark] for mark in _OTHER if (possible == mark).any()}
    if len(proofs) == 2:
        rare, usual = sorted(proofs.values(), key=len)
        raise table.error(
            f"{quote(str(text.name))} has {quote(rare.iloc[0])} here but {quote(usual.iloc[0])} on line "
            f"{usual.index[0]}; write the column with one decimal mark",
            rare.index[0],
        )
    if proofs:
        return next(iter(proofs))
    unclear = text[(possible != "") & text.str.contains("[.,]")]
    if unclear.empty:
        return "."
    if table.spelling.decimal:
        return table.spelling.decimal
    seen = {mark for mark in _OTHER if unclear.str.contains(mark, regex=False).any()}
    if len(seen) == 1:
        mark = seen.pop()
        if grouped is not None:
            return _OTHER[mark] if grouped else mark
        if (mark, table.separator) in {(".", ","), (",", ";")}:
            return mark
    raise table.error(
        f"the mark in {quote(unclear.iloc[0])} could set off decimals or thousands; "
        "give the decimal mark with --decimal . or --decimal ,",
        unclear.index[0],
    )
