"""A cost that makes a plan serve other laws too, if the noise may be about to switch to one of them."""

import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Noise, Scalar
from metacurl_jax.core.skipping import only_if, recomputed_if
from metacurl_jax.estimators.base import Alternatives
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, kernel_of, single

# Added to each state's mass, so that a state which no law reaches is not divided by 0.
_UNVISITED = 1e-6


class Hedging(Module):
    """A linear cost that stands for the expected loss under the other laws r, of chances p_r and state laws ρ_r:

        cost = Σ p_r · ρ_r · advantage_r / (ρ + Σ p_r · ρ_r / max_weight)

    Planning on the mean law would not do. One law holds for the whole episode, so an agent that has been blown off its
    path is likely to be blown further. The expected loss over laws is not convex in the occupancy, but its gradient is
    that of the likeliest law plus this cost.

    Attributes:
      min_chance: taken off each chance. A law less likely than this is not worth its two passes.
      relaxation: the cost moves only this share of the way in an episode. The planner answers it in full, so both would
        otherwise oscillate.
      max_weight: of the other laws' advantages, in a state that only they reach.
    """

    min_chance: float = 2e-3
    relaxation: float = 0.3
    max_weight: float = 0.3

    def update(self, cost: Table, problem: Problem, policy: Table, mu: Table, others: Alternatives) -> Table:
        """`cost`, moved towards the one that `policy` calls for. `problem` has the likeliest law, which gives `mu`."""
        mdp, chances, zeros = problem.mdp, jnp.maximum(others.chances - self.min_chance, 0), 0 * policy

        def add_law(sums: tuple[Table, Table], other: tuple[Noise, Scalar]) -> tuple[tuple[Table, Table], None]:
            law, chance = other

            def add(sums: tuple[Table, Table]) -> tuple[Table, Table]:
                kernel = kernel_of(mdp, law)
                point = problem._replace(kernel=kernel).at(policy)
                mass = chance * point.mu.by_state()
                advantages = single.advantages(mdp, kernel, policy, point.cost)
                return sums[0] + mass * advantages, sums[1] + mass / self.max_weight

            return recomputed_if(chance > 0, add, sums), None

        def target(zeros: Table) -> Table:
            (advantages, mass), _ = lax.scan(add_law, (zeros, mu.by_state()), (others.laws, chances))
            return advantages / (mass + _UNVISITED)

        return cost + self.relaxation * (only_if(chances.sum() > 0, target, zeros) - cost)
