"""Days that connect, on simulated fleets: `adaptive_metacurl(cyclic=True)` in steady worlds, and under changing prices.

The defaults were chosen on other fleets of the same families.
"""

import argparse
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np

import metacurl_jax as mc
from bench.tables import line
from metacurl_jax import objectives, scenarios
from metacurl_jax.envs.inventory import Shop
from metacurl_jax.envs.water_heaters import Heater

_AGENTS, _STEADY_DAYS, _CHANGING_DAYS = 300, 100, 140


class Store(NamedTuple):
    """A fleet's dynamics and law `[N,E]`; what each action buys, and costs besides; and the stock in each state."""

    mdp: mc.MDP
    noise: np.ndarray
    load: np.ndarray
    cost: np.ndarray
    stock: np.ndarray

    @property
    def kernels(self) -> np.ndarray:
        """`[N,X,A,X]`."""
        return np.einsum("ne,xaey->nxay", self.noise, np.eye(self.mdp.num_states)[np.asarray(self.mdp.next_state)])

    def costs(self, prices: np.ndarray) -> np.ndarray:
        return prices[..., None, None] * self.load + self.cost

    def starting_in(self, state: int) -> "Store":
        return self._replace(mdp=self.mdp.with_initial(np.eye(self.mdp.num_states)[state]))


def battery(levels: int, leak: float, steps: int = 24) -> Store:
    """It discharges, rests or charges, and then loses a level with the chance `leak`."""
    moves = np.tile(np.arange(-1, 2), (levels, 1))
    after = np.arange(levels)[:, None] + moves
    table, allowed = np.clip(after[..., None] - np.arange(2), 0, levels - 1), (after >= 0) & (after < levels)
    mdp = mc.MDP(table, np.eye(levels)[0], steps, allowed)
    return Store(mdp, np.tile([1 - leak, leak], (steps, 1)), 1.0 * moves, 0.03 * abs(moves), np.arange(float(levels)))


def heaters(tank: Heater) -> Store:
    stock = (tank.temperature - tank.temperature.min()) / np.diff(tank.temperature)[0] / tank.resolution
    return Store(tank.mdp(), tank.noise(tank.routine()), tank.load_features / tank.power, 0 * tank.load_features, stock)


def shops(shop: Shop) -> Store:
    noise, stock = shop.demand(2.0), np.arange(shop.capacity + 1.0)
    cost = shop.lost_sale * shop.lost @ noise[0] + shop.holding * stock[:, None]
    return Store(shop.mdp(), noise, 1.0 * shop.orders, cost, stock)


def sparse(rng: np.random.Generator, states: int, steps: int) -> Store:
    mdp = mc.MDP(rng.integers(states, size=(states, 3, 2)), np.eye(states)[0], steps)
    load, cost = rng.random((2, states, 3))
    return Store(mdp, np.tile(rng.dirichlet([4.0, 1.0]), (steps, 1)), load, cost, np.zeros(states))


def stores(rng: np.random.Generator) -> dict[str, Store]:
    levels = int(rng.integers(9, 20))
    return {
        "battery": battery(levels, 0.0),
        "lossy battery": battery(levels, 0.08),
        "water heaters": heaters(Heater(volume=rng.uniform(400, 600), coldest=35.0, steps=48)),
        "inventory": shops(Shop(capacity=int(rng.integers(12, 25)), most_order=4, days=7, holding=0.02)),
        "random": sparse(rng, 30, 6),
    }


def curve(steps: int, phase: Any) -> np.ndarray:
    """Two uneven peaks a day, about a mean of 0."""
    angle = 2 * np.pi * (np.arange(steps) / steps + np.asarray(phase)[..., None])
    return np.cos(angle) + 0.5 * np.sin(2 * angle)


def best_repeating(store: Store, cost: np.ndarray, target: np.ndarray, weight: float) -> float:
    """The least ⟨cost, μ⟩ + weight · Σ (load - target)² / 2 of a plan that ends as it starts, by CVXPY."""
    steps, states, actions = store.mdp.shape
    mu = cp.Variable((steps, states * actions), nonneg=True)
    leaving, kernels = np.repeat(np.eye(states), actions, 0), store.kernels.reshape(steps, -1, states)
    flow = [mu[(n + 1) % steps] @ leaving == mu[n] @ kernels[n] for n in range(steps)]
    flow += [cp.sum(mu[0]) == 1, cp.sum(mu @ ~np.ravel(store.mdp.allowed)) == 0]
    loss = cp.sum(cp.multiply(cost.reshape(mu.shape), mu))
    loss += weight * cp.sum_squares(mu @ store.load.ravel() - target) / 2
    return float(cp.Problem(cp.Minimize(loss), flow).solve(solver="CLARABEL"))


def steady_problems(store: Store, rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray, np.ndarray, float]]:
    """Prices; and a target that the fleet cannot meet, with no other cost."""
    steps, spread = store.mdp.horizon, np.ptp(store.load)
    yield "linear", store.costs(1 + 0.5 * curve(steps, rng.random())), np.zeros(steps), 0.0
    target = store.load.mean() + spread * (rng.uniform(-0.3, 0) + 0.4 * curve(steps, rng.random()))
    yield "quadratic", np.zeros(store.mdp.shape), target, 1.0


def steady_losses(learner: mc.Learner, store: Store, cost: np.ndarray, target: np.ndarray, weight: float) -> np.ndarray:
    """The learner sees the noise of the agents, and is never told where they are."""
    objective = objectives.linear(cost) + objectives.tracking(store.load, target, weight)
    world = mc.Scenario(store.mdp, *(scenarios.constant(own, _STEADY_DAYS) for own in (store.noise, objective)))
    key = jax.random.key(0)
    return np.asarray(mc.run(learner, key, world.objectives, world.observe(key, _AGENTS), world.noise).loss)


def steady(rng: np.random.Generator) -> None:
    line("fleet", "objective", "best repeating plan", "days 91 to 100: mean, worst", "last day 2% off", header=True)
    for name, store in stores(rng).items():
        for kind, *problem in steady_problems(store, rng):
            best, starts = best_repeating(store, *problem), map(store.starting_in, (0, -1))
            losses = [steady_losses(mc.adaptive_metacurl(own.mdp, cyclic=True), own, *problem) for own in starts]
            off = (np.array(losses) - best) / abs(best)
            late = f"{np.abs(off[:, -10:].mean(1)).max():.2%}, {np.abs(off[:, -10:]).max():.2%}"
            line(name, kind, f"{best:.4g}", late, np.flatnonzero(np.abs(off).max(0) > 0.02).max(initial=-1) + 1)


def changing_prices(rng: np.random.Generator, steps: int) -> dict[str, np.ndarray]:
    """`[T,N]`. In the last two nothing drifts."""
    days, phase = np.arange(_CHANGING_DAYS), rng.random()
    shape, wave = 0.4 * curve(steps, phase), 1 + 0.5 * np.sin(2 * np.pi * days / 70)[:, None]
    return {
        "the level drifts": wave * (1 + shape),
        "the same, with noise": wave * (1 + shape + 0.1 * rng.normal(size=(len(days), steps))),
        "a random walk": np.exp(np.cumsum(0.04 * rng.normal(size=len(days))))[:, None] * (1 + shape),
        "the peak drifts": 1 + 0.4 * curve(steps, phase + days / 150),
        "cheap weekends": np.where(days % 7 < 5, 1.0, 0.5)[:, None] * (1 + shape),
        "independent levels": rng.uniform(0.7, 1.3, (len(days), 1)) * (1 + shape),
    }


def bill(store: Store, prices: np.ndarray, policies: np.ndarray | None) -> float:
    """Of a fleet that is carried, with its last stock sold at the last day's mean price. None is the best policy."""
    value, kernels, allowed = -prices[-1].mean() * store.stock, store.kernels, np.asarray(store.mdp.allowed)
    for day, step in reversed(list(np.ndindex(prices.shape))):
        q = store.costs(prices[day, step]) + kernels[step] @ value
        value = np.where(allowed, q, np.inf).min(1) if policies is None else (policies[day, step] * q).sum(1)
    return float(value @ np.asarray(store.mdp.initial))


def regret(learner: mc.Learner, store: Store, prices: np.ndarray, known: bool, worth: float) -> float:
    """A day, when the learner is paid `worth` for its stock each night. If `known`, it has the day's prices ahead."""
    days = objectives.linear(store.costs(prices)) + objectives.terminal(np.tile(-worth * store.stock, (len(prices), 1)))
    world = mc.Scenario(store.mdp, scenarios.constant(store.noise, len(prices)), days)
    result = mc.simulate(
        learner, jax.random.key(0), world, _AGENTS, True, forecasts=days if known else None, carry=True
    )
    policies = np.asarray(result.policies, float)
    return (bill(store, prices, policies / policies.sum(-1, keepdims=True)) - bill(store, prices, None)) / len(prices)


def tuned(cost: Callable[[float], float]) -> float:
    """The worth, in tenths from the usual price of 1, at which this cost stops falling."""
    tenths = 10
    while (best := min((tenths, tenths - 1, tenths + 1), key=lambda own: cost(own / 10))) != tenths:
        tenths = best
    return tenths / 10


def changing(rng: np.random.Generator, known: bool) -> None:
    line("fleet", "prices", "cyclic", "best constant worth", "that worth", "no terminal cost", header=True)
    fleets = stores(rng)
    for name in ("lossy battery", "water heaters"):
        store = fleets[name]
        cyclic, daily = (mc.adaptive_metacurl(store.mdp, cyclic=own) for own in (True, False))
        for kind, prices in changing_prices(rng, store.mdp.horizon).items():
            rival = functools.cache(functools.partial(regret, daily, store, prices, known))
            ours, worth = regret(cyclic, store, prices, known, 0.0), tuned(rival)
            line(name, kind, f"{ours:.3f}", f"{rival(worth):.3f}", worth, f"{rival(0.0):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", choices=["steady", "changing"])
    parser.add_argument("--known", action="store_true", help="give both learners each day's prices before it")
    args = parser.parse_args()
    if args.only != "changing":
        steady(np.random.default_rng(args.seed))
    if args.only != "steady":
        changing(np.random.default_rng(args.seed), args.known)


if __name__ == "__main__":
    main()
