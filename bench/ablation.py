"""What each part of `adaptive_metacurl` earns: its regret with that part left out, over its regret as it is."""

import functools
from typing import Any

import metacurl_jax as mc
from bench.contest import Contest, Maker, forget_programs, ours
from bench.recurring import EPISODES, WORLDS
from bench.suite import SUITE
from bench.tables import line
from metacurl_jax.estimators import Anticipating
from metacurl_jax.experts import Hedging, MirrorDescent, PlanOnLast, PlanOnPrediction, Recall

_SEEDS = 2
_WORLDS = (
    "week",
    "returning winds",
    "drift",
    "wind",
    "noisy",
    "returning rush hours",
    "circling, 20 agents",
    "noisy supply",
)
_LAWS = ("changes", "regimes", "drift", "regression")


def _learner(swaps: dict[type, Any], unheard: tuple[str, ...], mdp: mc.MDP, *_: Any) -> mc.Learner:
    """`swaps` replace the experts of their classes, and None removes them. The laws `unheard` get no weight."""
    experts = filter(None, (swaps.get(type(group), group) for group in mc.experts.defaults()))
    prior = tuple(weight * (name not in unheard) for name, weight in zip(_LAWS, Anticipating().prior, strict=True))
    return mc.learners.build(mdp, mc.learners.Ensemble(experts, Anticipating(prior=prior)))


WITHOUT: dict[str, Maker] = {
    "the mirror-descent experts": functools.partial(_learner, {MirrorDescent: None}, ()),
    "recalled plans": functools.partial(_learner, {Recall: None}, ()),
    "predicted objectives, and the hedge": functools.partial(_learner, {PlanOnPrediction: PlanOnLast()}, ()),
    "the hedge": functools.partial(_learner, {PlanOnPrediction: PlanOnPrediction(hedging=Hedging(min_chance=1.0))}, ()),
    "regimes of the noise": functools.partial(_learner, {}, ("regimes",)),
    "the filter of drift": functools.partial(_learner, {}, ("drift",)),
    "the regression of the noise": functools.partial(_learner, {}, ("regression",)),
    "all laws but the regression's": functools.partial(_learner, {}, _LAWS[:-1]),
}


def table(seeds: int) -> None:
    cases = [SUITE[name](EPISODES) if name in SUITE else WORLDS[name]() for name in _WORLDS]
    contests = [Contest(case.scenario, seeds, case.agents) for case in cases]
    whole = [contest.regrets(ours, None, _SEEDS).sum() for contest in contests]
    line("without", *_WORLDS, header=True)
    for name, make in WITHOUT.items():
        totals = (contest.regrets(make, None, _SEEDS).sum() for contest in contests)
        line(name, *(f"{total / own:.2f}" for total, own in zip(totals, whole, strict=True)))
        forget_programs()
