"""Random equalities that are hard to meet, or to judge, on the problems of `differential`.

A case gives their tables `[R,N,X,A]` and targets. CVXPY gets them without their offset, and in units of size 1.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from metacurl_jax import constraints, objectives
from tests import differential
from tests.differential import A, N, World, X
from tests.hard_limits import entries_of, in_float32, spent_by
from tests.problems import random_policy

# A function's entries are padded with zeros to this many, so that each structure compiles once.
ENTRIES = X


class Equalities(NamedTuple):
    """The library's tables are `rows` plus `shift`, and CVXPY's are `rows` over `units`.

    `targets` are those of `rows`, and by default what the usual policy gives. No policy is closer than `unavoidable`.
    """

    rows: np.ndarray
    targets: Any = None
    units: Any = 1.0
    shift: float = 0.0
    unavoidable: float = 0.0


def _misses(rows, targets, mu):
    return jnp.sum(rows * mu[None], axis=(1, 2, 3)) - targets


def _avoid(w):
    pairs = (w.rng.random((N, X, A)) < 0.3) & ~w.safe
    w.kept_off(pairs)
    return pairs


def ordinary(w, most, cap):
    """Sums over the episode, or a level at each step."""
    if most >= N and w.rng.integers(2):
        return Equalities(np.eye(N)[:, :, None, None] * in_float32(w.cost(N, X, A)))
    return Equalities(in_float32(w.cost(w.rng.integers(most) + 1, N, X, A)))


def redundant(w, most, cap):
    """The whole law of the last state; or one sum twice, beside masses that are 1 in any case."""
    steps = np.eye(N)[:, :, None, None] * np.ones((X, A))
    if w.rng.integers(2):
        return Equalities(steps[-1] * np.eye(X)[:most, None, :, None])
    row = in_float32(w.cost(N, X, A))
    return Equalities(np.stack([steps.sum(0), row, -2 * row, steps[1], steps[-1] - steps[-2], row + 1])[:most])


def units(w, most, cap):
    """Each entry in a unit of its own, from 1e-8 to 1e8."""
    rows = ordinary(w, most, cap).rows
    factors = 2.0 ** w.rng.integers(-27, 28, len(rows))
    return Equalities(rows * factors[:, None, None, None], units=factors)


def offset(w, most, cap):
    """The same constant in every entry of a table: up to 100 in a function, and up to 1e3 in a linear objective."""
    shift = np.round(w.rng.choice([-1, 1]) * 10 ** w.rng.uniform(1, 3 if most == 1 else 2))
    rows = in_float32(w.cost(min(most, 2), N, X, A) + shift) - shift
    return Equalities(rows, in_float32(spent_by(rows, w.usual) + N * shift) - N * shift, shift=shift)


def apart(w, most, cap):
    """Entries of size 1, beside some up to 1e6 times larger, which the target leaves little room for."""
    huge = 10 ** w.rng.uniform(2, 6) * 10 ** w.rng.uniform(-1, 0, (N, X, A))
    return Equalities(w.rng.choice([-1, 1]) * in_float32(np.where(_avoid(w), huge, w.cost(min(most, 2), N, X, A))))


def at_zero(w, most, cap):
    """Nothing may be spent, of costs up to 1e6 apart. Beside that, an ordinary sum."""
    costs = w.rng.choice([-1, 1]) * _avoid(w) * 10 ** w.rng.uniform(0, w.rng.uniform(0, 6), (N, X, A))
    return Equalities(in_float32(np.stack([costs, w.cost(N, X, A)])[:most]))


def rare(w, most, cap):
    """The mass of the rare state. Beside that, an ordinary sum."""
    rows = np.stack([np.broadcast_to(1.0 * (np.arange(X) == X - 1)[:, None], (N, X, A)), w.cost(N, X, A)])
    return Equalities(in_float32(rows[:most]), units=np.array([w.rarity, 1])[:most])


def _near_the_edge(w, most, cap, beyond):
    """From the usual policy's levels in the direction of another's, to this far `beyond` the last that can be met."""
    rows, reach = ordinary(w, most, cap).rows, cp.Variable()
    other = np.where(np.arange(N)[:, None, None] < (w.step or 0), w.policy, random_policy(w.rng, w.model.allowed))
    usual, direction = spent_by(rows, w.usual), spent_by(rows, w.occupancy(other) - w.usual)
    direction /= np.abs(direction).max()
    kept = [excess <= 0 for _, excess in cap(w)]
    differential.minimum(w, -reach, [entries_of(w, rows) == usual + reach * direction, *kept])
    targets, miss = usual + (reach.value + beyond) * direction, cp.Variable()
    if beyond <= 0:
        return Equalities(rows, targets)
    differential.minimum(w, miss, [cp.abs(entries_of(w, rows) - targets) <= miss, *kept])
    return Equalities(rows, targets, unavoidable=float(miss.value))


def at_the_edge(w, most, cap):
    return _near_the_edge(w, most, cap, 0.0)


def just_possible(w, most, cap):
    return _near_the_edge(w, most, cap, -(10 ** w.rng.uniform(-4, -2)))


def just_impossible(w, most, cap):
    """Of several entries, a plan may miss any. So `solve_from` gets one."""
    return _near_the_edge(w, most if w.step is None else 1, cap, 10 ** w.rng.uniform(-4, -2))


CASES = (ordinary, redundant, units, offset, apart, at_zero, rare, at_the_edge, just_possible, just_impossible)


def structure(seed):
    """One or two families; whether the equality is a linear objective, has a cap beside it, and is for `solve_from`."""
    rng = np.random.default_rng(seed)
    chosen = sorted(rng.choice(len(differential.FAMILIES), rng.integers(1, 3), replace=False))
    return [differential.FAMILIES[at] for at in chosen], seed % 5 == 4, seed % 2 == 1, seed % 3 == 2


def claim(families, built_in, capped, later, case, seed, max_iter=10_000):
    """What `solve`, or if `later` `solve_from`, says of one problem; None if CVXPY fails on it."""
    rng = np.random.default_rng(seed)
    w = World(rng, 10 ** rng.uniform(-6, -2) if case is rare else None, int(rng.integers(N - 1)) if later else None)
    load = np.eye(N)[:, :, None, None] * (features := in_float32(rng.random((X, A))))

    def cap(w):
        limit = in_float32(spent_by(load, w.usual) + 0.02)
        return [(constraints.load_cap(features, limit), entries_of(w, load) - limit)] * capped

    rows, targets, unit, shift, unavoidable = case(w, 1 if built_in else ENTRIES, cap)
    targets = spent_by(rows, w.usual) if targets is None else targets
    given = rows + shift, targets + N * shift
    if built_in:
        ours = constraints.equal(objectives.linear(given[0][0]) - given[1][0])
    else:
        ours = constraints.equal(
            _misses, *(np.concatenate([own, np.zeros((ENTRIES, *own.shape[1:]))])[:ENTRIES] for own in given)
        )
    scales = 10 ** rng.uniform(-1, 1, len(families)) * 10 ** rng.uniform(-2, 2)
    terms, equalities = [family(w) for family in families], [(ours, (entries_of(w, rows) - targets) / unit)]
    return differential.judged(w, families, scales, terms, cap(w), unavoidable, equalities, max_iter)
