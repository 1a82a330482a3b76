"""The least cost that knowing every price, arrival and departure allows, at a given mean daily peak."""

from typing import NamedTuple

import numpy as np

from metacurl_jax.ev.backtest.programme import Peaks, Windows, least_cost
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.tuning import Rivals


class Optimum(NamedTuple):
    """`load` [Q] and `peaks` [T], in kW. Where quarters were taken together, the load is their mean."""

    load: Floats
    peaks: Floats


def hindsight(
    run: Run, end: Floats, energy: Floats, limit: float | None, peak: float, tuning: Rivals
) -> Optimum | None:
    """Each session takes its `energy` by its `end`. None if no schedule can at this peak and limit."""
    windows = Windows(run.sessions.plug_in - run.origin, end - run.origin, energy, run.sessions.power)
    days = np.searchsorted(run.edges, np.arange(len(run.prices)), side="right") - 1
    peaks = Peaks(days, np.zeros(len(run.edges)), most_mean=peak)
    if (best := least_cost(windows, run.prices, 0 * run.prices, peaks, limit, tuning)) is None:
        return None
    return Optimum(best.load, run.peaks(np.maximum(best.load, best.unavoidable)))
