"""Random problems for `solve(cyclic=True)`, each also in CVXPY, and the judging of its claims about them."""

import warnings
from typing import NamedTuple

import cvxpy as cp
import jax
import numpy as np
from scipy import sparse

import metacurl_jax as mc
from metacurl_jax import constraints, objectives
from tests.convex import inner

X, A, E = 16, 3, 3
STATE, ACTION, OUTCOME = np.indices((X, A, E))
REPLAYS = 100


class World:
    """Dynamics, a `load` `[X,A]`, and in CVXPY an occupancy `mu` `[N·X,A]` that repeats."""

    def __init__(self, rng, table, allowed, noise, load):
        (self.steps, outcomes), (self.states, self.actions) = noise.shape, load.shape
        self.rng, self.noise, self.load, self.shape = rng, noise, load, (self.steps, *load.shape)
        self.table, self.allowed = np.broadcast_to(table, (*self.shape, outcomes)), np.broadcast_to(allowed, self.shape)
        self.kernel = np.einsum("nxaey,ne->nxay", np.eye(self.states)[self.table], noise)
        self.mu = cp.Variable((self.steps * self.states, self.actions), nonneg=True)
        self.laws, flat = cp.sum(self.mu, 1), cp.vec(self.mu, order="C")
        arriving = sparse.block_diag([sparse.csr_array(step.reshape(load.size, -1).T) for step in self.kernel], "csr")
        self.closes = self.laws == arriving[np.roll(np.arange(self.laws.size), self.states)] @ flat
        self.flow = [self.closes, cp.sum(self.laws[: self.states]) == 1, inner(~self.allowed * 1.0, self.mu) == 0]
        self.loads = cp.reshape(self.mu, (self.steps, load.size), "C") @ load.ravel()

    @property
    def mdp(self):
        return mc.MDP(self.table, np.eye(self.states)[0], self.steps, self.allowed)

    def day(self, policy, start):
        """The occupancy, and the law after it."""
        laws, policy = [np.asarray(start, float)], np.asarray(policy, float)
        policy = policy / policy.sum(-1, keepdims=True)
        for rule, kernel in zip(policy, self.kernel, strict=True):
            laws.append(np.einsum("x,xa,xay->y", laws[-1], rule, kernel))
        return np.array(laws[:-1])[..., None] * policy, laws[-1]

    def after(self, policy, start, days):
        matrix = np.array([self.day(policy, law)[1] for law in np.eye(self.states)])
        return np.asarray(start, float) @ np.linalg.matrix_power(matrix, days)

    def curve(self):
        """A smooth day, of size about 1."""
        hours = 2 * np.pi * np.arange(self.steps) / self.steps
        return sum(self.rng.normal() * np.cos(wave * hours + self.rng.uniform(0, 7)) / wave for wave in (1, 2, 3))

    def target(self):
        """For the load. It is within reach some of the time."""
        usual = self.day(self.allowed, self.after(self.allowed, np.ones(self.states) / self.states, REPLAYS))[0]
        return (usual * self.load).sum((1, 2)) + self.rng.uniform(0.1, 0.6) * self.curve()

    def minimum(self, expression, rows=()):
        """inf if the rows cannot be met, and None if Clarabel fails."""
        problem = cp.Problem(cp.Minimize(expression), [*self.flow, *rows])
        with warnings.catch_warnings(action="ignore"):
            try:
                problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
            except cp.SolverError:
                return None
        return problem.value


def _laws(rng, steps):
    return rng.dirichlet(np.full(E, 2.0), steps)


def battery(rng, steps):
    """It discharges, rests or charges, with no noise."""
    after = STATE + ACTION - 1
    load = np.array([-rng.uniform(0.7, 1), 0, 1])[ACTION[..., 0]]
    return World(rng, after.clip(0, X - 1), ((after >= 0) & (after < X))[..., 0], _laws(rng, steps), load)


def tank(rng, steps):
    """It heats, or loses one or two levels, only now and then: it may take hundreds of days to forget its start."""
    moves = np.choose(OUTCOME, [0, ACTION - 1, np.minimum(ACTION, 1) - 2])
    chances = 10 ** rng.uniform(-2, -0.5) * rng.uniform(0.5, 1, (steps, 2)) * [1, 0.3]
    noise = np.c_[1 - chances.sum(1), chances]
    return World(rng, (STATE + moves).clip(0, X - 1), True, noise, ACTION[..., 0] / 2)


def ring(rng, steps):
    """Every move is by 1 more than a multiple of 4, so the chain is periodic."""
    table = (STATE + 1 + 4 * rng.integers(4, size=(X, A, E))) % X
    return World(rng, table, True, _laws(rng, steps), rng.random((X, A)))


def scattered(rng, steps, leading=()):
    """A random MDP with a mask, in which half of the actions ignore the noise."""
    table, allowed = rng.integers(X, size=(*leading, X, A, E)), rng.random((*leading, X, A)) < 0.7
    table = np.where(rng.random((*leading, X, A, 1)) < 0.5, table, table[..., :1])
    np.put_along_axis(allowed, rng.integers(A, size=(*leading, X, 1)), True, axis=-1)
    return World(rng, table, allowed, _laws(rng, steps), rng.random((X, A)))


def varying(rng, steps):
    """The same, with other tables at each step."""
    return scattered(rng, steps, (steps,))


def islands(rng, steps):
    """Four closed classes, which the start alone chooses between."""
    table = STATE // 4 * 4 + rng.integers(4, size=(X, A, E))
    return World(rng, table, True, _laws(rng, steps), rng.random((X, A)))


class Task(NamedTuple):
    """The `arguments` of `solve`; and in CVXPY the objective, and what must be at most 0."""

    arguments: dict
    expression: cp.Expression
    excess: tuple = ()


def linear(w, weight=1.0):
    """A price on the load, a wear on its size, and a preferred state."""
    away = np.abs(np.arange(w.states) - w.rng.integers(w.states))[:, None] / w.states
    cost = (1 + 0.5 * w.curve())[:, None, None] * w.load + 0.05 * np.abs(w.load) + w.rng.choice([0, 0.1, 1]) * away
    return Task({"objective": objectives.linear(weight * cost)}, inner(weight * cost, w.mu))


def _with_costs(w, objective, expression, weight):
    costs = linear(w, weight)
    return Task({"objective": objective + costs.arguments["objective"]}, expression + costs.expression)


def tracking(w):
    target = w.target()
    return Task({"objective": objectives.tracking(w.load, target)}, cp.sum_squares(w.loads - target) / 2)


def priced_tracking(w):
    task = tracking(w)
    return _with_costs(w, task.arguments["objective"], task.expression, 10 ** w.rng.uniform(-2, 0))


def entropy(w):
    return _with_costs(w, objectives.entropy(), -cp.sum(cp.entr(w.mu)), 10 ** w.rng.uniform(0, 1.5))


def corners(w):
    target = w.target()
    ours = objectives.absolute(w.load, target) + objectives.peak(w.load)
    return _with_costs(w, ours, cp.norm1(w.loads - target) + cp.max(w.loads), 10 ** w.rng.uniform(-1, 0))


def temperature(w):
    task, level = tracking(w), 10 ** w.rng.uniform(-2, -0.5)
    negative_entropy = cp.sum(cp.rel_entr(w.mu, cp.vstack([w.laws] * w.actions).T))
    return Task(task.arguments | {"temperature": level}, task.expression + level * negative_entropy)


def limited(w):
    """A cap on the load. In a third of the draws it is lower than any repeating plan can keep."""
    task, level = linear(w), w.target()
    slack = w.minimum(cp.max(w.loads - level)) + w.rng.choice([-1, 1, 3]) * 10 ** w.rng.uniform(-2.5, -1)
    limits = [constraints.load_cap(w.load, level + slack)]
    return Task(task.arguments | {"constraints": limits}, task.expression, (w.loads - level - slack,))


WORLDS = (battery, tank, ring, scattered, varying, islands)
TASKS = (linear, tracking, priced_tracking, entropy, corners, temperature, limited)


class Claim(NamedTuple):
    """`error` is the value less CVXPY's, over the larger of that and 0.01 a step.

    `miss` and `drift` are the total variations from the start after one day, and after `REPLAYS` days.
    """

    converged: bool
    infeasible: bool
    possible: bool
    error: float
    gap_holds: bool
    miss: float
    drift: float
    iterations: int

    @property
    def is_false(self):
        right = self.possible and abs(self.error) <= 2e-3 and self.miss <= 1e-4
        return (self.converged and not right) or (self.infeasible and self.possible)

    @property
    def settled(self):
        return self.converged or self.infeasible


@jax.jit
def solved(table, allowed, noise, arguments):
    mdp = mc.MDP(table, np.eye(table.shape[1])[0], allowed=allowed)
    return mc.solve(mdp, noise, **arguments, cyclic=True)


def claim(w, task, solution=None):
    """What `solve` says of a task, judged in float64; None if CVXPY fails on it."""
    solution = solved(w.table, w.allowed, w.noise, task.arguments) if solution is None else solution
    if (best := w.minimum(task.expression, [excess <= 0 for excess in task.excess])) is None:
        return None
    start, scale = np.asarray(solution.occupancy[0], float).sum(-1), max(abs(best), 0.01 * w.steps)
    miss, drift = (np.abs(w.after(solution.policy, start, days) - start).sum() / 2 for days in (1, REPLAYS))
    possible, error = bool(np.isfinite(best)), float(solution.value) - best
    gap_holds = not (possible and solution.converged) or abs(error) <= solution.gap + 1e-5 * max(scale, 0.1 * w.steps)
    said = bool(solution.converged), bool(solution.infeasible)
    return Claim(
        *said, possible, error / scale if possible else 0, bool(gap_holds), miss, drift, int(solution.iterations)
    )
