"""Subtract the same constant from a constraint's costs and from its limit, so that a large constant costs no digits."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.constraints import is_budget, is_equality, is_load_cap
from metacurl_jax.core.mdp import MDP
from metacurl_jax.objectives import Objective, linear, state_cost
from metacurl_jax.objectives.algebra import map_terms, terms_of
from metacurl_jax.objectives.discount import weighted_terms, with_weights
from metacurl_jax.objectives.families import add_all, linear_cost


def without_offset(mdp: MDP, excess: Objective, masses: Array) -> tuple[Objective, Array]:
    """The same excess for occupancies whose steps have these `masses` `[N]`; and what was taken off each entry."""
    (term,), empty = terms_of(excess), jnp.zeros(mdp.shape, masses.dtype)
    shape = jax.eval_shape(excess, empty).shape  # This checks the shapes of its arrays.
    if is_load_cap(term):
        features, limit = term.arguments
        common = _common(mdp, features.reshape(-1, *mdp.shape[1:], *shape[1:] or (1,)))
        offset = (masses[:, None] * common[:, 0, 0]).reshape(shape)
        centred = (features.reshape(len(common), *mdp.shape[1:], -1) - common).reshape(features.shape)
        return Objective(term.formula, centred, limit - offset), offset.ravel()
    if not (is_budget(term) or is_equality(excess)):
        return excess, jnp.zeros((), masses.dtype)
    cost, limit = term.arguments
    parts, offset = [], map_terms(cost, lambda _: state_cost(0.0))(empty)
    for part, by_step in weighted_terms(cost, mdp.horizon):
        if (table := linear_cost(part, mdp.shape)) is not None:
            common = _common(mdp, table[..., None])[..., 0]
            # Cut to multiples of the last digit of their sum, so that adding them up is exact.
            digit = jnp.maximum(jnp.spacing(jnp.abs(common).sum()), jnp.finfo(common.dtype).tiny)
            common = jnp.trunc(common / digit) * digit
            weights = masses if by_step is None else masses * by_step[:-1]
            offset += part.factor * jnp.sum(weights * common[:, 0, 0])
            part = next(terms_of(linear(table - common), part.factor))
        parts.append(with_weights(part, by_step))
    return Objective(term.formula, add_all(parts), limit - offset), offset


def _common(mdp: MDP, tables: Array) -> Array:
    """Of each step of `[#N,X,A,M]`, the allowed entry nearest to 0; or 0, if they differ in sign."""
    allowed = mdp.allowed.reshape(-1, *mdp.shape[1:], 1)
    allowed, tables = allowed.any(0, keepdims=True) if len(tables) == 1 else allowed, lax.stop_gradient(tables)
    least = jnp.where(allowed, tables, jnp.inf).min((1, 2), keepdims=True)
    return jnp.clip(0, least, jnp.where(allowed, tables, -jnp.inf).max((1, 2), keepdims=True))
