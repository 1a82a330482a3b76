"""Where each kind of a mixed fleet lies in the fleet's arrays.

Kinds of one shape are a *group*. A *stack* holds a group's arrays on a leading axis M, so one program serves them all.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks


@dataclasses.dataclass(frozen=True)
class Layout:
    """The kinds in each group, and each kind's numbers of states, actions and outcomes."""

    groups: tuple[tuple[int, ...], ...]
    states: tuple[int, ...]
    actions: tuple[int, ...]
    outcomes: tuple[int, ...]

    def place(self, kind: int) -> tuple[int, int]:
        """Its group, and its place in that."""
        return next((at, group.index(kind)) for at, group in enumerate(self.groups) if kind in group)

    def stacks(self, table: Any, axis: int, widths: Sequence[Sequence[int]] = ()) -> list[Any]:
        """Of a table with the states on a negative `axis`. The axes after it are cut to each kind's `widths`."""
        stacks = self._apart(table, self.states, axis)
        return [cut(stack, axis, widths, group[0]) for stack, group in zip(stacks, self.groups, strict=True)]

    def unstacked(self, stacks: Sequence[Any], axis: int) -> Any:
        """The reverse. The axes after the states are padded with zeros."""
        return self._together(stacks, self.states, axis)

    def law_stacks(self, law: Any, by_row: bool) -> list[Any]:
        """Of laws or counts side by side, `[..., ΣE]`; or of laws by row, `[..., X, A, max E]`."""
        return self.stacks(law, -3, (self.actions, self.outcomes)) if by_row else self._apart(law, self.outcomes, -1)

    def law_of(self, stacks: Sequence[Any], by_row: bool) -> Any:
        """The reverse."""
        return self.unstacked(stacks, -3) if by_row else self._together(stacks, self.outcomes, -1)

    def laws(self, law: Any, by_row: bool) -> tuple[Any, ...]:
        """One for each kind."""
        if by_row:
            return parts_of(law, self.states, -3, (self.actions, self.outcomes))
        return parts_of(law, self.outcomes, -1)

    def _apart(self, array: Any, sizes: Sequence[int], axis: int) -> list[Any]:
        numpy, at, stacks = numpy_for(array), array.ndim + axis, []
        for index in self._indices(sizes):
            is_run = (np.diff(index.ravel()) == 1).all()
            own = array[*[slice(None)] * at, slice(index.min(), index.max() + 1) if is_run else index.ravel()]
            stacks.append(numpy.moveaxis(own.reshape(*own.shape[:at], *index.shape, *own.shape[at + 1 :]), at, 0))
        return stacks

    def _together(self, stacks: Sequence[Any], sizes: Sequence[int], axis: int) -> Any:
        moved = [numpy_for(stack).moveaxis(stack, 0, axis - 1) for stack in stacks]
        whole = joined(
            [own.reshape(*own.shape[: axis - 1], -1, *own.shape[own.ndim + axis + 1 :]) for own in moved], axis
        )
        order = np.concatenate([index.ravel() for index in self._indices(sizes)])
        return whole if (np.diff(order) == 1).all() else whole[*[slice(None)] * (whole.ndim + axis), np.argsort(order)]

    def _indices(self, sizes: Sequence[int]) -> list[np.ndarray]:
        return [firsts(sizes)[list(group), None] + np.arange(sizes[group[0]]) for group in self.groups]


def firsts(sizes: Sequence[int]) -> np.ndarray:
    """Where each part begins."""
    return np.cumsum([0, *sizes[:-1]]).astype(np.int32)


def parts_of(array: Any, sizes: Sequence[int], axis: int, widths: Sequence[Sequence[int]] = ()) -> tuple[Any, ...]:
    """The parts of these `sizes` along a negative `axis`, with the axes after it cut to their `widths`."""
    parts = numpy_for(array).split(array, firsts(sizes)[1:].tolist(), axis)
    return tuple(cut(part, axis, widths, kind) for kind, part in enumerate(parts))


def cut(array: Any, axis: int, widths: Sequence[Sequence[int]], kind: int) -> Any:
    slices = [slice(width[kind]) for width in widths] + [slice(None)] * -axis
    return array[..., *slices[: -axis - 1]]


def joined(parts: Sequence[Any], axis: int) -> Any:
    """Concatenated along a negative `axis`. The axes before it are broadcast, and those after it padded with zeros."""
    numpy, leading = numpy_for(*parts), np.broadcast_shapes(*(part.shape[:axis] for part in parts))
    largest = np.max([part.shape[axis:] for part in parts], axis=0)

    def fitted(part: Any) -> Any:
        padding = [(0, 0)] * (len(leading) + 1) + [(0, int(more)) for more in (largest - part.shape[axis:])[1:]]
        return numpy.pad(numpy.broadcast_to(part, (*leading, *part.shape[axis:])), padding)

    return numpy.concatenate([fitted(part) for part in parts], axis)


def numpy_for(*arrays: Any) -> Any:
    """NumPy for its own arrays, whose operations need no compiling."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def on_host(array: Any) -> Any:
    return np.asarray(array) if checks.is_concrete(array) else array
