"""Users' functions and modules as objectives: they are read as they are now, and those alike share a program."""

import gc
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen

import metacurl_jax as mc
from metacurl_jax import objectives
from tests.learning import KEY, compilations
from tests.problems import cell, noise_for, random_mdp

CELL, MDP = cell(2), random_mdp()
LEARNER, SEEN, SURE = mc.greedy_md_curl(CELL, 1.0), np.zeros((3, 1), int), np.ones((3, 1))
PRICES = np.array([1.0, 2.0])


class Tariff:
    def __init__(self):
        self.prices = np.array([1.0, 2.0])

    def __call__(self, mu):
        return jnp.sum(self.prices * mu[0, 0])


def of_a_global(mu):
    return PRICES[0] * mu[0, 0, 0] + jnp.where(True, float(PRICES[1]), 0) * mu[0, 0, 1]


UNIFORM = CELL.uniform_policy()
# Each with its value at prices [1, 2] and at [-1, -2].
CALLS = {
    "solve": (lambda f: mc.solve(CELL, [1.0], f).value, 1, -2),
    "in a sum": (lambda f: mc.solve(CELL, [1.0], 2 * objectives.custom(f) + 1).value, 3, -3),
    "potential": (lambda f: mc.solve(CELL, [1.0], objectives.bregman(f, [[1, 0]]) + f).value, 1, -2),
    "exploitability": (lambda f: mc.exploitability(CELL, [1.0], f, [[[1, 0]]]), 0, 1),
    "update": (lambda f: LEARNER.update(LEARNER.init(KEY), f, [0])[1].loss, 1.5, -1.5),
    "forecast": (lambda f: mc.replan(CELL).init(KEY, f).policy[0, 0, 0], 1, 0),
    "run": (lambda f: mc.run(mc.greedy_md_curl(CELL, 1.0), KEY, f, SEEN, SURE).loss[0], 1.5, -1.5),
    "run_many": (lambda f: mc.run_many(LEARNER, KEY[None], f, SEEN[None], SURE).loss[0, 0], 1.5, -1.5),
    "optimal_losses": (lambda f: mc.regret.optimal_losses(CELL, SURE, f)[0], 1, -2),
    "policy_losses": (lambda f: mc.regret.policy_losses(CELL, SURE, f, UNIFORM)[0], 1.5, -1.5),
    "gymnasium": (lambda f: (env := mc.to_gymnasium(CELL, [1.0], f)).reset() and env.step(1)[1], -2, 2),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_callable_whose_prices_change_is_read_again(name):
    (call, before, after), tariff = CALLS[name], Tariff()
    assert call(tariff) == pytest.approx(before, abs=1e-4)
    tariff.prices *= -1
    assert call(tariff) == pytest.approx(after, abs=1e-4)


@pytest.mark.slow
def test_so_is_a_global_and_a_constraint(monkeypatch):
    assert mc.solve(CELL, [1.0], of_a_global).value == 1
    monkeypatch.setitem(globals(), "PRICES", -PRICES)
    assert mc.solve(CELL, [1.0], of_a_global).value == -2
    cap = {"share": 0.25}
    limit = mc.constraints.custom(lambda mu: mu[0, 0, 1] - cap["share"])
    for cap["share"] in (0.25, 0.5):
        solution = mc.solve(CELL, [1.0], of_a_global, constraints=[limit])
        assert solution.value == pytest.approx(-1 - cap["share"], abs=1e-3)


def test_what_a_custom_derivative_closes_over_is_read_again():
    def with_slope(slope):
        hidden = jax.custom_jvp(lambda mu: mu.sum())
        hidden.defjvps(lambda change, _, mu: jnp.sum(slope * change[0, 0]))
        return hidden

    def with_gradient(slope):
        return jax.custom_gradient(lambda mu: (mu.sum(), lambda seed: (seed * slope[None, None],)))

    for make in (with_slope, with_gradient):
        for slope, gap in (([1.0, 0.0], 1), ([0.0, 1.0], 0)):
            assert mc.exploitability(CELL, [1.0], make(np.array(slope, np.float32)), [[[1, 0]]]) == gap


def test_a_new_lambda_in_each_episode_neither_compiles_nor_leaks():
    def episode(state, number):
        prices = np.array([number, 1.0])
        objective = lambda mu: jnp.sum(jax.nn.relu(prices * mu[0, 0] - 0.01 * number)) + number  # noqa: E731
        state, info = LEARNER.update(state, objective, [0])
        return state, float(info.loss), weakref.ref(objective), weakref.ref(prices)

    state = episode(LEARNER.init(KEY), 1.0)[0]
    with compilations() as compiled:
        _, loss, *remains = episode(state, 4.0)
    gc.collect()
    assert not compiled and [thing() for thing in remains] == [None, None]
    assert loss == pytest.approx(2.5 - 0.08 + 4)


def test_functions_that_differ_in_structure_share_nothing():
    functions = [lambda mu, a=a, p=p: jnp.sum((mu[..., a] - 2) ** p) for a in (0, 1) for p in (2, 2.0, 4)]
    losses = [LEARNER.update(LEARNER.init(KEY), objectives.linear([[0, 1]]) + f, [0])[1].loss for f in functions]
    np.testing.assert_allclose(losses, [2.75, 2.75, 5.5625] * 2)


class EquinoxLoss(eqx.Module):
    mlp: eqx.nn.MLP
    dropout: eqx.nn.Dropout

    def __call__(self, mu):
        return jnp.sum(self.dropout(self.mlp(mu.ravel())) ** 2)


class LinenLoss(linen.Module):
    @linen.compact
    def __call__(self, mu):
        return jnp.sum(linen.Dense(2)(mu.ravel()) ** 2)


def equinox_module():
    loss = EquinoxLoss(eqx.nn.MLP(60, 2, 5, 0, activation=jnp.tanh, key=KEY), eqx.nn.Dropout(inference=True))
    weights, rest = eqx.partition(loss, eqx.is_array)
    return weights, lambda weights: eqx.combine(weights, rest)


def nnx_module():
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)  # That of Flax 0.12.12 fails on JAX 0.12.2.

    class NnxLoss(nnx.Module):
        def __init__(self):
            self.layer = nnx.Linear(60, 2, rngs=nnx.Rngs(0))

        def __call__(self, mu):
            return jnp.sum(self.layer(mu.ravel()) ** 2)

    return NnxLoss(), lambda module: module


def linen_module():
    return LinenLoss().init(KEY, np.ones(MDP.shape)), LinenLoss().bind


@pytest.mark.parametrize("make", [equinox_module, nnx_module, linen_module])
@pytest.mark.slow
def test_a_module_is_an_objective_with_gradients_to_its_weights(make):
    (weights, module), noise, learner = make(), noise_for(MDP), mc.greedy_md_curl(MDP, 0.0)
    mu = mc.occupancy(MDP, noise, MDP.uniform_policy())

    def online(weights):
        return mc.run(learner, KEY, module(weights), np.zeros((3, 4), int), np.stack([noise] * 3)).loss.mean()

    def offline(weights):
        return (solution := mc.solve(MDP, noise, module(weights), max_iter=3)).value, solution.occupancy

    (_, best), slopes = jax.value_and_grad(offline, has_aux=True)(weights)
    for found, at in ((slopes, best), (jax.grad(online)(weights), mu)):
        expected = jax.grad(lambda weights, at=at: module(weights)(at))(weights)
        for ours, theirs in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-6)


def test_custom_wraps_a_function_for_the_users_own_jit():
    info = jax.jit(LEARNER.update)(LEARNER.init(KEY), objectives.custom(Tariff()), np.zeros(1, int))[1]
    assert info.loss == 1.5


def noisy(key, mu):
    return jnp.sum(jax.random.normal(key, mu.shape) * mu)


@pytest.mark.parametrize("impl", ["threefry2x32", "rbg"])
@pytest.mark.slow
def test_an_objective_that_holds_keys_runs_alike_in_every_driver(impl, tmp_path):
    keys = jax.random.split(jax.random.key(1, impl=impl), (8, 3))
    both = [objectives.custom(noisy, keys[run]) + objectives.custom(noisy, keys[0, 0]) for run in (0, 7)]
    first, last = (mc.run(LEARNER, KEY, objective, SEEN, SURE).loss for objective in both)
    np.testing.assert_array_equal(mc.run_resumable(LEARNER, KEY, both[0], SEEN, SURE, path=tmp_path / "r").loss, first)
    every = objectives.custom(noisy, keys) + objectives.custom(noisy, keys[0, 0])
    many = mc.run_many(LEARNER, jax.random.split(KEY, 8), every, SEEN, SURE, per_run=["objectives"])
    np.testing.assert_allclose(many.loss[[0, 7]], [first, last], rtol=1e-5)


def test_rbg_seeds_give_the_single_runs():
    keys, observed = jax.random.split(jax.random.key(0, impl="rbg"), 8), np.zeros((3, 1), int)
    many = mc.run_many(LEARNER, keys, objectives.entropy(), observed, per_run=())
    np.testing.assert_array_equal(many.state.memory.key[5], LEARNER.init(keys[5]).memory.key)


@pytest.mark.filterwarnings("error:vmap will be slower", "ignore:Explicitly requested dtype")
@pytest.mark.parametrize("everywhere", [True, False])
def test_a_float64_product_keeps_its_digits_in_a_batch(everywhere):
    def objective(shift, mu):
        with jax.enable_x64(True):
            small = (jnp.full(2, shift, jnp.float64) @ jnp.array([1e9 + 1, -1e9])).astype(jnp.float32)
        return small * mu[0, 0, 0]

    def loss(shift):
        return mc.run(LEARNER, KEY, objectives.custom(objective, shift), SEEN).info.loss[0]

    with jax.enable_x64(everywhere):
        np.testing.assert_allclose(jax.vmap(loss)(np.arange(8, dtype=np.float32)), np.arange(8) / 2)


def test_a_stack_of_modules_must_have_one_for_each_episode():
    loss, _ = nnx_module()
    with pytest.raises(ValueError, match="leading axis of 3 episodes"):
        mc.run(mc.frank_wolfe(MDP), KEY, objectives.stack([loss, loss]), np.zeros((3, 4), int))


def test_a_users_learner_may_keep_the_objective_and_still_sees_it_change():
    tariff = Tariff()
    objective = objectives.custom(lambda weight, mu: weight * tariff(mu), np.arange(1.0, 4))
    first = jax.tree.map(lambda leaf: jnp.float32(0), objective)
    learner = mc.Learner(lambda key: first, lambda last: UNIFORM, lambda last, new, seen: (new, last(UNIFORM)), CELL)
    for sign in (1, -1):
        tariff.prices = sign * np.array([1.0, 2.0])
        np.testing.assert_allclose(mc.run(learner, KEY, objective, SEEN).info, sign * 1.5 * np.arange(3))
