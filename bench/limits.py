"""Limits: `solve` beside Clarabel on the capped four rooms, and what the adaptive learner keeps and breaks online."""

import argparse
from typing import Any

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from bench.tables import line
from bench.timing import duration, race, timed
from metacurl_jax import constraints, objectives, scenarios
from metacurl_jax._host import use_every_core
from metacurl_jax.envs import grid, inventory
from tests.convex import flow

CAP, FROM_STEP = 0.15, 5


def capped_rooms(seed: int) -> tuple[mc.MDP, np.ndarray, constraints.Constraint]:
    """A random cost by state, and a cap on the share in every state once the fleet has had time to spread."""
    mdp = grid.from_text().mdp
    limit = np.where(np.arange(mdp.horizon)[:, None] >= FROM_STEP, CAP, np.inf) * np.ones(mdp.num_states)
    return mdp, np.random.default_rng(seed).random(mdp.num_states), constraints.state_cap(limit)


def offline(seeds: range) -> None:
    line(
        "capped four rooms, seed",
        "`solve`",
        "steps",
        "Clarabel",
        "ratio",
        "value",
        "less Clarabel's",
        "violation",
        header=True,
    )
    for seed in seeds:
        (mdp, cost, cap), noise = capped_rooms(seed), grid.wind(2)
        mu, rows = flow(mdp, noise)
        rows.append(cp.sum(mu[FROM_STEP * mdp.num_states :], 1) <= CAP)
        problem = cp.Problem(cp.Minimize(np.tile(cost, mdp.horizon) @ cp.sum(mu, 1)), rows)
        best, _ = timed(lambda problem=problem: problem.solve("CLARABEL"))
        theirs = problem.solver_stats.solve_time  # Without CVXPY's own work.

        def ours(mdp: mc.MDP = mdp, noise: Any = noise, cost: Any = cost, cap: Any = cap) -> mc.Solution:
            return mc.solve(mdp, noise, objectives.state_cost(cost), constraints=[cap])

        (found,), (seconds,), _ = race([ours], [f"capped four rooms, seed {seed}"], rounds=1)
        steps = f"{found.iterations}{'' if found.converged else ', not converged'}"
        errors = f"{found.value:.4f}", f"{found.value - best:.0e}", f"{found.violation:.0e}"
        line(seed, duration(seconds), steps, duration(theirs), f"{theirs / seconds:.1f}×", *errors)


def worlds(episodes: int) -> dict[str, tuple[mc.Scenario, constraints.Constraint, int]]:
    """Each with its limit and the agents observed. The noise changes once, half-way."""
    shop, (rooms, cost, cap) = inventory.Shop(), capped_rooms(10)
    demands, winds = [shop.demand(2.5), shop.demand(1.5)], [grid.wind(2), grid.wind(3)]
    shelves = constraints.load_cap(np.arange(shop.capacity + 1)[:, None] + shop.orders, 3.0)

    def changing(mdp: mc.MDP, laws: Any, objective: Any) -> mc.Scenario:
        return mc.Scenario(mdp, scenarios.abrupt(laws, episodes), scenarios.constant(objective, episodes))

    return {
        "shops, a cap on the stock": (changing(shop.mdp(), demands, shop.objective()), shelves, 5),
        "capped four rooms": (changing(rooms, winds, objectives.state_cost(cost)), cap, 5),
    }


def online(
    name: str, world: mc.Scenario, limit: constraints.Constraint, agents: int, marks: list[int], seeds: int
) -> None:
    learner, keys = mc.adaptive_metacurl(world.mdp, constraints=[limit]), jax.random.split(jax.random.key(0), seeds)

    def excesses(state: Any) -> Any:
        laws = learner.estimate(state), world.noise[0], world.noise[-1]
        return [jax.nn.relu(limit(mc.occupancy(world.mdp, law, learner.policy(state))).max()) for law in laws]

    observed = np.stack([world.observe(key, agents) for key in keys])
    result = mc.run_many(learner, keys, world.objectives, observed, world.noise, record=excesses)
    believed, before, after = result.records
    summed = (
        np.where(np.arange(world.episodes) < world.episodes // 2, before, after).mean(0).cumsum()[np.array(marks) - 1]
    )
    best = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives, constraints=[limit])[-1]
    slope = np.polyfit(np.log(marks[:3]), np.log(summed[:3]), 1)[0]
    cells = f"{slope:.2f}", f"{believed.max():.0e}", f"{result.loss[:, -20:].mean() / best - 1:+.1%}"
    line(name, *(f"{total:.2f}" for total in summed), *cells)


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
    parser.add_argument("part", choices=["offline", "online"])
    parser.add_argument("--episodes", type=int, default=640)
    parser.add_argument("--seeds", type=int, default=4)
    args = parser.parse_args()
    if args.part == "offline":
        offline(range(20, 25))  # The solver was tuned on seeds below 15.
        return
    use_every_core()
    half = args.episodes // 2
    marks = [half // 16, half // 4, half, half + 1, half + 5, half + half // 4, args.episodes]
    columns = "slope while steady", "most under its estimate", "last loss over the optimum"
    line("summed violation after", *marks, *columns, header=True)
    for name, world in worlds(args.episodes).items():
        online(name, *world, marks, args.seeds)
    lost_sales(args.episodes, args.seeds)


if __name__ == "__main__":
    main()
