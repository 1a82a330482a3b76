"""The problems of `metacurl demo`, and what to show of each."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from metacurl_jax.envs import charging, data_centre, drones, water_heaters
from metacurl_jax.envs.grid import Grid, from_text, wind
from metacurl_jax.scenarios import Scenario, periodic

# The demo holds a few hundred policies at once, which at this size take some gigabytes.
_MOST_CELL_STEPS = 500_000


class Load(NamedTuple):
    """A fleet that is shown by its power: `features` `[X,A]` in kW, over a day that begins at `first_hour`."""

    features: np.ndarray
    label: str
    first_hour: int = 0


class Demo(NamedTuple):
    """A scenario and how to present it.

    Attributes:
      uncontrolled: the policy `[N,X,A]` of a fleet that nobody steers.
      view: a map or a load curve, to show what the fleet does.
      events: whose chances to plot, each as weights that broadcast against the noise `[N,E]`.
      agents: how many agents' noise the learners see.
      fleet: how many agents play the final policy in the plot.
      seeds: how many times each learner runs.
      tolerance: for each episode's optimum, where so many differ that the default of `solve` would be slow.
      recurs: whether change repeats. The picture then shows what the learner saw coming, in place of the fleet.
    """

    title: str
    story: str
    scenario: Scenario
    uncontrolled: np.ndarray
    view: Grid | Load
    events: dict[str, np.ndarray]
    agents: int
    fleet: int
    seeds: int = 2
    tolerance: float | None = None
    recurs: bool = False


def drone_demo(episodes: int, grid: Grid | None = None, name: str = "a harbour") -> Demo:
    """Drones on any map."""
    grid = drones.from_map() if grid is None else grid
    steps, cells, _ = grid.mdp.shape
    if steps * cells > _MOST_CELL_STEPS:
        raise ValueError(
            f"{name}: {cells:,} free cells times {steps:,} steps is over the demo's limit of {_MOST_CELL_STEPS:,}. "
            "Use a coarser map or a shorter --horizon."
        )
    task = "keep an equal share over each post G" if drones.posts(grid) else "spread as evenly as they can"
    story = f"Drones take off at S and {task}, while the wind turns. Uncontrolled, they fly at random."
    scenario = drones.scenario(episodes, grid)
    return Demo(f"Drones over {name}", story, scenario, drones.uncontrolled(grid), grid, _gusts(grid), 5, 50)


def _four_rooms(episodes: int) -> Demo:
    grid = drones.from_map(drones.ROOMS)
    story = "Agents start at S and should split between the goals G, while the wind turns. Uncontrolled, they wander."
    scenario = drones.four_rooms(episodes)
    title = "Four rooms under a turning wind"
    return Demo(title, story, scenario, drones.uncontrolled(grid), grid, _gusts(grid), agents=1, fleet=50, seeds=4)


def _week(episodes: int) -> Demo:
    grid, days = from_text(), [0, 0, 0, 0, 0, 1, 1]
    story = (
        "Five days of one wind and one pair of goals are followed by two of another. No learner is told the day, or "
        "that there is a cycle. G marks the last day's goals. Uncontrolled, the agents wander."
    )
    places = [(10, 10), (0, 10)], [(10, 0), (8, 8)]
    winds, goals = [wind(2 + kind) for kind in days], [grid.goals(places[kind]) for kind in days]
    scenario = Scenario(grid.mdp, periodic(winds, episodes, len(days)), periodic(goals, episodes, len(days)))
    marks = grid.marks.copy()
    marks[tuple(np.transpose(places[days[(episodes - 1) % len(days)]]))] = "G"
    title, view = "A week in four rooms", dataclasses.replace(grid, marks=marks)
    gusts = {name: gust for name, gust in _gusts(grid).items() if name.endswith(("east", "south"))}
    return Demo(title, story, scenario, drones.uncontrolled(grid), view, gusts, agents=1, fleet=50, recurs=True)


def _water_heaters(episodes: int) -> Demo:
    heater = water_heaters.Heater()
    story = (
        "Tanks of 200 l and 2.2 kW follow a daily curve that moves from noon to night, while holidays shift the hot "
        "water drawn. The loss is in kW². Uncontrolled, each obeys its thermostat alone."
    )
    scenario, view = water_heaters.scenario(episodes, heater), Load(heater.load_features, "kW per heater")
    drawn = np.isin(np.arange(scenario.mdp.num_outcomes) - 1, range(len(heater.draws)))
    events = {f"a draw at {hour:02}:00": np.outer(heater.hours == hour, drawn) for hour in (7, 10)}
    return Demo("Water heaters that follow a curve", story, scenario, heater.uncontrolled(), view, events, 1000, 1000)


def _data_centre(episodes: int) -> Demo:
    site = data_centre.Site()
    story = (
        "Sites switch racks to serve a queue of jobs, under prices that are only known after the day and a demand that "
        "shifts. The loss is in EUR per site and day. Uncontrolled, every rack runs all day."
    )
    scenario, view = data_centre.scenario(episodes, site=site), Load(site.load_features, "kW per site")
    busy = np.arange(site.most_arrivals + 1) >= 3
    events = {f"3 jobs or more at {hour}:00": np.outer(hour == data_centre.HOURS, busy) for hour in (11, 23)}
    return Demo("Data centres under volatile prices", story, scenario, site.uncontrolled(), view, events, 20, 100)


def _charging(episodes: int) -> Demo:
    charger = charging.Charger()
    story = (
        "Chargers put off charging to cheap hours without piling up in them, while drivers change their habits. Prices "
        "are only known after the day. Uncontrolled, every vehicle charges on arrival."
    )
    view = Load(charging.POWER * charger.load_features, "kW per charger", charging.FIRST_HOUR)
    hours = (charging.FIRST_HOUR + np.arange(charging.HOURS)) % 24
    events = {f"an arrival at {hour}:00": np.outer(hours == hour, charger.need > 0) for hour in (14, 18, 23)}
    scenario = charging.scenario(episodes, charger=charger)
    return Demo("A fleet of chargers", story, scenario, charger.on_arrival(), view, events, 100, 100, tolerance=1e-3)


def _gusts(grid: Grid) -> dict[str, np.ndarray]:
    names = ("north", "east", "south", "west")
    return {f"gust to the {name}": gust / grid.mdp.horizon for name, gust in zip(names, np.eye(5)[1:], strict=True)}


DEMOS: dict[str, Callable[[int], Demo]] = {
    "four-rooms": _four_rooms,
    "week": _week,
    "drones": drone_demo,
    "water-heaters": _water_heaters,
    "data-centre": _data_centre,
    "charging": _charging,
}
