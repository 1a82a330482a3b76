"""From a list of transitions to an MDP and its noise, in memory that follows the length of the list."""

import math
from typing import Any, NamedTuple

import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP, MDPWithLawsByRow
from metacurl_jax.interop import align

# Rows are padded to the longest. A table is refused if it is both this large and mostly padding.
_MAX_ENTRIES, _MAX_PADDING = 50_000_000, 20


class Transitions(NamedTuple):
    """Transition i leads from the flat index `rows[i]` of `shape`, (X, A) or (N, X, A), to `successors[i]`."""

    shape: tuple[int, ...]
    rows: np.ndarray
    successors: np.ndarray
    chances: np.ndarray

    def place(self, row: Any) -> str:
        names = ("step", "state", "action")[-len(self.shape) :]
        return ", ".join(
            f"{name} {index}" for name, index in zip(names, np.unravel_index(row, self.shape), strict=True)
        )


def build(name: str, listed: Transitions, initial: Any, horizon: int | None) -> tuple[MDP, np.ndarray]:
    """The MDP and its noise: `[E]` or `[N,E]` if one law explains all rows of a step, and else `[N,X,A,E]`."""
    dtype = np.float32 if align.is_low_precision(listed.chances.dtype) else np.float64
    tolerance = align.tolerance_of(listed.chances.dtype)
    listed, allowed = _normalise(name, listed)
    shared = _common_law(*_pad_rows(name, listed), tolerance, search=False)
    if shared is None:
        listed = _merge_duplicates(listed)
        successors, chances = _pad_rows(name, listed)
        shared = _common_law(successors, chances, tolerance, search=True)
    if shared is not None:
        return MDP(shared[0], initial, horizon, allowed), shared[1].astype(dtype)

    states = listed.shape[-2]
    if 2 * successors.shape[-1] > states:
        # The kernel is mostly dense. If outcome e is state e, the passes use matrix products.
        chances = np.zeros((*listed.shape, states))
        chances.reshape(-1, states)[listed.rows, listed.successors] = listed.chances
        successors = np.broadcast_to(np.arange(states), chances.shape)
    chances[~allowed, 0] = 1
    mdp = MDPWithLawsByRow(successors, initial, horizon, allowed)  # type: ignore[arg-type]
    return mdp, np.broadcast_to(chances.astype(dtype), (*mdp.shape, mdp.num_outcomes))


def cost_by_outcome(mdp: MDP, noise: np.ndarray, listed: Transitions, costs: np.ndarray) -> np.ndarray:
    """`[X,A,E]`, from the `costs` of the transitions `(X, A)` that `mdp` and its `noise` were built from.

    A row whose outcomes are still those listed keeps their costs. In any other, an outcome costs the mean of the
    transitions that lead where it does.
    """
    states, table = listed.shape[0], np.asarray(mdp.next_state).reshape(-1, mdp.num_outcomes)
    pairs, pair_of = np.unique(listed.rows * states + listed.successors, return_inverse=True)
    mass = np.bincount(pair_of, listed.chances)
    means = np.bincount(pair_of, listed.chances * costs) / np.where(mass > 0, mass, 1)
    merged = means[np.searchsorted(pairs, np.arange(len(table))[:, None] * states + table).clip(max=len(pairs) - 1)]
    successors, chances = (part.reshape(len(table), -1) for part in _pad_rows("env.P", listed))
    if successors.shape != table.shape:
        return merged.reshape(*listed.shape, -1)
    law = noise[0].reshape(table.shape) if noise.ndim == 4 else noise
    kept = ((successors == table) & np.isclose(chances, law)).all(1, keepdims=True)
    own = _pad_rows("env.P", listed._replace(chances=costs))[1].reshape(table.shape)
    return np.where(kept & (chances > 0), own, merged).reshape(*listed.shape, -1)


def _normalise(name: str, listed: Transitions) -> tuple[Transitions, np.ndarray]:
    """The transitions with rounding removed from each row's sum, and which rows are not empty."""
    chances, tolerance = listed.chances.astype(np.float64), checks.sum_tolerance(listed.chances.dtype)
    if (bad := ~(np.isfinite(chances) & (chances >= 0))).any():
        at = bad.argmax()
        place = f"{listed.place(listed.rows[at])} leads to state {listed.successors[at]}"
        raise ValueError(f"{name}: {place} with probability {chances[at]}, expected a number from 0 to 1.")
    sums = np.bincount(listed.rows, chances, math.prod(listed.shape))
    if (bad := (sums > 0) & (np.abs(sums - 1) > tolerance)).any():
        row = f"the row of {listed.place(bad.argmax())} sums to {sums[bad.argmax()]:.6g}"
        raise ValueError(f"{name}: {row}, expected 1 over the next states, or 0 for a forbidden action.")
    allowed = (sums > 0).reshape(listed.shape)
    if (stuck := ~allowed.any(-1)).any():
        *step, state = np.argwhere(stuck)[0]
        raise ValueError(
            f"{name}: state {state} has no action{f' at step {step[0]}' if step else ''}, as all its rows are zero. "
            "Let a final state lead to itself."
        )
    return listed._replace(chances=chances / np.where(sums > 0, sums, 1)[listed.rows]), allowed


def _merge_duplicates(listed: Transitions) -> Transitions:
    """Each successor once a row, and none that has probability 0."""
    states, possible = listed.shape[-2], listed.chances > 0
    pairs, pair_of = np.unique((listed.rows * states + listed.successors)[possible], return_inverse=True)
    return Transitions(listed.shape, pairs // states, pairs % states, np.bincount(pair_of, listed.chances[possible]))


def _pad_rows(name: str, listed: Transitions) -> tuple[np.ndarray, np.ndarray]:
    """Successors and chances `[*shape, E]`, in the order listed. A short row repeats its first successor."""
    widths = np.bincount(listed.rows, minlength=math.prod(listed.shape))
    size = len(widths) * int(widths.max())
    if size > max(_MAX_ENTRIES, _MAX_PADDING * len(listed.rows)):
        raise ValueError(
            f"{name}: {listed.place(widths.argmax())} has {widths.max():,} successors, and every row is stored at that "
            f"length: {size:,} entries for {len(listed.rows):,} transitions. Spread that jump over several steps."
        )
    order = np.argsort(listed.rows, kind="stable")
    rows = listed.rows[order]
    columns = np.arange(len(rows)) - (np.cumsum(widths) - widths)[rows]
    successors, chances = np.zeros((len(widths), widths.max()), np.int32), np.zeros((len(widths), widths.max()))
    successors[rows[columns == 0]] = listed.successors[order][columns == 0, None]
    successors[rows, columns], chances[rows, columns] = listed.successors[order], listed.chances[order]
    return successors.reshape(*listed.shape, -1), chances.reshape(*listed.shape, -1)


def _common_law(
    successors: np.ndarray, chances: np.ndarray, tolerance: float, search: bool
) -> tuple[np.ndarray, np.ndarray] | None:
    """A table and one law for each of its steps, or None. With `search`, a row's outcomes may be reordered."""
    table, laws = successors.copy(), np.zeros((*chances.shape[:-3], chances.shape[-1]))
    for step in np.ndindex(chances.shape[:-3]):
        nonempty = chances[step].any(-1)
        rows = table[step][nonempty], chances[step][nonempty]
        if (law := align.law_in_given_order(*rows, tolerance)) is not None:
            laws[step] = law
        elif search and (found := align.law_after_reordering(*rows, tolerance)) is not None:
            table[step][nonempty], laws[step] = found
        else:
            return None
    return table, laws
