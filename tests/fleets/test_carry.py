"""`simulate(carry=True)`: agents begin each episode where they ended the last."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from tests.learning import KEY
from tests.problems import noise_for, policy_for, random_mdp
from tests.reference import Model

MDP, AGENTS = random_mdp("mostly_certain"), 30
POLICY, NOISE, COST = policy_for(MDP), noise_for(MDP), np.random.default_rng(0).random(MDP.shape)
# It plays one policy. Its state is the start that it was told, and its report is that and what it saw.
ECHO = mc.Learner(
    lambda key, initial: initial,
    lambda state: jnp.asarray(POLICY),
    lambda state, objective, observed, initial: (initial, (state, observed)),
)


def days(count, mdp=MDP):
    return mc.Scenario(mdp, *(mc.scenarios.constant(own, count) for own in (NOISE, mc.objectives.linear(COST))))


@pytest.mark.parametrize("control", [None, "table"])
def test_each_agent_goes_on_and_the_learner_is_told_where_they_are(control):
    options = {"carry": True, "trajectories": True, "control": control}
    whole = mc.simulate(ECHO, KEY, days(4), AGENTS, **options)
    told, (states, actions, _) = whole.info
    np.testing.assert_array_equal(states[1:, :, 0], states[:-1, :, -1])
    np.testing.assert_allclose(told, np.eye(5)[states[..., 0]].mean(1), atol=1e-6)
    assert np.abs(np.cumsum(told[0] - MDP.initial)).max() < 1 / AGENTS
    if control is None:
        models = [Model.of(MDP.with_initial(start)) for start in told]
        expected = [np.sum(COST * model.occupancy(model.kernel(NOISE), POLICY)) for model in models]
    else:
        expected = COST[np.arange(4), states[..., :-1], actions].sum(-1).mean(-1)
    np.testing.assert_allclose(whole.loss, expected, rtol=1e-5)

    rest = mc.simulate(ECHO, KEY, days(2), AGENTS, state=told[2], initials=told[2:3], first_episode=2, **options)
    np.testing.assert_allclose(rest.loss, whole.loss[2:], rtol=1e-6)
    np.testing.assert_array_equal(rest.state, whole.state)


@pytest.mark.slow
def test_the_first_agents_are_unbiased_and_a_learner_need_not_take_their_law():
    told = jax.vmap(lambda key: mc.simulate(ECHO, key, days(1), 3, carry=True).info[0][0])(jax.random.split(KEY, 4000))
    np.testing.assert_allclose(told.mean(0), MDP.initial, atol=0.01)
    deaf = mc.Learner(lambda key: (), ECHO.policy, lambda state, objective, observed: (state, ()))
    np.testing.assert_allclose(*(mc.simulate(own, KEY, days(3), carry=True).loss for own in (deaf, ECHO)), rtol=1e-6)


@pytest.mark.slow
def test_a_built_in_learner_goes_on_from_its_own_state():
    learner = mc.frank_wolfe(MDP)
    whole, first = (mc.simulate(learner, KEY, days(count), AGENTS, carry=True) for count in (6, 3))
    rest = mc.simulate(learner, KEY, days(3), AGENTS, carry=True, state=first.state, first_episode=3, remat=True)
    np.testing.assert_allclose(np.append(first.loss, rest.loss), whole.loss, rtol=1e-5)


def test_what_cannot_be_carried_is_refused():
    with pytest.raises(ValueError, match=r"initials: got shape \[3, 5\], expected \[1, 5\]"):
        mc.simulate(ECHO, KEY, days(3), carry=True, initials=np.eye(3, 5))
    with pytest.raises(ValueError, match="does not say where the agents are"):
        mc.simulate(ECHO, KEY, days(3), carry=True, state=MDP.initial)
    with pytest.raises(ValueError, match=r"carry: .* pins the first action"):
        mc.simulate(ECHO, KEY, days(3, random_mdp("pinned")), carry=True)
