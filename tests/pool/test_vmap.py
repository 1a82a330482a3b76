"""The library's own rule for `vmap`, against JAX's and against loops."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify
from jax.sharding import AxisType

import metacurl_jax as mc
from metacurl_jax.pool.vmap_rule import batchable, strategies
from metacurl_jax.pool.vmap_rule.interpreter import evaluate
from metacurl_jax.pool.vmap_rule.rules import RULES, Value
from tests.learning import KEY, at, episodes_of
from tests.problems import random_mdp

pytestmark = pytest.mark.filterwarnings("error:vmap will be slower")

INDEX = np.array([2, 0, 2, 5])


def position(x):
    return jnp.argmax(x.ravel()[:3])


@jax.custom_batching.custom_vmap
def own_rule(x):
    return x


own_rule.def_vmap(lambda size, mapped, x: (x + 1, True))

# Each takes x [3,4] and y [4,3].
FUNCTIONS = {
    "elementwise": lambda x, y: jnp.where(x > y.T[:1], jnp.exp(x) ** 2, lax.clamp(0.0, y.T, 0.5)).astype(jnp.float16),
    "layout": lambda x, y: [
        jnp.concatenate([x, y.T[::-1]])[1:5:2, None].reshape(2, 2, 2),
        jnp.tile(jnp.pad(x, 1, constant_values=y[0, 0]), (2, 1, 3)),
        lax.reshape(x, (12,), (1, 0)),
        jnp.stack(jnp.split(y, 2), axis=-1),
        list(x),
        jnp.cumsum(x, 1),
    ],
    "reductions": lambda x, y: [
        x.sum(),
        x.max(1),
        y.min(0),
        (x[..., None] * y).sum((0, 1, 2)),
        x[:0].sum(0),
        (x > 0).any(1),
        x.argmin(1),
    ],
    "products": lambda x, y: [
        x @ y,
        jnp.einsum("ab,ba->", x, y),
        jnp.einsum("ab,ba->b", x, y),
        jnp.einsum("abc,cbd->dba", x[..., None] * y, y.T[..., None] * x[0]),
        jnp.tile(x, (1, 13)) @ jnp.tile(y, (13, 1)),
        jnp.einsum("ab,ba->", jnp.tile(x, (3, 2)), jnp.tile(y, (2, 3))),
        lax.dot_general(x[0], y[0], (((), ()), ((), ()))),
        x[:, :0] @ y[:0],
        (x > 0) @ (y > 0),
        (jnp.append(256, x > -9).astype(jnp.bfloat16) @ jnp.append(1, y > -9).astype(jnp.bfloat16)).astype(float),
    ],
    "indexing": lambda x, y: [
        x.at[INDEX].get(mode="fill", fill_value=7),
        x.at[INDEX[:3]].add(y.T),
        x.at[:, 1].set(y[0]),
        x.at[position(y)].add(1),
        x[position(y)],
        jnp.take_along_axis(x, (y.T > 0).astype(int), 1),
        lax.dynamic_slice(x, (position(y), 1), (2, 2)),
        lax.dynamic_update_slice(x, y[:2, :2], (position(y), 3)),
    ],
    "scans": lambda x, y: lax.scan(
        lambda carry, row: ((carry[0] * x[0] + row[0], carry[1] + 1), (carry[0] @ row[1], 1.0)),
        (jnp.ones(4), 0),
        (x, y.T),
        reverse=True,
    ),
    "branches": lambda x, y: [
        lax.switch(position(y), [lambda: x, lambda: y.T, lambda: jnp.ones((3, 4))]),
        lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        lax.while_loop(lambda z: z.sum() < 9, lambda z: z + jnp.abs(y[0]) + 1, x[:, 0]),
    ],
    "calls": lambda x, y: jax.checkpoint(jax.nn.relu)(own_rule(x)) + jnp.linalg.norm(y) + jnp.sort(x),
    "random": lambda x, y: x + jax.random.uniform(jax.random.fold_in(KEY, position(y)), x.shape),
}


@pytest.mark.parametrize("mapped", [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_interpreter_equals_vmap(name, mapped):
    function, rng = FUNCTIONS[name], np.random.default_rng(0)
    x, y = (rng.normal(size=(*shape, 5)).astype(np.float32) for shape in [(3, 4), (4, 3)])
    traced = jax.make_jaxpr(function)(x[..., 0], y[..., 0])
    inputs = [array if own else array[..., 0] for array, own in zip((x, y), mapped, strict=True)]

    @jax.jit
    def both(*inputs):
        ours = [value.spread(5) for value in evaluate(traced, list(map(Value, inputs, mapped)), 5)]
        return ours, jax.tree.leaves(jax.vmap(function, [-1 if own else None for own in mapped], -1)(*inputs))

    for ours, theirs in zip(*both(*inputs), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-5, atol=1e-5, strict=True)


@pytest.fixture
def used(monkeypatch):
    """The size of each batch that is worked through side by side, or "in turn"."""
    calls, in_turn, side_by_side = [], strategies._in_turn, strategies._side_by_side
    monkeypatch.setattr(strategies, "_side_by_side", lambda *given: calls.append(given[2]) or side_by_side(*given))
    monkeypatch.setattr(strategies, "_in_turn", lambda *given: calls.append("in turn") or in_turn(*given))
    return calls


@pytest.mark.parametrize(
    ("length", "size", "first"), [(3, 2, None), (3, 11, 11), (16000, 301, 301), (24000, 3, "in turn")]
)
def test_each_strategy_keeps_the_order_and_leaves_shared_results_shared(length, size, first, used):
    x, shift = np.arange(size * length, dtype=np.float32).reshape(length, size), np.ones(length, np.float32)
    function = batchable(lambda x, shift: (jnp.flip(x) + shift, 2 * shift), lambda _: 1)
    own, shared = jax.vmap(function, (1, None), (0, None))(x, shift)
    np.testing.assert_array_equal(own, x.T[:, ::-1] + 1)
    np.testing.assert_array_equal(shared, 2 * shift)
    assert used[:1] == ([first] if first else [])


def test_what_all_members_share_stays_shared_inside_a_loop(used):
    def on_the_host(count):
        return np.int32(10 * int(count))

    def step(carry, _):
        count, x = carry  # A callback with no `vmap_method` refuses a batch, and so does a branch that holds one.
        ask = functools.partial(jax.pure_callback, on_the_host, jax.ShapeDtypeStruct((), jnp.int32))
        return (count + 1, x + lax.cond(count > 1, ask, jnp.negative, count)), None

    function = batchable(lambda x: lax.scan(step, (jnp.int32(0), x), length=4)[0][1], lambda _: 1)
    np.testing.assert_array_equal(jax.vmap(function)(np.arange(8)), np.arange(8) - 1 + 20 + 30)
    assert used[0] == 8


def test_explicit_meshes_rbg_keys_and_key_checks_get_the_ordinary_vmap(used):
    draw = batchable(lambda key: jax.random.uniform(key, (2,)), lambda _: 1)
    mesh = jax.make_mesh((1,), ("seeds",), axis_types=(AxisType.Explicit,))
    keys = jax.random.split(KEY, 8)
    sharded = jax.device_put(keys, jax.NamedSharding(mesh, jax.P("seeds")))
    for batch in (sharded, jax.random.split(jax.random.key(0, impl="rbg"), 8)):
        np.testing.assert_array_equal(jax.vmap(draw)(batch), jax.vmap(lambda key: jax.random.uniform(key, (2,)))(batch))
    with jax.debug_key_reuse(True):
        jax.vmap(draw)(keys)
    assert not used


def test_a_state_may_convert_its_leaves():
    class Box:
        def __init__(self, content):
            self.content = jnp.asarray(content)

    jax.tree_util.register_pytree_node(Box, lambda box: ([box.content], None), lambda _, leaves: Box(*leaves))
    assert batchable(lambda box: Box(box.content + 1), lambda _: 1)(Box(2)).content == 3


def test_nested_batches_with_a_traced_setting(used):
    def scaled(factor, x):
        return jax.vmap(batchable(lambda x: factor * x.sum(), lambda _: 1))(x)

    x = np.arange(3 * 8 * 2.0).reshape(3, 8, 2)
    with jax.checking_leaks():
        np.testing.assert_allclose(jax.vmap(scaled)(np.arange(3.0), x), np.arange(3)[:, None] * x.sum(-1))
    assert used[0] == 8


def test_a_rule_that_fails_costs_a_warning_and_nothing_else(monkeypatch):
    monkeypatch.setitem(RULES, "exp", lambda equation, operands, size: equation.params["renamed"])
    with pytest.warns(RuntimeWarning, match="same results.*renamed"):
        np.testing.assert_allclose(
            jax.vmap(batchable(jnp.exp, lambda _: 1))(np.arange(8.0)), np.exp(np.arange(8)), 1e-6
        )


MDP = random_mdp("varying")
OBJECTIVES, OBSERVED, NOISE = episodes_of(MDP, 4)
RATES = np.linspace(0.1, 1, 9)


def total_loss(rate, objectives=OBJECTIVES):
    return mc.run(mc.greedy_md_curl(MDP, rate), KEY, objectives, OBSERVED, NOISE).loss.sum()


@pytest.mark.slow
def test_derivatives_inside_and_outside_a_batch_equal_finite_differences(x64, used):
    step, losses = 1e-3, jax.jit(jax.vmap(total_loss))
    slopes = (losses(RATES + step) - losses(RATES - step)) / (2 * step)
    assert used.count(9) == 1
    np.testing.assert_allclose(jax.grad(lambda rates: losses(rates).sum())(RATES), slopes, rtol=5e-3, atol=1e-3)
    np.testing.assert_allclose(jax.vmap(jax.grad(total_loss))(RATES), slopes, rtol=5e-3, atol=1e-3)


@pytest.mark.slow
def test_a_batched_step_equals_a_loop(used):
    learner, observed = mc.metacurl(MDP, 4), np.random.default_rng(0).integers(3, size=(9, 4))
    states = jax.vmap(learner.init)(jax.random.split(KEY, 9))
    observed[4] = 3  # Only this member skips its episode.
    batched = jax.vmap(learner.update, (0, None, 0))(states, at(OBJECTIVES, 0), jnp.asarray(observed))
    assert used[0] == 9
    assert np.flatnonzero(batched[1].skipped).tolist() == [4]
    for member in (0, 4, 8):
        alone = jax.jit(learner.update)(at(states, member), at(OBJECTIVES, 0), observed[member])
        for ours, theirs in zip(jax.tree.leaves(at(batched, member)), jax.tree.leaves(alone), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-6)


@pytest.mark.slow
def test_checkify_sees_inside_a_batch():
    def bad(rate):
        return total_loss(rate, lambda mu: jnp.sqrt(mu.sum() - 99))

    assert "sqrt" in checkify.checkify(jax.vmap(bad), checkify.nan_checks)(RATES)[0].get()


def test_effects_and_collectives_act_once_for_each_member():
    seen = []

    def talkative(x):
        jax.debug.callback(seen.append, x)
        return x

    jax.block_until_ready(jax.vmap(batchable(talkative, lambda _: 1))(np.arange(8)))
    jax.effects_barrier()
    assert sorted(map(int, seen)) == list(range(8))
    centred = jax.vmap(batchable(lambda x: x - lax.pmean(x, "seeds"), lambda _: 1), axis_name="seeds")(np.arange(8.0))
    np.testing.assert_allclose(centred, np.arange(8) - 3.5)
