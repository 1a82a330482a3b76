"""The logged vehicles under given policies, hour by hour, in plain NumPy.

Vehicles in the same state are interchangeable, so a fleet is a count for each state, and the order of the log cannot
matter. Several fleets, one for each strategy, are replayed side by side.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from metacurl_jax.envs.charging import CHARGE, IDLE, WAIT, Charger


class Replay(NamedTuple):
    """R fleets through H hours.

    Attributes:
        charging: [H, R], vehicles that draw power in each hour.
        waiting: [H, R], vehicles that need charge but wait.
        fleets: [R, X], vehicles that still need charge at the end.
    """

    charging: NDArray[np.int64]
    waiting: NDArray[np.int64]
    fleets: NDArray[np.int64]


def replay(
    charger: Charger,
    fleets: NDArray[np.int64],
    arrivals: NDArray[np.int64],
    chances: NDArray[np.floating],
    rng: np.random.Generator,
) -> Replay:
    """Each vehicle draws for itself, every hour, whether to charge.

    Args:
        fleets: [R, X], vehicles in each state at the start.
        arrivals: [H, X], vehicles that join every fleet at the start of each hour.
        chances: [H, R, X], the probability of charging.
    """
    if not np.all((chances >= 0) & (chances <= 1)):
        raise ValueError("policy: a probability of charging is NaN or outside 0 to 1")
    if np.any(chances[..., ~charger.allowed[:, WAIT]] < 1):
        raise ValueError("policy: it lets a vehicle with no slack wait")
    charging, waiting = np.zeros((2, len(arrivals), len(fleets)), np.int64)
    for hour, arriving in enumerate(arrivals):
        present = fleets + arriving
        fleet, state = np.nonzero(present)
        charged = rng.binomial(present[fleet, state], chances[hour, fleet, state])
        fleets = np.zeros_like(present)
        for action, count, total in ((CHARGE, charged, charging), (WAIT, present[fleet, state] - charged, waiting)):
            np.add.at(fleets, (fleet, charger.successor[state, action]), count)
            np.add.at(total[hour], fleet, count)
        fleets[:, IDLE] = 0
    return Replay(charging, waiting, fleets)
