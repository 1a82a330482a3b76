"""The ways to shrink, against their formulas in NumPy and SciPy."""

import jax
import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import gammaln

from metacurl_jax.estimators import Shrinkage

RNG, LAW = np.random.default_rng(0), [0.6, 0.36, 0.03, 0.01]
HISTORY, COUNTS = RNG.multinomial(20, LAW, 35).astype(float), RNG.multinomial(3, LAW, 35).astype(float)
SHRINKAGE = Shrinkage(plain=(2.0, 40.0), tilted=(400.0,), near=(30.0, 1e7), around=(9.0,))


def normalised(counts):
    return counts / counts.sum(-1, keepdims=True)


def test_laws_and_likelihoods(x64):
    pooled, totals = normalised(HISTORY.sum(0) + 1 / 4), HISTORY.sum(1, keepdims=True)
    kinds = normalised(np.stack([np.full(4, 0.05**2), pooled**2], 1))
    overall = pooled @ kinds
    tilted = normalised(HISTORY @ kinds + 2 * overall / overall.prod()) @ normalised(kinds.T * pooled)
    near = convolve1d(HISTORY, [0.5, 1, 0.5], 0, mode="constant")
    around = convolve1d(near, [0.5, 0, 1, 0, 0.5], 0, mode="constant")
    near, around = normalised(near + 2 * pooled), normalised(around + 2 * pooled)
    ways = (2, pooled), (40, pooled), (400, tilted), (30, near), (1e7, near), (9, around)
    laws, weights = np.array([(HISTORY + kappa * aim) / (totals + kappa) for kappa, aim in ways]), np.arange(6.0)
    mixed = jax.jit(lambda: SHRINKAGE.laws(HISTORY[None], weights[None]))()
    np.testing.assert_allclose(mixed[0], np.tensordot(weights, laws, 1), rtol=1e-10)
    likelihoods = jax.jit(lambda: SHRINKAGE.log_likelihoods(HISTORY[None], COUNTS))()
    np.testing.assert_allclose(likelihoods[0], (COUNTS * np.log(laws)).sum((1, 2)), rtol=1e-10)


def test_the_evidence_is_dirichlet_multinomial(x64):
    def marginal(prior, counts):
        by_outcome = (gammaln(prior + counts) - gammaln(prior)).sum()
        return by_outcome - (gammaln(prior.sum() + counts.sum(-1)) - gammaln(prior.sum())).sum()

    totals, pooled = COUNTS.sum(0), normalised(COUNTS.sum(0) + 1 / 4)
    of_the_mean = marginal(np.full(4, 0.5), totals) - totals @ np.log(pooled)
    expected = [of_the_mean + marginal(kappa * pooled, COUNTS) for kappa in (2, 40, 2, 2, 2, 2)]
    np.testing.assert_allclose(jax.jit(lambda: SHRINKAGE.log_evidence(COUNTS))(), expected, atol=0.05)
