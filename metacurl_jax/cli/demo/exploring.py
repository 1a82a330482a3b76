"""`metacurl demo explore`: a lock whose code changes, for learners that do not know the dynamics."""

import functools
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from matplotlib.figure import Figure

import metacurl_jax as mc
from metacurl_jax import report
from metacurl_jax.cli.demo.page import COLOURS, as_text, plural, regret_cells, write_summary
from metacurl_jax.core.compiling import jit
from metacurl_jax.envs import uncharted
from metacurl_jax.learners.exploring.tuning import Powers, TunableBaseline, tunable_baselines
from metacurl_jax.report import Headline, Plot, Section, Table

TITLE, OURS = "A lock whose code changes", "exploring MetaCURL"
_STORY = (
    "In each of ten states, one of three actions leads on and the others back to the start. Only the last state pays "
    "well. Nobody is told the code, or that it changes: first wholly, then in two digits, then wholly again."
)
_METHOD = (
    "Regret is the total loss above each episode's optimum. Each rival is told that all steps share a kernel, and its "
    "settings are the powers of 2 with the least regret on these seeds, in hindsight. Ours is given nothing."
)


class _Entry(NamedTuple):
    loss: np.ndarray
    settings: str = ""
    knowledge: Any = None


def explore(out: Path, episodes: int, seeds: int, agents: int) -> str:
    """Race the learners, write `report.html`, `demo.png` and `summary.json`, and return the text for the terminal."""
    world, keys = uncharted.lock(episodes), jax.random.split(jax.random.key(0), seeds)
    with ThreadPoolExecutor(jax.local_device_count()) as pool:  # Compiling is most of the work, and uses one core.
        jobs = {OURS: pool.submit(_ours, world, keys, agents)}
        jobs |= {
            name: pool.submit(_tuned, rival, world, keys, agents) for name, rival in tunable_baselines(episodes).items()
        }
        optimal = np.asarray(mc.regret.optimal_losses(world.mdp, world.noise, world.objectives))
    entries = {name: job.result() for name, job in jobs.items()}
    regrets = {name: np.cumsum(entry.loss - optimal, 1, float) for name, entry in entries.items()}
    final = {name: float(regret[:, -1].mean()) for name, regret in regrets.items()}
    ranked = sorted(final, key=final.__getitem__)
    rows = [[name, *regret_cells(regrets[name][:, -1]), entries[name].settings] for name in ranked]
    table = Table(["learner", "regret", "range over seeds", "settings"], rows, _METHOD)
    setting = f"Simulated: {plural(episodes, 'episode')}, {plural(seeds, 'seed')}, {plural(agents, 'agent')} observed."

    caption = "Means over seeds, within their range. Dotted lines mark the changes. Below is the first seed."
    picture = Plot(_picture(regrets, world.changes(), entries[OURS].knowledge), caption, wide=True)
    (out / "demo.png").write_bytes(picture.png())
    best = next(name for name in ranked if name != OURS)
    headlines = [
        Headline("Exploring MetaCURL", f"{final[OURS]:,.0f}", "regret, with nothing tuned"),
        Headline("The best rival", f"{final[best]:,.0f}", best),
    ]
    report.write_page(
        out / "report.html", TITLE, headlines, [Section("Learners", [table, picture])], lead=f"{_STORY} {setting}"
    )
    figures = {
        name: {"regret_by_seed": regrets[name][:, -1].tolist(), "settings": entries[name].settings} for name in entries
    }
    summary = {"title": TITLE, "episodes": episodes, "seeds": seeds, "agents": agents, "learners": figures}
    return f"{TITLE}. {setting}\n\n{as_text(table)}\n\n{write_summary(out, summary)}"


def _ours(world: mc.Scenario, keys: jax.Array, agents: int) -> _Entry:
    learner = mc.exploring_metacurl(world.mdp.initial, world.mdp.horizon, world.mdp.num_actions)

    def record(state: Any) -> tuple[jax.Array, jax.Array]:
        known = mc.knowledge(learner, state)
        return known.events, known.visits

    results = [mc.simulate(learner, key, world, agents, record=record) for key in keys]
    return _Entry(np.array([result.loss for result in results]), knowledge=jax.device_get(results[0].records))


def _tuned(rival: TunableBaseline, world: mc.Scenario, keys: jax.Array, agents: int) -> _Entry:
    @jit
    def play(settings: dict[str, Any]) -> jax.Array:
        learner = rival.build(world.mdp.initial, world.mdp.horizon, world.mdp.num_actions, stationary=True, **settings)
        return jax.lax.map(lambda key: mc.simulate(learner, key, world, agents).loss, keys)

    @functools.cache
    def losses(powers: Powers) -> np.ndarray:
        return np.asarray(play(rival.settings(powers)))

    best = rival.tuned(lambda powers: float(losses(powers).sum()), world.episodes)
    return _Entry(losses(best), rival.describe(best, world.episodes))


def _picture(regrets: dict[str, np.ndarray], changes: np.ndarray, knowledge: tuple[np.ndarray, np.ndarray]) -> Figure:
    figure, (events, visits) = Figure(figsize=(9, 6.4), layout="constrained"), knowledge
    figure.suptitle(f"{TITLE} (simulated)", fontweight="bold")
    top, bottom = figure.subplots(2, height_ratios=(3, 2), sharex=True)
    report.plot_regret(regrets, changes=changes, colours=dict(zip(regrets, COLOURS, strict=False)), ax=top).set_xlabel(
        ""
    )
    top.spines[["top", "right"]].set_visible(False)
    episodes, states, _ = visits.shape
    image = bottom.imshow(
        1 + visits.reshape(episodes, -1).T,
        cmap="Blues",
        norm="log",
        aspect="auto",
        interpolation="nearest",
        origin="lower",
        extent=(0.5, episodes + 0.5, -0.5, states - 0.5),
    )
    found = np.flatnonzero(np.diff(events)) + 1
    bottom.plot(found, np.full(len(found), states - 0.5), "v", color=COLOURS[2], clip_on=False)
    bottom.set(xlabel="episode", ylabel="state, and its three actions")
    bottom.set_title(
        "What exploring MetaCURL remembers. Triangles mark the changes that it found.", fontsize=10, pad=10
    )
    figure.colorbar(image, cax=bottom.inset_axes((1.03, 0, 0.02, 1)), label="1 + visits since it last changed")
    return figure
