"""Backward passes over one policy that also give the value V_0 of each first state. They read no kernel's discount."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.pool import sweeps
from metacurl_jax.pool.kernel import Kernel
from metacurl_jax.pool.lanes import Lanes
from metacurl_jax.pool.moves import least, total
from metacurl_jax.pool.table import Table

ByState = Float[Array, " X"]


def of_mirror_step(
    mdp: MDP, kernel: Kernel, policy: Table, cost: Table, rate: Scalar, smoothing: Scalar | float
) -> tuple[Table, ByState]:
    """`single.mirror_step`; and the least value of rate·cost plus the divergence from the old policy."""
    floor = smoothing / mdp.allowed.sum(-1, dtype=policy.dtype).reshape(-1, mdp.num_states)
    kept, rates = jnp.full((1, mdp.num_states), 1 - smoothing, policy.dtype), jnp.full(1, rate, policy.dtype)
    return _backward(mdp, kernel, sweeps.mirror_choice, cost.lane, kept, floor, over=policy.lane, rate=rates)


def of_policy(
    mdp: MDP, kernel: Kernel, policy: Table, cost: Table, last: ByState | None = None
) -> tuple[Table, ByState]:
    """A policy's advantages Q − V, and its values. `last` is a cost of the state after the last step."""
    return _backward(mdp, kernel, sweeps.advantage_choice, cost.lane, policy.lane, masked=False, last=last)


def of_best_response(
    mdp: MDP, kernel: Kernel, cost: Table, temperature: Scalar | None, last: ByState | None = None
) -> tuple[Table, ByState]:
    """The same for the policy that minimises ⟨cost + temperature·log π, μ⟩. A forbidden action's advantage is inf."""

    def choose(q: Array, *temperature: Array) -> tuple[Array, Array]:
        value = least(q)
        for own in temperature:
            value -= own * jnp.log(total(jnp.exp((value[None] - q) / jnp.where(own > 0, own, 1))))
        return value, q - value[None]

    return _backward(mdp, kernel, choose, cost.lane, *([] if temperature is None else [temperature[None]]), last=last)


def _backward(
    mdp: MDP, kernel: Kernel, choose: Callable[..., Any], cost: Lanes, *tables: Array, **options: Any
) -> tuple[Table, ByState]:
    """The loop gives out only its rows. So its first row is q itself, from which the choice is made afterwards."""

    def deferred(q: Array, *rows: Array) -> tuple[Array, Array]:
        value, output = choose(q, *rows[:-1])
        return value, jnp.where(rows[-1], q, output)

    outputs = sweeps.backward(mdp, kernel, deferred, cost, *tables, np.arange(mdp.horizon) == 0, **options)
    read = (options["over"], *tables) if "over" in options else tables
    values, first = choose(outputs[0], *(table[0] for table in read))
    return Table(outputs.at[0].set(first)), values
