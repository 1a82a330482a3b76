"""Loops over the horizon.

A step is a sequence of *stages*, each `stage(carry, row, tables)` with one step of the pytrees `target` and `tables`.
All but the last give the next stage's carry. The last gives the next step's, and the new row of `target`. A leaf of
`tables` whose leading axis is 1 serves every step.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax

from metacurl_jax.pool import backend
from metacurl_jax.pool.fence import apart
from metacurl_jax.pool.shortcut import shortcut

Stage = Callable[..., Any]


def rewrite_steps(stages: Sequence[Stage], carry: Any, target: Any, tables: Any, reverse: bool) -> Any:
    """`target`, with each row replaced. No stage may close over a traced value.

    On a CPU, rows are overwritten while they are in the cache. Reverse mode would pass over all of `target` at every
    step of that loop, so derivatives come from `stack_steps`.
    """
    plain = functools.partial(stack_steps, stages, reverse=reverse)
    if not backend.is_cpu():
        return plain(carry, target, tables)
    return shortcut(functools.partial(_in_place, stages, reverse=reverse), plain)(carry, target, tables)


def stack_steps(stages: Sequence[Stage], carry: Any, target: Any, tables: Any, reverse: bool) -> Any:
    """The same by a plain scan."""
    horizon, (fixed, varying, merge) = _horizon(target), _split(target, tables)

    def step(carry: Any, rows: list[Any]) -> Any:
        for stage in stages:
            carry = stage(carry, *merge(fixed, rows))
        return carry

    unroll = 1 if backend.is_cpu() else backend.STEPS_PER_TRIP
    return lax.scan(step, carry, varying, horizon, reverse, unroll)[1]


def _in_place(stages: Sequence[Stage], carry: Any, target: Any, tables: Any, reverse: bool) -> Any:
    """XLA's CPU runtime takes up to 8 kernels in order. With more it tracks their dependencies, which on a small
    problem takes a third of a pass. So each stage is a call of its own.
    """
    horizon, (fixed, varying, merge) = _horizon(target), _split(target, tables)
    count, structure = len(jax.tree.leaves(target)), jax.tree.structure(target)

    def run(stage: Stage, is_last: bool, carry: Any, trip: Array, fixed: list[Any], varying: list[Any]) -> Any:
        at = horizon - 1 - trip if reverse else trip
        row_of = functools.partial(lax.dynamic_index_in_dim, index=at, keepdims=False, allow_negative_indices=False)
        result = stage(carry, *merge(fixed, jax.tree.map(row_of, varying)))
        if not is_last:
            return result
        write = functools.partial(lax.dynamic_update_index_in_dim, index=at, axis=0, allow_negative_indices=False)
        return result[0], list(map(write, varying[:count], jax.tree.leaves(result[1])))

    def step(trip: Array, state: tuple[Any, list[Array]]) -> Any:
        carry, whole = state[0], [*state[1], *varying[count:]]
        for at, stage in enumerate(stages, 1):
            carry = apart(functools.partial(run, stage, at == len(stages)), carry, trip, fixed, whole)
        return carry

    return jax.tree.unflatten(structure, lax.fori_loop(0, horizon, step, (carry, varying[:count]))[1])


def _horizon(target: Any) -> int:
    return len(jax.tree.leaves(target)[0])


def _split(target: Any, tables: Any) -> tuple[list[Any], list[Any], Callable[..., Any]]:
    """The leaves that serve every step, and the others, with None in each other's places; and what merges them."""
    horizon, (leaves, structure) = _horizon(target), jax.tree.flatten((target, tables))

    def merge(fixed: list[Any], rows: list[Any]) -> Any:
        return jax.tree.unflatten(
            structure, [own if row is None else row for own, row in zip(fixed, rows, strict=True)]
        )

    fixed = [None if len(leaf) == horizon else leaf[0] for leaf in leaves]
    return fixed, [leaf if len(leaf) == horizon else None for leaf in leaves], merge
