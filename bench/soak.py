"""Endurance: a million float32 episodes with a late change, and a run that is killed 50 times."""

import argparse
import resource
import tempfile
from pathlib import Path

import jax
import numpy as np

import metacurl_jax as mc
from bench.suite import small_world
from tests.killing import kill_and_resume

CHUNK = 10_000


def endure(name: str, episodes: int) -> None:
    world = small_world(2 * CHUNK, 1)
    phases = [
        mc.Scenario(world.mdp, np.repeat(law[None], CHUNK, 0), jax.tree.map(lambda a: a[:CHUNK], world.objectives))
        for law in world.noise[[0, -1]]
    ]
    optima = np.asarray(mc.regret.optimal_losses(world.mdp, world.noise, world.objectives))[[0, -1]]
    learner = mc.metacurl(world.mdp, episodes) if name == "metacurl" else mc.adaptive_metacurl(world.mdp)
    chunks, state, regrets, peaks, drift = episodes // CHUNK, None, [], [], 0.0
    change = chunks * 9 // 10
    for number in range(chunks):
        phase, key = phases[number >= change], jax.random.key(number)
        result = mc.run(learner, key, phase.objectives, phase.observe(key), phase.noise, True, state=state)
        state = result.state
        regrets.append(np.asarray(result.loss, float) - optima[int(number >= change)])
        drift = max(drift, float(np.abs(result.policies.sum(-1) - 1).max()))
        peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
        require(result.skipped == 0, f"{name} skipped episodes")

    after = np.concatenate(regrets[change:])
    print(
        f"{name}: rows sum to 1 within {drift:.0e}; memory grew {peaks[-1] / peaks[2] - 1:.1%} after chunk 3. "
        f"Regret per episode: {regrets[change - 1].mean():.1e} before the change, {after[0]:.1e} at it, "
        f"{after[100:200].mean():.1e} after 100 episodes, {regrets[-1].mean():.1e} at the end.",
        flush=True,
    )
    require(drift < 1e-5 and peaks[-1] < 1.1 * peaks[2], f"{name} drifted or leaked")
    require(regrets[-1].mean() < after[0] / 10, f"{name} did not adapt")
    require(state is not None and state.episode == chunks * CHUNK, f"{name} lost count")
    floats = [np.abs(leaf) for leaf in jax.tree.leaves(state) if leaf.dtype == np.float32]
    require(all(((leaf < 2**24) | (leaf > 1e29)).all() for leaf in floats), f"a counter of {name} cannot add 1")


def require(condition: object, failure: str) -> None:
    if not condition:
        raise SystemExit(failure)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--episodes", type=int, default=1_000_000, help=f"a multiple of {10 * CHUNK:,}")
    parser.add_argument("--kills", type=int, default=50)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        reached = kill_and_resume(Path(folder), args.kills)
    print(
        f"Killed {len(reached)} times, between episodes {reached[0]} and {reached[-1]}; the result has the same bits."
    )
    for name in ("adaptive_metacurl", "metacurl"):
        endure(name, args.episodes)


if __name__ == "__main__":
    main()
