"""From the best candidate of a search for a repeating plan, to its solution and the problem that differentiates it."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.offline import starts
from metacurl_jax.offline.certificate import Candidate
from metacurl_jax.offline.cycles import CycleClosing, closure
from metacurl_jax.offline.lagrangian import weighted
from metacurl_jax.offline.long_run import greedy_at
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Duals, Relaxation
from metacurl_jax.offline.solution import CyclicSolution, Solution
from metacurl_jax.offline.starts import ByState
from metacurl_jax.offline.stationary import Cycle, differentiable_if, largest_kind
from metacurl_jax.pool import Table, entrywise, single

# A state with this mass, in units of the machine epsilon, may change its action without showing in the occupancy.
_NO_MASS = 2**-10
# At temperature 0, a smaller probability is taken for the search's error.
_UNUSED = 1e-3


class CyclicOptimum(NamedTuple):
    """The cycle is no limit here. The start follows the policy, and ⟨h, ρ_N − ρ_0⟩ is part of the objective.

    That term is 0 for every plan that repeats. It gives the value's derivative, by the envelope theorem.

    Attributes:
      problem: only this has tangents.
      relaxation, best: those of the search, without the cycle. States with no mass are greedy for h.
      relative_values: h, with a mean of 0 over each kind's start.
      miss: the total variation between the last law and the first.
      is_differentiable: whether the start is a smooth function of the policy.
    """

    problem: Problem
    relaxation: Relaxation
    best: Candidate
    relative_values: ByState
    miss: Scalar
    is_differentiable: Flag

    @classmethod
    def of(cls, settings: CycleClosing, problem: Problem, relaxation: Relaxation, best: Candidate) -> Self:
        problem, rest = problem._replace(mdp=starts.starting_from(problem.mdp, best.laws[0])), -problem.mdp.num_states
        fixed = lax.stop_gradient(problem)
        mu = single.joint(fixed.mdp, best.laws, best.policy)
        greedy = greedy_at(fixed, relaxation, mu, best.duals.multipliers, settings.final_steps)
        policy = entrywise(jnp.where, mu.by_state() > _NO_MASS * jnp.finfo(mu.dtype).eps, best.policy, greedy.policy)
        values = starts.centred(fixed.mdp, greedy.multipliers[rest:])

        term = weighted(closure(problem.mdp, problem.kernel), values)
        cycle, is_differentiable = _linearised(settings, fixed, policy, mu)
        smooth, spreads = (*relaxation.smooth, lax.stop_gradient(term)), relaxation.spreads[:rest]
        duals = Duals(best.duals.multipliers[:rest], best.duals.rho, best.duals.spreads[:rest])
        return cls(
            problem._replace(objective=problem.objective + term, cycle=cycle),
            Relaxation(smooth, relaxation.penalties[:-1], spreads, relaxation.sizes[:-1], relaxation.curved),
            best._replace(policy=policy, duals=duals),
            values,
            jnp.abs(starts.miss(fixed.mdp, fixed.kernel, mu)).sum() / 2,
            is_differentiable,
        )

    def extended(self, solution: Solution) -> CyclicSolution:
        """With the fields of a cycle, and no derivative that would be wrong."""
        moving = {name: getattr(solution, name) for name in ("policy", "occupancy", "violation", "multipliers")}
        solution = solution._replace(**jax.tree.map(lambda own: differentiable_if(self.is_differentiable, own), moving))
        # Tied to the value, so that there is a derivative to refuse.
        values = self.relative_values + (solution.value - lax.stop_gradient(solution.value))
        return CyclicSolution(
            *solution._replace(violation=jnp.maximum(solution.violation, self.miss)),
            initial=solution.occupancy[0].sum(-1),
            relative_values=differentiable_if(jnp.array(False), values),
        )


def _linearised(settings: CycleClosing, problem: Problem, policy: Table, mu: Table) -> tuple[Cycle, Flag]:
    mdp, temperature = problem.mdp, 0 if problem.temperature is None else problem.temperature
    if largest_kind(mdp) > settings.max_states:
        return Cycle(), jnp.array(False)
    used = entrywise(jnp.where, policy > jnp.where(temperature > 0, 0, _UNUSED), policy, 0)
    return Cycle.of(mdp, problem.kernel, single.policy_of(mdp, used), mu, settings.max_mixing_time)
