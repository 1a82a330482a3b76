"""Which results of an equation differ along a batch. The rest must stay shared: a branch or a callback may need that.

The answer is read off the program's graph. Asking `vmap` would have it batch a loop again for each loop around it, so
it is asked only about primitives with no rule.
"""

from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import JaxprEqn, Literal

from metacurl_jax.pool.vmap_rule.rules import RULES, Value, by_vmap, dtype_of, shape_of

# Primitives that only call a function, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}
MARKER = "metacurl_batchable"


def opened(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def is_shared_branch(equation: JaxprEqn, index_varies: bool) -> bool:
    """Whether it is a `cond` in which all members go the same way."""
    return equation.primitive.name == "cond" and not index_varies and equation.params.get("branches_platforms") is None


def scan_groups(equation: JaxprEqn) -> tuple[int, int]:
    """Where the operands that a scan slices begin, and how many of those before them it carries."""

    # Versions of JAX describe the groups differently, but what is scanned always has one more axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(shape_of(whole) == shape_of(part) for whole, part in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])
    return unscanned(equation.invars, body.invars), unscanned(equation.outvars, body.outvars)


def varying(equation: JaxprEqn, flags: Sequence[bool]) -> list[bool]:
    """A flag for each result, from one for each operand."""
    return _Flow().of_equation(equation, list(flags))


class _Flow:
    """It remembers its answers, since a loop's body is gone through until they stop changing."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], list[bool]] = {}

    def of_equation(self, equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        if not any(flags) or equation.primitive.name in RULES:
            return [any(flags)] * len(equation.outvars)
        if (key := (id(equation), *flags)) not in self._known:
            self._known[key] = self._of_any_other(equation, flags)
        return self._known[key]

    def _of_any_other(self, equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self._of_program(params[CALLS[name]], flags)
        if name == MARKER:
            return flags[: len(equation.outvars)]
        if name == "scan":
            return self._of_scan(equation, flags)
        if is_shared_branch(equation, flags[0]):
            branches = (self._of_program(branch, flags[1:]) for branch in params["branches"])
            return list(map(any, zip(*branches, strict=True)))
        return _by_asking(equation, flags)

    def _of_scan(self, equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        end, carried = scan_groups(equation)
        results = self._of_program(equation.params["jaxpr"], flags)
        carry = [before or after for before, after in zip(flags[end - carried : end], results, strict=False)]
        if carry == flags[end - carried : end]:
            return carry + results[carried:]
        return self._of_scan(equation, flags[: end - carried] + carry + flags[end:])

    def _of_program(self, traced: Any, flags: list[bool]) -> list[bool]:
        jaxpr = opened(traced)
        varies = dict(zip(jaxpr.invars, flags, strict=True))

        def read(atom: Any) -> bool:
            return not isinstance(atom, Literal) and varies.get(atom, False)

        for equation in jaxpr.eqns:
            varies.update(
                zip(equation.outvars, self.of_equation(equation, list(map(read, equation.invars))), strict=True)
            )
        return list(map(read, jaxpr.outvars))


def _by_asking(equation: JaxprEqn, flags: list[bool]) -> list[bool]:
    answers: list[bool] = []

    def ask(*arrays: Any) -> None:
        answers.extend(value.batched for value in by_vmap(equation, list(map(Value, arrays, flags))))

    operands = zip(equation.invars, flags, strict=True)
    jax.eval_shape(ask, *(jax.ShapeDtypeStruct(shape_of(atom) + (2,) * own, dtype_of(atom)) for atom, own in operands))
    return answers
