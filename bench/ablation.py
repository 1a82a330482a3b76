"""What each part of `adaptive_metacurl` earns: its regret with that part left out, over its regret as it is."""

from typing import Any

import numpy as np

import metacurl_jax as mc
from bench.contest import Contest
from bench.recurring import EPISODES, WORLDS
from bench.suite import SUITE
from bench.tables import line
from metacurl_jax.estimators import Anticipating
from metacurl_jax.experts import Hedging, MirrorDescent, PlanOnLast, PlanOnPrediction, Recall
from metacurl_jax.learners import Ensemble

_SEEDS = 2
_WORLDS = ("week", "returning winds", "drift", "noisy", "circling, 20 agents", "noisy supply")
_LAWS = ("changes", "regimes", "drift", "regression")


def _swapped(kind: type, other: Any = None) -> Ensemble:
    """With another expert in place of that of this class, or with none."""
    return Ensemble(filter(None, (other if type(group) is kind else group for group in mc.experts.defaults())))


def _unheard(*laws: str) -> Ensemble:
    prior = tuple(weight * (name not in laws) for name, weight in zip(_LAWS, Anticipating().prior, strict=True))
    return Ensemble(estimator=Anticipating(prior=prior))


WITHOUT = {
    "the mirror-descent experts": _swapped(MirrorDescent),
    "recalled plans": _swapped(Recall),
    "predicted objectives, and the hedge": _swapped(PlanOnPrediction, PlanOnLast()),
    "the hedge": _swapped(PlanOnPrediction, PlanOnPrediction(hedging=Hedging(min_chance=1.0))),
    "the law of the regimes": _unheard("regimes"),
    "the law of the drift": _unheard("drift"),
    "the law of the regression": _unheard("regression"),
    "all laws but that": _unheard(*_LAWS[:-1]),
}


def _regret(contest: Contest, algorithm: Ensemble) -> float:
    world = contest.scenario
    learner, seeds = mc.learners.build(world.mdp, algorithm), zip(contest.keys, contest.observed, strict=True)
    losses = [mc.run(learner, key, world.objectives, observed, world.noise).loss for key, observed in seeds]
    return float((np.asarray(losses, float) - contest.comparator).sum())


def table(seeds: int) -> None:
    cases = [SUITE[name](EPISODES) if name in SUITE else WORLDS[name]() for name in _WORLDS]
    contests = [Contest(case.scenario, min(seeds, _SEEDS), case.agents) for case in cases]
    whole = [_regret(contest, Ensemble()) for contest in contests]
    line("without", *_WORLDS, header=True)
    for name, algorithm in WITHOUT.items():
        line(name, *(f"{_regret(contest, algorithm) / own:.2f}" for contest, own in zip(contests, whole, strict=True)))
