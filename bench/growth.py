"""Time and memory at ten times the size, and a gradient at the edge of memory."""

import argparse
import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench.contest import forget_programs
from bench.timing import duration, in_a_new_process, program_bytes, race, timed
from metacurl_jax.envs import grid

BASE = {"X": 200, "N": 10, "T": 20, "seeds": 2}
_LABELS, _COVARIATES = 3, (3, 30)
LEARNERS = {
    "`metacurl`": mc.metacurl,
    "`adaptive_metacurl`": lambda mdp, _: mc.adaptive_metacurl(mdp),
    "with `contexts`": lambda mdp, _: mc.adaptive_metacurl(mdp, contexts=_LABELS),
    "with `constraints`": lambda mdp, _: mc.adaptive_metacurl(mdp, constraints=[_cap_on_crowds(mdp)]),
}


def _cap_on_crowds(mdp: mc.MDP) -> Any:
    """Half the fleet in any state, once it has had time to spread."""
    return mc.constraints.state_cap(np.where(np.arange(mdp.horizon)[:, None] < 3, 1, np.full(mdp.num_states, 0.5)))


def field_with_posts(rows: int, columns: int, horizon: int) -> tuple[Any, np.ndarray]:
    """A grid with no walls, and features `[X,A,2]` that mark two cells near the start."""
    world = grid.from_text("S" + "\n".join(["." * columns] * rows)[1:], horizon)
    features = np.zeros((*world.mdp.shape[1:], 2), np.float32)
    features[world.state[2, 3], :, 0] = features[world.state[4, 1], :, 1] = 1
    return world, features


def open_field(rows: int, columns: int, horizon: int, episodes: int) -> mc.Scenario:
    """The goal jumps at every episode, so that the planner always has work to do."""
    world, features = field_with_posts(rows, columns, horizon)
    targets = mc.scenarios.adversarial([np.tile(row, (horizon, 1)) for row in np.eye(2)], episodes)
    objectives = mc.objectives.custom(lambda target, mu: mc.objectives.tracking(features, target)(mu), targets)
    return mc.Scenario(world.mdp, mc.scenarios.constant(grid.wind(2), episodes), objectives)


def compiled_run(name: str, sizes: dict[str, int]) -> tuple[Callable[[], Any], int]:
    world = open_field(sizes["X"] // 10, 10, sizes["N"], sizes["T"])
    learner, keys = LEARNERS[name](world.mdp, world.episodes), jax.random.split(jax.random.key(0), sizes["seeds"])
    labels = np.arange(world.episodes) % _LABELS if "contexts" in name else None

    def play(key: Any) -> Any:
        return mc.run(learner, key, world.objectives, world.observe(key), world.noise, contexts=labels)

    program = jax.jit(jax.vmap(play)).lower(keys).compile()
    return functools.partial(program, keys), program_bytes(program)


def tenfold() -> None:
    print(f"Ratios of time and of peak memory to those at {BASE}:\n")
    print("| learner | " + " | ".join(f"10 × {axis}" for axis in BASE) + " |\n" + "|---" * 5 + "|")
    for name in LEARNERS:
        calls, sizes = zip(
            *(compiled_run(name, BASE | grown) for grown in [{}, *({k: 10 * v} for k, v in BASE.items())]), strict=True
        )
        titles = [f"{name}, {size}" for size in ("base", *(f"10 × {axis}" for axis in BASE))]
        seconds = race(calls, titles, rounds=3)[1]
        cells = (
            f"{time / seconds[0]:.1f}×, {size / sizes[0]:.1f}×"
            for time, size in zip(seconds[1:], sizes[1:], strict=True)
        )
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
        forget_programs()


def covariates() -> None:
    """They are noise, which costs as much as any others."""
    world, key, calls, sizes = open_field(BASE["X"] // 10, 10, BASE["N"], BASE["T"]), jax.random.key(0), [], []
    for count in _COVARIATES:
        learner = mc.adaptive_metacurl(world.mdp, covariates=(count,))
        play = jax.jit(lambda z, own=learner: mc.run(own, key, world.objectives, world.observe(key), covariates=z))
        program = play.lower(values := jax.random.normal(key, (world.episodes, count))).compile()
        calls, sizes = [*calls, functools.partial(program, values)], [*sizes, program_bytes(program)]
    few, many = race(calls, [f"{count} covariates" for count in _COVARIATES], rounds=3)[1]
    print(f"\n{_COVARIATES[1]} covariates over {_COVARIATES[0]}: {many / few:.1f}×, {sizes[1] / sizes[0]:.1f}×")


def long_gradient() -> tuple[float, float]:
    world, key, episodes = grid.from_text(), jax.random.key(0), 2000
    noise = mc.scenarios.abrupt([grid.wind(2), grid.wind(3)], episodes)
    observed = mc.Scenario(world.mdp, noise, mc.objectives.entropy()).observe(key)

    def total(share: Any) -> Any:
        goals = world.goals([(10, 10), (0, 10)])
        objective = mc.objectives.custom(lambda mu: goals(mu)) + share * mc.objectives.congestion()
        return mc.run(mc.metacurl(world.mdp, episodes), key, objective, observed, noise, remat=True).loss.mean()

    slope, seconds = timed(lambda: jax.grad(total)(0.5))
    return float(slope), seconds


def limits() -> None:
    print("\n| work | target | peak memory of the process | time, with compiling | result |\n" + "|---" * 5 + "|")
    (slope, seconds), peak = in_a_new_process(long_gradient)
    work = "gradient through `run`, `metacurl`, four rooms, T = 2,000"
    print(f"| {work} | 4 GB | {peak / 1e9:.2f} GB | {duration(seconds)} | {slope:.4g} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["tenfold", "covariates", "limits"])
    only = parser.parse_args().only
    for part in (tenfold, covariates, limits):
        if only in (None, part.__name__):
            part()


if __name__ == "__main__":
    main()
