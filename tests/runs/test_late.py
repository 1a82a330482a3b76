"""Feedback that comes two episodes late."""

import dataclasses

import chex
import jax
import numpy as np
import pytest

import metacurl_jax as mc
from tests.learning import KEY, Diary, assert_same_bits, at
from tests.problems import random_mdp, stream

MDP = random_mdp("varying")
COSTS, _, OBSERVED, NOISE = stream(MDP, 8)
STARTS = np.random.default_rng(0).dirichlet(np.ones(5), 9).astype(np.float32)
AHEAD = {"initials": STARTS, "contexts": np.arange(9), "covariates": np.arange(18.0).reshape(9, 2)}
LEARNER = mc.adaptive_metacurl(MDP, experts=mc.experts.lean(), estimator=Diary(), contexts=9, covariates=(2,), delay=2)


def objectives(costs=COSTS):
    return mc.objectives.linear(costs) + mc.objectives.entropy()


def play(costs=COSTS, observed=OBSERVED, start=0, stop=8, state=None):
    inputs = at((objectives(costs), observed, NOISE), slice(start, stop))
    return mc.run(LEARNER, KEY, *inputs, True, state=state, **at(AHEAD, slice(start, stop + 1)))


def changed(stack, episodes, value):
    stack = np.array(stack)
    stack[episodes] = value
    return stack


def assert_close(ours, theirs):
    chex.assert_trees_all_close(ours, theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.slow
def test_the_feedback_of_an_episode_first_affects_the_policy_three_later():
    whole = play()
    for other in (play(costs=changed(COSTS, 3, -COSTS[3])), play(observed=changed(OBSERVED, 3, (OBSERVED[3] + 1) % 3))):
        assert (other.policies != whole.policies).any((1, 2, 3)).tolist() == [False] * 6 + [True] * 2
    assert whole.skipped == 0
    assert Diary.read(whole.state)[-8:-5] == [[0, 1, 0, 0, 0], [0, 2, 0, 0, 0], [0, 3, 0, 1, 4]]
    assert Diary.read(whole.state)[-1] == [5, 8, 10, 1, 4]


@pytest.mark.slow
def test_a_run_equals_a_loop_and_reports_by_episode():
    def told(t):
        return dict(zip(("initial", "context", "covariates"), (own[t] for own in AHEAD.values()), strict=True))

    whole, state, infos, strict = play(), LEARNER.init(KEY, **told(0)), [], mc.checked(LEARNER)
    for t in range(8):
        policy, mdp = LEARNER.policy(state), MDP.with_initial(STARTS[t])
        np.testing.assert_allclose(policy, whole.policies[t], atol=1e-3)
        losses = [at(objectives(), t)(mc.occupancy(mdp, law, policy)) for law in (LEARNER.estimate(state), NOISE[t])]
        np.testing.assert_allclose([whole.info.loss[t], whole.loss[t]], losses, rtol=1e-3)
        feedback = [(None, None), (at(objectives(np.nan * COSTS), 0), OBSERVED[0])][t] if t < 2 else None
        state, info = strict.update(state, *(feedback or at((objectives(), OBSERVED), t - 2)), **told(t + 1))
        assert not info.skipped
        infos.append(info)
    assert_close(jax.tree.map(lambda *own: np.stack(own), *infos[2:]), at(whole.info, slice(6)))
    assert whole.info.ages.max(1).tolist() == list(range(1, 9))


@pytest.mark.slow
def test_a_bad_episode_is_reported_as_itself_even_if_its_feedback_is_still_under_way():
    with pytest.warns(RuntimeWarning, match="2 of 8"):
        result = play(changed(COSTS, [2, 7], np.nan))
    assert np.flatnonzero(result.info.skipped).tolist() == [2, 7]
    chex.assert_tree_all_finite((result.info, result.policies))


@pytest.mark.slow
def test_parts_equal_the_whole_also_across_files(tmp_path):
    whole, state, parts = play(), LEARNER.init(KEY), []
    for t in range(8):  # Each part is shorter than the delay.
        parts.append(play(start=t, stop=t + 1, state=state))
        mc.save(tmp_path / "state", {"learner": parts[-1].state})
        state = mc.load(tmp_path / "state", like={"learner": LEARNER.init(KEY)})["learner"]
        assert_same_bits(state, parts[-1].state)
    joined = jax.tree.map(lambda *own: np.concatenate(own), *((part.loss, part.info) for part in parts))
    assert_close((joined[0], joined[1]._replace(rates=None)), (whole.loss, whole.info._replace(rates=None)))

    with pytest.raises(ValueError, match="still under way in it is of the form"):
        mc.run(LEARNER, KEY, mc.objectives.linear(COSTS), OBSERVED, state=state)
    told = {"initial": STARTS[0], "context": np.int64(0), "covariates": np.zeros(2)}
    stale, _ = LEARNER.update(state, at(objectives(), 6), OBSERVED[6], **told)
    chex.assert_trees_all_equal_shapes_and_dtypes(stale, state)
    with pytest.warns(RuntimeWarning, match="awaits the feedback of 2 episodes"):
        assert Diary.read(play(start=0, stop=1, state=stale).state)[-1][3] == 0


@pytest.mark.slow
def test_resumable_and_many_runs_equal_the_plain_one(tmp_path):
    whole = play()
    for stop in (4, 8):
        inputs, ahead = at((objectives(), OBSERVED, NOISE), slice(stop)), at(AHEAD, slice(stop + 1))
        resumed = mc.run_resumable(LEARNER, KEY, *inputs, path=tmp_path / "run", every=4, **ahead)
    assert_close(resumed.loss, whole.loss)
    ahead = AHEAD | {"covariates": np.stack([AHEAD["covariates"], -AHEAD["covariates"]])}
    many = mc.run_many(LEARNER, jax.random.split(KEY), *inputs, per_run=["covariates"], **ahead)
    assert_close(at((many.loss, many.info), 1), (whole.loss, whole.info))
    assert [Diary.read(at(many.state, run))[-1][2] for run in (0, 1)] == [10, -10]


@pytest.mark.slow
def test_in_a_closed_loop_under_constraints_the_limit_holds_and_halves_equal_the_whole():
    world = mc.Scenario(MDP, NOISE[[0] * 8], objectives(changed(COSTS[[0] * 8], [0, 3], np.nan)))
    best, uniform = mc.solve(MDP, NOISE[0], at(world.objectives, 1)).policy, MDP.uniform_policy()
    gain = mc.objectives.linear(-COSTS[0])
    cap = float(sum(gain(mc.occupancy(MDP, NOISE[0], policy)) for policy in (best, uniform)) / 2)
    options = {"experts": mc.experts.lean(), "estimator": mc.estimators.known(NOISE[0]), "delay": 2}
    learner = mc.adaptive_metacurl(MDP, constraints=[mc.constraints.budget(gain, cap)], **options)

    def simulate(start, stop, state):
        part = mc.Scenario(MDP, *at((world.noise, world.objectives), slice(start, stop)))
        return mc.simulate(learner, KEY, part, 3, True, state=state, first_episode=start)

    with pytest.warns(RuntimeWarning, match="2 of"):
        whole, first = simulate(0, 8, None), simulate(0, 4, None)
    assert np.flatnonzero(whole.info.skipped).tolist() == [0, 3]
    assert_close(simulate(4, 8, first.state).policies, whole.policies[4:])
    gains = np.array([gain(mc.occupancy(MDP, NOISE[0], policy)) for policy in whole.policies])
    assert gains.max() < cap + 1e-3 and gains[-1] > (gains[0] + cap) / 2


@pytest.mark.slow
def test_the_derivative_past_a_bad_episode_agrees_with_differences(x64):
    options = {"experts": [mc.experts.MirrorDescent()], "estimator": mc.estimators.empirical(), "delay": 2}
    learner, costs = mc.adaptive_metacurl(random_mdp("varying"), **options), changed(COSTS, [1, 7], np.nan)

    @jax.jit
    @jax.value_and_grad
    def both(weight):
        result = mc.run(
            learner, KEY, weight * mc.objectives.linear(costs) + mc.objectives.entropy(), OBSERVED, NOISE, remat=True
        )
        return jax.numpy.nansum(result.loss) + result.info.loss.sum()

    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


def test_what_cannot_wait_refuses_a_delay():
    inputs = objectives(), OBSERVED, NOISE
    with pytest.raises(ValueError, match="delay of 2"):
        mc.regret.split(LEARNER, KEY, *inputs)
    with pytest.raises(ValueError, match="wraps one with a delay"):
        mc.run(dataclasses.replace(LEARNER), KEY, *inputs)
    with pytest.raises(ValueError, match="delay of 2"):
        mc.metacurl(MDP, 4, base=lambda mdp, rate: LEARNER).init(KEY)
