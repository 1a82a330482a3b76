"""The plots of `metacurl ev`, each with its caption and under the name of its file."""

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from metacurl_jax import report
from metacurl_jax.ev.backtest.estimator_only import WEEKDAYS
from metacurl_jax.ev.backtest.results import DRAWS, TIMER_HOURS, Bill, Results
from metacurl_jax.ev.commands.outputs import Summary
from metacurl_jax.ev.commands.tables import COMPARED, LABELS, bill_parts, month_label
from metacurl_jax.ev.plots import label_hours
from metacurl_jax.report import Plot

_RECENT_DAYS = 28


def bill_plots(summary: Summary, results: Results) -> dict[str, Plot]:
    """The bill, the saving and the peak, month by month."""
    assert results.months is not None
    bills, months = results.months.bills, [month_label(month) for month in summary["months"]]
    parts = {
        LABELS[name]: {title: getattr(bills[name], key) for key, title in bill_parts(summary).items()}
        for name in COMPARED
    }
    peaks = {label: bills[name].peak_kw for name, label in _labels(summary).items()}
    return {
        "monthly_bill": _plot(summary, report.plot_monthly_bill(months, parts), "The bill by month."),
        "savings": _savings(summary, results),
        "monthly_peaks": _plot(summary, report.plot_monthly_peaks(months, peaks), "Each month's highest quarter hour."),
    }


def fleet_plots(summary: Summary, results: Results) -> dict[str, Plot]:
    """The load through the day and, where the mean daily peak is the target, the price against it."""
    assert results.details is not None
    by_step, settings = results.details.by_step, summary["settings"]
    # Only two bands, or they would hide each other.
    loads = {
        label: by_step[name] if name in COMPARED else by_step[name].mean(axis=0)
        for name, label in _labels(summary).items()
    }
    caption = "The chargers' mean load. The bands hold 80% of the days, of the learner and of charging on arrival."
    plots = {"load": _plot(summary, report.plot_daily_load(loads, first_hour=settings["day_start"]), caption)}
    return plots if settings["demand_charge"] else plots | {"price_against_peak": _trade_off(summary, results)}


def _labels(summary: Summary) -> dict[str, str]:
    return {name: label for name, label in LABELS.items() if name in summary["strategies"]}


def _plot(summary: Summary, ax: Axes, caption: str) -> Plot:
    """A plot is also a file of its own, so it says for itself if it shows an upper bound."""
    if summary["departures"]["upper_bound"]:
        ax.set_title("Steered by real departures: savings are an upper bound", loc="left", fontsize=9, color="#556070")
    return Plot(ax, caption)


def _trade_off(summary: Summary, results: Results) -> Plot:
    def point(figures: dict[str, float]) -> tuple[float, float]:
        return figures["mean_daily_peak_kw"], figures["price_per_mwh"]

    points = {label: point(summary["strategies"][name]) for name, label in _labels(summary).items()}
    curves = {"timer": {f"{hour:02}:00": point(results.figures(i)) for i, hour in enumerate(TIMER_HOURS) if i}}
    caption = "Lower left is better. The timer is shown at several hours"
    if summary["sweep"]:
        weights = {figures["congestion"]: point(figures) for figures in summary["sweep"]}
        if (congestion := summary["settings"]["congestion"]) is not None:
            weights[congestion] = points["learner"]
        curves["learner"] = {f"{weight:g}": weights[weight] for weight in sorted(weights)}
        caption += ", and the learner at several congestion weights."
    else:
        caption += "; --sweep adds the learner at other congestion weights."
    return _plot(summary, report.plot_price_against_peak(points, curves), caption)


def _savings(summary: Summary, results: Results) -> Plot:
    labels = {name: label for name, label in _labels(summary).items() if name != "on_arrival"}
    bills, months, dates = results.bills, results.months, np.array(results.dates, "datetime64[D]")
    caption = "Saving on charging the same energy on arrival."
    if months and months.demand_charge:
        dates = np.append(dates[0], np.minimum((months.dates + 1).astype(dates.dtype), dates[-1] + 1))
        savings = {label: np.append(0, months.saved[name]) for name, label in labels.items()}
        caption += " It is of the whole bill, at the end of each month."
    else:
        base = bills["on_arrival"]
        savings = {label: _saved(base, bills[name].cost, bills[name].energy) for name, label in labels.items()}
        if np.ptp(draws := results.daily_cost[:, -DRAWS:].T, axis=0).any():
            savings["learner"] = _saved(base, draws, results.power * results.days.hours[:, -DRAWS:].T)
            caption += f" The learner's band spans {DRAWS} seeds of the chargers' draws."
    return _plot(summary, report.plot_savings(dates, savings), caption)


def _saved(base: Bill, cost: NDArray[np.float64], energy: NDArray[np.float64]) -> NDArray[np.float64]:
    """Each day's saving, [..., T]. Energy that has not been delivered so far is no saving."""
    price = base.cost.cumsum() / np.where(base.energy.cumsum() > 0, base.energy.cumsum(), 1)
    return np.diff(price * energy.cumsum(axis=-1), prepend=0) - cost


def learning_plots(summary: Summary, results: Results, expected: NDArray[np.float64]) -> dict[str, Plot]:
    """What the learner believed. `expected` [24] is the estimated chance of an arrival."""
    days = results.days
    # A live estimate is of the coming weekday.
    every = WEEKDAYS if summary["settings"]["control"] == "live" and len(days.observed) >= WEEKDAYS else 1
    recent = days.observed[-every::-every][: _RECENT_DAYS // every].sum(axis=0)
    exposed = recent.sum(axis=1)
    logged = np.divide(recent[:, 1], exposed, out=np.full(len(recent), np.nan), where=exposed > 0)
    # A step's noise is the arrivals of the hour after it.
    arrivals = report.plot_noise(np.roll(expected, 1), np.roll(logged, 1), true_label="logged")
    label_hours(arrivals, summary["settings"]["day_start"])
    logged_on = (
        f"the last {_RECENT_DAYS} days" if every == 1 else f"that weekday in the last {_RECENT_DAYS // every} weeks"
    )
    caption = f"The chance that a vehicle comes to an idle charger: the estimate for the coming day, and {logged_on}."
    plots = {"arrivals": Plot(arrivals, caption)}
    if np.any((days.ages > 0) & (days.ages < days.ages.max(axis=1, keepdims=True))):
        by_age = report.plot_weights_by_age(days.weights, days.ages)
        plots["weights_by_age"] = Plot(by_age, "Experts by age, in days.")
    if days.weights.shape[1] > 1:
        by_rate = report.plot_weights_by_rate(days.weights, days.rates)
        plots["weights_by_rate"] = Plot(by_rate, "Experts by learning rate. An episode is a day.")
    return plots
