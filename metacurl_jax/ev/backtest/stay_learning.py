"""What the forecast of stays learns after each day: the weights of its parts, and the price of a missed kWh."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.sessions import Floats, Sessions
from metacurl_jax.ev.backtest.stays import STEP, Habits, Peers, blend, still_plugged
from metacurl_jax.ev.backtest.tuning import StayForecast, Tuning
from metacurl_jax.ev.readers import Clock
from metacurl_jax.forecasting.stacking import Prior, Stacking, StackingState

_STACKING = Stacking(memories=(300.0,), growth=(10.0,))
_SCORED_STEPS = 32


class Fit(NamedTuple):
    """What is carried from day to day.

    Attributes:
        stacking: the regression of each stay on its forecasts.
        weights: as in `Habits`.
        totals: [3], of the ended sessions that were steered by forecast: their number, their kWh and the kWh missed.
    """

    stacking: StackingState
    weights: Floats
    totals: Floats


def first_fit(tuning: Tuning) -> Fit:
    """Before any session has ended."""
    return Fit(_first_state(_prior(tuning)), Habits.initial(tuning).weights, np.zeros(3))


def learn(
    fit: Fit, sessions: Sessions, missed: Floats, since: int, now: int, clock: Clock, tuning: Tuning
) -> tuple[Fit, Habits]:
    """Absorb the sessions that ended after `since` and by `now`.

    `missed` [S] is the kWh that each was not given and charging on arrival would have delivered. It is NaN for a
    session that was not steered by forecast.
    """
    ended = (since < sessions.plug_out) & (sessions.plug_out <= now)
    steered = ended & ~np.isnan(missed)
    totals = fit.totals + np.array(
        [steered.sum(), (sessions.energy - sessions.unfit)[steered].sum(), missed[steered].sum()]
    )
    fit, peers = fit._replace(totals=totals), Peers(sessions, since, clock, tuning.stays)
    if peers.count and ended.any():
        sample = _sample(peers, sessions.take(ended), np.asarray(fit.weights), tuning.stays)
        stacking, fitted = _update(fit.stacking, sample, _prior(tuning))
        # The first forecast, from which the others are counted, takes the rest.
        fit = Fit(stacking, np.append(1 - np.sum(fitted := np.asarray(fitted, float)), fitted), totals)
    return fit, Habits(np.asarray(fit.weights), _risk_price(totals, tuning.stays))


def _risk_price(totals: Floats, tuning: StayForecast) -> float:
    """It rises without bound as the unused allowance, counted in sessions of the mean energy, falls to 0."""
    count, energy, missed = totals
    unused = count * (tuning.target - missed / energy) if energy else 0.0
    return float(tuning.min_risk_price * max(tuning.reserve_sessions / unused, 1) ** 2) if unused > 0 else np.inf


def _sample(peers: Peers, ended: Sessions, weights: Floats, tuning: StayForecast) -> Floats:
    """The forecasts that each vehicle is still there at each step, and last whether it was, less the first forecast.

    An error counts in units of its standard deviation, since it is the small chances of leaving that decide. The rows
    are replaced by a square matrix with the same inner products, so that every day has one shape.
    """
    plugged, rows = still_plugged(_SCORED_STEPS + 4, tuning)[:_SCORED_STEPS], [np.zeros((len(weights),) * 2)]
    middles = STEP * (np.arange(_SCORED_STEPS) + 0.5)
    for plug_in, plug_out, driver, station in zip(
        ended.plug_in, ended.plug_out, ended.driver, ended.station, strict=True
    ):
        stay, _, laws = peers.forecasts(plug_in, driver, station)
        there = plugged[:, np.minimum(np.rint(stay * (HOUR / STEP)), plugged.shape[1] - 1).astype(np.int64)]
        chances, mean = there @ laws.T, there @ blend(weights, laws)
        apart = np.column_stack([chances[:, 1:], plug_out - plug_in > middles]) - chances[:, :1]
        rows.append(apart / np.sqrt(mean * (1 - mean) + tuning.min_variance)[:, None])
    return np.transpose(np.linalg.qr(np.concatenate(rows), mode="r"))[..., None]


def _prior(tuning: Tuning) -> Prior:
    mean = Habits.initial(tuning).weights[1:]
    return Prior(*jax.device_put((np.float32(mean), np.full(len(mean), tuning.stays.weight_variance, np.float32))))


@jax.jit
def _first_state(prior: Prior) -> StackingState:
    return _STACKING.init(prior)


@jax.jit
def _update(state: StackingState, sample: jax.Array, prior: Prior) -> tuple[StackingState, jax.Array]:
    one = jnp.ones((), jnp.float32)
    state = _STACKING.update(state, sample.astype(jnp.float32), one, prior, 1e-9 * one)
    return state, _STACKING.weights(state)[0, :-1]
