"""Derivatives against central differences, in float64."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree

import metacurl_jax as mc
from metacurl_jax import objectives
from metacurl_jax.envs import grid
from metacurl_jax.pool import Table, kernel_of, single
from tests.learning import KEY
from tests.problems import noise_for, policy_for, quadratic, random_mdp, stream

pytestmark = pytest.mark.usefixtures("x64")


def directions(parameters):
    """For each parameter, a random direction that moves it alone and keeps its zeros and NaNs."""
    rng = np.random.default_rng(0)
    for name, value in parameters.items():
        moved = np.nan_to_num(value) * rng.normal(size=np.shape(value))
        yield name, {**{key: np.zeros(np.shape(other)) for key, other in parameters.items()}, name: moved}


def central(function, parameters, direction, step):
    up, down = (function(jax.tree.map(lambda p, d, s=s: p + s * d, parameters, direction)) for s in (step, -step))
    return jax.tree.map(lambda a, b: (a - b) / (2 * step), up, down)


def assert_true_gradient(function, parameters, step=1e-6):
    """Returns the names of the parameters that matter."""
    # A Python float has a weak type and its perturbed copy a strong one, for which `jit` would compile again.
    parameters = jax.tree.map(np.asarray, parameters)
    return assert_matches_differences(
        jax.jit(jax.value_and_grad(function)).lower(parameters).compile(), parameters, step
    )


def assert_matches_differences(both, parameters, step=1e-6, atol=1e-8):
    """The same, for a compiled value and gradient."""
    gradient, effective = both(parameters)[1], set()
    chex.assert_tree_all_finite(gradient)
    for name, direction in directions(parameters):
        expected = central(lambda p: both(p)[0], parameters, direction, step)
        assert np.sum(gradient[name] * direction[name]) == pytest.approx(float(expected), rel=1e-5, abs=atol), name
        effective |= {name} if abs(expected) > 1e-7 else set()
    return effective


def assert_true_hessian(function, point, step=1e-5):
    """`jax.hessian`, in one program with the gradient that it is compared with."""
    both = jax.jit(jax.jacfwd(lambda at: (jax.jacrev(function)(at),) * 2, has_aux=True))
    expected = [central(lambda at: both(at)[1], point, axis, step) for axis in np.eye(len(point))]
    np.testing.assert_allclose(both(point)[0], expected, rtol=1e-5, atol=1e-7)


def awkward_mdp():
    """Masked, with a state that the start leaves empty and one that nothing reaches."""
    mdp = random_mdp("varying")
    return mc.MDP(np.minimum(mdp.next_state, 3), [0.5, 0.3, 0.2, 0, 0], allowed=mdp.allowed)


@pytest.mark.parametrize("kind", ["awkward", "pinned"])
@pytest.mark.slow
def test_occupancy_and_mirror_step(kind):
    mdp = awkward_mdp() if kind == "awkward" else random_mdp(kind)
    cost = np.random.default_rng(0).normal(size=mdp.shape)
    noise = noise_for(mdp) * [1, 1, 0] / noise_for(mdp)[:, :2].sum(1, keepdims=True)
    parameters = {"noise": noise, "policy": policy_for(mdp), "cost": cost, "rate": 0.7, "initial": mdp.initial}

    def function(p):
        model = mc.MDP(mdp.next_state, p["initial"], mdp.horizon, mdp.allowed)
        mu = mc.occupancy(model, p["noise"], mc.mirror_step(model, p["noise"], p["policy"], p["cost"], p["rate"]))
        return objectives.entropy()(mu) + jnp.sum(cost * mc.policy_from_occupancy(model, mu))

    assert assert_true_gradient(function, parameters) == set(parameters)


@pytest.mark.parametrize("moving", [("policy", "cost", "rate", "smoothing"), ("noise", "cost")])
def test_the_learners_mirror_step_by_its_own_rule_and_with_a_kernel_that_moves(moving):
    mdp = awkward_mdp()
    cost, weights = np.random.default_rng(0).normal(size=(2, *mdp.shape))
    fixed = {"noise": noise_for(mdp), "policy": policy_for(mdp), "cost": cost, "rate": 0.7, "smoothing": 0.1}

    def function(moved):
        p = fixed | moved
        tables = Table.of(p["policy"]), Table.of(p["cost"])
        stepped = single.mirror_step(mdp, kernel_of(mdp, p["noise"]), *tables, p["rate"], p["smoothing"])
        return jnp.sum(weights * stepped.array())

    assert assert_true_gradient(function, {name: fixed[name] for name in moving}) == set(moving)


def test_the_derivative_at_a_zero_probability_is_the_one_sided_one():
    mdp = random_mdp()
    policy, cost = np.broadcast_to([0.0, 0.3, 0.7], mdp.shape), np.random.default_rng(0).random(mdp.shape)

    def function(shift):
        noise = np.array([0, 0.5, 0.5]) + shift * np.array([1, -1, 0])
        return jnp.sum(
            cost
            * mc.occupancy(mdp, noise, mc.mirror_step(mdp, noise, policy + shift * np.array([1, -1, 0]), cost, 2.0))
        )

    both = jax.jit(jax.value_and_grad(function))
    (value, slope), (moved, _) = both(0.0), both(1e-8)
    assert slope == pytest.approx(float(moved - value) / 1e-8, rel=1e-5)


def limited(mdp, p):
    """The limits bind: each is a little above what the uniform policy needs under the law that is observed."""
    usual = mc.occupancy(mdp, np.full(3, 1 / 3), mdp.uniform_policy())
    load = mc.constraints.load_cap(p["load"], (usual * p["load"]).sum((1, 2)) + p["room"])
    cap = mc.constraints.state_cap(usual.sum(-1) + np.array([np.inf, 0.1, 0.1, 0.1])[:, None])
    return mc.adaptive_metacurl(mdp, constraints=[load, cap], estimator=mc.estimators.adaptive())


def adaptive(mdp, p):
    return mc.adaptive_metacurl(mdp, covariates=p["covariates"].shape[1:] if "covariates" in p else None)


ALWAYS = {"costs", "targets", "counts", "initials", "noise"}
BUILDERS = {
    "greedy_md_curl": (lambda mdp, p: mc.greedy_md_curl(mdp, p["rates"][0]), {"rates"}),
    "metacurl": (lambda mdp, p: mc.metacurl(mdp, 8, rates=p["rates"], eta=p["eta"]), {"rates", "eta"}),
    "adaptive_metacurl": (adaptive, {"forecasts", "covariates"}),
    "limited": (limited, {"forecasts", "load", "room"}),
    "replan": (lambda mdp, p: mc.replan(mdp), {"forecasts"}),
    "online_mirror_descent": (lambda mdp, p: mc.online_mirror_descent(mdp, p["rates"][0]), {"rates"}),
    "frank_wolfe": (lambda mdp, p: mc.frank_wolfe(mdp, p["rates"][1]), {"rates"}),
    "optax": (lambda mdp, p: mc.metacurl(mdp, 4, rates=p["rates"], eta=p["eta"], base=optax.adam), {"rates", "eta"}),
}


def total_loss(name, remat=False, episodes=5):
    mdp = awkward_mdp()
    costs, targets, _, noise = stream(mdp, episodes)
    counts = np.random.default_rng(0).poisson(1.5, noise.shape).astype(float)
    counts[:, 1] = 0
    parameters = {"costs": costs, "targets": targets, "forecasts": costs + costs[::-1] / 3, "noise": noise, "eta": 2.0}
    parameters |= {"counts": counts, "initials": np.tile(mdp.initial, (episodes, 1)), "rates": np.array([0.9, 0.2])}
    parameters |= {"load": np.random.default_rng(1).random(mdp.shape[1:]), "room": 0.04}

    def function(p):
        played, expected = (objectives.custom(quadratic, p[key], p["targets"]) for key in ("costs", "forecasts"))
        options = {"forecasts": expected, "initials": p["initials"], "covariates": p.get("covariates"), "remat": remat}
        loss = mc.run(BUILDERS[name][0](mdp, p), KEY, played, p["counts"], p["noise"], **options).loss
        return jnp.where(jnp.isnan(p["costs"][:, 0, 0, 0]), 0, loss).sum()  # A missed episode has no loss.

    return function, parameters


@pytest.mark.parametrize("name", [name for name in BUILDERS if name != "adaptive_metacurl"])
@pytest.mark.slow
def test_through_run_with_the_learner_built_inside(name):
    assert assert_true_gradient(*total_loss(name)) == ALWAYS | BUILDERS[name][1]


@pytest.mark.slow
def test_through_the_default_learner_by_its_covariates_even_past_unknown_ones_and_a_missed_episode():
    function, parameters = total_loss("adaptive_metacurl", episodes=12)
    covariates = np.column_stack([15 + 10 * parameters["costs"][:, 0, 0, 0], np.arange(12.0) % 5])
    parameters = jax.tree.map(np.asarray, parameters | {"covariates": covariates})
    both = jax.jit(jax.value_and_grad(function)).lower(parameters).compile()

    for damaged in (False, True):
        if damaged:
            covariates[3, 0] = covariates[8] = parameters["costs"][5] = np.nan
        # The first regressions are ill-conditioned, and leave a rounding error of some 1e-12 in the loss.
        assert assert_matches_differences(both, parameters, atol=2e-5) == ALWAYS | BUILDERS["adaptive_metacurl"][1]
        slopes, direction = both(parameters)[1]["covariates"], dict(directions(parameters))["covariates"]
        expected = central(lambda p: both(p)[0], parameters, direction, 1e-5)
        assert np.sum(slopes * direction["covariates"]) == pytest.approx(float(expected), rel=1e-3)
    assert not slopes[np.isnan(covariates)].any()
    assert slopes[np.array([4, 6, 7, 9])].all()


@pytest.mark.parametrize("name", ["greedy_md_curl", "metacurl", "adaptive_metacurl"])
@pytest.mark.slow
def test_second_derivatives_through_run(name):
    function, parameters = total_loss(name, episodes=3)
    ramp = np.linspace(-1, 1, 3)

    def of_two(z):
        moved = {key: parameters[key] * (1 + z[0] * ramp) for key in ("costs", "forecasts", "counts")}
        return function(parameters | moved | {"rates": parameters["rates"] * (1 + z[1]), "eta": 2 + z[1]})

    point, direction = np.array([0.1, 0.2]), np.array([1.0, -0.5])
    if name == "greedy_md_curl":
        assert_true_hessian(of_two, point)
    else:  # Forward mode twice compiles several times faster for a pool.
        both = jax.jit(lambda z: jax.jvp(lambda z: jax.jvp(of_two, (z,), (direction,))[1], (z,), (direction,)))
        np.testing.assert_allclose(both(point)[1], central(lambda z: both(z)[0], point, direction, 1e-5), rtol=1e-5)


@pytest.mark.slow
def test_remat_jvp_and_vmap_give_the_same_derivatives():
    (plain, parameters), (lean, _) = total_loss("greedy_md_curl"), total_loss("greedy_md_curl", remat=True)
    gradient = jax.jit(jax.grad(plain))(parameters)
    batched = jax.jit(jax.vmap(jax.grad(lean)))(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), parameters))
    chex.assert_trees_all_close(jax.tree.map(lambda leaf: leaf[1], batched), gradient, atol=1e-10)
    slope = jax.jit(lambda p: jax.jvp(plain, (p,), (p,))[1])(parameters)
    assert slope == pytest.approx(ravel_pytree(gradient)[0] @ ravel_pytree(parameters)[0])


@pytest.mark.slow
def test_remat_memory_grows_like_the_root_of_t():
    mdp = grid.from_text("S....\n.....\n.....", horizon=10).mdp

    def needed(episodes):
        def loss(rate):
            inputs = objectives.entropy(), np.zeros((episodes, 10), int), np.tile(grid.wind(1), (episodes, 1))
            return mc.run(mc.greedy_md_curl(mdp, rate), KEY, *inputs, remat=True).loss.sum()

        return jax.jit(jax.grad(loss)).lower(0.1).compile().memory_analysis().temp_size_in_bytes

    assert needed(6400) < 4.5 * needed(400)


def solve_problem(kind, axes=2):
    mdp = awkward_mdp() if kind == "awkward" else random_mdp(kind)
    costs, targets, _, _ = stream(mdp, 2)
    parameters = {"cost": costs[0], "target": targets[0], "noise": noise_for(mdp, axes=axes), "initial": mdp.initial}

    def solved(p, **options):
        # The objective closes over the traced parameters, as a user's function would.
        model, entropy = mdp.with_initial(p["initial"]), 0.02 * objectives.entropy(over="states", smoothing=1e-3)
        return mc.solve(model, p["noise"], entropy + (lambda mu: quadratic(p["cost"], p["target"], mu)), **options)

    return solved, parameters, costs[1]


@pytest.mark.parametrize(("kind", "axes"), [("awkward", 2), ("pinned", 4)])
@pytest.mark.slow
def test_solve_differentiates_implicitly(kind, axes):
    solved, parameters, probe = solve_problem(kind, axes)

    def function(p):
        solution = solved(p, temperature=p["temperature"], tol=1e-24, max_iter=4000)
        return solution.value + jnp.sum(probe * (solution.occupancy + solution.policy))

    parameters["temperature"] = 0.1
    assert assert_true_gradient(function, parameters, step=1e-5) == set(parameters)


@pytest.mark.slow
def test_solve_has_second_derivatives():
    solved, parameters, probe = solve_problem("awkward")

    def function(z):
        moved = parameters | {"cost": parameters["cost"] * z[0]}
        return jnp.sum(probe * solved(moved, temperature=z[1], tol=1e-24, max_iter=400).occupancy)

    assert_true_hessian(function, np.array([1.0, 0.2]))


@pytest.mark.slow
def test_at_temperature_zero_the_value_obeys_the_envelope_theorem():
    solved, parameters, _ = solve_problem("awkward")
    assert assert_true_gradient(lambda p: solved(p, tol=1e-12).value, parameters, step=1e-5) == set(parameters)
