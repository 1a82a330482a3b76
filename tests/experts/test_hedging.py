import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from metacurl_jax.estimators.base import Alternatives
from metacurl_jax.experts import Hedging
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, kernel_of
from tests.problems import noise_for, policy_for, random_mdp


def test_a_hedge_has_the_slope_of_the_loss_under_the_other_law():
    mdp, objective, chance = random_mdp(), mc.objectives.congestion(), 0.01
    likeliest, other = noise_for(mdp), noise_for(mdp, seed=5)

    @jax.jit
    def slopes(logits):
        problem, policy = Problem(mdp, kernel_of(mdp, likeliest), objective), Table.of(jax.nn.softmax(logits))
        others = Alternatives(jnp.array([other]), jnp.array([chance]))
        mu = problem.at(policy).mu
        hedged = Hedging().update
        cost = jax.lax.fori_loop(0, 30, lambda _, cost: hedged(cost, problem, policy, mu, others), 0 * policy).array()
        return (
            jax.grad(lambda z: (cost * mc.occupancy(mdp, likeliest, jax.nn.softmax(z))).sum())(logits),
            jax.grad(lambda z: objective(mc.occupancy(mdp, other, jax.nn.softmax(z))))(logits),
        )

    hedges, true = slopes(np.log(policy_for(mdp)))
    # The first 0.002 of a chance is ignored.
    np.testing.assert_allclose(hedges / (chance - 0.002), true, rtol=0.06, atol=1e-5)
