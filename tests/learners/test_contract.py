"""What every learner promises."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify
from jax.tree_util import Partial

import metacurl_jax as mc
from metacurl_jax.core.modules import holds_user_code
from tests.learning import KEY, LEARNERS, assert_same_bits, at, episodes_of
from tests.problems import quadratic, random_mdp

MDP = random_mdp("varying")
OBJECTIVES, OBSERVED, NOISE = episodes_of(MDP, 12)


@pytest.fixture(scope="module", params=LEARNERS)
def learner(request):
    return LEARNERS[request.param](MDP)


@pytest.mark.slow
def test_a_step_traces_once_and_a_bad_episode_teaches_nothing(learner):
    chex.clear_trace_counter()
    update = jax.jit(chex.assert_max_traces(learner.update, n=1))
    good, first = at(OBJECTIVES, 0), learner.init(KEY)
    state, info = update(first, good, OBSERVED[0])
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    assert not info.skipped

    cost, target = good.args
    broken = [(Partial(quadratic, cost + bad, target), OBSERVED[1]) for bad in (np.nan, np.inf)]
    broken += [(good, np.array([0, index, 0, 0])) for index in (3, -2)]
    expected = update(state, *broken[0])[0] if learner.algorithm.keeps_time else state
    for objective, observed in broken:
        after, info = update(state, objective, observed)
        assert info.skipped
        assert_same_bits(after, expected)
    chex.assert_tree_all_finite(learner.policy(expected))
    if not learner.algorithm.keeps_time:
        assert_same_bits(learner.skip(state), state)
    assert not update(state, good, OBSERVED[1])[1].skipped


@pytest.mark.slow
def test_a_saved_half_goes_on_to_the_same_bits(learner, tmp_path):
    whole = mc.run(learner, KEY, OBJECTIVES, OBSERVED, NOISE, keep_policies=True)
    first, second = (at((OBJECTIVES, OBSERVED, NOISE), half) for half in (slice(6), slice(6, None)))
    mc.save(tmp_path / "state", mc.run(learner, KEY, *first).state)
    rest = mc.run(learner, KEY, *second, state=mc.load(tmp_path / "state", like=learner.init(jax.random.key(9))))
    assert_same_bits((rest.state, rest.loss), (whole.state, whole.loss[6:]))
    assert rest.policies is None
    np.testing.assert_allclose(whole.info.weights.sum(1), 1, atol=1e-5)
    np.testing.assert_allclose(whole.loss, mc.regret.policy_losses(MDP, NOISE, OBJECTIVES, whole.policies), rtol=1e-5)


@pytest.mark.slow
def test_as_an_argument_of_jit_it_gives_the_same_and_an_equal_one_is_not_traced(learner):
    chex.clear_trace_counter()
    step = jax.jit(chex.assert_max_traces(lambda learner, state: learner.update(state, *first)[0], n=1))
    first, state = (at(OBJECTIVES, 0), OBSERVED[0]), learner.init(KEY)
    chex.assert_trees_all_close(step(learner, state), jax.jit(learner.update)(state, *first)[0], rtol=1e-3, atol=1e-4)
    copy = pickle.loads(pickle.dumps(learner))
    if holds_user_code(learner):  # A copy of a user's function is read afresh.
        with pytest.raises(AssertionError, match="traced > 1 times"):
            step(copy, state)
    else:
        step(copy, state)


@pytest.mark.filterwarnings("error:vmap will be slower")
@pytest.mark.slow
def test_vmap_over_seeds_equals_a_loop(learner):
    keys = jax.random.split(KEY, 9)
    observed = np.stack([np.roll(OBSERVED, shift, axis=0) for shift in range(9)])

    def play(key, seen):
        return mc.run(learner, key, OBJECTIVES, seen, NOISE, keep_policies=True).loss

    looped = [play(key, seen) for key, seen in zip(keys, observed, strict=True)]
    np.testing.assert_allclose(jax.vmap(play)(keys, observed), looped, rtol=1e-4)


@pytest.mark.slow
def test_every_step_lowers_for_accelerators_with_no_host_callback(learner):
    def everything(key, objectives, observed):
        result = mc.run(learner, key, objectives, observed, NOISE, forecasts=objectives)
        return result.loss, learner.policy(learner.update(result.state, at(objectives, 0), observed[0])[0])

    assert_portable(
        lambda key, c, t, seen: everything(key, Partial(quadratic, c, t), seen), KEY, *OBJECTIVES.args, OBSERVED
    )


def test_the_operations_lower_for_accelerators():
    dense = mc.MDP(np.broadcast_to(np.arange(3), (3, 2, 3)), np.full(3, 1 / 3), horizon=4)

    def everything(key, noise, cost):
        objective = mc.objectives.tracking(cost, 0.5) + mc.objectives.entropy()
        policy = mc.mirror_step(dense, noise, mc.solve(dense, noise, objective, temperature=0.1).policy, cost, 0.1)
        policy = mc.policy_from_occupancy(dense, mc.occupancy(dense, noise, policy))
        return policy.var(), mc.rollout(key, dense, noise, policy).states

    assert_portable(jax.grad(everything, 2, has_aux=True), KEY, np.full((4, 3, 2, 3), 1 / 3), np.ones((4, 3, 2)))


def assert_portable(function, *arguments):
    text = jax.export.export(jax.jit(function), platforms=("cuda", "tpu"))(*arguments).mlir_module()
    code = [line for line in text.splitlines() if not line.startswith("#loc")]
    assert any("stablehlo.while" in line for line in code)
    assert not any(word in line for line in code for word in ("callback", "stablehlo.send", "stablehlo.outfeed"))
    assert all("HIGHEST" in line for line in code if "stablehlo.dot_general" in line)


def test_a_gradient_that_is_not_finite_is_counted_by_run():
    def kinked(where, mu):
        return jnp.sqrt(jnp.sum(where * mu))  # 0 with an infinite slope if `where` is 0.

    where = np.ones(12)
    where[[2, 7]] = 0
    with pytest.warns(RuntimeWarning, match="2 of 12 episodes were skipped"):
        result = mc.run(mc.metacurl(MDP, 12), KEY, Partial(kinked, where), OBSERVED)
    np.testing.assert_array_equal(np.flatnonzero(result.info.skipped), [2, 7])
    chex.assert_tree_all_finite(result.state)


@pytest.mark.slow
def test_a_gradient_that_is_not_finite_at_one_slow_expert_alone_skips_the_episode():
    mdp = mc.MDP(np.broadcast_to(np.arange(2)[None, :, None], (2, 2, 1)), np.array([1.0, 0.0]), 3)
    learner, cost = mc.adaptive_metacurl(mdp), np.array([[0.0, 1.0], [0.0, 1.0]], np.float32)

    def loss(edge, mu):
        """Beyond the edge its value is finite, and its gradient is not."""
        return (cost * mu).sum() + 1e-3 * jnp.sqrt(jnp.maximum(edge - (cost * mu).sum(), 0))

    def update(state, edge):
        return learner.update(state, mc.objectives.custom(loss, np.float32(edge)), np.zeros(3, int))

    state = update(learner.init(jax.random.key(0)), 10)[0]
    paid = [(cost * mc.occupancy(mdp, np.ones(1), policy)).sum() for policy in learner.experts(state)[:8]]
    assert not update(state, paid[7] + 0.1)[1].skipped
    after, info = update(state, (paid[6] + paid[7]) / 2)
    assert info.skipped and np.isfinite(info.loss)
    np.testing.assert_array_equal(learner.experts(after)[:8], learner.experts(state)[:8])
    # The planner may take up a stored plan, as after any episode without feedback.
    np.testing.assert_array_equal(learner.experts(after), learner.experts(update(state, np.nan)[0]))


@pytest.mark.parametrize("name", ["adaptive_metacurl", "replan"])
@pytest.mark.slow
def test_a_bad_forecast_start_or_count_is_flagged(name):
    learner, good = LEARNERS[name](MDP), at(OBJECTIVES, 0)
    bad, counts = jax.tree.map(lambda leaf: leaf * np.nan, good), np.ones((4, 3))
    state, update = jax.jit(learner.init)(KEY, bad, np.nan * MDP.initial), jax.jit(learner.update)
    chex.assert_tree_all_finite(state)
    for given in [(bad, MDP.initial), (good, np.nan * MDP.initial)]:
        assert np.isnan(learner.policy(jax.jit(learner.init)(KEY, *given))).all()
    state, info = update(state, good, counts, good, MDP.initial)
    assert info.skipped and not update(state, good, counts, good, MDP.initial)[1].skipped
    for arguments in [(counts, bad, MDP.initial), (counts, good, 2 * MDP.initial), (-counts, good, MDP.initial)]:
        assert update(state, good, *arguments)[1].skipped


@pytest.mark.slow
def test_a_black_box_cannot_play_a_forbidden_action():
    def careless(mdp, rate):
        return mc.Learner(lambda key: key, lambda key: jnp.full(mdp.shape, 1 / 3), lambda key, *seen: (key, None))

    learner = mc.metacurl(MDP, 2, base=careless)
    played = mc.run_many(learner, jax.random.split(KEY), OBJECTIVES, np.stack([OBSERVED] * 2), keep_policies=True)
    np.testing.assert_allclose(played.policies[1, -1], MDP.uniform_policy(), rtol=1e-5)


def test_checkify_turns_a_skipped_episode_into_an_error():
    learner = mc.checked(mc.greedy_md_curl(MDP, 0.5))
    play = jax.jit(checkify.checkify(lambda observed: mc.run(learner, KEY, OBJECTIVES, observed).state))
    assert play(OBSERVED)[0].get() is None
    assert "bad episode" in play(OBSERVED + 1)[0].get()
