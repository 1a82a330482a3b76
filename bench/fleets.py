"""What a mixed fleet costs: beside its kinds run apart, and as the kinds of one shape grow in number."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax

import metacurl_jax as mc
from bench.tables import line
from bench.timing import duration, in_a_new_process, race, timed
from metacurl_jax.envs.charging import HOURS, Charger

EPISODES = 40


def store(levels: int, actions: int, outcomes: int, kept: float) -> tuple[mc.MDP, np.ndarray]:
    """A leaking store of energy on a grid, and its law."""

    def step(n: Any, x: Any, a: Any, e: Any) -> Any:
        return kept * x + 0.15 * (a - (actions - 2)) - 0.05 * e

    grid, start = np.linspace(0, 1, levels), np.full(levels, 1 / levels)
    mdp = mc.discretise(step, grid, start, horizon=HOURS, actions=actions, outcomes=outcomes, clip=True)
    return mdp, np.full((HOURS, outcomes), 1 / outcomes)


def episodes(mdp: mc.MDP, noise: Any) -> Callable[[], Any]:
    """Of the default learner, on a load that must follow a curve which is new each day."""
    learner, key, rng = mc.adaptive_metacurl(mdp), jax.random.key(0), np.random.default_rng(0)
    load, targets = np.broadcast_to(np.arange(mdp.num_actions), mdp.shape[1:]), rng.random((EPISODES, HOURS))
    stack = jax.tree.map(lambda law: np.tile(law, (EPISODES, 1, 1)), noise)
    observed = mc.Scenario(mdp, stack, mc.objectives.entropy()).observe(key, 100)

    def episode(state: Any, inputs: Any) -> tuple[Any, None]:
        return learner.update(state, mc.objectives.tracking(load, inputs[0]), inputs[1])[0], None

    play = jax.jit(lambda *inputs: lax.scan(episode, learner.init(key), inputs)[0])
    return functools.partial(play, targets, observed)


def first_update(count: int) -> float:
    kinds = [store(20, 3, 2, kept)[0] for kept in np.linspace(0.9, 1, count)]
    learner = mc.adaptive_metacurl(mc.mixed_fleet(kinds, np.full(count, 1 / count)))
    observed = (np.zeros(HOURS, int),) * count
    return timed(lambda: learner.update(learner.init(jax.random.key(0)), mc.objectives.entropy(), observed))[1]


def main() -> None:
    charger = Charger()
    unlike = [
        store(200, 2, 4, 0.99),
        store(100, 3, 1, 0.999),
        (charger.mdp(), charger.arrivals(peak=18, need=3, slack=10)),
    ]
    line("an episode of", "together", "apart", "ratio", header=True)
    for name, kinds, copies in (
        ("heaters, batteries and chargers", unlike, 1),
        ("50 kinds of store", [store(20, 3, 2, 0.99)], 50),
    ):
        mdps, laws = zip(*kinds * copies, strict=True)
        calls = [
            episodes(mc.mixed_fleet(mdps, np.full(len(mdps), 1 / len(mdps))), laws),
            *(episodes(*own) for own in kinds),
        ]
        together, *each = race(calls, [name, *[None] * len(kinds)], rounds=5)[1]
        apart = copies * sum(each)
        line(name, duration(together / EPISODES), duration(apart / EPISODES), f"{together / apart:.2f}")
    few, many = (in_a_new_process(first_update, count)[0] for count in (2, 50))
    print(f"\nThe first result of `update`: {duration(few)} with 2 kinds of one shape, and {duration(many)} with 50.")


if __name__ == "__main__":
    main()
