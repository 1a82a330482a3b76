"""Count the sequential loop trips of an episode as lowered for CUDA. Nothing is compiled or run."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

from bench.shapes import four_rooms, one_update


def most_trips(function: Callable[..., Any], *arguments: Any) -> int:
    """The total trips of the innermost loops, if every conditional takes its longer branch."""
    module = jax.jit(function).trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()
    functions = {operation.attributes["sym_name"].value: operation for operation in module.body.operations}

    def within(region: Any) -> int:
        return sum(of(view.operation) for block in region.blocks for view in block.operations)

    def of(operation: Any) -> int:
        if operation.name == "func.call":
            return within(functions[operation.attributes["callee"].value].regions[0])
        if operation.name == "stablehlo.while":
            return _length(operation.regions[0]) * max(within(operation.regions[1]), 1)
        return max(map(within, operation.regions), default=0)

    return within(functions["main"].regions[0])


def _length(condition: Any) -> int:
    """A scan counts from 0 up to the one constant in its condition."""
    operations = [view.operation for view in condition.blocks[0].operations]
    if [operation.name for operation in operations] != ["stablehlo.constant", "stablehlo.compare", "stablehlo.return"]:
        raise ValueError("the program has a loop whose length is not fixed.")
    return int(np.asarray(operations[0].attributes["value"]))


def main() -> None:
    with mock.patch("jax.default_backend", return_value="gpu"):
        trips = most_trips(*one_update(four_rooms()))
    print(f"An episode of `adaptive_metacurl` on four rooms has at most {trips:,} sequential loop trips for CUDA.")


if __name__ == "__main__":
    main()
