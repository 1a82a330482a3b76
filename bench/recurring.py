"""Simulated worlds in which change repeats. The defaults of `adaptive_metacurl` were chosen on these."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench.suite import GOALS, RUSH_HOURS, Case, queue, rooms
from metacurl_jax.envs import grid

EPISODES = 700
WEEK = (0, 0, 0, 0, 0, 1, 1)


def repeated(pattern: Sequence[int], episodes: int = EPISODES) -> np.ndarray:
    return np.resize(pattern, episodes)


def at_random(regimes: int, stay: int, episodes: int = EPISODES, seed: int = 0) -> np.ndarray:
    """Each stay lasts from 2/3 to 4/3 of `stay`, and any other regime may follow it."""
    rng = np.random.default_rng(seed)
    order = np.cumsum(rng.integers(1, regimes, episodes)) % regimes
    return np.repeat(order, rng.integers(2 * stay // 3, 4 * stay // 3 + 1, episodes))[:episodes]


def picked(objectives: Sequence[Any], order: np.ndarray) -> Any:
    return jax.tree.map(lambda leaf: leaf[order], mc.objectives.stack(objectives))


def in_rooms(winds: np.ndarray, goals: np.ndarray | None = None) -> Case:
    """Four rooms, with the number of each episode's wind and, unless it is the same, of its pair of goals."""
    world, laws = grid.from_text(), np.array([grid.wind(direction) for direction in (2, 3, 4, 1)])
    objectives = picked([world.goals(cells) for cells in GOALS], winds if goals is None else goals)
    return Case(mc.Scenario(world.mdp, laws[winds], objectives))


def noisy_supply() -> Case:
    """The queue's supply curve is lower by day at weekends, and has noise of its own in every hour."""
    weekly = -0.6 * np.outer(repeated(WEEK), np.sin(np.arange(24) * np.pi / 24) ** 2)
    peaks, noise = np.full(EPISODES, RUSH_HOURS[0]), np.random.default_rng(0).normal(0, 0.4, weekly.shape)
    return queue(EPISODES, peaks, weekly + noise)._replace(expected=queue(EPISODES, peaks, weekly).scenario.objectives)


WORLDS: dict[str, Callable[[], Case]] = {
    "week": lambda: in_rooms(repeated(WEEK)),
    "week, 7 labels": lambda: in_rooms(repeated(WEEK))._replace(labels=repeated(range(7))),
    "period 3": lambda: in_rooms(repeated((0, 1, 2))),
    "period 24": lambda: in_rooms(repeated([0] * 16 + [1] * 8)),
    "changing cycle": lambda: in_rooms(np.append(repeated(WEEK, 350), repeated((0, 0, 1, 2), 350))),
    "returning winds": lambda: in_rooms(at_random(4, 15), np.zeros(EPISODES, int)),
    "returning rush hours": lambda: queue(EPISODES, RUSH_HOURS[at_random(4, 15, seed=1)]),
    "drift": lambda: rooms("drift", 1000),
    "drifting rush hour": lambda: queue(EPISODES, np.arange(EPISODES) / 5)._replace(agents=20),
    "circling rush hour": lambda: queue(EPISODES, repeated(range(24))),
    "circling, 20 agents": lambda: queue(EPISODES, repeated(range(24)))._replace(agents=20),
    "noisy supply": noisy_supply,
}
