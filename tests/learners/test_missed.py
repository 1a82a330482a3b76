"""Time goes on: every episode's label, covariates and start reach the learner, with or without feedback."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import metacurl_jax as mc
from tests.learning import KEY, Diary, assert_same_bits, at, episodes_of
from tests.problems import quadratic, random_mdp

MDP = random_mdp("varying")
OBJECTIVES, OBSERVED, NOISE = episodes_of(MDP, 6)
LEARNER = mc.adaptive_metacurl(MDP, experts=mc.experts.lean(), estimator=Diary(), contexts=8, covariates=(2,))
LABELS, COVARIATES = np.arange(7), np.arange(14.0).reshape(7, 2)
STARTS = np.random.default_rng(0).dirichlet(np.ones(5), 7).astype(np.float32)
UPDATE = jax.jit(LEARNER.update)


def ahead(t):
    return {"initial": STARTS[t], "context": LABELS[t], "covariates": COVARIATES[t]}


def after(episodes):
    state = LEARNER.init(KEY, **ahead(0))
    for t in range(episodes):
        state, _ = UPDATE(state, at(OBJECTIVES, t), OBSERVED[t], **ahead(t + 1))
    return state


def believed_loss(learner, state, start, t):
    return at(OBJECTIVES, t)(mc.occupancy(MDP.with_initial(start), learner.estimate(state), learner.policy(state)))


@pytest.mark.parametrize("before", [0, 2])
def test_a_bad_episode_teaches_nothing_whatever_it_held_and_the_next_is_told(before):
    state, (cost, target), told = after(before), at(OBJECTIVES, before).args, ahead(before + 1)
    bad = [(Partial(quadratic, cost * factor, target), OBSERVED[3]) for factor in (np.nan, np.inf, 1e30)]
    results = [UPDATE(state, *given, **told) for given in [*bad, (at(OBJECTIVES, 4), OBSERVED[3] + 9)]]
    for result in results:
        assert_same_bits(result, results[0])
    new, info = results[0]
    assert info.skipped and info.loss == 0
    np.testing.assert_array_equal(LEARNER.experts(new), LEARNER.experts(state))
    np.testing.assert_array_equal(LEARNER.estimate(new), LEARNER.estimate(state))

    last, info = UPDATE(new, at(OBJECTIVES, 3), OBSERVED[3], **ahead(before + 2))
    assert not info.skipped and info.ages.max() == before + 1
    np.testing.assert_array_equal(info.weights, results[0][1].weights)
    assert info.loss == pytest.approx(float(believed_loss(LEARNER, new, told["initial"], 3)), rel=1e-5)
    assert Diary.read(last)[-2:] == [
        [before, before + 1, 2 * before, 0, 0],
        [before + 1, before + 2, 2 * before + 2, 1, 4],
    ]


def test_skip_is_a_skipped_update_but_no_error():
    state, strict = after(2), mc.checked(LEARNER)
    expected, _ = UPDATE(state, at(OBJECTIVES, 2), OBSERVED[2] + 9, **ahead(3))
    new, info = strict.update(state, None, None, **ahead(3))
    assert info.skipped
    assert_same_bits(strict.skip(state, **ahead(3)), new)
    jax.tree.map(lambda ours, theirs: np.testing.assert_allclose(ours, theirs, atol=1e-6), new, expected)


def test_an_invalid_label_or_start_is_reported_and_replaced_by_its_default():
    state, episode = after(1), (at(OBJECTIVES, 1), OBSERVED[1])
    new, info = UPDATE(state, *episode, **ahead(2) | {"context": np.int64(8)})
    assert info.skipped and Diary.read(new)[-1] == [1, -1, 2, 1, 4]
    new, info = UPDATE(state, *episode, **ahead(2) | {"initial": 2 * STARTS[2]})
    expected, _ = UPDATE(state, *episode, **ahead(2) | {"initial": np.asarray(MDP.initial)})
    assert info.skipped
    np.testing.assert_allclose(LEARNER.policy(new), LEARNER.policy(expected), atol=1e-5)


def test_covariates_that_are_missing_are_unknown_and_skip_nothing():
    state = LEARNER.init(KEY, **ahead(0) | {"covariates": None})
    for value in (np.inf, np.nan, 1.0):
        state, info = UPDATE(state, at(OBJECTIVES, 0), OBSERVED[0], **ahead(1) | {"covariates": np.full(2, value)})
        assert not info.skipped and np.isnan(Diary.read(state)[-1][2])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["told", "metacurl"])
def test_a_run_from_a_state_learns_under_its_own_first_start_and_context(name):
    learner = LEARNER if name == "told" else mc.metacurl(MDP, 8, estimator=mc.estimators.empirical())
    state = after(2) if name == "told" else learner.update(learner.init(KEY), at(OBJECTIVES, 0), OBSERVED[0])[0]
    given = {"initials": STARTS[4:6], "contexts": LABELS[4:6], "covariates": COVARIATES[4:6].astype(int)}
    result = mc.run(learner, KEY, *at((OBJECTIVES, OBSERVED), slice(4, 6)), state=state, **given)
    assert result.info.loss[0] == pytest.approx(float(believed_loss(learner, state, STARTS[4], 4)), rel=1e-5)
    if name == "told":
        assert Diary.read(result.state)[-2] == [4, 5, 8, 1, 4]
    else:
        skipped = learner.skip(state, initial=STARTS[4])
        np.testing.assert_array_equal(learner.policy(skipped), learner.policy(state))
        info = learner.update(skipped, at(OBJECTIVES, 4), OBSERVED[4])[1]
        assert info.loss == pytest.approx(float(result.info.loss[0]), rel=1e-5)


class Diverging(mc.experts.Expert):
    def init(self, mdp):
        return mdp.uniform_policy()

    def policy(self, state):
        return state

    def update(self, state, feedback):
        return jnp.where(feedback.episodes == 2, jnp.nan, state)


def test_an_expert_that_fails_keeps_its_policy_and_is_reported():
    learner = mc.adaptive_metacurl(MDP, experts=[Diverging()], estimator=mc.estimators.empirical())
    with pytest.warns(RuntimeWarning, match="1 of 6 episodes"):
        result = mc.run(learner, KEY, OBJECTIVES, OBSERVED)
    assert result.info.skipped[1]
    np.testing.assert_allclose(learner.policy(result.state), MDP.uniform_policy(), atol=1e-6)


@pytest.mark.slow
def test_a_cost_of_outcomes_that_is_nan_leaves_the_derivative_by_the_counts_right(x64):
    mdp, costs = random_mdp("varying"), np.random.default_rng(0).normal(size=(6, 5, 3, 3))
    learner = mc.adaptive_metacurl(mdp, experts=[mc.experts.MirrorDescent()], estimator=mc.estimators.empirical())
    costs[1], counts = np.nan, 1 + np.random.default_rng(1).random((6, 4, 3))

    @jax.jit
    @jax.value_and_grad
    def both(power):
        return mc.run(learner, KEY, power * mc.objectives.outcome_cost(costs), counts**power).info.loss.sum()

    assert both(1.0)[1] == pytest.approx(float(both(1 + 1e-6)[0] - both(1 - 1e-6)[0]) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LEARNER.init(KEY, covariates=[1, 2, 3]), r"covariates: got shape \[3\], expected \[D\] = \[2\]"),
        (lambda: LEARNER.init(KEY, covariates=[1, np.inf]), r"covariates: entry \[1\] is inf"),
        (
            lambda: mc.run(LEARNER, KEY, OBJECTIVES, OBSERVED, covariates=COVARIATES[2:]),
            r"\[5, 2\], expected .*\[6, 2\]",
        ),
        (lambda: mc.adaptive_metacurl(MDP).init(KEY, covariates=[1]), "built without any"),
        (lambda: mc.adaptive_metacurl(MDP, covariates=3), "expected the shape"),
        (lambda: mc.adaptive_metacurl(MDP, covariates=(3, 2)), "N = 4"),
        (lambda: mc.adaptive_metacurl(MDP, covariates=(33,)), "D at most 32"),
        (lambda: mc.adaptive_metacurl(MDP, delay=33), "delay: got 33"),
        (lambda: mc.adaptive_metacurl(MDP, delay=-1), "delay: got -1"),
        (lambda: LEARNER.update(after(0), None, OBSERVED[0]), "objective: got None"),
    ],
)
def test_bad_arguments_name_their_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
