"""The sums that are written for speed, against plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.kernels import count_kernels
from metacurl_jax.pool import Table, sum_of, summed, terms
from metacurl_jax.pool.fence import apart, fence


@pytest.mark.parametrize("actions", [1, 3, 20])
def test_sums_over_tables_and_their_derivatives(actions):
    rng = np.random.default_rng(0)
    (first, second), by_step = rng.random((2, 4, 30, actions), np.float32), rng.random((4, 1, 1), np.float32)

    def added(first):
        return sum_of(lambda a, b, c: (a + c) * b, *map(Table.of, (first, second, by_step)))

    np.testing.assert_allclose(jax.jit(added)(first), ((first + by_step) * second).sum(), rtol=1e-5)
    np.testing.assert_allclose(jax.jit(jax.grad(added))(first), second, rtol=1e-5)
    shares = jax.jit(lambda mass: Table.of(mass).normalised().array())(first)
    np.testing.assert_allclose(shares, first / first.sum(-1, keepdims=True), rtol=1e-5)


@pytest.mark.parametrize("length", [1, 32, 33, 64, 100, 500])
def test_the_sum_over_a_long_axis(length):
    entries = np.random.default_rng(0).random((2, length, 2), np.float32)
    np.testing.assert_allclose(jax.jit(lambda entries: summed(entries, 1))(entries), entries.sum(1), rtol=1e-5)


def test_a_fence_parts_two_kernels():
    assert count_kernels(lambda x: jnp.cos(fence(jnp.sin(x) + 1)) + 1, np.ones(999)) == (2, 2)


def test_each_stage_of_a_pass_stays_a_call_of_its_own():
    def stage(x):
        return 2 * x + 1

    assert count_kernels(lambda x: apart(stage, apart(stage, x)), np.ones(999)) == (2, 1)


@pytest.mark.parametrize("stored", [False, True])
def test_an_array_is_not_overwritten_while_it_is_read_through_its_fence(stored):
    def program(x, xp, held):
        rows = xp.exp(x)
        again = held(rows)
        return xp.sin(held(rows - (again[:, 0] + again[:, 3])[:, None]))[:5]

    x = np.random.default_rng(0).random((6, 8, 9), np.float32)
    found = jax.jit(lambda x: program(x, jnp, lambda array: fence(array, stored=stored)))(x)
    np.testing.assert_allclose(found, program(x, np, np.asarray), atol=1e-5)


def test_kernels_are_counted_outside_fusions_and_inside_branches():
    def program(x):
        return jax.lax.cond(x[0] > 0, lambda x: jnp.sin(x) + 1, lambda x: jnp.cos(x) + 1, x)

    assert count_kernels(lambda x: jnp.sin(x) + 1, np.ones(9)) == (1, 1)
    assert count_kernels(program, np.ones(9))[1] >= 3


@pytest.mark.parametrize("states", [10, 3000])
def test_the_total_of_few_terms_and_of_many(states):
    entries = np.random.default_rng(0).random((3, 2, states, 4), np.float32)
    squares = jax.jit(jax.value_and_grad(lambda entries: terms.total(entries**2)[1]))(entries)
    np.testing.assert_allclose(squares[0], (entries[..., 1].astype(float) ** 2).sum(), rtol=1e-5)
    np.testing.assert_allclose(squares[1], 2 * entries * (np.arange(4) == 1), rtol=1e-6)
    batch = jax.jit(jax.vmap(terms.total))(np.stack([entries, 2 * entries]))
    np.testing.assert_allclose(batch, np.outer([1, 2], entries.sum((0, 1, 2), dtype=float)), rtol=1e-5)
