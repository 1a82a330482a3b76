"""The summary of `metacurl ev` in words, for the terminal and the report."""

from pathlib import Path
from typing import Any, Protocol, TextIO

from metacurl_jax.ev.backtest.days import format_hour
from metacurl_jax.ev.commands.outputs import Summary
from metacurl_jax.ev.commands.tables import aligned, bill_table, money, strategy_table

_SAME_PEAK = 0.005
_MOST_MONTHS = 25  # With more, the terminal shows years.


class Say(Protocol):
    """Prints text, by default to standard output."""

    def __call__(self, text: str, file: TextIO | None = None) -> None: ...


def describe(summary: Summary) -> str:
    """What the command prints."""
    hour, by_year = format_hour(summary["settings"]["day_start"]), len(summary["months"]) > _MOST_MONTHS
    period = [f"Site: {site}"] if (site := summary.get("site")) else []
    period.append(f"Days from {hour} to {hour}: {summary['days']}, {summary['first_day']} to {summary['last_day']}")
    groups, bills = bill_table(summary, peaks=True, by_year=by_year)
    title = "The bill by year (monthly.csv has the months)" if by_year else "The bill by month"
    blocks = [
        [*headline(summary), *period],
        [f"{title}, in {currency(summary)}{bound(summary)}", *aligned(bills, groups)],
        [*([] if by_year else partial_months(summary)), *bill_terms(summary)],
        [f"All strategies{bound(summary)}", *aligned(strategy_table(summary))],
        [*steering(summary), *accounting(summary)],
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block)


def headline(summary: Summary) -> list[str]:
    """What was saved, its share of hindsight's saving if there is one, and what was known of departures."""
    lines = [f"Saved{bound(summary, 'upper bound')}: {saved(summary)}, {of_bill(summary)}."]
    if shares := summary["share_of_hindsight"]:
        lines.append(f"The learner won {shares['learner']:.1%} of what hindsight saves {of_rivals(summary)}.")
    return lines + departures(summary)


def bound(summary: Summary, words: str = "savings are an upper bound") -> str:
    """What follows the title of figures that rest on real departures."""
    return f" ({words})" if summary["departures"]["upper_bound"] else ""


def currency(summary: Summary) -> str:
    return str(summary["currency"] or "the prices' currency")


def saved(summary: Summary) -> str:
    """By the learner, with the currency."""
    return f"{money(summary['saved']['learner'], summary)} {summary['currency'] or ''}".rstrip()


def of_bill(summary: Summary) -> str:
    """The learner's saving as a share, and the two bills."""
    ours, base = (summary["strategies"][name]["bill"] for name in ("learner", "on_arrival"))
    share = f"or {summary['saved']['learner'] / base:z.1%}, " * (base > 0)
    delivered = ", counting only the energy delivered" * bool(summary["replay"]["undelivered_mwh"]["learner"])
    return f"{share}with a bill of {money(ours, summary)} against {money(base, summary)} on arrival{delivered}"


def of_rivals(summary: Summary) -> str:
    """What hindsight saves on, and the rivals' shares. One looks too good if it leaves dear energy undelivered."""
    shares, parts = summary["share_of_hindsight"], []
    for name, subject in (("booking", "booking won"), ("hourly_lp", "the hourly LP")):
        if name in shares:
            less = undelivered_share(summary, name) - undelivered_share(summary, "learner")
            parts.append(f"{subject} {shares[name]:.1%}" + f" with {less:.1%} less of the energy" * (less >= 0.001))
    return f"{'on the bill' if summary['settings']['demand_charge'] else 'at the same peak'}; {', '.join(parts)}"


def departures(summary: Summary) -> list[str]:
    """Sentences on departures that were real or forecast."""
    sentences = [note] if (note := summary["departures"]["note"]) else []
    if summary["departures"]["forecast"]:
        knows = " Hindsight knows the real stays and needs." * ("hindsight" in summary["strategies"])
        sentences.append(f"Energy missed: {_lacking(summary, 'learner')}.{knows}")
    return sentences


def partial_months(summary: Summary) -> list[str]:
    """The footnote to their star, if there are any."""
    pays = "; it pays its peak in full" * bool(summary["settings"]["demand_charge"])
    return [f"* Only part of the month was played{pays}."] * any(month["partial"] for month in summary["months"])


def bill_terms(summary: Summary) -> list[str]:
    """Sentences on what the bill holds."""
    sentences = []
    if charge := summary["settings"]["demand_charge"]:
        sentences.append(f"Each kW of a month's highest quarter hour costs {charge:g}.")
    if summary["replay"]["base_load"]:
        sentences.append("Peaks include the building's load. Its energy is the same for all, and is not in the bill.")
    if any(summary["replay"]["undelivered_mwh"].values()):
        sentences.append("Undelivered energy is no saving: its share of the chargers' bill on arrival is taken off.")
    return sentences


def steering(summary: Summary) -> list[str]:
    """Sentences on the weights, the limit, and the energy that was not delivered."""
    replay, settings, strategies, sentences = summary["replay"], summary["settings"], summary["strategies"], []
    if settings["demand_charge"]:
        if "booking" in strategies:
            sentences.append(f"Booking's weight: {replay['booking_weight']:.2g}; tuned in hindsight to the least bill.")
    else:
        sentences += _weights(summary)
    if limit := settings["limit"]:
        sentences.append(
            f"Limit: {limit:g} kW; the most drawn at any instant was {replay['highest_kw']:.1f}. Undelivered: "
            f"{_lacking(summary, 'learner')}, against {_lacking(summary, 'least_laxity')} under least-laxity-first. "
            "Charging on arrival and the timer ignore the limit."
        )
    if summary["departures"]["kind"] == "stated":
        hours = replay["margin_hours"]
        margin = "no charge was put off" if hours is None else f"they were to be full {hours:g} hours before that"
        missed = "" if limit else f" Missed by those who left early: {_lacking(summary, 'learner')}."
        sentences.append(f"Vehicles were steered by their stated departure; on the last day, {margin}.{missed}")
    return sentences


def _weights(summary: Summary) -> list[str]:
    """Of the learner and of booking, where they aim at a mean daily peak."""
    replay, strategies, sentences = summary["replay"], summary["strategies"], []
    if summary["settings"]["congestion"] is None:
        sentences.append(
            f"Congestion weight, learned to keep the peak down: {replay['median_congestion']:.2g} on the median day."
        )
    if "booking" in strategies:
        ratio = strategies["booking"]["mean_daily_peak_kw"] / (strategies["learner"]["mean_daily_peak_kw"] or 1)
        tuned = "no weight brings its peak as low as the learner's" if ratio > 1 + _SAME_PEAK else ""
        sentences.append(
            f"Booking's weight: {replay['booking_weight']:.2g}; {tuned or 'tuned to the peak of the learner'}."
        )
    return sentences


def _lacking(summary: Summary, name: str) -> str:
    return f"{summary['replay']['undelivered_mwh'][name]:.3f} MWh ({undelivered_share(summary, name):.1%})"


def undelivered_share(summary: Summary, name: str) -> float:
    replay = summary["replay"]
    return float(replay["undelivered_mwh"][name] / (replay["wanted_mwh"] or 1))


def losses(ledger: dict[str, Any], power: float | None) -> list[str]:
    """Sentences on the rows and the energy of the log that are not replayed, and on the power."""
    rows, energy = ledger["rows"], ledger["energy_mwh"]
    reasons = "; ".join(f"{count:,} {reason}" for reason, count in rows["left_out"].items())
    cause = "to stays too short " + (f"at {power:g} kW" if power else "for any charger")
    lost = f"{mwh:.3f} {cause}" if (mwh := energy["lost_to_short_stays"]) else "none"
    sentences = [
        f"Rows: {rows['used']:,} of {rows['read']:,} used. Left out: {reasons or 'none'}.",
        f"Energy: {energy['replayed']:.3f} of {energy['logged']:.3f} MWh replayed. Lost: {lost}.",
    ]
    if power is None:
        inferred = rows["power_inferred"]
        sentences.append(f"Power: read for {rows['used'] - inferred:,} sessions, and inferred for {inferred:,}.")
    return sentences


def accounting(summary: Summary) -> list[str]:
    """Sentences on what was left out, lost, estimated or skipped."""
    sentences = losses(summary["log"], summary["settings"]["power"])
    if left_out := summary["reading"]["price_rows_left_out"]:
        sentences.append(f"Price rows left out: {'; '.join(f'{count:,} {why}' for why, count in left_out.items())}.")
    sentences.append(f"Episodes skipped by the learner as not finite: {summary['skipped_episodes']}.")
    if hours := summary["after_last_day"]["hours_at_last_days_price"]:
        sentences.append(f"Charging ran {hours} hours past the prices; those hours took the last day's prices.")
    return sentences


def what_next(summary: Summary, out: Path, *, kept: bool) -> str:
    """Where the results are, and how to steer by them."""
    settings, report = summary["settings"], f"Report: {out / 'report.html'}."
    begins = f"from {format_hour(settings['day_start'])} on {summary['policy_day']}"
    if settings["control"] == "live":
        return f"{report} To steer {begins}, {'' if kept else 'keep a --state and '}ask `metacurl charge`."
    return (
        f"{report} Policy {begins}: {out / 'policy.csv'}.\n"
        "A table cannot react to the vehicles that come; --control live does, and usually saves more"
        + (" (it needs a new --state)." if kept else ".")
    )
