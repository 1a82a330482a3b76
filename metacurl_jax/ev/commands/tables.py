"""The tables of `metacurl ev`, as rows of text under a header, for the terminal and the report."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.commands.outputs import Summary

LABELS = {
    "on_arrival": "on arrival",
    "timer": "timer",
    "least_laxity": "least laxity",
    "booking": "booking",
    "hourly_lp": "hourly LP",
    "learner": "learner",
    "hindsight": "hindsight",
}
COMPARED = ("on_arrival", "learner")

Rows = list[list[str]]


def strategy_table(summary: Summary) -> Rows:
    """One row for each strategy, with its ratios to charging on arrival."""
    settings = Settings(**summary["settings"])
    parts = [summary["learner"]] * settings.uses_learner + ["live"] * (settings.control == "live")
    names = LABELS | {"timer": "timer at 23:00", "learner": f"learner ({', '.join(parts)})"}
    strategies = {}
    for name in filter(summary["strategies"].__contains__, names):
        strategies[names[name]] = summary["strategies"][name] | {"saved": summary["saved"][name]}
        if name == "learner":
            strategies |= {f"  congestion {figures['congestion']:g}": figures for figures in summary["sweep"]}

    def compared(figures: dict[str, float]) -> list[tuple[str, float, str]]:
        price, peak = figures["price_per_mwh"], figures["mean_daily_peak_kw"]
        charges = figures["bill"] - figures["cost"]
        return [
            (f"{summary['currency'] or 'price'} per MWh", price, f"{price:.2f}"),
            ("peak charges", charges, money(charges, summary))
            if summary["settings"]["demand_charge"]
            else ("mean daily peak, kW", peak, f"{peak:.1f}"),
        ]

    base = compared(summary["strategies"]["on_arrival"])
    rows = [["strategy", "bill", "saved", *(cell for title, *_ in base for cell in (title, "ratio")), "MWh"]]
    for name, figures in strategies.items():
        row = [name, *(money(figures[key], summary) if key in figures else "-" for key in ("bill", "saved"))]
        for (_, value, shown), (_, theirs, _) in zip(compared(figures), base, strict=True):
            # A ratio to a price of zero or less would point the wrong way.
            row += [shown, f"{value / theirs:.3f}" if theirs > 0 else "-"]
        rows.append([*row, f"{figures['energy_mwh']:.3f}"])
    return rows


def bill_parts(summary: Summary) -> dict[str, str]:
    """The titles of the parts that this site's bill has, by their keys in `months`."""
    fees = any(month["strategies"]["on_arrival"]["fees"] for month in summary["months"])
    parts = {"energy_cost": "energy"} | ({"fees": "fees"} if fees else {})
    return parts | ({"peak_charge": "peak"} if summary["settings"]["demand_charge"] else {})


def bill_table(summary: Summary, *, peaks: bool = False, by_year: bool = False) -> tuple[list[str], Rows]:
    """The bills of charging on arrival and of the learner, and for each column the strategy that it belongs to."""
    parts, months = bill_parts(summary), summary["months"]
    columns = (parts if len(parts) > 1 else {}) | {"total": "total"} | ({"peak_kw": "peak kW"} if peaks else {})
    cells = [*((name, key) for name in COMPARED for key in columns), ("learner", "saved")]
    periods = [(month_label(month), [month]) for month in months]
    if by_year:
        periods = [(year, list(own)) for year, own in groupby(months, lambda month: month["month"][:4])]
    rows = [["year" if by_year else "month", *(columns.get(key, key) for _, key in cells)]]
    for label, own in periods + [("all", months)] * (len(periods) > 1):
        values = ((key, [month["strategies"][name][key] for month in own]) for name, key in cells)
        rows.append([label, *(f"{max(x):.1f}" if key == "peak_kw" else money(sum(x), summary) for key, x in values)])
    return ["", *(LABELS[name] for name, _ in cells)], rows


def peak_table(summary: Summary) -> Rows:
    """Each strategy's kW in each month."""
    names = [name for name in LABELS if name in summary["strategies"]]
    rows = [
        [month_label(month), *(f"{month['strategies'][name]['peak_kw']:.1f}" for name in names)]
        for month in summary["months"]
    ]
    return [["month", *map(LABELS.__getitem__, names)], *rows]


def month_label(month: dict[str, Any]) -> str:
    """With a star if it was played in part."""
    return str(month["month"] + "*" * month["partial"])


def money(amount: float, summary: Summary) -> str:
    """With hundredths only if the whole bill is small."""
    return f"{amount:z,.{2 if abs(summary['strategies']['on_arrival']['bill']) < 1000 else 0}f}"


def aligned(rows: Rows, groups: Sequence[str] = ()) -> list[str]:
    """Lines for the terminal. `groups` names each column's group, which is written above its first."""
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in rows]
    spans = [
        f"{name} ".ljust(sum(width + 2 for _, width in columns) - 2, "-")
        for name, columns in groupby(zip(groups[1:], widths, strict=False), lambda column: column[0])
    ]
    return ["  ".join([" " * first, *spans]), *lines] if spans else lines
