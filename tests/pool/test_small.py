"""Reductions of small arrays, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from scipy import special

from metacurl_jax.pool import small


@pytest.mark.parametrize(("shape", "axis"), [((3, 5), 1), ((43, 2, 40), (0, -1)), ((67,), None), ((70, 70), 0)])
def test_reductions_keep_their_axes_whatever_their_lengths(shape, axis):
    logs = np.random.default_rng(0).normal(-200, 5, shape).astype(np.float32)
    ours = small.total, small.sum_of_terms, small.largest, small.log_total
    *found, shares = jax.jit(lambda own: [reduce(own, axis) for reduce in (*ours, small.softmax)])(logs)
    for own, reduce in zip(found, (np.sum, np.sum, np.max, special.logsumexp), strict=True):
        np.testing.assert_allclose(own, reduce(logs, axis, keepdims=True), rtol=1e-5, strict=True)
    np.testing.assert_allclose(shares, special.softmax(logs, axis), rtol=1e-4)


def test_weights_of_0_stay_0():
    np.testing.assert_allclose(small.normalised(np.array([[0.0, 0], [1, 3]]), 1), [[0, 0], [0.25, 0.75]])
