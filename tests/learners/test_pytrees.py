"""Learners and estimators print, compare, pickle, pass through `jit`, and share what they compile."""

import dataclasses
import gc
import pickle
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import metacurl_jax as mc
from metacurl_jax import estimators
from tests.learning import KEY, LEARNERS, at, compilations, episodes_of
from tests.problems import random_mdp

MDP = random_mdp("varying")
OBJECTIVES, OBSERVED, NOISE = episodes_of(MDP, 12)
LENGTH = 2


def windowed(mdp, rate):
    return mc.greedy_md_curl(mdp, rate, estimator=estimators.window(LENGTH))


def numpy_build(mdp, schedule):
    law = np.asarray(mdp.uniform_policy())[:, 0] * 0 + 1 / 3  # This works on a concrete MDP alone.
    return estimators.Tracker(mdp, lambda key: (), lambda state, counts: state, lambda state: jnp.asarray(law))


MAKERS = LEARNERS | {
    "checked": lambda mdp: mc.checked(mc.frank_wolfe(mdp)),
    "own base": lambda mdp: mc.metacurl(mdp, 4, base=windowed),
    "optimiser as base": lambda mdp: mc.metacurl(mdp, 4, base=optax.sgd(0.1, momentum=0.9)),
    "own estimator": lambda mdp: mc.replan(mdp, estimator=estimators.Estimator("mine", numpy_build)),
    "known": lambda mdp: mc.greedy_md_curl(mdp, 1, estimator=estimators.known(NOISE[0]), restarts=[3, 5]),
}


@pytest.mark.parametrize("name", MAKERS)
def test_one_built_again_or_unpickled_is_equal(name):
    learner = MAKERS[name](MDP)
    for other in (MAKERS[name](random_mdp("varying")), pickle.loads(pickle.dumps(learner))):
        assert (other, hash(other), repr(other)) == (learner, hash(learner), repr(learner))
    assert learner != MAKERS[name](random_mdp("varying", seed=1))
    assert learner != MAKERS[name](MDP.with_initial(np.eye(5)[0]))
    assert "0x" not in repr(learner)


def test_any_other_setting_makes_another_learner():
    nearly = np.nextafter(np.float32(0.5), 1)
    learners = [mc.greedy_md_curl(MDP, 0.5), mc.greedy_md_curl(MDP, nearly), mc.greedy_md_curl(MDP, 0.5, restarts=4)]
    learners += [mc.policy_gradient(MDP, made) for made in (optax.adam(0.1), optax.adam(0.2), optax.adam(0.1, b1=0.5))]
    learners += [mc.policy_gradient(MDP, optax.sgd(optax.linear_schedule(1, 0, steps))) for steps in (5, 6)]
    learners += [mc.metacurl(MDP, 4, base=base) for base in (windowed, optax.adam)]
    learners += [mc.replan(MDP, estimator=estimators.ChangePoints(hazard_delay=delay)) for delay in (8.0, 9.0)]
    assert len(set(learners)) == len(learners)


def test_a_global_that_a_function_reads_is_read_again(monkeypatch):
    def remembered():
        return jax.eval_shape(mc.metacurl(MDP, 4, base=windowed).init, KEY).memory.boxes.states.memory.estimator.shape

    assert remembered()[1] == 2
    monkeypatch.setitem(globals(), "LENGTH", 3)
    assert remembered()[1] == 3


def test_a_function_that_reads_an_object_shares_no_program_and_is_freed():
    settings = {"window": 2}

    def base(mdp, rate):
        return mc.greedy_md_curl(mdp, rate, estimator=estimators.window(settings["window"]))

    def remembered():
        return jax.eval_shape(mc.metacurl(MDP, 4, base=base).init, KEY).memory.boxes.states.memory.estimator.shape[1]

    assert remembered() == 2
    settings["window"] = 5
    assert remembered() == 5
    update = weakref.ref(mc.metacurl(MDP, 4, base=base).update)
    gc.collect()
    assert update() is None


def test_a_learner_whose_function_has_changed_since_is_not_shared():
    def make(law):
        def build(mdp, schedule):
            return estimators.Tracker(mdp, lambda key: (), lambda state, counts: state, lambda state: jnp.array(law))

        return mc.frank_wolfe(MDP, estimator=estimators.Estimator("given", build))

    first = make(law := NOISE[0].copy())
    law[:] = NOISE[1]
    np.testing.assert_allclose((second := make(NOISE[0].copy())).estimate(second.init(KEY)), NOISE[0], rtol=1e-6)
    assert second != first


def test_fresh_functions_go_with_their_learner():
    def use():
        schedule = lambda count: 0.1  # noqa: E731
        learner = mc.policy_gradient(MDP, optax.sgd(schedule))
        learner.update(learner.init(KEY), at(OBJECTIVES, 0), OBSERVED[0])
        mc.run(learner, KEY, OBJECTIVES, OBSERVED)
        return weakref.ref(schedule)

    remains = use()
    gc.collect()
    assert remains() is None


def test_an_unpickled_learner_is_freed():
    learner = pickle.loads(pickle.dumps(mc.adaptive_metacurl(MDP, constraints=[mc.constraints.state_cap(0.9)])))
    parts = jax.tree.leaves(learner.algorithm), learner.mdp, learner.algorithm.inner.experts[1].planner
    remains = [weakref.ref(part) for part in (*filter(eqx.is_array, parts[0]), *parts[1:])]
    del learner, parts
    gc.collect()
    assert [part() for part in remains] == [None] * len(remains)


def test_a_learner_keeps_only_the_last_function_that_it_recorded():
    learner, remains = mc.frank_wolfe(MDP), []
    for number in (1, 2):
        record = lambda state, number=number: number  # noqa: E731
        assert mc.run(learner, KEY, OBJECTIVES, OBSERVED, record=record).records[0] == number
        remains.append(weakref.ref(record))
    gc.collect()
    assert remains[0]() is None


def test_what_record_reads_is_read_again():
    learner, factor = mc.frank_wolfe(MDP), [1.0]
    record = lambda state: factor[0] * learner.policy(state).sum()  # noqa: E731
    for factor[0] in (1.0, 3.0):
        assert mc.run(learner, KEY, OBJECTIVES, OBSERVED, record=record).records[0] == pytest.approx(20 * factor[0])


def test_a_known_law_is_a_leaf_to_change():
    learner = mc.frank_wolfe(MDP, estimator=estimators.known(NOISE[0]))
    learner = eqx.tree_at(lambda learner: learner.algorithm.estimator.noise, learner, NOISE[1])
    np.testing.assert_allclose(learner.estimate(learner.init(KEY)), NOISE[1])


def test_they_print_their_settings():
    shape = "MDP(horizon=4, states=5, actions=3, outcomes=3)"
    learner = mc.greedy_md_curl(MDP, 0.5, estimator=estimators.window(7), restarts=[3, 5])
    assert repr(learner) == f"greedy_md_curl({shape}, rate=0.5, estimator=window(7), restarts=[3, 5])"
    assert (
        repr(mc.checked(mc.adaptive_metacurl(MDP))) == f"checked(adaptive_metacurl({shape}, estimator=anticipating()))"
    )
    assert "rates=[1, 0.5], eta=2, estimator=paper(), base=adam" in repr(mc.metacurl(MDP, 4, eta=2, base=optax.adam))
    tuned = mc.learners.Ensemble([mc.experts.MirrorDescent(count=3)], estimators.ChangePoints(share=0.2))
    assert repr(mc.learners.build(MDP, tuned)).endswith(
        "estimator=adaptive(share=0.2), experts=[MirrorDescent(count=3)])"
    )
    assert all(text in repr(tuned) for text in ("count=3", "pull=0.02", "hazard_delay=8.0"))
    assert "b1=0.9, b2=0.999" in (text := repr(LEARNERS["policy_gradient"](MDP))) and "step_size=-0.1" in text


@pytest.mark.parametrize(
    "make", [estimators.adaptive, estimators.paper, lambda: estimators.window(3), lambda: estimators.known(NOISE[0])]
)
def test_an_estimator_is_a_value(make):
    @jax.jit
    def estimate(estimator):
        tracker = estimator.bind(MDP)
        return tracker.estimate(tracker.update(tracker.init(KEY), OBSERVED[0]))

    assert make() == make() != estimators.empirical() and len({make(), make()}) == 1
    first = estimate(make())
    with compilations() as compiled:
        np.testing.assert_array_equal(estimate(pickle.loads(pickle.dumps(make()))), first)
    assert not compiled
    np.testing.assert_allclose(first.sum(-1), 1, atol=1e-6)


def test_other_arrays_of_the_same_shapes_compile_nothing(tmp_path):
    def use(rate, seed):
        table = np.random.default_rng(seed).integers(40, size=(40, 2, 6))  # No two rows are alike.
        learner, seen = mc.greedy_md_curl(mc.MDP(table, np.eye(40)[seed], 3), rate), np.zeros((2, 3), int)
        objective = mc.objectives.state_cost(rate) + mc.objectives.entropy()
        state = learner.update(learner.init(KEY), objective, seen[0])[0]
        many = mc.run_many(learner, KEY[None], objective, seen[None]).state
        return learner, mc.run(learner, KEY, objective, seen, state=state, record=learner.estimate).state, many

    first, *_ = use(0.125, 1)
    with compilations() as compiled:
        second, *states = use(0.25, 2)
    assert not compiled
    for state in states:  # Each still knows its own learner.
        mc.save(tmp_path / "state", state)
        with pytest.raises(ValueError, match="its mdp dynamics is"):
            mc.load(tmp_path / "state", like=first.init(KEY))
    assert second.policy(states[0]).shape == (3, 40, 2)


def test_a_setting_is_a_leaf_to_change_and_to_differentiate():
    def loss(learner):
        return mc.run(learner, KEY, OBJECTIVES, OBSERVED, NOISE).loss.sum()

    def with_rate(rate):
        return eqx.tree_at(lambda learner: learner.algorithm.rate, mc.greedy_md_curl(MDP, 1.0), jnp.float32(rate))

    assert with_rate(0.5) == mc.greedy_md_curl(MDP, 0.5)
    slope = eqx.filter_grad(loss)(with_rate(0.5)).algorithm.rate
    assert slope == pytest.approx(float(loss(with_rate(0.51)) - loss(with_rate(0.49))) / 0.02, rel=0.01)


@pytest.mark.parametrize("constraints", [None, [mc.constraints.state_cap(0.9)]], ids=["free", "constrained"])
@pytest.mark.slow
def test_every_tuning_number_of_the_default_learner_may_be_traced(constraints):
    learner = mc.adaptive_metacurl(MDP, constraints=constraints, contexts=2)
    assert sum(isinstance(leaf, float) for leaf in jax.tree.leaves(learner)) > 100
    result = jax.eval_shape(lambda learner: mc.run(learner, KEY, OBJECTIVES, OBSERVED, NOISE), learner)
    assert result.info.weights.shape == (12, 11)


@pytest.mark.slow
def test_a_batch_of_learners_and_a_users_own_pass_through_transformations():
    def total(learner):
        return mc.run(learner, KEY, OBJECTIVES, OBSERVED, NOISE).loss.sum()

    batch = jax.vmap(lambda rate: mc.greedy_md_curl(MDP, rate))(jnp.array([0.5, 0.0]))
    plain = mc.greedy_md_curl(MDP, 0.5)
    own = dataclasses.replace(plain, policy=lambda state: MDP.uniform_policy())
    assert own != plain and own.mdp is MDP
    np.testing.assert_allclose(jax.vmap(total)(batch), [total(plain), jax.jit(total)(own)], rtol=1e-5)


def test_a_setting_is_copied():
    law = np.full(3, 1 / 3)
    estimator = estimators.known(law)
    law[:] = [1, 0, 0]
    np.testing.assert_allclose(estimator.bind(MDP).estimate(()), 1 / 3)
