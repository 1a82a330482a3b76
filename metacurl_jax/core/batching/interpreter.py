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
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from metacurl_jax.core.batching.rules import RULES, Rule, Value, bind, dtype_of, shape_of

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
    name, arrays = equation.primitive.name, [operand.array for operand in operands]
    if not any(operand.batched for operand in operands):
        return [Value(result, False) for result in bind(equation, *arrays)]
    if name in _CALLS:
        return evaluate(equation.params[_CALLS[name]], operands, size)
    if name == "metacurl_batchable":
        return operands[: len(equation.outvars)]
    rule = _LOOPS_AND_BRANCHES.get(name) or RULES.get(name)
    results = None if rule is None else rule(equation, operands, size)
    if results is None:
        axes = [-1 if operand.batched else None for operand in operands]
        results = jax.vmap(functools.partial(bind, equation), axes, -1)(*arrays)
    return [Value(result, True) for result in results]


def _spread(traced: Any, inputs: Sequence[Value], size: int) -> list[Array]:
    return [value.spread(size) for value in evaluate(traced, inputs, size)]


def _scan(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array]:
    body = equation.params["jaxpr"]

    # Versions of JAX describe the groups of operands differently, but what is scanned always has one more axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(shape_of(whole) == shape_of(part) for whole, part in zip(outer, inner, strict=True))

    end, carried = unscanned(equation.invars, _opened(body).invars), unscanned(equation.outvars, _opened(body).outvars)
    fixed, first, tables = operands[: end - carried], operands[end - carried : end], operands[end:]

    def step(carry: list[Array], rows: list[Array]) -> tuple[list[Array], list[Array]]:
        sliced = (Value(row, table.batched) for row, table in zip(rows, tables, strict=True))
        results = _spread(body, [*fixed, *(Value(array, True) for array in carry), *sliced], size)
        return results[:carried], results[carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    last, stacks = lax.scan(step, [value.spread(size) for value in first], [table.array for table in tables], **options)
    return [*last, *stacks]


def _cond(equation: JaxprEqn, operands: list[Value], size: int) -> list[Array] | None:
    if equation.params.get("branches_platforms") is not None:
        return None
    index, *inputs = operands
    branches = [functools.partial(_spread, branch, inputs, size) for branch in equation.params["branches"]]
    if not index.batched:
        return lax.switch(index.array, branches)

    def take(number: int, results: list[Array]) -> list[Array]:
        return [jnp.where(index.array == number, *pair) for pair in zip(branches[number](), results, strict=True)]

    # A later branch runs only if some member of the batch takes it.
    results = branches[0]()
    for number in range(1, len(branches)):
        results = lax.cond(jnp.any(index.array == number), functools.partial(take, number), list, results)
    return results


_LOOPS_AND_BRANCHES: dict[str, Rule] = {"scan": _scan, "cond": _cond}
