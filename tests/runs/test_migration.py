"""States of formats 1 and 2, in files that those releases wrote."""

import shutil

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import safetensors.numpy

import metacurl_jax as mc
from tests import ROOT
from tests.learning import KEY, LEARNERS, assert_same_bits, at, steady_episodes
from tests.problems import random_mdp

MDP = random_mdp("varying")
STORED, V2 = (ROOT / "tests" / "stored" / version for version in ("v1", "v2"))
PLANNERS = ("adaptive_metacurl", "replan")
WEEK = np.resize([1, 1, 0, 0, 0, 0, 0], 80)


def two_kinds(kinds):
    """Episodes of two kinds, each with a cost and a law of its own, seen by 20 agents."""
    rng = np.random.default_rng(0)
    costs, laws = rng.normal(size=(2, *MDP.shape)), rng.dirichlet(np.ones(3), (2, MDP.horizon))
    counts = rng.multinomial(20, laws[kinds]).astype(np.float32)
    return mc.objectives.linear(costs[kinds]) + mc.objectives.entropy(), counts, laws[kinds]


def assert_goes_on(learner, state, stored, kinds, labels=None):
    """The state has seen 70 episodes. `stored` has its policy and estimate, and its release's next ten losses."""
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    np.testing.assert_array_equal(learner.estimate(state), stored["estimate"])
    inputs = at(two_kinds(kinds), slice(70, None))
    migrated, blank = (mc.run(learner, KEY, *inputs, state=own, contexts=labels).loss for own in (state, None))
    assert (migrated - stored["loss"]).max() < 0.05 * (blank - stored["loss"])[1:].max()


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.slow
def test_version_1_files_open_for_good(name):
    """Each file holds its problem, a state after three episodes, and the policies then and one episode later."""
    stored = mc.load_extra(STORED / f"{name}.safetensors")
    learner = LEARNERS[name](mc.MDP(stored["next_state"], stored["initial"], allowed=stored["allowed"]))
    state = mc.load(STORED / f"{name}.safetensors", like=learner.init(KEY))
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    objective = mc.objectives.linear(stored["cost"]) + mc.objectives.congestion()
    state, _ = learner.update(state, objective, stored["observed"])
    if name not in PLANNERS:
        np.testing.assert_allclose(learner.policy(state), stored["next_policy"], atol=2e-3)
        return
    # A planner need not take the steps that it took then, but it must get as far.
    before, then, now = (
        objective(mc.occupancy(learner.mdp, learner.estimate(state), policy))
        for policy in (stored["policy"], stored["next_policy"], learner.policy(state))
    )
    assert now - then < 0.1 * (before - then)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"contexts": 3}, {"estimator": mc.estimators.adaptive()}], ids=str)
def test_a_version_1_batch_keeps_its_policies_estimates_and_experts(options, tmp_path):
    learner, path = mc.adaptive_metacurl(MDP, **options), STORED / "adaptive_batch.safetensors"
    stored, like = mc.load_extra(path), jax.eval_shape(jax.vmap(learner.init), jax.random.split(KEY))
    like = jax.tree.map(lambda leaf: jnp.ones(leaf.shape, leaf.dtype), like)  # Nothing may be taken from it.
    state = mc.load(path, like=like)
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    np.testing.assert_allclose(jax.vmap(learner.estimate)(state), stored["estimate"], atol=1e-6)
    np.testing.assert_array_equal(jax.vmap(learner.experts)(state)[:, :10], stored["experts"])
    assert (jax.vmap(mc.beliefs)(state).regime == -1).all()
    mc.save(tmp_path / "again", state)
    assert_same_bits(mc.load(tmp_path / "again", like=like), state)


@pytest.mark.slow
def test_a_version_1_run_of_the_adaptive_learner_goes_on_with_what_it_knew(tmp_path):
    """The file holds the first 40 episodes, under a steady objective."""
    learner, path = mc.adaptive_metacurl(MDP), shutil.copy(STORED / "adaptive_run.safetensors", tmp_path)
    stored, (objectives, observed, noise) = mc.load_extra(path)["loss"], steady_episodes(MDP, 50)
    resumed = mc.run_resumable(learner, KEY, objectives, observed, noise, path=path)
    np.testing.assert_array_equal(resumed.loss[:40], stored)
    best = mc.solve(MDP, noise[0], at(objectives, 0)).value
    assert resumed.skipped == 0 and resumed.loss[40:].max() - best < 0.02 * (stored[0] - best)


@pytest.mark.slow
def test_a_version_2_file_opens_for_good():
    """It has seen three rounds of two labelled kinds of episode, and the first kind is next."""
    learner, path = mc.adaptive_metacurl(MDP, contexts=2), V2 / "adaptive_metacurl.safetensors"
    stored, state = mc.load_extra(path), mc.load(path, like=learner.init(KEY))
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    np.testing.assert_allclose(learner.estimate(state), stored["estimate"], atol=1e-6)
    assert mc.beliefs(state).regime == 1 and mc.beliefs(state).chances.argmax() == 0


@pytest.mark.slow
@pytest.mark.parametrize("name", ["constrained", "known_kernel_optax"])
def test_version_2_arrays_that_have_moved_or_gone_are_migrated(name):
    path = V2 / f"{name}.safetensors"
    stored = mc.load_extra(path)
    mdp = mc.MDP(stored["next_state"], np.full(5, 0.2), horizon=4)
    if name == "constrained":
        learner = mc.adaptive_metacurl(mdp, constraints=[mc.constraints.state_cap(0.45)])
    else:
        learner = mc.metacurl(mdp, 4, base=optax.adam, estimator=mc.estimators.known(stored["kernel"]))
    state = mc.load(path, like=jax.eval_shape(learner.init, KEY))
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    np.testing.assert_allclose(learner.experts(state), stored["experts"])


@pytest.mark.slow
def test_a_version_2_week_keeps_its_phase_and_all_that_still_exists(tmp_path):
    learner, path = mc.adaptive_metacurl(MDP), V2 / "week.safetensors"
    [state] = mc.load(path, like={"learners": [jax.eval_shape(learner.init, KEY)]})["learners"]
    beliefs = mc.beliefs(state)
    assert beliefs.period == 7 and beliefs.chances[beliefs.regime] < 0.1 > beliefs.noise_chances[beliefs.noise_regime]
    assert_goes_on(learner, state, mc.load_extra(path), WEEK)

    mc.save(tmp_path / "again", {"learners": [state]})
    old, new = (
        {
            name.removeprefix("state/learners/0/memory/"): array
            for name, array in safetensors.numpy.load_file(own).items()
        }
        for own in (path, tmp_path / "again")
    )
    for name in ("weights/inner", "estimator/changes/counts", "estimator/regimes/counts"):
        np.testing.assert_array_equal(new[name], old[name])
    np.testing.assert_array_equal(new["experts/Recall/plans/tables"], old["kinds/recall/plans/tables"])
    np.testing.assert_array_equal(new["estimator/drift/belief"][1], old["estimator/pooled/belief/slope"][:, 0])


@pytest.mark.slow
def test_the_labels_of_a_version_2_batch_go_on_working():
    """Each run has labels of its own, drawn at random, and the last of four decides the kind."""
    learner, path = mc.adaptive_metacurl(MDP, contexts=4), V2 / "labelled_batch.safetensors"
    stored, states = mc.load_extra(path), mc.load(path, jax.eval_shape(jax.vmap(learner.init), jax.random.split(KEY)))
    for run, labels in enumerate(stored["labels"]):
        assert_goes_on(learner, at(states, run), at(stored, run), labels[:80] // 3, labels[70:])


@pytest.mark.slow
def test_a_version_2_estimator_goes_on_inside_another_learner_in_float64():
    with jax.enable_x64(True):
        mdp = mc.MDP(np.asarray(MDP.next_state), np.full(5, 0.2), allowed=np.asarray(MDP.allowed))
        learner, path = mc.replan(mdp, estimator=mc.estimators.anticipating()), V2 / "replan_float64.safetensors"
        state, (_, counts, laws) = mc.load(path, like=jax.eval_shape(learner.init, KEY)), two_kinds(WEEK)
        np.testing.assert_array_equal(learner.estimate(state), mc.load_extra(path)["estimate"], strict=True)
        for episode in range(70, 79):
            state, _ = learner.update(state, mc.objectives.entropy(), counts[episode])
            np.testing.assert_allclose(learner.estimate(state), laws[episode + 1], atol=0.08)


@pytest.mark.parametrize(
    "learner",
    [
        lambda: mc.adaptive_metacurl(MDP, contexts=2),
        lambda: mc.adaptive_metacurl(MDP, covariates=(1,)),
        lambda: mc.adaptive_metacurl(MDP, delay=1),
        lambda: mc.adaptive_metacurl(MDP, experts=mc.experts.lean()),
        lambda: mc.adaptive_metacurl(random_mdp("varying", states=6)),
    ],
    ids=["contexts", "covariates", "delay", "lean", "mdp"],
)
@pytest.mark.slow
def test_a_version_2_state_with_no_configuration_is_refused_by_its_arrays(learner):
    with pytest.raises(ValueError, match=r"week\.safetensors: mismatched state"):
        mc.load(V2 / "week.safetensors", like={"learners": [jax.eval_shape(learner().init, KEY)]})


@pytest.mark.slow
@pytest.mark.parametrize("experts", [mc.experts.lean, mc.experts.compact, mc.experts.defaults])
def test_a_version_2_state_that_was_short_of_memory_opens_with_whatever_fits_today(experts):
    """It is under a cap and has labels. The file also has its policy, estimate and experts."""
    path, cap = V2 / "lean.safetensors", mc.constraints.state_cap(0.6)
    learner = mc.adaptive_metacurl(MDP, contexts=2, constraints=[cap], experts=experts())
    stored, state = mc.load_extra(path), mc.load(path, like=jax.eval_shape(learner.init, KEY))
    np.testing.assert_array_equal(learner.policy(state), stored["policy"])
    np.testing.assert_allclose(learner.estimate(state), stored["estimate"], atol=1e-6)
    np.testing.assert_array_equal(learner.experts(state)[:10], stored["experts"])
    np.testing.assert_allclose(learner.experts(state).sum(-1), 1, atol=1e-5)
    if experts is mc.experts.compact:
        result = mc.run(learner, KEY, *two_kinds(WEEK[:10]), state=state, contexts=WEEK[:10])
        assert result.skipped == 0 and result.info.weights.shape == (10, 11)
