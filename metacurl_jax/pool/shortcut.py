"""Let a function that is fast, but differentiates badly or not at all, stand in for a plain one."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from metacurl_jax.core.tangents import jvp_of_moving


def shortcut(fast: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    """`fast`, or under differentiation `plain`. They must agree, and close over no traced value."""
    function = jax.custom_jvp(lambda *arguments: jax.tree.map(_batch_first.bind, fast(*arguments)))
    function.defjvp(functools.partial(_jvp, plain), symbolic_zeros=True)
    return function


def with_tangent_of(fast: Callable[..., Array], plain: Callable[..., Array]) -> Callable[..., Array]:
    """The same, but only the tangent comes from `plain`: the result is still that of `fast`."""
    function = jax.custom_jvp(lambda *arguments: _batch_first.bind(fast(*arguments)))
    function.defjvp(lambda at, moves: (function(*at), _jvp(plain, at, moves)[1]), symbolic_zeros=True)
    return function


def by_rule(
    function: Callable[..., Array], inner: Callable[..., Array], rule: Callable[..., Array]
) -> Callable[..., Array]:
    """`function`, whose tangent is `rule(its result, the tangent of inner(*arguments), *arguments)`.

    If the first argument moves too, the function itself is differentiated. None may close over a traced value.
    """
    ruled = jax.custom_jvp(lambda *arguments: _batch_first.bind(function(*arguments)))

    def jvp(primals: Any, tangents: Any) -> Any:
        if not all(isinstance(leaf, SymbolicZero) for leaf in jax.tree.leaves(tangents[0])):
            return _jvp(function, primals, tangents)
        result = ruled(*primals)
        return result, _batch_first.bind(rule(result, _jvp(inner, primals, tangents)[1], *primals))

    ruled.defjvp(jvp, symbolic_zeros=True)
    return ruled


def _jvp(plain: Callable[..., Any], primals: Any, tangents: Any) -> Any:
    return jvp_of_moving(lambda *arguments: jax.tree.map(_batch_first.bind, plain(*arguments)), primals, tangents)


# An identity that moves `vmap`'s axis to the front. JAX assumes, without checking, that a function and its custom
# derivative leave that axis in the same place.
_batch_first = Primitive("metacurl_batch_first")
_batch_first.def_impl(lambda array: array)
_batch_first.def_abstract_eval(lambda array: array)
ad.deflinear2(_batch_first, lambda cotangent, _: [cotangent])
batching.primitive_batchers[_batch_first] = lambda arrays, axes: (
    _batch_first.bind(jnp.moveaxis(arrays[0], axes[0], 0)),
    0,
)
mlir.register_lowering(_batch_first, lambda context, array: [array])
