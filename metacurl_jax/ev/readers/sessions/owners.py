"""Whose sessions they are, and where: the columns of drivers and of sites, and the choice of one site."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.findings import InputError, quote
from metacurl_jax.ev.readers.table import Table
from metacurl_jax.ev.readers.values.dates import is_time
from metacurl_jax.ev.readers.words import has, words

OTHER_SITES, NO_SITE = "at other sites", "no site"
YES_OR_NO = re.compile("(?i)true|false|yes|no|ja|nein?|nej|nee|oui|non|wahr|falsch")
# A measure, a pair of coordinates, or a time zone.
_NO_NAME = re.compile(r"-?\d+[.,]0*[1-9]\d*|\D*\d+[.,]\d{3,}\D+\d+[.,]\d{3,}\D*|(America|Asia|Australia|Europe|US)/\w+")
_ABOUT = v.ABOUT_AN_OWNER | v.POWER | v.ENERGY | v.NOT_ENERGY | v.DURATION | v.ZONE | v.STATED | v.TIME - {"tag"}
_LISTED_SITES, _FEW_ROWS = 24, 10


def driver_columns(table: Table, names: Iterable[str], *, drivers_return: bool) -> list[str]:
    """Those of `names` that may tell drivers apart, the best first.

    Over a day or two each driver may come once, so a value for each session rules a column out only if
    `drivers_return`.
    """
    ranked = _ranked(table, names, (v.DRIVER, v.TOKEN, v.VEHICLE, v.CUSTOMER), v.IDENTIFIER, v.SITE | v.LOCATION)
    return [name for name in ranked if not (drivers_return and _never_repeats(table, name))]


def site_columns(table: Table, names: Iterable[str]) -> list[str]:
    """Those of `names` that may tell sites apart, the best first."""
    ranked = _ranked(table, names, (v.SITE, v.LOCATION), v.NAME, v.BAY | v.DRIVER | v.VEHICLE - {"car"})
    return [name for name in ranked if not (_never_repeats(table, name) or table.holds(name, _is_bay))]


def site_named(path: object, sites: pd.Series, usable: pd.Series, name: str) -> str:
    """The one of `sites` that a user means. `usable` are those of the rows that count as sessions."""
    found = set(sites) - {""}
    alike = {name} & found or {site for site in found if _plain(site) == _plain(name)}
    if len(alike) != 1:
        raise InputError(f"{path}: --site {quote(name)} is not one of its sites, {site_listing(list(usable))}")
    return alike.pop()


def site_listing(sites: Sequence[str]) -> str:
    """The largest sites, each with its number of sessions."""
    counts = Counter(sites)
    unnamed = counts.pop("", 0)
    largest = sorted(counts, key=lambda site: (-counts[site], site))[:_LISTED_SITES]
    parts = [f"{quote(site)} ({counts[site]:,}{' sessions' * (site == largest[0])})" for site in largest]
    parts += [f"{len(counts) - len(largest):,} more"] * (len(counts) > len(largest))
    return ", ".join(parts + [f"no site ({unnamed:,})"] * bool(unnamed))


def _ranked(
    table: Table,
    names: Iterable[str],
    groups: Sequence[frozenset[str]],
    preferred: frozenset[str],
    others: frozenset[str],
) -> list[str]:
    """The columns with a word of one of `groups`. Names alone rank them, so that every export gives the same one."""
    plain = v.IDENTIFIER.union(v.NAME, v.CHARGING, v.FILLERS, *groups)
    ranks = {}
    for name in names:
        label = table.labels[name]
        if not has(label, *groups) or has(label, _ABOUT, others) or table.holds(name, _is_no_name):
            continue
        group = next(index for index, group in enumerate(groups) if has(label, group))
        ranks[name] = (not plain.issuperset(words(label)), group, not has(label, preferred), name)
    return sorted(ranks, key=ranks.__getitem__)


def _is_no_name(value: str) -> bool:
    return bool(YES_OR_NO.fullmatch(value) or _NO_NAME.fullmatch(value) or (":" in value and is_time(value)))


def _is_bay(value: str) -> bool:
    """Such as "Bay 4" or "Level 2, space 17", but not "Bay Street 4"."""
    named = [word for word in words(value) if len(word) > 1 and not word.isdigit()]
    return bool(named) and (v.BAY | v.STATION | {"parking"}).issuperset(named) and has(value, v.BAY, v.STATION)


def _never_repeats(table: Table, name: str) -> bool:
    values = table.cells[name][table.cells[name] != ""]
    return len(values) > _FEW_ROWS and values.is_unique


def _plain(text: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split())
