"""Run every learner of `metacurl demo` on the same observations, each rival at its best rate."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, as_completed
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import metacurl_jax as mc
from metacurl_jax._extras import require
from metacurl_jax.cli.demo_problems import Demo
from metacurl_jax.stacks import at_episode

OURS, PAPER, GREEDY, UNCONTROLLED = "adaptive MetaCURL", "MetaCURL", "Greedy MD-CURL", "uncontrolled"
WINDOW = 20
METHOD = (
    "A rival's rate is the power of 2, up to 1,024, with the least loss on the first seed, chosen in hindsight. "
    "MetaCURL's grid of rates is centred on Greedy MD-CURL's best, and its loss range is the uncontrolled fleet's "
    f"largest regret. Adaptive MetaCURL is given nothing. Windowed rivals use the noise of the last {WINDOW} episodes."
)
_FLEETS, _FLEET_DRAWS = (10, 100, 1000), 10


class Entry(NamedTuple):
    """One learner's `loss` `[S,T]`, the rate that it was given in words, and a pool's `info` on the first seed."""

    loss: np.ndarray
    rate: str = ""
    info: Any = None


class Race(NamedTuple):
    """What a demo found.

    Attributes:
      entries: by name, ours first.
      optimal: `[T]`, each episode's least possible loss.
      chances: `[T, events]` twice: as our learner estimated them on the first seed, and the true ones.
      occupancies: `[N,X,A]` in the last episode's world, by name: its final policy, the optimum and others.
      fleets: the loss there of each draw of a finite fleet that plays that policy, by the fleet's size.
      mean_field: the same for an infinite fleet.
    """

    entries: dict[str, Entry]
    optimal: np.ndarray
    chances: tuple[np.ndarray, np.ndarray]
    occupancies: dict[str, np.ndarray]
    fleets: dict[int, np.ndarray]
    mean_field: float


def race(demo: Demo) -> Race:
    """Play the demo's scenario with every learner."""
    world, mdp, window = demo.scenario, demo.scenario.mdp, mc.estimators.window(WINDOW)
    ours = mc.adaptive_metacurl(mdp)  # First, so that a problem too large for memory is refused at once.
    track = _Track(demo)
    # Compiling is most of the work, and one compilation uses one core.
    pool = ThreadPoolExecutor(jax.local_device_count())
    try:
        optimal = pool.submit(mc.regret.optimal_losses, mdp, world.noise, world.objectives, tol=demo.tolerance)
        greedy = pool.submit(track.tuned, mc.greedy_md_curl)
        own = pool.submit(track.play, ours, lambda state: track.chances(ours.estimate(state)))  # type: ignore[misc]
        jobs = {
            PAPER: pool.submit(lambda: track.paper(float(greedy.result().rate), optimal.result())),
            GREEDY: greedy,
            "Greedy MD-CURL, windowed": pool.submit(track.tuned, mc.greedy_md_curl, estimator=window),
            "re-planning, windowed": pool.submit(lambda: Entry(track.play(mc.replan(mdp, WINDOW)).loss)),
            "mirror descent, windowed": pool.submit(track.tuned, mc.online_mirror_descent, estimator=window),
            "Frank-Wolfe, windowed": pool.submit(track.tuned, mc.frank_wolfe, largest=0, estimator=window),
        }
        last = pool.submit(lambda: _last_episode(demo, ours.policy(_first(own.result().state))))
        waiting: list[Any] = [optimal, own, last, *jobs.values()]
        bar = require("tqdm", "cli").tqdm
        for job in bar(as_completed(waiting), demo.title, len(waiting), leave=False, unit="job", disable=None):
            job.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)

    result = own.result()
    entries = {OURS: Entry(result.loss, info=_first(result.info))} | {name: job.result() for name, job in jobs.items()}
    entries[UNCONTROLLED] = Entry(np.tile(track.uncontrolled, (demo.seeds, 1)))
    chances = result.records[0], np.asarray(jax.vmap(track.chances)(world.noise))
    return Race(entries, np.asarray(optimal.result()), chances, *last.result())


class _Track:
    """The scenario, and the observations that all learners share."""

    def __init__(self, demo: Demo) -> None:
        self.scenario = world = demo.scenario
        self.keys, draws = jax.random.split(jax.random.key(0), (2, demo.seeds))
        self.observed = np.stack([world.observe(key, demo.agents) for key in draws])
        self.uncontrolled = np.asarray(
            mc.regret.policy_losses(world.mdp, world.noise, world.objectives, demo.uncontrolled)
        )
        shape = world.mdp.horizon, world.mdp.num_outcomes
        self.events = np.array([np.broadcast_to(event, shape) for event in demo.events.values()], np.float32)

    def chances(self, noise: Array) -> Array:
        return jnp.sum(self.events * noise, axis=(1, 2))

    def play(self, learner: mc.Learner, record: Callable[[Any], Any] | None = None) -> mc.Result:
        world = self.scenario
        return mc.run_many(learner, self.keys, world.objectives, self.observed, world.noise, record=record)

    def tuned(self, build: Callable[..., mc.Learner], largest: int = 10, **options: Any) -> Entry:
        """A rival at its best rate 2^j, for j up to `largest`."""
        world = self.scenario

        @jax.jit
        def losses(rate: float, key: Array, objectives: Any, observed: Array, noise: Array) -> Array:
            return mc.run(build(world.mdp, rate, **options), key, objectives, observed, noise).loss

        @functools.cache
        def loss(power: int, seed: int) -> np.ndarray:
            return np.asarray(losses(2.0**power, self.keys[seed], world.objectives, self.observed[seed], world.noise))

        power = best_power(lambda power: float(loss(power, 0).sum(dtype=float)), largest)
        return Entry(np.stack([loss(power, seed) for seed in range(len(self.keys))]), f"{2.0**power:g}")

    def paper(self, middle: float, optimal: Array) -> Entry:
        episodes = self.scenario.episodes
        count = math.ceil(math.log2(episodes) / 2) + 1
        rates = middle * 2.0 ** (np.arange(count) - count // 2)
        width = float(np.max(self.uncontrolled - optimal))
        learner = mc.metacurl(self.scenario.mdp, episodes, rates=rates, loss_range=width if width > 0 else None)
        result = self.play(learner)
        return Entry(result.loss, f"{rates[0]:g} to {rates[-1]:g}", _first(result.info))


def _first(by_seed: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[0], by_seed)


def best_power(total: Callable[[int], float], largest: int) -> int:
    """The j in [-20, `largest`] with the least `total(j)`: a coarse scan, then on until no j within 2 is better."""

    def best(powers: range) -> int:
        return min((power for power in powers if -20 <= power <= largest), key=lambda power: (total(power), power))

    power = best(range(-9, 7, 3))
    while (nearby := best(range(power - 2, power + 3))) != power:
        power = nearby
    return power


def _last_episode(demo: Demo, policy: Array) -> tuple[dict[str, np.ndarray], dict[int, np.ndarray], float]:
    world, mdp = demo.scenario, demo.scenario.mdp
    noise, objective = at_episode((world.noise, world.objectives), world.episodes - 1)

    @functools.partial(jax.jit, static_argnums=2)
    def play(key: Array, squads: int, squad: int) -> tuple[Array, Array]:
        # Agents are independent, so a fleet is the mean of its squads, and all sizes share one compilation.
        def add(number: Array, total: Array) -> Array:
            return total + mc.play_fleet(jax.random.fold_in(key, number), mdp, noise, policy, squad).occupancy

        mu = jax.lax.fori_loop(0, squads, add, jnp.zeros_like(policy)) / squads
        return mu, objective(mu)

    keys, squad = jax.random.split(jax.random.key(1), _FLEET_DRAWS), math.gcd(demo.fleet, _FLEETS[0])
    fleets = {size: np.array([play(key, size // _FLEETS[0], _FLEETS[0])[1] for key in keys]) for size in _FLEETS}
    occupancies = {
        OURS: mc.occupancy(mdp, noise, policy),
        f"played by {demo.fleet:,}": play(keys[0], demo.fleet // squad, squad)[0],
        "optimum": mc.solve(mdp, noise, objective, demo.tolerance, start=mdp.uniform_policy()).occupancy,
        UNCONTROLLED: mc.occupancy(mdp, noise, demo.uncontrolled),
    }
    mean_field = float(jax.jit(objective)(occupancies[OURS]))
    return {name: np.asarray(mu) for name, mu in occupancies.items()}, fleets, mean_field
