"""The rival that a practitioner would write: an online ridge regression for each step, and a plan on its forecast."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc

# The knots are quantiles of the whole record, and the best of these settings is chosen afterwards.
_KNOTS = (0, 0.2, 0.5, 0.8, 0.95)
_DISCOUNTS, _PENALTIES = (0.98, 0.99, 0.997, 1.0), (0.03, 0.15, 0.7, 3.0, 15.0, 70.0)


def hinges(covariates: np.ndarray) -> np.ndarray:
    """`[T,S,D]` to `[T,S,K·D]`, in units of each covariate's deviation."""
    beyond = covariates[:, :, None] - np.quantile(covariates, _KNOTS, axis=(0, 1))
    return (np.maximum(beyond, 0) / covariates.std((0, 1))).reshape(*covariates.shape[:2], -1)


def forecasts(features: np.ndarray, values: np.ndarray, discount: float, penalty: float, delay: int = 0) -> np.ndarray:
    """Of each of the `values` `[T,N,M]`, from its `features` `[T,N,F]` and the episodes whose feedback has come."""
    size, found = features.shape[-1], np.zeros_like(values)
    gram, cross = np.zeros((features.shape[1], size, size)), np.zeros((values.shape[1], size, values.shape[2]))
    for now in range(len(values)):
        shares = np.linalg.solve(gram + penalty * np.eye(size), features[now, :, :, None])
        found[now] = (shares * cross).sum(1)
        if now >= delay:
            old = features[now - delay, :, :, None]
            gram, cross = discount * gram + old * old.mT, discount * cross + old * values[now - delay, :, None]
    return found


def tuned(features: np.ndarray, values: np.ndarray, truth: np.ndarray, delay: int = 0) -> np.ndarray:
    """The `forecasts` of the settings that come nearest to the `truth`."""
    tried = (forecasts(features, values, *own, delay) for own in itertools.product(_DISCOUNTS, _PENALTIES))
    return min(tried, key=lambda found: ((found - truth) ** 2).sum())


def curves(targets: np.ndarray, labels: np.ndarray, covariates: np.ndarray | None, delay: int = 0) -> np.ndarray:
    """Each day's curve `[T,N]`, from its label and hinges, and those and the curve of the last day known.

    The hinges are of each hour's covariates and of their means over the day.
    """
    parts = [np.eye(labels.max() + 1)[labels][:, None]]
    if covariates is not None:
        parts += [hinges(covariates), hinges(covariates.mean(1, keepdims=True))]
    today = np.concatenate([np.broadcast_to(part, (*targets.shape, part.shape[-1])) for part in parts], -1)
    before = np.pad(np.concatenate([today, targets[..., None]], -1), ((1 + delay, 0), (0, 0), (0, 0)))[: len(today)]
    return tuned(np.concatenate([today, before], -1), targets[..., None], targets[..., None], delay)[..., 0]


def laws(counts: np.ndarray, covariates: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Each episode's law `[T,N,E]`, from the hinges of its covariates `[T,D]`."""
    features = np.concatenate([np.full((len(counts), 1, 1), 10.0), hinges(covariates[:, None])], -1)
    found = np.maximum(tuned(features, counts / counts.sum(-1, keepdims=True), truth), 1e-4)
    return found / found.sum(-1, keepdims=True)


def losses(scenario: mc.Scenario, problem: Callable[[Any], tuple[Any, Any]], expected: np.ndarray) -> np.ndarray:
    """The true losses of the optimal plans for `problem(expected[t])`, which gives a law and an objective."""
    policies = jax.lax.map(
        lambda own: mc.solve(scenario.mdp, *problem(own), tol=1e-3).policy, expected.astype(np.float32)
    )
    return np.asarray(mc.regret.policy_losses(scenario.mdp, scenario.noise, scenario.objectives, policies), float)
