"""Fixed share, against its formula in NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from metacurl_jax.experts import FixedShare, Regrets


def normalised(weights):
    return weights / weights.sum()


def stepped(weights, steps, awake, share):
    """An expert that sleeps is charged the mean of the others."""
    steps = np.where(awake, steps, normalised(weights[awake]) @ steps[awake])
    return (1 - share) * normalised(weights * np.exp(-steps)) + share / len(weights)


@pytest.mark.parametrize("specialist", [None, 1, 3])
@pytest.mark.parametrize("asleep", [0, 3])
def test_one_update_of_one_rule(specialist, asleep, x64):
    rule, awake = FixedShare(rates=(0.7,), linearised_rates=()), np.arange(4) != asleep
    prior, losses, share = np.array([0.4, 0.1, 0.3, 0.2]), np.array([0.5, -1.0, 2.0, 0.3]), 0.05 / 11
    regrets = Regrets(losses, losses, rule.mixtures(rule.init(prior), awake) @ losses)
    new = jax.jit(lambda: rule.update(rule.init(prior), regrets, awake, jnp.ones(()), jnp.ones(()), specialist))()
    steps = 2 * np.tanh(0.7 * losses / np.hypot(awake * losses, 1).mean() / 2)
    if specialist is None:
        expected = stepped(prior, steps, awake, share)
    else:
        rest, trust = np.arange(4) != specialist, min(2 * normalised(awake * prior)[specialist], 1)
        mean = normalised(prior[rest & awake]) @ steps[rest & awake]
        pair = [prior[rest].sum(), prior[specialist]], [mean, steps[specialist]], [True, awake[specialist]]
        whole, own = stepped(*map(np.array, pair), share)
        among = stepped(prior[rest], (1 - trust) * steps[rest], awake[rest], share)
        expected = np.insert(whole * among, specialist, own)
    np.testing.assert_allclose(np.exp(new.inner[0]), expected, rtol=1e-10)


@pytest.mark.parametrize("specialist", [None, 2])
def test_with_no_share_and_long_steps_the_state_stays_finite(specialist):
    rule, losses, awake = FixedShare(share=0.0, outer_share=0.0, max_step=200.0), jnp.arange(3.0), np.ones(3, bool)

    def step(state, count):
        regrets = Regrets(losses, losses, rule.mixtures(state, awake) @ losses)
        return rule.update(state, regrets, awake, count, jnp.float32(1e-3), specialist), None

    state, _ = jax.lax.scan(step, rule.init(jnp.ones(3)), jnp.arange(1.0, 500))
    assert all(np.isfinite(leaf).all() for leaf in state)
    np.testing.assert_allclose(rule.weights(state, awake), [1, 0, 0], atol=1e-3)
