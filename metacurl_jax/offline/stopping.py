"""When the search stops: the user's tolerances, and the defaults.

The default tolerance of the gap is relative to the sizes of the objective's terms at the present policy. So a large
cost that the policy avoids does not loosen it.
"""

from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Scalar
from metacurl_jax.objectives import levels
from metacurl_jax.objectives.algebra import Term, is_function
from metacurl_jax.objectives.corners import corner_kind
from metacurl_jax.objectives.discount import weighted_terms, with_weights
from metacurl_jax.objectives.families import is_bregman, is_tracking
from metacurl_jax.offline.history import whole_episode
from metacurl_jax.offline.problem import Point, Problem, local_curvature
from metacurl_jax.offline.relaxation import Relaxation
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.pool import Table, single, terms

# The least tolerance, relative to the initial costs. Without it, a problem whose terms all vanish would never stop.
_NEGLIGIBLE = 1e-14
# The error of a computed gap, relative to the gross cost, in units of the machine epsilon.
_GAP_ERROR = 8
# A function whose value is this far below its curvature is a perfect fit: its residual is 1e-5.
_PERFECT_FIT = 1e-10


class Stopping(Module):
    """The tolerances that `solve` uses unless it is given `tol` or `violation_tol`, and how often it tests them.

    It stops at gap ≤ min(rtol·size, max(rtol, value_rtol)·max(abs(value), smallest term's size)), where rtol is
    `smooth_rtol` or `nonsmooth_rtol`. A term's size is Σ μ·abs(∇term), and `size` is the sum over the terms.

    Attributes:
      smooth_rtol: for a smooth problem.
      nonsmooth_rtol: for one with corners or constraints, whose gap closes far more slowly than its error.
      value_rtol: so that large terms which cancel, or one large term, cannot hide a small one.
      violation_rtol: each entry of a constraint may be over its limit by this share of what the policy spends on it.
      total_violation_rtol: the weighted sum of the violations may be this share of what a best response could save.
        That protects the value where the limits are barely feasible, and the multipliers rise late.
      polish_steps, polish_factors: before each of these steps, the search aims at `nonsmooth_rtol` times the factor.
        Easy problems are then solved more accurately than hard ones can be.
      check_interval: the fewest and the most steps between two certificates. A certificate costs about two steps.
      check_divisor: within those bounds, the interval is the number of steps so far divided by this.
    """

    smooth_rtol: float = 1e-5
    nonsmooth_rtol: float = 2e-4
    value_rtol: float = 1e-4
    violation_rtol: float = 2e-3
    total_violation_rtol: float = 2.5e-4
    polish_steps: tuple[int, int] = count((300, 750))
    polish_factors: tuple[float, float] = (0.05, 0.5)
    check_interval: tuple[int, int] = count((4, 20))
    check_divisor: int = count(4)

    def __check_init__(self) -> None:
        check_settings(self, ("polish_steps",))


class Termination(NamedTuple):
    """The arguments `tol`, `violation_tol` and `max_iter`. A tolerance of None means the default of `Stopping`."""

    tol: Scalar | None
    violation_tol: Scalar | None
    max_iter: Count

    @classmethod
    def checked(cls, tol: Any, violation_tol: Any, max_iter: Any) -> Self:
        tol = None if tol is None else checks.check_scalar("tol", tol)
        violation_tol = None if violation_tol is None else checks.check_scalar("violation_tol", violation_tol)
        if checks.is_concrete(max_iter):
            max_iter = max_iter.item() if isinstance(max_iter, Array | np.ndarray) else max_iter
            max_iter = min(checks.check_count("max_iter", max_iter, least=0), np.iinfo(np.int32).max)
        return cls(tol, violation_tol, max_iter)

    def astype(self, dtype: Any) -> Self:
        tol, violation_tol = (None if own is None else own.astype(dtype) for own in self[:2])
        return type(self)(tol, violation_tol, jnp.asarray(self.max_iter, jnp.int32))


class InitialScale(NamedTuple):
    """The uniform policy's gap; and its gross cost, or the best response's if that is less but not 0."""

    gap: Scalar
    gross_cost: Scalar

    @property
    def negligible(self) -> Scalar:
        return _NEGLIGIBLE * self.gross_cost


def default_tolerance(
    settings: Stopping,
    problem: Problem,
    relaxation: Relaxation,
    point: Point,
    gross_cost: Scalar,
    initial: InitialScale,
) -> tuple[Scalar, Scalar]:
    """The gap's tolerance at a point; and the least gap to report, which is not 0 if rounding exceeds what is asked.

    The point's value leaves out the objective's constants. `gross_cost` is that of the Lagrangian.
    """
    mdp, temperature, eps = problem.mdp, problem.temperature, float(jnp.finfo(point.mu.dtype).eps)
    rtol = settings.nonsmooth_rtol if relaxation.has_corners else settings.smooth_rtol
    objective, mu = whole_episode(problem.objective, point.mu)
    pairs = (_term_size(mdp, *term, mu, settings.smooth_rtol / rtol) for term in weighted_terms(objective, mdp.horizon))
    to_resolve, sizes = map(jnp.stack, zip(*pairs, strict=True))
    size = sizes.sum() if relaxation.limits else jnp.minimum(sizes.sum(), initial.gap)
    ceiling = jnp.maximum(rtol, settings.value_rtol) * jnp.maximum(jnp.abs(point.value), least_positive(to_resolve, 0))
    tolerance = jnp.maximum(rtol * size, _GAP_ERROR * eps * gross_cost)
    if temperature is not None:
        # Derivatives need an accurate policy, so this is near what the floats resolve. A smooth problem's gap is
        # quadratic in the policy's error, and a corner's is linear.
        finest = eps**0.5 if relaxation.has_corners else max(30 * eps ** (4 / 3), 1e-18)
        tolerance = jnp.where(temperature > 0, finest * jnp.maximum(size, gross_cost / 10), tolerance)
        ceiling = jnp.where(temperature > 0, jnp.maximum(ceiling, settings.value_rtol * temperature), ceiling)
    rounding = eps * gross_cost
    return jnp.maximum(jnp.minimum(tolerance, ceiling), initial.negligible), jnp.where(rounding > ceiling, rounding, 0)


def least_positive(values: Array, otherwise: float) -> Scalar:
    return jnp.where((values > 0).any(), jnp.where(values > 0, values, jnp.inf).min(), otherwise)


def _term_size(
    mdp: MDP, term: Term, by_step: Array | None, mu: Table, curvature_weight: float
) -> tuple[Scalar, Scalar]:
    """The size relative to which this term must be resolved, and the size that it adds to the sum over the terms.

    Where a term's residuals vanish, so do its value and its gradient. So its curvature, or the level of its curves,
    counts too.
    """
    objective = with_weights(term, by_step)
    if corner_kind(term) or is_tracking(term):
        size = jnp.abs(single.value(mdp, objective, mu)) + curvature_weight * _level(mdp, term, mu)
        return size, size
    value, gradient = single.value_and_gradient(mdp, objective, mu)
    gross_cost = (mu * abs(gradient)).sum()
    if not (is_function(term) or is_bregman(term)):
        return gross_cost, gross_cost
    curvature = jnp.nan_to_num((mu * local_curvature(mdp, objective, mu, gradient)).sum(), posinf=0)
    size = gross_cost + curvature_weight * curvature
    if is_bregman(term):
        return size, size
    # A user's function may add a steep term to a small one, so its curvature counts only at a perfect fit.
    return jnp.where(jnp.abs(value) <= _PERFECT_FIT * curvature, size, gross_cost), size


def _level(mdp: MDP, term: Term, mu: Table) -> Scalar:
    """The term's value if its residuals were as large as its curves, and all had its least weight."""
    features, target, weight = (*term.arguments, 0.0, 1.0)[:3]
    everywhere = Table.of(mdp.uniform_policy().astype(mu.dtype)) / mdp.num_states
    here, there = (
        levels.deviations(jnp.abs(features), jnp.zeros_like(target), terms.of_table(at)) for at in (mu, everywhere)
    )
    level = jnp.maximum(here, there) ** (2 if is_tracking(term) else 1)
    total = level.max() if corner_kind(term) == "peak" else level.sum()
    return (jnp.abs(term.factor) * least_positive(jnp.asarray(weight), 0) * total).astype(mu.dtype)
