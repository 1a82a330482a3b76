"""The learner's side of a day: the loss and the observations that it gets, and the table or law that it gives."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

import metacurl_jax as mc
from metacurl_jax.envs.charging import CHARGE, CONGESTION, HOURS, IDLE, WAIT, Charger
from metacurl_jax.ev.backtest.averages import RunningMeans
from metacurl_jax.ev.backtest.days import HOUR, Day
from metacurl_jax.ev.backtest.estimator_only import estimator_only
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.learners.learner import delay_of
from metacurl_jax.objectives import Objective


def hours_before_table(settings: Settings) -> int:
    """A day's table waits for day-ahead prices that come out in its first few hours. Until then, vehicles wait too."""
    assert settings.day_start is not None and settings.published is not None
    hours = int(np.ceil(settings.published) - settings.day_start) % HOURS
    waits = settings.day_ahead and settings.control == "table" and hours <= settings.tuning.model.table_wait_hours
    return hours if waits else 0


def _table_of(learner: mc.Learner, state: Any, charger: Charger) -> Floats:
    """[24, X], the probability of charging at each step and state."""
    policy = np.asarray(learner.policy(state), float)
    chances = policy[..., CHARGE] / policy.sum(axis=-1)
    if not np.all((chances >= 0) & (chances <= 1)):
        raise ValueError("policy: a probability of charging is NaN or outside 0 to 1")
    if np.any(chances[..., ~charger.allowed[:, WAIT]] < 1):
        raise ValueError("policy: it lets a vehicle with no slack wait")
    return chances


def law_of(learner: mc.Learner, state: Any) -> Floats:
    """[24, E], the learner's estimate of what comes to an idle charger."""
    if learner.estimate is None:
        raise ValueError("learner: it has no `estimate` to read")
    noise = np.asarray(learner.estimate(state), float)
    return np.broadcast_to(noise[:, IDLE, WAIT] if noise.ndim == 4 else noise, (HOURS, noise.shape[-1]))


class FleetLearner:
    """Connects a learner to the fleet. `make_learner` builds it from the charging MDP."""

    def __init__(self, make_learner: Callable[[mc.MDP], mc.Learner], settings: Settings) -> None:
        self._settings, self._live = settings, settings.control == "live"
        # Where no learner steers, the report still shows the arrivals. This one's estimator compiles at once.
        mdp = settings.charger.mdp()
        learner = make_learner(mdp) if settings.uses_learner else mc.greedy_md_curl(mdp, 0.25)
        if delay := delay_of(learner):
            raise ValueError(f"learner: it has a delay of {delay}, expected none. A backtest gives feedback every day.")
        reduced = estimator_only(learner) if self._live else None
        self.learner, self._labelled = reduced or learner, reduced is not None

    def first_state(self, means: RunningMeans, day: Day, market: Market, congestion: float) -> Any:
        return self.learner.init(
            jax.random.key(self._settings.seed), **self._known_before(means, day, market, congestion)
        )

    def blank_state(self) -> Any:
        """A state with the right shapes, to load a stored one into."""
        return self.learner.init(jax.random.key(0), **({"context": 0} if self._labelled else {}))

    def chargers(self, means: RunningMeans) -> float:
        """The kW of all the chargers that the model stands for."""
        tuning = self._settings.tuning
        return means.chargers(tuning.model) * (tuning.planner.charger_surplus if self._live else 1)

    def observed(
        self, means: RunningMeans, day: Day, arrivals: Floats, held: Floats, power: float
    ) -> NDArray[np.float32]:
        """[24, E], the counts of each noise outcome, in vehicles of the usual `power`.

        An hour's `arrivals` [H, X] are the noise of the step before. `held` [H] is the kW of the occupied chargers.
        """
        occupied, counts = np.roll(held, 1) + arrivals.sum(axis=1), arrivals.copy()
        counts[:, IDLE] = max(self.chargers(means), occupied.max()) - occupied
        observed = np.zeros((HOURS, counts.shape[1]), np.float32)
        np.add.at(observed, (day.steps - 1) % HOURS, counts / power)
        return observed

    def loss(self, means: RunningMeans, prices: Floats, congestion: float) -> Objective:
        """A day's loss. Under a high learned weight it is scaled down, so that a fixed step size still suits it."""
        scale = min(1.0, CONGESTION / congestion) if self._settings.congestion is None else 1.0
        return means.objective(prices, self._settings.charger, self._settings.tuning.model, congestion, scale)

    def update(
        self,
        state: Any,
        loss: Objective,
        observed: NDArray[np.float32],
        means: RunningMeans,
        carried: Floats,
        following: Day,
        market: Market,
        congestion: float,
    ) -> tuple[Any, Any]:
        """The state and the `Info` after a day. The arguments from `means` on are those of the next day."""
        known = self._known_before(means, following, market, congestion)
        return self.learner.update(
            state, loss, observed, initial=means.initial(carried, self._settings.tuning.model), **known
        )

    def learned(self, state: Any, means: RunningMeans, on_arrival_share: float) -> NDArray[np.floating]:
        """`DayInputs.learned`: the law of arrivals, or a table with a share of charging on arrival mixed in."""
        charger = self._settings.charger
        if self._live:
            # Before the first vehicle, the estimate is only its prior.
            law = law_of(self.learner, state) if means.arrivals.any() else np.eye(charger.states)[[IDLE] * HOURS]
            return law.astype(np.float32)
        chances = _table_of(self.learner, state, charger)
        chances[: hours_before_table(self._settings)] = ~charger.allowed[:, WAIT]
        return chances + on_arrival_share * (charger.allowed[:, CHARGE] - chances)

    def _known_before(self, means: RunningMeans, day: Day, market: Market, congestion: float) -> dict[str, Any]:
        if self._live:
            return {"context": day.date.weekday()} if self._labelled else {}
        waited = hours_before_table(self._settings)
        hourly = market.expected(day.start + HOUR * waited).reshape(-1, 4).mean(axis=1)
        hourly = np.append(market.expected(day.start)[: 4 * waited].reshape(-1, 4).mean(axis=1), hourly)
        prices = day.by_step(hourly[: len(day.steps)])
        return {"forecast": self.loss(means, prices, congestion)}
