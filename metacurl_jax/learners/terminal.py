"""A terminal cost that stands for all the episodes to come, and how it is learned."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core import checks
from metacurl_jax.core.arithmetic import einsum, faded, ratio
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar, Start
from metacurl_jax.core.trees import finite, select
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.planning import Plan, Planner
from metacurl_jax.offline.problem import MASS_FLOOR, Problem
from metacurl_jax.policies.carrying import sum_of_kind
from metacurl_jax.pool import Kernel, Table, entrywise, first_values, single, terms

# The relative change of the occupancy over which curvature is measured. Centring at most doubles it.
_PROBE = 0.25


class TerminalCost(NamedTuple):
    """⟨values, ρ⟩ + weight · KL(ρ ‖ centre), of the law ρ after the last step."""

    values: Float[Array, " X"]
    centre: Start
    weight: Scalar


class TerminalState(NamedTuple):
    """The coming episode's `cost`, and what it is learned from. A sample is a pair of values and their start.

    Attributes:
      plan: the last one whose values were taken.
      recent, means: the last samples, newest first; and their running means. Each is a forecast of the next.
      errors: the recent error of each of those forecasts.
      seen: the samples so far.
    """

    cost: TerminalCost
    plan: Plan
    recent: Float[Array, "periods 2 X"]
    means: Float[Array, "memories 2 X"]
    errors: Float[Array, " periods+memories"]
    seen: Scalar


class TerminalValue(Module):
    """Learns what the end of an episode is worth, by one step of relative value iteration in each episode.

    The cost of all later episodes is a convex function of the law ρ that this one leaves. It is modelled as::

        W(ρ) = ⟨h, ρ⟩ + κ · KL(ρ ‖ c)

    Before an episode it plans on the expected objective plus W, from the coming start. The optimal values V_0 of that
    plan's gradient are the slope of the cost at that start. h and c are forecasts of the next such slope and start.

    At a fixed point ρ = c, the second term vanishes, and h = V_0 up to a constant. Those are the optimality conditions
    of the best repeating plan. That term is proximal: with h alone, a curved objective makes the fleet drift or swing.

    Attributes:
      proximal: κ, as a multiple of the objective's curvature relative to KL. For a linear objective κ is 0.
      smoothing: this much of the uniform law is added to both laws in KL, so that the fleet can enter new states.
      discount: on each further episode. It bounds h where some states cannot be reached from others.
      periods, memories: the forecasts are the samples 1 to `periods` episodes back, and means over these memories.
      error_memory, sharpness: they are mixed in proportion to (mean error over so many episodes) ** -sharpness.
      planner: makes the plan.
    """

    proximal: float = 2.0
    smoothing: float = 0.03
    discount: float = 0.999
    periods: int = eqx.field(static=True, default=7)
    memories: tuple[float, ...] = (2.0, 4.0, 12.0, 40.0)
    error_memory: float = 15.0
    sharpness: float = 8.0
    planner: Planner = eqx.field(default_factory=Planner)

    def __check_init__(self) -> None:
        checks.check_count("periods", self.periods)
        checks.check_scalar("proximal", self.proximal)
        checks.check_scalar("smoothing", self.smoothing, positive=True)

    def init(self, mdp: MDP) -> TerminalState:
        zero, sample = jnp.zeros((), mdp.initial.dtype), jnp.stack([0 * mdp.initial, mdp.initial])
        recent, means = (jnp.stack([sample] * count) for count in (self.periods, len(self.memories)))
        errors = jnp.zeros(len(recent) + len(means), zero.dtype)
        return TerminalState(TerminalCost(sample[0], sample[1], zero), Plan.uniform(mdp), recent, means, errors, zero)

    def objective(self, cost: TerminalCost, mdp: MDP, kernel: Kernel) -> Objective:
        """W, as a function of the occupancy."""
        return Objective(_terminal_cost, mdp, kernel, cost, self.smoothing / mdp.num_states)

    def update(self, state: TerminalState, problem: Problem, wanted: Flag) -> TerminalState:
        """For the coming episode, whose `problem` is without W. Unless a sample is `wanted`, only time passes."""
        unseen = _advanced(state, jnp.stack(state.cost[:2]))
        unseen = unseen._replace(cost=self._forecast(unseen, state.cost.weight))

        def learn() -> tuple[TerminalState, Flag]:
            mdp, kernel = problem.mdp, problem.kernel
            whole = problem._replace(objective=problem.objective + self.objective(unseen.cost, mdp, kernel))
            result = self.planner(whole, state.plan)
            point = whole.at_occupancy(result.plan.policy, single.joint(mdp, result.laws, result.plan.policy))
            _, values = first_values.of_best_response(mdp, kernel, point.cost, None)
            values = _centred(mdp, values, mdp.initial + MASS_FLOOR)
            new = self._with_sample(mdp, state, jnp.stack([self.discount * values, mdp.initial]))
            cost = self._forecast(new, self.proximal * _curvature(mdp, problem.objective, point.mu))
            return new._replace(cost=cost, plan=result.plan), ~(wanted & result.is_finite & finite(cost))

        learned, kept = constant_if_bad(learn)
        return select(kept, unseen, learned)

    def _with_sample(self, mdp: MDP, state: TerminalState, sample: Float[Array, "2 X"]) -> TerminalState:
        # The first sample stands for all that came before it.
        recent, means = (jnp.where(state.seen > 0, own, sample[None]) for own in (state.recent, state.means))
        misses = jnp.concatenate([recent, means])[:, 0] - sample[:1]
        misses = jax.vmap(lambda miss: jnp.abs(_centred(mdp, miss, jnp.ones_like(miss))).mean())(misses)
        count, memories = state.seen + 1, jnp.asarray(self.memories, sample.dtype)[:, None, None]
        means, errors = (
            faded(means, sample[None], count, memories),
            faded(state.errors, misses, count, self.error_memory),
        )
        return _advanced(state._replace(recent=recent, means=means, errors=errors, seen=count), sample)

    def _forecast(self, state: TerminalState, weight: Scalar) -> TerminalCost:
        relative = ratio(state.errors, state.errors.max()) + jnp.finfo(weight.dtype).eps
        shares = jax.nn.softmax(-self.sharpness * jnp.log(relative))
        values, centre = einsum("k,kix->ix", shares, jnp.concatenate([state.recent, state.means]))
        return TerminalCost(values, centre, weight)


def _advanced(state: TerminalState, sample: Float[Array, "2 X"]) -> TerminalState:
    return state._replace(recent=jnp.concatenate([sample[None], state.recent[:-1]]))


def _centred(mdp: MDP, values: Float[Array, " X"], weights: Float[Array, " X"]) -> Float[Array, " X"]:
    """Less each kind's mean, which decides nothing."""
    return values - sum_of_kind(mdp, weights * values) / sum_of_kind(mdp, weights)


def _curvature(mdp: MDP, objective: Objective, mu: Table) -> Scalar:
    """About the largest δᵀ∇²F δ / Σ δ²/μ, over changes δ that keep each step's mass: two steps of the power method.

    It takes differences of gradients, so that an objective with corners has a curvature too.
    """
    gradient = single.value_and_gradient(mdp, objective, mu)[1]

    def centred(table: Table) -> Table:
        return table - (mu * table).by_step()

    def step(direction: Table, _: None) -> tuple[Table, Scalar]:
        direction = centred(direction)
        direction *= ratio(mdp.horizon, (mu * abs(direction)).sum())
        relative = centred(_PROBE * entrywise(jnp.tanh, direction))
        change = single.value_and_gradient(mdp, objective, mu + mu * relative)[1] - gradient
        return change, ratio((mu * relative * change).sum(), (mu * relative**2).sum())

    irregular = jnp.sin(2.4 * jnp.arange(np.prod(mdp.shape), dtype=mu.dtype)).reshape(mdp.shape)
    return jax.nn.relu(lax.scan(step, Table.of(irregular), length=2)[1][-1])


def _terminal_cost(mdp: MDP, kernel: Kernel, cost: TerminalCost, floor: Scalar, mu: terms.Mus) -> terms.Values:
    law, centre = terms.final_law(mdp, kernel, mu), cost.centre[:, None]
    divergence = (law + floor) * jnp.log((law + floor) / (centre + floor)) - (law - centre)
    return (cost.values[:, None] * law + cost.weight * divergence).sum(0)
