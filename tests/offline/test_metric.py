"""The step of the multipliers in a variable metric: against CVXPY, and by what it saves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc
from metacurl_jax.envs import grid
from metacurl_jax.offline import penalties
from metacurl_jax.offline.metric import Metric, proximal_step
from metacurl_jax.offline.relaxation import Relaxation


def test_the_step_is_the_proximal_one_for_every_kind_of_penalty(x64):
    kinds = penalties.Limit, penalties.Elastic, penalties.Absolute, penalties.Hinge, penalties.Square, penalties.Peak
    rng, length = np.random.default_rng(0), 2.0
    directions, scales, residuals = rng.normal(size=(3, 24)), rng.random(3), rng.normal(size=24)
    last, rho = np.full(24, 0.25), rng.random(6).repeat(4) + 0.2
    relaxation = Relaxation((), tuple(kind(None, jnp.ones(())) for kind in kinds), jnp.ones(24), (4,) * 6, False)
    metric = Metric(1.0, directions, scales, 0)
    found, leverages = jax.jit(lambda: proximal_step(relaxation, metric, last, residuals, rho, length, 20))()

    y, weighted = cp.Variable(24), np.sqrt(length) * scales[:, None] * directions
    limit, elastic, absolute, hinge, square, peak = (y[at : at + 4] for at in range(0, 24, 4))
    rows = [limit >= 0, elastic >= 0, elastic <= 1, cp.abs(absolute) <= 1, hinge >= 0, hinge <= 1, peak >= 0]
    distance = cp.quad_form(y - last, np.diag(1 / rho) + weighted.T @ weighted)
    gain = residuals @ y - (cp.sum_squares(square) + distance) / 2
    cp.Problem(cp.Maximize(gain), [*rows, cp.sum(peak) == 1]).solve("CLARABEL")
    np.testing.assert_allclose(found, y.value, atol=1e-5)
    assert (found == 0).any() and ((leverages > 0) & (leverages < 1)).all()


@pytest.mark.slow
def test_a_degenerate_linear_programme_takes_few_steps():
    mdp = grid.from_text().mdp
    cap = mc.constraints.state_cap(np.where(np.arange(40)[:, None] >= 5, np.full(104, 0.15), np.inf))
    cost = mc.objectives.state_cost(np.random.default_rng(20).random(104))
    solution = mc.solve(mdp, grid.wind(2), cost, tol=1e-3, constraints=[cap], violation_tol=1e-3)
    assert solution.converged and solution.iterations < 500
    assert solution.value == pytest.approx(5.4866, abs=1.1e-3)  # By Clarabel.
