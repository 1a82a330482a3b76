"""`adaptive_metacurl` where change repeats, against each episode's optimum. The worlds share three programs."""

import contextlib

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.envs import grid
from tests.learning import KEY, at

pytestmark = pytest.mark.slow

EPISODES, AGENTS = 280, 10
WORLD = grid.from_text("..S..\n.#...\n.....", horizon=10)
GOALS = mc.objectives.stack([WORLD.goals(cells) for cells in ([(2, 4), (0, 4)], [(2, 0), (0, 0)], [(2, 2), (1, 3)])])
WINDS = np.array([grid.wind(direction) for direction in (2, 3, 4)])
STILL, WEEK = np.zeros(EPISODES, int), np.resize([0, 0, 0, 0, 0, 1, 1], EPISODES)
PLAIN, TOLD = mc.adaptive_metacurl(WORLD.mdp), mc.adaptive_metacurl(WORLD.mdp, contexts=7)
LATE = mc.adaptive_metacurl(WORLD.mdp, covariates=(2,), delay=2)


def inputs(winds, goals):
    objectives, noise = at(GOALS, goals), WINDS[winds]
    return objectives, mc.Scenario(WORLD.mdp, noise, objectives).observe(KEY, AGENTS), noise


def play(winds, goals, labels=None, covariates=None, lost=None):
    """Each episode's regret, and the beliefs before it."""
    objectives, observed, noise = inputs(winds, goals)
    learner = LATE if covariates is not None else PLAIN if labels is None else TOLD
    lost = STILL > 0 if lost is None else lost
    shown = jax.tree.map(lambda leaf: np.where(lost, np.nan, leaf.T).T if np.ndim(leaf) else leaf, objectives)
    with pytest.warns(RuntimeWarning, match="skipped") if lost.any() else contextlib.nullcontext():
        result = mc.run(learner, KEY, shown, observed, noise, contexts=labels, covariates=covariates, record=mc.beliefs)
    np.testing.assert_array_equal(result.info.skipped, lost)
    return np.asarray(result.loss - mc.regret.optimal_losses(WORLD.mdp, noise, objectives)), result.records


@pytest.mark.parametrize("period", [3, 7, 31])
@pytest.mark.parametrize("changing", ["noise", "objective", "both"])
def test_it_finds_a_cycle_and_stops_paying_for_it(period, changing):
    order = np.resize([0] * (period - 2) + [1, 2], EPISODES)
    regret, beliefs = play(STILL if changing == "objective" else order, STILL if changing == "noise" else order)
    assert regret[-period:].sum() < 0.1 * regret[period - 2 : period + 1].sum()
    assert beliefs.period[-1] == period
    seen = beliefs.noise_regime if changing == "noise" else beliefs.regime
    assert len(set(zip(seen[-62:].tolist(), order[-63:-1], strict=True))) == len(set(seen[-62:].tolist())) == 3


def test_it_follows_a_cycle_that_changes():
    order = np.append(WEEK[:140], np.resize([0, 2, 2, 1], 140))
    regret, beliefs = play(order, order)
    assert regret[180:].mean() < 0.03 * regret[5] and (beliefs.period[139], beliefs.period[-1]) == (7, 4)


def test_a_regime_that_returns_is_known_after_one_episode():
    rng = np.random.default_rng(0)
    order = np.repeat(np.cumsum(rng.integers(1, 3, 40)) % 3, rng.integers(5, 25, 40))[:EPISODES]
    (regret, beliefs), changes = play(order, order), np.flatnonzero(np.diff(order[:-2]))[6:] + 1
    for regimes in (beliefs.regime, beliefs.noise_regime):
        assert len(set(zip(regimes[1:].tolist(), order, strict=False))) == 3
    # A precedent that matches by chance may mislead the forecast once.
    assert (regret[changes + 1] > 0.02 * regret[changes].mean()).sum() <= 1


def test_a_steady_world_is_one_regime_with_no_period():
    _, beliefs = play(STILL, STILL)
    assert beliefs.regime.max() == beliefs.noise_regime.max() == beliefs.period.max() == 0


def test_it_plans_on_the_mean_of_objectives_drawn_at_random():
    mean, ratios = 0.5 * at(GOALS, 0) + 0.3 * at(GOALS, 1) + 0.2 * at(GOALS, 2), []
    for seed in range(6):  # One sequence of draws gives from 1.02 to 1.11.
        drawn = np.random.default_rng(seed).choice(3, EPISODES, p=[0.5, 0.3, 0.2])
        (objectives, _, noise), regret = inputs(STILL, drawn), play(STILL, drawn)[0]
        blind = mc.regret.policy_losses(WORLD.mdp, noise, objectives, mc.solve(WORLD.mdp, WINDS[0], mean).policy)
        unavoidable = blind - mc.regret.optimal_losses(WORLD.mdp, noise, objectives)
        ratios.append(regret[50:].sum() / unavoidable[50:].sum())
    assert np.mean(ratios) < 1.08


def test_labels_foretell_what_has_no_rhythm_and_useless_ones_cost_little():
    labels = np.random.default_rng(0).integers(7, size=EPISODES)
    order = labels // 5
    assert play(order, order, labels)[0][50:].sum() < 0.03 * play(order, order)[0][50:].sum()
    assert play(STILL, STILL, labels)[0].sum() < 1.05 * play(STILL, STILL)[0].sum()
    told, untold = play(WEEK, WEEK, labels)[0], play(WEEK, WEEK)[0]
    assert told.sum() < untold.sum() + untold.max()  # A coincidence may mislead it once.


@pytest.mark.parametrize("labelled", [False, True])
def test_lost_days_keep_their_place_in_a_week_and_the_next_label_applies(labelled):
    rng = np.random.default_rng(1)
    labels, lost = rng.integers(7, size=EPISODES), rng.random(EPISODES) < 0.15
    order = labels // 5 if labelled else WEEK
    regret, _ = play(order, order, labels if labelled else None, lost=lost)
    first_switch = play(order, order)[0][np.flatnonzero(np.diff(order))[0] + 1]
    assert regret[60:][~lost[60:]].max() < 0.2 * first_switch


@pytest.mark.parametrize("changing", ["noise", "objective"])
def test_a_covariate_in_any_unit_foretells_what_has_no_rhythm_though_feedback_is_late(changing):
    covariates = np.random.default_rng(0).choice([-1.5, -1, -0.2, 0, 0.2, 1, 1.5], (EPISODES, 2))
    order = (np.abs(covariates[:, 1]) > 0.5).astype(int)
    world = (order, STILL) if changing == "noise" else (STILL, order)
    regret, beliefs = play(*world, covariates=covariates * [0.01, 40] + [0, 1000])
    assert regret[100:].sum() < 0.1 * play(*world)[0][100:].sum()
    shares = beliefs.noise_explained if changing == "noise" else beliefs.explained
    assert max(shares, key=lambda group: shares[group][-1]) == "covariates"


def test_a_week_is_foreseen_with_late_feedback_and_useless_covariates():
    regret, beliefs = play(WEEK, WEEK, covariates=np.random.default_rng(0).normal(size=(EPISODES, 2)))
    assert regret[21:].max() < 0.2 * regret[5] and beliefs.period[-1] == 7


def test_labels_go_through_every_way_of_playing(tmp_path):
    labels = np.array([3, 0, 0, 3, 0, 3, 3, 0, 3, 0, 0, 3, 3])
    objectives, observed, noise = inputs(labels[:-1] // 3, labels[:-1] // 3)
    whole = mc.run(TOLD, KEY, objectives, observed, noise, True, contexts=labels)
    state, update = TOLD.init(KEY, context=labels[0]), jax.jit(TOLD.update)
    for t, label in enumerate(labels[1:]):
        state, info = update(state, at(objectives, t), observed[t], context=label)
        assert info.loss == pytest.approx(float(whole.info.loss[t]), rel=1e-3)
    assert whole.loss[-3:].max() < 0.8 * whole.loss[1]

    for wrong in (7, -1):
        assert update(state, at(objectives, 0), observed[0], context=np.int64(wrong))[1].skipped

    both, keys = np.stack([labels, 0 * labels]), jax.random.split(KEY)
    many = mc.run_many(TOLD, keys, objectives, observed, noise, contexts=both, per_run=["contexts"])
    np.testing.assert_allclose(many.loss[0], whole.loss, rtol=1e-3)
    assert many.loss[1].sum() > 1.1 * many.loss[0].sum()

    options = {"path": tmp_path / "run", "every": 6}
    mc.run_resumable(TOLD, KEY, *at((objectives, observed, noise), slice(6)), contexts=labels[:7], **options)
    resumed = mc.run_resumable(TOLD, KEY, objectives, observed, noise, contexts=labels, **options)
    np.testing.assert_allclose(resumed.loss, whole.loss, rtol=1e-3)
    with pytest.raises(ValueError, match="another key or other inputs"):
        mc.run_resumable(TOLD, KEY, objectives, observed, noise, contexts=labels[::-1] // 3, **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: TOLD.init(KEY, context=7), "context: .*7"),
        (lambda: TOLD.init(KEY, context=1.5), "context: .*integer"),
        (lambda: TOLD.init(KEY, context=[1, 2]), "expected one integer"),
        (lambda: PLAIN.init(KEY, context=0), "built without labels"),
        (lambda: mc.run(TOLD, KEY, *inputs(WEEK, WEEK), contexts=WEEK - 1), "contexts: .*-1"),
        (lambda: mc.run(TOLD, KEY, *inputs(WEEK, WEEK), contexts=WEEK[1:]), "contexts: got shape"),
        (lambda: mc.adaptive_metacurl(WORLD.mdp, contexts=0), "contexts"),
        (lambda: mc.adaptive_metacurl(WORLD.mdp, contexts=20_000), "regressions on contexts=20000.*memory_limit"),
        (lambda: mc.beliefs(mc.frank_wolfe(WORLD.mdp).init(KEY)), "expected one of adaptive_metacurl"),
        (lambda: mc.beliefs(jax.tree.map(lambda leaf: leaf[None], PLAIN.init(KEY))), "a batch of states"),
    ],
)
def test_bad_labels_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_with_half_the_memory_it_warns_and_still_foresees_a_week():
    with pytest.warns(RuntimeWarning, match="will remember fewer objectives.*raise memory_limit"):
        compact = mc.adaptive_metacurl(WORLD.mdp, memory_limit=3e5)
    objectives, observed, noise = inputs(STILL, WEEK)
    result = mc.run(compact, KEY, objectives, observed, noise)
    regret = result.loss - mc.regret.optimal_losses(WORLD.mdp, noise, objectives)
    assert regret[-7:].sum() < 0.1 * regret[5:8].sum() and mc.beliefs(result.state).period == 7
    held, whole = (sum(leaf.nbytes for leaf in jax.tree.leaves(own)) for own in (result.state, PLAIN.init(KEY)))
    assert held < 0.7 * whole


def test_short_of_memory_it_warns_and_still_learns():
    with pytest.warns(RuntimeWarning, match="will not foresee objectives.*raise memory_limit"):
        lean = mc.adaptive_metacurl(WORLD.mdp, estimator=mc.estimators.empirical(), memory_limit=2e5)
    objectives, observed, noise = inputs(STILL[:30], STILL[:30])
    result = mc.run(lean, KEY, objectives, observed, noise)
    assert result.info.weights.shape == (30, 10) and mc.beliefs(result.state).regime == -1
    assert result.loss[-1] == pytest.approx(float(mc.solve(WORLD.mdp, WINDS[0], at(GOALS, 0)).value), rel=0.01)
