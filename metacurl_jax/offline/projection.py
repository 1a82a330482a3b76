"""The policy nearest to a given one that meets some limits, equalities among them, up to rounding.

No policy has slack under an equality, so one that misses it a little cannot be mended by mixing in another.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.tangents import jvp_of_moving
from metacurl_jax.core.trees import select
from metacurl_jax.offline.penalties import Entries, Limit, equalities_of, oriented
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.pool import Kernel, Table, single

# A mirror step needs some smoothing. This much shows in no cost and no limit.
SMOOTHING = 1e-25


class Projection(Module):
    """How a policy π is moved onto equalities, and within the other limits r(μ) ≤ 0.

    The nearest policy π', in the divergence Σ μ'·log(π' / π), is one mirror step from π with the cost ∇rᵀ·y. Its
    multipliers y maximise a smooth dual function, whose gradient is r(μ') and whose Hessian is −H. H is the covariance
    of the entries' advantages. They are found by Newton's method, with a Levenberg-Marquardt damping::

        y' = y + (H + damping·diag(abs(r)·spread))⁻¹·r

    An inequality's multiplier is kept from going below 0. Conjugate gradients solve the system, at two passes a step.
    The damping keeps the step finite where entries are redundant, or cannot be met.

    Attributes:
      max_steps: of Newton's method.
      linear_steps, linear_rtol: the most steps of conjugate gradients in each, and the residual at which they stop.
      damping: its first value, and its least.
      damping_change: the factors by which it changes after a step that is accepted, and after one that is not.
      overshoot: a step is rejected if the dual's slope at its end is below minus this share of that at its start.
      precision: within their rounding error, the residuals are still lowered to this share of it while each step
        halves them.
      intervals: `solve` projects again once its steps have grown by the first factor, if its gap is nearly closed;
        and by the second in any case.
    """

    max_steps: int = count(32)
    linear_steps: int = count(64)
    linear_rtol: float = 1e-2
    damping: tuple[float, float] = (0.25, 1e-4)
    damping_change: tuple[float, float] = (0.25, 8.0)
    overshoot: float = 0.5
    precision: float = 1 / 16
    intervals: tuple[float, float] = (1.25, 4.0)

    def __check_init__(self) -> None:
        check_settings(self)


class Targets(NamedTuple):
    """What a projection is to meet. Each array has the entries of all the limits.

    Attributes:
      levels: what each residual is to equal, or to stay below.
      spreads: about how far one agent's choice moves it.
      sizes: about what the policy spends on it.
      rounding: its error, which is positive; or inf for an entry that is left out.
    """

    mdp: MDP
    kernel: Kernel
    limits: Sequence[Limit]
    levels: Entries
    spreads: Entries
    sizes: Entries
    rounding: Entries

    def misses(self, mu: Table) -> Entries:
        return jnp.concatenate([limit.at(mu) for limit in self.limits]) - self.levels

    def equalities(self, mu: Table) -> np.ndarray:
        return equalities_of(self.limits, [len(jax.eval_shape(limit.at, mu)) for limit in self.limits])

    def cost(self, mu: Table, multipliers: Entries) -> Table:
        return single.where_allowed(self.mdp, jax.vjp(self.misses, mu)[1](multipliers)[0])

    def stepped(self, policy: Table, mu: Table, multipliers: Entries) -> tuple[Table, Table]:
        """The policy after a mirror step on the cost of these multipliers, and its occupancy."""
        one = jnp.ones((), policy.dtype)
        policy = single.mirror_step(self.mdp, self.kernel, policy, self.cost(mu, multipliers), one, SMOOTHING)
        return policy, single.occupancy(self.mdp, self.kernel, policy)

    def advantages(self, policy: Table, mu: Table, multipliers: Entries) -> Table:
        return single.advantages(self.mdp, self.kernel, policy, self.cost(mu, multipliers))


class _Iterate(NamedTuple):
    policy: Table
    mu: Table
    misses: Entries
    multipliers: Entries
    damping: Scalar
    steps: Count
    unfinished: Flag


@jax.custom_jvp
def project(settings: Projection, targets: Targets, policy: Table, mu: Table) -> tuple[Table, Table]:
    """The projection of a `policy` of occupancy `mu`, and its occupancy. Where it fails, they miss the targets."""
    found = _newton(settings, targets, policy, mu)
    return found.policy, found.mu


def _newton(settings: Projection, targets: Targets, policy: Table, mu: Table) -> _Iterate:
    equalities, kept = targets.equalities(mu), jnp.isfinite(targets.rounding)

    def worst(misses: Entries) -> Scalar:
        return (oriented(equalities, misses, misses) / targets.rounding).max()

    def step(old: _Iterate) -> _Iterate:
        free = kept & (equalities | (old.multipliers > 0) | (old.misses > 0))
        ridge = old.damping * jnp.maximum(jnp.abs(old.misses), targets.rounding)
        change = _solve(targets, old, free, ridge, old.misses, settings.linear_rtol, settings.linear_steps)
        change = jnp.where(equalities, change, jnp.maximum(change, -old.multipliers))
        policy, mu = targets.stepped(old.policy, old.mu, change)
        misses = targets.misses(mu)
        before, after = worst(old.misses), worst(misses)
        first, last = (jnp.sum(change * own) for own in (old.misses, misses))
        accept = jnp.where(before > 1, (first > 0) & (last >= -settings.overshoot * first), after < before)
        new = select(accept, _Iterate(policy, mu, misses, old.multipliers + change, *old[4:]), old)
        return new._replace(
            damping=jnp.maximum(old.damping * jnp.where(accept, *settings.damping_change), settings.damping[1]),
            steps=old.steps + 1,
            unfinished=(worst(new.misses) > settings.precision) & ((before > 1) | (after < before / 2)),
        )

    misses, damping = targets.misses(mu), jnp.asarray(settings.damping[0], mu.dtype)
    zeros, steps = jnp.zeros_like(misses), jnp.zeros((), jnp.int32)
    first = _Iterate(policy, mu, misses, zeros, damping, steps, worst(misses) > settings.precision)
    return lax.while_loop(lambda own: own.unfinished & (own.steps < settings.max_steps), step, first)


def _solve(targets: Targets, at: _Iterate, free: Array, ridge: Entries, rhs: Entries, rtol: Any, steps: int) -> Entries:
    """(H + diag(ridge·spread))⁻¹·rhs among the `free` entries. H's diagonal is about size·spread, which scales it."""
    sizes = jnp.where(free, jnp.maximum(targets.sizes, targets.rounding), 1)
    scale = jnp.where(free, lax.rsqrt(sizes) * lax.rsqrt(targets.spreads), 0)
    diagonal, mass = jnp.where(free, ridge / sizes, 1), single.chosen(targets.mdp, at.mu)

    def operator(z: Entries) -> Entries:
        advantages, transpose = jax.vjp(functools.partial(targets.advantages, at.policy, at.mu), scale * z)
        return scale * transpose(mass * advantages)[0] + diagonal * z

    return scale * cg(operator, scale * rhs, tol=rtol, maxiter=steps)[0]


@functools.partial(project.defjvp, symbolic_zeros=True)
def _project_jvp(primals: tuple[Projection, Targets, Table, Table], tangents: Any) -> tuple[Any, Any]:
    """By the implicit function theorem: the multipliers change so that the free entries stay where they are."""
    settings, fixed, *start = lax.stop_gradient(primals)
    found = _newton(settings, fixed, *start)
    free = jnp.isfinite(fixed.rounding) & (fixed.equalities(found.mu) | (found.multipliers > 0))
    rtol = float(jnp.finfo(found.mu.dtype).eps) ** 0.5

    def projected(targets: Targets, policy: Table) -> tuple[Table, Table]:
        policy, mu = targets.stepped(policy, found.mu, found.multipliers)
        misses = targets.misses(mu)
        moved = misses - lax.stop_gradient(misses)
        change = _solve(fixed, found, free, fixed.rounding, moved, rtol, settings.linear_steps * settings.max_steps)
        policy -= found.policy * fixed.advantages(found.policy, found.mu, change)
        return policy, single.occupancy(targets.mdp, targets.kernel, policy)

    return (found.policy, found.mu), jvp_of_moving(projected, primals[1:3], tangents[1:3])[1]
