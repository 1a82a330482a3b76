"""Plays a `Forecaster` through a series. Each schema and shape is compiled once, whatever the series' length."""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from metacurl_jax.forecasting import GROUPS, Context, Forecaster, Schema, Tick

SHAPE, LABELS, CHUNK = (4, 2), 3, 50
FORECASTER = Forecaster()


class Played(NamedTuple):
    """Row t of `forecasts` is for episode t."""

    forecasts: np.ndarray
    state: Any

    def error(self, truth, episodes=slice(-100, None)):
        return np.mean((self.forecasts - truth)[episodes] ** 2)

    def explained(self):
        return dict(zip(GROUPS, np.asarray(_explained(self.state)), strict=True))

    def period(self):
        return int(_period(self.state))


def late(array, by, fill):
    """Row t is row t - `by` of `array`."""
    return np.concatenate([np.full_like(array[:by], fill), array[:-by]])


def ticks(episodes, labels=None, covariates=None, known=True, delay=0):
    """The tick before each episode, from inputs that are indexed by the episode that they belong to."""
    coming = Context(labels, covariates)
    past = (None if own is None else late(own, delay + 1, fill) for own, fill in zip(coming, (-1, np.nan), strict=True))
    return Tick(Context(*past), coming, late(np.broadcast_to(known, episodes), delay + 1, False))


def scan(state, inputs):
    return jax.lax.scan(lambda old, own: FORECASTER.update(old, *own), state, inputs)


def play(values, covariates=None, labels=None, known=True, delay=0, count=LABELS):
    """With covariates there are always `count` labels, which are unknown unless given."""
    schema = Schema(delay=delay)
    if covariates is not None:
        covariates = np.asarray(covariates, float).reshape(len(values), *np.shape(covariates)[1:] or (1,))
        labels = np.full(len(values), -1) if labels is None else labels
        schema = Schema(count, covariates.shape[1:], delay)
    inputs = late(values, delay + 1, 0), ticks(len(values), labels, covariates, known, delay)
    state, forecasts = _init(values.shape[1:], schema, jax.dtypes.canonicalize_dtype(float)), []
    for start in range(0, len(values), CHUNK):
        state, own = (_scan if len(values) < 1000 else _quick_scan)(
            state, jax.tree.map(lambda array, at=start: array[at : at + CHUNK], inputs)
        )
        forecasts.append(own)
    return Played(np.concatenate(forecasts), state)


def normal(seed, *shape):
    return np.random.default_rng(seed).normal(size=shape)


def cycle(period, episodes):
    return np.resize(normal(period, period, *SHAPE), (episodes, *SHAPE))


_scan, _init = jax.jit(scan), jax.jit(functools.partial(Forecaster.init, FORECASTER), static_argnums=(0, 1, 2))
_quick_scan = jax.jit(scan, compiler_options={"xla_backend_optimization_level": 2})
_period, _explained = jax.jit(lambda state: state.period()), jax.jit(lambda state: state.explained())
