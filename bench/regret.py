"""Regret of `adaptive_metacurl` beside its rivals, and its growth with T and with the number of changes."""

import argparse
import functools
from pathlib import Path
from typing import Any

import numpy as np

import metacurl_jax as mc
from bench import batteries, covariates, foresight, recurring, unseen
from bench.contest import EVERY_EPISODE, RIVALS, Contest, Setting, forget_programs, ours, told, window_label
from bench.suite import SUITE, small_world, trap
from bench.tables import half_width, interval, line
from bench.timing import use_every_core
from metacurl_jax.report import new_axes

PARTS = ("recurring", "unseen", "measured", "covariates", "rivals", "variants", "trap", "ablation", "theorem")
VARIANTS = {"× 1e-3": (1e-3, 0.0), "× 1e3": (1e3, 0.0), "+ 1000": (1.0, 1e3)}


def against_rivals(episodes: int, seeds: int) -> None:
    """Each rival with `estimators.adaptive()` and, in the row below, with its best window, which is in brackets."""
    line("scenario", "rivals' estimator", *RIVALS, "adaptive", header=True)
    ratios, drawn = [], []
    for name, build in SUITE.items():
        case = build(episodes)
        contest = Contest(case.scenario, seeds, case.agents)
        alike = {rival: contest.tuned(rival, Setting()) for rival in RIVALS}
        windowed = {rival: contest.tuned(rival, alike[rival]._replace(window=5)) for rival in RIVALS}
        own = contest.regrets(ours).sum(1)
        by_default, by_window = (
            {rival: contest.regrets(RIVALS[rival], setting).sum(1) for rival, setting in settings.items()}
            for settings in (alike, windowed)
        )
        line(name, "adaptive()", *map(interval, by_default.values()), interval(own))
        cells = (f"{interval(by_window[rival])} ({window_label(windowed[rival].window)})" for rival in RIVALS)
        line("", "best window", *cells, "")
        papers = contest.tuned("greedy", windowed["greedy"]._replace(window=EVERY_EPISODE), keep_window=True)
        others = (
            min([*by_default.values(), *by_window.values()], key=np.mean),
            min(by_window.values(), key=np.mean),
            contest.regrets(RIVALS["greedy"], papers).sum(1),
        )
        ratios.append([own.mean() / other.mean() for other in others])
        if case.expected is not None:
            drawn.append(foresight.above_the_unavoidable(name, case, contest, others[0], own))
        forget_programs()

    line("adaptive's regret over that of", *SUITE, "geometric mean", header=True)
    labels = ("the best rival", "the best rival with a window", "the paper's Greedy MD-CURL")
    for label, row in zip(labels, np.swapaxes(ratios, 0, 1), strict=True):
        line(label, *(f"{share:.2f}" for share in (*row, np.exp(np.log(row).mean()))))
    foresight.show_the_unavoidable(drawn)


def variants_of_the_problem(episodes: int, seeds: int) -> None:
    """Changes that should not matter. Each cell is the regret with the change over that without, on two seeds."""
    variants = [f"objective {variant}" for variant in VARIANTS]
    line("scenario", "adaptive", *variants, "7 random labels", header=True)
    for name, build in SUITE.items():
        case = build(episodes)
        labels = np.random.default_rng(0).integers(7, size=episodes)
        contest = Contest(case.scenario, seeds, case.agents, labels)
        plain = contest.regrets(ours).sum(1)
        others = [contest.regrets(ours, None, 2, scale, shift) for scale, shift in VARIANTS.values()]
        others.append(contest.regrets(told, None, 2))
        ratios = (f"{other.sum() / plain[:2].sum():.2f}" for other in others)
        line(name, interval(plain), *ratios)


def without_each_part(seeds: int) -> None:
    from bench import ablation  # It names parts that older commits lack, and the other tables also run on those.

    ablation.table(seeds)


def slope(sizes: Any, totals: Any) -> str:
    """Of the log of each seed's regret `[sizes, seeds]` against the log of the size."""
    slopes = np.polyfit(np.log(sizes), np.log(totals), 1)[0]
    return f"{slopes.mean():.2f} ± {half_width(slopes):.2f}"


def in_the_trap(seeds: int) -> None:
    world, lengths = trap(4096), 2 ** np.arange(8, 13)
    problem = world.mdp, world.noise, world.objectives
    contest = Contest(world, seeds, comparator=mc.regret.policy_losses(*problem, mc.regret.best_fixed_policy(*problem)))
    line("static regret in the trap, T =", *lengths, header=True)
    window = contest.tuned("replan", Setting(window=5))
    entries = {
        "adaptive": (ours, None),
        "replan, adaptive()": (RIVALS["replan"], None),
        f"replan, best window ({window_label(window.window)})": (RIVALS["replan"], window),
    }
    for name, entry in entries.items():
        totals = contest.regrets(*entry).cumsum(1)[:, lengths - 1].T
        line(name, *map(interval, totals))


def the_theorem(seeds: int, out: Path) -> None:
    lengths, changes = 2 ** np.arange(9, 14), np.array([1, 3, 7, 15, 31])
    sweeps = {
        "T, 3 abrupt changes": ("1/2", lengths, [small_world(int(t), 3) for t in lengths]),
        "T, one smooth drift": ("2/3", lengths, [small_world(int(t), 3, smooth=True) for t in lengths]),
        "abrupt changes + 1, T = 4096": ("1/2", changes + 1, [small_world(4096, int(c)) for c in changes]),
        "variation of a drift, T = 4096": ("1/3", None, [small_world(4096, int(c), smooth=True) for c in changes]),
    }
    papers = {t: lambda mdp, *_, t=int(t): mc.metacurl(mdp, t) for t in lengths}
    figure = new_axes().figure
    figure.clear()
    figure.set_size_inches(12, 3.2)
    line("slope of dynamic regret against", "bound", "metacurl", "adaptive_metacurl", header=True)
    for ax, (label, (bound, sizes, worlds)) in zip(figure.subplots(1, 4, sharey=True), sweeps.items(), strict=True):
        if sizes is None:
            sizes = [float(mc.regret.noise_variation(world.mdp, world.noise).total) for world in worlds]
        contests = [Contest(world, seeds) for world in worlds]
        totals = {
            "metacurl": np.array([c.regrets(papers[c.scenario.episodes]).sum(1) for c in contests]),
            "adaptive_metacurl": np.array([c.regrets(ours).sum(1) for c in contests]),
        }
        line(label, bound, *(slope(sizes, total) for total in totals.values()))
        for name, total in totals.items():
            ax.errorbar(sizes, total.mean(1), [half_width(row) for row in total], marker="o", label=name)
        ax.set(xscale="log", yscale="log", xlabel=label)
        ax.set_xticks(sizes, [f"{size:.0f}" for size in sizes])
        ax.set_xticks([], minor=True)
    figure.axes[0].set_ylabel("dynamic regret")
    figure.axes[0].legend()
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "slopes.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8, help="at least 2")
    parser.add_argument("--episodes", type=int, default=1000, help="of each scenario in the comparison with rivals")
    parser.add_argument("--only", choices=PARTS)
    parser.add_argument("--prices", type=Path, help="a file of hourly prices, for batteries to flatten")
    parser.add_argument("--price-column")
    parser.add_argument("--log", type=Path, help="a charging log, whose load batteries flatten")
    parser.add_argument("--demand", type=Path, help="a grid's hourly demand and temperature; see bench/batteries.py")
    parser.add_argument("--out", type=Path, default=Path("out/bench"))
    args = parser.parse_args()
    use_every_core()
    curves = functools.partial(batteries.measured, args.prices, args.price_column, args.log, args.demand)
    parts = {
        "recurring": lambda: foresight.against_all(recurring.WORLDS, args.seeds),
        "unseen": lambda: foresight.against_all(unseen.WORLDS, args.seeds),
        "measured": lambda: foresight.against_all(batteries.worlds(curves()), args.seeds),
        "covariates": lambda: covariates.tables(curves(), args.seeds),
        "rivals": lambda: against_rivals(args.episodes, args.seeds),
        "variants": lambda: variants_of_the_problem(args.episodes, args.seeds),
        "trap": lambda: in_the_trap(args.seeds),
        "ablation": lambda: without_each_part(args.seeds),
        "theorem": lambda: the_theorem(args.seeds, args.out),
    }
    for name in [args.only] if args.only else PARTS:
        parts[name]()
        forget_programs()


if __name__ == "__main__":
    main()
