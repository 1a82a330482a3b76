"""What each fence in `pool/` is worth: the time of some work without it, over the time with it.

A fence is known by the line that calls it. Only work that reaches a line is compiled again without it. Some fences
stand in for each other, so try `--together` before removing several.
"""

import argparse
import functools
import inspect
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import metacurl_jax as mc
from bench import shapes
from bench.tables import line
from bench.timing import race
from metacurl_jax.envs import grid
from metacurl_jax.pool import fence

Work = tuple[Callable[..., Any], Any]
_EPISODES, _SEEDS = 8, 64


class _Switch:
    """Stands in for the primitive. It notes each line that calls it, and leaves out the fences of the lines `off`."""

    def __init__(self, off: Collection[str]) -> None:
        self.off, self.lines, self._bind = off, set[str](), fence._fence.bind

    def bind(self, array: Any, always: bool, stored: bool) -> Any:
        frame = inspect.currentframe()
        while frame is not None and (frame.f_code.co_filename in (__file__, fence.__file__) or _is_jax(frame)):
            frame = frame.f_back
        # JAX's own rules for derivatives and batches call it too, from no line that names it.
        is_named = frame is not None and not {"fence", "summand"}.isdisjoint(frame.f_code.co_names)
        place = f"{Path(frame.f_code.co_filename).name}:{frame.f_lineno}" if frame and is_named else None
        if place is not None and (always or array.size >= fence._WORTHWHILE):
            self.lines.add(place)
        return array if place in self.off else self._bind(array, always=always, stored=stored)


def _is_jax(frame: Any) -> bool:
    return frame.f_globals.get("__name__", "").startswith("jax.")


def _run(shape: shapes.Shape, learner: mc.Learner) -> Work:
    objectives = mc.objectives.stack([shape.objective] * _EPISODES)
    observed = shapes.observations(shape, np.zeros(_EPISODES, int))
    return lambda seen: mc.run(learner, jax.random.key(0), objectives, seen).state.policy, observed


def _metacurl(shape: shapes.Shape) -> Work:
    return _run(shape, mc.metacurl(shape.mdp, 1000, estimator=mc.estimators.known(shape.noise)))


def _ensemble(shape: shapes.Shape) -> Work:
    algorithm = mc.learners.Ensemble(mc.experts.lean(), mc.estimators.known(shape.noise))
    return _run(shape, mc.learners.build(shape.mdp, algorithm))


def _estimator(shape: shapes.Shape) -> Work:
    tracker, observed = mc.estimators.adaptive().bind(shape.mdp), shapes.observations(shape, np.zeros(_EPISODES, int))
    first = tracker.init(jax.random.key(0))
    return lambda seen: jax.lax.scan(lambda state, own: (tracker.update(state, own), None), first, seen)[0], observed


def _mirror_step(shape: shapes.Shape) -> Work:
    def descend(policy: Any) -> Any:
        return jax.lax.fori_loop(0, 20, lambda _, own: mc.mirror_step(shape.mdp, shape.noise, own, own, 0.1), policy)

    return descend, shape.mdp.uniform_policy()


def _solve(shape: shapes.Shape) -> Work:
    return lambda noise: mc.solve(shape.mdp, noise, shape.objective).value, np.asarray(shape.noise, np.float32)


def _open_grid(side: int) -> shapes.Shape:
    world = grid.from_text("\n".join(["S".ljust(side, "."), *["." * side] * (side - 1)]))
    objective = world.goals([(9, 9)]) + mc.objectives.entropy()
    return shapes.Shape("an open grid", world.mdp, grid.wind(2), objective, objective)


def _seeds(shape: shapes.Shape) -> Work:
    play, observed = _run(shape, mc.metacurl(shape.mdp, 100))
    return jax.vmap(play), np.stack([observed] * _SEEDS)


WORKS: dict[str, Callable[[], Work]] = {
    "`metacurl`, four rooms": lambda: _metacurl(shapes.four_rooms()),
    "`metacurl`, random sparse": lambda: _metacurl(shapes.random_sparse()),
    "`metacurl`, charging": lambda: _metacurl(shapes.charging_model()),
    "`metacurl`, 900 states": lambda: _metacurl(_open_grid(30)),
    "`solve`, four rooms": lambda: _solve(shapes.four_rooms()),
    "ten experts, four rooms": lambda: _ensemble(shapes.four_rooms()),
    "an estimator, charging": lambda: _estimator(shapes.charging_model()),
    "`mirror_step`, four rooms": lambda: _mirror_step(shapes.four_rooms()),
    f"{_SEEDS} seeds, the small problem": lambda: _seeds(shapes.small()),
}


def compiled(work: Callable[[], Work], off: Collection[str]) -> tuple[Callable[[], Any], set[str]]:
    jax.clear_caches()
    with mock.patch.object(fence, "_fence", _Switch(off)) as switch:
        function, argument = work()
        return functools.partial(jax.jit(function).lower(argument).compile(), argument), switch.lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--enough", type=float, default=1.1, help="a fence with this ratio is not tried on more work")
    parser.add_argument("--together", nargs="+", metavar="FILE:LINE", help="leave out these at once, not each alone")
    args, shown = parser.parse_args(), set()
    line("fence", "work", "without it", header=True)
    for name, work in WORKS.items():
        whole, places = compiled(work, ())
        for off in [args.together] if args.together else [[place] for place in sorted(places - shown)]:
            with_it, without = race([whole, compiled(work, off)[0]], [None, None], rounds=15)[1]
            line(" ".join(off), name, f"{without / with_it:.2f}×")
            shown |= set(off) if without / with_it >= args.enough else set()


if __name__ == "__main__":
    main()
