"""`solve` beside general solvers, on a degenerate linear programme and a quadratic one. Run nothing else beside it."""

import argparse
import statistics
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import metacurl_jax as mc
from bench.programmes import NOISE, Problem, Programme, capped_rooms, programme, tracking_rooms
from bench.tables import line
from bench.timing import duration, in_a_new_process, timed

# Of the value, and of the violation in shares of one copy's fleet.
ACCURACY = 1e-3
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 1e-5, 1e-6, 1e-8)
# A first call that takes longer than this many seconds is not repeated.
SLOW = 30


class Peer(NamedTuple):
    """Moreau and Clarabel have the factorisation that is faster on four rooms."""

    library: str
    method: str
    kinds: tuple[str, ...] = ("capped", "tracking")


PEERS = {
    "HiGHS, interior point": Peer("highspy", "ipm", ("capped",)),
    "HiGHS, simplex": Peer("highspy", "simplex", ("capped",)),
    "HiGHS, active set": Peer("highspy", "choose", ("tracking",)),
    "SCS": Peer("scs", ""),
    "Moreau": Peer("moreau", "qdldl"),
    "Clarabel": Peer("clarabel", "qdldl"),
}


class Ours(NamedTuple):
    """`lower` is a certified bound on the optimum, and `best` the value of our most accurate policy."""

    first: float
    warm: float
    steps: int
    value: float
    violation: float
    lower: float
    best: float


def build(kind: str, tiles: int, seed: int) -> Problem:
    return capped_rooms(seed, tiles) if kind == "capped" else tracking_rooms(tiles)


def ours(kind: str, tiles: int, seed: int) -> Ours:
    """For a new process. `solve` stops only when it has proved the accuracy."""
    problem = build(kind, tiles, seed)
    arguments = problem.arguments()

    def solve(accuracy: float = ACCURACY, steps: int = 10_000) -> mc.Solution:
        tolerances = {"tol": accuracy, "violation_tol": accuracy / problem.copies}
        return mc.solve(problem.mdp, NOISE, max_iter=steps, **tolerances, **arguments)

    solution, first = timed(solve)
    warm = first if first > SLOW else statistics.median(timed(solve)[1] for _ in range(3))
    finer = solution if first > SLOW else solve(ACCURACY / 20, 4 * int(solution.iterations))
    (value, violation), lower = problem.judge(solution.policy), max(map(problem.lower_bound, (solution, finer)))
    if not (solution.converged and abs(value - lower) <= 1.01 * ACCURACY and violation <= 1.01 * ACCURACY):
        raise SystemExit(f"solve: its value is {value} and its violation {violation}, with a bound of {lower}.")
    return Ours(first, warm, int(solution.iterations), value, violation, lower, problem.judge(finer.policy)[0])


def attempt(python: Path, peer: Peer, tolerance: float, source: Path, limit: float) -> dict[str, np.ndarray] | None:
    """The peer's `seconds` and `variables`, or None if it is not done within the limit."""
    result, script = source.with_name("result.npz"), Path(__file__).with_name("solver_peer.py")
    command = [python, script, peer.library, peer.method, str(tolerance), source, result]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        try:
            process.communicate(timeout=limit)
        except subprocess.TimeoutExpired:
            process.kill()
            return None
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return dict(np.load(result))


def theirs(python: Path, peer: Peer, problem: Problem, form: Programme, reference: Ours, limit: float) -> list[str]:
    """The cells of its row, at the loosest tolerance that reaches the accuracy."""
    with tempfile.TemporaryDirectory() as folder:
        form.save(source := Path(folder, "programme.npz"))
        for tolerance in TOLERANCES:
            found = attempt(python, peer, tolerance, source, limit)
            if found is None:
                return [*_times(limit, reference, "over "), "", "", ""]
            seconds, (value, violation) = float(found["seconds"]), problem.judge(form.policy(found["variables"]))
            near = reference.lower - ACCURACY <= value <= max(reference.lower, reference.best) + ACCURACY
            if near and violation <= ACCURACY:
                errors = f"{value - reference.lower:.0e}", f"{violation:.0e}"
                return [*_times(seconds, reference), f"{tolerance:.0e}", *errors]
    return ["not accurate enough", *[""] * 5]


def _times(seconds: float, reference: Ours, prefix: str = "") -> list[str]:
    ratios = (seconds / own for own in (reference.warm, reference.first))
    return [prefix + duration(seconds), *(f"{prefix}{ratio:.{0 if ratio >= 10 else 2}f}×" for ratio in ratios)]


def is_installed(python: Path, library: str) -> bool:
    return python.exists() and not subprocess.run([python, "-c", f"import {library}"], capture_output=True).returncode


def main() -> None:
    libraries = sorted({peer.library for peer in PEERS.values()})
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", type=Path, default=Path(".venv-peers/bin/python"), help="the Python that has them")
    parser.add_argument("--only", nargs="*", default=[""], metavar="TEXT", help="the peers whose names hold one")
    parser.add_argument("--problems", nargs="+", choices=["capped", "tracking"], default=["capped", "tracking"])
    parser.add_argument("--tiles", nargs="+", type=int, default=[1, 10], help="copies of the map each way")
    parser.add_argument("--seed", type=int, default=20, help="of the costs; the solver was tuned on those below 15")
    parser.add_argument("--limit", type=float, default=25, help="seconds for each call of a peer")
    args = parser.parse_args()
    missing = [library for library in libraries if not is_installed(args.peers, library)]
    for library in missing:
        print(f"{library}: skipped, not installed in the peers' environment.")
    wanted = {name: peer for name, peer in PEERS.items() if any(text in name for text in args.only)}
    ratios, errors = ("over our warm call", "over our first call"), ("value less the bound", "violation")
    line("problem", "states", "solver", "time", *ratios, "tolerance", *errors, header=True)
    for tiles in args.tiles:
        for kind in args.problems:
            problem, (own, _) = build(kind, tiles, args.seed), in_a_new_process(ours, kind, tiles, args.seed)
            label, times = (kind, f"{problem.mdp.num_states:,}"), f"{duration(own.warm)}; first {duration(own.first)}"
            errors = f"{own.value - own.lower:.0e}", f"{own.violation:.0e}"
            line(*label, f"`solve`, {own.steps:,} steps", times, "", "", f"{ACCURACY:.0e}", *errors)
            form = programme(problem)
            for name, peer in wanted.items():
                if kind in peer.kinds and peer.library not in missing:
                    line(*label, name, *theirs(args.peers, peer, problem, form, own, args.limit))


if __name__ == "__main__":
    main()
