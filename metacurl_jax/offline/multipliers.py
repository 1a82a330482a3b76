"""The dual half of the primal-dual method: the step of the multipliers, and how its length adapts."""

import dataclasses
from typing import NamedTuple, Self

import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.offline.certificate import Certificate
from metacurl_jax.offline.descent import Move
from metacurl_jax.offline.feasibility import Violations, ratio
from metacurl_jax.offline.metric import Metric, proximal_step
from metacurl_jax.offline.penalties import Elastic, Entries
from metacurl_jax.offline.relaxation import Duals, Relaxation
from metacurl_jax.offline.settings import check_settings, count

# The primal step stays within this factor of its first length, and a spread above the second. Neither overflows.
_MAX_RATIO, _MIN_SPREAD = 1e12, 1e-12
# A move whose divergence is below this power of the machine epsilon shows only rounding.
_NOISE_EXPONENT = 1.5


class PrimalDual(Module):
    """The settings with which `solve` handles constraints, and the corners of `absolute`, `hinge` and `peak`.

    For limits r(μ) ≤ 0, a mirror step of length at most τ on the Lagrangian F(μ) + ⟨y, r(μ)⟩ moves the residuals from
    r to r'. Then the multipliers take a step::

        y' = argmax over z ≥ 0 of ⟨z, 2r' − r⟩ − τ·‖z − y‖²_G / 2,    G = diag(spread²) / s + Σ u·uᵀ

    This is the primal-dual hybrid gradient method with a Bregman divergence (Chambolle and Pock, 2016, "On the ergodic
    convergence rates of a first-order primal-dual algorithm"), in a variable metric. An entry's *spread* is about how
    far one agent's choice moves it, and each u is a direction in which a recent mirror step moved the residuals.

    A long τ speeds the policy and slows the multipliers. It adapts to the *balance*: the part of the gap that the
    policy can close, over the error of the multipliers. That is the role of the primal weight in PDLP (Applegate et
    al., 2021, "Practical large-scale linear programming using primal-dual hybrid gradient").

    Attributes:
      rank: how many directions u the metric keeps.
      forgetting: the share of its weight that a direction keeps at each step.
      newton_steps: the most steps of Newton's method that find y'.
      step_size: the most that s is at first, and ever. Where s would pass the second, the directions shrink instead.
      leverage: s adapts so that the newest direction has this leverage uᵀG⁻¹u. Above 1/2, the metric without that
        direction was too small for a stable step.
      step_exponent, step_change: s changes by this power of the ratio of the two leverages' odds, within these factors.
      initial_length, least_length: τ times the cost of one step: its first value, and one below which it does not fall.
      lead: τ grows to at most this multiple of the length that the objective's curvature allows.
      balance: the range in which τ keeps the balance.
      balance_exponent: τ changes by this power of the factor by which the balance is out of its range.
      max_length_change: the largest factor by which one certificate changes τ.
      averaging: the mean iterate has at most the weight of this share of the steps so far, at length τ.
      rescale_to: a broken entry's new spread, as a multiple of how far recent mirror steps of unit length moved it.
      max_rescale: the largest factor by which one certificate lowers a spread.
      repair_overshoot: a repair aims to remove this multiple of the violation, since it is only right to first order.
      elastic_cost: for `solve_from`, when the limits cannot all be kept. An excess as large as what is spent on an
        entry costs one to two times this many episodes' costs.
      equality_cost: the same for an equality. It is less, so that the inequalities are kept first.
    """

    rank: int = count(8)
    forgetting: float = 0.99
    newton_steps: int = count(4)
    step_size: tuple[float, float] = (0.2, 10.0)
    leverage: float = 0.42
    step_exponent: float = 0.2
    step_change: tuple[float, float] = (0.5, 1.25)
    initial_length: float = 0.25
    least_length: float = 0.1
    lead: float = 4.0
    balance: tuple[float, float] = (1.0, 5.0)
    balance_exponent: float = 0.3
    max_length_change: float = 3.0
    averaging: float = 0.075
    rescale_to: float = 2.0
    max_rescale: float = 4.0
    repair_overshoot: float = 1.1
    elastic_cost: float = 50.0
    equality_cost: float = 10.0

    def __check_init__(self) -> None:
        check_settings(self, ("forgetting", "step_exponent", "least_length", "balance_exponent", "averaging"))


class DualState(NamedTuple):
    """The dual iterates. Each array has the entries of all penalties.

    Attributes:
      multipliers, mean: y, and its mean under the weights of the descent's own mean.
      residuals: r, at the descent's last policy.
      length: τ.
      spreads: those of the metric. They start as the relaxation's.
      caps: replace the weights of its elastic limits, by their places among the penalties.
    """

    multipliers: Entries
    mean: Entries
    residuals: Entries
    length: Scalar
    metric: Metric
    spreads: Entries
    caps: dict[int, Entries]

    @classmethod
    def init(cls, settings: PrimalDual, relaxation: Relaxation) -> Self:
        """`mean`, `residuals` and `length` are set once the start is certified."""
        zeros, one = jnp.zeros_like(relaxation.spreads), jnp.ones((), relaxation.spreads.dtype)
        metric = Metric.init(settings.step_size[0] * one, settings.rank, len(zeros))
        caps = {at: limit.weight for at, limit in relaxation.limits.items() if isinstance(limit, Elastic)}
        return cls(zeros, zeros, zeros, one, metric, relaxation.spreads, caps)

    @property
    def duals(self) -> Duals:
        return Duals(self.mean, self.metric.step_size / self.length, self.spreads)

    def applied_to(self, relaxation: Relaxation) -> Relaxation:
        penalties = list(relaxation.penalties)
        for at, caps in self.caps.items():
            penalties[at] = dataclasses.replace(penalties[at], weight=caps)
        return dataclasses.replace(relaxation, penalties=tuple(penalties))


def step(settings: PrimalDual, relaxation: Relaxation, old: DualState, residuals: Entries, move: Move) -> DualState:
    """After a `move` of the descent, to a policy with these `residuals`."""
    change, eps = residuals - old.residuals, float(jnp.finfo(residuals.dtype).eps)
    scale = lax.rsqrt(move.divergence + eps**_NOISE_EXPONENT)
    metric = old.metric.with_direction(change, scale)
    # A spread that was lowered comes back at once, or a large cost that returns would throw the multipliers far off.
    old = old._replace(spreads=jnp.clip(scale * jnp.abs(change), old.spreads, relaxation.spreads))
    given = old.multipliers, residuals + change, old.duals.lengths, old.length
    multipliers, leverages = proximal_step(relaxation, metric, *given, settings.newton_steps)
    multipliers = jnp.where(move.share > 0, multipliers, old.multipliers)

    newest = jnp.clip(leverages[metric.weakest], eps, 1 - eps)
    odds = settings.leverage / (1 - settings.leverage) * (1 - newest) / newest
    factor = jnp.where(move.share > 0, jnp.clip(odds**settings.step_exponent, *settings.step_change), 1)
    step_size = jnp.minimum(metric.step_size * factor, settings.step_size[1])
    decay = settings.forgetting**0.5 * step_size / (metric.step_size * factor)
    metric = Metric(step_size, metric.directions, decay * metric.scales, leverages.argmin().astype(jnp.int32))
    mean = (1 - move.share) * old.mean + move.share * multipliers
    return old._replace(multipliers=multipliers, mean=mean, residuals=residuals, metric=metric)


def with_first_step_size(state: DualState, violations: Violations) -> DualState:
    """At the best response. Its violations are a first estimate of a direction of high curvature."""
    step_size = jnp.minimum(state.metric.step_size, 1 / jnp.sum((violations.excess / state.spreads) ** 2))
    return state._replace(metric=state.metric._replace(step_size=step_size))


def balanced_length(
    settings: PrimalDual, length: Scalar, certificate: Certificate, first: Scalar, allowed: Scalar, horizon: int
) -> Scalar:
    """The next τ, given its `first` value and the length that the objective's curvature has `allowed`."""
    balance = jnp.clip(ratio(certificate.primal_gap, certificate.dual_gap), 1 / _MAX_RATIO, _MAX_RATIO)
    factor = (balance / jnp.clip(balance, *settings.balance)) ** settings.balance_exponent
    factor = jnp.clip(factor, 1 / settings.max_length_change, settings.max_length_change)
    least = jnp.fmin(settings.least_length * horizon / certificate.candidate.gross_cost, length)
    length = jnp.clip(length * factor, least, jnp.maximum(settings.lead * allowed, length))
    return jnp.clip(length, first / _MAX_RATIO, first * _MAX_RATIO)


def rescaled(
    settings: PrimalDual, relaxation: Relaxation, old: DualState, violations: Violations, infeasible: Flag, anew: Flag
) -> DualState:
    """Fit each broken entry's spread to the policy, which may avoid its large costs, or move it only by a rare event.

    Once the limits are proved `infeasible`, also cap the multiplier of each broken entry of an elastic limit.
    Equalities give way first: beside them, an inequality does only if that is proved `anew` when none is broken.
    """
    local = settings.rescale_to * jnp.maximum(old.metric.largest_entries(), violations.excess)
    local = jnp.clip(local, old.spreads / settings.max_rescale, old.spreads)
    spreads = jnp.where((violations.excess > violations.rounding) & (local > _MIN_SPREAD), local, old.spreads)

    caps, means, of_inequalities = dict(old.caps), relaxation.split(old.mean), infeasible
    if relaxation.has_equalities:
        of_inequalities = anew & ~(relaxation.equalities & (violations.excess > violations.tolerances)).any()
    excess, sizes = relaxation.split(violations.excess), relaxation.split(violations.sizes)
    for at, limit in relaxation.limits.items():
        if isinstance(limit, Elastic):
            relaxed = (infeasible if limit.is_equality else of_inequalities) & (excess[at] > 0) & (sizes[at] > 0)
            caps[at] = jnp.where(relaxed, 2 * limit.relaxing_cost / sizes[at], caps[at])
            means[at] = limit.capped(means[at], caps[at])  # Or it would prove no bound.
    return old._replace(mean=jnp.concatenate(means), spreads=spreads, caps=caps)
