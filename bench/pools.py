"""The expert update by itself, which has no public name."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp

import metacurl_jax as mc
from metacurl_jax.pool import GradientUnder, Pool, kernel_of, kernel_of_each

AGE = 100


class Experts(NamedTuple):
    """`update(*pack(policies [K,N,X,A], laws [K,N,E], rates [K]))` gives what `unpack` turns into policies again."""

    pack: Callable[..., tuple[Any, ...]]
    update: Callable[..., Any]
    unpack: Callable[[Any], Any]


def experts(mdp: mc.MDP, objective: Any, shared: Any) -> Experts:
    """Each has its own law of the noise, unless there is a `shared` kernel."""

    def pack(policies: Any, laws: Any, rates: Any) -> tuple[Any, ...]:
        return Pool.uniform(mdp, len(rates)).replace(policies), laws.transpose(1, 2, 0), rates

    def update(pool: Pool, laws: Any, rates: Any) -> Pool:
        kernel, ages = (
            kernel_of_each(mdp, laws) if shared is None else kernel_of(mdp, shared),
            jnp.full(len(rates), AGE),
        )
        return pool.step(mdp, kernel, GradientUnder(objective, kernel.uniform_where(ages == 1)), rates, 1 / ages)

    return Experts(pack, update, Pool.policies)
