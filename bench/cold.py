"""What a new process waits for, and the memory that it takes. Each function here returns its seconds."""

import argparse
import os
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench import shapes
from bench.growth import field_with_posts
from bench.tables import line
from bench.timing import duration, time_in_new_processes, timed
from bench.warm import SHAPES, gradient_call
from metacurl_jax.envs import grid

HORIZON = 40


def first_update(problem: str) -> float:
    shape = SHAPES[problem]()
    learner, observed = mc.adaptive_metacurl(shape.mdp), shapes.observations(shape, np.zeros(1, int))[0]
    return timed(lambda: learner.update(learner.init(jax.random.key(0)), shape.objective, observed))[1]


def own_jit(problem: str) -> float:
    """Tracing and compiling `update` under the caller's `jit`, and so with XLA's default options."""
    update, *arguments = shapes.one_update(SHAPES[problem]())
    return timed(lambda: jax.jit(update).lower(*arguments).compile())[1]


def first_update_after_an_edit(problem: str) -> float:
    """Five transitions are redirected, an action is forbidden, and the start is spread out. Building counts too."""
    shape, rng = SHAPES[problem](), np.random.default_rng(0)
    mdp, observed = shape.mdp, shapes.observations(shape, np.zeros(1, int))[0]

    def first_result(table: np.ndarray, initial: np.ndarray, allowed: np.ndarray) -> Any:
        learner = mc.adaptive_metacurl(mc.MDP(table, initial, mdp.horizon, allowed))
        return learner.update(learner.init(jax.random.key(0)), shape.objective, observed)

    table, initial, allowed = map(np.array, (mdp.next_state, mdp.initial, mdp.allowed))
    jax.block_until_ready(first_result(table.copy(), initial, allowed.copy()))
    table.flat[rng.integers(table.size, size=5)] = rng.integers(mdp.num_states, size=5)
    allowed[rng.choice(np.flatnonzero(allowed.all(-1))), 0] = False
    return timed(lambda: first_result(table, (initial + 1 / mdp.num_states) / 2, allowed))[1]


def first_run(problem: str, episodes: int = 10) -> float:
    shape = SHAPES[problem]()
    learner, observed = mc.adaptive_metacurl(shape.mdp), shapes.observations(shape, np.zeros(episodes, int))
    objectives = mc.objectives.stack([shape.objective] * episodes)
    return timed(lambda: mc.run(learner, jax.random.key(0), objectives, observed))[1]


def first_gradient(episodes: int = 20) -> float:
    return timed(gradient_call(shapes.four_rooms(), episodes))[1]


def demo(times: int) -> float:
    """The last of several runs, which share a cache of compiled programs that starts empty."""
    with tempfile.TemporaryDirectory() as home:
        settings = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
        settings |= {"HOME": home, "XDG_CACHE_HOME": f"{home}/cache", "PYTHONPATH": str(Path(mc.__file__).parents[1])}
        command = [sys.executable, "-m", "metacurl_jax", "demo"]
        for _ in range(times):
            _, seconds = timed(
                lambda: subprocess.check_call(command, cwd=home, env=settings, stdout=subprocess.DEVNULL)
            )
    return seconds


def large_episode(rows: int, columns: int, episodes: int = 3) -> float:
    """In a second run, so without compiling. The goal jumps at every episode."""
    world, features = field_with_posts(rows, columns, HORIZON)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # It warns that memory is short.
        learner = mc.adaptive_metacurl(world.mdp)
    targets = np.tile(np.resize(np.eye(2), (episodes, 2))[:, None], (1, HORIZON, 1))
    objectives = mc.objectives.stack([mc.objectives.tracking(features, target) for target in targets])
    inputs = objectives, np.random.default_rng(0).choice(5, (episodes, HORIZON), p=grid.wind(2))
    for _ in range(2):
        skipped, seconds = timed(lambda: mc.run(learner, jax.random.key(0), *inputs).skipped)
        if skipped:
            raise ValueError("the large run skipped an episode.")
    return seconds / episodes


def large_solve(rows: int, columns: int, steps: int) -> float:
    """With compiling."""
    world, features = field_with_posts(rows, columns, HORIZON)
    objective = mc.objectives.tracking(features, np.ones((HORIZON, 2)))
    solution, seconds = timed(lambda: mc.solve(world.mdp, grid.wind(2), objective, max_iter=steps))
    if solution.iterations < steps or not np.isfinite(solution.gap):
        raise ValueError(f"the large solve stopped after {solution.iterations} steps, at a gap of {solution.gap}.")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--only", choices=["update", "jit", "run", "edit", "gradient", "demo", "large", "million"], nargs="+"
    )
    parser.add_argument("--shapes", choices=SHAPES, nargs="+", help="by default four_rooms, and five for `edit`")
    args = parser.parse_args()
    first, edited = args.shapes or ["four_rooms"], args.shapes or [name for name in SHAPES if name != "small"]
    rows = [
        *(("update", f"the first result of `update`, {name}", first_update, name) for name in first),
        *(("jit", f"compiling `update` under a `jit` of one's own, {name}", own_jit, name) for name in first),
        *(("run", f"the first result of `run`, {name}", first_run, name) for name in first),
        *(("edit", f"the first result after an edit, {name}", first_update_after_an_edit, name) for name in edited),
        ("gradient", "the first gradient through `run`, four_rooms", first_gradient),
        ("demo", "`metacurl demo`, the first time", demo, 1),
        ("demo", "`metacurl demo`, the second time", demo, 2),
        ("large", "an episode with 100,000 states", large_episode, 250, 400),
        ("million", "20 steps of `solve` with 1,000,000 states", large_solve, 1000, 1000, 20),
    ]
    line("work", "time", "peak resident memory", header=True)
    for part, name, *work in rows:
        if args.only is None or part in args.only:
            seconds, peak = time_in_new_processes(name, *work)
            line(name, duration(seconds), "" if part == "demo" else f"{peak / 1e9:.1f} GB")


if __name__ == "__main__":
    main()
