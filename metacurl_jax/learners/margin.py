"""How far below its limits a policy must keep, for them to hold under the true noise and not just under an estimate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, law_stacks
from metacurl_jax.core.shapes import Noise, Scalar
from metacurl_jax.estimators.base import Uncertainty
from metacurl_jax.offline.penalties import Entries

# Far below any tolerance. It keeps the square root of a variance of 0 differentiable.
_MIN_ERROR = 1e-9


def margins(
    mdp: MDP,
    residuals: Callable[[Noise], Entries],
    law: Noise,
    uncertainty: Any,
    errors: Scalar,
    laws: int,
    prior: float,
) -> Entries:
    """max(0, mean + errors · standard deviation) of residuals(other) − residuals(law), over `laws` plausible others.

    The others are spread like a Dirichlet posterior with a pseudo-count `prior`: the square root of each probability
    moves by 1 / (2·√count). Each also gets one more observation of an outcome of its own. So with no data they are
    extreme laws, and not close to `law`. A mixed fleet has a stack of `Uncertainty` for each group of kinds.
    """
    sizes = mdp.layout.outcomes if isinstance(mdp, MixedFleet) else (law.shape[-1],)
    order = np.random.RandomState(0).permutation(laws)
    extremes = np.hstack([np.linspace(0, size - 1, laws).round()[:, None] == np.arange(size) for size in sizes])
    plausible = functools.partial(_plausible, prior=prior)

    def under(draw: tuple[Array, Array]) -> Entries:
        if not isinstance(mdp, MixedFleet):
            return residuals(plausible(law, uncertainty, *draw))
        stacks = law_stacks(mdp, law), uncertainty, *(law_stacks(mdp, own) for own in draw)
        return residuals(mdp.layout.law_of(list(map(jax.vmap(plausible), *stacks)), by_row=law.ndim > 2))

    signs = _signs(laws, (len(law) + 1) * sum(sizes)).reshape(laws, len(law) + 1, -1)
    changes = lax.map(under, (signs, extremes[order])) - residuals(law)[None]
    return jnp.maximum(changes.mean(0) + errors * jnp.sqrt(changes.var(0) + _MIN_ERROR**2), 0)


def _plausible(
    law: Noise, uncertainty: Uncertainty, signs: Int[Array, "N+1 E"], extreme: Bool[Array, " E"], prior: float
) -> Noise:
    by_step = (len(law), *[1] * (law.ndim - 1))
    own, shared = uncertainty.own.reshape(by_step), uncertainty.shared[0]
    signs, one_observation = signs.reshape(-1, *by_step[2:], len(extreme)), 1 - (1 - own**2) * (1 - shared**2)
    moves = (shared * signs[:1].astype(law.dtype) + own * signs[1:].astype(law.dtype)) / 2
    weights, extreme = (jnp.sqrt(law + prior * one_observation) + moves) ** 2, extreme.reshape(*by_step[1:], -1)
    return (1 - one_observation) * weights / weights.sum(-1, keepdims=True) + one_observation * extreme.astype(
        law.dtype
    )


def _signs(laws: int, count: int) -> Float[np.ndarray, "laws count"]:
    """Columns of a Hadamard matrix: each has mean 0, and any `laws` − 1 neighbours are uncorrelated."""
    rows, columns = np.arange(laws)[:, None], 1 + np.arange(count) % (laws - 1)
    flipped = np.random.RandomState(0).randint(2, size=count)  # Otherwise the columns that repeat would add up.
    shared_bits = sum((rows & columns) >> bit & 1 for bit in range(laws.bit_length()))
    return (1 - 2 * ((shared_bits + flipped) % 2)).astype(np.int8)
