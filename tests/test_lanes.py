"""The passes of a wide pool take other routes than a single learner's. Each lane must still match plain NumPy."""

import jax
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.core import sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import Blocking, Packed
from metacurl_jax.core.mdp import for_pools
from metacurl_jax.learners.mixing import pack_policies, unpack_policies
from tests import reference

N, X, A, E, LANES = 3, 64, 5, 6, 32


def table(kind):
    """A move, then a gust, on a ring."""
    x, a, e = np.indices((X, A, E))
    ring = (x + a + e) % X
    return {
        "ring": ring,
        "open ends": np.clip(np.minimum(x + a // 3, X - 1) + e % 2, 0, X - 1),
        "direct rows": np.where(a < 2, (x + 7 * a) % X, ring),
        "varying": np.stack([((x + a) % X * (2 * n + 1) + e) % X for n in range(N)]),
        "random": np.random.default_rng(0).integers(X, size=(X, A, E)),
    }[kind]


@pytest.mark.parametrize("kind", ["ring", "open ends", "direct rows", "varying", "random"])
def test_every_lane_matches_the_reference(kind):
    rng, blocking = np.random.default_rng(1), Blocking(LANES, LANES)
    mdp = for_pools(mc.MDP(table(kind), rng.dirichlet(np.ones(X)), N))
    assert (mdp._routes.into_junctions or mdp._routes.into_states) or kind == "random"
    policies, costs = rng.dirichlet(np.ones(A), (LANES, N, X)), rng.normal(size=(LANES, N, X, A))
    laws, rates, weights = rng.dirichlet(np.ones(E), (LANES, N)), rng.random(LANES) + 0.1, rng.dirichlet(np.ones(LANES))

    @jax.jit
    def passes(policies, costs, laws, rates, weights):
        policy, cost = (pack_policies(tables, blocking).data[0] for tables in (policies, costs))
        kernel = Kernel(mdp._routes, laws.transpose(1, 2, 0)[:, :, None])
        by_state, mixed = sweeps.laws_and_mixture(mdp, kernel, policy, weights, None)
        stepped = sweeps.smoothed_mirror(mdp, kernel, policy, cost, rates, 0.1 + 0 * rates)
        tables = (sweeps.joint(mdp, by_state, policy), stepped)
        return *(unpack_policies(Packed(lanes[None], blocking, 3)) for lanes in tables), mixed.swapaxes(1, 2)

    mus, stepped, mixed = passes(policies, costs, laws, rates, weights)
    np.testing.assert_allclose(mixed, np.tensordot(weights, mus, 1), atol=1e-7)
    model = reference.Model.of(mdp)
    for lane in (0, 13, LANES - 1):
        kernel, smoothed = model.kernel(laws[lane]), 0.9 * policies[lane] + 0.1 / A
        np.testing.assert_allclose(mus[lane], model.occupancy(kernel, policies[lane]), atol=1e-7)
        np.testing.assert_allclose(
            stepped[lane], model.mirror_step(kernel, smoothed, costs[lane], rates[lane]), atol=1e-5
        )
