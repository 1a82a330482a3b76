"""Limits: what the adaptive learner keeps and breaks online."""

import argparse
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from bench.programmes import capped_rooms
from bench.tables import line
from bench.timing import use_every_core
from metacurl_jax import constraints, objectives, scenarios
from metacurl_jax.envs import grid, inventory

# A smaller violation is rounding.
BROKEN = 1e-4


def worlds(episodes: int) -> dict[str, tuple[mc.Scenario, constraints.Constraint, int]]:
    """Each with its limit and the agents observed. The noise changes once, half-way."""
    shop, rooms = inventory.Shop(), capped_rooms(10)
    demands, winds = [shop.demand(2.5), shop.demand(1.5)], [grid.wind(2), grid.wind(3)]
    shelves = constraints.load_cap(np.arange(shop.capacity + 1)[:, None] + shop.orders, 3.0)

    # A machine wears by the strain, 0 to 2, times its pace, 1 or 2; or is serviced. At wear 5 it has broken down.
    wear, pace, strain = np.indices((6, 3, 3))
    machine = mc.MDP(np.where(pace == 0, 0, np.minimum(wear + pace * strain, 5)), np.eye(6)[0], horizon=10)
    strains, lost = [np.array([0.6, 0.3, 0.1]), np.array([0.4, 0.4, 0.2])], np.where(wear < 5, 2.0 - pace, 2)[..., 0]
    breakdowns = constraints.budget(objectives.state_cost(np.eye(6)[5]), 0.2)

    def changing(mdp: mc.MDP, laws: Any, objective: Any) -> mc.Scenario:
        return mc.Scenario(mdp, scenarios.abrupt(laws, episodes), scenarios.constant(objective, episodes))

    return {
        "shops, a cap on the stock": (changing(shop.mdp(), demands, shop.objective()), shelves, 5),
        "capped four rooms": (
            changing(rooms.mdp, winds, objectives.state_cost(rooms.cost)),
            constraints.state_cap(rooms.cap),
            5,
        ),
        "a machine, a budget on breakdowns": (changing(machine, strains, objectives.linear(lost)), breakdowns, 1),
    }


def online(
    name: str, world: mc.Scenario, limit: constraints.Constraint, agents: int, marks: list[int], seeds: int
) -> None:
    keys = jax.random.split(jax.random.key(0), seeds)
    observed = np.stack([world.observe(key, agents) for key in keys])
    best = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives, constraints=[limit])[-1]
    for label, options in {"the default": {}, "0": {"margin": 0}}.items():
        learner = mc.adaptive_metacurl(world.mdp, constraints=[limit], **options)

        def excesses(state: Any, learner: mc.Learner = learner) -> Any:
            laws = learner.estimate(state), world.noise[0], world.noise[-1]
            return [jax.nn.relu(limit(mc.occupancy(world.mdp, law, learner.policy(state))).max()) for law in laws]

        result = mc.run_many(learner, keys, world.objectives, observed, world.noise, record=excesses)
        believed, before, after = result.records
        true = np.where(np.arange(world.episodes) < world.episodes // 2, before, after)
        summed = (f"{total:.2f}" for total in true.mean(0).cumsum()[np.array(marks) - 1])
        excess = f"{result.loss[:, -20:].mean() / best - 1:+.1%}"
        line(name, label, *summed, f"{(true > BROKEN).mean():.1%}", f"{believed.max():.0e}", excess)


def lost_sales(episodes: int, seeds: int) -> None:
    """One shop is observed. Its costs are either averaged under the estimate, or taken as they fell."""
    shop, keys = inventory.Shop(), jax.random.split(jax.random.key(0), seeds)
    world = inventory.scenario(episodes, shop)
    learner, best = mc.adaptive_metacurl(world.mdp), mc.regret.optimal_losses(world.mdp, world.noise, world.objectives)

    @jax.jit
    def regrets(key: Any) -> Any:
        observed = world.observe(key)
        laws = jax.nn.one_hot(observed, world.mdp.num_outcomes)
        realised = jax.vmap(lambda law: objectives.expected(shop.objective(), world.mdp, law))(laws)
        played = (
            mc.run(learner, key, told, observed, keep_policies=True).policies for told in (world.objectives, realised)
        )
        return [
            jnp.sum(mc.regret.policy_losses(world.mdp, world.noise, world.objectives, own) - best) for own in played
        ]

    line("regret of the shops, with costs", "averaged under the estimate", "as they fell", header=True)
    line(f"T = {episodes}", *(f"{total:.0f}" for total in np.mean([regrets(key) for key in keys], axis=0)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=640)
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    use_every_core()
    half = args.episodes // 2
    marks = [half // 16, half, half + 1, half + 5, args.episodes]
    columns = "episodes over the limit", "most under its estimate", "last loss over the optimum"
    line("world", "margin", f"summed violation after {marks[0]}", *marks[1:], *columns, header=True)
    for name, world in worlds(args.episodes).items():
        online(name, *world, marks, args.seeds)
    lost_sales(args.episodes, args.seeds)


if __name__ == "__main__":
    main()
