"""Compile a loop over a learner, or find it compiled."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax

from metacurl_jax.core import compiling, digests
from metacurl_jax.core.checks import is_concrete
from metacurl_jax.core.modules import Filtered, is_library_function
from metacurl_jax.learners.learner import FUNCTIONS, Learner, from_runner, runner_of
from metacurl_jax.learners.runner import Runner

Record = Callable[[Any], Any] | None


def jit_loop(
    loop: Callable[..., Any], learner: Any, record: Record, options: Hashable, fingerprint: Hashable
) -> Callable[..., Any]:
    """`loop(learner, record, options, *arguments)`, as a jitted function of the arguments.

    A built-in learner is an argument too, so JAX's cache serves every learner of its structure. If a function of the
    user's takes part, the program belongs to this learner, and goes when it does. It is then made again whenever
    `record`, what it computes, or the objectives' `fingerprint` is another.
    """
    if (runner := runner_of(learner)) is not None and uses_shared_cache(learner, record):
        record_or_name = _name_of(learner, record) or record
        return functools.partial(_of_built_in, loop, record_or_name, options, runner.strict, runner.argument)
    programs = vars(learner).setdefault("_programs", {}) if isinstance(learner, Learner) else {}
    key = loop, options, record is None
    made_with = record, _digest_of(learner, record), fingerprint
    if key not in programs or programs[key][0] != made_with:
        programs[key] = made_with, compiling.jit(functools.partial(loop, learner, record, options))
    return programs[key][1]


def uses_shared_cache(learner: Any, record: Record) -> bool:
    """Whether no function of the user's takes part in its loop."""
    if (runner := runner_of(learner)) is None or runner.argument is None:
        return False
    return record is None or is_library_function(record) or _name_of(learner, record) is not None


def _digest_of(learner: Any, record: Record) -> Hashable:
    """What `record` computes now, of a built-in learner's state."""
    if record is None or runner_of(learner) is None or _name_of(learner, record):
        return None
    traced = jax.make_jaxpr(lambda state: record(state))(jax.eval_shape(learner.init, jax.random.key(0)))
    return digests.of_value(traced) if is_concrete(traced.consts) else object()


def _name_of(learner: Learner, record: Record) -> str | None:
    """If it is one of the learner's own functions."""
    return next((name for name in FUNCTIONS if record is not None and getattr(learner, name) is record), None)


@functools.partial(compiling.jit, static_argnums=(0, 1, 2, 3))
def _of_built_in(
    loop: Callable[..., Any], record: Record | str, options: Hashable, strict: bool, agent: Filtered, *arguments: Any
) -> Any:
    learner = from_runner(Runner(agent.whole(), strict))
    return loop(learner, getattr(learner, record) if isinstance(record, str) else record, options, *arguments)
