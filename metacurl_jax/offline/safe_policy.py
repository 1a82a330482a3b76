"""Bring any policy within limits, by mixing it with a *safe policy*: one with slack under each (a Slater point).

The limits are convex, so at a mixture of two occupancies each entry is at most the same mixture of its two values. An
equality leaves no slack, but a mixture meets it if both its parts do.
Residuals, slacks and margins here are relative to each entry's size, as `LimitScales` gives it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Flag, Scalar, StateLaws
from metacurl_jax.core.skipping import only_if
from metacurl_jax.core.trees import select
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.limit_scales import LimitScales, residuals
from metacurl_jax.offline.penalties import Entries
from metacurl_jax.offline.problem import policy_with_occupancy
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.pool import Kernel, Table, single

# A violation this small counts as none. It is about what float32 resolves.
_TOLERANCE = 2**-13
# The multiples of a step that the line search tries. Powers of 2 are locally constant, so they need no derivative.
_STEP_MULTIPLES = 2.0 ** -np.arange(-3, 10)
# Within this range, a step size neither underflows nor overflows.
_STEP_SIZE_RANGE = 2.0**-40, 2.0**20


class SafePolicySearch(Module):
    """How a learner under constraints finds a safe policy, and mixes it in.

    The search is mirror descent on a barrier of width δ, summed over the residuals r of the limits. Its slope is::

        (1 − s/enough)·δ / (δ + s)   for a slack s = −r between 0 and enough, and 0 for more slack
        1 + min(r/δ, max_slope)      for a violation r > 0
        r/δ, between −1 and 1        for an equality

    So it is a log barrier that flattens where there is enough slack, and a Huber loss on violations. δ shrinks until
    every inequality has slack. If that is impossible, the result has about the least sum of violations, and equalities
    give way first. The loop has a bounded length, so that reverse mode can differentiate it.

    Attributes:
      slack, slack_per_margin: enough slack is the first, plus the second times the margin. More would move the safe
        policy far from good ones.
      initial_width, narrowing: the first δ, and the factor by which it shrinks.
      max_slope: beyond this many widths, the Huber loss is linear.
      rtol: δ shrinks once no policy would give this share more slack, on average.
      steps: the mirror steps of a round.
      root_rounds: there are at most the square of this many rounds. Reverse mode stores twice this many iterates.
      patience: the most rounds at one δ.
      guided_rounds, objective_weight: in these first rounds the objective counts with this weight, so that slack is
        gained where it costs least.
      momentum: the share of a step's direction that the next keeps.
      damping: the share of the line search's step that is taken. The whole step is unstable in other directions, and
        makes derivatives a thousand times larger.
      min_step_change: the least factor by which a step changes the step size.
      initial_smoothing, smoothing: the shares of the uniform policy that are mixed in at the start, and in each step.
      max_mixes, remix_above: a policy is mixed with the safe one at most this often, and again only after a mix of
        more than this share.
    """

    slack: float = 0.125
    slack_per_margin: float = 1.5
    initial_width: float = 2**-5
    narrowing: float = 4.0
    max_slope: float = 16.0
    rtol: float = 0.1
    steps: int = count(8)
    root_rounds: int = count(16)
    patience: int = count(16)
    guided_rounds: int = count(1)
    objective_weight: float = 0.1
    momentum: float = 0.75
    damping: float = 0.25
    min_step_change: float = 0.25
    initial_smoothing: float = 0.01
    smoothing: float = 1e-7
    max_mixes: int = count(8)
    remix_above: float = 0.02

    def __check_init__(self) -> None:
        check_settings(self, ("slack_per_margin", "guided_rounds", "objective_weight", "momentum", "remix_above"))


class Limits(NamedTuple):
    """Limits on the occupancies of an MDP under one kernel."""

    mdp: MDP
    kernel: Kernel
    excesses: Sequence[Objective]
    scales: LimitScales

    def at(self, mu: Table) -> Entries:
        """The relative residuals."""
        return self.scales.relative(residuals(self.mdp, self.excesses, mu))

    def excess(self, mu: Table) -> Entries:
        """Those, with an equality's in absolute value."""
        return self.scales.excess(self.at(mu))

    def where_equal(self, if_equality: Array | float, otherwise: Array) -> Array:
        equalities = self.scales.equalities
        return jnp.where(equalities, if_equality, otherwise) if equalities.any() else otherwise

    def occupancy(self, policy: Table) -> Table:
        return single.occupancy(self.mdp, self.kernel, policy)

    @property
    def tolerance(self) -> Entries:
        return _TOLERANCE + self.scales.rounding / self.scales.sizes


class SafePolicy(NamedTuple):
    """A policy, and its residuals when it was found. They are negative where it had slack."""

    policy: Table
    residuals: Entries

    @classmethod
    def placeholder(cls, limits: Limits) -> Self:
        return cls(single.uniform(limits.mdp), jnp.full_like(limits.scales.sizes, jnp.inf))


def renew(
    settings: SafePolicySearch, limits: Limits, old: SafePolicy, near: Table, cost: Table, margins: Entries, due: Flag
) -> SafePolicy:
    """`old`, or a safe policy with slack for these `margins`, found by a search from the policy `near`.

    It searches if that is `due`, or if some entry of `old` is out of date. `cost` is the objective's gradient, scaled
    so that one step's choice of action matters by about 1.
    """

    def search(_: SafePolicy) -> SafePolicy:
        start = (1 - settings.initial_smoothing) * near + settings.initial_smoothing * single.uniform(limits.mdp)
        policy = _minimise_barrier(settings, limits, start, cost, settings.slack + settings.slack_per_margin * margins)
        return SafePolicy(policy, lax.stop_gradient(limits.at(limits.occupancy(policy))))

    now, then = limits.at(limits.occupancy(old.policy)), old.residuals
    # By half of its slack. Projections keep up with an equality's small changes.
    changed = jnp.abs(now - then) > limits.where_equal(settings.initial_width, jnp.maximum(-then / 2, limits.tolerance))
    # The last search found slack here, so it can probably find the rest that the margin needs.
    too_tight = limits.where_equal(False, (-now > settings.slack / 2) & (-now < margins))
    return only_if(due | (changed | too_tight).any(), search, old)


def mix_within_limits(
    settings: SafePolicySearch,
    limits: Limits,
    safe: Table,
    policy: Table,
    mu: Table,
    margins: Callable[[Table], Entries],
    usable_slack: float,
) -> tuple[Table, StateLaws]:
    """The `policy` of occupancy `mu`, with the least share of the `safe` one that meets the limits; and its state laws.

    `margins(policy)` is how far a policy should keep below each limit. They are reduced where the safe policy's own
    would take more than the share `usable_slack` of its slack, so they never make a limit infeasible.
    """
    safe_mu = limits.occupancy(safe)
    at_safe, wanted = limits.excess(safe_mu), margins(safe)
    affordable = usable_slack * jnp.maximum(-at_safe, 0) + limits.tolerance / 2
    reduction = affordable / jnp.maximum(wanted, affordable)
    at_safe += reduction * wanted
    # Where the safe policy has no slack either, a violation within the tolerance must not force a share of 1.
    level = jnp.maximum(at_safe + limits.tolerance / 2, 0)

    def mix(old: _Mixture) -> _Mixture:
        own = limits.excess(old.mu) + reduction * margins(old.policy)
        share = jnp.where(own > level, (own - level) / jnp.where(own > level, own - at_safe, 1), 0).max()
        mu = (1 - share) * old.mu + share * safe_mu
        policy = policy_with_occupancy(mu, (1 - share) * old.policy + share * safe)
        return _Mixture(policy, mu, share > settings.remix_above)

    # One mix meets the limits. But the margin is not convex in the occupancy, so it may take several to meet that.
    first = _Mixture(policy, mu, jnp.ones((), bool))
    last = lax.scan(lambda old, _: (only_if(old.unfinished, mix, old), None), first, length=settings.max_mixes)[0]
    return last.policy, single.laws_of(last.mu)


class _Mixture(NamedTuple):
    policy: Table
    mu: Table
    unfinished: Flag


class _Iterate(NamedTuple):
    """`momentum` is added to the next step's cost. `narrowed_at` is the round in which `width` last changed."""

    policy: Table
    mu: Table
    momentum: Table
    step_size: Scalar
    width: Scalar
    rounds: Count
    narrowed_at: Count
    unfinished: Flag


def _minimise_barrier(settings: SafePolicySearch, limits: Limits, start: Table, cost: Table, enough: Entries) -> Table:
    mdp, kernel, dtype = limits.mdp, limits.kernel, start.dtype

    def slopes(residuals: Array, width: Scalar, enough: Array = enough) -> Array:
        slack = jnp.clip(-residuals, 0, enough)
        slope = width / (width + slack) * (1 - slack / enough) + jnp.clip(residuals / width, 0, settings.max_slope)
        return limits.where_equal(jnp.clip(residuals / width, -1, 1), slope)

    def residuals_and_gradient(iterate: _Iterate) -> tuple[Entries, Table]:
        now, transpose = jax.vjp(limits.at, iterate.mu)
        gradient = single.where_allowed(mdp, transpose(slopes(now, iterate.width))[0])
        return now, gradient - (iterate.mu * gradient).by_step()

    def line_search(now: Entries, change: Entries, rise: Scalar, width: Scalar) -> Scalar:
        """The largest multiple of this `change` at which the barrier, plus the objective's `rise`, still falls."""
        multiples = _STEP_MULTIPLES.astype(dtype)
        along = slopes(now[None] + multiples[:, None] * change[None], width, enough[None]) * change[None]
        return jnp.where(along.sum(1) + rise <= 0, multiples, 0).max()

    def step(old: _Iterate, _: None) -> tuple[_Iterate, None]:
        now, gradient = residuals_and_gradient(old)
        guide = jnp.where(old.rounds < settings.guided_rounds, settings.objective_weight, 0).astype(dtype) * cost
        direction = gradient + guide + old.momentum
        trial = single.mirror_step(mdp, kernel, old.policy, direction, old.step_size, settings.smoothing)
        trial_mu = limits.occupancy(trial)
        chord = now, limits.at(trial_mu) - now, (guide * (trial_mu - old.mu)).sum(), old.width
        best = settings.damping * line_search(*lax.stop_gradient(chord))
        share = jnp.minimum(best, 1)
        mu = (1 - share) * old.mu + share * trial_mu
        policy = policy_with_occupancy(mu, (1 - share) * old.policy + share * trial)
        step_size = jnp.clip(old.step_size * jnp.maximum(best, settings.min_step_change), *_STEP_SIZE_RANGE)
        # Most searches end in their first rounds, where momentum would carry them far past the slack that is needed.
        kept = jnp.where((old.rounds > settings.guided_rounds) & (share >= 0.5), settings.momentum, 0).astype(dtype)
        return old._replace(policy=policy, mu=mu, momentum=kept * direction, step_size=step_size), None

    def one_round(old: _Iterate) -> _Iterate:
        new, width = lax.scan(step, old, length=settings.steps)[0], old.width
        now, gradient = lax.stop_gradient(residuals_and_gradient(new))
        gap = (new.mu * single.best_response(mdp, kernel, gradient)[1]).sum()
        over = limits.scales.excess(now)
        slack = jnp.maximum((slopes(now, width) * jnp.maximum(-over, 0)).sum(), width)
        solved = (gap <= settings.rtol * slack) | (old.rounds - old.narrowed_at >= settings.patience)
        solved &= old.rounds >= settings.guided_rounds
        feasible = (over <= limits.where_equal(width / 2, -width)).all()
        feasible |= (width <= _TOLERANCE) & (over <= limits.tolerance / 2).all()
        narrowest = width <= _TOLERANCE / settings.max_slope
        infeasible = narrowest & (gap <= settings.max_slope * limits.tolerance.max())
        width, at = select(solved & ~narrowest, (width / settings.narrowing, old.rounds), (width, old.narrowed_at))
        # Rounding decides the line search of very short steps, so the step size would never recover from them.
        step_size = jnp.maximum(new.step_size, width)
        unfinished = ~(solved & feasible) & ~infeasible & jnp.isfinite(gap)
        return _Iterate(new.policy, new.mu, new.momentum, step_size, width, old.rounds + 1, at, unfinished)

    def repeated(function: Callable[[_Iterate], _Iterate]) -> Callable[[_Iterate], _Iterate]:
        """While unfinished, up to `root_rounds` times. Reverse mode stores only the iterates between the calls."""
        once = jax.checkpoint(lambda own, _: (only_if(own.unfinished, function, own), None), prevent_cse=False)
        return lambda own: lax.scan(once, own, length=settings.root_rounds)[0]

    one, zero, yes = jnp.ones((), dtype), jnp.zeros((), jnp.int32), jnp.ones((), bool)
    first = _Iterate(start, limits.occupancy(start), 0 * start, one, settings.initial_width * one, zero, zero, yes)
    return repeated(repeated(one_round))(first).policy
