"""`solve` against CVXPY on random problems: how often it converges, and whether it ever claims that falsely."""

import argparse
import contextlib

import jax
import numpy as np

from bench.tables import line
from tests.differential import claim, structure

BANDS = {"up to 1e2": (0, 1e2), "1e2 to 1e4": (1e2, 1e4), "1e4 to 1e6": (1e4, 1e6), "1e6 to 1e8": (1e6, np.inf)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--structures", type=int, default=50, help="sums of families, each of which compiles once")
    parser.add_argument("--draws", type=int, default=40, help="problems of each structure")
    parser.add_argument("--first", type=int, default=1000, help="seed; the solver was tuned on those below 1,000")
    parser.add_argument("--float64", action="store_true")
    args = parser.parse_args()
    claims, unjudged = [], 0
    with jax.enable_x64(True) if args.float64 else contextlib.nullcontext():
        for seed in range(args.first, args.first + args.structures):
            families, limits = structure(seed)
            names = " + ".join(part.__name__ for part in (*families, *limits))
            for draw in range(args.draws):
                if (found := claim(families, limits, (seed, draw))) is None:
                    unjudged += 1
                    continue
                claims.append(found)
                if found.is_false or not found.gap_holds or not found.converged:
                    print(f"seed {seed}, draw {draw}, {names}: {found}", flush=True)
            jax.clear_caches()
    line(
        "largest scale over smallest",
        "problems",
        "converged",
        "false claims",
        "gaps too small",
        "worst error",
        header=True,
    )
    for label, (low, high) in (BANDS | {"all": (0, np.inf)}).items():
        if band := [found for found in claims if low < found.ratio <= high]:
            worst = max((abs(found.error) for found in band if found.converged), default=np.nan)
            counts = sum(found.is_false for found in band), sum(not found.gap_holds for found in band)
            line(label, len(band), f"{np.mean([found.converged for found in band]):.1%}", *counts, f"{worst:.0e}")
    print(f"\nCVXPY gave no feasible answer to {unjudged} more.")


if __name__ == "__main__":
    main()
