"""The expert update by itself, which has no public name. It also reaches that of commit 4224faa, to compare with."""

import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

import metacurl_jax as mc
from metacurl_jax.core.mdp import for_pools

AGE = 100


class Experts(NamedTuple):
    """`update(*pack(policies [K,N,X,A], laws [K,N,E], rates [K]))` gives what `unpack` turns into policies again."""

    pack: Callable[..., tuple[Any, ...]]
    update: Callable[..., Any]
    unpack: Callable[[Any], Any]


def experts(mdp: mc.MDP, objective: Any, shared: Any) -> Experts:
    """Each has its own law of the noise, unless there is a `shared` kernel."""
    if importlib.util.find_spec("metacurl_jax.pool") is None:
        return _of_4224faa(for_pools(mdp), objective, shared)
    from metacurl_jax.pool import GradientUnder, Pool, kernel_of, kernel_of_each

    mdp = for_pools(mdp)

    def pack(policies: Any, laws: Any, rates: Any) -> tuple[Any, ...]:
        return Pool.uniform(mdp, len(rates)).replace(policies), laws.transpose(1, 2, 0), rates

    def update(pool: Pool, laws: Any, rates: Any) -> Pool:
        kernel, ages = (
            kernel_of_each(mdp, laws) if shared is None else kernel_of(mdp, shared),
            jnp.full(len(rates), AGE),
        )
        return pool.step(mdp, kernel, GradientUnder(objective, kernel.uniform_where(ages == 1)), rates, 1 / ages)

    return Experts(pack, update, Pool.policies)


def _of_4224faa(mdp: mc.MDP, objective: Any, shared: Any) -> Experts:
    from metacurl_jax.core.kernel import Kernel, kernel_of
    from metacurl_jax.core.lanes import Blocking
    from metacurl_jax.learners.mixing import pack_policies, unpack_policies

    from metacurl_jax.learners.greedy import expert_update

    def pack(policies: Any, laws: Any, rates: Any) -> tuple[Any, ...]:
        return pack_policies(policies, Blocking.choose(mdp, len(rates))), laws.transpose(1, 2, 0), rates

    def block(inputs: Any) -> Any:
        policy, law, rate = inputs
        kernel = Kernel(mdp._routes, law[:, :, None]) if shared is None else kernel_of(mdp, shared)
        ages = jnp.full(len(rate), AGE)
        return expert_update(mdp, objective, policy, kernel, kernel, rate, ages, ages == 1)[0]

    def update(packed: Any, laws: Any, rates: Any) -> Any:
        split = packed.blocking.split
        return packed.holding(lax.map(block, (packed.data, jnp.moveaxis(split(laws), 2, 0), split(rates))))

    return Experts(pack, update, unpack_policies)
