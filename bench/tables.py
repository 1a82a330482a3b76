"""Markdown tables of results over seeds."""

from typing import Any

from scipy import stats


def line(*cells: Any, header: bool = False) -> None:
    print(("\n" if header else "") + "| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|---" * len(cells) + "|")


def half_width(values: Any) -> float:
    """Of the 95% Student interval for the mean."""
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))


def interval(totals: Any) -> str:
    return f"{totals.mean():.0f} ± {half_width(totals):.0f}"


def ratio(totals: Any, others: Any) -> str:
    return f"{totals.mean() / others.mean():.2f}"
