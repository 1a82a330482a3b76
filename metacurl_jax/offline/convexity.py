"""Look for proof that a problem is not convex, since a duality gap then bounds nothing.

A convex function lies above each of its tangents. That fails where the curvature is negative, and also where JAX's
gradient is not that of the value, as with a `stop_gradient` inside.
"""

from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.constraints import is_budget
from metacurl_jax.core.checks import is_concrete
from metacurl_jax.core.shapes import Flag
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import Term, is_function, terms_of, values_of
from metacurl_jax.objectives.discount import weighted_terms, with_weights
from metacurl_jax.objectives.families import add_all, entropy_weights, is_bregman, is_linear
from metacurl_jax.offline.affine import are_affine, terms_to_test
from metacurl_jax.offline.problem import Problem
from metacurl_jax.pool import Table, single, terms

# How far along each chord from the solution the tangents are compared.
_SHARES = (1.0, 1 / 8, 1 / 64)
# A tangent may lie above the function by this many machine epsilons, plus this share of the largest change on a chord.
_VALUE_ERROR, _SLACK = 64, 1e-4


def may_subtract(*objectives: Objective) -> bool:
    """Whether a term that is not linear has a factor that is negative, or not known until the program runs."""
    return any(
        (not is_linear(term) and not (is_concrete(term.factor) and np.all(np.asarray(term.factor) >= 0)))
        or may_subtract(*(inner for inner in term.arguments if isinstance(inner, Objective)))
        for objective in objectives
        for term in terms_of(objective)
    )


def is_curved(objective: Objective, limits: Sequence[Objective], steps: int) -> bool:
    """Whether the objective or a limit has a term that is not known to be linear."""
    return not all(is_linear(term) for part in _by_function(objective, limits, steps) for term in part)


def has_negative_factor(objective: Objective, limits: Sequence[Objective], steps: int) -> Flag:
    """Whether a built-in term that is not linear is subtracted."""
    listed = (term for part in _by_function(objective, limits, steps) for term in part)
    return jnp.array([term.factor < 0 for term in listed if not (is_linear(term) or is_function(term))], bool).any()


def is_nonconvex(
    problem: Problem,
    objective: Objective,
    limits: Sequence[Objective],
    mu: Table,
    subtracts: bool,
    adapt: Callable[[Objective], Objective] = lambda part: part,
) -> Flag:
    """Whether the objective or a limit is found not to be convex, or an equality not to be affine.

    `adapt` makes each a function of `mu`. `subtracts` is that of `may_subtract`.
    """
    found = _is_concave_somewhere(problem, objective, limits, mu, subtracts, adapt)
    functions = [adapt(function) for function in terms_to_test(limits, problem.mdp.horizon)]
    return found | ~are_affine(problem.mdp, functions, mu) if functions else found


def _is_concave_somewhere(
    problem: Problem,
    objective: Objective,
    limits: Sequence[Objective],
    mu: Table,
    subtracts: bool,
    adapt: Callable[[Objective], Objective],
) -> Flag:
    steps = problem.mdp.horizon
    curved = [[term for term in part if not is_linear(term)] for part in _by_function(objective, limits, steps)]
    has_function = any(_is_user_function(term) for part in curved for term in part)
    if not (any(curved) and (subtracts or has_function)):
        return jnp.zeros((), bool)
    # The rounding of a large linear term could hide the others' curvature.
    functions = [add_all([with_weights(*pair) for pair in weighted_terms(objective, steps) if not is_linear(pair[0])])]
    functions += [Objective(_total, limit) for limit, part in zip(limits, curved[1:], strict=True) if part]

    def search() -> Flag:
        return _below_a_tangent(problem, [adapt(function) for function in functions], mu)

    if has_function:
        return search()
    subtracted = has_negative_factor(objective, limits, steps)
    return lax.cond(subtracted, search, lambda: subtracted) | _subtracts_entropy(objective, limits, steps)


def _is_user_function(term: Term) -> bool:
    return is_function(term) or is_bregman(term)


def _total(limit: Objective, mu: terms.Mus) -> terms.Values:
    entries = terms.listed(values_of(limit, mu))
    return jnp.where(jnp.isfinite(entries), entries, 0).sum(0)


def _subtracts_entropy(objective: Objective, limits: Sequence[Objective], steps: int) -> Flag:
    """Whether entropies are subtracted on balance. Near an empty state no other built-in term outweighs that."""
    found = jnp.zeros((), bool)
    for part in filter(None, _by_function(objective, limits, steps)):
        weights = jnp.stack([entropy_weights(term) for term in part])
        found |= (weights.sum(0) < -_VALUE_ERROR * jnp.finfo(weights.dtype).eps * jnp.abs(weights).sum(0)).any()
    return found


def _below_a_tangent(problem: Problem, functions: Sequence[Objective], mu: Table) -> Flag:
    """Whether one of the functions dips below a tangent, on chords from `mu` to the occupancies of three policies."""
    mdp, kernel = problem.mdp, problem.kernel
    pattern = np.sin(2.4 * np.arange(mdp.num_actions) + 1.7 * np.arange(mdp.num_states)[:, None]).astype(mu.dtype)

    def along_chord(sign: Array) -> Array:
        logits = jnp.broadcast_to(2 * sign * pattern[None], mdp.shape)
        end = single.occupancy(mdp, kernel, Table.of(logits).softmax(Table.of(mdp.allowed)))
        return lax.map(lambda share: measured(mu + share * (end - mu), end - mu), jnp.array((0, *_SHARES), mu.dtype))

    def measured(at: Table, direction: Table) -> Array:
        pairs = (single.value_and_gradient(mdp, function, at) for function in functions)
        return jnp.array([(value, (cost * direction).sum(), (abs(cost) * at).sum()) for value, cost in pairs])

    # Each is [chord, share, function].
    values, slopes, gross_costs = jnp.moveaxis(lax.map(along_chord, jnp.array([0, 1, -1], mu.dtype)), -1, 0)
    shares, change = jnp.array(_SHARES, mu.dtype)[None, :, None], values[:, 1:] - values[:, :1]
    below = jnp.maximum(shares * slopes[:, :1] - change, change - shares * slopes[:, 1:])
    level = jnp.abs(values) + gross_costs
    allowed = _VALUE_ERROR * jnp.finfo(mu.dtype).eps * (level[:, 1:] + level[:, :1])
    return (below > allowed + _SLACK * jnp.abs(jnp.nan_to_num(change)).max((0, 1), keepdims=True)).any()


def _by_function(objective: Objective, limits: Sequence[Objective], steps: int) -> list[list[Term]]:
    """The terms of the objective, and those of each limit; none for a cap or an equality, which are linear."""

    def inside(limit: Objective) -> list[Term]:
        (term,) = terms_of(limit)
        return listed(term.arguments[0]) if is_budget(term) else [term] * is_function(term)

    def listed(part: Objective) -> list[Term]:
        return [term for term, _ in weighted_terms(part, steps)]

    return [listed(objective), *map(inside, limits)]
