"""`mixed_fleet`, against its kinds taken one by one, and against CVXPY."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import metacurl_jax as mc
from metacurl_jax.envs.charging import Charger
from tests import convex
from tests.problems import cell, noise_for, policy_for, random_mdp
from tests.reference import Model

KEY = jax.random.key(0)
# The first and the last have one shape, and so are one group that is not in a row.
KINDS = [
    random_mdp("sparse", 0, states=4, actions=2, outcomes=2),
    random_mdp("varying", 1, states=5, actions=3, outcomes=3),
    random_mdp("sparse", 2, states=4, actions=2, outcomes=2),
]
SHARES = np.array([0.2, 0.5, 0.3])
FLEET = mc.mixed_fleet(KINDS, SHARES)
NOISE = tuple(noise_for(kind, seed, axes) for kind, seed, axes in zip(KINDS, range(3), (1, 2, 2), strict=True))
FEATURES = [np.random.default_rng(seed).normal(size=kind.shape[1:]) for seed, kind in enumerate(KINDS)]
OBJECTIVE = mc.objectives.tracking(FLEET.join(FEATURES), np.array([0.9, -0.9, 0.0, 0.6]))


def odd_kinds():
    """Every layout of the routes: junctions, none, a matrix, a dense kernel, and shares between grid points."""
    charger, everywhere = Charger(max_need=4, max_slack=3).mdp(), np.tile(np.arange(3), (3, 2, 1))
    return [
        random_mdp("shared"),
        mc.MDP(charger.next_state, charger.initial, 4, charger.allowed),
        random_mdp("sparse", outcomes=1),
        mc.MDP(everywhere, [0.5, 0.5, 0], 4),
        mc.discretise(lambda n, x, a, e: (x + a + e) / 2, [0, 1, 2], [1, 0, 0], horizon=4, actions=2, outcomes=2),
    ]


@pytest.mark.parametrize(
    ("build", "axes"),
    [
        (lambda: KINDS, (1, 2, 1)),
        (odd_kinds, (2,) * 5),
        pytest.param(odd_kinds, (1, 2, 2, 4, 4), marks=pytest.mark.slow),
    ],
)
def test_the_passes_treat_each_kind_as_if_it_were_alone(build, axes):
    kinds, rng = build(), np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(len(kinds)))
    fleet, policies = mc.mixed_fleet(kinds, shares), [policy_for(kind) for kind in kinds]
    noise = tuple(noise_for(kind, seed, own) for seed, (kind, own) in enumerate(zip(kinds, axes, strict=True)))
    costs, ends = [rng.random(kind.shape) for kind in kinds], [rng.random(kind.num_states) for kind in kinds]
    outcomes = [rng.random((*kind.shape[1:], kind.num_outcomes)) for kind in kinds]

    def late(end, outcome):
        return (
            mc.objectives.terminal(end) + 2 * mc.objectives.next_state_cost(end) + mc.objectives.outcome_cost(outcome)
        )

    @jax.jit
    def passes(mdp, noise, policy, cost, late):
        mu = mc.occupancy(mdp, noise, policy)
        return mu, mc.mirror_step(mdp, noise, policy, cost, 1.5), mc.objectives.expected(late, mdp, noise)(mu)

    together = late(fleet.join(ends, axis=-1), fleet.join(outcomes, axis=-3))
    mu, stepped, value = passes(fleet, noise, fleet.join(policies), fleet.join(costs), together)
    alone = list(map(passes, kinds, noise, policies, costs, map(late, ends, outcomes)))
    for share, own, own_mu, own_step in zip(shares, alone, fleet.split(mu), fleet.split(stepped), strict=True):
        np.testing.assert_allclose(own_mu, share * own[0], atol=1e-6)
        np.testing.assert_allclose(own_step, own[1], atol=1e-5)
    assert value == pytest.approx(shares @ [own[2] for own in alone], rel=1e-5)
    np.testing.assert_allclose(mc.occupancy(fleet, noise, fleet.join(policies)), mu, atol=1e-6)


def optimum(shares, cap=np.inf):
    flows = [convex.flow(kind, law) for kind, law in zip(KINDS, NOISE, strict=True)]
    load = sum(
        share * cp.reshape(mu, (4, -1), order="C") @ features.ravel()
        for share, (mu, _), features in zip(shares, flows, FEATURES, strict=True)
    )
    limits = [limit for _, own in flows for limit in own] + ([load <= cap] if cap < np.inf else [])
    return cp.Problem(cp.Minimize(cp.sum_squares(load - np.array([0.9, -0.9, 0.0, 0.6])) / 2), limits).solve(
        cp.CLARABEL
    )


@pytest.mark.slow
def test_the_kinds_share_one_objective_and_one_limit():
    cap = mc.constraints.load_cap(FLEET.join(FEATURES), 0.1)
    best = mc.solve(FLEET, NOISE, OBJECTIVE, constraints=[cap])
    assert best.converged and best.value == pytest.approx(optimum(SHARES, 0.1), abs=1e-3)
    assert best.value > optimum(SHARES) + 0.01


@pytest.mark.slow
def test_the_optimum_differentiates_by_the_shares():
    slope = jax.grad(lambda shares: mc.solve(mc.mixed_fleet(KINDS, shares), NOISE, OBJECTIVE).value)(SHARES)
    move = np.array([1e-3, -1e-3, 0])
    assert slope @ move == pytest.approx((optimum(SHARES + move) - optimum(SHARES - move)) / 2, rel=0.02)


@pytest.mark.slow
def test_replanning_goes_on_from_each_kinds_states():
    costs = [np.random.default_rng(at).random(kind.shape) for at, kind in enumerate(KINDS)]
    rest, expected = mc.solve_from(FLEET, NOISE, mc.objectives.linear(FLEET.join(costs)), 2, FLEET.initial), 0
    for share, kind, law, cost in zip(SHARES, KINDS, NOISE, costs, strict=True):
        whole = Model.of(kind)
        expected += share * Model(whole.g[2:], whole.initial, 2, whole.allowed[2:]).optimal_value(
            whole.kernel(law)[2:], cost[2:]
        )
    assert rest.value == pytest.approx(expected, abs=1e-4)


def test_agents_keep_their_kind_and_are_counted_by_it():
    policy, agents = policy_for(FLEET), 60_000
    played = mc.play_fleet(KEY, FLEET, NOISE, policy, agents)
    np.testing.assert_allclose(played.occupancy, mc.occupancy(FLEET, NOISE, policy), atol=0.006)
    for share, law, counts in zip(SHARES, NOISE, played.counts, strict=True):
        np.testing.assert_allclose(counts / agents, share * np.broadcast_to(law, counts.shape), atol=0.006)
    path = mc.rollout(KEY, FLEET, NOISE, policy)
    kind = np.searchsorted([4, 9], path.states[0], side="right")
    assert [bool((own >= 0).all()) for own in path.noise] == [at == kind for at in range(3)]
    own, first = Model.of(KINDS[kind]), [0, 4, 9][kind]
    np.testing.assert_array_equal(
        own.g[range(4), path.states[:-1] - first, path.actions, path.noise[kind]], path.states[1:] - first
    )


def test_each_kind_is_estimated_from_its_own_observations(tmp_path):
    learner, seen = mc.greedy_md_curl(FLEET, 0.5), ([1, 1, 0, -1], np.tile([1, 3, 0], (4, 1)), [0, 0, 1, 1])
    state, info = learner.update(learner.init(KEY), OBJECTIVE, seen)
    expected = [[0, 1], [0, 1], [1, 0], [0.5, 0.5]], np.tile([0.25, 0.75, 0], (4, 1)), np.eye(2)[[0, 0, 1, 1]]
    mc.save(tmp_path / "state", learner.skip(state))
    loaded = mc.load(tmp_path / "state", like=pickle.loads(pickle.dumps(learner)).init(KEY))
    for law, own in zip(learner.estimate(loaded), expected, strict=True):
        np.testing.assert_allclose(law, own)
    assert not info.skipped
    assert jax.jit(learner.update)(state, OBJECTIVE, (np.array([2, 0, 0, 0]), seen[1], np.array(seen[2])))[1].skipped
    swapped = mc.greedy_md_curl(mc.mixed_fleet(KINDS[::-1], SHARES), 0.5)
    with pytest.raises(ValueError, match="dynamics"):
        mc.load(tmp_path / "state", like=swapped.init(KEY))


def test_split_and_join_undo_each_other():
    table = FLEET.join([1.0, [2.0, 3, 4], np.full((4, 4, 2), 5.0)])
    assert table.shape == FLEET.shape and table[3, [0, 4, 12]].tolist() == [[1, 1, 0], [2, 3, 4], [5, 5, 0]]
    np.testing.assert_array_equal(FLEET.join(FLEET.split(table)), table)
    np.testing.assert_allclose([part.sum() for part in FLEET.split(FLEET.initial)], SHARES, rtol=1e-6)
    np.testing.assert_allclose(FLEET.shares, SHARES, rtol=1e-6)
    for ours, given in zip(FLEET.kinds, KINDS, strict=True):
        np.testing.assert_array_equal(ours.next_state, given.next_state)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mc.mixed_fleet([KINDS[0], cell(2)], [0.5, 0.5]), "entry 1 has a horizon of 1, expected 4"),
        (lambda: mc.mixed_fleet(KINDS, [0.5, 0.5, 0.5]), "shares: sums to 1.5"),
        (lambda: mc.mixed_fleet(KINDS, [1.5, -0.5, 0]), "shares: entry"),
        (lambda: mc.mixed_fleet(KINDS, [0.5, 0.5]), "shares: got shape"),
        (lambda: mc.mixed_fleet([], []), "one MDP or more"),
        (lambda: mc.mixed_fleet([FLEET], [1.0]), "neither a batch nor a fleet"),
        (lambda: mc.mixed_fleet([KINDS[0], random_mdp("pinned")], [0.5, 0.5]), r"start \[X,A\]"),
        (lambda: mc.solve(FLEET, NOISE[:2], OBJECTIVE), "noise: got 2 entries, expected a tuple with one for each"),
        (lambda: mc.solve(FLEET, NOISE[0], OBJECTIVE), "noise: got one array of shape"),
        (lambda: mc.solve(FLEET, (NOISE[0],) * 3, OBJECTIVE), "noise of kind 1: got shape"),
        (lambda: mc.solve(FLEET, (*NOISE[:2], [0.5, 0.6]), OBJECTIVE), "noise of kind 2: .*sums to 1.1"),
        (lambda: mc.run(mc.replan(FLEET), KEY, OBJECTIVE, np.zeros((3, 4), int)), "observed: got one array"),
        (lambda: mc.run(mc.replan(FLEET), KEY, OBJECTIVE, [np.full((3, 4), 2)] * 3), "observed of kind 0: entry"),
        (lambda: mc.simulate(mc.replan(mc.mixed_fleet(KINDS[1:] + KINDS[:1], SHARES)), KEY, days(2)[0]), "built for"),
        (lambda: mc.MDP.stack([FLEET, FLEET]).shares, "a batch of fleets"),
        (lambda: FLEET.join([0, [1, 2], 0]), "parts: kind 1 has shape"),
        (lambda: FLEET.split(np.zeros((4, 13))), "table: got shape"),
        (lambda: mc.estimators.empirical().bind(FLEET), "mixed fleet"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def days(count):
    noise = mc.scenarios.constant(NOISE, count)
    return mc.Scenario(FLEET, noise, mc.scenarios.constant(OBJECTIVE, count)), noise


@pytest.mark.parametrize("kinds", [KINDS[:2], KINDS[::2]])
def test_a_scenario_builder_takes_each_episodes_laws_as_a_tuple(kinds):
    fleet, ends = (
        mc.mixed_fleet(kinds, [0.5, 0.5]),
        [tuple(noise_for(kind, seed, 1) for kind in kinds) for seed in (0, 1)],
    )
    world = mc.Scenario(fleet, mc.scenarios.drifting(ends, 3), mc.objectives.entropy())
    np.testing.assert_allclose(world.noise[1], (np.hstack(ends[0]) + np.hstack(ends[1])) / 2)


@pytest.mark.slow
def test_the_variation_is_that_of_the_kind_that_changes_most():
    laws = tuple(np.stack([noise_for(kind, 0), noise_for(kind, 1)]) for kind in KINDS)
    alone = [mc.regret.noise_variation(kind, law).total for kind, law in zip(KINDS, laws, strict=True)]
    assert mc.regret.noise_variation(FLEET, laws).total == pytest.approx(float(max(alone)))


@pytest.mark.slow
@pytest.mark.parametrize(
    "build",
    [
        lambda: mc.metacurl(FLEET, 80),
        lambda: mc.greedy_md_curl(FLEET, 1.0, estimator=mc.estimators.known(NOISE)),
        lambda: mc.online_mirror_descent(FLEET, 1.0, estimator=mc.estimators.adaptive()),
        lambda: mc.frank_wolfe(FLEET),
        lambda: mc.policy_gradient(FLEET, optax.adam(0.2)),
    ],
)
def test_every_learner_nears_the_optimum(build):
    (world, noise), best = days(80), optimum(SHARES)
    loss = mc.run(build(), KEY, world.objectives, world.observe(KEY, 50), noise).loss
    assert -1e-5 < loss[-1] - best < 0.25 * (loss[0] - best)


@pytest.mark.slow
def test_the_default_learner_steers_agents_within_a_limit(tmp_path):
    world, cap = days(60)[0], mc.constraints.load_cap(FLEET.join(FEATURES), 0.1)
    learner = mc.adaptive_metacurl(FLEET, constraints=[cap], delay=1)
    result = mc.simulate(learner, KEY, world, agents=2000, keep_policies=True)
    assert result.loss[-1] == pytest.approx(optimum(SHARES, 0.1), rel=0.02)
    assert cap(mc.occupancy(FLEET, NOISE, result.policies[-1])).max() < 1e-3
    for law, true in zip(learner.estimate(result.state), NOISE, strict=True):
        np.testing.assert_allclose(law, np.broadcast_to(true, law.shape), atol=0.02)
    assert mc.beliefs(result.state, kind=2).noise_regime == 0
    mc.save(tmp_path / "state", result.state)
    np.testing.assert_array_equal(
        learner.policy(mc.load(tmp_path / "state", like=learner.init(KEY))), learner.policy(result.state)
    )


@pytest.mark.slow
def test_runs_batch_resume_and_differentiate_by_the_shares(tmp_path):
    world, noise = days(6)
    keys, seen = jax.random.split(KEY, 8), world.observe(KEY)

    def losses(shares, seen=seen):
        return mc.run(mc.greedy_md_curl(mc.mixed_fleet(KINDS, shares), 1.0), KEY, world.objectives, seen, noise).loss

    learner, alone, many = mc.greedy_md_curl(FLEET, 1.0), losses(SHARES), jax.vmap(world.observe)(keys)
    resumed = mc.run_resumable(learner, KEY, world.objectives, seen, noise, path=tmp_path / "run", every=3)
    np.testing.assert_allclose(resumed.loss, alone, rtol=1e-5)
    batch = mc.run_many(learner, keys, world.objectives, many, noise).loss
    np.testing.assert_allclose(batch[3], losses(SHARES, world.observe(keys[3])), rtol=1e-4)
    move = np.array([0.01, 0, -0.01])
    slope = jax.grad(lambda shares: losses(shares).sum())(SHARES) @ move
    assert slope == pytest.approx(float((losses(SHARES + move) - losses(SHARES - move)).sum()) / 2, rel=0.01)
    regret = mc.regret.dynamic(alone, FLEET, noise, world.objectives)
    assert regret[-1] == pytest.approx(float(alone.sum()) - 6 * optimum(SHARES), abs=1e-3)


def test_a_program_does_not_grow_with_the_kinds_of_one_shape():
    def operations(count):
        fleet = mc.mixed_fleet([random_mdp(seed=seed) for seed in range(count)], np.full(count, 1 / count))
        learner, counts = mc.greedy_md_curl(fleet, 1.0), jnp.ones((4, fleet.num_outcomes))
        state = jax.eval_shape(learner.init, KEY)
        return jax.jit(learner.update).lower(state, mc.objectives.entropy(), counts).as_text().count("\n")

    assert operations(50) < 1.2 * operations(2)


def test_a_learner_of_ones_own_is_given_a_tuple():
    def update(state, objective, observed):
        return state, [own.sum() for own in observed]

    learner = mc.Learner(lambda key: 0, lambda state: FLEET.uniform_policy(), update, mdp=FLEET)
    seen = mc.simulate(learner, KEY, days(2)[0], agents=100, carry=True).info
    np.testing.assert_array_equal(seen, np.outer(4 * 100 * SHARES, [1, 1]))


@pytest.mark.slow
def test_a_run_differentiates_by_a_parameter_of_one_kinds_physics():
    def loss(kept):
        store = mc.discretise(
            lambda n, x, a, e: kept * (x + a + e), [0, 1, 2], [1, 0, 0], horizon=4, actions=2, outcomes=2
        )
        fleet = mc.mixed_fleet([store, KINDS[0]], [0.6, 0.4])
        objective = mc.objectives.tracking(fleet.join([store.points[:, None], 0]), 0.5)
        objective += mc.objectives.terminal(fleet.join([store.points, 0], axis=-1))
        inputs = mc.scenarios.constant(objective, 3), (np.zeros((3, 4), int),) * 2, (np.full((3, 2), 0.5),) * 2
        return mc.run(mc.replan(fleet, steps=4), KEY, *inputs).loss.sum()

    both = jax.jit(jax.value_and_grad(loss))
    assert both(0.4)[1] == pytest.approx(float(both(0.401)[0] - both(0.399)[0]) / 0.002, rel=0.01)
