"""The unit of a price or a fee: its currency, whether it counts hundredths of that, and what it is per."""

import re
from typing import NamedTuple

import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import is_numeric
from metacurl_jax.ev.readers.findings import listing, quote
from metacurl_jax.ev.readers.subjects import TARIFF
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.numbers import parse_numbers, units_in
from metacurl_jax.ev.readers.words import has, words

_PER = {"mwh": "MWh", "kwh": "kWh"}
# What a kWh may cost, in whole units of a currency or, where none is named, in cents or øre.
_MOST_PER_KWH: dict[str | None, int] = dict.fromkeys(("EUR", "GBP", "USD", "CHF", "AUD", "CAD", "NZD", "$"), 3)
_MOST_PER_KWH |= {"HUF": 500, "JPY": 500}
_MOST_OTHERWISE, _MOST_CENTS, _MOST_ORE = 20, 50, 500
_NORDIC = ("pris", "priser", "nettleie", "energiledd", "nettarif", "nettariff", "natavgift", "overforingsavgift")
_SHARED_NAMES = {"kr": ("DKK", "NOK", "SEK"), "$": ("USD", "AUD", "CAD", "NZD")}
_LONG_CENTS = ("pence", "cent", "cents", "eurocent", "eurocents", "ct", "ore", "oere", "rappen", "centimes")


class Unit(NamedTuple):
    """What a text says of a price's unit. `cents` is the word for a hundredth, such as "p"."""

    per: str | None = None
    currency: str | None = None
    cents: str | None = None

    def __str__(self) -> str:
        written = f"{self.cents or self.currency or 'an unnamed currency'} per {self.per}"
        return f"{written}, shown as {self.currency or 'whole units'} per MWh" if self.cents else written


def unit_in(text: str) -> Unit:
    """The unit in a text such as "Price (p/kWh)". A single letter counts only as such a numerator."""
    spelled = re.sub(r"GBp|GBX", " pence ", re.sub(r"\bc(ts?)?€", " eurocent ", text))
    found = [word for word in words(spelled) if word != "per"]
    money = v.CURRENCIES.keys() | v.CENTS.keys()
    pers = [(before, word) for before, word in zip(["", *found], found, strict=False) if word in _PER]
    before, per = max(pers, key=lambda pair: pair[0] in money, default=("", ""))
    alone = len(found) == 1 or re.search(r"[(\[](p\b|c[)\]])", text)
    cents = before if before in v.CENTS and per == "kwh" else None
    cents = cents or next((word for word in found if word in _LONG_CENTS or (alone and word in ("p", "c"))), None)
    # "AUD $/MWh" is in AUD, and "Price in CT ($/MWh)" is in dollars.
    cents = None if before in v.CURRENCIES and cents not in ("cent", "cents") else cents
    currencies = sorted((v.CURRENCIES[word] for word in found if word in v.CURRENCIES), key=lambda name: len(name) < 3)
    return Unit(_PER.get(per), next(iter(currencies), None), cents)


def check_unit(given: str | None, flag: str) -> None:
    """Raise a `ValueError` unless a unit is one like "MWh", "EUR/kWh" or "p/kWh"."""
    if given is not None and (unit_in(given).per is None or not set(words(given)) <= v.UNITS | {"eurocent"}):
        raise ValueError(f"{flag}: got {given!r}, expected MWh or kWh, or a unit like EUR/kWh or p/kWh")


def may_be_same(first: str | None, second: str | None) -> bool:
    """Whether two currencies can be one. "kr" and "$" stand for several, and None for any."""
    one, other = ({name, *_SHARED_NAMES.get(name or "", ())} for name in (first, second))
    return None in one | other or bool(one & other)


class PriceColumn(NamedTuple):
    """A column in whole units of its currency per MWh; the unit that it is written in; and any doubt of that.

    The unit is `guessed` if only the size of the values says what they are per.
    """

    values: pd.Series
    unit: Unit
    words: str
    doubt: str | None
    guessed: bool


def per_megawatt_hour(table: Table, name: str, given: str | None) -> PriceColumn:
    """Read a column of prices."""
    beside = [unit for unit in units_in(table.cells[name]).unique() if unit]
    in_rows = [beside, *(table.sample(column) for column in table.cells if _states_units(table, column))]
    for texts in in_rows:
        if len(set(map(unit_in, texts))) > 1:
            table.ask(f"{quote(name)} is in several units, {listing(texts)}; write it in one")
    about = {row: unit_in(row) for row in table.title}
    titles = [
        row for row, unit in about.items() if has(row, v.PRICE, v.FEE, {"unit", "currency"}) or all(unit[:2]) or unit[2]
    ]
    texts = [table.labels[name], *(texts[0] for texts in in_rows if texts), *titles, table.publisher.unit]
    said = [unit_in(text) for text in texts if text]
    strange = next(filter(None, map(_unknown_currency, filter(None, texts))), None)
    given = None if table.among_others and not strange and any(unit.per or unit.cents for unit in said) else given
    said = [unit_in(given), *said] if given else said
    money = next((unit for unit in said if unit.currency or unit.cents), Unit())
    names = [unit.currency for unit in said if unit.currency]
    currency = money.currency or (v.CENTS[money.cents] if money.cents else None)
    if currency in (None, "$", "kr"):  # Something else may say which dollar or crown it is.
        currency = next((name for name in names if len(name) == 3), currency or next(iter(names), None))
    stated = next((unit.per for unit in said if unit.per), "kWh" if money.cents else None)
    unit = Unit(stated or "MWh", currency, money.cents)
    values = parse_numbers(table, name)
    doubt = (
        f"is in {quote(strange)}, which is no known unit"
        if strange
        else _unit_mismatch(table, name, values, unit, stated)
    )
    remedy = f"give the unit with {table.subject.flags.unit}, such as MWh, kWh, ct/kWh or øre/kWh"
    factor = v.PER_MWH[(unit.per or "").lower()] / (100 if unit.cents else 1)
    return PriceColumn(
        values * factor,
        unit,
        str(unit) + ("" if stated else " (by its values)"),
        f"{doubt}; {remedy}" if doubt and not given else None,
        not stated and bool(values.any()),
    )


def _unknown_currency(text: str) -> str | None:
    """What a price per kWh is counted in, if that is no known word: it may be a hundredth, or wrongly decoded."""
    match = re.search(r"(?i)([^\s(\[_]{1,20})[\s_]*(?:/|\b(?:per|pro|pr)\b)[\s_]*kwh", text)
    known = not match or any(unit_in(f"{match[1]}/kWh")[1:]) or has(match[1], v.PRICE, v.FEE, v.NOT_ENERGY)
    return match[0] if match and not known else None


def _states_units(table: Table, column: str) -> bool:
    sample = table.sample(column)
    if not sample or len(sample) > 9 or is_numeric(table, column):
        return False
    named = has(column, {"currency", "unit", "units", "valuta", "wahrung", "devise", "moneda", "einheit", "unite"})
    return all((named and any(unit)) or (unit.per and any(unit[1:])) for unit in map(unit_in, sample))


def _unit_mismatch(table: Table, name: str, values: pd.Series, unit: Unit, stated: str | None) -> str | None:
    """Why the size of the prices does not fit their unit. With none stated, they must be too large for a kWh."""
    sizes = (values[values != 0] if table.subject is TARIFF else values).abs()  # A fee may be zero most of the time.
    high, typical = sizes.quantile(0.9), sizes.median()
    most = _MOST_PER_KWH.get(unit.currency, _MOST_OTHERWISE)
    if not (unit.currency or unit.cents or stated == "MWh" or name.isascii()):
        return "names no known currency, and may be in the wrong encoding"
    if not stated:
        most = most if unit.currency else _MOST_ORE if has(name, _NORDIC) else _MOST_CENTS
        return (
            f"does not say what it is per, and at up to {values.max():g} it could be a kWh" if 0 < high < most else None
        )
    # Real prices per MWh can be near zero for a day, but then they are flat or reach zero.
    free = unit_in(table.labels[name]).per and (values.min() <= 0 or values.nunique() == 1)
    if unit.per == "MWh" and 0 < high < 1 and not free:
        return f"should be per MWh, but at up to {values.max():g} it looks like a {table.subject.noun} per kWh"
    if unit.per == "kWh" and not unit.cents and typical > (most if unit.currency else 1):
        return f"is per kWh, but with a median of {typical:g} it could be in hundredths"
    return None
