"""The table, the picture and the HTML page of `metacurl demo`."""

import json
import textwrap
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase

from metacurl_jax import report
from metacurl_jax.cli.demo.problems import Demo, Load
from metacurl_jax.cli.demo.race import GREEDY, METHOD, OURS, PAPER, RIVALS, SAME_ESTIMATOR, UNCONTROLLED, WINDOWED, Race
from metacurl_jax.report import Headline, Plot, Section, Table

COLOURS = ("#1565c0", "#7b3fa0", "#d9772b", "#c9a400", "#2e8b57", "#c2364b", "#2aa5b3", "#d86fb8", "#6b7480")


def write_results(out: Path, demo: Demo, race: Race) -> str:
    """Write `report.html`, `demo.png` and `summary.json`, and return the text for the terminal."""
    regrets = {name: np.cumsum(entry.loss - race.optimal, 1, float) for name, entry in race.entries.items()}
    seeds, episodes = regrets[OURS].shape
    setting = f"Simulated: {plural(episodes, 'episode')}, {plural(seeds, 'seed')}, the noise of "
    setting += f"{plural(demo.agents, 'agent')} observed."
    learners, fleets = _learner_table(race, regrets), _fleet_table(race)

    picture = Figure(figsize=(9, 6.4), layout="constrained")
    picture.suptitle(f"{demo.title} (simulated)", fontweight="bold", parse_math=False)
    _draw_picture(picture, demo, race, regrets)
    (out / "demo.png").write_bytes(Plot(picture).png())

    above, below = (Figure(figsize=(9, height), layout="constrained") for height in (3.8, 2.9))
    _draw_regret(_new_axes(above), demo, regrets)
    _draw_fleet(below, demo, race)
    regret_caption = (
        "Means over seeds, within their range. Dotted lines mark one-off changes of the noise. The scale fits the "
        "learners. Of a rival's two forms, the better is drawn."
    )
    fleet_caption = (
        "Adaptive MetaCURL's final policy on the first seed, in the world of the last episode: as a mean field, and as "
        "a finite fleet plays it. The optimum knows that episode's noise and objective beforehand."
    )
    sections = [
        Section("Learners", [learners, Plot(above, regret_caption, wide=True)]),
        Section("What the fleet does", [Plot(below, fleet_caption, wide=True), fleets]),
        Section("What the learners believed, on the first seed", _beliefs(demo, race)),
    ]
    report.write_page(out / "report.html", demo.title, _headlines(regrets), sections, lead=f"{demo.story} {setting}")

    figures = {
        name: {
            "regret_by_seed": regrets[name][:, -1].tolist(),
            "mean_loss": float(loss.mean()),
            "rate": rate or None,
            "window": window,
        }
        for name, (loss, rate, _, window) in race.entries.items()
    }
    summary = {"title": demo.title, "episodes": episodes, "seeds": seeds, "agents": demo.agents, "learners": figures}
    files = write_summary(out, summary)
    return "\n\n".join([f"{demo.title}. {setting}", as_text(learners), as_text(fleets), files])


def write_summary(out: Path, summary: dict[str, object]) -> str:
    """The last of a demo's three files. It gives the line that names them."""
    (out / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    return f"Wrote {out / 'report.html'}, demo.png and summary.json."


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:#.4g}" if abs(value) >= 1 else f"{value:.3g}"


def regret_cells(by_seed: np.ndarray) -> tuple[str, str]:
    """The mean, and the range if there is one."""
    return _number(by_seed.mean()), f"{_number(by_seed.min())} to {_number(by_seed.max())}" if np.ptp(by_seed) else ""


def _learner_table(race: Race, regrets: dict[str, np.ndarray]) -> Table:
    def row(name: str) -> list[str]:
        entry = race.entries[name]
        return [
            name,
            *regret_cells(regrets[name][:, -1]),
            _number(entry.loss.mean()),
            entry.rate,
            str(entry.window or ""),
        ]

    rows = [row(name) for name in sorted(regrets, key=lambda name: regrets[name][:, -1].mean())]
    caption = f"Regret is the total loss above each episode's optimum, which averages {_number(race.optimal.mean())}."
    return Table(["learner", "regret", "range over seeds", "mean loss", "rate", "window"], rows, f"{caption} {METHOD}")


def _fleet_table(race: Race) -> Table:
    rows = [[f"{size:,}", _number(loss.mean()), _number(loss.std(ddof=1))] for size, loss in race.fleets.items()]
    draws = len(next(iter(race.fleets.values())))
    caption = f"Finite fleets play adaptive MetaCURL's final policy in the last episode's world, {draws} times each."
    return Table(
        ["agents", "loss", "standard deviation"], [*rows, ["mean field", _number(race.mean_field), ""]], caption
    )


def as_text(table: Table) -> str:
    rows = [list(map(str, row)) for row in (table.header, *table.rows)]
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    lines = ["  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]).rstrip() for row in rows]
    return "\n".join([*lines, "", textwrap.fill(table.caption, 100)])


def _headlines(regrets: dict[str, np.ndarray]) -> list[Headline]:
    final = {name: float(regret[:, -1].mean()) for name, regret in regrets.items()}
    best = min((name for name in final if name not in (OURS, PAPER, UNCONTROLLED)), key=final.__getitem__)
    return [
        Headline("Adaptive MetaCURL", _number(final[OURS]), "regret, with nothing tuned"),
        Headline("The best rival", _number(final[best]), best),
        Headline(PAPER, _number(final[PAPER]), f"the paper's; {GREEDY} has {_number(final[GREEDY])}"),
        Headline("Uncontrolled", _number(final[UNCONTROLLED]), "regret"),
    ]


def _new_axes(figure: FigureBase) -> Axes:
    ax = figure.add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _draw_picture(figure: Figure, demo: Demo, race: Race, regrets: dict[str, np.ndarray]) -> None:
    if not demo.recurs:
        rows = figure.add_gridspec(2, height_ratios=(4, 3))
        _draw_regret(_new_axes(figure.add_subfigure(rows[0])), demo, regrets)
        _draw_fleet(figure.add_subfigure(rows[1]), demo, race)
        return
    top, bottom = figure.subplots(2, height_ratios=(2, 1), sharex=True)
    _draw_regret(top, demo, regrets)
    top.set_xlabel("")
    report.plot_beliefs(race.beliefs, ax=bottom).set_title("What adaptive MetaCURL saw coming", fontsize=10)
    for ax in (top, bottom):
        ax.spines[["top", "right"]].set_visible(False)


def _draw_regret(ax: Axes, demo: Demo, regrets: dict[str, np.ndarray]) -> None:
    pairs = ((WINDOWED.format(name), SAME_ESTIMATOR.format(name)) for name in RIVALS)
    worse = [max(pair, key=lambda name: regrets[name][:, -1].mean()) for pair in pairs]
    regrets = {name: regret for name, regret in regrets.items() if name not in worse}
    changes = () if demo.recurs else demo.scenario.changes(objectives=False)
    report.plot_regret(regrets, changes=changes, colours=dict(zip(regrets, COLOURS, strict=True)), ax=ax)
    # The uncontrolled fleet may leave the frame, or it would flatten the learners' curves.
    highest = max(regret.max() for name, regret in regrets.items() if name != UNCONTROLLED)
    if highest > 0:
        ax.set_ylim(0, min(1.25 * highest, ax.get_ylim()[1]))


def _draw_fleet(figure: FigureBase, demo: Demo, race: Race) -> None:
    view = demo.view
    if isinstance(view, Load):
        loads = {name: np.sum(mu * view.features, axis=(1, 2)) for name, mu in race.occupancies.items()}
        colours = dict(zip(loads, (COLOURS[0], "#9cc4ee", COLOURS[2], COLOURS[-1]), strict=True))
        ax = report.plot_day(
            loads, first_hour=view.first_hour, ylabel=view.label, colours=colours, ax=_new_axes(figure)
        )
        ax.set_ylim(0)
        return
    shares = {name: mu.sum(2).mean(0) for name, mu in race.occupancies.items()}
    most, axes = max(share.max() for share in shares.values()), figure.subplots(1, len(shares))
    for ax, (name, share) in zip(axes, shares.items(), strict=True):
        report.plot_occupancy(view.image(share), marks=view.marks, most=most, ax=ax).set_title(name, fontsize=10)
    figure.colorbar(axes[0].images[0], ax=axes, shrink=0.7, label="share of the time")


def _beliefs(demo: Demo, race: Race) -> list[Plot]:
    info, paper = race.entries[OURS].info, race.entries[PAPER].info
    noise = report.plot_noise(*race.chances, labels=list(demo.events))
    noise.set_ylim(0, 1.4 * race.chances[1].max())  # The first guess, before any observation, may be far higher.
    of_objective = (
        "The share of the objective's change that adaptive MetaCURL foresees, and its regimes: episodes that call for "
        "the same plan."
    )
    return [
        Plot(report.plot_beliefs(race.beliefs), of_objective),
        Plot(
            report.plot_beliefs(race.beliefs, noise=True), "The same for the noise, with the laws that it told apart."
        ),
        Plot(noise, "The noise that adaptive MetaCURL expected."),
        Plot(report.plot_weights_by_rate(info.weights, info.rates), "Adaptive MetaCURL's experts, by learning rate."),
        Plot(report.plot_weights_by_age(paper.weights, paper.ages), "MetaCURL's experts, by age."),
        Plot(report.plot_weights_by_rate(paper.weights, paper.rates), "MetaCURL's experts, by learning rate."),
    ]
