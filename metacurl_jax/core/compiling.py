"""`jax.jit` with the options that suit this library's programs on a CPU."""

import functools
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from metacurl_jax.core.host import default_platform

_CPU_OPTIONS = {
    # An episode has hundreds of small kernels. LLVM's higher levels compile them a third longer, and gain nothing.
    "xla_backend_optimization_level": 1,
    # By default XLA orders a program to run many kernels at once, which doubles its work space.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}

with jax.core.eval_context():
    _UNTRACED = get_opaque_trace_state()


def compiler_options() -> dict[str, Any]:
    """The options with which the library compiles its own calls, to pass to an outermost `jax.jit` of your own.

    On a CPU they save about a quarter of the time to compile a learner, and half of its work space. On other devices
    there are none. An option that `XLA_FLAGS` sets is left out.

    >>> total = jax.jit(jnp.sum, compiler_options=mc.compiler_options())
    >>> float(total(jnp.ones(3)))
    3.0
    """
    return dict(_known_options()) if default_platform() == "cpu" else {}


def jit(function: Callable[..., Any], **settings: Any) -> Callable[..., Any]:
    """`jax.jit` with the `compiler_options`. JAX allows them only on the outermost, so under a trace there are none."""
    plain = jax.jit(function, **settings)
    tuned = functools.cache(lambda: jax.jit(function, compiler_options=compiler_options(), **settings))

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        is_outermost = get_opaque_trace_state() == _UNTRACED and default_platform() == "cpu"
        return (tuned() if is_outermost else plain)(*arguments)

    return call


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA refuses an option that it does not know, and its options change between versions."""
    options = {name: value for name, value in _CPU_OPTIONS.items() if name not in os.environ.get("XLA_FLAGS", "")}
    try:
        jax.jit(lambda same: same).lower(np.float32(0)).compile(options)  # type: ignore[arg-type]
    except jax.errors.JaxRuntimeError:
        return {}
    return options
