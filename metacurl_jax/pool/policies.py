"""A pool of policies, and what learners do with one."""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import ByExpert, Count, ExpertMask, Flag, Policies, StateLaws
from metacurl_jax.pool import backend, single, sweeps
from metacurl_jax.pool.blocks import Blocking, Packed
from metacurl_jax.pool.fence import apart, fence
from metacurl_jax.pool.kernel import Kernel
from metacurl_jax.pool.lanes import ByLane, LaneLaws, Lanes, Loss, flip, mix_lanes, raw_gradients, spread
from metacurl_jax.pool.scores import Scores
from metacurl_jax.pool.table import Table


class Mixture(NamedTuple):
    """The policy whose occupancy is a weighted sum of others', and the state laws of that occupancy."""

    policy: Table
    laws: StateLaws


class GradientUnder(NamedTuple):
    """A cost for `Pool.step`: the gradient of `objective` at the occupancy that each policy has under `kernel`."""

    objective: Loss
    kernel: Kernel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Pool:
    """K policies. `mix` and `under` work out the state laws that they give, and keep them for `evaluate`."""

    tables: Packed
    laws: Packed | None = None

    @classmethod
    def uniform(cls, mdp: MDP, count: int) -> Self:
        blocking = Blocking.choose(mdp, count)
        block = spread(flip(mdp.uniform_policy()), blocking.lanes)
        return cls(Packed(jnp.broadcast_to(block, (blocking.blocks, *block.shape)), blocking, 3))

    @classmethod
    def of_one(cls, policy: Table, laws: StateLaws) -> Self:
        return cls(Packed(policy.lane[None], Blocking(1, 1), 3), Packed(laws[None], Blocking(1, 1), 2))

    def policies(self) -> Policies:
        return self.tables.unpack().transpose(3, 0, 2, 1)

    def member(self, index: Count) -> Table:
        lanes = self.tables.unpack()
        return Table(jnp.take(lanes, index, axis=-1, mode="clip"))

    def laws_of(self, index: Count) -> StateLaws:
        """Those of a `member`, under the kernel that `mix` or `under` was last given."""
        return jnp.take(_laws_of(self).unpack(), index, axis=-1, mode="clip")

    def replace(self, policies: Policies) -> "Pool":
        """A pool of the same size that holds these policies."""
        return Pool(self.tables.repack(policies.transpose(1, 3, 2, 0)))

    def evaluate(self, mdp: MDP, objective: Loss) -> Scores:
        """Under the kernel that `mix` or `under` was last given."""
        return Scores(mdp, objective, self.tables, _laws_of(self))

    def step(
        self,
        mdp: MDP,
        kernel: Kernel,
        cost: GradientUnder | Packed,
        rates: ByExpert,
        smoothing: ByExpert,
        reset: ExpertMask | None = None,
        wanted: Flag | None = None,
    ) -> "Pool":
        """Each policy's mirror step from (1 - smoothing)·policy + smoothing·uniform, for a smoothing above 0.

        `cost` may be `Scores.gradients()`. One that is not finite gives a policy that is not. The policies in `reset`
        become uniform: that is the step at rate 0 and smoothing 1, so here it needs no pass of its own. If the step is
        not `wanted` all stay as they are, whatever the cost holds.
        """
        if reset is not None:
            rates, smoothing = jnp.where(reset, 0, rates), jnp.where(reset, 1, smoothing)

        def block(policies: Lanes, own: Any, own_cost: Any, rates: ByLane, smoothing: ByLane) -> Lanes:
            if isinstance(cost, GradientUnder):
                mu = sweeps.forward(mdp, dataclasses.replace(cost.kernel, **own_cost), policies)
                own_cost = raw_gradients(mdp, cost.objective, mu)
            own_kernel = dataclasses.replace(kernel, **own)
            return sweeps.smoothed_mirror(mdp, own_kernel, policies, own_cost, rates, smoothing, wanted)

        costs = self._own_parts(cost.kernel) if isinstance(cost, GradientUnder) else cost.blocks
        sizes = map(self._blocking.split, (rates, smoothing))
        return self._holding(self._blocking.map(block, self.tables.blocks, self._own_parts(kernel), costs, *sizes))

    def towards(self, policy: Table, shares: ByExpert) -> "Pool":
        """Each policy, moved its share of the way to `policy`."""
        target = policy.lane.reshape(-1, 1)

        def moved(rows: Array, target: Array, shares: ByLane) -> Array:
            return rows + shares[None] * (target - rows)

        def block(policies: Lanes, shares: ByLane) -> Lanes:
            return apart(moved, policies.reshape(len(target), -1), target, shares).reshape(policies.shape)

        return self._holding(self._blocking.map(block, self.tables.blocks, self._blocking.split(shares)))

    def under(self, mdp: MDP, kernel: Kernel) -> "Pool":
        """The pool with its state laws under a kernel that all share."""
        return self._with_laws(
            self._blocking.map(lambda lanes: sweeps.state_laws(mdp, kernel, lanes), self.tables.blocks)
        )

    def mix(self, mdp: MDP, kernel: Kernel, weights: ByExpert) -> tuple["Pool", Mixture]:
        """`under`, and in the same pass the mixture of the occupancies."""

        def add(mass: Array, policies: Lanes, weights: ByLane) -> tuple[Array, LaneLaws]:
            laws, mixed = sweeps.laws_and_mixture(mdp, kernel, policies, weights)
            return mass + mixed, laws

        nothing = jnp.zeros((mdp.horizon, mdp.num_actions, mdp.num_states), weights.dtype)
        mass, laws = self._blocking.scan(add, nothing, self.tables.blocks, self._blocking.split(weights, fill=0))
        return self._with_laws(laws), _mixture(mdp, mass)

    @property
    def _blocking(self) -> Blocking:
        return self.tables.blocking

    def _holding(self, blocks: Array) -> "Pool":
        return Pool(dataclasses.replace(self.tables, blocks=blocks))

    def _with_laws(self, laws: Array) -> "Pool":
        return Pool(self.tables, Packed(laws, self._blocking, 2))

    def _own_parts(self, kernel: Kernel) -> dict[str, Array]:
        """The fields of a kernel that differ between policies, by block."""

        def differs(field: Any) -> bool:  # A matrix, with its three axes, serves all.
            return any(leaf.ndim != 3 and leaf.shape[-1] > 1 for leaf in jax.tree.leaves(field))

        parts = {"probabilities": kernel.probabilities, "uniform_next": kernel.uniform_next}
        return {name: jax.tree.map(self._blocking.split, field) for name, field in parts.items() if differs(field)}


def mix_pools(mdp: MDP, pools: Sequence[Pool], weights: ByExpert, floor: float) -> Mixture:
    """The mixture of pools that hold their state laws, with `floor` added to those. K runs through the pools."""

    def block(laws: LaneLaws, policies: Lanes, weights: ByLane) -> Array:
        lanes = len(weights)
        if lanes == 1:
            return weights[0] * (laws + floor)[:, None] * policies
        if not backend.is_cpu() or lanes > backend.VECTOR:
            return mix_lanes(fence(fence(laws + floor)[:, None] * policies), weights)
        # Spelled out, the sum needs no table of the occupancies.
        weighed = fence((laws + floor).reshape(len(laws), 1, -1, lanes) * weights[None, None, None])
        split = policies.reshape(*policies.shape[:2], -1, lanes)
        return functools.reduce(operator.add, (weighed[..., lane] * split[..., lane] for lane in range(lanes)))

    def mass(pool: Pool, weights: ByExpert) -> Array:
        blocked = _laws_of(pool).blocks, pool.tables.blocks, pool._blocking.split(weights, fill=0)
        return pool._blocking.map(block, *blocked).sum(0)

    first, *others = map(mass, pools, jnp.split(weights, np.cumsum([pool._blocking.count for pool in pools])[:-1]))
    return _mixture(mdp, sum(others, first))


def _laws_of(pool: Pool) -> Packed:
    assert pool.laws is not None, "The policies have changed since `mix` or `under` was called."
    return pool.laws


def _mixture(mdp: MDP, mass: Lanes) -> Mixture:
    return Mixture(*single.policy_and_laws(mdp, Table(mass)))
