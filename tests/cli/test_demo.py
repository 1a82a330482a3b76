import json

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import report
from metacurl_jax.cli import main
from metacurl_jax.cli.demo.problems import DEMOS, Load
from metacurl_jax.cli.demo.tuning import NoiseEstimates, Rival, best_power
from metacurl_jax.envs import grid


@pytest.mark.slow
def test_a_users_map_from_file_to_page(tmp_path, capsys):
    path, out = tmp_path / "<b>$^$.txt", tmp_path / "new" / "out"
    path.write_text("SG\n", "utf-16")
    assert main(["demo", "--map", str(path), "--episodes", "8", "--agents", "1", "--out", str(out)]) == 0
    learners = json.loads((out / "summary.json").read_text())["learners"]

    # Two steps: nobody is at the post in the first. In the second, a random move leaves 1/5 there and flying east all,
    # before a gust that goes east or west with these chances.
    east, west = np.array([[0.47, 0.02, 0.02, 0.02], [0.02, 0.02, 0.47, 0.02]])
    wandering, best = ((1 - share * (1 - west) - (1 - share) * east) ** 2 / 2 for share in (0.2, 1))
    assert learners["uncontrolled"]["mean_loss"] == pytest.approx(0.5 + wandering.mean(), rel=1e-5)
    regret = 2 * (wandering - best).sum()
    assert learners["uncontrolled"]["regret_by_seed"] == pytest.approx([regret] * 2, rel=1e-3)

    text, page = capsys.readouterr().out, (out / "report.html").read_text("utf-8")
    assert {"adaptive MetaCURL", "MetaCURL", "Greedy MD-CURL"} < learners.keys()
    for name in learners.keys() - {"uncontrolled"}:
        assert 0 < np.mean(learners[name]["regret_by_seed"]) < regret
        assert f"\n{name}  " in text and f"<td>{name}</td>" in page
    assert "&lt;b&gt;$^$.txt" in page and "<b>" not in page and page.count("<img") == 8
    assert (out / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_explorers_race_from_flags_to_page(tmp_path, capsys):
    assert main(["demo", "explore", "--episodes", "160", "--seeds", "2", "--out", str(tmp_path)]) == 0
    learners = json.loads((tmp_path / "summary.json").read_text())["learners"]
    text, page = capsys.readouterr().out, (tmp_path / "report.html").read_text("utf-8")
    assert min(learners, key=lambda name: sum(learners[name]["regret_by_seed"])) == "exploring MetaCURL"
    assert len(learners) == 6 and all(f"\n{name}  " in text and f"<td>{name}</td>" in page for name in learners)
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("name", DEMOS)
def test_each_demo_shows_a_noise_that_changes(name):
    demo = DEMOS[name](12)
    mdp = demo.scenario.mdp
    laws = np.asarray(demo.scenario.noise).reshape(12, -1, mdp.num_outcomes) * np.ones((mdp.horizon, 1))
    for event in demo.events.values():
        chances = (event * laws).sum((1, 2))
        assert 0 <= chances.min() < 0.8 * chances.max() and chances.max() < 1
    np.testing.assert_allclose((demo.uncontrolled * mdp.allowed).sum(-1), 1, rtol=1e-6)
    assert (len(demo.view.features) if isinstance(demo.view, Load) else demo.view.state.max() + 1) == mdp.num_states


@pytest.mark.parametrize(
    "arguments, status, message",
    [
        (["moon"], 2, "invalid choice"),
        (["--episodes", "0"], 2, "at least 1"),
        (["Data_Center", "--map", "map.txt"], 1, "for the drones demo, not data-centre"),
        (["explore", "--fleet", "9"], 1, "Use --agents"),
        (["--map", "absent.txt"], 1, "absent.txt: No such file"),
        (["--map", "map.txt"], 1, "map.txt: line 2 has 1 cells"),
        (["--horizon", "100000"], 1, "shorter --horizon"),
    ],
)
def test_bad_input_is_one_line(tmp_path, monkeypatch, capsys, arguments, status, message):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "map.txt").write_text("S.\n.\n")
    assert main(["demo", *arguments]) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and not (tmp_path / "out").exists()


@pytest.mark.parametrize("best, largest, found", [(-14, 10, -14), (1, 10, 1), (9, 10, 9), (4, 0, 0)])
def test_a_rival_gets_its_best_rate(best, largest, found):
    def trial(power, bound):
        return abs(power - best) if abs(power - best) <= bound else np.inf

    assert {best_power(trial, largest, guess) for guess in (-9, 0, 6)} == {found}


@pytest.mark.slow
def test_a_tuned_rival_is_the_learner_with_that_estimator():
    world, key = grid.from_text("S..", horizon=4), jax.random.key(0)
    noise = mc.scenarios.abrupt([grid.wind(2, 0.9), grid.wind(4, 0.9)], 48, 3)
    scenario = mc.Scenario(world.mdp, noise, mc.scenarios.constant(world.goals([(0, 1)]), 48))
    observed = np.asarray(scenario.observe(key, 50))
    steady = mc.frank_wolfe(world.mdp, estimator=mc.estimators.adaptive())
    laws = mc.run(steady, key, scenario.objectives, observed, record=steady.estimate).records
    estimates = NoiseEstimates(scenario, observed[None], lambda: laws[None])
    optimal = np.asarray(mc.regret.optimal_losses(world.mdp, noise, scenario.objectives))
    rival = Rival(estimates, lambda: optimal, mc.frank_wolfe, 0)
    windowed, same_estimator = rival.at_best_window(), rival.at(None)
    assert windowed.window <= 4 and windowed.loss.sum() < rival.at(48).loss.sum()
    for tuned, estimator in (
        (windowed, mc.estimators.window(windowed.window)),
        (same_estimator, mc.estimators.adaptive()),
    ):
        learner = mc.frank_wolfe(world.mdp, tuned.rate, estimator=estimator)
        expected = mc.run(learner, key, scenario.objectives, observed, noise).loss
        assert tuned.loss.sum() == pytest.approx(float(expected.sum()), rel=1e-3)


def test_regret_is_drawn_as_the_mean_within_the_range_of_seeds():
    ax = report.new_axes()
    assert report.plot_regret({"a": [[1, 2], [3, 8]]}, changes=[1], ax=ax) is ax
    assert ax.lines[0].get_xydata().tolist() == [[1, 2], [2, 5]] and ax.lines[1].get_xdata()[0] == 1.5
    assert set(map(tuple, ax.collections[0].get_paths()[0].vertices)) == {(1, 1), (1, 3), (2, 2), (2, 8)}
    with pytest.raises(ValueError, match=r"'a' has shape \[1, 1, 1\]"):
        report.plot_regret({"a": [[[1]]]})


def test_a_day_is_labelled_from_its_first_hour():
    ax = report.plot_day({"a": [1, 2, 3], "b": [4]}, first_hour=12)
    assert ax.patches[0].get_edgecolor() != ax.patches[1].get_edgecolor()
    assert ax.patches[0].get_data().edges.tolist() == [0, 8, 16, 24]
    assert [label.get_text() for label in ax.get_xticklabels()][::3] == ["12:00", "00:00", "12:00"]


def test_a_map_shows_walls_and_letters_in_place():
    ax = report.plot_occupancy([[0.2, np.nan, 0.8]], marks=[list(".#G")], most=1.0)
    assert ax.images[0].get_array().mask.tolist() == [[False, True, False]] and ax.images[0].norm.vmax == 1
    assert [(text.get_text(), text.get_position()) for text in ax.texts] == [("G", (2, 0))]
    with pytest.raises(ValueError, match="marks: got shape"):
        report.plot_occupancy([[0.2]], marks=["ab"])
