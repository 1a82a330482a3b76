"""Corners and limits, in the form that methods with multipliers need.

Each penalty is max over y in Y of ⟨y, r⟩ − conjugate(y). The *residuals* r are functions of μ, and y are the
*multipliers*. Subtracting (y − last y)² / 2ρ makes that maximum smooth in r. Here `rho` has an entry for each residual.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.objectives import Objective
from metacurl_jax.pool import Table, entrywise, terms

Entries = Float[Array, " R"]

# Replaces a residual of -inf, whose product with a multiplier of 0 would be NaN.
_LOWEST_RESIDUAL = -1e30
# The random occupancies that estimate a spread. This many give it to about a quarter, which is enough for a scale.
_PROBES = 8
# The least spread, relative to the entry's own level; or, if that is 0 too, to the largest spread.
_MIN_SPREAD = 0.05
# The finite differences that estimate what a policy spends, and the share of the mass that each takes away.
_LOCAL_PROBES, _SHRINK = 4, 1 / 8


def split_like(entries: Entries, parts: Sequence[Entries]) -> tuple[Entries, ...]:
    """Undo `jnp.concatenate(parts)`, for other entries."""
    return tuple(jnp.split(entries, np.cumsum([len(part) for part in parts])[:-1]))


class Penalty(Module):
    """`weight` is a scalar, or has an entry for each residual."""

    residual: Objective
    weight: Entries | Scalar

    def residuals(self, mu: terms.Mus) -> Float[Array, "R L"]:
        return terms.listed(jnp.maximum(self.residual(terms.SideBySide(mu)), _LOWEST_RESIDUAL)).astype(mu.dtype)

    def at(self, mu: Table) -> Entries:
        return terms.only(self.residuals(terms.of_table(mu)))

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        """The y that attains the smooth maximum. It is also the gradient of that maximum in r."""
        raise NotImplementedError

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        """The derivative of each of these `multipliers` in its own residual: ρ, or 0 on the boundary of Y."""
        return jnp.where(multipliers > 0, rho, 0)

    def tangents(self, slopes: Entries, changes: Float[Array, "M R"]) -> Float[Array, "M R"]:
        """How multipliers with these `slopes` move under each of M changes of the residuals."""
        return slopes[None] * changes

    def exact(self, residuals: Entries) -> Scalar:
        """The maximum with no smoothing: the objective's own term. For a limit it is 0."""
        raise NotImplementedError

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        """The maximum less its value at these multipliers, summed from terms that are not negative."""
        raise NotImplementedError

    def conjugate(self, multipliers: Entries) -> Scalar:
        return jnp.zeros((), multipliers.dtype)

    def spreads(self, mdp: MDP, dtype: jnp.dtype) -> Entries:
        """About how far each residual moves when one agent is put in another state and action. Positive."""
        allowed = jnp.broadcast_to(mdp.allowed, mdp.shape).astype(dtype)

        def at(seed: Array) -> Entries:
            """The probes; then an even mass, and half of that."""
            mass = allowed * jnp.where(seed < _PROBES, 0.5 + _random_bits(mdp, seed), 1)
            return self.at(Table.of(jnp.where(seed > _PROBES, 0.5, 1) * mass / mass.sum((1, 2), keepdims=True)))

        found = lax.map(at, jnp.arange(_PROBES + 2, dtype=jnp.uint32))
        moved, even, half = found[:_PROBES], found[_PROBES], found[_PROBES + 1]
        spreads = 2 * jnp.sqrt(jnp.mean((moved - even[None]) ** 2, 0) * allowed[0].sum())
        spreads = jnp.maximum(spreads, _MIN_SPREAD * 2 * jnp.abs(even - half))
        return jnp.where(spreads > 0, spreads, jnp.where(spreads.max() > 0, _MIN_SPREAD * spreads.max(), 1))


def signs(mdp: MDP, seed: Array | int) -> Array:
    """-1 or 1 for each step, state and action, as if at random."""
    return 2 * _random_bits(mdp, seed).astype(jnp.int32) - 1


def _random_bits(mdp: MDP, seed: Array | int) -> Array:
    """0 or 1 by a multiplicative hash, which compiles far faster than a generator."""
    places = jnp.arange(math.prod(mdp.shape), dtype=jnp.uint32).reshape(mdp.shape)
    bits = (places * _PROBES + seed + 1) * jnp.uint32(0x9E3779B1)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(0x85EBCA6B)
    return ((bits ^ (bits >> 13)) * jnp.uint32(0xC2B2AE35) >> 31).astype(bool)


class Limit(Penalty):
    """r ≤ 0. `offset` is the constant that was subtracted from both sides. Its rounding error is still in r."""

    offset: Entries | Scalar | float = 0.0

    def spending(self, mdp: MDP, mu: Table, here: Entries) -> Entries:
        """About Σ μ·|∇r| for each entry: its largest move from `here` as all the mass shrinks, or a random half."""

        def moved(seed: Array) -> Entries:
            shrunk = Table.of(_random_bits(mdp, seed) | (seed == 0))
            return jnp.abs(self.at(entrywise(jnp.where, shrunk, (1 - _SHRINK) * mu, mu)) - here)

        return lax.map(moved, jnp.arange(_LOCAL_PROBES, dtype=jnp.uint32)).max(0) / _SHRINK

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return jax.nn.relu(last + rho * residuals)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.zeros((), residuals.dtype)

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return jnp.sum(multipliers * jax.nn.relu(-residuals))

    def gain(self, residuals: Entries, multipliers: Entries) -> Scalar:
        """By how much the violations lower the value, to first order."""
        return jnp.sum(multipliers * jax.nn.relu(residuals))


class Elastic(Limit):
    """A limit whose multipliers are capped at `weight`. Where the cap is finite, the limit acts as a hinge.

    An entry is *relaxed*, and may be broken, once its cap times its size is `relaxing_cost` or more.
    """

    relaxing_cost: Scalar | float = 0.0

    def is_relaxed(self, sizes: Entries) -> Array:
        return jnp.isfinite(self.weight) & (self._finite_weight * sizes >= self.relaxing_cost)

    @property
    def _finite_weight(self) -> Entries:
        return jnp.where(jnp.isfinite(self.weight), self.weight, 0)

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return jnp.minimum(super().multipliers(residuals, last, rho), self.weight)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return jnp.where(multipliers < self.weight, super().slopes(multipliers, rho), 0)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.sum(self._finite_weight * jax.nn.relu(residuals))

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return super().slack(residuals, multipliers) + jnp.sum(
            jax.nn.relu(self._finite_weight - multipliers) * jax.nn.relu(residuals)
        )

    def gain(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return super().gain(residuals, jnp.where(jnp.isfinite(self.weight), 0, multipliers))


class Absolute(Penalty):
    """Σ weight·|r|."""

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return jnp.clip(last + rho * residuals, -self.weight, self.weight)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return jnp.where(jnp.abs(multipliers) < self.weight, rho, 0)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.sum(self.weight * jnp.abs(residuals))

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return jnp.sum((self.weight * jnp.sign(residuals) - multipliers) * residuals)


class Hinge(Penalty):
    """Σ weight·max(r, 0)."""

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return jnp.clip(last + rho * residuals, 0, self.weight)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return jnp.where(multipliers < self.weight, super().slopes(multipliers, rho), 0)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.sum(self.weight * jnp.maximum(residuals, 0))

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return jnp.sum((self.weight * (residuals > 0) - multipliers) * residuals)


class Peak(Penalty):
    """weight·max r. Its multipliers are not negative, and sum to the weight."""

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        # The projection onto the simplex ignores a common shift, so subtracting the largest entry only saves digits.
        wanted = last + rho * (residuals - lax.stop_gradient(residuals.max()))
        wanted -= lax.stop_gradient(wanted.max())
        levels = (jnp.cumsum(-jnp.sort(-wanted)) - self.weight) / jnp.arange(1, len(wanted) + 1, dtype=wanted.dtype)
        return jax.nn.relu(wanted - levels.max())

    def tangents(self, slopes: Entries, changes: Float[Array, "M R"]) -> Float[Array, "M R"]:
        moves = super().tangents(slopes, changes)
        return moves - moves.sum(1, keepdims=True) * (slopes / jnp.where(slopes.any(), slopes.sum(), 1))[None]

    def exact(self, residuals: Entries) -> Scalar:
        return self.weight * residuals.max()

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return jnp.sum(multipliers * (residuals.max() - residuals))

    def spreads(self, mdp: MDP, dtype: jnp.dtype) -> Entries:
        """One for all entries, as the projection needs."""
        spreads = super().spreads(mdp, dtype)
        return jnp.full_like(spreads, jnp.sqrt(jnp.mean(spreads**2)))


class Square(Penalty):
    """Σ weight·r² / 2. It is smooth, but beside far smaller terms it is as ill-conditioned as a limit."""

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return (last + rho * residuals) * (self.weight / (self.weight + rho))

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return rho * (self.weight / (self.weight + rho))

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.sum(self.weight * residuals**2) / 2

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        return self.conjugate(self.weight * residuals - multipliers)

    def conjugate(self, multipliers: Entries) -> Scalar:
        return jnp.sum(multipliers * (multipliers / jnp.where(self.weight > 0, self.weight, 1))) / 2


def weighted(penalty: Penalty, multipliers: Entries) -> Objective:
    """⟨multipliers, r⟩. If r is linear, its gradient needs no pass over μ."""
    return Objective(_weighted, penalty.residual, multipliers)


def _weighted(residual: Objective, multipliers: Entries, mu: terms.Mus) -> terms.Values:
    residuals, weights = terms.listed(residual(terms.SideBySide(mu))), multipliers[:, None]
    return (weights * jnp.where(weights == 0, 0, residuals)).sum(0)  # A limit of inf has a residual of -inf.


def smoothed(penalty: Penalty, last: Entries, rho: Entries, offset: Entries | float = 0.0) -> Objective:
    """The smooth maximum as an objective, with `offset` added to the residuals."""
    return Objective(_smoothed, penalty, last, rho, offset)


def _smoothed(penalty: Penalty, last: Entries, rho: Entries, offset: Entries, mu: terms.Mus) -> terms.Values:
    def value(residuals: Entries) -> Scalar:
        return _maximum(penalty, residuals + offset, last, rho)

    return terms.each_list(value, penalty.residuals(mu))


def _at_multipliers(penalty: Penalty, residuals: Entries, last: Entries, rho: Entries, multipliers: Entries) -> Scalar:
    change = multipliers - last
    return jnp.sum(multipliers * residuals - change * (change / rho) / 2) - penalty.conjugate(multipliers)


@jax.custom_jvp
def _maximum(penalty: Penalty, residuals: Entries, last: Entries, rho: Entries) -> Scalar:
    return _at_multipliers(penalty, residuals, last, rho, penalty.multipliers(residuals, last, rho))


@_maximum.defjvp
def _maximum_jvp(
    primals: tuple[Penalty, Entries, Entries, Entries], tangents: tuple[Penalty, ...]
) -> tuple[Scalar, Scalar]:
    # By the envelope theorem, the multipliers can be held fixed. Differentiating them would only add rounding.
    multipliers = primals[0].multipliers(*primals[1:])
    return _maximum(*primals), jax.jvp(functools.partial(_at_multipliers, multipliers=multipliers), primals, tangents)[
        1
    ]
