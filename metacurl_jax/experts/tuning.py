"""Weights that track the best expert, with no rate, range or horizon to give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.experts.sleeping import reweight, weights

P = dict(etas=4.0 ** np.arange(-2, 4), share=1.0, top=1.0, mem=200.0, tshare=1.0)


class Tuning(NamedTuple):
    inner: Array
    outer: Array
    spread: Array
    gap: Array
    count: Array


def init(experts: int, dtype: Any) -> Tuning:
    rates, zero = len(P["etas"]), jnp.zeros((), dtype)
    return Tuning(jnp.zeros((rates, experts), dtype), jnp.zeros(rates, dtype), zero, zero, jnp.zeros((), jnp.int32))


def shares(state: Tuning, awake: Array) -> Array:
    return jnp.sum(weights(state.outer)[:, None] * weights(state.inner, awake), axis=0)


def _share(log_weights: Array, share: Array) -> Array:
    return jnp.logaddexp(jnp.log1p(-share) + log_weights, jnp.log(share / log_weights.shape[-1]))


def _over(top: Any, bottom: Array) -> Array:
    known = bottom > jnp.finfo(bottom.dtype).tiny ** 0.5
    return jnp.where(known, top / jnp.where(known, bottom, 1), 0)


def update(state: Tuning, losses: Array, own_loss: Array, awake: Array) -> Tuning:
    count = (state.count + 1).astype(losses.dtype)
    regrets = jnp.where(awake, losses - own_loss, 0)
    spread = state.spread + (jnp.abs(regrets).mean() - state.spread) / jnp.minimum(count, P["mem"])
    inner = weights(state.inner, awake)
    by_rate = jnp.sum(inner * regrets, axis=1)
    outer = weights(state.outer)
    centred = by_rate - jnp.sum(outer * by_rate)
    gap = state.gap * (1 - 1 / P["mem"]) + jnp.sum(outer * centred**2)
    new_inner = reweight(state.inner, regrets, _over(jnp.asarray(P["etas"], losses.dtype)[:, None], spread), awake)
    new_outer = reweight(state.outer, centred, _over(P["top"], jnp.sqrt(gap + (1e-3 * spread) ** 2 + 1e-36)))
    return Tuning(
        _share(new_inner, P["share"] / (count + 10)),
        _share(new_outer, P["tshare"] / (count + 10)),
        spread,
        gap,
        state.count + 1,
    )
