"""`solve` and `solve_from` against CVXPY on random problems: how often they settle one, and whether ever falsely."""

import argparse
import collections
import contextlib
from collections.abc import Iterator

import jax
import numpy as np

from bench.tables import line
from tests import differential, hard_equalities, hard_limits
from tests.differential import Claim

BANDS = {"1 to 1e2": 1e2, "1e2 to 1e4": 1e4, "1e4 to 1e6": 1e6, "1e6 to 1e8": np.inf}
Claims = Iterator[tuple[str, str, Claim | None]]


def of_scales(seed: int, draws: int) -> Claims:
    """Each claim, with the row that it counts in and the names of its parts."""
    families, limits = differential.structure(seed)
    for draw in range(draws):
        found = differential.claim(families, limits, (seed, draw))
        band = next(label for label, most in BANDS.items() if found is None or found.ratio <= most)
        yield f"terms {band} apart", " + ".join(part.__name__ for part in (*families, *limits)), found


def of_limits(seed: int, draws: int) -> Claims:
    families, form, later = hard_limits.structure(seed)
    cases = hard_limits.cases_of(form, later)
    for draw in range(draws):
        case = cases[draw % len(cases)]
        row = f"`{'solve_from' if later else 'solve'}`, {case.__name__.replace('_', ' ')}"
        names = " + ".join(part.__name__ for part in (*families, form))
        yield row, names, hard_limits.claim(families, form, later, case, (seed, draw))


def of_equalities(seed: int, draws: int) -> Claims:
    families, built_in, capped, later = hard_equalities.structure(seed)
    names = " + ".join([part.__name__ for part in families] + ["a linear objective"] * built_in + ["a cap"] * capped)
    for draw in range(draws):
        case = hard_equalities.CASES[draw % len(hard_equalities.CASES)]
        found = hard_equalities.claim(families, built_in, capped, later, case, (seed, draw))
        yield case.__name__.replace("_", " "), f"{'solve_from' if later else 'solve'}, {names}", found


def main() -> None:
    parts = {"scales": of_scales, "limits": of_limits, "equalities": of_equalities}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--structures", type=int, default=50, help="sums of families, each of which compiles once")
    parser.add_argument("--draws", type=int, default=40, help="problems of each structure")
    parser.add_argument("--first", type=int, default=3000, help="seed; the solver was tuned on those below 3,000")
    parser.add_argument("--float64", action="store_true")
    args = parser.parse_args()
    with jax.enable_x64(True) if args.float64 else contextlib.nullcontext():
        for part in args.parts:
            rows, unjudged = collections.defaultdict(list), 0
            for seed in range(args.first, args.first + args.structures):
                for draw, (row, names, found) in enumerate(parts[part](seed, args.draws)):
                    if found is None:
                        unjudged += 1
                        continue
                    rows[row].append(found)
                    if found.is_false or not found.gap_holds or not found.settled:
                        print(f"seed {seed}, draw {draw}, {row}, {names}: {found}", flush=True)
                jax.clear_caches()
            tabulate(part, dict(sorted(rows.items())) | {"all": [found for row in rows.values() for found in row]})
            print(f"\nCVXPY gave no feasible answer to {unjudged} more.\n")


def tabulate(part: str, rows: dict[str, list[Claim]]) -> None:
    line(part, "problems", "settled", "false claims", "gaps too small", "worst error", "median steps", header=True)
    for label, claims in rows.items():
        worst = max((abs(found.error) for found in claims if found.converged), default=None)
        counts = sum(found.is_false for found in claims), sum(not found.gap_holds for found in claims)
        settled, steps = np.mean([found.settled for found in claims]), np.median([found.iterations for found in claims])
        line(label, len(claims), f"{settled:.1%}", *counts, "" if worst is None else f"{worst:.0e}", f"{steps:.0f}")


if __name__ == "__main__":
    main()
