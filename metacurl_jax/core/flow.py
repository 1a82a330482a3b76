"""Which results of a traced program some of its inputs reach."""

from collections.abc import Callable, Sequence
from typing import Any

from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import JaxprEqn, Literal

# Primitives that only call a function, and the parameter that holds it.
CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "closed_call": "call_jaxpr", "custom_jvp_call": "call_jaxpr"}

Rule = Callable[[JaxprEqn, list[bool]], list[bool] | None]


def opened(traced: Any) -> Any:
    return getattr(traced, "jaxpr", traced)


def is_batched(array: Array) -> bool:
    """Whether it differs along the enclosing `vmap`, which is the only one: the rule is called just if it does."""
    answers: list[bool] = []
    probe = custom_vmap(lambda array: ())

    @probe.def_vmap
    def _(size: int, mapped: list[bool], array: Array) -> Any:
        answers.append(mapped[0])
        return (), ()

    probe(array)
    return any(answers)


def scan_groups(equation: JaxprEqn) -> tuple[int, int]:
    """Where the operands that a scan slices begin, and how many of those before them it carries."""

    # Versions of JAX describe the groups differently, but what is scanned always has one more axis.
    def unscanned(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(whole.aval.shape == part.aval.shape for whole, part in zip(outer, inner, strict=True))

    body = opened(equation.params["jaxpr"])
    return unscanned(equation.invars, body.invars), unscanned(equation.outvars, body.outvars)


class Flow:
    """Gives a flag for each result, from one for each operand.

    `rule` answers for one equation. For a call, a `scan` or a `cond` it may give None, to have its body gone through.
    Answers are remembered, since a loop's body is gone through until they stop changing.
    """

    def __init__(self, rule: Rule) -> None:
        self._rule = rule
        self._known: dict[tuple[Any, ...], list[bool]] = {}

    def of_program(self, traced: Any, flags: list[bool]) -> list[bool]:
        jaxpr = opened(traced)
        reached = dict(zip(jaxpr.invars, flags, strict=True))

        def read(atom: Any) -> bool:
            return not isinstance(atom, Literal) and reached.get(atom, False)

        for equation in jaxpr.eqns:
            results = self.of_equation(equation, list(map(read, equation.invars)))
            reached.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def of_equation(self, equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        if not any(flags):
            return [False] * len(equation.outvars)
        if (key := (id(equation), *flags)) not in self._known:
            answer = self._rule(equation, flags)
            self._known[key] = self._of_body(equation, flags) if answer is None else answer
        return self._known[key]

    def _of_body(self, equation: JaxprEqn, flags: list[bool]) -> list[bool]:
        name, params = equation.primitive.name, equation.params
        if name in CALLS:
            return self.of_program(params[CALLS[name]], flags)
        if name == "cond":
            branches = (self.of_program(branch, flags[1:]) for branch in params["branches"])
            return list(map(any, zip(*branches, strict=True)))
        (end, carried), results = scan_groups(equation), self.of_program(params["jaxpr"], flags)
        carry = [before or after for before, after in zip(flags[end - carried : end], results, strict=False)]
        if carry == flags[end - carried : end]:
            return carry + results[carried:]
        return self._of_body(equation, flags[: end - carried] + carry + flags[end:])
