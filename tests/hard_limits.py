"""Random limits that are hard to keep, or to judge, on the problems of `differential`.

A form gives a limit's entries as tables `[R,N,X,A]`; a case chooses its numbers. CVXPY gets the same limit without its
offset, and in a unit that makes what matters of size 1.
"""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from metacurl_jax import constraints
from tests import differential
from tests.differential import A, N, World, X


def _own_steps(table):
    return np.eye(N)[:, :, None, None] * table


def _levels(table, limit, mu):
    return jnp.sum(table * mu, axis=(1, 2)) - limit


def budget(table):
    return table[None], lambda limit: constraints.budget(table, limit[0])


def load_cap(table):
    return _own_steps(table), lambda limit: constraints.load_cap(table, limit)


def custom(table):
    return _own_steps(table), lambda limit: constraints.custom(_levels, table, limit)


def state_cap(_):
    rows = np.eye(N * X).reshape(-1, N, X, 1).repeat(A, -1)
    return rows, lambda limit: constraints.state_cap(limit.reshape(N, X))


FORMS = (budget, load_cap, state_cap, custom)


def in_float32(array):
    """Both solvers get numbers that float32 holds exactly."""
    return np.float32(array).astype(float)


def spent_by(rows, mu):
    return (rows * mu).sum((1, 2, 3))


def entries_of(w, rows):
    return rows.reshape(len(rows), -1) @ cp.vec(w.mu, order="C")


def _pair(w, rows, make, limit, unit=1.0):
    limit, kept = in_float32(limit), np.isfinite(limit)
    return make(limit), (entries_of(w, rows[kept]) - limit[kept]) / unit


def _avoided(w):
    pairs = (w.rng.random((N, X, A)) < 0.3) & ~w.safe
    w.kept_off(pairs)
    return pairs


def _to_come(w, rows):
    """Whether an entry depends on what is still to be chosen."""
    return rows[:, (w.step or 0) + (len(rows) == N * X) :].any((1, 2, 3))


def apart(w, form):
    """Entries of size 1, beside some up to 1e6 times larger, which the limit leaves little room for."""
    huge = 10 ** w.rng.uniform(2, 6) * 10 ** w.rng.uniform(-1, 0, (N, X, A))
    rows, make = form(in_float32(np.where(_avoided(w), huge, w.cost(N, X, A))))
    return _pair(w, rows, make, spent_by(rows, w.usual) + 0.01), 0.0


def offset(w, form):
    """The same constant of up to 1e4 in every entry."""
    shift = np.round(w.rng.choice([-1, 1]) * 10 ** w.rng.uniform(1, 2 if form is custom else 4))
    table = in_float32(w.cost(N, X, A) + shift)
    rows, shifts = form(table - shift)[0], shift * (N if form is budget else 1)
    limit = in_float32(spent_by(rows, w.usual) + 0.01 + shifts)
    return (form(table)[1](limit), entries_of(w, rows) - (limit - shifts)), 0.0


def at_zero(w, form):
    """Nothing may be spent, of costs up to 1e6 apart; or a rare state may never be entered."""
    if form is state_cap:
        return rare(w, form, 0.0)
    rows, make = form(in_float32(_avoided(w) * 10 ** w.rng.uniform(0, w.rng.uniform(0, 6), (N, X, A))))
    return _pair(w, rows, make, np.zeros(len(rows))), 0.0


def rare(w, form, share=None):
    """A limit on the rare state, at a share of what the usual policy puts there."""
    rows, make = form(np.broadcast_to(1.0 * (np.arange(X) == X - 1)[:, None], (N, X, A)))
    chosen = np.arange(N)[:, None, None] >= (w.step or 0)
    least = spent_by(rows, w.occupancy(np.where(chosen, w.safe, w.policy)))
    limit = least + (w.rng.random() if share is None else share) * (spent_by(rows, w.usual) - least)
    kept = rows[:, :, -1].any((1, 2)) & rows[:, (w.step or 0) + 1 :].any((1, 2, 3))
    return _pair(w, rows, make, np.where(kept, limit, np.inf), w.rarity), 0.0


def _near_the_edge(w, form, sign):
    rows, make = form(in_float32(w.cost(N, X, A)))
    usual, kept, room = spent_by(rows, w.usual), _to_come(w, rows), cp.Variable()
    usual += 0.3 * w.rng.random(len(rows)) * (form is state_cap)
    differential.minimum(w, room, [entries_of(w, rows[kept]) <= usual[kept] + room])
    limit = in_float32(np.where(kept, usual + room.value + sign * 10 ** w.rng.uniform(-4, -2), np.inf))
    return _pair(w, rows, make, limit), max(np.max((usual + room.value - limit)[kept]), 0)


def just_possible(w, form):
    """1e-4 to 1e-2 above the lowest limits that some policy meets."""
    return _near_the_edge(w, form, 1)


def just_impossible(w, form):
    """As far below them."""
    return _near_the_edge(w, form, -1)


CASES = (apart, offset, at_zero, rare, just_possible, just_impossible)


def structure(seed):
    """One or two families, a form, and whether it is for `solve_from`. Each structure compiles once."""
    rng = np.random.default_rng(seed)
    chosen = sorted(rng.choice(len(differential.FAMILIES), rng.integers(1, 3), replace=False))
    return [differential.FAMILIES[at] for at in chosen], FORMS[seed % len(FORMS)], seed % 3 == 2


def cases_of(form, later):
    """A cap on states has no costs to spread or shift. Among impossible entries, a plan may break any."""
    left_out = [apart, offset] * (form is state_cap) + [just_impossible] * (later and form is not budget)
    return [case for case in CASES if case not in left_out]


def claim(families, form, later, case, seed):
    """What `solve`, or if `later` `solve_from`, says of one problem; None if CVXPY fails on it."""
    rng = np.random.default_rng(seed)
    rarity = 10 ** rng.uniform(-6, -2) if case is rare or (case, form) == (at_zero, state_cap) else None
    w = World(rng, rarity, int(rng.integers(N - 1)) if later else None)
    pair, unavoidable = case(w, form)
    scales = 10 ** rng.uniform(-1, 1, len(families)) * 10 ** rng.uniform(-2, 2)
    return differential.judged(w, families, scales, [family(w) for family in families], [pair], unavoidable)
