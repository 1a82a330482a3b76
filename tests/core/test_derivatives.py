"""`recomputed` changes no derivative, under any order of transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from metacurl_jax.core.derivatives import recomputed
from metacurl_jax.core.skipping import recomputed_if

X, Y = np.array([0.3, -1.2]), np.array([[0.5, 2.0], [1.5, -0.7], [0.1, 0.2]])


def looped(wrap, branch):
    def function(x, y):
        def step(carry, at):
            moved, fixed, count = wrap(lambda: (jnp.sin(carry[0] * x) + y, carry[1] + 1.0, carry[2] + 1))
            return (branch(at != 1, lambda own: own**2 * x, moved), fixed, count), None

        moved, fixed, count = jax.lax.scan(step, (y, 0.0, 0), jnp.arange(3))[0]
        return moved.sum() * fixed / count

    return jax.jit(function)


TRANSFORMS = {
    "grad": lambda f: jax.grad(f, (0, 1))(X, Y[0]),
    "forward": lambda f: jax.jacfwd(f, (0, 1))(X, Y[0]),
    "hessian": lambda f: jax.hessian(f)(X, Y[0]),
    "reverse twice": lambda f: jax.jacrev(jax.grad(f))(X, Y[0]),
    "reverse of forward": lambda f: jax.jacrev(jax.jacfwd(f))(X, Y[0]),
    "vmap of grad": lambda f: jax.vmap(jax.grad(f), (None, 0))(X, Y),
    "grad of vmap": lambda f: jax.grad(lambda x: jax.vmap(f, (None, 0))(x, Y).sum())(X),
    "grad of two vmaps": lambda f: jax.grad(lambda x: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(x, Y).sum())(Y),
    "checkpoint": lambda f: jax.grad(jax.checkpoint(f))(X, Y[0]),
    "linearize": lambda f: jax.linearize(f, X, Y[0])[1](Y[1], X),
}


@pytest.mark.parametrize("name", TRANSFORMS)
def test_it_agrees_with_plain_jax(name, x64):
    ours = looped(recomputed, recomputed_if)
    plain = looped(lambda function: function(), lambda needed, function, own: jnp.where(needed, function(own), own))
    found, expected = (jax.tree.leaves(TRANSFORMS[name](own)) for own in (ours, plain))
    np.testing.assert_allclose(np.hstack(list(map(np.ravel, found))), np.hstack(list(map(np.ravel, expected))), 1e-10)


def test_reverse_mode_keeps_only_the_input():
    def chain(x):
        return jnp.sin(jnp.sin(jnp.sin(x)))

    kept = [
        sum(leaf.size for leaf in jax.tree.leaves(jax.vjp(function, jnp.ones(100))[1]))
        for function in (chain, lambda x: recomputed(lambda: chain(x)))
    ]
    assert kept == [300, 100]


def test_a_function_that_prints_can_be_differentiated(capsys):
    def loud(x):
        jax.debug.print("at {}", x, ordered=True)
        return x**3

    for derivative in (jax.grad, jax.jacfwd):
        assert jax.jit(derivative(lambda x: recomputed(lambda: loud(x))))(2.0) == 12
    jax.effects_barrier()
    assert "at 2.0" in capsys.readouterr().out
