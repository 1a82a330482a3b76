"""What `solve` returns."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.constraints import is_equality
from metacurl_jax.core.shapes import Count, Flag, Occupancy, Policy, Scalar
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.search import SearchResult


class Solution(NamedTuple):
    """What `solve` found.

    Attributes:
      policy: `[N,X,A]`.
      occupancy: `[N,X,A]`, that of the policy.
      value: the objective there, plus the entropy term if the temperature is positive.
      gap: an upper bound on value − optimum, up to the rounding of the value; inf if the problem is not convex.
      iterations: the mirror steps taken.
      converged: whether the gap is within its tolerance, and every constraint within its own.
      violation: the most by which any entry is over its limit, or off an equality, in that constraint's units; or 0.
      multipliers: for each constraint, shaped like its entries: how far the optimum falls per unit of a higher limit.
      infeasible: whether it is proved that no policy meets the constraints. The policy then breaks them.
    """

    policy: Policy
    occupancy: Occupancy
    value: Scalar
    gap: Scalar
    iterations: Count
    converged: Flag
    violation: Scalar
    multipliers: tuple[Array, ...]
    infeasible: Flag


class CyclicSolution(NamedTuple):
    """What `solve(cyclic=True)` found. Its first fields are those of a `Solution`.

    `violation` also counts the total variation between the law after the last step and `initial`. `multipliers` are
    those of the constraints alone.

    A store holds one unit or none. Action 1 fills or empties it, at a price of 1 and then of 3:

    >>> store = mc.MDP([[[0], [1]], [[1], [0]]], [0.0, 1.0], horizon=2)
    >>> bill = mc.objectives.linear([[[0, price], [0, -price]] for price in (1.0, 3.0)])
    >>> best = mc.solve(store, [1.0], bill, cyclic=True)
    >>> round(float(best.value), 3), best.initial.round(3).tolist(), round(float(best.relative_values[1]), 3)
    (-2.0, [1.0, 0.0], -1.0)

    Attributes:
      initial: `[X]`, the best start. The policy brings the fleet back to it.
      relative_values: `[X]`, the multipliers of the cycle: how much more an agent costs over all the episodes to come
        if it starts in this state, than one drawn from `initial` in its kind. `objectives.terminal` takes them.
    """

    policy: Policy
    occupancy: Occupancy
    value: Scalar
    gap: Scalar
    iterations: Count
    converged: Flag
    violation: Scalar
    multipliers: tuple[Array, ...]
    infeasible: Flag
    initial: Float[Array, " X"]
    relative_values: Float[Array, " X"]


def solution_of(
    policy: Policy,
    mu: Occupancy,
    value: Scalar,
    result: SearchResult,
    nonconvex: Flag,
    limits: Sequence[Objective],
    residuals: Sequence[Array],
    multipliers: Sequence[Array],
) -> Solution:
    """A `nonconvex` problem gets no claim. `residuals` and `multipliers` have a flat array for each of the `limits`."""
    shapes = (jax.eval_shape(limit, mu).shape for limit in limits)
    residuals = [jnp.abs(own) if is_equality(limit) else own for own, limit in zip(residuals, limits, strict=True)]
    return Solution(
        policy=policy,
        occupancy=mu,
        value=value,
        gap=result.best.gap + jnp.where(nonconvex, jnp.inf, 0).astype(value.dtype),
        iterations=result.iterations,
        converged=(result.best.error_ratio <= 1) & ~result.infeasible & ~nonconvex,
        violation=jax.nn.relu(jnp.concatenate(list(residuals)).max()) if limits else jnp.zeros((), value.dtype),
        multipliers=tuple(own.reshape(shape) for own, shape in zip(multipliers, shapes, strict=True)),
        infeasible=result.infeasible & ~nonconvex if limits else jnp.zeros((), bool),
    )
