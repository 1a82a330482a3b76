"""The ridge's inverse, the hinges and the bands, against NumPy."""

import jax
import numpy as np
import pytest

from metacurl_jax.forecasting import Hinges, Ridge, Stacking
from metacurl_jax.forecasting.hinges import Spread
from tests.forecasting.playing import normal


@pytest.mark.parametrize("size", [1, 64, 65])
def test_the_inverse_and_its_derivative_are_numpys(size, x64):
    rows, change = normal(0, 2, 3 * size, size), normal(1, 2, size, size)
    gram, penalties = rows.swapaxes(1, 2) @ rows, 0.5 + normal(2, size) ** 2

    def expected(gram):
        ridge = (penalties + 1e-4 * np.diagonal(gram, 0, 1, 2) + 1e-6)[..., None] * np.eye(size)
        inverse = np.linalg.inv(gram + ridge)
        return inverse, np.diagonal(inverse @ gram, 0, 1, 2)

    found = jax.jit(lambda: jax.jvp(lambda own: Ridge().invert(own, penalties), (gram,), (change,)))()
    above, below = expected(gram + 1e-5 * change), expected(gram - 1e-5 * change)
    for value, slope, true, up, down in zip(*found, expected(gram), above, below, strict=True):
        np.testing.assert_allclose(value, true, atol=1e-12)
        np.testing.assert_allclose(slope, (up - down) / 2e-5, atol=1e-8)


@jax.jit
def spreads(values):
    def step(old, own):
        new, change = Hinges().update(old, own)
        return new, (new, change)

    return jax.lax.scan(step, Spread(*np.zeros((3, 1), np.float32)), values)[1]


def test_the_spread_is_the_mean_and_the_mean_deviation_of_what_is_known():
    values = 280 + 5 * normal(0, 200, 24, 1)
    values[:20], values[50:, ::2] = np.nan, np.nan
    spread, means = spreads(values)[0], np.nanmean(values[20:], 1)
    np.testing.assert_allclose(np.ravel([own[-1] for own in spread[:2]]), [180, means.mean()], rtol=1e-5)
    assert spread.deviation[-1, 0] == pytest.approx(5 * (2 / np.pi) ** 0.5, rel=0.05)


def test_the_map_brings_old_features_up_to_date_while_the_range_grows():
    values = normal(0, 200, 24, 1) + np.linspace(0, 8, 200)[:, None, None]
    spread, changes = jax.tree.map(np.asarray, spreads(values))
    first, last = (jax.jit(Hinges())(Spread(*(own[at] for own in spread)), values[20])[:, 0] for at in (20, -1))
    mapped = np.asarray(first)
    for change in changes[21:, 0]:
        mapped = np.c_[mapped, np.ones(24)] @ change.T
    assert np.abs(mapped - last).max() < 0.05 * np.abs(first - last).max()


def test_a_covariate_that_was_constant_gets_its_spread_once_it_varies():
    values = 20.3 + normal(0, 200, 24, 1) * (np.arange(200) >= 100)[:, None, None]
    assert spreads(values)[0].deviation[-1, 0] > 0.5 * np.abs(values - 20.3).mean()


@pytest.mark.parametrize("steps", [1, 4, 20])
def test_bands_are_projections_on_cosines(steps):
    stacking, values = Stacking(bands=(1, 6, 12)), normal(0, 4, steps, 3).astype(np.float32)
    waves = np.cos(np.pi * np.outer(np.arange(steps) + 0.5, np.arange(steps)) / steps)
    projections = np.stack([own @ np.linalg.pinv(own) for own in np.split(waves, [1, 6, 12], 1)])
    parts = (projections[:, None] @ values).reshape(4, 4, -1)
    np.testing.assert_allclose(jax.jit(stacking.products)(values), parts @ parts.swapaxes(1, 2), atol=1e-4)
    np.testing.assert_allclose(jax.jit(stacking.merge)(values), (projections @ values).sum(0), atol=1e-5)
