"""Evaluate a traced function over a batch that is the last axis of every array.

`vmap` puts the batch first, so the innermost loops of a small problem stay a few entries long, and a CPU runs them one
entry at a time. With the batch last every operation works on whole vectors, gathers and scatters included.
A primitive with no rule goes through `vmap`, so a missing rule costs only speed. Custom derivatives are dropped: what
is built here must never be differentiated.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn, Literal

from metacurl_jax.core.flow import CALLS, opened, scan_groups
from metacurl_jax.pool.vmap_rule.replay import bind, width_of
from metacurl_jax.pool.vmap_rule.rules import RULES, Value, by_vmap, dtype_of
from metacurl_jax.pool.vmap_rule.varying import MARKER, is_shared_branch, varying


def evaluate(traced: Any, inputs: Sequence[Value], size: int) -> list[Value]:
    """The results of a jaxpr, open or closed, for a batch of `size`."""
    jaxpr, consts = opened(traced), (Value(const, False) for const in getattr(traced, "consts", ()))
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*consts, *inputs), strict=True))

    def read(atom: Any) -> Value:
        return Value(np.asarray(atom.val, dtype_of(atom)), False) if isinstance(atom, Literal) else values[atom]

    for equation in jaxpr.eqns:
        with width_of(equation):
            results = _apply(equation, list(map(read, equation.invars)), size)
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _apply(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    name = equation.primitive.name
    if not any(operand.batched for operand in operands):
        return [Value(result, False) for result in bind(equation, *(operand.array for operand in operands))]
    if name in CALLS:
        return evaluate(equation.params[CALLS[name]], operands, size)
    if name == MARKER:
        return operands[: len(equation.outvars)]
    if name == "scan":
        return _scan(equation, operands, size)
    if is_shared_branch(equation, operands[0].batched):
        return _cond(equation, operands, size)
    if name in RULES and (results := RULES[name](equation, operands, size)) is not None:
        return [Value(result, True) for result in results]
    return by_vmap(equation, operands)


def _evaluate_as(flags: Sequence[bool], traced: Any, inputs: Sequence[Value], size: int) -> list[Array]:
    values = zip(evaluate(traced, inputs, size), flags, strict=True)
    return [value.spread(size) if batched else value.array for value, batched in values]


def _scan(equation: JaxprEqn, operands: list[Value], size: int) -> list[Value]:
    body, flags = equation.params["jaxpr"], varying(equation, [operand.batched for operand in operands])
    end, carried = scan_groups(equation)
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
    (index, *inputs), flags = operands, varying(equation, [operand.batched for operand in operands])
    branches = [functools.partial(_evaluate_as, flags, branch, inputs, size) for branch in equation.params["branches"]]
    return list(map(Value, lax.switch(index.array, branches), flags))
