"""The examples in the docstrings. They may use `mc`, `jax`, `jnp` and `np` without importing them."""

import doctest
import importlib
import operator
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import metacurl_jax as mc

ROOT = Path(mc.__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "metacurl_jax").rglob("*.py"))
    if ">>>" in path.read_text(encoding="utf-8")
]
NEED_AN_EXAMPLE = [
    *("MDP", "occupancy", "mirror_step", "solve", "run", "metacurl", "adaptive_metacurl"),
    *(f"objectives.{name}" for name in mc.objectives.__all__ if name.islower()),
    *(f"constraints.{name}" for name in mc.constraints.__all__ if name.islower()),
]


@pytest.mark.parametrize("name", MODULES)
@pytest.mark.slow
def test_the_examples_give_what_they_show(name):
    scope = {"mc": mc, "jax": jax, "jnp": jnp, "np": np}
    failed, attempted = doctest.testmod(importlib.import_module(name), extraglobs=scope, verbose=False)
    assert attempted and not failed


def test_the_main_names_have_an_example():
    assert not [name for name in NEED_AN_EXAMPLE if ">>> " not in (operator.attrgetter(name)(mc).__doc__ or "")]
