"""Corners and limits, in the form that methods with multipliers need.

Each penalty is max over y in Y of ⟨y, r⟩ − conjugate(y). The *residuals* r are functions of μ, and y are the
*multipliers*. Subtracting (y − last y)² / 2ρ makes that maximum smooth in r. Here `rho` has an entry for each residual.
"""

import math
from collections.abc import Sequence

import equinox as eqx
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
# An equality's terms cancel, and each probe misses a pair of them with probability 1/2.
_EQUALITY_PROBES = 16


def split_like(entries: Entries, parts: Sequence[Entries]) -> tuple[Entries, ...]:
    """Undo `jnp.concatenate(parts)`, for other entries."""
    return tuple(jnp.split(entries, np.cumsum([len(part) for part in parts])[:-1]))


def oriented(equalities: np.ndarray | bool, residuals: Entries, entries: Entries) -> Entries:
    """`entries`, negated where an equality's residual is negative. It then reads as the inequality that is broken."""
    return jnp.where(equalities & (residuals < 0), -entries, entries) if np.any(equalities) else entries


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
    """r ≤ 0, with multipliers from 0 up. Or if it `is_equality`, r = 0, with multipliers of either sign.

    `offset` is the constant that was subtracted from both sides. Its rounding error is still in r.
    """

    offset: Entries | Scalar | float = 0.0
    is_equality: bool = eqx.field(default=False, static=True, kw_only=True)

    def spending(self, mdp: MDP, mu: Table, here: Entries) -> Entries:
        """About Σ μ·|∇r| for each entry: its largest move from `here` as all the mass shrinks, or a random half."""

        def moved(seed: Array) -> Entries:
            shrunk = Table.of(_random_bits(mdp, seed) | (seed == 0))
            return jnp.abs(self.at(entrywise(jnp.where, shrunk, (1 - _SHRINK) * mu, mu)) - here)

        probes = _EQUALITY_PROBES if self.is_equality else _LOCAL_PROBES
        return lax.map(moved, jnp.arange(probes, dtype=jnp.uint32)).max(0) / _SHRINK

    def spreads(self, mdp: MDP, dtype: jnp.dtype) -> Entries:
        """An equality that always holds would have only its rounding as a spread, and its multiplier would run away."""
        if not self.is_equality:
            return super().spreads(mdp, dtype)
        even = Table.of(mdp.uniform_policy().astype(dtype) / mdp.num_states)
        return jnp.maximum(super().spreads(mdp, dtype), _MIN_SPREAD * self.spending(mdp, even, self.at(even)))

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return last + rho * residuals if self.is_equality else jax.nn.relu(last + rho * residuals)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        return rho if self.is_equality else super().slopes(multipliers, rho)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.zeros((), residuals.dtype)

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        residuals, multipliers = (oriented(self.is_equality, multipliers, own) for own in (residuals, multipliers))
        return jnp.sum(multipliers * jax.nn.relu(-residuals))

    def gain(self, residuals: Entries, multipliers: Entries) -> Scalar:
        """By how much the violations lower the value, to first order."""
        residuals, multipliers = (oriented(self.is_equality, multipliers, own) for own in (residuals, multipliers))
        return jnp.sum(multipliers * jax.nn.relu(residuals))


def equalities_of(penalties: Sequence[Penalty], sizes: Sequence[int]) -> np.ndarray:
    """Which entries are equalities, of penalties that have this many each."""
    flags = [isinstance(penalty, Limit) and penalty.is_equality for penalty in penalties]
    return np.repeat(np.array(flags, bool), np.array(sizes, int))


class Elastic(Limit):
    """A limit whose multipliers are capped in size at `weight`. Where that is finite, it is the price of a violation.

    An entry is *relaxed*, and may be broken, once its cap times its size is `relaxing_cost` or more.
    """

    relaxing_cost: Scalar | float = 0.0

    def is_relaxed(self, sizes: Entries) -> Array:
        return jnp.isfinite(self.weight) & (self._finite_weight * sizes >= self.relaxing_cost)

    @property
    def _finite_weight(self) -> Entries:
        return jnp.where(jnp.isfinite(self.weight), self.weight, 0)

    def capped(self, multipliers: Entries, caps: Entries) -> Entries:
        return jnp.clip(multipliers, -caps, caps) if self.is_equality else jnp.minimum(multipliers, caps)

    def multipliers(self, residuals: Entries, last: Entries, rho: Entries) -> Entries:
        return self.capped(super().multipliers(residuals, last, rho), self.weight)

    def slopes(self, multipliers: Entries, rho: Entries) -> Entries:
        sizes = oriented(self.is_equality, multipliers, multipliers)
        return jnp.where(sizes < self.weight, super().slopes(multipliers, rho), 0)

    def exact(self, residuals: Entries) -> Scalar:
        return jnp.sum(self._finite_weight * jax.nn.relu(oriented(self.is_equality, residuals, residuals)))

    def slack(self, residuals: Entries, multipliers: Entries) -> Scalar:
        slack = super().slack(residuals, multipliers)
        if self.is_equality:  # A multiplier of the other sign than its residual has been counted.
            residuals, multipliers = jnp.abs(residuals), jax.nn.relu(oriented(True, residuals, multipliers))
        return slack + jnp.sum(jax.nn.relu(self._finite_weight - multipliers) * jax.nn.relu(residuals))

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
