"""An offline problem, and the points that a descent visits. All tables are one lane, `[N,A,X]`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import lane_gradients
from metacurl_jax.core.mdp import MDP
from metacurl_jax.objectives import Objective

TRACE = 1e-10
"""Added to every state's mass before policies are mixed.

A state that is all but unreachable then gets the mean policy, and not a ratio of two tiny masses, whose derivative is
unbounded.
"""


class Point(NamedTuple):
    """A policy, its occupancy, and the value and gradient there."""

    policy: Array
    mu: Array
    value: Array
    cost: Array


class Problem(NamedTuple):
    """Minimise objective(μ) + temperature·⟨μ, log π⟩. A temperature of None is 0."""

    mdp: MDP
    kernel: Kernel
    objective: Objective
    temperature: Array | None = None

    def at(self, policy: Array) -> Point:
        mu = sweeps.forward(self.mdp, self.kernel, policy)
        values, cost = lane_gradients(self.mdp, self.objective, mu)
        if self.temperature is None:
            return Point(policy, mu, values[0], cost)
        # This differs from the entropy's true gradient by a function of the state that no feasible move can feel.
        surprise = self.temperature * safe_log(policy)
        return Point(policy, mu, values[0] + jnp.sum(self.chosen(mu) * surprise), cost + surprise)

    def mirror(self, point: Point, rate: Array, smoothing: float) -> Point:
        floor = jnp.full(1, smoothing, rate.dtype)
        return self.at(sweeps.smoothed_mirror(self.mdp, self.kernel, point.policy, point.cost, rate[None], floor))

    def chosen(self, mu: Array) -> Array:
        """The part of an occupancy whose actions the policy chooses: all but a pinned step 0."""
        return mu.at[0].set(0) if sweeps.is_pinned(self.mdp) else mu


def blend(start: Point, end: Point, share: Array) -> Point:
    """The point a `share` of the way along the chord. Its value and gradient are interpolated, not evaluated."""
    mixed = Point(*((1 - share) * old + share * new for old, new in zip(start, end, strict=True)))
    mass = mixed.mu + TRACE * mixed.policy
    return mixed._replace(policy=mass / mass.sum(1, keepdims=True))


def safe_log(policy: Array) -> Array:
    """The logarithm, with 0 for a zero."""
    return jnp.log(jnp.where(policy > 0, policy, 1))


def slope_and_curvature(start: Point, end: Point) -> tuple[Array, Array]:
    """Along the chord from `start` to `end`: how fast the value first falls, and by how much that slows.

    Their ratio is the fraction of the chord at which a quadratic is least. It needs no values, so a large constant
    in the objective does not blur it.
    """
    chord = end.mu - start.mu
    return -jnp.sum(start.cost * chord), jnp.sum((end.cost - start.cost) * chord)
