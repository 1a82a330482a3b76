"""What an objective makes of each policy in a pool."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import ByExpert
from metacurl_jax.pool import backend, sweeps
from metacurl_jax.pool.blocks import Packed
from metacurl_jax.pool.fence import fence
from metacurl_jax.pool.lanes import Lanes, Loss, lane_values, linearise
from metacurl_jax.pool.table import Table


class Scores:
    """Each method works out one thing at the policies' occupancies, so what is not asked for costs nothing."""

    def __init__(self, mdp: MDP, objective: Loss, policies: Packed, laws: Packed) -> None:
        self._mdp, self._objective, self._policies, self._laws = mdp, objective, policies, laws
        self._blocking = policies.blocking
        # One block's occupancies are kept. Those of several would not stay in the cache.
        self._kept = sweeps.joint(mdp, laws.blocks[0], policies.blocks[0]) if self._blocking.blocks == 1 else None

    @functools.cached_property
    def _linearised(self) -> tuple[Array, Callable[..., Lanes]]:
        assert self._kept is not None
        return linearise(self._mdp, self._objective, self._kept)

    def losses(self) -> ByExpert:
        if self._kept is not None:
            return self._blocking.join(self._linearised[0][None])
        return self._blocking.join(self._by_block(lambda mu: lane_values(self._mdp, self._objective, mu)))

    def gradients(self, factor: Array | int = 1) -> Packed:
        """The objective's gradient at each, times `factor`, for `Pool.step`."""
        if self._kept is not None:
            return dataclasses.replace(self._policies, blocks=self._linearised[1](factor)[None])
        blocks = self._by_block(lambda mu: linearise(self._mdp, self._objective, mu)[1](factor))
        return dataclasses.replace(self._policies, blocks=blocks)

    def inner_products(self, cost: Table) -> ByExpert:
        """⟨cost, μ⟩ of each."""
        if self._blocking.lanes == 1:
            return self._by_block(lambda mu: jnp.sum(cost.lane * mu))
        return self._blocking.join(self._by_block(lambda mu: product(cost.lane.ravel(), self._columns(mu))))

    def _blended(self, weights: Float[Array, "R K"]) -> Float[Array, "N*A*X R"]:
        def blend(mu: Lanes, weights: Float[Array, "R L"]) -> Array:
            columns = self._columns(mu)
            if self._blocking.lanes == 1:
                return columns * weights.T
            if self._blocking.lanes > backend.VECTOR or not backend.is_cpu():
                return product(columns, weights.T)
            # Spelled out, the sums of all the pools take one pass.
            terms = (columns[:, lane, None] * own[None] for lane, own in enumerate(fence(weights.T, always=True)))
            return functools.reduce(operator.add, terms)

        return self._by_block(blend, self._blocking.split(weights, fill=0)).sum(0)

    def _columns(self, mu: Lanes) -> Float[Array, "N*A*X L"]:
        return mu.reshape(-1, self._blocking.lanes)

    def _by_block(self, read: Callable[..., Array], *blocked: Any) -> Array:
        def block(laws: Array, policies: Lanes, *rest: Any) -> Array:
            return read(sweeps.joint(self._mdp, laws, policies) if self._kept is None else self._kept, *rest)

        return self._blocking.map(block, self._laws.blocks, self._policies.blocks, *blocked)


def evaluate_blends(scores: Sequence[Scores], weights: Float[Array, "R K"]) -> Float[Array, " R"]:
    """The loss of each of R weighted sums of occupancies. K runs through the pools, which share one objective."""
    parts = jnp.split(weights, np.cumsum([part._blocking.count for part in scores])[:-1], axis=1)
    first, *others = (part._blended(columns) for part, columns in zip(scores, parts, strict=True))
    mdp, objective = scores[0]._mdp, scores[0]._objective
    # Fused into the objective, the sum would be worked out for each of its terms, and none would be vectorised.
    return lane_values(mdp, objective, fence(sum(others, first)).reshape(mdp.horizon, mdp.num_actions, -1))
