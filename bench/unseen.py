"""Simulated worlds that check the defaults of `adaptive_metacurl`. Tune nothing on them."""

from collections.abc import Callable

import numpy as np

import metacurl_jax as mc
from bench.recurring import WEEK, picked, repeated
from bench.suite import Case
from metacurl_jax.envs import drones, grid

EPISODES = 600
_STATES, _ACTIONS, _OUTCOMES, _STEPS = 30, 3, 4, 15


def _markov_regimes(regimes: int, stay: float, in_turn: bool = False) -> np.ndarray:
    """A regime lasts a geometric time with mean `stay`. The next regime is any other, or the next in turn."""
    rng = np.random.default_rng(7)
    moves = 1 if in_turn else rng.integers(1, regimes, EPISODES)
    return np.cumsum(moves * (rng.random(EPISODES) < 1 / stay)) % regimes


def _network(laws: np.ndarray, costs: np.ndarray, agents: int = 1) -> Case:
    """Random links, a cost `[T,X,A]` on each, and congestion."""
    links = np.random.default_rng(11).integers(_STATES, size=(_STATES, _ACTIONS, _OUTCOMES))
    mdp = mc.MDP(links, np.full(_STATES, 1 / _STATES), horizon=_STEPS)
    objectives = mc.objectives.stack([mc.objectives.linear(cost) + mc.objectives.congestion() for cost in costs])
    return Case(mc.Scenario(mdp, laws, objectives), agents)


_LAWS = np.random.default_rng(12).dirichlet(np.ones(_OUTCOMES), 4)
_COSTS = np.random.default_rng(13).random((4, _STATES, _ACTIONS))


def _regimes(laws: np.ndarray, costs: np.ndarray | None = None) -> Case:
    return _network(_LAWS[laws], _COSTS[laws if costs is None else costs])


def _holidays() -> np.ndarray:
    """The week, in which one day of thirty is unexpectedly like a weekend."""
    return np.maximum(repeated(WEEK, EPISODES), np.random.default_rng(14).random(EPISODES) < 1 / 30)


def _circle(corners: np.ndarray, period: float) -> np.ndarray:
    """A smooth cycle through the first three values."""
    shares = (1 + np.cos(2 * np.pi * (np.arange(EPISODES)[:, None] / period - np.arange(3) / 3))) / 3
    return np.tensordot(shares, corners[:3], 1)


def _tide() -> Case:
    laws, means = _LAWS[np.zeros(EPISODES, int)], _circle(_COSTS, 29)
    drawn = _network(laws, means + np.random.default_rng(15).normal(0, 0.2, means.shape))
    return drawn._replace(expected=_network(laws, means).scenario.objectives)


def _harbour(winds: np.ndarray, posts: np.ndarray) -> Case:
    world = grid.from_text(drones.HARBOUR, horizon=20)
    laws = np.array([grid.wind(direction, 0.35, 0.03) for direction in (1, 2, 3, 4)])
    goals = [world.goals(cells) for cells in ([(0, 0), (8, 13)], [(8, 0), (0, 13)], [(2, 4), (6, 6)])]
    return Case(mc.Scenario(world.mdp, laws[winds], picked(goals, posts)))


_STILL = np.zeros(EPISODES, int)
WORLDS: dict[str, Callable[[], Case]] = {
    "network, a cycle of 11": lambda: _regimes(repeated((0, 1, 1, 2, 0, 0, 3, 1, 2, 2, 2), EPISODES)),
    "network, week with holidays": lambda: _regimes(_holidays()),
    "network, kinds of day as labels": lambda: _regimes(_holidays())._replace(labels=_holidays()),
    "network, regimes in turn": lambda: _regimes(_markov_regimes(4, 1.3, in_turn=True)),
    "network, returning laws": lambda: _regimes(_markov_regimes(4, 15), _STILL),
    "network, drifting law": lambda: _network(_circle(_LAWS, 300), _COSTS[_STILL], agents=5),
    "network, noisy tide of 29": _tide,
    "harbour, month ends": lambda: _harbour(*[repeated([0] * 27 + [1, 1, 2, 2], EPISODES)] * 2),
    "harbour, returning winds": lambda: _harbour(_markov_regimes(4, 15), _STILL),
}
