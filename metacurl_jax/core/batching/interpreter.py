"""Evaluate a traced function over a batch that is the last axis of every array.

`vmap` puts the batch first, so the innermost loops of a small problem stay a few entries long, and a CPU runs them one
entry at a time. With the batch last every operation works on whole vectors, gathers and scatters included.
A primitive with no rule goes through `vmap`, so a missing rule costs only speed. Custom derivatives are dropped: what
is built here must never be differentiated.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Literal

from metacurl_jax.core.batching.rules import RULES, Value, bind, dtype_of, shape_of

# Primitives that only call a function, and the parameter that holds it.
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}


def evaluate(traced: Any, inputs: Sequence[Value], size: int) -> list[Value]:
    """The results of a jaxpr, open or closed, for a batch of `size`."""
    jaxpr, consts = _opened(traced), (Value(const, False) for const in getattr(traced, "consts", ()))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: Any) -> Value:
        return Value(np.asarray(atom.val, dtype_of(atom)), False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        values.update(zip(equation.outvars, _apply(equation, list(map(read, equation.invars)), size), strict=True))
    return list(map(read, jaxpr.outvars))


def _opened(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def _apply(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    name = equation.primitive.name
    if not any(operand.batched for operand in operands):
        return [Value(result, False) for result in bind(equation, *(operand.array for operand in operands))]
    if name in _CALLS:
        return evaluate(equation.params[_CALLS[name]], operands, size)
    if name == "metacurl_batchable":
        return operands[: len(equation.outvars)]
    if name == "scan":
        return _scan(equation, operands, size)
    if name == "cond" and not operands[0].batched and equation.params.get("branches_platforms") is None:
        return _cond(equation, operands, size)
    if name in RULES and (results := RULES[name](equation, operands, size)) is not None:
        return [Value(result, True) for result in results]
    return _by_vmap(equation, operands)


def _by_vmap(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    def sorted_results(*arrays: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        results = dict(enumerate(bind(equation, *arrays)))
        own = {at: result for at, result in results.items() if _is_batched(result)}
        return own, {at: result for at, result in results.items() if at not in own}

    axes = [-1 if operand.batched else None for operand in operands]
    own, shared = jax.vmap(sorted_results, axes, (-1, None))(*(operand.array for operand in operands))
    return [Value((own | shared)[at], at in own) for at in range(len(equation.outvars))]


def _is_batched(array: Array) -> bool:
    """Whether it differs along the enclosing `vmap`, which is the only one: the rule is called just if it does."""
    answers: list[bool] = []
    probe = custom_vmap(lambda array: ())

    @probe.def_vmap
    def _(size: int, mapped: list[bool], array: Array) -> Any:
        answers.append(mapped[0])
        return (), ()

    probe(array)
    return any(answers)


def _varying(equation: JaxprEqn, operands: list[Value]) -> list[bool]:
    """Which results `vmap` would batch. The rest must stay shared: a branch or a callback may rely on that."""
    flags: list[bool] = []
    jax.eval_shape(lambda: flags.extend(value.batched for value in _by_vmap(equation, operands)))
    return flags


def _evaluate_as(flags: Sequence[bool], traced: Any, inputs: Sequence[Value], size: int) -> list[Array]:
    values = zip(evaluate(traced, inputs, size), flags, strict=True)
    return [value.spread(size) if batched else value.array for value, batched in values]


def _scan(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    body, flags = equation.params["jaxpr"], _varying(equation, operands)

    # Versions of JAX describe the groups of operands differently, but what is scanned always has one more axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(shape_of(whole) == shape_of(part) for whole, part in zip(outer, inner, strict=True))

    end, carried = unscanned(equation.invars, _opened(body).invars), unscanned(equation.outvars, _opened(body).outvars)
    fixed, first, tables = operands[: end - carried], operands[end - carried : end], operands[end:]

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        sliced = (Value(row, table.batched) for row, table in zip(rows, tables, strict=True))
        results = _evaluate_as(flags, body, [*fixed, *map(Value, carry, flags), *sliced], size)
        return results[:carried], results[carried:]

    start = [value.spread(size) if flags[at] else value.array for at, value in enumerate(first)]
    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacks = lax.scan(step, start, [table.array for table in tables], **options)
    return list(map(Value, [*last, *stacks], flags))


def _cond(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    (index, *inputs), flags = operands, _varying(equation, operands)
    branches = [functools.partial(_evaluate_as, flags, branch, inputs, size) for branch in equation.params["branches"]]
    return list(map(Value, lax.switch(index.array, branches), flags))
