"""Saved states: damage, mismatches, stored runs, and runs that are killed."""

import errno
import functools
import os
import pickle
import shutil
import stat

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.pool import blocks
from metacurl_jax.runs import files
from tests import ROOT
from tests.killing import kill_and_resume
from tests.learning import KEY, assert_same_bits, at, episodes_of, steady_episodes
from tests.problems import random_mdp

MDP = random_mdp("varying")
INPUTS = episodes_of(MDP, 6)
STORED = ROOT / "tests" / "stored" / "v1"


@pytest.fixture
def saved(tmp_path):
    learner = mc.greedy_md_curl(MDP, 0.5)
    state, path = learner.init(KEY), tmp_path / "state"
    mc.save(path, state, extra={"note": {"day": 3}, "table": np.arange(6.0).reshape(2, 3).T})
    return path, state


@pytest.mark.slow
def test_a_version_1_run_resumes(tmp_path):
    """The file holds the first four episodes of this run."""
    learner, (objectives, observed, noise) = mc.greedy_md_curl(MDP, 0.5), INPUTS
    objectives = 2 * mc.objectives.linear(objectives.args[0]) + objectives + mc.objectives.entropy() - 1
    path = shutil.copy(STORED / "run_resumable.safetensors", tmp_path)
    stored = mc.load_extra(path)["loss"]
    resumed = mc.run_resumable(learner, KEY, objectives, observed, noise, path=path)
    np.testing.assert_array_equal(resumed.loss[:4], stored)
    np.testing.assert_allclose(resumed.loss, mc.run(learner, KEY, objectives, observed, noise).loss, rtol=1e-5)


@pytest.mark.slow
def test_files_do_not_depend_on_the_memory_layout(tmp_path, retuned):
    mdp = random_mdp("shared")
    learner = mc.metacurl(mdp, 8)
    state = mc.run(learner, KEY, *episodes_of(mdp, 6)).state
    mc.save(tmp_path / "state", state)
    retuned.setattr(blocks, "_MOST_VECTORS", 1)
    other = mc.metacurl(mc.MDP(mdp.next_state, mdp.initial, mdp.horizon), 8)  # With no junctions.
    loaded = mc.load(tmp_path / "state", like=other.init(KEY))
    assert loaded.memory.experts.tables.blocks.shape != state.memory.experts.tables.blocks.shape
    np.testing.assert_array_equal(other.experts(loaded), learner.experts(state))
    np.testing.assert_allclose(other.estimate(loaded), learner.estimate(state), atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_states_and_a_users_own_state(tmp_path):
    batch = jax.vmap(mc.metacurl(MDP, 8).init)(jax.random.split(KEY, 2))
    mc.save(tmp_path / "batch", batch)
    assert_same_bits(mc.load(tmp_path / "batch", like=batch), batch)
    mc.save(tmp_path / "own", {"key": jax.random.key(4), "count": 7})
    assert mc.load(tmp_path / "own", like={"key": KEY, "count": 0}) == {"key": jax.random.key(4), "count": 7}


def test_a_version_3_file_opens_for_good():
    learner, path = mc.greedy_md_curl(MDP, 0.5), STORED.with_name("v3") / "nested.safetensors"
    found = mc.load(path, like={"learner": learner.init(KEY), "seen": 0})
    np.testing.assert_array_equal(learner.policy(found["learner"]), mc.load_extra(path)["policy"])
    assert found["seen"] == 2**40
    assert not jax.jit(learner.update)(found["learner"], at(INPUTS[0], 0), INPUTS[1][0])[1].skipped


@pytest.mark.parametrize("version", ["v2", "v3"])
def test_a_stored_run_resumes_and_refuses_another_start(version, tmp_path):
    """Each file holds the first four episodes, with counts as integers and laws that sum to 0.99992."""
    objectives, counts, noise = steady_episodes(MDP, 6)
    inputs = objectives, counts.astype(int), 0.99992 * noise
    path = shutil.copy(STORED.with_name(version) / "run_resumable.safetensors", tmp_path)
    with pytest.raises(ValueError, match=r"another mdp\.initial"):
        mc.run_resumable(mc.greedy_md_curl(MDP.with_initial(np.eye(5)[0]), 0.5), KEY, *inputs, path=path)
    learner, stored = mc.greedy_md_curl(MDP, 0.5), mc.load_extra(path)["loss"]
    resumed = mc.run_resumable(learner, KEY, *inputs, path=path)
    np.testing.assert_array_equal(resumed.loss[:4], stored)
    np.testing.assert_allclose(resumed.loss, mc.run(learner, KEY, *inputs).loss, rtol=1e-3)
    assert "setup" in mc.load_extra(path)


def test_a_version_2_run_refuses_another_function_by_its_first_loss(tmp_path):
    def resumed(weight):
        objective = functools.partial(lambda weight, mu: weight * jnp.sum(mu**2), weight)
        return mc.run_resumable(mc.greedy_md_curl(MDP, 0.5), KEY, objective, *INPUTS[1:], path=path)

    path = shutil.copy(STORED.with_name("v2") / "run_of_a_partial.safetensors", tmp_path)
    with pytest.raises(ValueError, match="another objective"):
        resumed(3.0)
    assert len(resumed(2.0).loss) == 6


def test_values_beside_a_state_keep_their_types(saved):
    path, state = saved
    values = {"n": np.int64(2**40), "x": np.float64(0.1), "i": 2**40, "f": 0.1, "b": True, "a": np.array([0.1, 2**40])}
    mc.save(path, {"learner": state, **values}, extra=values)
    found = mc.load(path, like={"learner": state, **values, "n": 0, "x": 0.0})
    for name, value in values.items():
        for back in (found[name], mc.load_extra(path)[name]):
            assert type(back) is type(value)
            np.testing.assert_array_equal(back, value, strict=True)
    with pytest.raises(ValueError, match="same name"):
        mc.save(path, {"a/b": 1, "a": {"b": 2}})


OTHER = random_mdp("varying", seed=1)


def traced_state(mdp):
    return jax.jit(lambda mdp: mc.greedy_md_curl(mdp, 0.5).init(KEY))(mdp)


STATES = {
    "plain": lambda mdp: mc.greedy_md_curl(mdp, 0.5).init(KEY),
    "jit": lambda mdp: jax.jit(lambda learner: learner.init(KEY))(mc.greedy_md_curl(mdp, 0.5)),
    "vmap": lambda mdp: at(jax.vmap(mc.greedy_md_curl(mdp, 0.5).init)(KEY[None]), 0),
    "pickle": lambda mdp: pickle.loads(pickle.dumps(mc.greedy_md_curl(mdp, 0.5).init(KEY))),
    "traced mdp": traced_state,
}


@pytest.mark.parametrize("name", STATES)
def test_the_state_of_another_mdp_is_refused(name, tmp_path):
    learner, state, path = mc.greedy_md_curl(MDP, 0.5), STATES[name](OTHER), tmp_path / "state"
    mc.save(path, {"fleets": [(state, 1)]})
    calls = [
        lambda: learner.update(state, at(INPUTS[0], 0), INPUTS[1][0]),
        lambda: mc.run(mc.checked(learner), KEY, *INPUTS, state=state),
        lambda: mc.simulate(learner, KEY, mc.Scenario(MDP, INPUTS[2], INPUTS[0]), state=state),
        lambda: mc.load(path, like={"fleets": [(learner.init(KEY), 0)]}),
    ]
    for call in calls:
        with pytest.raises(ValueError, match="another learner: its mdp dynamics"):
            call()
    assert mc.load(path, like={"fleets": [(STATES["plain"](OTHER), 0)]})["fleets"][0][1] == 1


def test_where_only_a_trace_can_tell_its_episodes_are_skipped():
    update, episode = jax.jit(mc.greedy_md_curl(MDP, 0.5).update), (at(INPUTS[0], 0), INPUTS[1][0])
    assert [bool(update(traced_state(mdp), *episode)[1].skipped) for mdp in (MDP, OTHER)] == [False, True]


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o666], ids=oct)
def test_a_draft_is_never_more_open_than_the_file(saved, monkeypatch, mode):
    seen = []
    saved[0].chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda descriptor: seen.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    mc.save(*saved)
    assert seen[0] & ~mode == 0 and stat.S_IMODE(saved[0].stat().st_mode) == mode


def test_extra_comes_back(saved):
    extra = mc.load_extra(saved[0])
    assert (extra["note"], extra["table"].tolist()) == ({"day": 3}, [[0, 3], [1, 4], [2, 5]])


def test_every_cut_is_named(saved):
    path, state = saved
    content = path.read_bytes()
    for length in [0, 5, *range(8, len(content), 37), len(content) - 1]:
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match="truncated"):
            mc.load(path, like=state)


def test_every_altered_byte_is_refused(saved):
    path, state = saved
    content = path.read_bytes()
    for place in range(len(content)):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(ValueError, match=r"altered|corrupt|truncated"):
            mc.load(path, like=state)


def test_a_newer_file_is_named(saved, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(files, "VERSION", 4)
        mc.save(*saved)
    with pytest.raises(ValueError, match="newer format version 4"):
        mc.load(*saved)


@pytest.mark.parametrize(
    ("learner", "message"),
    [
        (lambda: mc.greedy_md_curl(MDP, 0.25), "its rate is 0.5, expected 0.25"),
        (lambda: mc.frank_wolfe(MDP), "its learner is greedy_md_curl, expected frank_wolfe"),
        (lambda: mc.greedy_md_curl(random_mdp("varying", seed=1), 0.5), "its mdp dynamics"),
        (lambda: mc.greedy_md_curl(MDP, 0.5, estimator=mc.estimators.window(2)), "its estimator is empirical"),
    ],
)
def test_a_mismatch_is_named(saved, learner, message):
    with pytest.raises(ValueError, match=f"mismatched.*{message}"):
        mc.load(saved[0], like=learner().init(KEY))


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(_):
        raise OSError("No space left on device")

    path, content = saved[0], saved[0].read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        mc.save(*saved)
    assert (path.read_bytes(), list(path.parent.iterdir())) == (content, [path])


def test_a_folder_that_cannot_be_synced_is_no_failure(saved, monkeypatch):
    def sync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", sync)
    mc.save(*saved, extra={"day": 4})
    assert mc.load_extra(saved[0]) == {"day": 4}


@pytest.mark.slow
def test_a_resumable_run_grows_and_refuses_another_past(tmp_path):
    learner, path = mc.greedy_md_curl(MDP, 0.5), tmp_path / "run"
    initials = np.random.default_rng(0).dirichlet(np.ones(5), 6)
    mc.run_resumable(learner, KEY, *at(INPUTS, slice(3)), path=path, every=3, initials=initials[:4])
    resumed = mc.run_resumable(learner, KEY, *INPUTS, path=path, every=3, initials=initials)
    whole = mc.run(learner, KEY, *INPUTS, initials=initials)
    assert_same_bits((resumed.state, resumed.loss), (whole.state, whole.loss))
    mc.run_resumable(learner, KEY, *at(INPUTS, slice(3)), path=tmp_path / "short", initials=initials[:3])
    with pytest.raises(ValueError, match="another key or other inputs"):
        mc.run_resumable(learner, KEY, *INPUTS, path=tmp_path / "short", initials=initials)
    with pytest.raises(ValueError, match="another key or other inputs"):
        mc.run_resumable(learner, KEY, INPUTS[0], INPUTS[1][::-1], INPUTS[2], path=path, initials=initials)


@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_bits(tmp_path):
    assert len(set(kill_and_resume(tmp_path, kills=2))) == 2
