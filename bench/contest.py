"""Play learners over seeds on all devices, and tune the rivals' rates in hindsight."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import optax
from jax import lax
from jax.sharding import Mesh, PartitionSpec
from scipy import stats

import metacurl_jax as mc
from metacurl_jax.estimators import window

Maker = Callable[[mc.MDP, Any, Any], mc.Learner]

# Each takes the MDP, a rate, and the episodes at which the world changes.
TUNED: dict[str, Maker] = {
    "greedy": lambda mdp, rate, _: mc.greedy_md_curl(mdp, rate),
    "window 20": lambda mdp, rate, _: mc.greedy_md_curl(mdp, rate, estimator=window(20)),
    "window 80": lambda mdp, rate, _: mc.greedy_md_curl(mdp, rate, estimator=window(80)),
    "restart 128": lambda mdp, rate, _: mc.greedy_md_curl(mdp, rate, restarts=128),
    "true restarts": lambda mdp, rate, changes: mc.greedy_md_curl(mdp, rate, restarts=changes),
    "OMD": lambda mdp, rate, _: mc.online_mirror_descent(mdp, rate, estimator=window(40)),
    "Frank-Wolfe": lambda mdp, rate, _: mc.frank_wolfe(mdp, rate / (1 + rate), estimator=window(40)),
    "Adam": lambda mdp, rate, _: mc.policy_gradient(mdp, optax.adam(rate), estimator=window(40)),
}
UNTUNED: dict[str, Maker] = {
    "fictitious play": lambda mdp, *_: mc.frank_wolfe(mdp),
    "replan": lambda mdp, *_: mc.replan(mdp),
    "adaptive": lambda mdp, *_: mc.adaptive_metacurl(mdp),
}
_MOST_CHANGES = 16


@functools.cache
def _player(make: Maker) -> Callable[..., Any]:
    """The MDP and the rate are arguments, so one compilation serves every scenario of a shape."""

    def play(shared: Any, seeds: Any) -> Any:
        mdp, rate, changes, objectives, noise = shared
        learner = make(mdp, rate, changes)
        return lax.map(lambda seed: mc.run(learner, seed[0], objectives, seed[1], noise).loss, seeds)

    mesh, seeds = Mesh(np.array(jax.devices()), ("seeds",)), PartitionSpec("seeds")
    return jax.jit(jax.shard_map(play, mesh=mesh, in_specs=(PartitionSpec(), seeds), out_specs=seeds, check_vma=False))


class Contest:
    """One scenario, with the same observations for every learner."""

    def __init__(self, scenario: mc.Scenario, seeds: int, agents: int = 1, comparator: Any = None) -> None:
        self.scenario, self.keys = scenario, jax.random.split(jax.random.key(0), seeds)
        self.observed = np.stack([scenario.observe(jax.random.fold_in(key, 1), agents) for key in self.keys])
        if comparator is None:
            comparator = mc.regret.optimal_losses(scenario.mdp, scenario.noise, scenario.objectives, tol=1e-3)
        self.comparator = np.asarray(comparator, float)
        abrupt = [c for c in (scenario.changes(), scenario.changes(objectives=False)) if len(c) <= _MOST_CHANGES]
        self.changes = np.resize(np.append(abrupt[0], 0) if abrupt else 0, _MOST_CHANGES + 1).astype(np.int32)

    def regrets(
        self, make: Maker, rate: float = 0.0, seeds: int | None = None, scale: float = 1, shift: float = 0
    ) -> Any:
        """Each episode's regret `[seeds, T]`, in the scenario's own units."""
        seeds = seeds or len(self.keys)
        rows = np.resize(np.arange(seeds), -(-seeds // jax.device_count()) * jax.device_count())
        shared = self.scenario.mdp, rate, self.changes, scale * self.scenario.objectives + shift, self.scenario.noise
        loss = np.asarray(_player(make)(shared, (self.keys[rows], self.observed[rows])), float)[:seeds]
        return (loss - shift) / scale - self.comparator

    def best_rate(self, make: Maker) -> float:
        """The power of 2 that beats both of its neighbours on the first two seeds."""
        total = functools.cache(lambda power: self.regrets(make, 2.0**power, min(2, len(self.keys))).sum())
        power = -2
        while (best := min((power, power - 1, power + 1), key=total)) != power and abs(best) < 16:
            power = best
        return 2.0**power


def half_width(values: Any) -> float:
    """Of the 95% Student interval for the mean."""
    return float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))
