"""Regret with covariates, late feedback and lost days, beside a regression built by hand."""

import functools
import warnings
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench import batteries, by_hand
from bench.contest import Contest, forget_programs
from bench.recurring import EPISODES, WORLDS
from bench.suite import RUSH_HOURS, Case, queue
from bench.tables import interval, line, ratio

_USELESS, _LOST = 10, 0.1


def regrets(contest: Contest, labels: Any = None, covariates: Any = None, delay: int = 0, lost: Any = None) -> Any:
    """Each seed's total, on the episodes that are not `lost`. `covariates` and `lost` have an axis of seeds."""
    world, totals = contest.scenario, []
    shapes = {"contexts": None if labels is None else labels.max() + 1, "delay": delay}
    learner = mc.adaptive_metacurl(world.mdp, covariates=None if covariates is None else covariates.shape[2:], **shapes)
    for seed, (key, observed) in enumerate(zip(contest.keys, contest.observed, strict=True)):
        kept = np.ones(world.episodes, bool) if lost is None else ~lost[seed]
        shown = jax.tree.map(
            lambda own, kept=kept: np.where(kept, own.T, np.nan).T if np.ndim(own) else own, world.objectives
        )
        known = {"contexts": labels, "covariates": None if covariates is None else covariates[seed % len(covariates)]}
        with warnings.catch_warnings(action="default" if lost is None else "ignore"):
            loss = mc.run(learner, key, shown, observed, world.noise, **known).loss
        totals.append((np.asarray(loss, float) - contest.comparator)[kept].sum())
    return np.array(totals)


def weather_queue(episodes: int = EPISODES) -> tuple[Case, np.ndarray]:
    """Of four covariates in odd units, one raises the arrivals on both sides of a mild value. 20 agents are seen."""
    rng, standard = np.random.default_rng(0), np.zeros((episodes, 4))
    for episode in range(episodes):
        standard[episode] = 0.5 * standard[episode - 1] + 0.75**0.5 * rng.normal(size=4)
    levels = 0.5 + 0.8 * np.maximum(standard[:, 1] - 0.3, 0) + 0.4 * np.maximum(-standard[:, 1], 0)
    case = queue(episodes, np.full(episodes, RUSH_HOURS[0]), levels=levels)
    return case._replace(agents=20), standard * [1, 8, 300, 0.01] + [0, 15, 1000, 5]


def on_curves(worlds: dict[str, batteries.Curves], seeds: int) -> None:
    rng = np.random.default_rng(0)
    for name, curves in worlds.items():
        case, labels, weather = curves.case(), curves.labels, curves.covariates
        contest, trials = Contest(case.scenario, seeds, case.agents), {name: (weather, 0)}
        if weather is not None:
            noise = rng.normal(size=(*weather.shape[:2], _USELESS))
            trials |= {f"{name}, a day late": (weather, 1), f"{name}, labels alone": (None, 0)}
            trials |= {f"{name}, and ten of noise": (np.concatenate([weather, noise], -1), 0)}
        for row, (covariates, delay) in trials.items():
            # The rival is spared the noise.
            expected = by_hand.curves(curves.targets, labels, None if covariates is None else weather, delay)
            rival = (by_hand.losses(case.scenario, curves.problem, expected) - contest.comparator).sum()
            own = regrets(contest, labels, None if covariates is None else covariates[None], delay)
            line(row, f"{rival:.0f}", interval(own), ratio(own, np.full(1, rival)))
        forget_programs()


def on_the_queue(seeds: int) -> None:
    case, covariates = weather_queue()
    world, contest = case.scenario, Contest(case.scenario, seeds, case.agents)
    objective = jax.tree.map(lambda leaf: leaf[0] if np.ndim(leaf) else leaf, world.objectives)
    plans = functools.partial(by_hand.losses, world, lambda law: (law, objective))
    laws = (by_hand.laws(counts, covariates, np.asarray(world.noise)) for counts in contest.observed)
    rival = np.array([(plans(own) - contest.comparator).sum() for own in laws])
    for row, known in {"queue, four covariates": covariates[None], "queue, told none": None}.items():
        own = regrets(contest, covariates=known)
        line(row, interval(rival), interval(own), ratio(own, rival))


def on_the_week(seeds: int) -> None:
    contest, rng = Contest(WORLDS["week"]().scenario, seeds), np.random.default_rng(0)
    trials: dict[str, dict[str, Any]] = {
        "feedback two episodes late": {"delay": 2},
        "a tenth of the days lost": {"lost": rng.random((seeds, EPISODES)) < _LOST},
        "ten covariates of noise": {"covariates": rng.normal(size=(seeds, EPISODES, _USELESS))},
    }
    plain = regrets(contest)
    line("the week, with", "adaptive", "÷ the plain week", header=True)
    for row, options in trials.items():
        own = regrets(contest, **options)
        line(row, interval(own), ratio(own, plain))


def tables(measured: dict[str, batteries.Curves], seeds: int) -> None:
    line("world", "by hand", "adaptive", "÷ by hand", header=True)
    on_curves(measured, seeds)
    on_the_queue(seeds)
    on_the_week(seeds)
