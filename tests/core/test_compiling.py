"""The compiler's options: where they apply, and where they give way."""

import jax
import jax.numpy as jnp
import pytest

import metacurl_jax as mc
from metacurl_jax.core import compiling


@pytest.fixture
def fresh():
    compiling._known_options.cache_clear()
    yield
    compiling._known_options.cache_clear()


def test_only_an_outermost_call_takes_them(monkeypatch):
    monkeypatch.setattr(compiling, "compiler_options", lambda: {"no_such_option": 1})
    square = compiling.jit(lambda x: x**2)
    assert jax.jit(square)(3.0) == 9 and jax.grad(square)(3.0) == 6 and jax.vmap(square)(jnp.ones(2)).sum() == 2
    assert jax.lax.fori_loop(0, 2, lambda *_: square(2.0), 0.0) == 4  # No argument is traced, but the call is.
    with pytest.raises(jax.errors.JaxRuntimeError, match="no_such_option"):
        square(3.0)


def test_this_version_of_xla_knows_them_and_a_users_flag_wins(fresh, monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    assert list(mc.compiler_options()) == ["xla_cpu_scheduler_type"]


def test_a_version_that_does_not_know_them_gets_none(fresh, monkeypatch):
    monkeypatch.setitem(compiling._CPU_OPTIONS, "no_such_option", 1)
    assert mc.compiler_options() == {} and compiling.jit(lambda x: x + 1)(1) == 2
