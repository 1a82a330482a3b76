"""The problems on which `solve` is compared with other solvers, and each as a sparse quadratic programme."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

import metacurl_jax as mc
from metacurl_jax.envs import grid

CAP, FROM_STEP = 0.15, 5
GOALS = ((10, 10), (0, 10))
NOISE = grid.wind(2)


class Problem(NamedTuple):
    """Minimise Σ_n ⟨cost, ρ_n⟩ + ‖ρ_n·features − target_n‖² / 2 over the laws ρ ≤ cap of the state. All are arrays.

    Either there are no `features`, or the cost is 0 and the cap is infinite. `copies` is that of the map.
    """

    mdp: mc.MDP
    copies: int
    cost: np.ndarray
    cap: np.ndarray
    features: np.ndarray
    target: np.ndarray

    def arguments(self) -> dict[str, Any]:
        """For `solve`."""
        if self.target.size:
            features = np.repeat(self.features[:, None], self.mdp.num_actions, 1)
            return {"objective": mc.objectives.tracking(features, self.target)}
        return {"objective": mc.objectives.state_cost(self.cost), "constraints": [mc.constraints.state_cap(self.cap)]}

    def laws(self, policy: np.ndarray) -> np.ndarray:
        """`[N,X]`, in float64 and without the library's passes."""
        table, laws = np.asarray(self.mdp.next_state), [np.asarray(self.mdp.initial, float)]
        for rule in np.asarray(policy[:-1], float):
            mass = (laws[-1] / laws[-1].sum() / rule.sum(1))[:, None] * rule
            laws.append(np.bincount(table.ravel(), (mass[..., None] * NOISE).ravel(), len(table)))
        return np.array(laws)

    def judge(self, policy: np.ndarray) -> tuple[float, float]:
        """A policy's value; and its violation, in shares of one copy's fleet."""
        laws = self.laws(policy)
        value = np.sum(laws * self.cost) + np.sum((laws @ self.features - self.target) ** 2) / 2
        return value, max(0, np.max(laws - self.cap) * self.copies)

    def lower_bound(self, solution: mc.Solution) -> float:
        """On the optimum, by weak duality at a solution's multipliers and residuals, in float64."""
        slopes = self.laws(solution.policy) @ self.features - self.target
        caps = np.asarray(solution.multipliers[0], float) if solution.multipliers else np.zeros(self.cap.shape)
        values, table = np.zeros(len(self.cost)), np.asarray(self.mdp.next_state)
        for cost in (self.cost + caps + slopes @ self.features.T)[::-1]:
            values = cost + (values[table] @ NOISE).min(1)
        constant = np.sum(caps[caps > 0] * self.cap[caps > 0]) + np.sum(slopes * (self.target + slopes / 2))
        return values @ self.laws(solution.policy)[0] - constant


class Programme(NamedTuple):
    """Minimise ⟨cost, v⟩ + ⟨curvature, v²⟩ / 2 subject to rows·v ≤ right, with equality in the first `equations`.

    The first variables are the masses of the `chosen` steps, states and actions. They may not be negative.
    """

    cost: np.ndarray
    curvature: np.ndarray
    rows: sparse.csc_array
    right: np.ndarray
    equations: int
    chosen: np.ndarray

    def policy(self, variables: np.ndarray) -> np.ndarray:
        """Up to each state's sum."""
        mass = np.zeros(self.chosen.shape)
        mass[self.chosen] = variables[: self.chosen.sum()].clip(0)
        return mass + 1e-30

    def save(self, path: Path) -> None:
        """For `bench/solver_peer.py`."""
        arrays = self._asdict() | {"entries": self.rows.data, "indices": self.rows.indices, "starts": self.rows.indptr}
        np.savez(path, **{name: array for name, array in arrays.items() if name != "rows"})


def programme(problem: Problem) -> Programme:
    """It leaves out states that cannot be reached yet, actions that repeat another, and the choice at the last step.

    Each residual is a variable, so the curvature is diagonal. Variables for the laws of the state, or for the mass
    between the move and the gust, made no solver faster. The fleet of each copy of the map has the mass 1.
    """
    (steps, states, actions), table = problem.mdp.shape, np.asarray(problem.mdp.next_state)
    even = problem.laws(np.ones(problem.mdp.shape))
    chosen = (even > 0)[..., None] & ~np.tril((table[:, :, None] == table[:, None]).all(-1), -1).any(-1)
    chosen[-1, :, 1:] = False
    pairs = np.arange(states * actions).repeat(len(NOISE))
    kernel = sparse.coo_array((np.resize(NOISE, table.size), (table.ravel(), pairs)))
    laws = sparse.kron(sparse.eye_array(steps * states), np.ones((1, actions)), format="csr")[:, chosen.ravel()]
    arriving = sparse.kron(sparse.eye_array(steps, k=-1), kernel, format="csr")[:, chosen.ravel()]
    levels = sparse.kron(sparse.eye_array(steps), problem.features.T / problem.copies, format="csr") @ laws

    reached, curves = (even > 0).ravel(), problem.target.size
    capped = reached & np.isfinite(problem.cap).ravel()
    blocks = [[(laws - arriving)[reached], None], [levels, -sparse.eye_array(curves)], [laws[capped], None]]
    start, cap = problem.copies * np.pad(even[0], (0, (steps - 1) * states)), problem.copies * problem.cap.ravel()
    return Programme(
        cost=np.pad(np.tile(problem.cost, steps) @ laws, (0, curves)),
        curvature=np.pad(np.full(curves, float(problem.copies)), (chosen.sum(), 0)),
        rows=sparse.block_array(blocks, format="csc"),
        right=np.concatenate([start[reached], problem.target.ravel(), cap[capped]]),
        equations=reached.sum() + curves,
        chosen=chosen,
    )


def rooms(tiles: int) -> grid.Grid:
    """The map of four rooms, repeated `tiles` times each way. Every copy has a start, and is open to its neighbours."""
    return grid.from_text("\n".join(row * tiles for row in grid.FOUR_ROOMS.split() * tiles))


def capped_rooms(seed: int, tiles: int = 1) -> Problem:
    """A random cost by state, and a cap on the share in every state once the fleet has had time to spread."""
    mdp = rooms(tiles).mdp
    cap = np.where(np.arange(mdp.horizon)[:, None] >= FROM_STEP, CAP / tiles**2, np.inf) * np.ones(mdp.num_states)
    cost = np.random.default_rng(seed).random(mdp.num_states)
    return Problem(mdp, tiles**2, cost, cap, np.zeros((mdp.num_states, 0)), np.zeros((mdp.horizon, 0)))


def tracking_rooms(tiles: int = 1) -> Problem:
    """The whole fleet should be in each of two corners of a copy of the map."""
    world = rooms(tiles)
    rows, columns = np.array(np.nonzero(world.state >= 0)) % len(grid.FOUR_ROOMS.split())
    features = np.stack([(rows == row) & (columns == column) for row, column in GOALS], axis=1).astype(float)
    cap, target = np.full(world.mdp.shape[:2], np.inf), np.ones((world.mdp.horizon, len(GOALS)))
    return Problem(world.mdp, tiles**2, np.zeros(len(features)), cap, features, target)
