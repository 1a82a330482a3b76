"""`solve(cyclic=True)` against CVXPY on random problems: how often it settles one, and whether ever falsely."""

import argparse
import collections
import itertools

import jax
import numpy as np

from bench.tables import line
from tests import repeating
from tests.repeating import Claim


def main() -> None:
    tasks = {task.__name__: task for task in repeating.TASKS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=tasks, default=list(tasks))
    parser.add_argument("--horizons", nargs="+", type=int, default=[1, 5, 24], help="each compiles once for each task")
    parser.add_argument("--draws", type=int, default=4, help="problems of each world, task and horizon")
    parser.add_argument("--first", type=int, default=1000, help="seed; the solver was tuned on those below 1,000")
    args = parser.parse_args()
    claims, unjudged = {}, 0
    for name, horizon in itertools.product(args.tasks, args.horizons):
        for (at, world), seed in itertools.product(enumerate(repeating.WORLDS), range(args.draws)):
            w = world(np.random.default_rng((args.first + seed, at, horizon, list(tasks).index(name))), horizon)
            if (found := repeating.claim(w, tasks[name](w))) is None:
                unjudged += 1
                continue
            claims[name, world.__name__, horizon, seed] = found
            if found.is_false or not found.gap_holds or not found.settled:
                print(f"{name}, {world.__name__}, N = {horizon}, seed {args.first + seed}: {found}", flush=True)
        jax.clear_caches()
    for at, part in enumerate(("task", "world")):
        rows = collections.defaultdict(list)
        for key, found in claims.items():
            rows[key[at].replace("_", " ")].append(found)
        tabulate(part, rows | {"all": list(claims.values())})
    print(f"\nCVXPY failed on {unjudged} more.")


def tabulate(part: str, rows: dict[str, list[Claim]]) -> None:
    worsts = "worst error", "worst miss", "worst drift"
    line(part, "problems", "settled", "false claims", "gaps too small", *worsts, "median steps", header=True)
    for label, claims in rows.items():
        errors = np.abs([(0, 0, 0)] + [(found.error, found.miss, found.drift) for found in claims if found.converged])
        counts = sum(found.is_false for found in claims), sum(not found.gap_holds for found in claims)
        settled, steps = np.mean([found.settled for found in claims]), np.median([found.iterations for found in claims])
        line(label, len(claims), f"{settled:.1%}", *counts, *(f"{own:.0e}" for own in errors.max(0)), f"{steps:.0f}")


if __name__ == "__main__":
    main()
