"""An edited MDP fits the programs of the old one, and MDPs of one shape make a batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.core import mdp as mdp_module
from metacurl_jax.envs import charging, grid, water_heaters
from tests import reference
from tests.learning import KEY, at, compilations
from tests.problems import noise_for, policy_for


def from_table(table, horizon=3):
    return mc.MDP(table, np.eye(table.shape[-3])[0], horizon)


def ring(states=30, actions=4, outcomes=6):
    return np.indices((states, actions, outcomes)).sum(0) % states


def dense(states=20, actions=4):
    return np.broadcast_to(np.arange(states), (states, actions, states))


MODELS = {
    "four rooms": lambda: grid.from_text().mdp,
    "charging": lambda: charging.Charger().mdp(),
    "water heaters": lambda: water_heaters.Heater().mdp(),
    "random": lambda: from_table(np.random.default_rng(0).integers(200, size=(200, 4, 3))),
    "dense": lambda: from_table(dense()),
    "steps alike": lambda: from_table(np.stack([ring()] * 3)),
    "tiny": lambda: from_table(ring(6, 2, 2)),
    "no noise": lambda: from_table(ring(outcomes=1)),
}


def edits(mdp, seed=0):
    """MDPs of the same shapes, each with one kind of edit."""
    rng, states = np.random.default_rng(seed), mdp.num_states
    redirected, certain, noisy = (np.array(mdp.next_state) for _ in range(3))
    redirected.flat[rng.integers(redirected.size, size=10)] = rng.integers(states, size=10)
    row = tuple(rng.integers(certain.shape[:-1]))
    certain[row], noisy[row] = 1, rng.integers(states, size=mdp.num_outcomes)
    fewer = np.array(mdp.allowed)
    fewer[rng.choice(np.flatnonzero(fewer.all(-1))), 0] = False
    for table in (redirected, certain, noisy):
        yield mc.MDP(table, mdp.initial, mdp.horizon, mdp.allowed)
    yield mc.MDP(mdp.next_state, rng.dirichlet(np.ones(states)), mdp.horizon, fewer)


def signature(tree):
    """All that decides whether `jit` compiles again, where arrays are arguments and other leaves are constants."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves]


def test_work_follows_the_transitions_that_exist():
    for model, junctions in (("charging", 1), ("four rooms", 104), ("no noise", 0)):
        routes = MODELS[model]()._routes
        assert routes.used == junctions and routes.successors.shape[-1] <= max(12, 2 * junctions)


@pytest.mark.parametrize("model", MODELS)
def test_an_edit_changes_no_shape_and_nothing_static(model):
    def learners(mdp):
        return signature((mc.adaptive_metacurl(mdp), mc.metacurl(mdp, 100)))

    mdp = MODELS[model]()
    assert all(learners(edited) == learners(mdp) for edited in edits(mdp))
    assert all(signature(edited) == signature(mdp) for seed in range(10) for edited in edits(mdp, seed))


def test_walls_can_be_moved_and_added():
    world = grid.from_text()
    moved = grid.from_text(grid.FOUR_ROOMS.replace("##.#####.##", "#.#####.###")).mdp
    blocked = np.isin(world.mdp.next_state, world.state[[1, 3, 8], [2, 8, 3]])
    walled = mc.MDP(np.where(blocked, np.arange(104)[:, None, None], world.mdp.next_state), world.mdp.initial, 40)
    assert signature(moved) == signature(walled) == signature(world.mdp)


def test_a_large_table_whose_steps_are_alike_keeps_one_step_of_routes(monkeypatch):
    monkeypatch.setattr(mdp_module, "_MANY_ENTRIES", 1000)
    alike, unlike = from_table(np.stack([ring()] * 3)), from_table(np.stack([ring(), ring(), ring()[::-1]]))
    assert (len(alike._routes.entry), len(unlike._routes.entry)) == (1, 3)


@pytest.mark.parametrize("model", ["dense", "steps alike"])
@pytest.mark.parametrize("axes", [2, 4])
def test_edited_models_match_the_reference(model, axes):
    mdp = MODELS[model]()
    noise, cost = noise_for(mdp, axes=axes), np.random.default_rng(0).normal(size=mdp.shape)
    for own in (mdp, *edits(mdp)):
        plain, policy = reference.Model.of(own), policy_for(own)
        kernel = plain.kernel(noise)
        np.testing.assert_allclose(mc.occupancy(own, noise, policy), plain.occupancy(kernel, policy), atol=1e-6)
        stepped = mc.mirror_step(own, noise, policy, cost, 0.7)
        np.testing.assert_allclose(stepped, plain.mirror_step(kernel, policy, cost, 0.7), atol=1e-5)


OBJECTIVE = mc.objectives.state_cost(np.cos(np.arange(30))) + mc.objectives.congestion()
NOISE, OBSERVED = np.arange(1, 7) / 21, np.random.default_rng(0).integers(6, size=(4, 3))


@pytest.mark.slow
def test_nothing_compiles_after_an_edit():
    objectives = mc.scenarios.constant(OBJECTIVE, 4)

    def use(mdp):
        learner, policy = mc.greedy_md_curl(mdp, 0.5), policy_for(mdp)
        state = learner.update(learner.init(KEY), OBJECTIVE, OBSERVED[0])[0]
        mc.run(learner, KEY, objectives, OBSERVED, state=state)
        mc.run_many(learner, KEY[None], objectives, OBSERVED[None])
        mc.simulate(learner, KEY, mc.scenarios.Scenario(mdp, np.tile(NOISE, (4, 3, 1)), objectives))
        mc.solve_from(mdp, NOISE, OBJECTIVE, 1, mdp.initial)
        mc.mirror_step(mdp, NOISE, policy, mc.occupancy(mdp, NOISE, policy), 1.0)
        return float(mc.solve(mdp, NOISE, OBJECTIVE).value)

    first = use(from_table(ring()))
    with compilations() as compiled:
        values = [use(edited) for edited in edits(from_table(ring()))]
    assert not compiled and values[-1] != first


def results(mdp):
    learner = mc.metacurl(mdp, 4)
    played = mc.run(learner, KEY, mc.scenarios.constant(OBJECTIVE, 4), OBSERVED, np.tile(NOISE, (4, 1)))
    state = learner.update(learner.init(KEY), OBJECTIVE, OBSERVED[0])[0]
    return mc.solve(mdp, NOISE, OBJECTIVE, tol=1e-6).value, played.loss, learner.policy(state)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["leaves", "stack", "built inside"])
def test_a_batch_of_mdps_gives_the_results_of_each(way):
    mdps = [*edits(from_table(ring()))]
    if way == "leaves":
        batch = jax.vmap(results)(jax.tree.map(lambda *leaves: jnp.stack(leaves), *mdps))
    elif way == "stack":
        mdps.append(from_table(np.random.default_rng(0).integers(30, size=(30, 4, 6))))
        assert signature(mdps[0]) != signature(mdps[-1])
        batch = jax.vmap(results)(mc.MDP.stack(mdps))
    else:
        parts = map(np.stack, zip(*((mdp.next_state, mdp.initial, mdp.allowed) for mdp in mdps), strict=True))
        batch = jax.vmap(lambda table, start, mask: results(mc.MDP(table, start, 3, mask)))(*parts)
    for index, mdp in enumerate(mdps[:4]):
        for found, expected in zip(at(batch, index), results(mdp), strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-5)


def test_stack_gives_a_step_axis_to_the_tables_that_have_none():
    mask = np.arange(4) != np.arange(3)[:, None, None] + np.zeros((30, 1))
    mdps = [mc.MDP(ring(), np.eye(30)[0], 3, mask), from_table(np.stack([ring(), ring()[::-1], ring()]))]
    batch = jax.vmap(lambda mdp: mc.occupancy(mdp, NOISE, mdp.uniform_policy()))(mc.MDP.stack(mdps))
    for found, plain in zip(batch, map(reference.Model.of, mdps), strict=True):
        np.testing.assert_allclose(found, plain.occupancy(plain.kernel(NOISE), plain.uniform), atol=1e-6)


@pytest.mark.parametrize("model", ["dense", "steps alike"])
@pytest.mark.parametrize("axes", [1, 4])
def test_the_derivative_by_the_noise_passes_through_padding_and_matrices(model, axes, x64):
    mdp = next(edits(MODELS[model]()))
    plain, policy = reference.Model.of(mdp), policy_for(mdp)
    noise, other = noise_for(mdp, axes=axes), noise_for(mdp, seed=3, axes=axes)
    cost = np.random.default_rng(0).normal(size=mdp.shape)
    slope = jax.grad(lambda share: (cost * mc.occupancy(mdp, noise + share * (other - noise), policy)).sum())(0.0)
    above, below = (plain.occupancy(plain.kernel(noise + share * (other - noise)), policy) for share in (1e-5, -1e-5))
    assert slope == pytest.approx((cost * (above - below)).sum() / 2e-5, rel=1e-5)
