"""The hourly plan of live control, against the general solver."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.backtest import LivePlanner
from metacurl_jax.envs.charging import HOURS, Charger
from metacurl_jax.ev.backtest.controls.plan import LossTerms, plan

CHARGER = Charger(3, 6)


def loss(terms, leftover, mu):
    load = terms.scale * jnp.sum(mu * CHARGER.load_features[None], (1, 2))
    level, width = jnp.asarray(terms.reached), terms.most - terms.reached

    def bisected(halvings, level):
        trial = level + width * 0.5**halvings
        return jnp.where(jnp.sum(jax.nn.relu(load - trial)) > terms.smoothing, trial, level)

    level = jax.lax.stop_gradient(jax.lax.fori_loop(1, 24, bisected, level))
    peak = level + jnp.sum(jax.nn.relu(load - level) ** 2) / (2 * terms.smoothing)
    return terms.prices @ load + terms.scale * jnp.sum(leftover * mu[-1]) + terms.weight * peak


@pytest.mark.parametrize(("step", "reached", "most"), [(0, 0.0, 3.0), (9, 0.0, 0.5), (9, 1.5, 3.0), (23, 0.0, 3.0)])
def test_a_plan_is_the_optimum_of_its_loss(step, reached, most):
    rng, mdp = np.random.default_rng(step), CHARGER.mdp()
    noise, fleet = CHARGER.arrivals(peak=22, need=2, slack=5, rate=2), rng.dirichlet(np.ones(CHARGER.states))
    terms = LossTerms(step, rng.normal(size=HOURS), np.zeros(HOURS), rng.normal(size=9), 4.0, 3.0, reached, most, 0.3)
    stays = zip(CHARGER.need, CHARGER.slack, strict=True)
    leftover = np.array([np.sort(terms.after[: need + slack])[:need].sum() for need, slack in stays])
    objective, uniform = mc.objectives.custom(loss, terms, leftover[CHARGER.successor]), np.array(mdp.uniform_policy())

    def from_general(start, steps):
        return mc.solve_from(mdp, noise, objective, step, fleet, start=start, tol=0.0, max_iter=steps)

    best, first = from_general(uniform, 300), from_general(uniform, 0)
    found = plan(CHARGER, LivePlanner(iterations=300), noise, fleet, uniform, terms)
    quick = plan(CHARGER, LivePlanner(), noise, fleet, uniform, terms)
    for own, share in ((found, 2e-3), (quick, 0.1)):
        assert from_general(own.policy, 0).value - best.value <= share * (first.value - best.value)
    load = terms.scale * np.sum(from_general(found.policy, 0).occupancy * CHARGER.load_features[None], (1, 2))
    shares = np.maximum(load - found.level, 0) / terms.smoothing
    np.testing.assert_allclose(found.shadow_prices, terms.weight * shares, atol=1e-4)
    assert found.level == (reached if shares.sum() < 0.999 else most if shares.sum() > 1.001 else found.level)
