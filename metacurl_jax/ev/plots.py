"""Plots of a charging backtest. Each takes a mapping from a strategy's name to its figures."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import dates as mdates
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from metacurl_jax.report.page import BESIDE, PLAIN, add_legend, new_axes

_COLOURS = {
    "on arrival": "#6b7480",
    "timer": "#d9772b",
    "learner": "#1565c0",
    "booking": "#2e9e6b",
    "hourly LP": "#c2385a",
    "hindsight": "#8e44ad",
    "least laxity": "#a8861d",
}
_MOST_MONTH_LABELS = 14


def plot_daily_load(loads: Mapping[str, ArrayLike], *, first_hour: int = 12, ax: Axes | None = None) -> Axes:
    """Draw each strategy's mean load through the day, in a band from the 10th to the 90th percentile of days.

    Args:
        loads: kW, [days, 24] or [24].
        first_hour: the time of day of the first step.
    """
    ax, named = new_axes(ax), []
    for name, load in loads.items():
        days = np.atleast_2d(np.asarray(load, float))
        edges = np.arange(days.shape[1] + 1)
        mean = ax.stairs(days.mean(axis=0), edges, baseline=None, label=name, color=_COLOURS.get(name), linewidth=2)
        low, high = np.percentile(days, [10, 90], axis=0)
        ax.stairs(high, edges, baseline=low, fill=True, color=mean.get_edgecolor(), alpha=0.13, linewidth=0)
        named.append(mean)
    label_hours(ax, first_hour)
    ax.set(ylabel="load, kW", xlim=(0, 24), ylim=(0, None))
    add_legend(ax, named)
    return ax


def plot_savings(dates: ArrayLike, savings: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw each strategy's running saving on the cost of charging on arrival.

    Args:
        dates: [days].
        savings: each day's saving, [days]; or [seeds, days], drawn as the first seed within the range of all.
    """
    ax, days, named = new_axes(ax), np.asarray(dates, "datetime64[D]"), []
    for name, saving in savings.items():
        total = np.atleast_2d(np.asarray(saving, float)).cumsum(axis=1)
        (line,) = ax.plot(days, total[0], label=name, color=_COLOURS.get(name), marker="o" if len(days) < 15 else "")
        ax.fill_between(days, total.min(axis=0), total.max(axis=0), color=line.get_color(), alpha=0.25, linewidth=0)
        named.append(line)
    ax.axhline(0, color=_COLOURS["on arrival"], linewidth=1)
    locator = mdates.AutoDateLocator(minticks=3, maxticks=8) if np.ptp(days).astype(int) > 6 else mdates.DayLocator()
    ax.xaxis.set(major_locator=locator, major_formatter=mdates.ConciseDateFormatter(locator))
    ax.set(
        ylabel="saved so far, in the prices' currency",
        xlim=(days[0] - np.timedelta64(1, "D"), days[-1] + np.timedelta64(1, "D")),
    )
    add_legend(ax, named)
    return ax


def plot_price_against_peak(
    points: Mapping[str, tuple[float, float]],
    curves: Mapping[str, Mapping[str, tuple[float, float]]] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw what each strategy pays against the peak that it causes. Lower left is better.

    Args:
        points: (mean daily peak in kW, price per MWh).
        curves: for a strategy with a setting, the same pair under each setting's label, in order.
    """
    ax, named = new_axes(ax), []
    for name, (peak, price) in points.items():
        (dot,) = ax.plot(peak, price, "o", markersize=10, label=name, color=_COLOURS.get(name), zorder=3)
        named.append(dot)
        settings = (curves or {}).get(name, {})
        if settings:
            ax.plot(*zip(*settings.values(), strict=True), ".-", color=dot.get_color(), linewidth=1)
        for label, point in settings.items():
            ax.annotate(label, point, (6, 6), textcoords="offset points", fontsize=8, color=dot.get_color(), **PLAIN)
    ax.set(xlabel="mean daily peak, kW", ylabel="price per MWh")
    ax.margins(0.12)
    add_legend(ax, named)
    return ax


def plot_monthly_bill(
    months: Sequence[str], bills: Mapping[str, Mapping[str, ArrayLike]], *, ax: Axes | None = None
) -> Axes:
    """Draw a bar for each strategy and month, with the parts of its bill stacked in ever lighter shades.

    Args:
        months: their labels.
        bills: for each strategy and each part of the bill, [months]. A negative part is stacked below zero.
    """
    ax, named, width = new_axes(ax), [], 0.8 / len(bills)
    for place, (name, parts) in enumerate(bills.items()):
        across, (above, below) = np.arange(len(months)) + (place + 0.5) * width - 0.4, np.zeros((2, len(months)))
        for (part, values), alpha in zip(parts.items(), np.linspace(1, 0.35, len(parts)), strict=True):
            money = np.asarray(values, float)
            style: dict[str, Any] = {"color": _COLOURS.get(name, f"C{place}"), "alpha": alpha}
            bottom = np.where(money < 0, below, above)
            named.append(ax.bar(across, money, width, bottom, **style)[0])
            named[-1].set_label(f"{name}: {part}")
            above, below = above + np.maximum(money, 0), below + np.minimum(money, 0)
    _label_months(ax, months)
    ax.set(ylabel="bill, in the prices' currency")
    add_legend(ax, named, **BESIDE)
    return ax


def plot_monthly_peaks(months: Sequence[str], peaks: Mapping[str, ArrayLike], *, ax: Axes | None = None) -> Axes:
    """Draw each strategy's highest quarter hour in each month.

    Args:
        months: their labels.
        peaks: kW, [months].
    """
    ax, named = new_axes(ax), []
    for name, peak in peaks.items():
        width = 2.2 if name in ("on arrival", "learner") else 1
        named += ax.plot(np.asarray(peak), "o-", label=name, color=_COLOURS.get(name), lw=width, ms=2.5 * width + 1)
    _label_months(ax, months)
    ax.update_datalim([(0, 0)])
    ax.set(ylabel="monthly peak, kW")
    ax.set_ylim(bottom=min(0, ax.dataLim.y0))
    add_legend(ax, named, **BESIDE)
    return ax


def _label_months(ax: Axes, months: Sequence[str]) -> None:
    ticks = range(0, len(months), -(-len(months) // _MOST_MONTH_LABELS))
    ax.set_xticks(ticks, [months[tick] for tick in ticks], rotation=45, ha="right", rotation_mode="anchor", **PLAIN)
    ax.set_xlim(-0.6, len(months) - 0.4)


def label_hours(ax: Axes, first_hour: int = 12) -> None:
    """Label an axis of hours since `first_hour` with the time of day."""
    ticks = range(0, 25, 4)
    ax.set_xticks(ticks, [f"{(first_hour + tick) % 24:02}:00" for tick in ticks])
    ax.set_xlabel("time of day")
