"""Count the kernels that XLA compiles for an episode. The time to compile is about in proportion."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import metacurl_jax as mc
from bench.shapes import four_rooms


def count_kernels(function: Callable[..., Any], *arguments: Any) -> int:
    """The fusions, dots, copies and custom calls of the compiled program, less those inside a fusion."""
    text = jax.jit(function).lower(*arguments).compile().as_text()
    fused = set(re.findall(r" fusion\(.*calls=(%[\w.-]+)", text))
    computations = re.findall(r"^(?:ENTRY )?(%[\w.-]+) \(.*?$(.*?)^}", text, re.MULTILINE | re.DOTALL)
    kernel = re.compile(r" (?:fusion|dot|copy|custom-call)\(")
    return sum(len(kernel.findall(body)) for name, body in computations if name not in fused)


def main() -> None:
    shape = four_rooms()
    learner, observed = mc.adaptive_metacurl(shape.mdp), np.zeros(shape.mdp.horizon, int)
    state = jax.eval_shape(learner.init, jax.random.key(0))
    kernels = count_kernels(learner.update, state, shape.objective, observed)
    print(f"An episode of `adaptive_metacurl` on four rooms compiles to {kernels:,} kernels.")


if __name__ == "__main__":
    main()
