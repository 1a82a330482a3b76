"""`exploring_metacurl` and its baselines: their contract, and what they learn."""

import functools
import pickle
from pathlib import Path

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax import learners
from metacurl_jax.envs import uncharted
from tests.learners.test_contract import assert_portable
from tests.learning import KEY, assert_same_bits, at
from tests.problems import noise_for, random_mdp

MDP = random_mdp("varying")
STRUCTURE = MDP.initial, MDP.horizon, MDP.num_actions, MDP.allowed, MDP.next_state
COSTS = np.random.default_rng(0).random((12, *MDP.shape)).astype(np.float32)
WORLD = mc.Scenario(
    MDP, mc.scenarios.constant(noise_for(MDP, axes=4), 12), mc.objectives.linear(COSTS) + mc.objectives.entropy()
)
EXPLORERS = {
    "exploring_metacurl": mc.exploring_metacurl,
    "optimistic_replan": functools.partial(mc.optimistic_replan, bonus=0.5, window=4, in_kernel=True),
    "posterior_sampling": functools.partial(mc.posterior_sampling, window=20),
    "bonus_md_curl": functools.partial(mc.bonus_md_curl, rate=1, bonus=0.5),
    "master": functools.partial(mc.master, episodes=12, bonus=0.5, tolerance=1e-3),
}


@pytest.fixture(scope="module", params=EXPLORERS)
def learner(request):
    return EXPLORERS[request.param](*STRUCTURE)


@functools.cache
def paths(count=12):
    walk = jax.vmap(lambda key: mc.rollout(key, MDP, WORLD.noise[0], MDP.uniform_policy()))
    return jax.device_get(walk(jax.random.split(KEY, count)))


def explorer_for(scenario, **options):
    return mc.exploring_metacurl(scenario.mdp.initial, scenario.mdp.horizon, scenario.mdp.num_actions, **options)


def regrets(scenario, result):
    return np.asarray(result.loss - mc.regret.optimal_losses(scenario.mdp, scenario.noise, scenario.objectives))


@pytest.mark.slow
@jax.numpy_rank_promotion("raise")
def test_a_step_traces_once_with_traced_settings_in_float64_and_a_bad_episode_changes_nothing(learner, x64):
    learner = pickle.loads(pickle.dumps(learner))

    def step(algorithm, *episode):
        return learners.build(learner.mdp, algorithm).update(*episode)

    chex.clear_trace_counter()
    update = functools.partial(jax.jit(chex.assert_max_traces(step, n=1)), learner.algorithm)
    first, good, seen = learner.init(KEY), at(WORLD.objectives, 0), at(paths(), 0)
    state, info = update(first, good, seen)
    chex.assert_trees_all_equal_shapes_and_dtypes(first, state)
    chex.assert_tree_all_finite(state)
    assert not info.skipped
    assert not learner.policy(state)[~MDP.allowed].any()
    np.testing.assert_allclose(learner.estimate(state).sum(-1), 1, atol=1e-5)

    unpriced = jax.tree.map(lambda leaf: leaf * np.nan if np.ndim(leaf) else leaf, good)
    for objective, observed in [(unpriced, seen), (good, seen._replace(states=seen.states + 5))]:
        after, info = update(state, objective, observed)
        assert info.skipped
        assert_same_bits(after, state)
    assert_same_bits(learner.skip(state), state)
    assert not update(state, good, seen._replace(actions=np.full_like(seen.actions, -1)))[1].skipped


def half(learner, key, state=None, number=0):
    """It always passes a state, so that all its calls share a program."""
    world = mc.Scenario(MDP, *at((WORLD.noise, WORLD.objectives), slice(6 * number, 6 * number + 6)))
    state = learner.init(jax.random.split(key)[0]) if state is None else state
    return mc.simulate(learner, key, world, 3, state=state, first_episode=6 * number)


@pytest.mark.slow
def test_a_saved_state_goes_on_to_the_same_bits_and_a_batch_equals_a_loop(learner, tmp_path):
    first = half(learner, KEY)
    mc.save(tmp_path / "state", first.state)
    rest = half(learner, KEY, mc.load(tmp_path / "state", like=learner.init(jax.random.key(9))), 1)
    assert_same_bits(rest, half(learner, KEY, first.state, 1))
    assert not first.skipped + rest.skipped

    keys = jax.random.split(KEY, 8)
    batch = jax.vmap(lambda key: half(learner, key).loss)(keys)
    np.testing.assert_allclose(batch, [half(learner, key).loss for key in keys], rtol=5e-3)


@pytest.mark.slow
def test_two_halves_draw_what_the_whole_does():
    learner = EXPLORERS["posterior_sampling"](*STRUCTURE)
    whole, rest = mc.simulate(learner, KEY, WORLD, 3), half(learner, KEY, half(learner, KEY).state, 1)
    # Two programs may round differently, and a planner's step size may then differ. The counts drawn must not.
    chex.assert_trees_all_close(learner.estimate(rest.state), learner.estimate(whole.state), rtol=1e-5, atol=1e-7)
    chex.assert_trees_all_close(rest.loss, whole.loss[6:], rtol=5e-3)


def stored(name, build):
    """A learner, and its state after 12 episodes from a file of format 2, which must hold the same policy."""
    learner, path = build(np.ones(5) / 5, 4, 3), Path(__file__).parents[1] / "stored" / "v2" / f"{name}.safetensors"
    state = mc.load(path, like=jax.eval_shape(learner.init, KEY))
    np.testing.assert_array_equal(learner.policy(state), mc.load_extra(path)["policy"])
    return learner, state


def test_a_version_2_file_of_master_opens():
    learner, state = stored("master", functools.partial(mc.master, episodes=16, bonus=0.5))
    np.testing.assert_allclose(learner.estimate(state).sum(-1), 1, atol=1e-5)


@pytest.mark.slow
def test_a_version_2_file_opens_with_its_policy_and_goes_on():
    learner, state = stored("exploring", mc.exploring_metacurl)
    after, info = learner.update(state, at(WORLD.objectives, 0), at(paths(), 0))
    before, now = (jax.jit(functools.partial(mc.knowledge, learner))(own).visits.sum() for own in (state, after))
    assert not info.skipped
    assert (info.ages.max(), before > 100, now > before) == (13, True, True)


def test_a_changed_field_is_printed_and_does_not_change_what_a_state_records():
    preset, window = mc.exploring_metacurl(*STRUCTURE), learners.TransitionWindow(blocks=4)
    assert learners.build(learners.support_mdp(*STRUCTURE), learners.Exploring()) == preset
    assert repr(preset).endswith("), stationary=False)")
    estimator = learners.KernelEstimator(changes=learners.RowChangePoints(base_hazard=0.5))
    ensemble, costs = learners.Ensemble(mc.experts.lean(), estimator), learners.CostEstimator(step_memory=8.0)
    master = learners.Master(learners.OptimisticReplan(1.0, min_visits=2.0), 12, failure_probability=0.5)
    cases = [
        (preset, learners.Exploring(ensemble), "estimator=KernelEstimator(changes=RowChangePoints(base_hazard=0.5))"),
        (preset, learners.Exploring(costs=costs), "costs=CostEstimator(step_memory=8)"),
        (preset, learners.Exploring(bonus=learners.ExplorationBonus(width=2.0)), "bonus=ExplorationBonus(width=2)"),
        (mc.posterior_sampling(*STRUCTURE), learners.PosteriorSampling(estimator=window), "blocks=4"),
        (mc.master(*STRUCTURE, episodes=12, bonus=1), master, "min_visits=2, failure_probability=0.5"),
    ]
    for usual, algorithm, text in cases:
        changed = learners.build(usual.mdp, algorithm)
        assert repr(changed) == f"{repr(usual)[:-1]}, {text})"
        assert changed.algorithm.config(usual.mdp) == usual.algorithm.config(usual.mdp)


@pytest.mark.parametrize(
    ("algorithm", "message"),
    [
        (lambda: learners.Exploring(learners.Ensemble()), "expected an Ensemble with a KernelEstimator"),
        (lambda: learners.RowChangePoints(event_shares=(0.1, 0.5, 0.9)), "event_shares: got 3"),
        (lambda: learners.PosteriorSampling(estimator=learners.KernelEstimator()), "TransitionWindow"),
        (lambda: learners.PosteriorSampling(estimator=learners.TransitionWindow(blocks=0)), "blocks: got 0"),
        (lambda: learners.Master(learners.OptimisticReplan(1, estimator=learners.TransitionWindow(3)), 8), "no window"),
    ],
)
def test_parts_that_do_not_fit_are_refused(algorithm, message):
    with pytest.raises(ValueError, match=message):
        learners.build(learners.support_mdp(*STRUCTURE), algorithm())


@pytest.mark.slow
def test_it_lowers_for_accelerators_with_no_host_callback(learner):
    assert_portable(lambda key: mc.simulate(learner, key, WORLD, 2, forecasts=WORLD.objectives).loss, KEY)


def test_a_state_does_not_pass_between_the_two_models_of_the_steps():
    state = jax.eval_shape(mc.exploring_metacurl(*STRUCTURE, stationary=True).init, KEY)
    with pytest.raises(ValueError, match="its stationary is True, expected False"):
        mc.exploring_metacurl(*STRUCTURE).update(state, at(WORLD.objectives, 0), at(paths(), 0))


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"window": 0}, "window: got 0"), ({"window": 2.5}, "window: got dtype"), ({"bonus": -1}, "bonus: got -1")],
)
def test_a_baselines_bad_setting_is_refused(setting, message):
    with pytest.raises(ValueError, match=message):
        mc.optimistic_replan(*STRUCTURE, **{"bonus": 1} | setting)


def test_optimism_is_value_iteration_on_the_frequencies_less_a_bonus():
    learner = mc.optimistic_replan(*STRUCTURE[:4], bonus=0.7, window=5, stationary=True)
    policy = learner.policy(mc.run(learner, KEY, mc.objectives.linear(COSTS), paths()).state)
    (states, actions, _), counts, value = at(paths(), slice(-5, None)), np.zeros((5, 3, 5)), np.zeros(5)
    np.add.at(counts, (states[:, :-1], actions, states[:, 1:]), 1)
    visits = counts.sum(-1)
    law = np.where(visits[..., None] > 0, counts / np.maximum(visits, 1)[..., None], 0.2)
    for step in (3, 2, 1, 0):
        bonus = 0.7 * (3 - step) / 4 / np.sqrt(np.maximum(visits, 0.5))
        q = np.where(MDP.allowed[step], COSTS[-1, step] - bonus + law @ value, np.inf)
        value = q.min(1)
        np.testing.assert_array_equal(policy[step], q == value[:, None])


@pytest.mark.slow
def test_logged_trajectories_are_replayed_by_every_driver(tmp_path):
    learner = EXPLORERS["bonus_md_curl"](*STRUCTURE)
    state = learner.init(KEY)
    for episode in range(12):
        state, _ = learner.update(state, at(WORLD.objectives, episode), at(paths(), episode))
    resumed = mc.run_resumable(learner, KEY, WORLD.objectives, paths(), path=tmp_path / "run", every=6)
    many = mc.run_many(
        learner, jax.random.split(KEY), WORLD.objectives, jax.tree.map(lambda a: np.stack([a, a]), paths())
    )
    for policy in (learner.policy(resumed.state), *learner.policy(many.state)):
        np.testing.assert_allclose(policy, learner.policy(state), atol=1e-5)


@pytest.mark.slow
def test_masters_tests_fire_only_far_below_their_published_thresholds():
    world = uncharted.river(256, 1, states=4, horizon=10)

    @jax.jit
    def alarms(tolerance):
        learner = mc.master(world.mdp.initial, 10, 2, episodes=256, bonus=0.5, tolerance=tolerance, stationary=True)
        return jnp.sum(mc.simulate(learner, KEY, world).info.ages[1:, 0] == 1)

    assert alarms(1.0) == 0
    assert alarms(1e-4) > 0


@pytest.mark.slow
def test_it_tells_a_change_of_all_rows_from_one_of_few_and_recovers_from_both():
    world = uncharted.sparse(450, 2, states=10, horizon=10, convex=True, seed=7)
    learner = explorer_for(world)
    result = mc.simulate(learner, KEY, world, 5, record=lambda state: mc.knowledge(learner, state))
    known, regret = result.records, regrets(world, result).reshape(3, 150)
    assert known.events[150] == 0 < known.events[153]
    assert known.share[299] > 0.8
    assert known.steps_differ[np.r_[100:150, 250:300, 400:450]].max() < 0.05
    moved, kept = (world.noise[300] != world.noise[299]).any(-1), known.visits[320] > known.visits[299]
    busy = known.visits[299] > 50
    assert kept[busy & ~moved].mean() > 0.8 > 0.2 > kept[busy & moved].mean()
    # A change of few rows costs little at first, so less of its regret can go.
    assert (regret[:, 100:].mean(1) < np.array([0.02, 0.15, 0.4]) * regret[:, :5].mean(1)).all()
    used = known.visits[-1] > 200
    assert np.abs(learner.estimate(result.state) - world.noise[-1][None])[:, used].max() < 0.15


@pytest.mark.slow
def test_it_learns_that_the_steps_differ():
    steps = [uncharted.sparse(300, 0, states=5, actions=2, horizon=4, seed=seed) for seed in range(4)]
    world = mc.Scenario(steps[0].mdp, np.stack([step.noise for step in steps], 1), steps[0].objectives)
    learner = explorer_for(world)
    result = mc.simulate(learner, KEY, world, 3)
    assert mc.knowledge(learner, result.state).steps_differ > 0.99
    often = np.asarray(mc.occupancy(world.mdp, world.noise[0], learner.policy(result.state))) > 0.2
    assert np.abs(learner.estimate(result.state) - world.noise[0])[often].max() < 0.15
    assert regrets(world, result)[-100:].mean() < 0.01


@pytest.mark.slow
def test_it_finds_a_shortcut_that_its_policy_never_passes_because_it_seeks_changes():
    world = uncharted.shortcut(1200, states=10, horizon=14)
    learner = explorer_for(world, stationary=True)
    optimal = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives)

    @jax.jit
    def play(algorithm, key):
        return mc.simulate(learners.build(learner.mdp, algorithm), key, world).loss - optimal

    no_search, extra = eqx.tree_at(lambda own: own.bonus.favourable_change, learner.algorithm, 0.0), 0
    for seed in range(3):
        regret = np.asarray(play(learner.algorithm, jax.random.key(seed)))
        assert np.median(regret[400:600]) < 0.05
        assert regret[600] > 3
        assert np.median(regret[-100:]) < 0.05
        extra += play(no_search, jax.random.key(seed)).sum() - regret.sum()
    assert extra > 0


@pytest.mark.slow
def test_costs_seen_only_along_the_path_are_learned_at_any_scale():
    world = uncharted.river(300, 0, states=6, horizon=15)
    learner = explorer_for(world, stationary=True)
    optimum = mc.regret.optimal_losses(world.mdp, world.noise, world.objectives)[0]
    for scale in (1.0, 1e-3, 1e3):
        result = mc.simulate(
            learner, KEY, mc.Scenario(world.mdp, world.noise, scale * world.objectives), path_costs=True
        )
        assert np.median(result.loss[-100:]) / scale < 0.98 * optimum < 0
        assert float(mc.knowledge(learner, result.state).costs[0, -1].min()) == pytest.approx(-scale, rel=0.01)


@pytest.mark.slow
def test_a_hostile_objective_is_hedged_and_a_forecast_of_it_is_used():
    world = uncharted.sparse(200, 0, states=5, actions=2, horizon=4)
    sides = [mc.objectives.linear(np.tile(np.roll([1.0, 0], side), (5, 1))) for side in (0, 1)]
    world = mc.Scenario(world.mdp, world.noise, mc.scenarios.adversarial(sides, 200))
    learner = explorer_for(world, stationary=True)
    assert mc.simulate(learner, KEY, world).loss[100:].mean() < 2.2  # Answering the last one costs 4.
    assert mc.simulate(learner, KEY, world, forecasts=world.objectives).loss[100:].mean() < 0.05


@pytest.mark.slow
def test_a_cost_of_the_last_state_alone_is_explored_as_a_bandit():
    mdp, chances = mc.MDP(np.broadcast_to([0, 1], (2, 3, 2)), [1.0, 0], 1), np.array([0.5, 0.7, 0.5])
    law = np.broadcast_to(np.stack([1 - chances, chances], 1), (600, 2, 3, 2))
    world = mc.Scenario(mdp, law, mc.scenarios.constant(mc.objectives.terminal([0.0, -1]), 600))
    learner = explorer_for(world, stationary=True)
    late = [mc.simulate(learner, jax.random.key(seed), world).loss[-100:].mean() for seed in range(8)]
    assert np.mean(late) < -0.66


@pytest.mark.slow
def test_one_state_action_and_step_with_no_cost():
    learner = mc.exploring_metacurl([1.0], horizon=1, actions=1)
    state, seen = learner.init(KEY), mc.Trajectory(np.zeros(2, int), np.zeros(1, int), None)
    for _ in range(3):
        state, info = learner.update(state, mc.objectives.along_path([0.0]), seen)
        assert not info.skipped
    chex.assert_tree_all_finite(state)
    with pytest.raises(ValueError, match="costs: got shape"):
        learner.update(state, mc.objectives.along_path([0.0, 1.0]), seen)


@pytest.mark.slow
def test_its_derivative_by_the_costs_and_the_settings_agrees_with_finite_differences(x64):
    learner = mc.exploring_metacurl(np.ones(5) / 5, *STRUCTURE[1:], stationary=True)
    seen, direction = at(paths(), slice(3)), np.random.default_rng(1).normal(size=MDP.shape)

    def loss(size):
        objectives = mc.objectives.linear(COSTS[:3] + size * direction[None]) + mc.objectives.entropy()
        # In a row that has not changed, a return to its former law gains 0 up to rounding. The loss jumps at that tie.
        parts = learner.algorithm.estimator, learners.ExplorationBonus(return_rate=0.0)
        estimator, bonus = jax.tree.map(lambda setting: setting * (1 + size), parts)
        algorithm = learners.Exploring(learners.Ensemble(mc.experts.lean(), estimator), bonus)
        return mc.run(learners.build(learner.mdp, algorithm), KEY, objectives, seen).info.loss.sum()

    with_slope = jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(with_slope(0.0)[1], (with_slope(1e-6)[0] - with_slope(-1e-6)[0]) / 2e-6, rtol=1e-3)


@pytest.mark.slow
def test_ten_thousand_states_with_ten_successors_fit_in_4_gb():
    states, rng = 10_000, np.random.default_rng(0)
    learner = mc.exploring_metacurl(np.eye(1, states)[0], 40, 4, support=rng.integers(states, size=(states, 4, 10)))
    seen = mc.Trajectory(np.zeros(41, int), np.full(40, -1), None)
    arguments = jax.eval_shape(learner.init, KEY), mc.objectives.state_cost(rng.random(states)), seen
    memory = jax.jit(learner.update).lower(*arguments).compile().memory_analysis()
    assert memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes < 3e9
