"""Which column of a series holds its values, and which of its rows are of the site's zone or meter."""

import re

import pandas as pd

from metacurl_jax.ev.readers import vocabulary as v
from metacurl_jax.ev.readers.columns import DATED, Kind, choose, is_numeric, named
from metacurl_jax.ev.readers.findings import listing, quote
from metacurl_jax.ev.readers.formats.grid import Grid
from metacurl_jax.ev.readers.series.calendar import is_calendar, names_some_days
from metacurl_jax.ev.readers.series.money import unit_in
from metacurl_jax.ev.readers.series.power import units_of
from metacurl_jax.ev.readers.series.timestamps import PriceTimes
from metacurl_jax.ev.readers.subjects import BASE_LOAD, PRICE, TARIFF, Subject
from metacurl_jax.ev.readers.table import Table, find_column
from metacurl_jax.ev.readers.values.timeline import zone_columns
from metacurl_jax.ev.readers.words import has, squash, words

_OTHER_RATES = {"exchangerate", "vatrate", "taxrate", "fxrate"}
_CODES = {word for word, currency in v.CURRENCIES.items() if len(currency) == 3}


def is_known(subject: Subject, name: str) -> bool:
    """Whether a name is one that the header of such a series would hold."""
    return _names_value(subject, name) or has(name, v.TIME, v.START, v.END, v.FROM, v.TO, v.AREA)


def fits(subject: Subject, grid: Grid) -> bool:
    """Whether a table is named like such a series."""
    labels = [*grid.header, *grid.units, *(" ".join(row) for row in grid.title)]
    timed = any(has(name, v.TIME, v.START, v.FROM) for name in grid.header)
    return timed and any(_names_value(subject, label) for label in labels)


def find_values(table: Table, when: PriceTimes | None, given: str | None) -> list[str]:
    """The candidates for the value, of which there is one unless it was asked."""
    noun, flag = table.subject.noun, table.subject.flags.value_column
    if given:
        return named(table, given, flag)
    taken = when.columns if when else []
    numeric = {name: label for name, label in table.labels.items() if name not in taken and is_numeric(table, name)}
    if when and when.daily and len(some := [name for name in numeric if names_some_days(numeric[name])]) > 1:
        problem = f"{listing(some)} hold on different days; give each band its own row, with a column of days"
        table.ask(f"{problem} such as Mon-Fri or of months such as Nov-Mar, or take one for all with {flag}", flag)
    fitting = {PRICE: _prices, TARIFF: _fees, BASE_LOAD: _loads}[table.subject](table, numeric)
    choose(table, fitting, list(numeric), noun, flag)
    return fitting


def export_beside(table: Table, name: str) -> str | None:
    """The column of what the site feeds in, if there is one beside that of what it draws."""
    found = [other for other, label in table.labels.items() if _names_export(label) and _may_be_load(label)]
    found = [other for other in found if other != name and is_numeric(table, other)]
    return found[0] if len(found) == 1 else None


def _fees(table: Table, numeric: dict[str, str]) -> list[str]:
    possible = [name for name, label in numeric.items() if _names_value(TARIFF, label) or not _counts(label)]
    possible = [name for name in possible if not has(numeric[name], _OTHER_RATES, v.FIXED_FEE, v.EXPORT)]
    possible = [name for name in possible if not is_calendar(numeric[name])]
    priced = [name for name in possible if _names_value(TARIFF, numeric[name])]
    # Beside a fee, a price is the market's.
    fees = [name for name in priced if has(numeric[name], v.FEE) or not has(numeric[name], v.PRICE)]
    return fees if any(has(numeric[name], v.FEE) for name in fees) else priced or possible


def _loads(table: Table, numeric: dict[str, str]) -> list[str]:
    possible = {name: label for name, label in numeric.items() if _may_be_load(label) and not _names_export(label)}
    possible = {name: label for name, label in possible.items() if units_of(label) or not _names_meter(label)}
    fitting = [name for name, label in possible.items() if units_of(label)]
    fitting = fitting or [name for name, label in possible.items() if has(label, v.LOAD, v.CUMULATIVE)]
    fitting = fitting or [name for name, label in possible.items() if not _counts(label)]
    return [name for name in fitting if not has(possible[name], v.CUMULATIVE - {"total"})] or fitting


def _prices(table: Table, numeric: dict[str, str]) -> list[str]:
    possible = [name for name, label in numeric.items() if _names_price(label) or not _counts(label)]
    possible = [name for name in possible if not has(numeric[name], _OTHER_RATES)]
    priced = [name for name in possible if _names_price(numeric[name])]
    # A name with "price" or a whole unit is preferred to "Average ($)" or "Rate".
    priced = [
        name for name in priced if has(numeric[name], v.PRICE - {"rate"}, _CODES) or unit_in(numeric[name]).per
    ] or priced
    # A charger pays the full import price, not a component of it or an export price.
    whole = [name for name in priced if not has(numeric[name], v.PART_OF_PRICE)]
    plain = [name for name in possible if not has(numeric[name], v.QUANTITY)]
    fitting = whole or priced or plain
    if len(fitting) == 1 and has(numeric[fitting[0]], v.PART_OF_PRICE):
        table.ask(f"{quote(fitting[0])} is not named as what a charger pays; if it is that, give it as --price-column")
    elif len(fitting) == 1 and len(table.sample(fitting[0])) == 1 and len(table.cells) > 9:
        # A price that never changes may be a fee beside the real one.
        fitting = fitting + [name for name in plain if len(table.sample(name)) > 1]
    return fitting


def in_zone(table: Table, kinds: dict[str, Kind], zone: str | None) -> tuple[Table, dict[str, str], str | None]:
    """The rows of one zone, and the value that each column of zones has there. If zones are columns, that column."""
    areas = [name for name, label in table.labels.items() if _names_area(label) and kinds[name] not in DATED]
    areas = [name for name in areas if not is_numeric(table, name)]  # If numbers are zones, `one_series` finds out.
    chosen: dict[str, str] = {}
    what, flag = table.subject.zone, table.subject.flags.zone
    if zone is None:
        for name in areas:
            found = sorted(set(table.cells[name]) - {""})
            if len(set(map(squash, found))) > 1:
                table.ask(f"{quote(name)} has several {what}s, {listing(found)}; choose one with {flag}", flag)
                return table.only(table.cells[name] == found[0]), {}, None
            chosen |= {name: found[0]} if found else {}
        return table, chosen, None
    texts = [name for name, kind in kinds.items() if kind is Kind.TEXT]
    columns = list(dict.fromkeys([*areas, *texts, *sorted(kinds, key=lambda name: len(table.sample(name)))]))
    for part in [zone] if _rows_of(table, columns, zone) else zone.split(","):
        if found_rows := _rows_of(table, columns, part):
            name, rows = found_rows
            table = table.only(rows)
            chosen[name] = table.cells[name].iloc[0]
        elif column := _column_of(table, part):
            return table, chosen, column
        else:
            meters = [name for name in kinds if table.subject is BASE_LOAD and _names_meter(name)]
            zones = sorted({value for name in meters or areas or texts for value in table.sample(name)})
            hint = (
                f"the {what.split()[-1]}s are {listing(zones)}"
                if zones
                else f"no column lists {what}s, so leave the flag out"
            )
            table.ask(f"no row has {flag} {quote(part)}; {hint}", flag)
            return table.only(table.cells[areas[0]] == zones[0]) if len(areas) == 1 and zones else table, {}, None
    return table, chosen, None


def one_series(table: Table, kinds: dict[str, Kind], time: pd.Series, price: str, zone: str | None) -> Table:
    """The table, if no column sets apart several values for each time. Otherwise that is asked, and one series kept."""
    noun, flag = table.subject.noun, table.subject.flags.zone
    keys = pd.DataFrame({"time": time.groupby(time).ngroup(), "price": table.cells[price]})[time != ""]
    distinct = keys.drop_duplicates()
    clashing = distinct[distinct["time"].duplicated(keep=False)]
    if 4 * len(clashing) <= len(distinct):  # As when an hour repeats.
        return table
    skipped = {price, *zone_columns(table)} | {
        name
        for name, kind in kinds.items()
        if has(name, v.REPEATED) or (kind is Kind.NUMBER and (_names_price(name) or _names_value(table.subject, name)))
    }
    splits = {
        name: len(pd.DataFrame({"time": keys["time"], "by": table.cells[name][keys.index]}).drop_duplicates())
        for name, kind in kinds.items()
        if name not in skipped
        and (kind in (Kind.TEXT, Kind.NUMBER) or _names_meter(name))
        and table.cells[name].nunique() <= max(2, len(keys) / 2)
    }
    splits = {name: count for name, count in splits.items() if count > keys["time"].nunique()}
    if not splits:
        return table
    name = max(splits, key=lambda name: (_names_meter(name), kinds[name] is Kind.TEXT, splits[name]))
    found = sorted(set(table.cells[name]) - {""})
    first, second = clashing.index[clashing["time"] == clashing["time"].iloc[0]][:2]
    how = f"add one to {flag}, as in {flag} {quote(f'{zone},{found[0]}')}" if zone else f"choose one with {flag}"
    table.ask(
        f"{quote(time[second])} has another {noun} on {table.line(first, second)}, and {quote(name)} holds "
        f"{listing(found)}; {how}",
        flag,
        second,
    )
    rows = table.cells[name] == found[0]
    return table if rows.all() else one_series(table.only(rows), kinds, time[rows], price, zone)


def _names_value(subject: Subject, label: str) -> bool:
    if subject is BASE_LOAD:
        return bool(units_of(label) or has(label, v.LOAD)) and _may_be_load(label)
    return _names_price(label) or (subject is TARIFF and has(label, v.FEE))


def _may_be_load(label: str) -> bool:
    return not (_names_price(label) or has(label, v.NOT_LOAD, v.FEE, v.NOT_ENERGY - {"co"}))


def _names_export(label: str) -> bool:
    return has(label, v.EXPORT) and not has(label, {"import", "net"})


def _names_meter(label: str) -> bool:
    return has(label, v.METERING_POINT) and not has(label, v.CUMULATIVE, v.LOAD, {"value"})


def _names_price(label: str) -> bool:
    unit = unit_in(label)
    per = re.search(r"(?i)(/|per)[\s_]*[km]wh", label)  # A bare "MWh" is a volume.
    return has(label, v.PRICE) or bool(unit.currency or unit.cents or per)


def _counts(label: str) -> bool:
    """Whether a name is that of a number which says when or where."""
    when = v.TIME | v.YEAR | v.MONTH | v.REPEATED | v.START | v.END | v.FROM | v.TO
    return has(label, when, v.IDENTIFIER - {"no"}, {"ptid", "minute"})


def _names_area(label: str) -> bool:
    return has(label, v.AREA) and not has(label, v.TIME, v.ZONE - {"zone"})


def _rows_of(table: Table, columns: list[str], zone: str) -> tuple[str, pd.Series] | None:
    """The first column that holds a zone, and its rows there. Whole words of just one longer name match too."""
    for name in columns:
        if spellings := [value for value in table.cells[name].unique() if value and squash(value) == squash(zone)]:
            return name, table.cells[name].isin(spellings)
    for name in columns:
        values = [value for value in table.sample(name) if set(words(zone)) <= set(words(value))]
        if len(values) == 1 and any(map(str.isalpha, zone)):
            return name, table.cells[name] == values[0]
    return None


def _column_of(table: Table, zone: str) -> str | None:
    """The column of prices that is named for a zone."""
    within = [name for name in table.cells if f" {' '.join(words(zone))} " in f" {' '.join(words(name))} "]
    found = [name for name in within if is_numeric(table, name)]
    exact = find_column(table, zone)
    return exact if exact and is_numeric(table, exact) else found[0] if len(found) == 1 else None
