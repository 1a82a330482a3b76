"""Other libraries on four rooms. One that is not installed is skipped. `bench.solvers` has more solvers."""

import importlib.util
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np

import metacurl_jax as mc
from bench.passes import episode_call
from bench.shapes import four_rooms
from bench.timing import Row, agreement, race, timed
from tests.reference import Model


def mfglib(pooled: Row, python: Path) -> Iterator[Row | str]:
    """One of its iterations beside an episode of the same algorithm; and beside one expert's share of a pool's time."""
    if not python.exists() or subprocess.run([python, "-c", "import mfglib"], capture_output=True).returncode:
        yield "MFGLib: skipped, not installed in the peers' environment."
        return
    shape, rate, iterations = four_rooms(), 0.1, 40
    mdp = shape.mdp
    kernel = Model(mdp.next_state, mdp.initial, 1).kernel(shape.noise)[0].transpose(2, 0, 1).copy()
    goals = -jax.grad(shape.by_hand)(np.zeros(mdp.shape))[0]
    with tempfile.TemporaryDirectory() as folder:
        files = Path(folder, "problem.npz"), Path(folder, "result.npz")
        np.savez(
            files[0], kernel=kernel, initial=mdp.initial, goals=goals, shape=mdp.shape, rate=rate, iterations=iterations
        )
        subprocess.run([python, Path(__file__).with_name("mfglib_peer.py"), *files], check=True)
        theirs = dict(np.load(files[1]))
    learner = mc.online_mirror_descent(mdp, rate, estimator=mc.estimators.known(shape.noise))
    inputs = mc.scenarios.constant(shape.objective, iterations), np.full((iterations, mdp.horizon), -1)
    policy = learner.policy(mc.run(learner, jax.random.key(0), *inputs).state)
    difference = agreement("MFGLib", policy, theirs["policy"], 1e-3)
    work, seconds = "`online_mirror_descent` episode, four rooms, one learner", float(theirs["seconds"])
    _, (ours,), (compiling,) = race([episode_call(shape, learner, inputs[1][:5])], [work], rounds=iterations)
    yield Row(work, "one MFGLib iteration", ours, seconds, compiling, difference)
    throughput = {"work": f"throughput: {pooled.work}", "against": "one MFGLib iteration", "theirs": seconds}
    yield pooled._replace(**throughput, difference=np.nan, target=None)


def cvxpy() -> Iterator[Row | str]:
    """Four-room entropy. Ours stops when its certified gap is 1e-4 of the optimal value."""
    if importlib.util.find_spec("cvxpy") is None:
        yield "CVXPY: skipped, not installed."
        return
    import cvxpy as cp

    from tests.convex import flow

    shape, objective = four_rooms(), mc.objectives.entropy()
    mu, constraints = flow(shape.mdp, shape.noise)
    # Entries that no policy reaches are left out of the objective, which spares Clarabel their cones.
    reached = np.asarray(mc.occupancy(shape.mdp, shape.noise, shape.mdp.uniform_policy())).reshape(mu.shape) > 0
    problem = cp.Problem(cp.Minimize(-cp.sum(cp.entr(mu[reached]))), constraints)
    best, theirs = timed(lambda: problem.solve("CLARABEL"))
    work, tolerance = "`solve`, four-room entropy, to 1e-4", 1e-4 * abs(best)
    (solution,), (ours,), (compiling,) = race(
        [lambda: mc.solve(shape.mdp, shape.noise, objective, tol=tolerance)], [work]
    )
    difference = agreement("CVXPY", solution.value, best, tolerance) / abs(best)
    yield Row(
        work,
        f"CVXPY, Clarabel ({problem.status})",
        ours,
        theirs,
        compiling,
        difference,
        100,
    )
