"""The MDP that stands for unknown dynamics: outcome e of a row is its e-th possible successor."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from metacurl_jax.core import checks
from metacurl_jax.core.fingerprints import fingerprint
from metacurl_jax.core.mdp import MDP, as_dense, has_one_table, is_dense

ByRow = Float[Array, "E rows"]
ByPair = Float[Array, "N X A"]


class Structure(NamedTuple):
    """What is known of an MDP whose kernel is not. `successors` is None if any state may follow any."""

    initial: Any
    horizon: int
    actions: int
    allowed: Any
    successors: Int[np.ndarray, "X A E"] | None

    @classmethod
    def of(cls, initial: Any, horizon: Any, actions: Any, allowed: Any, support: Any) -> "Structure":
        start = checks.as_array("initial", initial)
        if start.ndim != 1 or not len(start):
            raise ValueError(f"initial: got shape {list(start.shape)}, expected [X], the law of the first state.")
        shape = checks.check_count("horizon", horizon), len(start), checks.check_count("actions", actions)
        usable = np.ones(shape[1:], bool)
        if allowed is not None:
            allowed = _concrete("allowed", allowed)
            checks.check_shape("allowed", allowed, {"[X,A]": shape[1:], "[N,X,A]": shape})
            usable = allowed.reshape(-1, *shape[1:]).any(0)
        successors = None if support is None else _table(*_listed(support, shape), usable)
        return cls(start, shape[0], shape[2], allowed, successors)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """(N, X, A, E)."""
        states = len(self.initial)
        return self.horizon, states, self.actions, states if self.successors is None else self.successors.shape[-1]

    def mdp(self) -> MDP:
        everywhere = np.broadcast_to(np.arange(self.shape[1], dtype=np.int32), (*self.shape[1:3], self.shape[1]))
        mdp = MDP(everywhere if self.successors is None else self.successors, self.initial, self.horizon, self.allowed)
        return as_dense(mdp) if self.successors is None or np.array_equal(self.successors, everywhere) else mdp


def support_mdp(initial: Any, horizon: int, actions: int, allowed: Any = None, support: Any = None) -> MDP:
    """The MDP on which a kernel is learned: `next_state[x, a]` lists the possible successors, in rising order.

    A law of its noise `[X,A,E]` is then a transition kernel. The arguments are those of `exploring_metacurl`.
    """
    return Structure.of(initial, horizon, actions, allowed, support).mdp()


def check_support_mdp(mdp: MDP) -> None:
    """A transition must tell its outcome, so only the padding of a row may repeat a successor."""
    if not has_one_table(mdp):
        raise ValueError("mdp: it is from discretise or mixed_fleet, expected learners.support_mdp(...).")
    if is_dense(mdp) or not checks.is_concrete(mdp.next_state):
        return
    table = np.asarray(mdp.next_state)
    ordered = np.sort(table, -1)
    if table.ndim != 3 or ((np.diff(ordered) == 0) & (ordered[..., 1:] != table[..., :1])).any():
        raise ValueError(
            "mdp: its next_state repeats a successor or depends on the step, expected learners.support_mdp(..., "
            "support=mdp.next_state)."
        )


def stored_support(mdp: MDP) -> dict[str, str]:
    """For a state to record: under another support, its slots would stand for other successors."""
    return {"support": fingerprint(mdp)}


def successors_of(mdp: MDP) -> Int[Array, "E R"]:
    return mdp.next_state.reshape(-1, mdp.num_outcomes).T


def is_possible(mdp: MDP) -> Bool[Array, "E R"]:
    """False at the slots that only pad a short row, by repeating its first successor."""
    successors = successors_of(mdp)
    return (successors != successors[:1]) | (jnp.arange(mdp.num_outcomes) == 0)[:, None]


def by_step(mdp: MDP, table: ByRow) -> Float[Array, "#N E R"]:
    return table.reshape(len(table), -1, mdp.num_states * mdp.num_actions).swapaxes(0, 1)


def over_successors(mdp: MDP, law: ByRow, table: Float[Array, "E R"]) -> Float[Array, "#N X A"]:
    """The mean of a table under each row's law."""
    return (by_step(mdp, law) * table[None]).sum(1).reshape(-1, *mdp.shape[1:])


def as_noise(mdp: MDP, table: ByRow) -> Float[Array, "*N X A E"]:
    """A table of laws as the noise of `mdp`. It has no axis of steps if the table has the rows of one step."""
    noise = table.T.reshape(-1, *mdp.shape[1:], mdp.num_outcomes)
    return noise[0] if len(noise) == 1 else noise


def _concrete(name: str, value: Any) -> np.ndarray:
    if not checks.is_concrete(value):
        raise ValueError(f"{name}: it is traced, but it sets the shape of the state. Close over it.")
    return np.asarray(checks.as_array(name, value))


def _listed(support: Any, shape: tuple[int, int, int]) -> tuple[np.ndarray, np.ndarray]:
    """The row and the successor of each possible transition, at any step."""
    _, states, actions = shape
    if hasattr(support, "tocoo"):
        forms = {"[X·A,X]": (states * actions, states), "[X,A,X]": (states, actions, states)}
        checks.check_shape("support", support, forms)
        entries = support.tocoo()
        *row, successor = (index[entries.data != 0] for index in entries.coords)
        return np.ravel_multi_index(row, support.shape[:-1]), successor
    table = _concrete("support", support)
    if table.dtype == bool:
        checks.check_shape("support", table, {"[X,A,X]": (*shape[1:], states), "[N,X,A,X]": (*shape, states)})
        rows, successors = np.nonzero(table.reshape(-1, states * actions, states).any(0))
        return rows, successors
    if not np.issubdtype(table.dtype, np.integer):
        raise ValueError(
            f"support: got dtype {table.dtype}, expected a bool mask, such as kernel > 0, or integer successors."
        )
    width = table.shape[-1:]
    checks.check_shape("support", table, {"[X,A,E]": (states, actions, *width), "[N,X,A,E]": (*shape, *width)})
    checks.check_indices("support", table, -1, states)
    if states > 2 and width == (states,) and table.max() <= 1 and table.min() >= 0:
        raise ValueError("support: it holds only 0 and 1, but integers are successors. For a mask, pass support > 0.")
    rows = np.broadcast_to(np.arange(states * actions).reshape(states, actions, 1), table.shape)
    return rows[table >= 0], table[table >= 0]


def _table(rows: np.ndarray, successors: np.ndarray, usable: Bool[np.ndarray, "X A"]) -> Int[np.ndarray, "X A E"]:
    """Each row's successors, once each and in order. A forbidden row with none leads to its own state."""
    states, actions = usable.shape
    rows, successors = np.divmod(np.unique(rows.astype(np.int64) * states + successors), states)
    widths = np.bincount(rows, minlength=states * actions)
    if (empty := usable & (widths.reshape(usable.shape) == 0)).any():
        state, action = checks.first(empty)
        raise ValueError(f"support: action {action} in state {state} has no successor. Give one, or forbid it.")
    slots, firsts = np.arange(len(rows)) - (np.cumsum(widths) - widths)[rows], np.arange(usable.size) // actions
    firsts[rows[slots == 0]] = successors[slots == 0]
    table = np.repeat(firsts.astype(np.int32)[:, None], widths.max(), axis=1)
    table[rows, slots] = successors
    return table.reshape(states, actions, -1)
