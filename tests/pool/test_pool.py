"""A pool against plain NumPy. A large one is cut in blocks."""

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.pool import (
    GradientUnder,
    Pool,
    Table,
    blocks,
    evaluate_blends,
    kernel_of,
    kernel_of_each,
    mix_pools,
    terms,
)
from tests import reference

N, X, A, E, K = 3, 64, 5, 6, 32


def table(kind):
    """A move, then a gust, on a ring."""
    x, a, e = np.indices((X, A, E))
    ring = (x + a + e) % X
    anywhere = np.random.default_rng(1).integers(X, size=(A, 20))[None]
    return {
        "reset": np.where(a[..., :1] == 0, anywhere, ring[..., :1]),
        "resets": np.where(a[..., :1] < 3, anywhere, ring[..., :1]),
        "ring": ring,
        "open ends": np.clip(np.minimum(x + a // 3, X - 1) + e % 2, 0, X - 1),
        "direct rows": np.where(a < 2, (x + 7 * a) % X, ring),
        "varying": np.stack([((x + a) % X * (2 * n + 1) + e) % X for n in range(N)]),
        "random": np.random.default_rng(0).integers(X, size=(X, A, E)),
    }[kind]


@pytest.mark.parametrize("kind", ["ring", "open ends", "direct rows", "varying", "random", "reset", "resets"])
def test_every_member_of_a_wide_pool_matches_the_reference(kind):
    rng = np.random.default_rng(1)
    mdp = mc.MDP(table(kind), rng.dirichlet(np.ones(X)), N)
    outcomes = mdp.num_outcomes
    policies, cost = rng.dirichlet(np.ones(A), (K, N, X)), rng.normal(size=(N, X, A))
    laws, rates, weights = rng.dirichlet(np.ones(outcomes), (K, N)), rng.random(K) + 0.1, rng.dirichlet(np.ones(K))

    @jax.jit
    def passes(policies, laws, rates, weights):
        pool, kernels = Pool.uniform(mdp, K).replace(policies), kernel_of_each(mdp, laws.transpose(1, 2, 0))
        gradient = GradientUnder(mc.objectives.linear(cost) + mc.objectives.congestion(20.0), kernels)
        stepped = pool.step(mdp, kernels, gradient, rates, 0.1 + 0 * rates, reset=np.arange(K) == 5)
        mixture = pool.mix(mdp, kernel_of(mdp, laws[0]), weights)[1]
        return stepped.policies(), mixture.laws[..., None] * mixture.policy.array()

    (stepped, mixed), model = passes(policies, laws, rates, weights), reference.Model.of(mdp)
    mus = [model.occupancy(model.kernel(laws[0]), policy) for policy in policies]
    np.testing.assert_allclose(mixed, np.tensordot(weights, mus, 1), atol=1e-7)
    np.testing.assert_allclose(stepped[5], 1 / A, atol=1e-7)
    for k in (0, 13, K - 1):
        kernel, smoothed = model.kernel(laws[k]), 0.9 * policies[k] + 0.1 / A
        gradient = cost + 40 * model.occupancy(kernel, policies[k]).sum(-1, keepdims=True)
        np.testing.assert_allclose(stepped[k], model.mirror_step(kernel, smoothed, gradient, rates[k]), atol=1e-5)


def test_pools_of_one_block_and_of_several_are_scored_and_mixed_alike(monkeypatch):
    monkeypatch.setattr(blocks, "_MOST_VECTORS", 1)
    rng, mdp = np.random.default_rng(2), mc.MDP(table("ring"), np.full(X, 1 / X), N)
    policies, cost, noise = rng.dirichlet(np.ones(A), (14, N, X)), rng.normal(size=(N, X, A)), np.full(E, 1 / E)
    blends, objective = rng.dirichlet(np.ones(14), 2), mc.objectives.linear(cost) + mc.objectives.congestion()

    @jax.jit
    def passes(policies, blends):
        kernel = kernel_of(mdp, noise)
        pools = [
            Pool.uniform(mdp, len(part)).replace(part).under(mdp, kernel) for part in (policies[:11], policies[11:])
        ]
        scores, ones = [pool.evaluate(mdp, objective) for pool in pools], np.ones(11, np.float32)
        moved = pools[0].towards(Table.of(policies[-1]), ones / 4)
        return {
            "losses": scores[0].losses(),
            "priced": scores[0].inner_products(Table.of(cost)),
            "blends": evaluate_blends(scores, blends),
            "laws": mix_pools(mdp, pools, blends[0], 0.0).laws,
            "stepped": moved.step(mdp, kernel, scores[0].gradients(), ones, ones / 10).policies()[9],
        }

    model = reference.Model.of(mdp)
    mus = np.array([model.occupancy(model.kernel(noise), policy) for policy in policies])
    start, gradient = 0.9 * (0.75 * policies[9] + 0.25 * policies[-1]) + 0.1 / A, cost + 2 * mus[9].sum(-1)[..., None]

    def losses(mus):
        return (cost * mus).sum((1, 2, 3)) + (mus.sum(-1) ** 2).sum((1, 2))

    expected = {
        "losses": losses(mus[:11]),
        "priced": (cost * mus[:11]).sum((1, 2, 3)),
        "blends": losses(np.tensordot(blends, mus, 1)),
        "laws": np.tensordot(blends[0], mus, 1).sum(-1),
        "stepped": model.mirror_step(model.kernel(noise), start, gradient, 1.0),
    }
    for name, found in passes(policies, blends).items():
        np.testing.assert_allclose(found, expected[name], atol=1e-5, err_msg=name)


@pytest.mark.parametrize("steps, curves", [(1, 1), (1, 2), (N, 4), (N, 5)])
def test_the_levels_of_a_pool_and_their_derivatives_match_einsum(steps, curves):
    rng = np.random.default_rng(3)
    features, turn = rng.normal(size=(2, steps, X, A, curves)).astype(np.float32)
    (mu, move), weights = rng.random((2, N, A, X, 8), np.float32), rng.random((N, curves, 8), np.float32)

    @jax.jit
    def derivatives(features, mu):
        levels, tangent = jax.jvp(terms.levels, (features, mu), (turn, move))
        return terms.levels(features, mu), levels, tangent, jax.vjp(terms.levels, features, mu)[1](weights)[1]

    def product(features, mu):
        return np.einsum("nxam,naxl->nml", features, mu, dtype=float)

    levels, tangent = product(features, mu), product(turn, mu) + product(features, move)
    expected = levels, levels, tangent, np.einsum("nxam,nml->naxl", features, weights)
    for found, wanted in zip(derivatives(features, mu), expected, strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)
