"""The problems that are timed. Each has its objective written twice: with the library, and by hand."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from bench.suite import small_world
from metacurl_jax import objectives
from metacurl_jax.envs import charging, grid, water_heaters


class Shape(NamedTuple):
    name: str
    mdp: mc.MDP
    noise: np.ndarray
    objective: objectives.Objective
    by_hand: Callable[[Any], Any]


def four_rooms() -> Shape:
    world, cells = grid.from_text(), [(10, 10), (0, 10)]
    goals = np.array([world.state[cell] for cell in cells])
    return Shape(
        "four rooms",
        world.mdp,
        grid.wind(2),
        world.goals(cells),
        lambda mu: jnp.sum((1 - mu[:, goals].sum(-1)) ** 2) / 2,
    )


def random_sparse() -> Shape:
    rng = np.random.default_rng(0)
    mdp = mc.MDP(rng.integers(200, size=(200, 4, 3)), np.full(200, 1 / 200), horizon=20)
    return Shape(
        "random sparse",
        mdp,
        rng.dirichlet(np.ones(3)),
        objectives.entropy(),
        lambda mu: jnp.sum(mu * jnp.log(mu + 1e-8)),
    )


def charging_model() -> Shape:
    charger, prices = charging.Charger(), np.cos(np.arange(24) / 4)
    load = charger.load_features

    def by_hand(mu: Any) -> Any:
        return jnp.sum(((mu * load).sum((1, 2)) + prices / 10) ** 2) * 5

    noise = charger.arrivals(peak=18, need=3, slack=10)
    return Shape("charging", charger.mdp(), noise, objectives.tracking(load, -prices / 10, 10.0), by_hand)


def small_dense() -> Shape:
    rng = np.random.default_rng(0)
    mdp, noise = mc.from_dense(rng.dirichlet(np.ones(20), (20, 4)), np.full(20, 1 / 20), horizon=20)
    # Built anew, or learners that estimate one law for all rows would refuse it. They are only timed here.
    mdp, cost = mc.MDP(mdp.next_state, mdp.initial, mdp.horizon), rng.random((20, 4))
    objective = objectives.linear(cost) + objectives.congestion()
    return Shape(
        "small dense", mdp, np.array(noise), objective, lambda mu: jnp.sum(cost * mu) + jnp.sum(mu.sum(-1) ** 2)
    )


def heaters() -> Shape:
    heater = water_heaters.Heater()
    load, target = heater.load_features, 0.25 + 0.15 * np.cos((heater.hours - 13) * np.pi / 12)
    return Shape(
        "water heaters",
        heater.mdp(),
        heater.noise(heater.routine()),
        objectives.tracking(load, target),
        lambda mu: jnp.sum(((mu * load).sum((1, 2)) - target) ** 2) / 2,
    )


def small() -> Shape:
    world = small_world(2, 1)
    objective = objectives.tracking(np.outer(np.eye(5)[0], np.ones(2)), 1.0, 2.0)
    return Shape(
        "the small problem", world.mdp, world.noise[0], objective, lambda mu: jnp.sum((mu[:, 0].sum(1) - 1) ** 2)
    )


# Those on which the library is compared with plain `vmap`.
SHAPES = (four_rooms, random_sparse, charging_model, small_dense)


def observations(shape: Shape, which_law: np.ndarray) -> jax.Array:
    """Outcomes `[T,N]`, drawn from the shape's law where `which_law` is 0, and from another where it is 1.

    The default estimator cannot learn a law for each row, so a dense kernel's outcomes are drawn uniformly.
    """
    size = len(which_law), shape.mdp.horizon, shape.mdp.num_outcomes
    laws = np.stack([shape.noise, np.roll(shape.noise, 1, axis=-1)])
    chances = laws[which_law].reshape(size[0], -1, size[2]) if shape.noise.ndim < 3 else np.ones(size)
    return jax.random.categorical(jax.random.key(1), jnp.log(np.broadcast_to(chances, size)))


def one_update(shape: Shape) -> tuple[Any, ...]:
    """`update` of the default learner, and then its arguments, for a trace."""
    learner = mc.adaptive_metacurl(shape.mdp)
    state = jax.eval_shape(learner.init, jax.random.key(0))
    return learner.update, state, shape.objective, np.zeros(shape.mdp.horizon, int)
