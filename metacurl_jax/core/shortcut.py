"""Let a function that is fast, but differentiates badly or not at all, stand in for a plain one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.custom_derivatives import SymbolicZero


def shortcut(fast: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, or under differentiation `plain`. They must agree, and close over no traced value."""
    function = jax.custom_jvp(fast)
    function.defjvp(functools.partial(_jvp, plain), symbolic_zeros=True)
    return function


def _jvp(plain: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    leaves, tree = jax.tree.flatten(primals)
    moving = {at: leaf for at, leaf in enumerate(jax.tree.leaves(tangents)) if not isinstance(leaf, SymbolicZero)}

    def of_moving(values: dict[int, Array]) -> Any:
        return plain(*jax.tree.unflatten(tree, [values.get(at, leaf) for at, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))
