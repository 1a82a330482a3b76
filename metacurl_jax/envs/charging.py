"""A fleet of chargers for electric vehicles, steered through one day from noon to noon in hourly steps.

A charger is idle or holds a vehicle with some hours of charge still needed and some hours of slack. It waits or
charges, and with no slack left it must charge, so every driver gets their energy. The noise is what arrives at an idle
charger: nothing, or a vehicle. The model assumes that drivers state their departure on plugging in, that all chargers
have the same power, and that arrivals do not depend on how the fleet is steered.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import ArrayLike, NDArray

import metacurl_jax as mc  # Loaded on first use. `metacurl charge` needs only a charger's tables.

__all__ = [
    "CHARGE",
    "CONGESTION",
    "FIRST_HOUR",
    "HOURS",
    "IDLE",
    "POWER",
    "WAIT",
    "Charger",
    "scenario",
    "simulated_prices",
]

HOURS = 24
FIRST_HOUR = 12
IDLE = 0
WAIT, CHARGE = 0, 1
POWER = 3.6  # kW: a home charger at 230 V and 16 A.
CONGESTION = 1.75
# The simulated scenario is a benchmark, so its weight must not change when the default does.
_SCENARIO_CONGESTION = 1.6
# The need that is left at noon counts as the load of this many more hours.
_LATE_HOURS = 4


@dataclass(frozen=True)
class Charger:
    """The states and moves of one charger. Noise outcome e is the state that it gives an idle charger, so E = X.

    Attributes:
        max_need: the most hours of charge that a vehicle can ask for.
        max_slack: the most hours by which its charging can be put off.
    """

    max_need: int = 16
    max_slack: int = 12

    def __post_init__(self) -> None:
        if self.max_need < 1 or self.max_slack < 0:
            raise ValueError(f"max_need, max_slack: got {self.max_need}, {self.max_slack}, expected at least 1 and 0")

    @property
    def states(self) -> int:
        """X, which is also E."""
        return 1 + self.max_need * (self.max_slack + 1)

    @cached_property
    def need(self) -> NDArray[np.int64]:
        """[X], the hours of charge that each state still needs; 0 when idle."""
        return (np.arange(self.states) + self.max_slack) // (self.max_slack + 1)

    @cached_property
    def slack(self) -> NDArray[np.int64]:
        """[X], the hours that each state can still wait; 0 when idle."""
        return np.maximum(np.arange(self.states) - 1, 0) % (self.max_slack + 1)

    def encode(self, need: ArrayLike, slack: ArrayLike) -> NDArray[np.int64]:
        """The state, or the noise outcome, of a vehicle. With no need it is `IDLE`."""
        need, slack = np.asarray(need), np.asarray(slack)
        for name, value, most in (("need", need, self.max_need), ("slack", slack, self.max_slack)):
            wrong = ~np.isin(value, np.arange(most + 1))
            if wrong.any():
                raise ValueError(f"{name}: got {value[wrong][0]}, expected whole hours from 0 to {most}")
        return np.where(need > 0, 1 + (need - 1) * (self.max_slack + 1) + slack, IDLE).astype(np.int64)

    @cached_property
    def allowed(self) -> NDArray[np.bool_]:
        """[X, A]. An idle charger can only wait, and one with no slack can only charge."""
        return np.stack([(self.slack > 0) | (self.need == 0), self.need > 0], axis=1)

    @cached_property
    def successor(self) -> NDArray[np.int64]:
        """[X, A], the state an hour later if nothing arrives."""
        waited = self.encode(self.need, np.maximum(self.slack - 1, 0))
        charged = self.encode(np.maximum(self.need - 1, 0), self.slack)
        return np.stack([waited, charged], axis=1)

    @property
    def load_features(self) -> NDArray[np.float32]:
        """[X, A], 1 where the charger draws power: Σ features · mu[n] is the share of chargers that do at step n."""
        return (self.allowed & (np.arange(2) == CHARGE)).astype(np.float32)

    def mdp(self, initial: ArrayLike | None = None) -> mc.MDP:
        """The day's MDP. `initial` [X] is the fleet at noon, by default all idle."""
        next_state = np.repeat(self.successor[..., None], self.states, axis=2)
        next_state[IDLE] = np.arange(self.states)
        start = (self.need == 0).astype(float) if initial is None else np.asarray(initial)
        return mc.MDP(next_state, start, horizon=HOURS, allowed=self.allowed)

    def arrivals(self, *, peak: float, need: float, slack: float, rate: float = 0.5) -> NDArray[np.float64]:
        """[N, E], a simulated noise law, with arrivals spread over about three hours either side of a peak.

        Args:
            peak: the time of day, in hours, at which most vehicles come.
            need, slack: their typical hours of each.
            rate: the vehicles that come in a day to a charger that stays idle.
        """
        if not (need > 0 and slack >= 0 and 0 <= rate <= 5):
            raise ValueError(
                f"need, slack, rate: got {need}, {slack}, {rate}, expected above 0, at least 0, and 0 to 5"
            )
        # The noise of a step brings the vehicles of the hour after it.
        when = _bump(peak - 1, 3.0) + 0.05
        odds = -self.need[1:] / need - ((self.slack[1:] - slack) / 3) ** 2 / 2
        who = np.exp(odds - odds.max())
        law = rate * np.outer(when / when.sum(), who / who.sum())
        return np.column_stack([1 - law.sum(axis=1), law])

    def timer(self, hour: int) -> NDArray[np.float32]:
        """[N, X, A], the policy that waits from noon until `hour` o'clock, as far as each vehicle's slack lets it."""
        if hour not in range(HOURS):
            raise ValueError(f"hour: got {hour}, expected a whole hour from 0 to 23")
        started = np.arange(HOURS)[:, None] >= (hour - FIRST_HOUR) % HOURS
        charge = self.allowed[:, CHARGE] & (started | ~self.allowed[:, WAIT])
        return np.stack([~charge, charge], axis=-1).astype(np.float32)

    def on_arrival(self) -> NDArray[np.float32]:
        """[N, X, A], the uncontrolled policy: every vehicle charges at once."""
        return self.timer(FIRST_HOUR)

    def objective(
        self, prices: ArrayLike, *, spread: float, usual_load: float, congestion: float = CONGESTION, scale: float = 3.0
    ) -> mc.objectives.Objective:
        """The day's loss: price × load, plus a congestion term in load², free of currency and of fleet size.

        With z = (price − the day's mean) / spread, and load the share of chargers that draw power, it is `scale` times

            Σ_n z_n · load_n + congestion · max(load_n − usual_load, 0)² / (2 · usual_load).

        Load below the usual makes no peak, so there only the price counts. The need left at the end is spread over four
        more hours at z = 0; without them, putting charge off past noon would escape the congestion term.

        Args:
            prices: [N], in any unit.
            spread: the usual standard deviation of a day's prices, in that unit. With 0, prices are ignored.
            usual_load: the usual mean of load over a day.
            congestion: how many spreads dearer an hour becomes for each `usual_load` by which it exceeds that.
            scale: the default puts the useful rates of mirror descent inside the paper's grid, which ends at 1.
        """
        prices = np.asarray(prices, float)
        if prices.shape != (HOURS,) or not np.isfinite(prices).all():
            raise ValueError(f"prices: expected {HOURS} finite values, got {prices!r}")
        if not (spread >= 0 and usual_load > 0 and congestion >= 0):
            raise ValueError(
                f"spread, usual_load, congestion: got {spread}, {usual_load}, {congestion}, "
                "expected at least 0, above 0, and at least 0"
            )
        relative = (prices - prices.mean()) / spread if spread else np.zeros(HOURS)
        terms = self.need[self.successor], scale * relative, scale * congestion / usual_load, usual_load
        return mc.objectives.custom(_loss, self.load_features, *(np.asarray(term, np.float32) for term in terms))


def simulated_prices(episodes: int, seed: int = 0) -> NDArray[np.float64]:
    """[T, N], simulated prices per MWh from noon to noon.

    Their shape drifts from a winter's, cheap at night, to a summer's, cheap at midday, and back every 360 days.
    Each day has a disturbance of its own that lasts some hours.
    """
    winter = 40 + 18 * _bump(18, 2.0) + 12 * _bump(8, 2.0) - 10 * _bump(3, 2.5)
    summer = 40 + 14 * _bump(21, 2.0) + 6 * _bump(6, 2.5) - 20 * _bump(13, 3.0)
    shapes = np.asarray(mc.scenarios.drifting([winter, summer], episodes, period=360))
    hours = np.arange(0, HOURS, 4)
    return shapes + np.random.default_rng(seed).normal(0, 4, (episodes, len(hours))) @ _bump(hours[:, None], 2.5)


def scenario(episodes: int, seed: int = 0, *, charger: Charger | None = None) -> mc.Scenario:
    """A simulated site under `simulated_prices`, whose drivers change their habits three times.

    They come in the evening, then by day for short stays, then late at night, and then in the evening again.
    Every day starts with all chargers idle.
    """
    charger = charger or Charger()
    habits = [
        charger.arrivals(peak=18, need=3, slack=10),
        charger.arrivals(peak=14, need=2, slack=3, rate=0.4),
        charger.arrivals(peak=23, need=4, slack=6, rate=0.7),
    ]
    objectives = [
        charger.objective(day, spread=8.0, usual_load=0.07, congestion=_SCENARIO_CONGESTION)
        for day in simulated_prices(episodes, seed)
    ]
    return mc.Scenario(charger.mdp(), mc.scenarios.abrupt(habits, episodes, changes=3), mc.objectives.stack(objectives))


def _bump(hour: ArrayLike, width: float) -> NDArray[np.float64]:
    """A Gaussian bump over the day's steps, of height 1 at that time of day."""
    distance = (FIRST_HOUR + np.arange(HOURS) - np.asarray(hour) + HOURS / 2) % HOURS - HOURS / 2
    return np.exp(-((distance / width) ** 2) / 2)


def _loss(features: Array, left: Array, prices: Array, curvature: Array, usual_load: Array, mu: Array) -> Array:
    load = jnp.sum(features[None] * mu, axis=(1, 2))
    late_load = jnp.sum(left * mu[-1]) / _LATE_HOURS
    excess, late_excess = jax.nn.relu(load - usual_load), jax.nn.relu(late_load - usual_load)
    return jnp.sum(prices * load) + curvature * (jnp.sum(excess**2) + _LATE_HOURS * late_excess**2) / 2
