"""Late feedback in a run: each episode's waits in a line until it is due, and the last stay with the state."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.learners.agent import Arrival, Skips
from metacurl_jax.learners.algorithm import Info
from metacurl_jax.learners.state import Pending, State
from metacurl_jax.runs.stacks import formulas


def waiting(state: State, like: Arrival) -> Arrival:
    """The stacked feedback of the episodes in the state's queue, oldest first. `like` has the shapes of one."""
    delay = len(state.queue.is_played)
    blank = jax.tree.map(lambda leaf: jnp.zeros((delay, *leaf.shape), leaf.dtype), like)
    if state.pending is None:
        return blank
    if (found := _describe(state.pending)) != (expected := _describe(stored(blank))):
        raise ValueError(
            f"state: the feedback that is still under way in it is of the form {found}, but this run's is {expected}. "
            "Give objectives and observations of the same form, or pass that feedback to learner.update yourself."
        )
    (arrays,), (leaves, structure) = state.pending.arrays.values(), jax.tree.flatten(blank[:2])
    restored = (
        jax.random.wrap_key_data(array, impl=jax.random.key_impl(leaf)) if checks.is_key(leaf) else array
        for array, leaf in zip(arrays, leaves, strict=True)
    )
    return Arrival(*jax.tree.unflatten(structure, restored), present=state.pending.present)  # type: ignore[misc]


def stored(line: Arrival) -> Pending:
    """As plain arrays, which a file can hold."""
    arrays = [jax.random.key_data(leaf) if checks.is_key(leaf) else leaf for leaf in jax.tree.leaves(line[:2])]
    return Pending({formulas(line.objective): arrays}, jnp.asarray(line.present))


def without_stale(state: State) -> State:
    """For a run to go on from. It warns of episodes whose feedback `update` was yet to be given."""
    if state.queue is None or not checks.is_concrete(state.queue.is_played, state.pending):
        return state
    present = np.asarray(False if state.pending is None else state.pending.present)
    if lost := int((np.asarray(state.queue.is_played) & ~present).sum()):
        message = f"state: it awaits the feedback of {lost} episodes, which only update can give. They count as missed."
        warnings.warn(message, RuntimeWarning, stacklevel=4)
    return state if present.any() else state.with_pending(None)


def by_episode(infos: Info, skips: Skips, last: Info) -> Info:
    """The reports of T updates and of the `last` episodes, whose feedback is under way, as those of the T episodes."""
    delay, late = len(last.loss), infos._replace(skipped=skips.missed)
    info: Info = jax.tree.map(lambda *parts: jnp.concatenate(parts)[delay:], late, last)
    return info._replace(skipped=info.skipped | skips.fault)


def _describe(pending: Pending) -> str:
    ((names, arrays),) = pending.arrays.items()
    return f"({names}: {', '.join(map(_type, arrays))})"


def _type(array: Any) -> str:
    return f"{array.dtype}{list(array.shape[1:])}"
