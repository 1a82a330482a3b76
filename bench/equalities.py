"""Equalities: how closely the adaptive learner meets them online, and what that costs."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from bench.tables import line
from metacurl_jax import constraints, objectives, scenarios
from metacurl_jax.envs import inventory, water_heaters


def worlds(episodes: int) -> dict[str, tuple[mc.Scenario, Any, Any, list[constraints.Constraint]]]:
    """Each with a linear function, its target, and the caps beside it. The noise changes once, half-way."""
    shop, heater = inventory.Shop(), water_heaters.Heater(steps=48)
    demands = [shop.demand(2.5), shop.demand(1.5)]
    shops = mc.Scenario(shop.mdp(), scenarios.abrupt(demands, episodes), scenarios.constant(shop.objective(), episodes))
    stock = np.arange(shop.capacity + 1.0)
    shelves = constraints.load_cap(stock[:, None] + shop.orders, 6.0)

    draws = [heater.noise(heater.routine()), heater.noise(heater.routine(220.0, (10.0, 18.0)))]
    prices = objectives.linear((1.5 + np.sin(heater.hours * np.pi / 12))[:, None, None] * heater.load_features)
    loss = scenarios.constant(prices + objectives.tracking(heater.load_features, 0.0), episodes)
    tanks = mc.Scenario(heater.mdp(heater.settled(draws[0])), scenarios.abrupt(draws, episodes), loss)

    def noon(mu: Any) -> Any:
        return jnp.sum(mu[22:28] * heater.load_features, (1, 2))

    return {
        "shops: a final stock of 3, and a cap": (shops, objectives.terminal(stock), 3.0, [shelves]),
        "water heaters: 0.5 kW at six steps": (tanks, noon, 0.5, []),
    }


def online(name: str, world: mc.Scenario, level: Any, target: float, caps: list[Any], agents: int, seeds: int) -> None:
    is_built_in = isinstance(level, objectives.Objective)
    limits = [constraints.equal(level - target if is_built_in else lambda mu: level(mu) - target), *caps]
    learner = mc.adaptive_metacurl(world.mdp, constraints=limits)

    def misses(state: Any) -> Any:
        """Under the estimate and under each true law; and the caps' excess under the estimate."""
        laws = learner.estimate(state), world.noise[0], world.noise[-1]
        mus = [mc.occupancy(world.mdp, law, learner.policy(state)) for law in laws]
        levels = (objectives.expected(level, world.mdp, law) if is_built_in else level for law in laws)
        found = [jnp.abs(own(mu) / target - 1).max() for own, mu in zip(levels, mus, strict=True)]
        return jnp.stack([*found, sum((jax.nn.relu(cap(mus[0]).max()) for cap in caps), jnp.zeros(()))])

    keys, half = jax.random.split(jax.random.key(0), seeds), world.episodes // 2
    runs = [
        mc.run(learner, key, world.objectives, world.observe(key, agents), world.noise, record=misses) for key in keys
    ]
    believed, before, after, over = np.moveaxis([run.records for run in runs], -1, 0)
    best = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives, constraints=limits)
    true, excess = np.c_[before[:, :half], after[:, half:]], np.array([run.loss / best - 1 for run in runs])
    spans = slice(10, 20), slice(half - 20, half), slice(-20, None)
    cells = (f"{true[:, span].mean():.1%}, {excess[:, span].mean():+.1%}" for span in spans)
    largest = (f"{own.max():.0e}" for own in (believed[:, 0], believed[:, 1:]))
    line(name, *largest, f"{over.max():.0e}" if caps else "", *cells)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=200)
    parser.add_argument("--agents", type=int, default=100)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    spans = "true miss and loss over the optimum, episodes 11 to 20", "the 20 before the change", "the last 20"
    line("world", "miss under the estimate, episode 1", "the largest later", "most over the cap", *spans, header=True)
    for name, world in worlds(args.episodes).items():
        online(name, *world, args.agents, args.seeds)


if __name__ == "__main__":
    main()
