"""A penalty as a term of a Lagrangian, or of an augmented one."""

import functools

import jax
import jax.numpy as jnp

from metacurl_jax.core.shapes import Scalar
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.penalties import Entries, Penalty
from metacurl_jax.pool import terms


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
