"""The arrays that formats 1 and 2 kept under other names."""

import re
from collections.abc import Iterable

import numpy as np

# A part of today's name of an array, and what formats 1 and 2 had in its place. They apply in this order.
_RENAMED = (
    ("/experts/MirrorDescent/", "/kinds/descents/"),
    ("/experts/PlanOnPrediction/", "/kinds/on_expectation/"),
    ("/experts/PlanOnLast/", "/kinds/on_last_objective/"),
    ("/experts/PlanOnForecast/", "/kinds/on_forecast/"),
    ("/experts/Recall/", "/kinds/recall/"),
    ("/context/label/", "/context/"),
    ("/recall/excess_rounds/", "/recall/debt/"),
    ("/recall/proposal/", "/recall/coming/"),
    ("/regimes/recent/", "/regimes/suspects/"),
    ("/bonus/saturation/", "/bonus/satiation/"),
    ("/memory/bonus/", "/memory/curiosity/"),
    ("/belief/concentration/", "/belief/firmness/"),
    ("/pooled/concentration/", "/pooled/firmness/"),
    ("/prior_fit/", "/credit/"),
    ("/rows/change_chance/", "/rows/doubt/"),
    ("/rows/staleness/", "/rows/neglect/"),
    ("/memory/optimistic_value/", "/memory/promise/"),
    ("/memory/multipliers/", "/memory/prices/"),
    ("/memory/safe/", "/memory/anchor/"),
    ("/memory/experts/tables/", "/memory/policies/"),
    ("/memory/experts/laws/", "/memory/laws/"),
    ("/memory/boxes/", "/memory/pool/"),
    ("/memory/kinds/descents/tables/", "/memory/policies/"),
    ("/memory/kinds/descents/laws/", "/memory/laws/"),
    ("/memory/kinds/on_last_objective/", "/memory/planners/0/"),
    ("/memory/kinds/on_forecast/", "/memory/planners/1/"),
)
# An optimiser's learner inside `metacurl` kept counts even if the kernel was known. It now plans under that kernel.
_UNUSED = re.compile("/memory/pool/states/memory/estimator$")


def renamed_arrays(arrays: dict[str, np.ndarray], names: Iterable[str]) -> dict[str, np.ndarray]:
    """The arrays of an older file, under today's `names`."""
    todays = {_old_name(name): name for name in names}
    kept = (name for name in arrays if name in todays or not _UNUSED.search(name))
    return {todays.get(name, name): arrays[name] for name in kept}


def _old_name(name: str) -> str:
    name += "/"
    for new, old in _RENAMED:
        name = name.replace(new, old)
    return name[:-1]
