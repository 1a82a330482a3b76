"""Ways to pool the counts `[H,N,E]` of H histories over their steps.

A step's law is (its counts + strength · target) / (its total + strength). The *plain* target is the mean over steps.
The *tilted* one keeps the step's own rate of rare outcomes, and takes only their mix from the other steps: arrivals
come at a rate that depends on the hour, while what arrives does so much less.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.fence import fence

# How many observations the target is worth.
_PLAIN, _TILTED = (1.0, 8.0, 60.0, 500.0, 1e7), (200.0, 3000.0, 1e7)
WAYS = len(_PLAIN + _TILTED)
# An outcome counts as rare below about this frequency.
_RARE = 0.05


def log_likelihoods(history: Array, counts: Array) -> Array:
    """Of an episode's `counts` `[N,E]`, under each history and each way: `[H,C]`."""
    flat, parts = history.reshape(len(history), 1, -1), []
    for strengths, target in zip((_PLAIN, _TILTED), _targets(history), strict=True):
        inverse = 1 / np.array(strengths, counts.dtype)[:, None]
        top = fence(jnp.log(flat * inverse + fence(target.reshape(flat.shape))))
        bottom = jnp.log1p(history.sum(-1)[:, None] * inverse)
        parts.append((top * counts.ravel()).sum(-1) - (bottom * counts.sum(-1)).sum(-1))
    return jnp.concatenate(parts, axis=1)


def fresh_log_likelihoods(counts: Array) -> Array:
    """Of `counts` if the law has just changed to an unknown one, for each way: `[C]`.

    The mean over steps has a Dirichlet(1/2) prior, and each step a Dirichlet prior around the observed mean.
    """
    totals, pooled = counts.sum(0), _pooled(counts[None])[0, 0]
    strengths = np.array(_PLAIN, counts.dtype)[:, None]
    of_the_mean = _log_rising(0.5, totals).sum() - _log_rising(0.5 * len(totals), totals.sum())
    prior = fence(strengths * jnp.tile(pooled, len(counts)))
    of_the_steps = _log_rising(prior, counts.ravel()).sum(-1) - _log_rising(strengths, counts.sum(1)).sum(-1)
    plain = of_the_mean + of_the_steps - jnp.sum(totals * jnp.log(pooled))
    return jnp.append(plain, jnp.full(len(_TILTED), plain[-2]))  # One episode cannot tell a tilt from looseness.


def mixture(history: Array, weights: Array) -> Array:
    """The law `[N,E]` under `weights` `[H,C]`."""
    strengths = np.array(_PLAIN + _TILTED, history.dtype)[:, None]
    shares = weights[..., None] / (history.sum(-1)[:, None] + strengths)
    on_plain, on_tilted = (part.sum(1)[..., None] for part in jnp.split(shares * strengths, [len(_PLAIN)], axis=1))
    plain, tilted = _targets(history)
    law = fence(shares.sum(1)[..., None] * history + on_plain * plain + on_tilted * tilted).sum(0)
    return law / law.sum(-1, keepdims=True)


def _pooled(history: Array) -> Array:
    """The mean over steps `[H,1,E]`, with one observation's worth of the uniform law."""
    totals = history.sum(1, keepdims=True) + 1 / history.shape[-1]
    return fence(totals / totals.sum(-1, keepdims=True))


def _targets(history: Array) -> tuple[Array, Array]:
    pooled = _pooled(history)
    rarity = fence(_RARE**2 / (_RARE**2 + pooled**2))
    parts, tilted = [], jnp.zeros((), history.dtype)
    for membership in (rarity, 1 - rarity):
        overall = jnp.sum(pooled * membership, axis=-1, keepdims=True)
        parts.append((fence(pooled * membership / overall), overall, jnp.sum(history * membership, -1, keepdims=True)))
    # Each step's rate starts from the overall one, with the weight of about two observations of the lesser kind.
    strength = 2 / (parts[0][1] * parts[1][1])
    for mix, overall, seen in parts:
        tilted += mix * fence((seen + strength * overall) / (parts[0][2] + parts[1][2] + strength))
    return jnp.broadcast_to(pooled, history.shape), tilted


def _log_rising(start: Array | np.ndarray | float, count: Array) -> Array:
    """log Γ(start + count) - log Γ(start), to 0.003, by Stirling's series. `gammaln` would cancel in float32."""
    low, high = start + 1, start + 1 + count
    series = (low - 0.5) * jnp.log1p(count / low) + count * (jnp.log(high) - 1) - count / (12 * low * high)
    return series - jnp.log1p(count / start)
