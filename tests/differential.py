"""Random problems, each written for `solve` and for CVXPY, and the judging of `solve`'s claims about them."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests import convex
from tests.problems import random_policy
from tests.reference import Model

N, X, A, E = 4, 6, 3, 3


class World:
    """A random MDP with a mask, and its occupancy in CVXPY. `usual` is the occupancy of some policy.

    With a `rarity`, the last state is reached only by an outcome of that chance, and only by actions that can be
    avoided. With a `step`, the steps before it have been played, as in `usual`. `safe` marks one action of each state.
    """

    def __init__(self, rng, rarity=None, step=None):
        self.rng, self.allowed, self.step, self.rarity = rng, rng.random((X, A)) < 0.8, step, rarity
        self.allowed[np.arange(X), rng.integers(A, size=X)] = True
        self.safe = np.arange(A) == self.allowed.argmax(1)[:, None]
        self.table, self.initial = rng.integers(X, size=(X, A, E)), rng.dirichlet(np.ones(X))
        self.noise = rng.dirichlet(np.full(E, 2.0), N)
        if rarity:
            self.table = rng.integers(X - 1, size=(X, A, E))
            self.table[..., -1] = np.where(self.safe, self.table[..., -1], X - 1)
            self.initial = np.append(rng.dirichlet(np.ones(X - 1)), 0)
            self.noise = np.c_[(1 - rarity) * rng.dirichlet(np.full(E - 1, 2.0), N), np.full(N, rarity)]
        self.mdp = mc.MDP(self.table, self.initial, N, self.allowed)
        self.model, (self.mu, self.flow) = Model.of(self.mdp), convex.flow(self.mdp, self.noise)
        self.policy = random_policy(rng, self.model.allowed)
        self.usual, self.states = self.occupancy(self.policy), cp.sum(self.mu, 1)

    def kept_off(self, pairs):
        """Make `usual` avoid these pairs `[X,A]` or `[N,X,A]`, none of them safe."""
        self.policy = self.policy * ~pairs
        self.usual = self.occupancy(self.policy)

    def possible(self):
        """The constraints of the flow, and of what has been played."""
        played = X * (self.step or 0)
        shares = (self.policy / self.policy.sum(-1, keepdims=True)).reshape(-1, A)[:played]
        return self.flow + [
            self.mu[:played, a] == cp.multiply(self.states[:played], shares[:, a]) for a in range(A - 1) if played
        ]

    def occupancy(self, policy):
        policy = np.asarray(policy, float)
        return self.model.occupancy(self.model.kernel(self.noise), policy / policy.sum(-1, keepdims=True))

    def curve(self, spread=0.3):
        """Features, their levels in CVXPY, and a target that is within reach half of the time."""
        features = self.rng.random((X, A))
        levels = cp.reshape(self.mu, (N, X * A), "C") @ features.ravel()
        miss = spread * self.rng.normal(size=N) * self.rng.integers(2)
        return features, levels, (self.usual * features).sum((1, 2)) + miss

    def cost(self, *shape):
        return self.rng.normal(size=shape) + self.rng.integers(2)

    def target(self):
        return self.rng.dirichlet(np.ones(X * A), N).reshape(N, X, A)


def linear(w):
    return objectives.linear(cost := w.cost(N, X, A)), convex.inner(cost, w.mu)


def discounted(w):
    cost, weights = w.cost(X), np.repeat(0.8 ** np.arange(N), X)
    return objectives.discounted(objectives.state_cost(cost), 0.8), (weights * np.tile(cost, N)) @ w.states


def outcomes(w):
    cost, end, after = w.cost(X, A, E), w.cost(X), w.cost(X)
    mean = np.einsum("xae,ne->nxa", cost + after[w.table], w.noise)
    mean[-1] += end[w.table] @ w.noise[-1]
    ours = objectives.outcome_cost(cost) + objectives.terminal(end) + objectives.next_state_cost(after)
    return ours, convex.inner(mean, w.mu)


def penalty(w):
    """On actions that can be avoided."""
    cost = (w.rng.random((N, X, A)) < 0.4) & ~w.safe
    return objectives.linear(1.0 * cost), convex.inner(1.0 * cost, w.mu)


def entropy(w):
    return objectives.entropy(), -cp.sum(cp.entr(w.mu))


def state_entropy(w):
    return objectives.entropy(over="states"), -cp.sum(cp.entr(w.states))


def kl(w):
    return objectives.kl(target := w.target()), cp.sum(cp.rel_entr(w.mu, target.reshape(-1, A) + 1e-8))


def _squares(mu):
    return jnp.sum(mu**2)


def bregman(w):
    return objectives.bregman(_squares, target := w.target()), cp.sum_squares(w.mu - target.reshape(-1, A))


def congestion(w):
    return objectives.congestion(weight := w.rng.random((N, X))), weight.ravel() @ cp.square(w.states)


def _soft_maximum(table, mu):
    return jax.nn.logsumexp(5 * jnp.sum(table * mu, axis=(1, 2)))


def function(w):
    features, levels, _ = w.curve()
    return objectives.custom(_soft_maximum, features), cp.log_sum_exp(5 * levels)


def tracking(w):
    features, levels, target = w.curve()
    return objectives.tracking(features, target), cp.sum_squares(levels - target) / 2


def absolute(w):
    features, levels, target = w.curve()
    return objectives.absolute(features, target), cp.norm1(levels - target)


def hinge(w):
    features, levels, target = w.curve()
    return objectives.hinge(features, target), cp.sum(cp.pos(levels - target))


def peak(w):
    features, levels, _ = w.curve()
    return objectives.peak(features), cp.max(levels)


def load_cap(w):
    features, levels, limit = w.curve(spread=0)
    return constraints.load_cap(features, limit), levels - limit


def state_cap(w):
    limit = 1.05 * w.usual.sum(-1) + 0.02
    return constraints.state_cap(limit), w.states - limit.ravel()


def budget(w):
    cost = w.cost(N, X, A)
    return constraints.budget(cost, limit := np.sum(cost * w.usual)), convex.inner(cost, w.mu) - limit


def _distance(centre, radius, mu):
    return jnp.sum((mu - centre) ** 2) - radius


def ball(w):
    return constraints.custom(_distance, w.usual, 0.05), cp.sum_squares(w.mu - w.usual.reshape(-1, A)) - 0.05


FAMILIES = (linear, discounted, outcomes, penalty, entropy, state_entropy, kl, bregman, congestion, function, tracking)
FAMILIES += (absolute, hinge, peak)
LIMITS = (load_cap, state_cap, budget, ball)


def structure(seed):
    """One to four families, and for a quarter of the seeds a kind of limit. Each structure compiles once."""
    rng = np.random.default_rng(seed)
    families = [FAMILIES[at] for at in sorted(rng.choice(len(FAMILIES), rng.integers(1, 5), replace=False))]
    return families, [LIMITS[rng.integers(len(LIMITS))]] if seed % 4 == 3 else []


class Claim(NamedTuple):
    """`error` is the value less the reference, over the larger of that and the smallest term's scale.

    `violation` leaves out what no policy can avoid, for `solve_from`. `possible` is the truth about the limits.
    """

    converged: bool
    infeasible: bool
    possible: bool
    error: float
    gap_holds: bool
    violation: float
    iterations: int
    ratio: float

    @property
    def is_false(self):
        right = self.possible and abs(self.error) <= 1e-3 and self.violation <= 3e-3
        return (self.converged and not right) or (self.infeasible and self.possible)

    @property
    def settled(self):
        return self.converged or self.infeasible


@jax.jit
def _solve(table, initial, allowed, noise, objective, limits, max_iter):
    return mc.solve(mc.MDP(table, initial, N, allowed), noise, objective, max_iter=max_iter, constraints=limits)


@jax.jit
def _solve_from(table, initial, allowed, noise, objective, limits, max_iter, step, past, start):
    mdp, fleet = mc.MDP(table, initial, N, allowed), past[step].sum(-1)
    return mc.solve_from(mdp, noise, objective, step, fleet, past, start=start, constraints=limits, max_iter=max_iter)


def minimum(w, expression, rows):
    """Clarabel's policy, or None if it fails."""
    problem = cp.Problem(cp.Minimize(expression), w.possible() + rows)
    with warnings.catch_warnings(action="ignore"):
        try:
            problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
        except cp.SolverError:
            return None
    return None if w.mu.value is None else (w.mu.value.reshape(N, X, A).clip(0) + 1e-30) * w.allowed


def claim(families, limits, seed, decades=8):
    """What `solve` says of one problem whose terms' scales lie within `decades`; None if CVXPY fails on it."""
    w = World(np.random.default_rng(seed))
    scales = 10 ** (w.rng.uniform(0, decades, len(families)) - decades / 2)
    return judged(w, families, scales, [family(w) for family in families], [limit(w) for limit in limits])


def judged(w, families, scales, terms, pairs, unavoidable=0.0, equalities=(), max_iter=10_000):
    """`terms`, `pairs` and `equalities` are the families and the limits, each as ours and as CVXPY's.

    A limit's is of size 1. With equalities, they alone have an `unavoidable` miss, and the gap must hold on both sides.
    """
    objective, expression = (
        sum(s * part for s, part in zip(scales, parts, strict=True)) for parts in zip(*terms, strict=True)
    )
    problem = w.table, w.initial, w.allowed, w.noise, objective, [pair[0] for pair in (*pairs, *equalities)], max_iter
    if w.step is None:
        solution = _solve(*problem)
    else:
        start = np.where(np.arange(N)[:, None, None] < w.step, w.policy, w.allowed)
        solution = _solve_from(*problem, w.step, w.usual, start / start.sum(-1, keepdims=True))
    said, counts = (
        (bool(solution.converged), bool(solution.infeasible)),
        (int(solution.iterations), scales.max() / scales.min()),
    )
    if unavoidable and w.step is None:
        return Claim(*said, False, 0.0, True, float(solution.violation), *counts)
    excesses = [pair[1] - unavoidable * (not equalities) for pair in pairs]
    rows = [excess <= 0 for excess in excesses]
    rows += [cp.abs(miss) <= unavoidable if unavoidable else miss == 0 for _, miss in equalities]
    excesses += [cp.abs(miss) - unavoidable for _, miss in equalities]

    def exactly(policy):
        w.mu.value = w.occupancy(policy).reshape(-1, A)
        return float(expression.value), max([0, *(np.max(excess.value) for excess in excesses)])

    true_value, violation = exactly(solution.policy)
    # Clarabel's own value is only good to 1e-9 of the largest term. That of its policy is an upper bound, exactly.
    units = {scales.max(), np.sqrt(scales.max() * scales.min()), scales.min()}
    policies = (minimum(w, expression / unit, rows) for unit in units)
    found = [exactly(policy) for policy in policies if policy is not None]
    if not (feasible := [value for value, over in found if over < 1e-7]):
        return None
    best = min(*feasible, true_value) if not violation else min(feasible)
    # The gap is of the exact value. What rounding, and the smoothing of a logarithm, add to that is allowed for.
    eps = np.finfo(solution.value.dtype).eps
    rounding = 30 * eps * N * scales.max() + 1e-6 * scales.max() * bool({entropy, state_entropy, kl} & set(families))
    error = (float(solution.value) - best) / max(abs(best), scales.min())
    if unavoidable:  # Within the violation's tolerance, a plan that gives way may gain on the reference.
        error = max(error, 0)
    off = abs(true_value - best) if equalities and not unavoidable else true_value - best
    return Claim(*said, True, error, off <= float(solution.gap) + rounding, violation, *counts)
