"""Loops over the horizon. A leaf of `tables` whose leading axis is 1 serves every step."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from metacurl_jax.pool.shortcut import shortcut


def scan_steps(body: Callable[..., Any], carry: Any, tables: Any, horizon: int, reverse: bool = False) -> Any:
    """`lax.scan` of `body(carry, *one step of each table)`."""
    leaves, tree = jax.tree.flatten(tables)
    constant = [leaf[0] if len(leaf) != horizon else None for leaf in leaves]
    varying = [leaf if len(leaf) == horizon else None for leaf in leaves]

    def step(carry: Any, rows: list[Any]) -> Any:
        merged = [fixed if row is None else row for fixed, row in zip(constant, rows, strict=True)]
        return body(carry, *jax.tree.unflatten(tree, merged))

    return lax.scan(step, carry, varying, length=horizon, reverse=reverse)


def rewrite_steps(body: Callable[..., Any], carry: Any, target: Array, tables: tuple[Any, ...]) -> Array:
    """Replace each row of `target`, from the last step back: `body(carry, row, *tables) -> (carry, new row)`.

    `body` may close over no traced value. Rows are overwritten while they are in the cache. Reverse mode would pass
    over all of `target` at every step of that loop, so derivatives come from a plain scan.
    """
    horizon = len(target)

    def step(state: tuple[Any, Array], n: Array, *rows: Any) -> tuple[Any, None]:
        carry, target = state
        row = lax.dynamic_index_in_dim(target, n[0], keepdims=False, allow_negative_indices=False)
        carry, row = body(carry, row, *rows)
        return (carry, lax.dynamic_update_index_in_dim(target, row, n[0], 0, allow_negative_indices=False)), None

    def in_place(carry: Any, target: Array, tables: Any) -> Array:
        steps = np.arange(horizon)[:, None]  # A column stays a constant. For a flat range XLA compiles a kernel.
        return scan_steps(step, (carry, target), (steps, *tables), horizon, reverse=True)[0][1]

    return shortcut(in_place, functools.partial(stack_steps, body))(carry, target, tables)


def stack_steps(body: Callable[..., Any], carry: Any, target: Array, tables: tuple[Any, ...]) -> Array:
    """The same by a plain scan."""
    return scan_steps(body, carry, (target, *tables), len(target), reverse=True)[1]
