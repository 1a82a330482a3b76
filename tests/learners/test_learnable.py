"""What a learner cannot learn, it refuses: a noise that depends on the state, or costs too small to measure."""

import dataclasses
import pickle

import jax
import numpy as np
import optax
import pytest

import metacurl_jax as mc
from tests.learning import KEY, LEARNERS
from tests.problems import cell

KERNEL = np.array([[[0.9, 0.1], [0.3, 0.7]], [[0.5, 0.5], [0.95, 0.05]]])
IMPORTED, NOISE = mc.from_dense(KERNEL, [1.0, 0], 10)
BY_HAND, COST = mc.MDP(IMPORTED.next_state, [1.0, 0], 10), mc.objectives.state_cost([1.0, 0])


def world(mdp, noise=NOISE, episodes=3):
    return mc.Scenario(mdp, mc.scenarios.constant(noise, episodes), mc.scenarios.constant(COST, episodes))


@pytest.mark.parametrize("name", LEARNERS)
def test_noise_that_depends_on_the_state_is_refused(name):
    imported, by_hand, true = LEARNERS[name](IMPORTED), LEARNERS[name](BY_HAND), world(BY_HAND)
    state, observed = jax.eval_shape(imported.init, KEY), np.zeros((3, 10), int)
    for call in [
        lambda: mc.simulate(imported, KEY, world(IMPORTED)),
        lambda: imported.update(state, COST, observed[0]),
        lambda: mc.simulate(mc.checked(by_hand), KEY, true),
        lambda: mc.run(by_hand, KEY, true.objectives, observed, true.noise),
    ]:
        with pytest.raises(ValueError, match="Use exploring_metacurl"):
            call()


def test_an_imported_model_is_still_refused_after_an_edit():
    edited = dataclasses.replace(IMPORTED, allowed=np.array([[True, True], [True, False]]))
    assert jax.tree.structure(edited) == jax.tree.structure(IMPORTED)

    def update(mdp):
        learner = mc.frank_wolfe(mdp)
        return learner.update(learner.init(KEY), COST, np.zeros(10, int))

    for call, mdp in [
        (update, pickle.loads(pickle.dumps(edited))),
        (jax.vmap(update), mc.MDP.stack([BY_HAND, edited])),
    ]:
        with pytest.raises(ValueError, match="mdp: it was imported"):
            jax.eval_shape(call, mdp)


def test_under_jit_its_losses_are_nan_and_a_kernel_of_equal_rows_is_learned():
    learner, costs = mc.frank_wolfe(BY_HAND), world(BY_HAND).objectives
    play = jax.jit(lambda noise: mc.simulate(learner, KEY, mc.Scenario(BY_HAND, noise, costs)).loss)
    assert np.isnan(play(world(BY_HAND).noise)).all()
    np.testing.assert_allclose(play(np.broadcast_to([0.2, 0.8], (3, *NOISE.shape))), 1 + 9 * 0.2, rtol=1e-5)
    with pytest.raises(ValueError, match="mdp: it was imported"):
        jax.jit(lambda mdp: mc.run(mc.frank_wolfe(mdp), KEY, costs, np.zeros((3, 10), int)))(IMPORTED)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make", [mc.replan, lambda mdp, **known: mc.metacurl(mdp, 4, rates=[1.0], eta=20, base=optax.adam, **known)]
)
def test_a_known_kernel_is_planned_on(make):
    values = np.zeros(2)
    for _ in range(10):
        values = np.array([1, 0]) + (KERNEL @ values).min(1)
    learner = make(IMPORTED, estimator=mc.estimators.known(NOISE))
    assert mc.simulate(learner, KEY, world(IMPORTED, episodes=100)).loss[-1] == pytest.approx(values[0], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("make", [mc.replan, lambda mdp: mc.adaptive_metacurl(mdp, estimator=mc.estimators.window(1))])
def test_costs_of_any_size_are_learned_or_skipped(make):
    learner, costs = make(cell(2)), np.tile([1.0, 2.0], (20, 1, 1, 1))
    play = jax.jit(lambda costs: mc.run(learner, KEY, mc.objectives.linear(costs), np.zeros((20, 1), int)))
    for power in range(-36, 37):
        result = play(10.0**power * costs)
        learned = result.skipped == 0 and learner.policy(result.state)[0, 0, 0] > 0.99
        assert learned or (result.skipped > 0 and not -12 <= power <= 15), power
    assert play(0 * costs).skipped == 0
