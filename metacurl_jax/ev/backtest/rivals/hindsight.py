"""The least that knowing every price, arrival, departure and base load allows."""

import dataclasses

import numpy as np

from metacurl_jax.ev.backtest.bill import Billing
from metacurl_jax.ev.backtest.programme import Peaks, Unsolved, Windows, least_cost
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings


def hindsight(
    run: Run, billing: Billing, settings: Settings, end: Floats, missed: Floats, peak: float
) -> Floats | None:
    """The load of least bill under a demand charge; otherwise that of least cost at the mean daily `peak`.

    Each session takes its energy by its `end`. Under a limit, or if the peak does not allow that, it takes the kWh
    `missed` less, as under the learner. None if the programme is not solved.
    """
    sessions, tuning, quarters = run.sessions, settings.tuning.rivals, np.arange(len(run.prices))
    if billing.demand_charge:
        months = len(billing.months)
        period = np.where(quarters < billing.played, billing.month, months)
        peaks = Peaks(period, np.append(np.full(months, billing.peak_price), 0))
        tuning = dataclasses.replace(tuning, exact_variables=tuning.exact_bill_variables)
    else:
        peaks = Peaks(np.searchsorted(run.edges, quarters, side="right") - 1, np.zeros(len(run.edges)), most_mean=peak)
    for energy in [sessions.energy] * (settings.limit is None) + [sessions.energy - missed]:
        windows = Windows(sessions.plug_in - run.origin, end - run.origin, energy, sessions.power)
        try:
            if best := least_cost(windows, run.prices, billing.base, peaks, settings.limit, tuning):
                return best.load
        except Unsolved:
            break
    return None
