"""Count the kernels that XLA compiles for an episode. The time to compile follows the number of distinct ones."""

import re
from collections.abc import Callable
from typing import Any

import jax

from bench.shapes import four_rooms, one_update


def count_kernels(function: Callable[..., Any], *arguments: Any) -> tuple[int, int]:
    """The fusions of the compiled program, and how many of them differ. Those that call a library are left out."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    bodies = dict(re.findall(r"^(%[\w.-]+) \(.*?$(.*?)^}", text, re.MULTILINE | re.DOTALL))
    fused = [bodies[name] for name in re.findall(r" fusion\(.*kind=k(?!Custom)\w+, calls=(%[\w.-]+)", text)]
    return len(fused), len(set(map(_without_names, fused)))


def _without_names(body: str) -> str:
    numbers: dict[str, str] = {}
    bare = re.sub(r", (metadata=\{.*?\}(?=,|$)|to_apply=\S+)", "", body, flags=re.MULTILINE)
    return re.sub(r"%[\w.-]+", lambda name: numbers.setdefault(name[0], str(len(numbers))), bare)


def main() -> None:
    kernels, distinct = count_kernels(*one_update(four_rooms()))
    print(f"An episode of `adaptive_metacurl` on four rooms has {kernels:,} kernels, of which {distinct:,} differ.")


if __name__ == "__main__":
    main()
