"""Refuse a learner that cannot fit, before anything is allocated."""

import math

from metacurl_jax.core.context import Schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.forecasting import Forecaster

MEMORY_LIMIT = 8 * 2**30
# An update holds the old state, the new one, and work space of about the same size.
_COPIES = 3
# The work space of an ensemble's update, in tables [N,X,A]. It hardly depends on how much the experts remember.
_WORK_TABLES = 36


class TooLargeError(ValueError, MemoryError):
    """A request needs more memory than its limit allows."""


def pool_bytes(mdp: MDP, experts: int) -> int:
    steps, states, actions = mdp.shape
    per_expert = steps * (states * (actions + 1) + mdp.num_outcomes) + 64
    return _COPIES * experts * per_expert * mdp.initial.dtype.itemsize


def ensemble_bytes(mdp: MDP, tables: int) -> int:
    """For an update of an ensemble whose state has so many tables `[N,X,A]`."""
    return (2 * tables + _WORK_TABLES) * math.prod(mdp.shape) * mdp.initial.dtype.itemsize


def check_pool_fits(mdp: MDP, experts: int, limit: float, remedy: str) -> None:
    if not (needed := pool_bytes(mdp, experts)) <= limit:
        raise TooLargeError(
            f"a pool of {experts:,} experts on {mdp} needs about {size(needed)} of memory, over the limit of "
            f"{size(limit)}. {remedy}, or raise memory_limit (in bytes)."
        )


def check_regressions_fit(mdp: MDP, schema: Schema, limit: float) -> None:
    """Their matrices, for the objective, the noise, and the regimes of each."""
    forecaster = Forecaster()
    shapes = (forecaster.effects.features.shape(schema, steps) for steps in (mdp.horizon, 1))
    entries = 2 * len(forecaster.centres) * sum(rows * features**2 for rows, features in shapes)
    if not (needed := _COPIES * entries * mdp.initial.dtype.itemsize) <= limit:
        raise TooLargeError(
            f"the regressions on contexts={schema.labels} and covariates={schema.covariates} need about {size(needed)} "
            f"of memory, over the limit of {size(limit)}. Use fewer, or raise memory_limit (in bytes)."
        )


def size(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e8 else f"{count / 1e6:.3g} MB"
