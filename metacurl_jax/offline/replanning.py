"""`solve_from`: plan the rest of an episode again, from the fleet as it is.

The axis of steps is rolled, so that the present is step 0 and no shape depends on it. The steps that wrap round to the
end have no effect: the objective reads the real past in their place.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import Constraint, excess_functions, is_budget, is_equality
from metacurl_jax.core import checks
from metacurl_jax.core.compiling import jit
from metacurl_jax.core.inputs import checked_noise, checked_policy, checked_table
from metacurl_jax.core.mdp import MDP, fixes_first_action, rolled
from metacurl_jax.core.modules import Filtered
from metacurl_jax.core.shapes import Count, Noise, Occupancy, Policy, Scalar, Start
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import terms_of, values_of
from metacurl_jax.objectives.corners import corner_kind
from metacurl_jax.objectives.discount import weighted_terms
from metacurl_jax.objectives.functions import custom, trace_functions
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.convexity import is_nonconvex, may_subtract
from metacurl_jax.offline.gap import duality_gap
from metacurl_jax.offline.history import given_past
from metacurl_jax.offline.multipliers import PrimalDual
from metacurl_jax.offline.penalties import Elastic, Entries, Limit
from metacurl_jax.offline.problem import Problem, discount_in_kernel
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.search import Solver, as_argument, from_argument, minimise
from metacurl_jax.offline.solution import Solution, solution_of
from metacurl_jax.offline.solver import explain_failure
from metacurl_jax.offline.stopping import Termination
from metacurl_jax.policies.operations import occupancy, pin, restrict
from metacurl_jax.pool import Table, kernel_of, single, terms

# An entry that two very different futures change by at most this many machine epsilons does not depend on the plan.
_RESIDUAL_ERROR = 8


def solve_from(
    mdp: MDP,
    noise: Any,
    objective: Any,
    step: Any,
    fleet: Any,
    past: Any = None,
    *,
    start: Any = None,
    constraints: Sequence[Constraint] | None = None,
    tol: Any = None,
    max_iter: Any = 10_000,
    solver: Solver | None = None,
) -> Solution:
    """Plan the steps from `step` on again, given the fleet's present states and what has happened before.

    With ν the occupancy of the remaining steps, which starts from `fleet`, it solves::

        minimise objective(past[:step], ν)   subject to   constraint(past[:step], ν) ≤ 0

    Calling it at every step is model predictive control with a shrinking horizon. The method is that of `solve`.
    `step` may be traced, so one program serves all steps. Nothing in the result has a derivative.

    >>> mdp = mc.MDP([[[0], [0]]], [1.0], horizon=2)  # One state and two actions.
    >>> past = [[[1.0, 0.0]], [[0.0, 0.0]]]  # Step 0 took the action that costs 3.
    >>> plan = mc.solve_from(mdp, [1.0], mc.objectives.linear([[3.0, 2.0]]), 1, [1.0], past)
    >>> plan.policy[1].tolist(), float(plan.value)
    ([[0.0, 1.0]], 5.0)

    Args:
      mdp: the dynamics.
      noise: `[E]`, `[N,E]` or `[N,X,A,E]`, such as `learner.estimate(state)`.
      objective, tol, max_iter, solver: as for `solve`.
      step: the one to be played next, from 0 to N - 1.
      fleet: `[X]`, the share of the agents in each state at that step.
      past: `[N,X,A]`, their share in each state and action at the steps before. Its later rows are not read. It can
        be left out if the objective is a sum over the steps and no constraint is; the value then counts an empty past.
        An equality always needs it.
      start: a policy `[N,X,A]` to start from: the learner's, and then the last call's.
      constraints: limits on the whole episode. They are kept if they can be. A real fleet may have broken one
        already, or be unable to keep it. The plan then exceeds it as little as it can, and `violation` says by how
        much. `infeasible` is never set.

    Returns:
      A `Solution`. Play `policy[step]`; the rows before it are those of `start`. `occupancy` is the past and then
      the plan, and `value` is the objective there.
    """
    noise, step = checked_noise(mdp, noise), checks.as_array("step", step)
    checks.check_shape("step", step, {"a scalar": ()})
    checks.check_indices("step", step, 0, mdp.horizon)
    fleet = checks.as_probabilities("fleet", fleet)
    checks.check_shape("fleet", fleet, {"[X]": (mdp.num_states,)})
    checks.check_probabilities("fleet", fleet)
    dtype = checks.float_type(mdp.initial, noise)
    if past is None and not (checks.is_concrete(step) and step == 0):
        _require_no_past_needed(mdp, custom(objective), excess_functions(constraints))
    past = np.zeros(mdp.shape, dtype) if past is None else checked_table(mdp, "past", past)
    if checks.is_concrete(step, past):
        checks.check_nonnegative("past", np.asarray(past)[: int(step)])
    termination, settings = Termination.checked(tol, None, max_iter), as_argument(solver)
    start = mdp.uniform_policy() if start is None else checked_policy(mdp, start)
    objective, *limits = (
        trace_functions(part, mdp.shape, dtype) for part in (objective, *excess_functions(constraints))
    )
    arrays = (checks.on_device(array, dtype) for array in (noise, fleet, past, start))
    step = checks.on_device(step, jnp.int32)
    given = mdp, objective, tuple(limits), step, *arrays, termination
    solution = solve_remaining(*given, (), settings, may_subtract(objective, *limits))
    if checks.is_concrete(solution.gap) and jnp.isnan(solution.gap):
        raise ValueError("objective or constraints: not convex, or not finite at this past and the uniform policy.")
    if checks.is_concrete(solution.gap) and jnp.isinf(solution.gap):
        explain_failure(mdp, objective, limits, solution)
    return solution


def _require_no_past_needed(mdp: MDP, objective: Objective, limits: Sequence[Objective]) -> None:
    peaked = any(corner_kind(term) == "peak" for term, _ in weighted_terms(objective, mdp.horizon))
    budgeted = any(is_budget(term) for limit in limits for term in terms_of(limit))
    if peaked or budgeted or any(map(is_equality, limits)):
        raise ValueError(
            f"past: {'a peak' if peaked else 'a budget' if budgeted else 'an equality'} depends on the steps already "
            "played, so give their occupancy [N,X,A]. To count nothing for them, give zeros."
        )


@functools.partial(jit, static_argnames="subtracts")
def solve_remaining(
    mdp: MDP,
    objective: Objective,
    limits: tuple[Objective, ...],
    step: Count,
    noise: Noise,
    fleet: Start,
    past: Occupancy,
    start: Policy,
    termination: Termination,
    margins: tuple[Entries, ...] = (),
    settings: Filtered | None = None,
    subtracts: bool = True,
) -> Solution:
    """`solve_from` with no checks, and limits lowered by `margins`. A traced step that is out of range gives NaN."""
    mdp, objective, limits, noise, fleet, past, start, termination = lax.stop_gradient(
        (mdp, objective, limits, noise, fleet, past, start, termination)
    )
    dtype, valid, solver = noise.dtype, (step >= 0) & (step < mdp.horizon), from_argument(settings, noise.dtype)
    start = pin(mdp, restrict(mdp, start))
    objective, *excess = (average_over_noise(part, mdp, noise) for part in (objective, *limits))
    if fixes_first_action(mdp):  # The MDP fixes the first actions, so they count as past.
        first = occupancy(mdp.with_initial(fleet[:, None] * start[0]), noise, start)
        fleet = jnp.where(step == 0, first[min(1, mdp.horizon - 1)].sum(-1), fleet)
        past, step = jnp.where(step == 0, first, past), jnp.maximum(step, 1)
    before = (jnp.arange(mdp.horizon) < step)[:, None, None]
    past = jnp.where(before, past, 0)
    of_the_rest, ahead = functools.partial(given_past, past, step), rolled(mdp, step, fleet)
    floored, kernel = objective, kernel_of(ahead, jnp.roll(noise, -step, 0) if noise.ndim > 1 else noise)
    if not limits:
        floored, kernel = discount_in_kernel(mdp, objective, kernel, step)
    problem = Problem(ahead, kernel, of_the_rest(floored))

    masses = past.sum((1, 2))  # A step of the past may hold less than the whole fleet, or nothing.
    masses = jnp.where(before[:, 0, 0] & (jnp.abs(masses - 1) > checks.SUM_TOLERANCE), masses, 1)
    whole = Relaxation.of(mdp, floored, excess, masses, squares=True, subtracts=subtracts)
    penalties = [dataclasses.replace(own, residual=of_the_rest(own.residual)) for own in whole.penalties]
    # The gradient at the uniform policy can miss what a corner costs: a peak that the past has set is flat there.
    corners, spreads = whole.exact(whole.spreads), whole.split(whole.spreads)
    rest = dataclasses.replace(whole, smooth=tuple(map(of_the_rest, whole.smooth)), penalties=tuple(penalties))
    for (at, limit), margin in zip(rest.limits.items(), margins or (jnp.zeros((), dtype),) * len(limits), strict=True):
        penalties[at] = _elastic(problem, limit, spreads[at], margin, corners, solver.primal_dual)
    rest = dataclasses.replace(rest, penalties=tuple(penalties))
    result = minimise(solver, problem, rest, Table.of(jnp.roll(start, -step, 0)), termination)

    planned = single.joint(ahead, result.best.laws, result.best.policy)
    nonconvex = is_nonconvex(problem, objective, excess, planned, subtracts, of_the_rest)
    policy, mu = (
        jnp.where(valid, jnp.where(before, old, jnp.roll(new.array(), step, 0)), jnp.nan)
        for old, new in ((start, result.best.policy), (past, planned))
    )
    best = result.best._replace(above=result.best.above + nan_unless(valid, dtype))
    result = result._replace(best=best, infeasible=jnp.zeros((), bool))
    residuals = [limit.at(Table.of(mu)) for limit in whole.limits.values()]
    multipliers = whole.of_limits(best.duals.multipliers)
    return solution_of(policy, mu, objective(mu), result, nonconvex, excess, residuals, multipliers)


def _elastic(
    problem: Problem, limit: Limit, spreads: Entries, margin: Entries, corners: Any, settings: PrimalDual
) -> Elastic:
    """A limit that is hard until the search proves that no plan keeps all the limits.

    Entries that the past and the present states have already broken are dropped, so that the others stay hard. The
    margin applies only to inequalities that depend on a later step, and so on the noise. `corners` is about what the
    objective's corners can cost.
    """
    mdp, dtype = problem.mdp, spreads.dtype
    even = problem.at(Table.of(mdp.uniform_policy().astype(dtype)))
    uneven = mdp.uniform_policy() * jnp.exp(2 * jnp.sin(jnp.arange(np.prod(mdp.shape)).reshape(mdp.shape) * 2.4))
    # This is no policy's occupancy: it has mass in every state, even in those that are hard to reach.
    other = (uneven / uneven.sum((1, 2), keepdims=True)).astype(dtype)
    residuals = limit.at(even.mu)
    rounding = _RESIDUAL_ERROR * jnp.finfo(dtype).eps * (jnp.abs(residuals) + limit.spending(mdp, even.mu, residuals))

    def is_unchanged(present: Array) -> Array:
        """Whether each entry stays as it is, under another future and these weights of the present actions."""
        mu = other.at[0].set(mdp.initial[:, None] * present / present.sum(-1, keepdims=True))
        return jnp.abs(limit.at(Table.of(mu)) - residuals) <= rounding

    decided = is_unchanged(uneven[0].astype(dtype))
    if limit.is_equality:
        residual, cost = Objective(_without, limit.residual, decided), settings.equality_cost
    else:
        noise_free = is_unchanged(mdp.uniform_policy()[0].astype(dtype))
        shift = jnp.where((residuals > 0) & decided, residuals + spreads, jnp.where(noise_free, 0, -margin))
        residual, cost = Objective(_lowered, limit.residual, shift), settings.elastic_cost
    episode_cost: Scalar = even.gross_cost() + duality_gap(problem, even)[0] + corners
    relaxing_cost = cost * jnp.where(episode_cost > 0, episode_cost, 1)
    caps = jnp.full_like(spreads, jnp.inf)
    return Elastic(residual, caps, limit.offset, relaxing_cost, is_equality=limit.is_equality)


def _without(residual: Objective, dropped: Array, mu: terms.Mus) -> Array:
    return jnp.where(dropped[:, None], 0, terms.listed(values_of(residual, mu)))


def _lowered(residual: Objective, by: Entries, mu: terms.Mus) -> Array:
    return terms.listed(values_of(residual, mu)) - by[:, None]
