"""The simulated scenarios on which regret is measured."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import metacurl_jax as mc
from metacurl_jax import scenarios
from metacurl_jax.envs import charging, grid

GOALS = ([(10, 10), (0, 10)], [(10, 0), (8, 8)], [(2, 8), (8, 2)], [(0, 6), (10, 4)], [(4, 10), (6, 0)])
RUSH_HOURS = np.array([8, 14, 19, 4, 11])


class Case(NamedTuple):
    """A scenario, how many agents' noise the learner sees, and the label of each episode, if it is told one.

    Where the objectives are drawn at random, `expected` holds their means.
    """

    scenario: mc.Scenario
    agents: int = 1
    labels: np.ndarray | None = None
    expected: Any = None


def rooms(name: str, episodes: int) -> Case:
    """Four rooms, N = 40, with two goal cells."""
    world = grid.from_text()
    winds, goals = [grid.wind(direction) for direction in (2, 3, 4, 1)], [world.goals(cells) for cells in GOALS]
    noise = scenarios.abrupt(winds, episodes, 4 if name in ("wind", "both", "noisy") else 0)
    if name == "drift":
        noise = scenarios.drifting(winds, episodes, period=500)
    objectives = scenarios.abrupt(goals, episodes, 4 if name in ("goal", "both") else 0)
    if name == "noisy":
        drawn = mc.Scenario(world.mdp, noise, scenarios.sampled(goals[:3], episodes, [0.5, 0.3, 0.2]))
        return Case(drawn, expected=scenarios.constant(0.5 * goals[0] + 0.3 * goals[1] + 0.2 * goals[2], episodes))
    return Case(mc.Scenario(world.mdp, noise, objectives))


def queue(episodes: int, peaks: np.ndarray | None = None, shifts: np.ndarray | None = None, levels: Any = 1.0) -> Case:
    """Up to 15 jobs wait for 0 to 3 servers, and service should follow a supply curve.

    The rush hour moves 4 times, unless `peaks` gives each episode's. `shifts` `[T,N]` are added to the curve.
    `levels` multiply each episode's rate of arrivals.
    """
    hours, jobs, servers, arrivals = np.arange(24), np.arange(16)[:, None], np.arange(4), np.arange(5)
    table = np.minimum(np.maximum(jobs - servers, 0)[..., None] + arrivals, 15)
    mdp = mc.MDP(table, np.eye(16)[0], horizon=24)

    def demand(peak: float, level: float) -> np.ndarray:
        mean = level * (0.3 + 2.7 * np.exp(2 * (np.cos((hours - peak) * np.pi / 12) - 1)))
        weights = mean[:, None] ** arrivals / np.cumprod(np.maximum(arrivals, 1))
        return weights / weights.sum(1, keepdims=True)

    backlog = 0.02 * jobs**2 + 0.0 * servers
    supply = 1.2 + 0.6 * np.sin(hours * np.pi / 12)
    curves = supply + (np.zeros((episodes, 1)) if shifts is None else shifts)
    objectives = [mc.objectives.linear(backlog) + mc.objectives.tracking(servers + 0.0 * jobs, own) for own in curves]
    peaks = scenarios.abrupt(RUSH_HOURS, episodes) if peaks is None else peaks
    laws = np.array([demand(*own) for own in np.broadcast(peaks, levels)])
    return Case(mc.Scenario(mdp, laws, mc.objectives.stack(objectives)))


def trap(episodes: int) -> mc.Scenario:
    """Two far corners take turns as the goal, so whoever heads for the last one is always in the wrong place."""
    world = grid.from_text(".....\n..S..\n.....", horizon=8)
    goals = [world.goals([corner]) for corner in ((0, 0), (2, 4))]
    return mc.Scenario(
        world.mdp, scenarios.constant(grid.wind(1, 0.2), episodes), scenarios.adversarial(goals, episodes)
    )


def small_world(episodes: int, changes: int, smooth: bool = False) -> mc.Scenario:
    """Five states on a ring, two actions and four steps. The noise pushes now one way and now the other."""
    mdp = mc.MDP.from_function(
        lambda n, x, a, e: (x + 2 * a - 1 + e - 1) % 5,
        np.full(5, 0.2),
        horizon=4,
        actions=2,
        outcomes=3,
        stationary=True,
    )
    laws = [[0.7, 0.2, 0.1], [0.1, 0.2, 0.7]] * (changes + 1)
    noise = (scenarios.drifting if smooth else scenarios.abrupt)(laws[: changes + 1], episodes)
    at_home = np.outer(np.eye(5)[0], np.ones(2))
    return mc.Scenario(mdp, noise, scenarios.constant(mc.objectives.tracking(at_home, 1.0, 2.0), episodes))


SUITE: dict[str, Callable[[int], Case]] = {
    **{
        name: lambda episodes, name=name: rooms(name, episodes)
        for name in ("still", "wind", "drift", "goal", "both", "noisy")
    },
    "charging": lambda episodes: Case(charging.scenario(episodes), agents=100),
    "queue": queue,
}
