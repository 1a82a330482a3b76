"""What can be proved about one policy: its duality gap, whether it meets the limits, and whether any policy could.

By weak duality, the minimum of the Lagrangian's tangent is a lower bound on the optimum, at any multipliers. The value
is an upper bound on it only if the policy meets the limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from metacurl_jax.core.shapes import Count, Flag, Scalar, StateLaws
from metacurl_jax.core.trees import map_over, select
from metacurl_jax.objectives.families import add_all
from metacurl_jax.offline.feasibility import Feasibility, Violations, ratio
from metacurl_jax.offline.gap import duality_gap
from metacurl_jax.offline.penalties import Entries, oriented
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Duals, Relaxation
from metacurl_jax.offline.stopping import InitialScale, Stopping, Termination, default_tolerance
from metacurl_jax.pool import Table, entrywise, single

# The error of a computed value, in units of the machine epsilon.
_VALUE_ERROR = 8
# A residual's usual error, as a share of the largest that `Violations` allows for.
_USUAL_ERROR = 1 / 8


class Candidate(NamedTuple):
    """A policy, and what is proved about it.

    Attributes:
      laws: those of its states.
      value: the objective's, without its constants.
      gross_cost: that of the Lagrangian, as in `Point`.
      above: an upper bound on value − optimum.
      below: about how far a violation may put the value below the optimum; or the gap that rounding could hide.
      tolerance: the most that `above` and `below` may be.
      violation_ratio: as in `Feasibility`.
      duals: those that prove the bound.
    """

    policy: Table
    laws: StateLaws
    value: Scalar
    gross_cost: Scalar
    above: Scalar
    below: Scalar
    tolerance: Scalar
    violation_ratio: Scalar
    duals: Duals

    @property
    def rounding(self) -> Scalar:
        """The error of the value."""
        return _VALUE_ERROR * jnp.finfo(self.value.dtype).eps * (jnp.abs(self.value) + self.gross_cost)

    @property
    def gap(self) -> Scalar:
        return jnp.maximum(self.above, self.below)

    @property
    def error_ratio(self) -> Scalar:
        """The gap or the violation over its tolerance, whichever is larger. At 1 or less, the search has converged."""
        worst = jnp.maximum(ratio(self.gap, self.tolerance), self.violation_ratio)
        return jnp.where(jnp.isfinite(self.value + self.gap), worst, jnp.inf)


class Certificate(NamedTuple):
    """A `candidate`, and what the search needs to go on.

    Attributes:
      mu, residuals: the candidate's.
      primal_gap: the part of its gap that a better policy would close.
      dual_gap: the rest, which only better multipliers can close.
      response: the best response to the Lagrangian's gradient.
      violations, feasibility: None if there are no limits.
    """

    candidate: Candidate
    mu: Table
    residuals: Entries
    primal_gap: Scalar
    dual_gap: Scalar
    response: Table
    violations: Violations | None
    feasibility: Feasibility | None


def certify(
    settings: Stopping,
    termination: Termination,
    initial: InitialScale,
    problem: Problem,
    relaxation: Relaxation,
    policy: Table,
    duals: Duals,
    has_duals: Flag,
    weighing: Count,
) -> Certificate:
    """The bound at the multipliers of `duals`; or unless it `has_duals`, at the slopes of the corners.

    `weighing` is as for `Violations.weights`.
    """
    mdp, laws = problem.mdp, single.state_laws(problem.mdp, problem.kernel, policy)
    mu = single.joint(mdp, laws, policy)
    smooth = problem._replace(objective=add_all(relaxation.smooth))
    point = smooth.at_occupancy(policy, mu)
    residuals, transpose = jax.vjp(relaxation.residuals, mu)
    corners, slopes = jax.value_and_grad(relaxation.exact)(residuals)
    point, multipliers = point._replace(value=point.value + corners), jnp.where(has_duals, duals.multipliers, slopes)

    def bound(trial: tuple[Entries, Scalar | float]) -> tuple[Scalar, Table, Scalar]:
        """At some multipliers, and a weight on the objective: the gap, the best response and the gross cost."""
        gradient = trial[1] * point.cost
        if relaxation.penalties:
            gradient += single.where_allowed(mdp, transpose(trial[0])[0])
        temperature = None if problem.temperature is None else trial[1] * problem.temperature
        tangent = point._replace(cost=gradient)
        return *duality_gap(problem._replace(temperature=temperature), tangent), tangent.gross_cost()

    gain = violation_ratio = below = zero = jnp.zeros_like(point.value)
    violations = feasibility = None
    if relaxation.limits:  # A second trial leaves the objective out, and weighs each entry by its violation.
        violations = Violations.of(settings, mdp, relaxation, mu, residuals, termination.violation_tol)
        weights = violations.weights(duals.spreads, oriented(relaxation.equalities, residuals, multipliers), weighing)
        trials = [(multipliers, zero + 1), (oriented(relaxation.equalities, residuals, weights), zero)]
        (gap, response, gross_cost), (saving, repair, _) = map_over(bound, trials)
        flags = termination.violation_tol is None, relaxation.has_equalities
        feasibility = Feasibility.of(settings, violations, weights, repair, saving, *flags)
        parts = zip(relaxation.limits.values(), *map(relaxation.of_limits, (residuals, multipliers)), strict=True)
        gain = sum((limit.gain(*own) for limit, *own in parts), zero)
        violation_ratio, below = feasibility.violation_ratio, jnp.where(feasibility.is_rounding, 0, gain)
        if relaxation.has_equalities:
            other = smooth.at(repair)
            rise = jnp.abs(other.value + relaxation.exact(relaxation.residuals(other.mu)) - point.value) + gross_cost
            below = _cost_of_meeting(violations, feasibility, multipliers, duals.spreads, rise)
    else:
        gap, response, gross_cost = bound((multipliers, 1.0))
    slack = sum(relaxation.each(lambda own, *parts: own.slack(*parts), residuals, multipliers), zero)

    tolerance = termination.tol
    if tolerance is None:
        tolerance, least_gap = default_tolerance(settings, problem, relaxation, point, gross_cost, initial)
        below = jnp.maximum(below, least_gap)
    candidate = Candidate(
        policy=entrywise(jnp.where, mu.by_state() > 0, policy, response),
        laws=laws,
        value=point.value,
        gross_cost=gross_cost,
        above=gap + slack - gain,
        below=below,
        tolerance=tolerance,
        violation_ratio=violation_ratio,
        duals=duals._replace(multipliers=multipliers),
    )
    return Certificate(candidate, mu, residuals, gap, slack + gain, response, violations, feasibility)


def _cost_of_meeting(
    violations: Violations, feasibility: Feasibility, multipliers: Entries, spreads: Entries, rise: Scalar
) -> Scalar:
    """How far the value may be below the optimum, where there are equalities.

    The multipliers price a miss that is rounding. They may be far too small to price a larger one, so that also costs
    its share of the way to the best response of `feasibility`, along which the value changes by at most `rise`.
    """
    prices, errors = jnp.abs(multipliers), jnp.where(jnp.isfinite(violations.errors), violations.errors, 0)
    share = jnp.maximum(ratio(feasibility.excess, feasibility.saving), (violations.excess / spreads).max())
    first_order = jnp.sum(prices * violations.excess) + _USUAL_ERROR * (prices * errors).max()
    return first_order + jnp.where(feasibility.is_rounding, 0, jnp.minimum(share, 1) * rise)


def best_of(
    settings: Stopping, old: Candidate, new: Candidate, by_gap: Flag | bool, eligible: Flag | None
) -> Candidate:
    """The candidate to keep, with the better of their two lower bounds on the optimum.

    If the new one is not `eligible`, only its bound is used. None means that it is. With `by_gap`, violations
    play no part unless one of them has converged.
    """

    def tightened(own: Candidate, other: Candidate) -> Candidate:
        above = other.above + (own.value - other.value) + own.rounding + other.rounding
        return select(above < own.above, own._replace(above=above, duals=other.duals), own)

    old, new = tightened(old, new), tightened(new, old)
    finite = jnp.isfinite(old.error_ratio) & jnp.isfinite(new.error_ratio)
    # Far from the optimum a candidate's own tolerance means little, so the gaps are compared directly.
    by_gap = (new.error_ratio > 1) & (old.error_ratio > 1) & finite & by_gap
    is_better = jnp.where(by_gap, new.gap < old.gap, new.error_ratio < old.error_ratio)
    # Violations are relative to what is spent, so those above half of it cannot be ranked. The later one is kept.
    unranked = old.violation_ratio > (0.5 / settings.violation_rtol) ** 2
    is_better |= finite & unranked
    return select(is_better if eligible is None else is_better & eligible, new, old)
