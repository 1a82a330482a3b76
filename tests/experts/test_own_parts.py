"""A user's own expert and estimator, in an ensemble."""

import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.learners import Ensemble, build
from tests.learning import KEY, assert_same_bits, at, steady_episodes
from tests.problems import random_mdp

MDP = random_mdp("varying")
OBJECTIVES, OBSERVED, NOISE = steady_episodes(MDP, 30)
FROZEN = False


class Fixed(mc.experts.Expert):
    table: np.ndarray

    def init(self, mdp):
        return jnp.asarray(self.table)

    def policy(self, state):
        return state

    def update(self, state, feedback):
        return state


class Discounted(mc.estimators.AbstractEstimator):
    forgetting: float = 0.5

    def init(self, mdp, key):
        return jnp.ones((mdp.horizon, mdp.num_outcomes))

    def absorb(self, mdp, state, counts):
        return self.forgetting * state + counts

    def estimate(self, mdp, state):
        return state / state.sum(1, keepdims=True)


class Stepping(Fixed):
    """Its `table` is a function from one policy to the next."""

    def init(self, mdp):
        return mdp.uniform_policy()

    def update(self, state, feedback):
        return self.table(state)


class Reshaped(Discounted):
    """Its `forgetting` is a function of the estimate."""

    def absorb(self, mdp, state, counts):
        return state + counts

    def estimate(self, mdp, state):
        return self.forgetting(super().estimate(mdp, state))


def played(expert=None, estimator=None):
    learner = mc.adaptive_metacurl(MDP, experts=expert or mc.experts.PlanOnLast(), estimator=estimator or Discounted())
    return learner.update(learner.init(KEY), at(OBJECTIVES, 0), OBSERVED[0])


def of_fixed(*policies, forgetting=0.5):
    return build(MDP, Ensemble([Fixed(np.asarray(own)) for own in policies], Discounted(forgetting)))


@pytest.fixture(scope="module")
def best():
    return mc.solve(MDP, NOISE[0], at(OBJECTIVES, 0)).policy


def test_the_better_expert_wins_the_weight_and_the_state_is_saved(best, tmp_path):
    learner = of_fixed(MDP.uniform_policy(), best)
    result = mc.run(learner, KEY, OBJECTIVES, OBSERVED, NOISE)
    np.testing.assert_allclose(result.info.weights[0], 0.5, rtol=1e-6)
    assert result.info.weights[-1, 1] > 0.9 and result.loss[-1] < result.loss[0]
    counts = 0.5**30 + np.tensordot(0.5 ** np.arange(29, -1, -1), OBSERVED, 1)
    np.testing.assert_allclose(learner.estimate(result.state), counts / counts.sum(1, keepdims=True), rtol=1e-5)

    mc.save(tmp_path / "state", result.state)
    assert_same_bits(mc.load(tmp_path / "state", like=learner.init(KEY)), result.state)
    with pytest.raises(ValueError, match="its experts is Fixed, Fixed_1, expected Fixed"):
        mc.load(tmp_path / "state", like=of_fixed(best).init(KEY))


def test_a_resumable_run_sees_their_settings_change(best, tmp_path):
    mc.run_resumable(of_fixed(best, best), KEY, OBJECTIVES, OBSERVED, NOISE, path=tmp_path / "run")
    with pytest.raises(ValueError, match="came from another learner"):
        mc.run_resumable(of_fixed(best, best, forgetting=0.6), KEY, OBJECTIVES, OBSERVED, NOISE, path=tmp_path / "run")


class Frozen(Fixed):
    def update(self, state, feedback):
        return state if FROZEN else feedback.mdp.uniform_policy()


def test_a_global_that_an_expert_reads_is_read_again(best, monkeypatch):
    np.testing.assert_allclose(played(Frozen(best))[0].policy, MDP.uniform_policy(), atol=1e-6)
    monkeypatch.setitem(globals(), "FROZEN", True)
    np.testing.assert_allclose(played(Frozen(best))[0].policy, best, atol=1e-5)


def test_a_lambda_in_a_field_pickles():
    learner = pickle.loads(pickle.dumps(build(MDP, Ensemble(Stepping(lambda state: 2 * state), Discounted()))))
    assert learner.algorithm.experts[0].table(3) == 6


def test_an_estimate_that_is_no_law_skips_the_episode():
    learner = mc.greedy_md_curl(MDP, 0.5, estimator=Reshaped(lambda law: 2 * law))
    assert learner.update(learner.init(KEY), at(OBJECTIVES, 0), OBSERVED[0])[1].skipped


def test_a_policy_that_is_no_law_skips_the_episode(best):
    with pytest.warns(RuntimeWarning, match="30 of 30 episodes were skipped"):
        mc.run(of_fixed(best, 2 * best), KEY, OBJECTIVES, OBSERVED, NOISE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: of_fixed(np.full((5, 3), 1 / 3)).init(KEY), r"Fixed.policy: got shape \[5, 3\], expected \[N,X,A\]"),
        (lambda: build(MDP, Ensemble([])), "experts: entry 0 is NoneType"),
        (lambda: build(MDP, Ensemble([mc.experts.Recall(), Fixed])), "experts: entry 1 is the class Fixed"),
        (lambda: build(MDP, Ensemble([mc.experts.Recall()] * 2)), "more than one Recall"),
        (lambda: mc.experts.MirrorDescent(max_rate=-1.0), "max_rate: got -1.0"),
        (lambda: mc.run(Ensemble(), KEY, OBJECTIVES, OBSERVED), "learners.build"),
        (lambda: mc.save("never written", mc.frank_wolfe(MDP)), "got a learner"),
        (lambda: played(Stepping(lambda state: (state, 0))), "Stepping.update: gave the shapes"),
        (
            lambda: played(estimator=Reshaped(jnp.transpose)),
            r"Reshaped.estimate gave a wrong noise: got shape \[3, 4\]",
        ),
        (lambda: build(MDP, Ensemble(estimator=Discounted)), "estimator: got"),
        (lambda: build(MDP, Ensemble), "algorithm: got"),
        (lambda: Fixed(None, prior=0.0), "prior: got 0.0, expected a positive number"),
    ],
)
def test_a_wrong_part_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_a_specialist_is_weighed_alike_wherever_it_stands():
    rng, rule = np.random.default_rng(0), mc.experts.FixedShare()
    prior, losses = jnp.array([0.2, 0.3, 0.5]), jnp.asarray(rng.normal(size=3))

    def weights(order, specialist):
        own, awake = losses[order], jnp.ones(3, bool)
        regrets = mc.experts.Regrets(own, own, rule.mixtures(rule.init(prior[order]), awake) @ own)
        state = rule.update(rule.init(prior[order]), regrets, awake, jnp.float32(1), jnp.float32(0.01), specialist)
        return rule.weights(state, awake)[np.argsort(order)]

    np.testing.assert_allclose(weights(np.array([0, 2, 1]), 1), weights(np.arange(3), 2), rtol=1e-5)
    assert abs(weights(np.arange(3), None) - weights(np.arange(3), 2)).max() > 1e-3
