"""Run every learner of `metacurl demo` on the same observations, each rival at its best settings."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import metacurl_jax as mc
from metacurl_jax.cli.demo.problems import Demo
from metacurl_jax.cli.demo.tuning import NoiseEstimates, Rival, Tuned, outcome
from metacurl_jax.core.compiling import jit
from metacurl_jax.core.extras import require
from metacurl_jax.runs.stacks import between, first_episode

OURS, PAPER, GREEDY, UNCONTROLLED = "adaptive MetaCURL", "MetaCURL", "Greedy MD-CURL", "uncontrolled"
# How to build each rival from a rate, and the largest power of 2 that the rate may be.
RIVALS: dict[str, tuple[Callable[..., mc.Learner], int | None]] = {
    GREEDY: (mc.greedy_md_curl, 10),
    "re-planning": (lambda mdp, _, estimator: mc.replan(mdp, estimator=estimator), None),
    "mirror descent": (mc.online_mirror_descent, 10),
    "Frank-Wolfe": (mc.frank_wolfe, 0),
    "Adam": (lambda mdp, rate, estimator: mc.policy_gradient(mdp, optax.adam(rate), estimator=estimator), 10),
}
WINDOWED, SAME_ESTIMATOR = "{}, windowed", "{}, our estimator"
METHOD = (
    "Each rival runs with a window of episodes, and with adaptive MetaCURL's estimator of the noise. Its window, and "
    "its rate up to 1,024, are the powers of 2 with the least loss on the first seed, chosen in hindsight. MetaCURL's "
    "grid of rates is centred on Greedy MD-CURL's best, and its loss range is the uncontrolled fleet's largest regret. "
    "Adaptive MetaCURL is given nothing."
)
_FLEETS, _FLEET_DRAWS = (10, 100, 1000), 10


class Entry(NamedTuple):
    """One learner's `loss` `[S,T]`, its rate in words, a pool's `info` on the first seed, and its window."""

    loss: np.ndarray
    rate: str = ""
    info: Any = None
    window: int | None = None


class Race(NamedTuple):
    """What a demo found.

    Attributes:
      entries: by name, ours first.
      optimal: `[T]`, each episode's least possible loss.
      chances: `[T, events]` twice: as our learner estimated them on the first seed, and the true ones.
      beliefs: its regimes and period before each episode, on that seed.
      occupancies: `[N,X,A]` in the last episode's world, by name: its final policy, the optimum and others.
      fleets: the loss there of each draw of a finite fleet that plays that policy, by the fleet's size.
      mean_field: the same for an infinite fleet.
    """

    entries: dict[str, Entry]
    optimal: np.ndarray
    chances: tuple[np.ndarray, np.ndarray]
    beliefs: mc.Beliefs
    occupancies: dict[str, np.ndarray]
    fleets: dict[int, np.ndarray]
    mean_field: float


def race(demo: Demo) -> Race:
    """Play the demo's scenario with every learner."""
    world, mdp = demo.scenario, demo.scenario.mdp
    ours = mc.adaptive_metacurl(mdp)  # First, so that a problem too large for memory is refused at once.

    episodes = _episodes(world)
    # A job that waits for another holds a core idle. So those that need our learner's run come last, the long first.
    pool = ThreadPoolExecutor(jax.local_device_count())
    try:
        optimal = pool.submit(_optimal_losses, demo)
        experiment = _Experiment(demo)
        own = pool.submit(experiment.play, ours, lambda state: (ours.estimate(state), mc.beliefs(state)))  # type: ignore[misc]
        uncontrolled = pool.submit(lambda: np.array([outcome(mdp, *one, demo.uncontrolled)[1] for one in episodes]))
        estimates = NoiseEstimates(world, experiment.observed, lambda: own.result().records[0])
        rivals = {name: Rival(estimates, optimal.result, *RIVALS[name]) for name in RIVALS}
        greedy = pool.submit(rivals[GREEDY].at, world.episodes)
        windowed = {name: pool.submit(rival.at_best_window) for name, rival in rivals.items()}
        paper = pool.submit(
            lambda: experiment.paper(greedy.result().rate or 1, uncontrolled.result() - optimal.result())
        )
        last = pool.submit(lambda: _last_episode(demo, *episodes[-1], ours.policy(_first(own.result().state))))
        same = {name: pool.submit(rival.at, None) for name, rival in rivals.items()}
        waiting: list[Any] = [own, optimal, uncontrolled, greedy, *windowed.values(), paper, last, *same.values()]
        bar = require("tqdm", "cli").tqdm
        for job in bar(as_completed(waiting), demo.title, len(waiting), leave=False, unit="job", disable=None):
            job.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

    result = own.result()
    entries = {OURS: Entry(result.loss, info=_first(result.info)), PAPER: paper.result()}
    entries[GREEDY] = _entry(greedy.result())
    for name in RIVALS:
        entries[WINDOWED.format(name)] = _entry(windowed[name].result())
        entries[SAME_ESTIMATOR.format(name)] = _entry(same[name].result())
    entries[UNCONTROLLED] = Entry(np.tile(uncontrolled.result(), (demo.seeds, 1)))
    laws, beliefs = _first(result.records)
    chances = experiment.chances(laws), experiment.chances(world.noise)
    return Race(entries, optimal.result(), chances, beliefs, *last.result())


class _Experiment:
    """The scenario, and the observations that all learners share."""

    def __init__(self, demo: Demo) -> None:
        self.scenario = world = demo.scenario

        @jit
        def drawn() -> tuple[Array, Array]:
            keys, draws = jax.random.split(jax.random.key(0), (2, demo.seeds))
            return keys, jax.lax.map(lambda key: world.observe(key, demo.agents), draws)

        self.keys, observed = drawn()
        self.observed = np.asarray(observed)
        shape = world.mdp.horizon, world.mdp.num_outcomes
        self.events = np.array([np.broadcast_to(event, shape) for event in demo.events.values()], np.float32)

    def chances(self, noise: Any) -> np.ndarray:
        """`[T, events]`, from the laws `[T,E]` or `[T,N,E]`."""
        return np.sum(self.events * np.reshape(np.asarray(noise), (len(noise), 1, -1, noise.shape[-1])), axis=(2, 3))

    def play(self, learner: mc.Learner, record: Callable[[Any], Any] | None = None) -> mc.Result:
        world = self.scenario
        return mc.run_many(learner, self.keys, world.objectives, self.observed, world.noise, record=record)

    def paper(self, middle: float, uncontrolled_regret: np.ndarray) -> Entry:
        episodes = self.scenario.episodes
        count = math.ceil(math.log2(episodes) / 2) + 1
        rates = middle * 2.0 ** (np.arange(count) - count // 2)
        width = float(uncontrolled_regret.max())
        learner = mc.metacurl(self.scenario.mdp, episodes, rates=rates, loss_range=width if width > 0 else None)
        result = self.play(learner)
        return Entry(result.loss, f"{rates[0]:g} to {rates[-1]:g}", _first(result.info))


def _episodes(world: mc.Scenario) -> list[tuple[Any, Any]]:
    """Each one's noise and objective. They are NumPy's, since JAX would compile its slices."""
    stacks = jax.device_get((world.noise, world.objectives))
    return [first_episode(between(stacks, number, number + 1)) for number in range(world.episodes)]


def _optimal_losses(demo: Demo) -> np.ndarray:
    world = demo.scenario
    return np.asarray(mc.regret.optimal_losses(world.mdp, world.noise, world.objectives, tol=demo.tolerance))


def _first(by_seed: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], by_seed)


def _entry(tuned: Tuned) -> Entry:
    return Entry(tuned.loss, "" if tuned.rate is None else f"{tuned.rate:g}", window=tuned.window)


def _last_episode(
    demo: Demo, noise: Any, objective: Any, policy: Array
) -> tuple[dict[str, np.ndarray], dict[int, np.ndarray], float]:
    mdp = demo.scenario.mdp

    @functools.partial(jit, static_argnums=2)
    def play(draw: int, squads: int, squad: int) -> tuple[Array, Array]:
        # Agents are independent, so a fleet is the mean of its squads, and all sizes share one compilation.
        def add(number: Array, total: Array) -> Array:
            key = jax.random.key(_FLEET_DRAWS * number + draw + 1)
            return total + mc.play_fleet(key, mdp, noise, policy, squad).occupancy

        mu = jax.lax.fori_loop(0, squads, add, jnp.zeros_like(policy)) / squads
        return mu, objective(mu)

    draws, least, squad = range(_FLEET_DRAWS), _FLEETS[0], math.gcd(demo.fleet, _FLEETS[0])
    fleets = {size: np.array([play(draw, size // least, least)[1] for draw in draws]) for size in _FLEETS}
    own, mean_field = outcome(mdp, noise, objective, policy)
    occupancies = {
        OURS: own,
        f"played by {demo.fleet:,}": play(0, demo.fleet // squad, squad)[0],
        "optimum": mc.solve(mdp, noise, objective, demo.tolerance, start=mdp.uniform_policy()).occupancy,
        UNCONTROLLED: outcome(mdp, noise, objective, demo.uncontrolled)[0],
    }
    return {name: np.asarray(mu) for name, mu in occupancies.items()}, fleets, float(mean_field)
