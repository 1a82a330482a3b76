"""The time of an episode of `adaptive_metacurl`, over that of its first release. Run nothing else beside it."""

import argparse
import functools
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench import shapes
from bench.contest import forget_programs
from bench.earlier import released
from bench.tables import line
from bench.timing import duration, race

_EPISODES = 84


def calls(library: Any, shape: shapes.Shape) -> dict[str, Any]:
    """One program plays three worlds. They differ in a linear cost that is added, and in the noise."""
    rng, learner = np.random.default_rng(0), library.adaptive_metacurl(shape.mdp)
    costs = 0.1 * rng.random((_EPISODES, *shape.mdp.shape[1:]), np.float32)
    week, still = np.resize([0, 0, 0, 0, 0, 1, 1], _EPISODES), np.zeros(_EPISODES, int)
    laws = np.stack([shape.noise, np.roll(shape.noise, 1, axis=-1)])
    learnable = shape.noise.ndim < 3

    @jax.jit
    def play(costs: Any, observed: Any) -> Any:
        def episode(state: Any, inputs: Any) -> tuple[Any, None]:
            return learner.update(state, shape.objective + library.objectives.linear(inputs[0]), inputs[1])[0], None

        return jax.lax.scan(episode, learner.init(jax.random.key(0)), (costs, observed))[0]

    def world(of_costs: np.ndarray, of_laws: np.ndarray) -> Any:
        size = _EPISODES, shape.mdp.horizon, shape.mdp.num_outcomes
        chances = laws[of_laws].reshape(_EPISODES, -1, size[2]) if learnable else np.ones(size)
        observed = jax.random.categorical(jax.random.key(1), jax.numpy.log(np.broadcast_to(chances, size)))
        return functools.partial(play, costs[of_costs], observed)

    return {"steady": world(still, still), "noisy": world(np.arange(_EPISODES), still), "a week": world(week, week)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    line("an episode, and over the release's", "steady", "noisy", "a week", "compiling", header=True)
    for build in shapes.SHAPES:
        now = calls(mc, build())
        then = calls(released("metacurl_jax"), getattr(released("bench.shapes"), build.__name__)())
        races = [race([now[name], then[name]], [None, None], args.rounds)[1:] for name in now]
        cells = [f"{duration(own / _EPISODES)}, {own / other:.2f}×" for (own, other), _ in races]
        own, other = races[0][1]
        line(build().name, *cells, f"{own:.0f} s, {own / other:.1f}×")
        forget_programs()


if __name__ == "__main__":
    main()
