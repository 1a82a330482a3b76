"""An offline problem, and the points that a descent visits."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.discount import without_underflow
from metacurl_jax.offline.stationary import Cycle
from metacurl_jax.pool import Kernel, Table, entrywise, single, sum_of

# Added to every state's mass before policies are mixed. A state that is almost unreachable then gets the mean policy.
# Otherwise it would get a ratio of two tiny masses, whose derivative is unbounded.
MASS_FLOOR = 1e-10
# The share of the mass that a finite difference of gradients takes away.
_DIFFERENCE_STEP = 1 / 64


class Point(NamedTuple):
    """A policy, its occupancy, and the objective's value and gradient (`cost`) there."""

    policy: Table
    mu: Table
    value: Scalar
    cost: Table

    def gross_cost(self) -> Scalar:
        """⟨μ, |cost|⟩: the size of the costs that the policy pays, with none cancelling another."""
        return (self.mu * abs(self.cost)).sum()


class Problem(NamedTuple):
    """Minimise objective(μ) + temperature·⟨μ, log π⟩ + ⟨extra_cost, μ⟩. None means 0. Only planners use the last.

    With a `cycle` the start is free, and `mdp.initial` is that of the point in question.
    """

    mdp: MDP
    kernel: Kernel
    objective: Objective
    temperature: Scalar | None = None
    extra_cost: Table | None = None
    cycle: Cycle | None = None

    def occupancy(self, policy: Table) -> Table:
        return (self.cycle or single).occupancy(self.mdp, self.kernel, policy)

    def advantages(self, policy: Table, cost: Table) -> Table:
        return (self.cycle or single).advantages(self.mdp, self.kernel, policy, cost)

    def at(self, policy: Table) -> Point:
        return self.at_occupancy(policy, self.occupancy(policy))

    def at_occupancy(self, policy: Table, mu: Table) -> Point:
        """`at`, for a policy whose occupancy is already known."""
        value, cost = single.value_and_gradient(self.mdp, self.objective, mu)
        if self.extra_cost is not None:
            value, cost = value + (self.extra_cost * mu).sum(), cost + self.extra_cost
        if self.temperature is None:
            return Point(policy, mu, value, cost)
        # This differs from the entropy's true gradient by a function of the state, which changes no advantage.
        return Point(policy, mu, value + self.entropy_term(policy, mu), cost + self.temperature * safe_log(policy))

    def entropy_term(self, policy: Table, mu: Table) -> Scalar | float:
        """temperature·⟨μ, log π⟩."""
        if self.temperature is None:
            return 0.0
        return self.temperature * (single.chosen(self.mdp, mu) * safe_log(policy)).sum()


def interpolate(start: Point, end: Point, share: Scalar) -> Point:
    """The point at (1 − share)·start.mu + share·end.mu. Its value and gradient are interpolated, not evaluated."""
    mixed = jax.tree.map(lambda old, new: (1 - share) * old + share * new, start, end)
    return mixed._replace(policy=policy_with_occupancy(mixed.mu, mixed.policy))


def policy_with_occupancy(mu: Table, fallback: Table) -> Table:
    """The policy whose occupancy is `mu`. In states with no mass it is `fallback`."""
    return (mu + MASS_FLOOR * fallback).normalised()


def safe_log(policy: Table) -> Table:
    """The logarithm, with 0 for a zero."""
    return entrywise(lambda chance: jnp.log(jnp.where(chance > 0, chance, 1)), policy)


def decrease(start: Point, end: Point) -> Scalar:
    """start.value − end.value by the trapezoid rule on the gradients, so a large constant costs no digits."""
    ends = start.cost, end.cost, start.mu, end.mu
    return sum_of(lambda first, last, here, there: (first + last) * (here - there), *ends) / 2


def slope_and_curvature(start: Point, end: Point, shift: Table) -> tuple[Scalar, Scalar]:
    """Along the chord from `start` to `end`: minus the first slope of the value, and the change of that slope.

    Their ratio is the fraction of the chord at which a quadratic is least. `shift` is a part of the cost that `start`
    includes and `end` does not.
    """
    slope = sum_of(lambda cost, here, there: cost * (here - there), start.cost, start.mu, end.mu)
    tables = start.cost, end.cost, shift, start.mu, end.mu
    return slope, sum_of(lambda old, new, shift, here, there: (new + shift - old) * (there - here), *tables)


def local_curvature(mdp: MDP, objective: Objective, mu: Table, gradient: Table) -> Table:
    """|∇²F(μ)·μ|, by a finite difference from the `gradient` at μ."""
    return abs(single.value_and_gradient(mdp, objective, (1 - _DIFFERENCE_STEP) * mu)[1] - gradient) / _DIFFERENCE_STEP


def discount_in_kernel(
    mdp: MDP, objective: Objective, kernel: Kernel, first_step: Count | int = 0
) -> tuple[Objective, Kernel]:
    """If every term is discounted, let the passes work in each step's own unit, so that no late step underflows.

    The kernel's step 0 is the objective's `first_step`.
    """
    objective, discount = without_underflow(objective, mdp.horizon, kernel.dtype)
    discount = discount and (discount[0], jnp.roll(discount[1], -first_step))
    return objective, dataclasses.replace(kernel, discount=discount)
