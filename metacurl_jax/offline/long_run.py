"""What happens over many episodes: where a policy takes the fleet, and what each state is worth."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.offline import starts
from metacurl_jax.offline.penalties import Entries
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.starts import ByState
from metacurl_jax.pool import Table, entrywise, first_values, single

# The error of a computed value or mass, in units of the machine epsilon.
_VALUE_ERROR = 4
# The share by which h is shrunk, in the same units.
_SHRINK = 8


class Greedy(NamedTuple):
    """What value iteration found.

    Attributes:
      multipliers: those given, with h completed.
      policy, advantages: those of the best response, which is soft above temperature 0.
      slacks: what a start in each state loses to the best start.
      rise: by how much the lower bound on the optimum has risen.
    """

    multipliers: Entries
    policy: Table
    advantages: Table
    slacks: ByState
    rise: Scalar


def greedy_at(problem: Problem, relaxation: Relaxation, mu: Table, multipliers: Entries, steps: int) -> Greedy:
    """Relative value iteration on the Lagrangian's gradient at `mu`. It can only raise the lower bound."""
    mdp, (_, kernel, _, temperature, *_) = starts.starting_from(problem.mdp, single.laws_of(mu)[0]), problem
    cost = single.value_and_gradient(mdp, relaxation.lagrangian(multipliers), mu)[1]

    # The cost holds the given h already, so only a change of it is sought.
    def backed_up(change: ByState) -> ByState:
        return starts.centred(mdp, first_values.of_best_response(mdp, kernel, cost, temperature, change)[1])

    change = _fixed_point(backed_up, jnp.zeros_like(mdp.initial), (mu * abs(cost)).sum(), steps / mdp.horizon)
    # In a state whose h is huge, rounding alone would otherwise lower the bound.
    change -= _SHRINK * jnp.finfo(mu.dtype).eps * (multipliers[-mdp.num_states :] + change)
    advantages, values = first_values.of_best_response(mdp, kernel, cost, temperature, change)
    policy = entrywise(lambda own: (own == 0).astype(mu.dtype), advantages)
    if temperature is not None:
        soft = entrywise(jnp.exp, -advantages / jnp.where(temperature > 0, temperature, 1))
        policy = select(temperature > 0, soft, policy)
    slacks, advantages = starts.above_least(mdp, values - change), single.where_allowed(mdp, advantages)
    before = first_values.of_best_response(mdp, kernel, cost, temperature)[1]
    rise = jnp.sum(mdp.initial * (values - change - before + starts.above_least(mdp, before) - slacks))
    return Greedy(multipliers.at[-mdp.num_states :].add(change), policy.normalised(), advantages, slacks, rise)


def settled(problem: Problem, policy: Table, start: ByState, steps: int) -> Table:
    """The occupancy of the policy, once it has been played from `start` for up to this many steps."""
    mdp, kernel, eps = problem.mdp, problem.kernel, float(jnp.finfo(start.dtype).eps)

    def next_start(law: ByState) -> ByState:
        return starts.within_kinds(mdp, starts.next_start(mdp, kernel, policy, law))

    start = _fixed_point(next_start, starts.within_kinds(mdp, start), eps, steps / mdp.horizon)
    return single.occupancy(starts.starting_from(mdp, start), kernel, policy)


def _fixed_point(function: Callable[[ByState], ByState], first: ByState, size: Scalar | float, most: float) -> ByState:
    """Iterate until only rounding is left, beside each entry and this `size`; or for the `most` iterations."""

    def iterate(carry: tuple[Count, Flag, ByState]) -> tuple[Count, Flag, ByState]:
        done, _, old = carry
        new = function(old)
        still = (jnp.abs(new - old) <= _VALUE_ERROR * jnp.finfo(new.dtype).eps * (jnp.abs(new) + size)).all()
        # Whole steps empty the transient states exactly, and half steps damp a periodic chain.
        return done + 1, still, jnp.where(done % 2 == 0, new, (old + new) / 2)

    start = jnp.zeros((), jnp.int32), jnp.array(False), first
    return lax.while_loop(lambda carry: (carry[0].astype(first.dtype) < most) & ~carry[1], iterate, start)[2]
