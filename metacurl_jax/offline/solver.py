"""`solve`: offline concave-utility reinforcement learning."""

import functools
import warnings
from collections.abc import Sequence
from typing import Any, Literal, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from metacurl_jax.constraints import Constraint, excess_functions
from metacurl_jax.core import checks
from metacurl_jax.core.compiling import jit
from metacurl_jax.core.inputs import checked_noise, checked_policy
from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.modules import Filtered, with_fields
from metacurl_jax.core.shapes import Noise, Policy, Scalar
from metacurl_jax.core.tangents import refusing_nan_gradients
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import is_function
from metacurl_jax.objectives.corners import corner_kind
from metacurl_jax.objectives.discount import weighted_terms
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline import cycles
from metacurl_jax.offline.affine import check_affine
from metacurl_jax.offline.convexity import has_negative_factor, is_nonconvex, may_subtract
from metacurl_jax.offline.cyclic_optimum import CyclicOptimum
from metacurl_jax.offline.gap import duality_gap
from metacurl_jax.offline.implicit import Optimum, Search, as_optimum
from metacurl_jax.offline.problem import Problem, discount_in_kernel
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.search import Solver, as_argument, from_argument, minimise
from metacurl_jax.offline.solution import CyclicSolution, Solution, solution_of
from metacurl_jax.offline.stationary import Cycle
from metacurl_jax.offline.stopping import Termination
from metacurl_jax.policies.operations import pin
from metacurl_jax.pool import Table, kernel_of, single

# If this many steps leave a gap above this share of the value, a warning asks whether the user's function has corners.
_MANY_STEPS, _WIDE_GAP = 1000, 1e-3
_NO_DERIVATIVE = (
    "solve: the gradient is NaN. Either the optimum is not unique, or too nearly so, and only its value has a "
    "derivative; or a NaN came from what you computed with it. For the first, give a temperature above 0, or a "
    "larger one."
)
_NO_CYCLIC_DERIVATIVE = (
    " With cyclic=True, relative_values never have a derivative. Nor has the solution if it splits a kind into groups "
    "that hardly mix, or if a kind has more states than the solver's closing.max_states."
)


@overload
def solve(*arguments: Any, cyclic: Literal[False] = False, **options: Any) -> Solution: ...
@overload
def solve(*arguments: Any, cyclic: Literal[True], **options: Any) -> CyclicSolution: ...
@overload
def solve(*arguments: Any, cyclic: bool, **options: Any) -> Solution | CyclicSolution: ...
def solve(  # type: ignore[misc]
    mdp: MDP,
    noise: Any,
    objective: Any,
    tol: Any = None,
    max_iter: Any = 10_000,
    temperature: Any = 0.0,
    *,
    start: Any = None,
    constraints: Sequence[Constraint] | None = None,
    violation_tol: Any = None,
    solver: Solver | None = None,
    cyclic: bool = False,
) -> Solution | CyclicSolution:
    """The best policy under a known law of the noise, with a duality gap that bounds its error.

    It solves, over policies π with occupancy μ::

        minimise objective(μ) + temperature·Σ μ·log π   subject to   constraint(μ) ≤ 0

    The method is the mirror descent of Moreno, Brégère, Gaillard and Oudjane (2024, "Efficient model-based concave
    utility reinforcement learning through greedy mirror descent"), accelerated. With constraints or corners it is
    the primal half of a primal-dual method. It finds its own step sizes.

    The value differentiates by the envelope theorem. The rest differentiates implicitly where the optimum is unique,
    as it always is above temperature 0. Elsewhere that gradient raises an error, or under `jit` is NaN.

    >>> mdp = mc.MDP([[[0], [0]]], [1.0], horizon=1)  # One state and two actions.
    >>> best = mc.solve(mdp, [1.0], mc.objectives.linear([[3.0, 2.0]]))
    >>> best.policy.tolist(), float(best.value), bool(best.converged)
    ([[[0.0, 1.0]]], 2.0, True)

    Args:
      mdp: the dynamics.
      noise: `[E]`, `[N,E]`, `[X,A,E]` or `[N,X,A,E]`.
      objective: a convex function of μ. It should be differentiable, apart from the built-in terms with corners.
      tol: the gap at which to stop, in the objective's units. By default 1e-5 of the size of the objective's terms at
        the solution, or 2e-4 with corners or constraints; at a positive temperature, close to what the floats resolve.
      max_iter: the most mirror steps to take.
      temperature: the weight of the policy's negative entropy.
      start: a policy `[N,X,A]` to start from, such as the solution of a similar problem.
      constraints: limits from `metacurl_jax.constraints`.
      violation_tol: by how much an entry may be over its limit. By default 2e-3 of what the policy spends on it.
      solver: the settings of the method. By default `Solver()`.
      cyclic: find the best repeating plan. The start is then free, apart from the share of each kind in a mixed fleet,
        and the law after the last step must equal it.

    Returns:
      A `Solution`; or if `cyclic`, a `CyclicSolution`, which also has that start and the states' relative values.
    """
    if not isinstance(cyclic, bool | np.bool_):
        raise ValueError(f"cyclic: got {type(cyclic).__name__}, expected True or False. Under jit it must be static.")
    if cyclic and fixes_first_action(mdp):
        raise ValueError(
            f"cyclic: the start is free, but mdp.initial has shape {list(mdp.initial.shape)}, which pins the first "
            "action. Build the MDP with a start [X]. To restrict the first action, use `allowed`."
        )
    noise, termination = checked_noise(mdp, noise), Termination.checked(tol, violation_tol, max_iter)
    temperature = checks.check_scalar("temperature", temperature)
    if checks.is_concrete(temperature) and float(temperature) == 0:
        temperature = None
    start = None if start is None else checked_policy(mdp, start)
    dtype = checks.float_type(mdp.initial, noise)
    objective, *limits = (
        trace_functions(part, mdp.shape, dtype) for part in (objective, *excess_functions(constraints))
    )
    message = _NO_DERIVATIVE + _NO_CYCLIC_DERIVATIVE * bool(cyclic)
    given = refusing_nan_gradients(
        (mdp, checks.on_device(noise, dtype), objective, tuple(limits), temperature), message
    )
    solution = _solve(*given, start, termination, as_argument(solver), may_subtract(objective, *limits), bool(cyclic))
    if checks.is_concrete(solution.gap) and not solution.converged:
        explain_failure(mdp, objective, limits, solution)
    return solution


def exploitability(mdp: MDP, noise: Any, objective: Any, policy: Any) -> Scalar:
    """The duality gap of any policy `[N,X,A]`. For a convex objective F, it bounds F(μ) − min F.

    With μ the policy's occupancy, and ν that of any other policy, it is::

        max over ν of ⟨∇F(μ), μ − ν⟩

    That is what one agent could save by its best response to the costs ∇F(μ) that the fleet creates (Geist et al.,
    2022, "Concave utility reinforcement learning: the mean-field game viewpoint"). At a corner it takes one
    subgradient, so there it need not vanish at the optimum.

    >>> mdp = mc.MDP([[[0], [0]]], [1.0], horizon=1)  # One state and two actions.
    >>> float(mc.exploitability(mdp, [1.0], mc.objectives.linear([[3.0, 2.0]]), mdp.uniform_policy()))
    0.5
    """
    noise, policy = checked_noise(mdp, noise), checked_policy(mdp, policy)
    dtype = checks.float_type(mdp.initial, noise, policy)
    gap = _exploitability(mdp, checks.on_device(noise, dtype), trace_functions(objective, mdp.shape, dtype), policy)
    if checks.is_concrete(gap) and not jnp.isfinite(gap):
        raise ValueError("objective: its value or gradient is not finite at this policy.")
    return gap


@jax.jit
def _exploitability(mdp: MDP, noise: Noise, objective: Objective, policy: Policy) -> Scalar:
    problem = Problem(mdp, kernel_of(mdp, noise), average_over_noise(objective, mdp, noise))
    point = problem.at(single.restricted(mdp, Table.of(policy.astype(noise.dtype))))
    return duality_gap(problem, point)[0] + nan_unless(jnp.isfinite(point.value), noise.dtype)


def explain_failure(
    mdp: MDP, objective: Objective, limits: Sequence[Objective], solution: Solution | CyclicSolution
) -> None:
    """Say why an eager call did not converge, where the cause lies in the problem."""
    terms = [term for term, _ in weighted_terms(objective, mdp.horizon)]
    culprit = "objective or constraints" if limits else "objective"
    if not jnp.isfinite(solution.gap):
        check_affine(mdp, limits, solution.occupancy)
    if jnp.isnan(solution.gap):
        if any(corner_kind(term) and term.factor < 0 for term in terms):
            raise ValueError("objective: absolute, hinge or peak has a negative factor, so it is not convex.")
        raise ValueError(
            f"{culprit}: its value or gradient is not finite at the uniform policy. "
            "A logarithm needs smoothing, since unreachable states have no mass. To rule an action out, use the "
            "MDP's `allowed`; only there may a cost be infinite."
        )
    if jnp.isinf(solution.gap) and has_negative_factor(objective, limits, mdp.horizon):
        raise ValueError(
            f"{culprit}: a term that is strictly convex has a negative factor, and the sum is not convex. Check the "
            "sign: objectives.entropy() is the negative entropy already, so minimising it explores."
        )
    if jnp.isinf(solution.gap):
        warnings.warn(
            f"{culprit}: a function is not convex, or its gradient is not that of its value, as with stop_gradient. "
            "So the gap is inf, and nothing is proved. For the equilibrium of a game, see exploitability.",
            RuntimeWarning,
            stacklevel=3,
        )
    elif solution.infeasible:
        plan = "repeating plan" if isinstance(solution, CyclicSolution) else "policy"
        message = f"constraints: no {plan} meets them all, so the solution breaks them; see its `infeasible`."
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    elif (
        any(map(is_function, terms))
        and solution.iterations >= _MANY_STEPS
        and solution.gap > _WIDE_GAP * abs(solution.value)
    ):
        warnings.warn(
            f"solve did not converge: the gap is {solution.gap:.3g} at a value of {solution.value:.3g}. If your "
            "function has corners (abs, max, relu), write them with objectives.absolute, objectives.hinge or "
            "objectives.peak, and a stiff penalty with objectives.tracking or constraints.",
            RuntimeWarning,
            stacklevel=3,
        )


@functools.partial(jit, static_argnames=("subtracts", "cyclic"))
def _solve(
    mdp: MDP,
    noise: Noise,
    objective: Objective,
    limits: tuple[Objective, ...],
    temperature: Scalar | None,
    start: Policy | None,
    termination: Termination,
    settings: Filtered | None,
    subtracts: bool,
    cyclic: bool,
) -> Solution | CyclicSolution:
    dtype, masses, solver = noise.dtype, jnp.ones(mdp.horizon, noise.dtype), from_argument(settings, noise.dtype)
    objective, *excess = (average_over_noise(part, mdp, noise) for part in (objective, *limits))
    problem = Problem(mdp, kernel_of(mdp, noise), objective, None if temperature is None else temperature.astype(dtype))
    # The iterations are not differentiated: `as_optimum` supplies the derivatives.
    fixed, fixed_limits, start, termination = lax.stop_gradient((problem, excess, start, termination))
    searched = fixed
    if cyclic:
        searched = fixed._replace(cycle=Cycle())
        solver = with_fields(solver, **solver.closing.adapted(solver.primal_dual, solver.projection))
    elif not limits and temperature is None:
        floored, kernel = discount_in_kernel(fixed.mdp, fixed.objective, fixed.kernel)
        searched = fixed._replace(objective=floored, kernel=kernel)
    relaxation = Relaxation.of(
        fixed.mdp, searched.objective, fixed_limits, masses, temperature is None, subtracts, cyclic
    )
    if cyclic:
        relaxation = cycles.with_closure(searched, relaxation)
    first = None if start is None else single.restricted(fixed.mdp, Table.of(start.astype(dtype)))
    result = minimise(solver, searched, relaxation, first, termination)
    best, cycle = result.best, None
    if cyclic:
        cycle = CyclicOptimum.of(solver.closing, problem, relaxation, best)
        problem, relaxation, best = cycle.problem, cycle.relaxation, cycle.best
    mu = single.joint(fixed.mdp, best.laws, best.policy)
    nonconvex = is_nonconvex(fixed, fixed.objective, fixed_limits, mu, subtracts)

    value = single.value(fixed.mdp, fixed.objective, mu) + fixed.entropy_term(best.policy, mu)
    residuals = tuple(limit.at(mu) for limit in relaxation.limits.values())
    found = Optimum(best.policy, mu, value, residuals, relaxation.of_limits(best.duals.multipliers))
    policy, mu, value, residuals, multipliers = as_optimum(
        problem, excess, found, Search(solver.derivative, relaxation, best.duals)
    )
    arrays = pin(mdp, policy.array()), mu.array()
    solution = solution_of(*arrays, value, result, nonconvex, excess, residuals, multipliers)
    return solution if cycle is None else cycle.extended(solution)
