"""Which results of an equation differ along a batch. The rest must stay shared: a branch or a callback may need that.

The answer is read off the program's graph. Asking `vmap` would have it batch a loop again for each loop around it, so
it is asked only about primitives with no rule.
"""

from collections.abc import Sequence

import jax
from jax.extend.core import JaxprEqn

from metacurl_jax.core.flow import CALLS, Flow
from metacurl_jax.pool.vmap_rule.rules import RULES, Value, by_vmap, dtype_of, shape_of

MARKER = "metacurl_batchable"


def is_shared_branch(equation: JaxprEqn, index_varies: bool) -> bool:
    """Whether it is a `cond` in which all members go the same way."""
    return equation.primitive.name == "cond" and not index_varies and equation.params.get("branches_platforms") is None


def varying(equation: JaxprEqn, flags: Sequence[bool]) -> list[bool]:
    """A flag for each result, from one for each operand."""
    return Flow(_of_equation).of_equation(equation, list(flags))


def _of_equation(equation: JaxprEqn, flags: list[bool]) -> list[bool] | None:
    name = equation.primitive.name
    if name in RULES:
        return [True] * len(equation.outvars)
    if name == MARKER:
        return flags[: len(equation.outvars)]
    if name in CALLS or name == "scan" or is_shared_branch(equation, flags[0]):
        return None
    answers: list[bool] = []

    def ask(*arrays: jax.Array) -> None:
        answers.extend(value.batched for value in by_vmap(equation, list(map(Value, arrays, flags))))

    operands = zip(equation.invars, flags, strict=True)
    jax.eval_shape(ask, *(jax.ShapeDtypeStruct(shape_of(atom) + (2,) * own, dtype_of(atom)) for atom, own in operands))
    return answers
