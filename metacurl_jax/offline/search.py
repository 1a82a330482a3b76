"""The main loop: take steps and certify their mean, until a policy is proved optimal or none feasible."""

import functools
import inspect
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.modules import Filtered, Module
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.trees import nan_unless, select
from metacurl_jax.objectives.algebra import is_function, terms_of
from metacurl_jax.offline import cycles, descent, multipliers
from metacurl_jax.offline.certificate import Candidate, Certificate, best_of, certify
from metacurl_jax.offline.cycles import CycleClosing, Ends
from metacurl_jax.offline.descent import AcceleratedMirrorDescent, DescentState, StepOptions
from metacurl_jax.offline.feasibility import Violations, ratio
from metacurl_jax.offline.implicit import ImplicitDerivative
from metacurl_jax.offline.multipliers import DualState, PrimalDual
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.projection import Projection, Targets, project
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.stopping import InitialScale, Stopping, Termination, least_positive
from metacurl_jax.pool import Table, single


class Solver(Module):
    """Every setting of `solve` and `solve_from`. Print one to see the defaults.

    Python numbers are compiled into the program, so a new value compiles again. Give arrays to try many values.

    >>> solver = mc.Solver(stopping=mc.Stopping(smooth_rtol=1e-3))
    >>> solver.stopping.smooth_rtol, solver.descent.plain_steps
    (0.001, 20)

    Attributes:
      descent: how the policy is improved.
      primal_dual: how the multipliers of constraints and corners are found.
      stopping: the default tolerances.
      derivative: how the solution is differentiated.
      projection: how a policy is moved onto equalities.
      closing: how a plan is made to repeat, with `cyclic=True`.
    """

    descent: AcceleratedMirrorDescent = eqx.field(default_factory=AcceleratedMirrorDescent)
    primal_dual: PrimalDual = eqx.field(default_factory=PrimalDual)
    stopping: Stopping = eqx.field(default_factory=Stopping)
    derivative: ImplicitDerivative = eqx.field(default_factory=ImplicitDerivative)
    projection: Projection = eqx.field(default_factory=Projection)
    closing: CycleClosing = eqx.field(default_factory=CycleClosing)

    def __check_init__(self) -> None:
        for name, kind in inspect.get_annotations(Solver).items():
            if not isinstance(part := getattr(self, name), kind):
                raise ValueError(f"{name}: got {type(part).__name__}, expected mc.{kind.__name__}(...).")


def as_argument(solver: Any) -> Filtered | None:
    """The checked argument `solver`, for `jax.jit`: only its arrays are traced. The default, None, costs no time."""
    if not isinstance(solver, Solver | None):
        raise ValueError(f"solver: got {type(solver).__name__}, expected mc.Solver(...).")
    return None if solver is None else Filtered.of(solver)


def from_argument(settings: Filtered | None, dtype: Any) -> Solver:
    """Undo `as_argument`. No derivative depends on the settings."""
    if settings is None:
        return Solver()
    return jax.tree.map(lambda leaf: lax.stop_gradient(leaf).astype(dtype), settings).whole()


class SearchResult(NamedTuple):
    best: Candidate
    iterations: Count
    infeasible: Flag


class _State(NamedTuple):
    """A round takes some steps, and then certifies their mean.

    The first rounds take no step. They certify the uniform policy, the start if one is given, and the best response,
    which solves a linear problem. They also measure the problem's scale, so that no pass is compiled twice.

    Attributes:
      rounds: the number of the next one. That of the start is 0.
      gross_cost: that of the descent's last certified policy.
      best_is_stale: whether `best` must be replaced: the start is not yet certified, or the elastic caps have changed.
      is_finite: whether the problem is finite at the uniform policy and at the start.
      has_proposal: whether the next round takes no step, and certifies `proposal` instead.
      projected_at: the step after which the mean was last projected; None if there are no equalities.
      ends: those of that projection; None unless the plan is to repeat.
    """

    rounds: Count
    initial: InitialScale
    primal: DescentState
    dual: DualState
    gross_cost: Scalar
    best: Candidate
    best_is_stale: Flag
    is_finite: Flag
    infeasible: Flag
    proposal: Table
    has_proposal: Flag
    projected_at: Count | None
    ends: Ends | None


def minimise(
    solver: Solver, problem: Problem, relaxation: Relaxation, start: Table | None, termination: Termination
) -> SearchResult:
    """The best policy visited. Its gap is NaN if the objective is not finite at the uniform policy."""
    dtype, stopping = problem.kernel.dtype, solver.stopping
    termination, first_round = termination.astype(dtype), 0 if start is None else -1
    needs_steps = relaxation.curved or bool(relaxation.penalties) or problem.temperature is not None

    def one_round(old: _State) -> _State:
        interval = jnp.clip(old.primal.steps // stopping.check_divisor, *stopping.check_interval)
        no_step = (old.rounds == 0) | old.has_proposal
        steps = jnp.where(no_step, 0, jnp.minimum(interval, termination.max_iter - old.primal.steps))
        primal, dual = _take_steps(solver, problem, relaxation, old, steps) if needs_steps else (old.primal, old.dual)

        policy, current = select(old.has_proposal, old.proposal, primal.mean_policy()), dual.applied_to(relaxation)
        weighing = old.rounds // 2 % 3  # Two rounds each way, since every other round may certify a repair.
        is_set_up = old.rounds > 1  # Before that, the scale may be that of a huge cost which is easy to avoid.
        initial = old.initial._replace(gross_cost=is_set_up * old.initial.gross_cost)
        ends, prove = old.ends, certify
        if ends is not None:
            ends = select(old.has_proposal & is_set_up, ends, Ends(single.laws_of(primal.mu)[0], dual.mean))
            prove = functools.partial(cycles.certify, solver.closing, ends, old.gross_cost)
        certificate = prove(stopping, termination, initial, problem, current, policy, dual.duals, is_set_up, weighing)
        candidate, infeasible = certificate.candidate, old.infeasible
        proposal, has_proposal = certificate.response, old.rounds == 0
        projected_at, eligible = old.projected_at, None
        if (feasibility := certificate.feasibility) is not None and (violations := certificate.violations) is not None:
            infeasible |= feasibility.infeasible
            if projected_at is None:
                repaired = feasibility.repaired(policy, solver.primal_dual.repair_overshoot)
                due = ~no_step & (candidate.violation_ratio > ratio(candidate.gap, candidate.tolerance))
            else:
                # A policy that misses an equality may look better than the optimum, so projections alone compete.
                impossible = infeasible & (not dual.caps)
                eligible = (old.has_proposal & is_set_up) | feasibility.is_rounding | impossible
                interval = jnp.where(certificate.primal_gap <= candidate.tolerance, *solver.projection.intervals)
                due = (primal.steps.astype(dtype) >= interval * projected_at.astype(dtype)) & ~impossible
                due = ~no_step & (due | (primal.steps >= termination.max_iter))
                targets = _targets(problem, current, violations, dual, due)
                if ends is None:
                    repaired = project(solver.projection, targets, policy, certificate.mu)[0]
                else:
                    given = solver.closing, solver.projection, problem, current, targets, policy, certificate
                    repaired, ends, candidate = cycles.closed(*given, due)
                projected_at = jnp.where(due, primal.steps, projected_at)
            proposal, has_proposal = select(has_proposal, proposal, repaired), has_proposal | due

        if relaxation.penalties:
            first_length, allowed = _first_length(solver, problem, old.initial), primal.step_weight()
            length = multipliers.balanced_length(
                solver.primal_dual, dual.length, certificate, first_length, allowed, problem.mdp.horizon
            )
            dual = dual._replace(length=jnp.where(no_step, dual.length, length))
        if feasibility is not None and certificate.violations is not None:
            proofs = infeasible, feasibility.infeasible
            rescaled = multipliers.rescaled(solver.primal_dual, relaxation, dual, certificate.violations, *proofs)
            dual = select(~no_step & (candidate.violation_ratio > 1), rescaled, dual)
            dual = dual if ends is None else cycles.tidied(problem.mdp, relaxation, dual, primal.mu)

        ratios = old.best.violation_ratio, candidate.violation_ratio
        by_gap = not relaxation.limits if ends is None else jnp.maximum(*ratios) <= 1
        best = select(old.best_is_stale, candidate, best_of(stopping, old.best, candidate, by_gap, eligible))
        new_caps = jnp.array([(caps != old.dual.caps[at]).any() for at, caps in dual.caps.items()], bool).any()
        new = old._replace(
            primal=primal,
            dual=dual,
            gross_cost=jnp.where(old.has_proposal, old.gross_cost, candidate.gross_cost),
            best=best,
            best_is_stale=new_caps | (old.rounds < 0),
            infeasible=infeasible,
            proposal=proposal,
            has_proposal=has_proposal,
            projected_at=projected_at,
            ends=ends,
        )
        return _set_up(solver, problem, relaxation, new, certificate, first_round)._replace(rounds=old.rounds + 1)

    def unfinished(state: _State) -> Flag:
        steps, aim = state.primal.steps, jnp.ones((), dtype)
        if relaxation.has_corners and termination.tol is None:
            aim = jnp.select([steps < until for until in stopping.polish_steps], stopping.polish_factors, 1.0)
        impossible = state.infeasible & (not state.dual.caps)
        may_go_on = (steps < termination.max_iter) | (state.has_proposal & (steps > 0))
        may_go_on &= needs_steps | (state.rounds < 2)
        # With max_iter = 0, a given start is returned with its own value and gap.
        due = state.rounds < (2 if start is None else 1)
        return ((state.best.error_ratio > aim) & ~impossible & state.is_finite & may_go_on) | due

    zero, no = jnp.zeros((), dtype), jnp.array(False)
    uniform = Table.of(problem.mdp.uniform_policy().astype(dtype))
    policy, dual = uniform if start is None else start, DualState.init(solver.primal_dual, relaxation)
    window, count = jnp.zeros(solver.descent.window, dtype), jnp.zeros((), jnp.int32)
    mu, ends = policy, None
    if problem.cycle is not None:
        mu, ends = cycles.first_iterate(solver.closing, problem, relaxation, policy, is_warm=start is not None)
        dual = dual._replace(multipliers=ends.multipliers, mean=ends.multipliers)
    first = _State(
        rounds=count + first_round,
        initial=InitialScale(zero, zero),
        primal=DescentState(policy, policy, mu, zero, zero + 1, window, count),
        dual=dual,
        gross_cost=zero,
        best=Candidate(policy, single.laws_of(0 * policy), zero, zero, zero, zero, zero, zero, dual.duals),
        best_is_stale=~no,
        is_finite=~no,
        infeasible=no,
        proposal=uniform,
        has_proposal=jnp.array(start is not None),
        projected_at=count if relaxation.has_equalities else None,
        ends=ends,
    )
    last = lax.while_loop(unfinished, one_round, first)
    best = last.best._replace(above=last.best.above + nan_unless(last.is_finite, dtype))
    return SearchResult(best, last.primal.steps, last.infeasible)


def _take_steps(
    solver: Solver, problem: Problem, relaxation: Relaxation, state: _State, steps: Count
) -> tuple[DescentState, DualState]:
    accelerated = state.primal.steps >= solver.descent.plain_steps
    if problem.temperature is not None and not relaxation.penalties:
        accelerated &= problem.temperature == 0  # Above temperature 0, plain steps converge linearly.
    may_have_corners = any(map(is_function, terms_of(problem.objective)))
    options = StepOptions(
        accelerated=accelerated,
        nonsmooth=accelerated & (state.primal.steps >= solver.descent.nonsmooth_after) & may_have_corners,
        gross_cost=_positive(jnp.maximum(state.gross_cost, state.initial.negligible)),
        tolerance=jnp.minimum(state.best.tolerance, state.best.gap) * accelerated,
        max_smoothing=solver.descent.max_smoothing * jnp.min(state.dual.spreads / relaxation.spreads, initial=1),
        longest=state.dual.length if relaxation.penalties else None,
        curved=relaxation.curved,
    )
    relaxation = state.dual.applied_to(relaxation)

    def step(_: Count, carry: tuple[DescentState, DualState]) -> tuple[DescentState, DualState]:
        primal, dual = carry
        lagrangian = problem._replace(objective=relaxation.lagrangian(dual.multipliers))
        primal, move = descent.step(solver.descent, lagrangian, primal, options)
        if relaxation.penalties:
            window = solver.primal_dual.averaging * primal.steps.astype(dual.length.dtype) * dual.length
            primal = primal._replace(weight=jnp.minimum(primal.weight, window))
            dual = multipliers.step(solver.primal_dual, relaxation, dual, relaxation.residuals(primal.nu), move)
        return primal, dual

    return lax.fori_loop(0, steps, step, (state.primal, state.dual))


def _targets(problem: Problem, relaxation: Relaxation, violations: Violations, dual: DualState, due: Flag) -> Targets:
    """All the limits that are not relaxed. Unless it is `due`, a projection onto them costs nothing."""
    errors = jnp.where(due, violations.errors, jnp.inf)
    scales = [jnp.concatenate(relaxation.of_limits(own)) for own in (dual.spreads, violations.sizes, errors)]
    return Targets(problem.mdp, problem.kernel, list(relaxation.limits.values()), 0 * scales[0], *scales)


def _set_up(
    solver: Solver, problem: Problem, relaxation: Relaxation, state: _State, certificate: Certificate, first_round: int
) -> _State:
    """Keep what one of the first rounds has measured. After any other, the state stays as it is."""
    candidate, primal, dual = certificate.candidate, state.primal, state.dual
    at_uniform, at_start, at_response = (state.rounds == number for number in (first_round, 0, 1))
    least_cost = least_positive(jnp.stack([state.initial.gross_cost, candidate.gross_cost]), 1)
    initial = select(at_uniform, InitialScale(certificate.primal_gap, candidate.gross_cost), state.initial)
    initial = initial._replace(gross_cost=jnp.where(at_response, least_cost, initial.gross_cost))
    is_finite = state.is_finite & ((state.rounds > 0) | jnp.isfinite(candidate.value + candidate.above))

    values = jnp.full_like(primal.recent_values, candidate.value)
    primal = select(at_start, primal._replace(nu=certificate.mu, mu=certificate.mu, recent_values=values), primal)
    dual = select(at_start, dual._replace(mean=candidate.duals.multipliers, residuals=certificate.residuals), dual)
    length = _first_length(solver, problem, initial)
    step_size = 1 / _positive(initial.gap + bool(relaxation.limits) / length)
    primal = primal._replace(step_size=jnp.where(at_response, step_size, primal.step_size))
    dual = dual._replace(length=jnp.where(at_response, length, dual.length))
    if certificate.violations is not None:
        dual = select(at_response, multipliers.with_first_step_size(dual, certificate.violations), dual)
    return state._replace(initial=initial, primal=primal, dual=dual, is_finite=is_finite)


def _first_length(solver: Solver, problem: Problem, initial: InitialScale) -> Scalar:
    return solver.primal_dual.initial_length * problem.mdp.horizon / _positive(initial.gross_cost)


def _positive(number: Scalar) -> Scalar:
    """Large enough to divide by."""
    return jnp.maximum(number, jnp.finfo(number.dtype).tiny ** 0.5)
