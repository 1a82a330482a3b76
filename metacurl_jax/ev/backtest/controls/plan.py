"""The rest of a day, planned from the vehicles that are there and the law of those to come.

The loss is Σ price · load + weight · peak, with prices in spreads and loads in usual peaks. The peak is smoothed:

    peak = min over level in [reached, most] of level + Σ max(load − level, 0)² / (2 · smoothing).

`solve_from` could minimise it. But `metacurl charge` is a new process for each plan, and would spend most of its time
compiling a general solver. The loss reads only 25 totals of the occupancy. So here the descent works on those, and all
that is compiled is one small mirror step.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from metacurl_jax.envs.charging import HOURS, Charger
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.tuning import LivePlanner

# At this rate times the largest cost, a mirror step is the best response in float32.
_GREATEST_RATE = 1e8
# Added to every probability, so that an action at 0 can return.
_FLOOR = 1e-12


class LossTerms(NamedTuple):
    """The numbers in the loss.

    Attributes:
        prices, base: [24], by step. The base load counts in the peak.
        after: [max_need + max_slack], for the hours after the day, in which the vehicles left over pay the cheapest.
        scale: the load of all chargers together.
        weight: the price of the peak.
        reached: the peak so far.
        most: the limit or the month's ceiling, or infinity.
        smoothing: arrivals are random, so any hour within about this much of the peak may turn out to set it.
    """

    step: int
    prices: Floats
    base: Floats
    after: Floats
    scale: float
    weight: float
    reached: float
    most: float
    smoothing: float


class Plan(NamedTuple):
    """`policy` is for a warm start. Load above `level` adds to the peak, and `shadow_prices` [24] are what it costs."""

    policy: Floats
    level: float
    shadow_prices: Floats


class _Point(NamedTuple):
    """A policy [24, A, X], and the loss as a function of its `totals`: each step's load, and what the leftover pays."""

    policy: ArrayLike
    totals: Floats
    value: float
    gradient: Floats
    level: float


def plan(charger: Charger, tuning: LivePlanner, noise: Floats, fleet: Floats, policy: Floats, terms: LossTerms) -> Plan:
    """Mirror descent from `policy` [24, X, A], for the `fleet` [X] at `terms.step` and the law of arrivals [24, X].

    Each rate is the inverse of the curvature along the last step (Barzilai and Borwein, 1988). Such steps need not
    all descend, so only one that ends above the start is rejected, and the best policy visited is returned.
    """
    cheapest, hours = _cheapest(charger, terms.after), np.arange(HOURS)
    noise = noise * (hours < HOURS - 1)[:, None]  # Those that arrive after the day are not left over from it.
    given = jax.device_put((np.int32(terms.step), noise.astype(np.float32), fleet.astype(np.float32)))

    def stepped(policy: ArrayLike, costs: Floats) -> _Point:
        charging, ending = ((terms.scale * part).astype(np.float32) for part in (costs[:-1], costs[-1] * cheapest))
        policy, charged, last = _mirror_step(charger, *given, policy, charging, ending)
        load, leftover = terms.scale * np.asarray(charged).sum(1, float), terms.scale * (np.asarray(last) @ cheapest)
        # The level that minimises the loss. By the envelope theorem, its own derivative drops out.
        total = load + terms.base * (hours >= terms.step)
        level = np.max((np.sort(total)[::-1].cumsum() - terms.smoothing) / (hours + 1))
        level = min(max(level, terms.reached), terms.most)
        shares = np.maximum(total - level, 0) / terms.smoothing
        value = terms.prices @ load + leftover + terms.weight * (level + terms.smoothing * (shares @ shares) / 2)
        gradient = np.append(terms.prices + terms.weight * shares, 1)
        return _Point(policy, np.append(load, leftover), value, gradient, level)

    uniform = charger.allowed / charger.allowed.sum(1, keepdims=True)
    mixed = (1 - tuning.warm_start_mixing) * policy + tuning.warm_start_mixing * uniform
    best = point = start = stepped(np.ascontiguousarray(mixed.mT, np.float32), np.zeros(HOURS + 1))
    rate = first_rate = 1 / (terms.scale * np.abs(start.gradient).max())
    for _ in range(tuning.iterations):
        trial = stepped(point.policy, rate * point.gradient)
        move = trial.totals - point.totals
        slope, curvature = -point.gradient @ move, (trial.gradient - point.gradient) @ move
        change = slope / curvature if min(slope, curvature) > 0 else np.inf
        if trial.value <= start.value:
            point, best = trial, trial if trial.value < best.value else best
        else:
            change = 0
        change = min(max(change, 1 / tuning.max_rate_change), tuning.max_rate_change)
        rate = min(rate * change, _GREATEST_RATE * first_rate)
    return Plan(np.asarray(best.policy).mT, best.level, best.gradient[:-1] - terms.prices)


@functools.partial(jax.jit, static_argnums=0)
def _mirror_step(
    charger: Charger, step: Array, noise: Array, fleet: Array, policy: Array, charging: Array, ending: Array
) -> tuple[Array, Array, Array]:
    """`mirror_step` at rate 1 from `step` on, for the costs of `charging` [24] and of `ending` the day in a state [X].

    Gives the new policy [24, A, X], the share of the chargers [24, X] that then charge, and the fleet after the day.
    """
    # The idle state is 0. Waiting leads one state down, and charging `width` states, or to idle. So both are shifts.
    width = charger.max_slack + 1
    row = functools.partial(lax.dynamic_index_in_dim, keepdims=False, allow_negative_indices=False)
    with_row = functools.partial(lax.dynamic_update_index_in_dim, axis=0, allow_negative_indices=False)

    def backward(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        n, value, policy = state
        if_waiting = jnp.append(jnp.dot(row(noise, n), value, precision="highest"), value[:-1])
        if_charging = row(charging, n) + jnp.append(jnp.full(width, value[0]), value[:-width])
        q = jnp.where(charger.allowed.T, jnp.stack([if_waiting, if_charging]), jnp.inf)
        least = jnp.minimum(*q)
        weights = (row(policy, n) + _FLOOR) * jnp.exp(least[None] - q)
        total = jnp.add(*weights)
        return n - 1, least - jnp.log(total), with_row(policy, weights / total[None], n)

    def forward(n: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        law, charged = state
        waits, charges = law[None] * row(policy, n)
        after_charging = jnp.append(charges[: width + 1].sum(), jnp.pad(charges[width + 1 :], (0, width)))
        return waits[0] * row(noise, n) + jnp.pad(waits[1:], (0, 1)) + after_charging, with_row(charged, charges, n)

    *_, policy = lax.while_loop(
        lambda state: state[0] >= step, backward, (jnp.array(HOURS - 1, "int32"), ending, policy)
    )
    last, charged = lax.fori_loop(step, HOURS, forward, (fleet, jnp.zeros_like(noise)))
    return policy, charged, last


def _cheapest(charger: Charger, prices: Floats) -> Floats:
    """[X], what a vehicle in each state pays for the cheapest hours of its stay."""
    hours = np.arange(len(prices))
    by_stay = np.sort(np.where(hours[None] <= hours[:, None], prices[None], prices.max()), axis=1).cumsum(axis=1)
    return np.where(charger.need > 0, by_stay[charger.need + charger.slack - 1, charger.need - 1], 0)
