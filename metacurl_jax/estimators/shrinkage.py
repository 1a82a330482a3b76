"""Ways to pool the counts of H histories over their steps. C counts the ways.

A step's law is (its counts + strength · target) / (its total + strength). The *plain* target is the mean over steps.
The *tilted* one keeps the step's own rate of rare outcomes, and takes only their mix from the other steps: arrivals
come at a rate that depends on the hour, while what arrives does so much less.
"""

from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Counts
from metacurl_jax.pool import stage

Histories: TypeAlias = Float[Array, "H N E"]

# How many observations the target is worth.
_PLAIN, _TILTED = (1.0, 8.0, 60.0, 500.0, 1e7), (200.0, 3000.0, 1e7)
WAYS = len(_PLAIN + _TILTED)
# An outcome counts as rare below about this frequency.
_RARE = 0.05
# Jeffreys' prior for a law of which nothing is known: the Dirichlet with this parameter.
_JEFFREYS = 0.5
# A step's rate of rare outcomes starts from the overall one, with the weight of this many of the lesser kind.
_RATE_PRIOR = 2


def log_likelihoods(history: Histories, counts: Counts) -> Float[Array, "H C"]:
    """Of an episode's `counts`, under each history and each way."""
    parts = []
    for strengths, target in zip((_PLAIN, _TILTED), _targets(history), strict=True):
        inverse = 1 / np.array(strengths, counts.dtype)[None, :, None]
        top = _log_shrunk(_in_a_row(target), history.reshape(len(history), 1, -1), inverse)
        bottom = jnp.log1p(history.sum(-1)[:, None] * inverse)
        parts.append((top * counts.reshape(1, 1, -1)).sum(-1) - (bottom * counts.sum(-1)[None, None]).sum(-1))
    return jnp.concatenate(parts, axis=1)


def fresh_log_likelihoods(counts: Counts) -> Float[Array, " C"]:
    """Of `counts` if the law has just changed to an unknown one, for each way.

    The mean over steps has Jeffreys' prior, and each step a Dirichlet prior around the observed mean.
    """
    totals, pooled = counts.sum(0), _pooled(counts[None])[0, 0]
    strengths = np.array(_PLAIN, counts.dtype)[:, None]
    of_the_mean = _log_rising(_JEFFREYS, totals).sum() - _log_rising(_JEFFREYS * len(totals), totals.sum())
    prior = _priors(strengths, pooled, len(counts))
    of_the_steps = _log_rising(prior, counts.reshape(1, -1)).sum(-1) - _log_rising(strengths, counts.sum(1)[None]).sum(
        -1
    )
    plain = of_the_mean + of_the_steps - jnp.sum(totals * jnp.log(pooled))
    return jnp.append(plain, jnp.full(len(_TILTED), plain[-2]))  # One episode cannot tell a tilt from looseness.


def mixture(history: Histories, weights: Float[Array, "H C"]) -> Float[Array, "N E"]:
    """The law under `weights`."""
    law = _weighted_laws(history, weights).sum(0)
    return law / law.sum(-1, keepdims=True)


@stage
def _weighted_laws(history: Histories, weights: Float[Array, "H C"]) -> Histories:
    strengths = np.array(_PLAIN + _TILTED, history.dtype)[None, :, None]
    shares = weights[..., None] / (history.sum(-1)[:, None] + strengths)
    on_plain, on_tilted = (part.sum(1)[..., None] for part in jnp.split(shares * strengths, [len(_PLAIN)], axis=1))
    plain, tilted = _targets(history)
    return shares.sum(1)[..., None] * history + on_plain * plain + on_tilted * tilted


def _targets(history: Histories) -> tuple[Histories, Histories]:
    pooled = _pooled(history)
    rarity = _rarity(pooled)
    kinds = rarity, 1 - rarity
    overall = [jnp.sum(pooled * kind, axis=-1, keepdims=True) for kind in kinds]
    seen = [jnp.sum(history * kind, axis=-1, keepdims=True) for kind in kinds]
    strength = _RATE_PRIOR / (overall[0] * overall[1])
    rare, common = (
        _share(pooled * kind, rate) * _share(count + strength * rate, seen[0] + seen[1] + strength)
        for kind, rate, count in zip(kinds, overall, seen, strict=True)
    )
    return jnp.broadcast_to(pooled, history.shape), rare + common


def _pooled(history: Histories) -> Float[Array, "H 1 E"]:
    """The mean over steps, with one observation's worth of the uniform law."""
    totals = history.sum(1, keepdims=True) + 1 / history.shape[-1]
    return _share(totals, totals.sum(-1, keepdims=True))


@stage
def _share(part: Array, whole: Array) -> Array:
    return part / whole


@stage
def _rarity(law: Array) -> Array:
    """Near 1 for an outcome well below `_RARE`, and near 0 for one well above."""
    return _RARE**2 / (_RARE**2 + law**2)


@stage
def _in_a_row(target: Histories) -> Float[Array, "H 1 N*E"]:
    return target.reshape(len(target), 1, -1)


@stage
def _log_shrunk(target: Array, counts: Array, inverse_strength: np.ndarray) -> Float[Array, "H C N*E"]:
    return jnp.log(counts * inverse_strength + target)


@stage
def _priors(strengths: np.ndarray, law: Float[Array, " E"], steps: int) -> Float[Array, "C N*E"]:
    return strengths * jnp.tile(law, (1, steps))


def _log_rising(start: Array | np.ndarray | float, count: Array) -> Array:
    """log Γ(start + count) - log Γ(start), to 0.003, by Stirling's series. `gammaln` would cancel in float32."""
    low, high = start + 1, start + 1 + count
    series = (low - 0.5) * jnp.log1p(count / low) + count * (jnp.log(high) - 1) - count / (12 * low * high)
    return series - jnp.log1p(count / start)
