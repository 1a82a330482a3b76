"""The HTML page of `metacurl ev`."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from metacurl_jax import report
from metacurl_jax.ev.backtest.results import Results
from metacurl_jax.ev.commands import charts, tables, text
from metacurl_jax.ev.commands.outputs import Summary
from metacurl_jax.ev.readers import Reading
from metacurl_jax.report import Headline, Section, Table

_INPUTS = {"log": "Log", "prices": "Prices", "tariff": "Tariff", "base_load": "Base load"}


def write_report(
    out: Path, summary: Summary, results: Results, expected: NDArray[np.float64], notes: list[str]
) -> None:
    """Write `report.html`, and each plot as a PNG. `expected` [24] is the estimated chance of an arrival."""
    bill, fleet = charts.bill_plots(summary, results), charts.fleet_plots(summary, results)
    learning = charts.learning_plots(summary, results, expected)
    for name, plot in (bill | fleet | learning).items():
        (out / f"{name}.png").write_bytes(plot.png())
    groups, (titles, *months) = tables.bill_table(summary)
    titles = [f"{group}: {title}" if group else title for group, title in zip(groups, titles, strict=True)]
    (names, *peaks), (header, *rows) = tables.peak_table(summary), tables.strategy_table(summary)
    bound, partial = text.bound(summary), text.partial_months(summary)
    terms = " ".join([f"In {text.currency(summary)}.", *text.bill_terms(summary), *partial])
    highest = "The highest quarter hour, in kW" + ", with the building's load" * summary["replay"]["base_load"]
    sections = [
        Section(f"The bill by month{bound}", [Table(titles, months, terms), bill["monthly_bill"], bill["savings"]]),
        Section(
            f"Monthly peaks{bound}", [Table(names, peaks, " ".join([f"{highest}.", *partial])), bill["monthly_peaks"]]
        ),
        Section(
            f"Strategies{bound}", [Table(header, rows, _method(summary)), *text.steering(summary), *fleet.values()]
        ),
        Section("What the learner believed", list(learning.values())),
        Section("The input", [*_reading(summary), *text.accounting(summary), *notes]),
    ]
    site = f" at {summary['site']}" if summary.get("site") else ""
    title = f"Charging{site} from {summary['first_day']} to {summary['last_day']}"
    log, prices = (summary["reading"][name] for name in ("log", "prices"))
    source = f"Sessions from {_named(log)}, prices from {_named(prices)}. Clock: {summary['reading']['site_clock']}."
    lead = " ".join([*text.departures(summary), source])
    report.write_page(
        out / "report.html", title, _headlines(summary), sections, lead=lead, warnings=summary["warnings"]
    )


def _method(summary: Summary) -> str:
    settings = summary["settings"]
    control = {"table": "a policy that was fixed for each day", "live": "a plan that was revised every hour"}
    known = "prices from when they were published" if settings["day_ahead"] else "past prices only"
    sentences = [f"The logged vehicles were replayed under {control[settings['control']]}, knowing {known}."]
    sentences += text.departures(summary)
    if "booking" in summary["strategies"]:
        sentences.append(
            "Under booking, each vehicle books its cheapest and least crowded times on arrival, knowing the same."
        )
    if "hourly_lp" in summary["strategies"]:
        sentences.append("The hourly LP is a linear programme that plans each hour for the vehicles present.")
    if "hindsight" in summary["strategies"]:
        least = "bill that is possible" if settings["demand_charge"] else "that is possible at the learner's peak"
        sentences.append(f"Hindsight knows everything, and pays the least {least}.")
    return " ".join([*sentences, "Ratios are to charging on arrival."])


def _named(readings: list[dict[str, Any]]) -> str:
    first, *others = (name for reading in readings for name in reading["files"])
    return f"{first} and {len(others):,} more" if others else first


def _reading(summary: Summary) -> list[str]:
    paragraphs = []
    for key, title in _INPUTS.items():
        for files, *facts in (Reading(**reading).describe() for reading in summary["reading"].get(key, ())):
            paragraphs.append(" ".join([f"{title}: {files}.", *(f"{fact[0].upper()}{fact[1:]}." for fact in facts)]))
    return paragraphs


def _headlines(summary: Summary) -> list[Headline]:
    ours, base = summary["strategies"]["learner"], summary["strategies"]["on_arrival"]

    def against(key: str, digits: int) -> str:
        change = f" ({ours[key] / base[key] - 1:+.1%})" if base[key] > 0 else ""
        return f"against {base[key]:,.{digits}f} on arrival{change}"

    bound, energy = text.bound(summary, "upper bound"), "the same under every strategy"
    if any(summary["replay"]["undelivered_mwh"].values()):
        energy = f"{text.undelivered_share(summary, 'learner'):.1%} was not delivered"
    cards = [Headline(f"Saved{bound}", text.saved(summary), text.of_bill(summary))]
    if shares := summary["share_of_hindsight"]:
        share = f"{shares['learner']:.1%}"
        cards.append(Headline(f"Share of hindsight's saving{bound}", share, text.of_rivals(summary)))
    peak, key = ("Mean daily peak", "mean_daily_peak_kw")
    if summary["settings"]["demand_charge"]:
        peak, key = "Highest peak", "max_peak_kw"
    return [
        *cards,
        Headline(
            f"{summary['currency'] or 'Price'} per MWh", f"{ours['price_per_mwh']:,.2f}", against("price_per_mwh", 2)
        ),
        Headline(peak, f"{ours[key]:,.1f} kW", against(key, 1)),
        Headline("Energy", f"{ours['energy_mwh']:,.2f} MWh", energy),
    ]
