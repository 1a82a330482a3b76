"""Derivatives that recompute their function, and that skip what went wrong.

JAX differentiates a loop's body several times over, to find which parts of its carry move, and loops within loops
multiply that. It also keeps every intermediate value, and inside a loop each costs kernels to store and to fetch. Here
a function's tangent is one opaque operation on its inputs. It is differentiated when that is transposed or lowered.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import eval_jaxpr
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from metacurl_jax.core.flow import CALLS, Flow, is_batched
from metacurl_jax.core.shapes import Flag
from metacurl_jax.core.tangents import jvp_of_moving
from metacurl_jax.core.trees import Tree, select

Flat = Callable[..., list[Array]]


def recomputed(function: Callable[[], Tree]) -> Tree:
    """`function()`. Reverse mode keeps only what it closes over, and runs it again."""
    return _deferred(function, flagged=False)


def constant_if_bad(function: Callable[[], tuple[Tree, Flag]]) -> tuple[Tree, Flag]:
    """`recomputed`, of a function that also says if its result is bad. That then has derivative 0, even with NaN in it.

    `jnp.where` on the result would not do: in reverse mode, its 0 is multiplied by each NaN on the way back. So the
    tangents of all that the function closes over are masked too, once the flag is known.
    """
    return _deferred(function, flagged=True)


def zero_if(flag: Flag, tree: Tree) -> Tree:
    """With 0 for every floating-point entry."""
    return jax.tree.map(lambda leaf: jnp.where(flag, 0, leaf) if _is_real(leaf) else leaf, tree)


def _deferred(function: Callable[[], Tree], flagged: bool) -> Tree:
    if jax.config.jax_disable_jit:  # type: ignore[attr-defined]
        return function()  # Whoever is debugging needs to see values.
    traced, shapes = jax.make_jaxpr(jax.jit(function), return_shape=True)()
    jaxpr, constants = traced.jaxpr, traced.consts
    closed = jax.make_jaxpr(lambda *inputs: eval_jaxpr(jaxpr, inputs))(*constants)
    plain = jaxpr_as_fun(closed)

    def flat(*inputs: Array) -> list[Array]:
        results = plain(*inputs)
        # A select that changes nothing. Under `vmap` it gives each result the flag's batch axis, as its tangent has.
        return [*select(results[-1], results[:-1], results[:-1]), results[-1]] if flagged else results

    def jvp(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[list[Array], list[Any]]:
        # Zeros stay symbolic both ways, or a loop around this would differentiate every part of its state.
        moves, results = [not isinstance(own, SymbolicZero) for own in tangents], guarded(*primals)
        inputs, outputs = _places(moves), _places(Flow(_moves).of_program(closed, moves))
        masked = functools.partial(zero_if, results[-1]) if flagged else lambda same: same
        avals = tuple(jax.typeof(results[at]).to_tangent_aval() for at in outputs)
        tangent = _inline if closed.effects else _tangent.bind
        found = tangent(
            *primals, *masked([tangents[at] for at in inputs]), plain=plain, inputs=inputs, outputs=outputs, avals=avals
        )
        moved = dict(zip(outputs, masked(found), strict=True))
        return results, [moved.get(at, zero_from_primal(own, symbolic_zeros=True)) for at, own in enumerate(results)]

    guarded = jax.custom_jvp(flat)
    guarded.defjvp(jvp, symbolic_zeros=True)
    return jax.tree.unflatten(jax.tree.structure(shapes), guarded(*constants))


def _is_real(array: Any) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _places(flags: Sequence[bool]) -> tuple[int, ...]:
    return tuple(at for at, flag in enumerate(flags) if flag)


def _moves(equation: JaxprEqn, _: list[bool]) -> list[bool] | None:
    """The results that may have a tangent. A custom rule need not follow its function, so that is not looked into."""
    name = equation.primitive.name
    if name in (*CALLS, "scan", "cond") and name != "custom_jvp_call":
        return None
    return [name != "stop_gradient" and jnp.issubdtype(own.aval.dtype, jnp.inexact) for own in equation.outvars]  # type: ignore[attr-defined]


def _restricted(
    plain: Flat, operands: Sequence[Any], inputs: tuple[int, ...], outputs: Sequence[int]
) -> tuple[Flat, list[Array]]:
    """The function from its moving inputs to these outputs, and the values of those inputs."""
    primals = operands[: len(operands) - len(inputs)]

    def of_moving(*moving: Array) -> list[Array]:
        given = dict(zip(inputs, moving, strict=True))
        results = plain(*(given.get(at, primal) for at, primal in enumerate(primals)))
        return [results[at] for at in outputs]

    return of_moving, [primals[at] for at in inputs]


def _inline(*operands: Array, plain: Flat, inputs: tuple[int, ...], outputs: tuple[int, ...], **_: Any) -> list[Array]:
    """The tangents of the outputs. The operands are all the primals, and then the tangents of the `inputs`."""
    function, point = _restricted(plain, operands, inputs, outputs)
    return jax.jvp(function, point, list(operands[len(operands) - len(inputs) :]))[1]


def _transposed(
    cotangents: Sequence[Any], *operands: Any, plain: Flat, inputs: tuple[int, ...], outputs: tuple[int, ...], **_: Any
) -> list[Array | None]:
    wanted = {at: own for at, own in zip(outputs, cotangents, strict=True) if not isinstance(own, ad.Zero)}
    if not wanted:
        return [None] * len(operands)
    function, point = _restricted(plain, operands, inputs, list(wanted))
    found = [None] * (len(operands) - len(inputs)) + list(jax.vjp(function, *point)[1](list(wanted.values())))
    return [own if ad.is_undefined_primal(operand) else None for own, operand in zip(found, operands, strict=True)]


def _second_order(primals: Sequence[Array], tangents: Sequence[Any], **options: Any) -> Any:
    moves = [SymbolicZero(own.aval) if isinstance(own, ad.Zero) else own for own in tangents]
    return jvp_of_moving(functools.partial(_inline, **options), tuple(primals), moves)


def _batched(operands: Sequence[Array], axes: Sequence[Any], **options: Any) -> tuple[list[Array], list[int | None]]:
    """A tangent must stay shared where its primal does."""
    function, found = jax.checkpoint(functools.partial(_inline, **options), prevent_cse=False), list[int | None]()

    def ask(*arrays: Array) -> None:
        found.extend(0 if is_batched(result) else None for result in function(*arrays))

    jax.eval_shape(jax.vmap(ask, tuple(axes)), *operands)
    return jax.vmap(function, tuple(axes), found)(*operands), found


_tangent = Primitive("metacurl_tangent")
_tangent.multiple_results = True
_tangent.def_impl(_inline)
_tangent.def_abstract_eval(lambda *_, avals, **__: avals)
ad.primitive_transposes[_tangent] = _transposed
ad.primitive_jvps[_tangent] = _second_order
batching.primitive_batchers[_tangent] = _batched
mlir.register_lowering(_tangent, mlir.lower_fun(_inline))
