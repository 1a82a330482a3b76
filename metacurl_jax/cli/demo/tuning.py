"""Give a rival its best rate and its best estimator of the noise, in hindsight.

The noise does not depend on what is played, so every estimator's laws can be worked out beforehand. A rival with a
window of one episode, shown those laws as counts, behaves as if it had that estimator. One program then serves all.

Regret never falls. So a trial stops once its regret passes that of the best so far, and the same settings still win.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

import metacurl_jax as mc
from metacurl_jax.core.compiling import jit
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.policies.operations import unchecked_occupancy
from metacurl_jax.runs.stacks import at_episode

_LEAST_POWER = -20
# A trial gives the regret of a setting. It may give infinity for one that is above the bound.
Trial = Callable[[int, float], float]


class Tuned(NamedTuple):
    """The `loss` `[S,T]` at the `rate` and `window` that are best on the first seed."""

    loss: np.ndarray
    rate: float | None
    window: int | None


class NoiseEstimates:
    """Each estimator's law from the observations `[S,T,...]`, as counts `[T,N,E]` after each episode of a seed.

    `ours` waits for the laws `[S,T,N,E]` that `adaptive_metacurl` expected before each episode.
    """

    def __init__(self, scenario: mc.Scenario, observed: np.ndarray, ours: Callable[[], np.ndarray]) -> None:
        outcomes = np.arange(scenario.mdp.num_outcomes)
        self.scenario, self.seeds, self._ours = scenario, len(observed), ours
        self._counts = (observed[..., None] == outcomes if observed.ndim == 3 else observed).astype(np.float32)

    def of(self, seed: int, window: int | None) -> Any:
        """With no `window`, those of the estimator of `adaptive_metacurl`."""
        if window is None:
            return np.roll(self._ours()[seed], -1, axis=0)  # What follows the last episode is never played.
        totals = self._counts[seed].cumsum(0, dtype=float)
        totals[window:] -= totals[:-window].copy()
        return totals.astype(np.float32)


class Rival:
    """`build(mdp, rate, estimator=)`, at rates up to 2^`largest`; or with None, a learner that has no rate.

    `optimal` waits for each episode's least possible loss `[T]`.
    """

    def __init__(
        self,
        estimates: NoiseEstimates,
        optimal: Callable[[], np.ndarray],
        build: Callable[..., mc.Learner],
        largest: int | None,
    ) -> None:
        self._estimates, self._optimal, self._largest, self._latest_power = estimates, optimal, largest, 0
        self._play = jit(functools.partial(_play, estimates.scenario.mdp, build))
        self._played: dict[tuple[int, int | None, int], tuple[float, np.ndarray]] = {}

    def at(self, window: int | None) -> Tuned:
        """At its best rate for this window; with None, for the default estimator."""
        power = self._best_power(window)
        loss = np.stack([self._loss(power, window, seed, math.inf) for seed in range(self._estimates.seeds)])
        return Tuned(loss, None if self._largest is None else 2.0**power, window)

    def at_best_window(self) -> Tuned:
        """Windows are powers of 2, or all episodes. A coarse scan, then on until neither neighbour is better."""
        episodes = self._estimates.scenario.episodes
        windows = [min(2**power, episodes) for power in range((episodes - 1).bit_length() + 1)]

        def trial(place: int, bound: float) -> float:
            return self._regret(self._best_power(windows[place]), bound, windows[place])

        place = _winner(trial, range(len(windows) - 1, -1, -3), 0)
        while True:
            best = _winner(trial, [p for p in (place, place + 1, place - 1) if 0 <= p < len(windows)], place)
            if best == place:
                return self.at(windows[place])
            place = best

    def _best_power(self, window: int | None) -> int:
        if self._largest is None:
            return 0
        power = best_power(functools.partial(self._regret, window=window), self._largest, self._latest_power)
        self._latest_power = power
        return power

    def _regret(self, power: int, bound: float, window: int | None) -> float:
        return float(np.sum(self._loss(power, window, 0, bound) - self._optimal(), dtype=float))

    def _loss(self, power: int, window: int | None, seed: int, bound: float) -> np.ndarray:
        """`[T]`, with infinity after the episode in which the regret passed the bound."""
        reached, loss = self._played.get((power, window, seed), (-math.inf, np.zeros(0)))
        if reached < bound:
            world = self._estimates.scenario
            episodes = world.objectives, world.noise, self._estimates.of(seed, window), self._optimal()
            loss = np.asarray(self._play(2.0**power, episodes, float(bound)))
            self._played[power, window, seed] = bound if np.isinf(loss[-1]) else math.inf, loss
        return loss


@jit
def outcome(mdp: mc.MDP, noise: Any, objective: Any, policy: Any) -> tuple[Array, Array]:
    """A policy's occupancy and loss in one episode."""
    mu = unchecked_occupancy(mdp, noise, policy)
    return mu, average_over_noise(objective, mdp, noise)(mu)


def _play(mdp: mc.MDP, build: Callable[..., mc.Learner], rate: float, episodes: Any, bound: float) -> Array:
    """The losses of `run`, for as long as the regret is within the bound."""
    learner, losses = build(mdp, rate, estimator=mc.estimators.window(1)), jnp.full_like(episodes[-1], jnp.inf)

    def episode(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        number, regret, losses, state = carry
        objective, noise, seen, optimal = at_episode(episodes, number)
        _, loss = outcome(mdp, noise, objective, learner.policy(state))
        state, _ = learner.update(state, objective, seen)
        return number + 1, regret + (loss - optimal), losses.at[number].set(loss), state

    first = 0, jnp.zeros_like(losses[0]), losses, learner.init(jax.random.key(0))
    return lax.while_loop(lambda carry: (carry[0] < len(losses)) & (carry[1] <= bound), episode, first)[2]


def best_power(trial: Trial, largest: int, guess: int = 0) -> int:
    """The j up to `largest` with the least regret: a coarse scan, then on until no j within 2 is better."""

    def best(powers: range, guess: int) -> int:
        return _winner(trial, [j for j in powers if _LEAST_POWER <= j <= largest], guess)

    power = best(range(-9, 7, 3), guess)
    while (nearby := best(range(power - 2, power + 3), power)) != power:
        power = nearby
    return power


def _winner(trial: Trial, settings: Sequence[int], guess: int) -> int:
    """The first with the least regret. Those near the guess are tried first, so that the others stop sooner."""
    regrets: dict[int, float] = {}
    for setting in sorted(settings, key=lambda setting: abs(setting - guess)):
        regrets[setting] = trial(setting, min(regrets.values(), default=math.inf))
    return min(settings, key=regrets.__getitem__)
