"""The paper's three algorithms against the dense transcription, in float64."""

from functools import partial

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import metacurl_jax as mc
from metacurl_jax.estimators.sleeping_kernel import draws
from metacurl_jax.pool import blocks
from tests import reference
from tests.problems import KINDS, noise_for, quadratic, random_mdp, stream

pytestmark = pytest.mark.usefixtures("x64")
KEY = jax.random.key(0)


def reference_losses(costs, targets):
    pairs = zip(costs, targets, strict=True)
    return [(partial(quadratic, c, t), lambda mu, c=c, t=t: c + 2 * (mu - t)) for c, t in pairs]


def reference_kernels(mdp, key, observed, pool):
    """The transcription's estimate before each episode, fed with the library's random draws."""
    model = reference.Model.of(mdp)
    estimator, kernels = reference.KernelEstimator(model, pool), []
    successors = np.broadcast_to(mdp.next_state, (*mdp.shape, model.E)).reshape(model.N, -1, model.E).swapaxes(1, 2)
    for episode, outcomes in enumerate(observed):
        kernels.append(estimator.kernel)
        drawn = np.asarray(draws(key, episode, np.eye(model.E)[outcomes], successors, model.X)[1]).reshape(mdp.shape)
        estimator.update(outcomes, np.where(drawn < model.X, drawn, -1))
    return kernels


@pytest.mark.parametrize("kind", KINDS)
def test_greedy_md_curl(kind):
    mdp = random_mdp(kind)
    costs, targets, observed, noise = stream(mdp, 8)
    result = mc.run(mc.greedy_md_curl(mdp, 0.7), KEY, Partial(quadratic, costs, targets), observed, noise, True)
    model = reference.Model.of(mdp)
    expert = reference.Greedy(model, 0.7)
    for t, (value, gradient) in enumerate(reference_losses(costs, targets)):
        np.testing.assert_allclose(result.policies[t], model.played(expert.policy), atol=1e-9, rtol=0)
        assert abs(result.loss[t] - value(model.occupancy(model.kernel(noise[t]), expert.policy))) < 1e-9
        expert.update(gradient, observed[t])


@pytest.mark.parametrize(("kind", "pool"), list(zip(KINDS, ["full", "geometric"] * 3, strict=False)))
def test_kernel_estimator_and_metacurl(kind, pool):
    mdp, episodes = random_mdp(kind), 11
    costs, targets, observed, _ = stream(mdp, episodes)
    learner = mc.metacurl(mdp, episodes, pool)
    result = mc.run(learner, KEY, Partial(quadratic, costs, targets), observed, None, True, record=learner.estimate)
    model = reference.Model.of(mdp)
    kernels = reference_kernels(mdp, result.state.memory.estimator.key, observed, pool)
    for estimate, kernel in zip(result.records[1:], kernels[1:], strict=True):
        np.testing.assert_allclose(model.kernel(estimate)[model.allowed], kernel[model.allowed], atol=1e-9, rtol=0)
    policies, history = reference.metacurl(model, reference_losses(costs, targets), observed, kernels, pool)
    np.testing.assert_allclose(result.policies, policies, atol=1e-9, rtol=0)
    for t, expected in enumerate(history):
        columns = (np.asarray(column[t]) for column in (result.info.ages, result.info.rates, result.info.weights))
        found = {(t + 1 - age, rate): weight for age, rate, weight in zip(*columns, strict=True) if age}
        assert found == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize(("base", "axes"), [(None, 2), (mc.greedy_md_curl, 2), (None, 4)])
@pytest.mark.slow
def test_metacurl_with_a_known_kernel_and_either_path(base, axes, retuned):
    retuned.setattr(blocks, "_MOST_VECTORS", 1)  # Several blocks, the last one padded.
    mdp, rates = random_mdp("pinned"), [1.5, 0.2, 0.05]
    costs, targets, observed, _ = stream(mdp, 7)
    noise, model = noise_for(mdp, axes=axes), reference.Model.of(mdp)
    learner = mc.metacurl(mdp, 7, rates=rates, eta=3.0, estimator=mc.estimators.known(noise), base=base)
    result = mc.run(learner, KEY, Partial(quadratic, costs, targets), observed, keep_policies=True)
    kernels = [model.kernel(noise)] * 7
    options = {"rates": rates, "eta": 3, "given": kernels[0] if axes == 4 else None}
    expected, _ = reference.metacurl(model, reference_losses(costs, targets), observed, kernels, "geometric", **options)
    np.testing.assert_allclose(result.policies, expected, atol=1e-9, rtol=0)


def test_the_estimators_sample_is_half_uniform_and_follows_the_counts():
    counts = np.tile([6.0, 0.0, 2.0], (4000, 1))
    outcomes, drawn = draws(np.array([1, 2], np.uint32), 5, counts, np.arange(15).reshape(1, 3, 5) % 7, 7)
    np.testing.assert_allclose(np.bincount(outcomes) / 4000, [0.75, 0, 0.25], atol=0.02)
    np.testing.assert_allclose(np.bincount(np.minimum(drawn, 7).ravel()) / 20000, [1 / 14] * 7 + [0.5], atol=0.01)
    np.testing.assert_allclose(np.corrcoef(np.transpose(drawn < 7)), np.eye(5), atol=0.06)
