"""`discretise`, against a dense kernel that NumPy interpolates."""

import dataclasses
import itertools
import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from tests.problems import noise_for, policy_for
from tests.reference import Model

GRID, DRAWS = np.array([0.0, 1.0, 2.5, 3.0, 5.0, 8.0]), np.array([0.0, 0.3, 1.1])
START, SIZES = np.array([0, 0.2, 0.3, 0.5, 0, 0]), {"horizon": 4, "actions": 2, "outcomes": 3}


def tank(n, x, a, e, kept=0.7):
    return kept * x + 1.2 + a - jnp.asarray(DRAWS)[e]


def swirl(n, x, a, e):
    return 0.5 * jnp.roll(x, 1) + 0.1 * n + 0.2 * a + 0.05 * e * x


def dense(f, axes, horizon, actions, outcomes):
    """`[N,X,A,E,X]`. A hat function of each coordinate gives its share."""
    points = list(itertools.product(*axes))
    kernel = np.zeros((horizon, len(points), actions, outcomes, len(points)))
    for n, x, a, e in np.ndindex(kernel.shape[:-1]):
        after = np.atleast_1d(f(n, np.squeeze(points[x]), a, e))
        hats = [[np.interp(own, axis, hat) for hat in np.eye(len(axis))] for own, axis in zip(after, axes, strict=True)]
        kernel[n, x, a, e] = [math.prod(shares) for shares in itertools.product(*hats)]
    return kernel


def model_of(mdp):
    return Model(np.zeros((*mdp.shape[1:], 1), int), mdp.initial, mdp.horizon, np.asarray(mdp.allowed))


@pytest.mark.parametrize("coordinates", [1, 2, 3])
def test_the_passes_and_the_costs_of_next_states_agree_with_a_dense_kernel(coordinates):
    axes = [np.array([0, 0.4, 1.5]), np.array([0, 1.5]), np.array([0, 1, 1.5])][:coordinates]
    start = np.random.default_rng(0).dirichlet(np.ones(math.prod(map(len, axes)))).reshape(*map(len, axes))
    mdp, by_outcome = mc.discretise(swirl, tuple(axes), start, **SIZES), dense(swirl, axes, **SIZES)
    model, policy, cost = model_of(mdp), policy_for(mdp), np.random.default_rng(1).random(mdp.shape)
    assert (mdp.num_outcomes, mdp.next_state.shape[-1]) == (3, 3 * 2**coordinates)
    for noise in (noise_for(mdp), noise_for(mdp, axes=4)):
        kernel = np.einsum("nxaey,nxae->nxay", by_outcome, noise if noise.ndim == 4 else noise[:, None, None])
        mu = model.occupancy(kernel, policy)
        np.testing.assert_allclose(mc.occupancy(mdp, noise, policy), mu, atol=1e-6)
        stepped = mc.mirror_step(mdp, noise, policy, cost, 2.0)
        np.testing.assert_allclose(stepped, model.mirror_step(kernel, policy, cost, 2.0), atol=1e-5)
    following = np.einsum("nxa,nxay->ny", mu, kernel)
    late = mc.objectives.next_state_cost(cost[..., 0]) + mc.objectives.terminal(cost[0, :, 1])
    expected = (following * cost[..., 0]).sum() + following[-1] @ cost[0, :, 1]
    assert mc.objectives.expected(late, mdp, noise)(mu) == pytest.approx(expected, rel=1e-5)


def test_the_mean_follows_the_continuous_system_and_so_does_its_derivative():
    law, policy = np.array([0.5, 0.3, 0.2]), np.tile([0.25, 0.75], (4, 6, 1))

    def on_the_grid(kept):
        mdp = mc.discretise(lambda *row: tank(*row, kept), GRID, START, **SIZES)
        return mc.occupancy(mdp, law, policy)[-1].sum(1) @ mdp.points

    def exact(kept):
        return kept**3 * (START @ GRID) + (1 + kept + kept**2) * (1.95 - law @ DRAWS)

    for transform in (jax.value_and_grad, lambda f: jax.jit(jax.value_and_grad(f))):
        np.testing.assert_allclose(transform(on_the_grid)(0.7), jax.value_and_grad(exact)(0.7), rtol=1e-5)
    assert np.isnan(jax.jit(on_the_grid)(0.9))
    with pytest.raises(ValueError, match="leaves the grid"):
        jax.grad(on_the_grid)(0.9)


@pytest.mark.parametrize(
    "f",
    [
        lambda n, x, a, e: 0.7 * x + 1.2 + a - DRAWS[e],
        lambda n, x, a, e: 0.7 * x + (2.2 if a else 1.2) - {0: 0.0, 1: 0.3, 2: 1.1}[e],
        lambda n, x, a, e: min(0.7 * x, 100) + 1.2 + a - DRAWS[e],
    ],
)
def test_plain_python_gives_the_same_table_with_no_axis_of_steps(f):
    ours, traced = (mc.discretise(own, GRID, START, **SIZES) for own in (f, tank))
    assert ours.next_state.shape == traced.next_state.shape == (6, 2, 6)
    after = [(own.weights * GRID[own.next_state]).reshape(6, 2, 3, 2).sum(-1) for own in (ours, traced)]
    np.testing.assert_allclose(*after, atol=1e-6)


def test_a_plain_function_may_change_its_argument():
    def fill(n, x, a, e):
        x[0] += 0.25 if x[0] < 1 else 0
        return x

    mdp = mc.discretise(fill, ([0, 1], [0, 1]), np.eye(4)[0], horizon=2, actions=1, outcomes=1)
    assert mdp.points.tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]] and mdp.weights[0, 0].tolist() == [0.75, 0, 0.25, 0]


@pytest.mark.slow
def test_agents_and_replanning_follow_the_shares():
    mdp = mc.discretise(lambda n, x, a, e: tank(n, x, a, e) * [1, 0.3, 0.9, 0.5][n], GRID, START, **SIZES)
    law, policy, cost = noise_for(mdp), policy_for(mdp), np.random.default_rng(0).random(mdp.shape)
    fleet = mc.play_fleet(jax.random.key(0), mdp, law, policy, 40_000)
    np.testing.assert_allclose(fleet.occupancy, mc.occupancy(mdp, law, policy), atol=0.01)
    np.testing.assert_allclose(fleet.counts / 40_000, law, atol=0.01)
    kernel = np.einsum(
        "nxaey,ne->nxay", dense(lambda n, *row: tank(n, *row) * [1, 0.3, 0.9, 0.5][n], [GRID], **SIZES), law
    )
    rest = mc.solve_from(mdp, law, mc.objectives.linear(cost), 1, START)
    later = Model(np.zeros((6, 2, 1), int), START, 3)
    assert rest.value == pytest.approx(later.optimal_value(kernel[1:], cost[1:]), abs=1e-4)


def test_leaving_the_grid_is_an_error_unless_it_is_forbidden_or_clipped():
    def climb(n, x, a, e):
        return x + 2 * a

    with pytest.raises(ValueError, match=r"from state 5 \(x = 8\), action 1 with outcome 0 at step 0 .* to 10\."):
        mc.discretise(climb, GRID, START, **SIZES)
    forbidden = mc.discretise(climb, GRID, START, **SIZES, allowed=GRID[:, None] + [0, 2] <= 8)
    assert np.isfinite(forbidden.weights).all()
    clipped = mc.discretise(climb, GRID, np.eye(6)[5], **SIZES, clip=True)
    np.testing.assert_allclose(mc.occupancy(clipped, [1, 0, 0], clipped.uniform_policy())[:, 5].sum(1), 1)
    with pytest.raises(ValueError, match="to nan"):
        mc.discretise(lambda n, x, a, e: jnp.sqrt(x - 1), GRID, START, **SIZES, clip=True)
    tenths = np.linspace(0, 0.7, 8)  # 0.6 + 0.1 is above 0.7, by a rounding.
    mc.discretise(
        lambda n, x, a, e: x + 0.1 * a, tenths, np.eye(8)[0], **SIZES, allowed=tenths[:, None] + [0, 0.1] < 0.75
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"grid": GRID[::-1]}, "grid: it has 8 and then 5, expected it sorted"),
        ({"grid": (GRID, [0, 0, 1])}, r"grid\[1\]: it has 0 and then 0"),
        ({"grid": [0, np.nan]}, "grid: entry"),
        ({"grid": np.ones((2, 3))}, "give a tuple"),
        ({"grid": (GRID,) * 4}, "at most 3"),
        ({"grid": (np.arange(1000),) * 3}, "over the limit"),
        ({"initial": [0.5, 0.5]}, "initial: got shape"),
        ({"f": lambda n, x, a, e: (x, x)}, r"f: it gave shape \[2\], expected 1"),
        ({"f": GRID}, "f: got ndarray"),
        ({"actions": 0}, "actions: got 0"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        mc.discretise(**{"f": tank, "grid": GRID, "initial": START, **SIZES} | change)


@pytest.mark.slow
def test_it_can_be_edited_and_batched_but_not_exported_as_a_plain_table():
    mdps = [mc.discretise(lambda *row, kept=kept: tank(*row, kept), GRID, START, **SIZES) for kept in (0.5, 0.7)]
    law, policy = np.array([0.5, 0.3, 0.2]), np.tile([1.0, 0], (4, 6, 1))
    batch = jax.vmap(lambda mdp: mc.occupancy(mdp, law, policy))(mc.MDP.stack(mdps))
    lazy = dataclasses.replace(mdps[1], allowed=np.tile([True, False], (6, 1)))
    np.testing.assert_allclose(batch[1], mc.occupancy(lazy, law, lazy.uniform_policy()), atol=1e-6)
    assert not np.allclose(*batch, atol=0.01)
    with pytest.raises(ValueError, match="tree_at cannot replace"):
        eqx.tree_at(lambda mdp: mdp.weights, lazy, lazy.weights)
    with pytest.raises(ValueError, match="from discretise"):
        mc.to_gymnasium(lazy, law)


@pytest.mark.slow
@pytest.mark.parametrize("build", [mc.adaptive_metacurl, mc.replan, lambda mdp: mc.metacurl(mdp, 60)])
def test_it_is_learned_from_the_outcomes(build, tmp_path):
    mdp, key, law = mc.discretise(tank, GRID, START, **SIZES), jax.random.key(0), np.array([0.1, 0.1, 0.8])
    objective = mc.objectives.tracking(np.outer(GRID, [1, 1]), 2.7)
    world = mc.Scenario(mdp, mc.scenarios.constant(law, 60), mc.scenarios.constant(objective, 60))
    learner = build(mdp)
    result = mc.run(learner, key, world.objectives, world.observe(key, 200), world.noise)
    best = mc.solve(mdp, law, objective).value
    assert result.loss[-1] - best < 0.1 * (result.loss[0] - best)
    np.testing.assert_allclose(learner.estimate(result.state).reshape(-1, 3).mean(0), law, atol=0.02)
    mc.save(tmp_path / "state", result.state)
    other = build(mc.discretise(lambda *row: tank(*row, 0.69), GRID, START, **SIZES))
    with pytest.raises(ValueError, match="dynamics"):
        mc.load(tmp_path / "state", like=other.init(key))
