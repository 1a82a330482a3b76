"""The paper's measures of non-stationarity (its Eqs. 6 and 7)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.grids import by_outcome
from metacurl_jax.core.inputs import checked_noise_stack
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, each_kind
from metacurl_jax.runs.ambiguity import check_noise


class Variation(NamedTuple):
    """`total` is Δ^p, 1 + the sum of the changes' sizes. `regimes` is Δ^p_∞, 1 + their number."""

    total: Array
    regimes: Array


def noise_variation(mdp: MDP, noise: Any) -> Variation:
    """How the kernel p varies under noise laws `[T,...]` (Eq. 6 of the MetaCURL paper).

    The size of a change is the largest `‖p_n^{t+1}(·|x,a) − p_n^t(·|x,a)‖₁` over the allowed (n, x, a). Outcomes that
    lead to the same state are added up first, so a change of the noise that leaves p as it was does not count.
    """
    check_noise(noise, mdp)
    noise = jnp.asarray(checked_noise_stack(mdp, noise))
    if isinstance(mdp, MixedFleet):
        sizes = jnp.concatenate(each_kind(mdp, _changes, mdp.layout.law_stacks(noise, noise.ndim > 3))).max(0)
    else:
        sizes = _changes(mdp, noise)
    return Variation(1 + sizes.sum(), 1 + jnp.sum(sizes > 4 * jnp.finfo(sizes.dtype).eps))


def _changes(mdp: MDP, noise: Array) -> Array:
    order = jnp.argsort(mdp.next_state, axis=-1)
    targets = jnp.take_along_axis(mdp.next_state, order, axis=-1)
    shape, weights = (*mdp.shape, mdp.next_state.shape[-1]), by_outcome(mdp)[1]
    ranks = jnp.cumsum(jnp.diff(targets, axis=-1, prepend=targets[..., :1]) != 0, axis=-1)
    groups = jnp.take_along_axis(ranks, jnp.argsort(order, axis=-1), axis=-1)

    def size(change: Array) -> Array:
        change = jnp.broadcast_to(change[:, None, None] if change.ndim == 2 else change, (*mdp.shape, mdp.num_outcomes))
        moved = (change[..., None] * weights.reshape(-1, *weights.shape[-4:]).astype(change.dtype)).reshape(shape)
        by_state = jnp.zeros(shape, change.dtype).at[*jnp.indices(shape, sparse=True)[:3], groups].add(moved)
        return jnp.where(mdp.allowed, jnp.abs(by_state).sum(-1), 0).max()

    return lax.map(size, jnp.diff(noise, axis=0))


def policy_variation(policies: Any) -> Array:
    """`Δ^π = 1 + Σ_t max_{n,x} ‖π_n^{t+1}(·|x) − π_n^t(·|x)‖₁`, for policies `[T,N,X,A]` (the paper's Eq. 7)."""
    policies = checks.as_array("policies", policies)
    if policies.ndim != 4:
        raise ValueError(f"policies: got shape {list(policies.shape)}, expected [T,N,X,A].")
    checks.check_probabilities("policies", policies)
    return 1 + jnp.abs(jnp.diff(policies, axis=0)).sum(-1).max((1, 2)).sum()
