"""The figures of `metacurl ev` as JSON and CSV. The CSV files hold no text of the user's, so no formula."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.core.host import write_atomically
from metacurl_jax.envs.charging import HOURS, IDLE
from metacurl_jax.ev.backtest.days import HOUR, ONE_DAY
from metacurl_jax.ev.backtest.margin import NO_DELAY
from metacurl_jax.ev.backtest.results import DRAWS, STRATEGIES, Months, Results
from metacurl_jax.ev.backtest.settings import Settings, flags_of

Summary = dict[str, Any]


def summarise(
    results: Results, settings: Settings, learner: str, ledger: dict[str, Any], sweep: dict[float, dict[str, float]]
) -> Summary:
    """The content of `summary.json`."""
    draws = [results.figures(STRATEGIES["learner"] + draw) for draw in range(DRAWS)]
    assert results.months is not None
    return {
        "departures": _departures(results, settings),
        "saved": {name: _rounded(saved.sum()) for name, saved in results.months.saved.items()},
        "share_of_hindsight": {name: round(share, 6) for name, share in results.shares.items()} or None,
        "strategies": results.strategies,
        "months": _months(results.months),
        "learner": learner,
        "settings": flags_of(settings),
        "first_day": results.dates[0].isoformat(),
        "last_day": results.dates[-1].isoformat(),
        "days": len(results.dates),
        "policy_day": (results.dates[-1] + ONE_DAY).isoformat(),
        "skipped_episodes": results.skipped,
        "learner_range_over_draws": {
            name: [extreme(draw[name] for draw in draws) for extreme in (min, max)]
            for name in ("price_per_mwh", "mean_daily_peak_kw")
        },
        "after_last_day": {
            "energy_mwh": {name: round(float(bill.closing_energy) / 1e3, 9) for name, bill in results.bills.items()},
            "cost": {name: _rounded(bill.closing_cost) for name, bill in results.bills.items()},
            "hours_at_last_days_price": results.closing_estimated,
        },
        "replay": _replay(results),
        "log": ledger,
        "sweep": [{"congestion": weight} | figures for weight, figures in sweep.items()],
    }


def write_files(
    out: Path, summary: Summary, results: Results, settings: Settings, chances: NDArray[np.float64] | None
) -> None:
    """Write `summary.json`, the CSV files of figures and, from the coming day's `chances` [24, X], `policy.csv`."""
    write_atomically(out / "summary.json", (json.dumps(summary, indent=2, allow_nan=False) + "\n").encode())
    daily: dict[str, Iterable[object]] = {"date": results.dates, "hours": results.days.length}
    for name in STRATEGIES:
        bill = results.bills[name]
        for column, values in (("energy_kwh", bill.energy), ("cost", bill.cost), ("peak_kw", bill.peak)):
            daily[f"{name}_{column}"] = values.round(6)
    daily["skipped"] = results.days.skipped.astype(int)
    details = results.details
    assert details is not None
    daily["congestion"] = details.congestion.round(6)
    load: dict[str, Iterable[object]] = {"time": details.times.astype("datetime64[s]").astype("datetime64[m]")}
    given = {"price": details.prices, "fee": details.fees, "base_load": details.base_load}
    load |= {name: values for name, values in given.items() if values is not None}
    load |= {f"{name}_kw": kw.round(6) for name, kw in details.loads.items()}
    months, bound = summary["months"], int(summary["departures"]["upper_bound"])
    monthly: dict[str, Iterable[object]] = {"month": [month["month"] for month in months]}
    monthly["partial"] = [int(month["partial"]) for month in months]
    for name, figures in months[0]["strategies"].items():
        monthly |= {f"{name}_{key}": [month["strategies"][name][key] for month in months] for key in figures}
    daily["upper_bound"], monthly["upper_bound"] = [bound] * len(results.dates), [bound] * len(months)
    for name, columns in (("load", load), ("daily", daily), ("monthly", monthly)):
        _write_csv(out / f"{name}.csv", list(columns), zip(*columns.values(), strict=True))
    if chances is not None:
        charger, hour = settings.charger, summary["settings"]["day_start"]
        policy = (
            ((hour + step) % HOURS, charger.need[state], charger.slack[state], f"{chances[step, state]:.6f}")
            for step in range(HOURS)
            for state in range(IDLE + 1, charger.states)
        )
        _write_csv(out / "policy.csv", ["hour", "need", "slack", "probability"], policy)


def _departures(results: Results, settings: Settings) -> dict[str, Any]:
    """What the vehicles were steered by."""
    details = results.details
    assert details is not None
    kind = settings.departures or ("stated" if details.margin.any() else "real")
    count = "" if details.vehicles is None else f" {details.vehicles:,}"
    note = None
    if kind == "real":
        note = (
            f"The savings are an upper bound: all{count} vehicles were steered by their real departures, "
            "which a live site does not know."
        )
    elif details.foreseen:
        note = f"The stays and needs of all{count} vehicles were forecast from ended sessions."
    figures = {"vehicles": details.vehicles, "forecast": details.foreseen}
    return {"kind": kind, "upper_bound": kind == "real", **figures, "note": note}


def _months(months: Months) -> list[dict[str, Any]]:
    figures = {name: bill._asdict() | {"saved": months.saved[name]} for name, bill in months.bills.items()}
    return [
        {
            "month": str(date),
            "partial": bool(months.partial[at]),
            "strategies": {name: {key: _rounded(own[key][at]) for key in own} for name, own in figures.items()},
        }
        for at, date in enumerate(months.dates)
    ]


def _rounded(value: float) -> float:
    return round(float(value), 6) + 0.0  # Adding zero turns -0.0 into 0.0.


def _replay(results: Results) -> dict[str, Any]:
    details = results.details
    assert details is not None
    delivered = {name: bill.energy.sum() + bill.closing_energy for name, bill in results.bills.items()}
    margin, weight = float(details.margin[-1]), details.booking_weight
    return {
        "wanted_mwh": round(details.wanted / 1e3, 6),
        "undelivered_mwh": {name: abs(round(float(details.wanted - kwh) / 1e3, 6)) for name, kwh in delivered.items()},
        "highest_kw": round(details.highest, 6),
        "base_load": details.base_load is not None,
        "median_congestion": round(float(np.median(details.congestion)), 6),
        "stated_departures": bool(details.margin.any()),
        "margin_hours": None if margin == NO_DELAY else margin / HOUR,
        "booking_weight": None if weight is None else round(weight, 6),
    }


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    write_atomically(path, "".join(",".join(map(str, row)) + "\n" for row in [header, *rows]).encode())
