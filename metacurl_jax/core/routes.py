"""Compress a transition table so that work follows the transitions that really exist.

A *row* is a pair (action, state), numbered `action * X + state`. Rows with the same successors share one *junction*,
where the noise is applied once. A row that ignores the noise leads straight to its successor.

The junctions are padded to one of a few `sizes`, so that an edited table fits the programs compiled for the old one.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

# Above this share of the rows, junctions save less than the extra stage costs.
_MOST_JUNCTIONS = 0.75
# Many models have a junction for each state. There is room for this many times √X more. A new wall takes about 20.
_HEADROOM = 6
# The least room: so many junctions, and so many transitions out of them, which cost little beside a step's other work.
_LEAST_JUNCTIONS, _LEAST_TRANSITIONS = 12, 240


class Routes(NamedTuple):
    """Where each row leads. The leading axis S is N, or 1 if it serves all steps.

    Attributes:
      entry: each row's junction j < J, or J + y for a row that always leads to state y. None if every
        row is its own junction.
      successors: the state that each outcome leads to from each junction.
      used: how many junctions come before the padding. None with no `entry`.
      weights: if each outcome has several successors in a row, their shares.

    A mixed fleet's junctions are in groups, with a tuple of `successors` and one of `weights`.
    """

    entry: Int[Array, "S A*X"] | None
    successors: Int[Array, "S E J"]
    used: Int[Array, " S"] | None = None
    weights: Float[Array, "S E J"] | None = None


def sizes(states: int, actions: int, outcomes: int) -> list[int]:
    """The numbers of junctions that are worth having, in rising order. After the first, they double."""
    if outcomes == 1:
        return [0]
    rows = states * actions
    cheap = max(_LEAST_TRANSITIONS, rows / 4) / outcomes
    anchor, powers = states + _HEADROOM * math.sqrt(states), range(-states.bit_length(), actions.bit_length())
    ladder = [math.ceil(anchor * 2**power) for power in powers]
    least = [_LEAST_JUNCTIONS] if cheap <= _LEAST_JUNCTIONS else []
    larger = [size for size in ladder if size > max(cheap, _LEAST_JUNCTIONS)]
    return [size for size in least + larger if size <= _MOST_JUNCTIONS * rows]


def row_routes(next_state: Any, weights: Any = None) -> Routes:
    """One junction for every row of `next_state`, `[S,X,A,E]`. The table may be traced."""
    return Routes(None, by_junction(next_state), weights=None if weights is None else by_junction(weights))


def by_junction(table: Any) -> Any:
    """`[S,X,A,E]` as `[S,E,J]`, where every row is its own junction."""
    return table.transpose(0, 3, 2, 1).reshape(len(table), table.shape[-1], -1)


def without_padding(routes: Routes) -> Routes:
    """Of concrete routes with an `entry`, or a batch of them."""
    entry, successors, used, _ = map(np.asarray, routes)
    padded, kept = successors.shape[-1], int(used.max())
    return Routes(np.where(entry < padded, entry, entry - (padded - kept)), successors[..., :kept], used)  # type: ignore[arg-type]


def shared_routes(next_state: np.ndarray, allowed: np.ndarray) -> Routes:
    """The smallest routes that hold a concrete table `[S,X,A,E]` under a mask `[S,X,A]`."""
    steps, states, actions, outcomes = next_state.shape
    rows = next_state.swapaxes(1, 2).reshape(steps, -1, outcomes)
    noisy = (rows != rows[..., :1]).any(-1) & allowed.swapaxes(1, 2).reshape(steps, -1)
    groups = [_group(table[mask]) for table, mask in zip(rows, noisy, strict=True)]
    used = np.array([len(distinct) for distinct, _ in groups], np.int32)
    junctions = next((size for size in sizes(states, actions, outcomes) if size >= used.max()), None)
    if junctions is None:
        return row_routes(next_state)

    entry = junctions + rows[..., 0]
    # No mass reaches the padding. Its successors differ, since a scatter to one place waits for each sum in turn.
    successors = np.tile(np.arange(junctions, dtype=np.int32) % states, (steps, outcomes, 1))
    for step, (distinct, labels) in enumerate(groups):
        entry[step, noisy[step]] = labels
        successors[step, :, : len(distinct)] = distinct.T
    return Routes(entry, successors, used)  # type: ignore[arg-type]


def _group(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows in order of appearance, which keeps neighbours close in memory, and each row's label."""
    packed = np.ascontiguousarray(rows).view(f"V{rows.shape[1] * rows.itemsize}").ravel()
    _, firsts, labels = np.unique(packed, return_index=True, return_inverse=True)
    order = np.argsort(firsts)
    return rows[firsts[order]], np.argsort(order)[labels]
