"""Many runs in one call: in chunks that fit in memory, over all devices of all processes."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, ParamSpec

import chex
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from metacurl_jax.core import checks
from metacurl_jax.core.extras import require
from metacurl_jax.core.host import default_platform
from metacurl_jax.core.mixed import as_arrays
from metacurl_jax.core.trees import tree_bytes
from metacurl_jax.learners.learner import Learner, mdp_or_placeholder, runner_of
from metacurl_jax.learners.memory import MEMORY_LIMIT, TooLargeError, size
from metacurl_jax.objectives import custom
from metacurl_jax.objectives.functions import close_over_unstacked_modules
from metacurl_jax.pool import Batch
from metacurl_jax.runs.ambiguity import check_unambiguous
from metacurl_jax.runs.driver import Options, Result, horizon_of, play, trace_objectives, warn_skipped
from metacurl_jax.runs.inputs import Inputs, as_observed, checked_inputs
from metacurl_jax.runs.programs import Record, jit_loop
from metacurl_jax.runs.stacks import is_shared, is_stacked

# A run holds its state, the next one, and work space.
_COPIES = 4
_UPDATES_OF_THE_BAR = 8
_BUDGET = 2 * 2**30

Parameters = ParamSpec("Parameters")


def _apart_from_any_mesh(function: Callable[Parameters, Result]) -> Callable[Parameters, Result]:
    """The runs have a mesh of their own, which JAX refuses while the caller's is set."""

    @functools.wraps(function)
    def call(*arguments: Parameters.args, **options: Parameters.kwargs) -> Result:
        with jax.set_mesh(None):
            return function(*arguments, **options)

    return call


@_apart_from_any_mesh
def run_many(
    learner: Learner,
    keys: chex.PRNGKey,
    objectives: Any,
    observed: Any,
    noise: Any = None,
    keep_policies: bool = False,
    *,
    forecasts: Any = None,
    initials: Any = None,
    contexts: Any = None,
    covariates: Any = None,
    record: Callable[[Any], Any] | None = None,
    per_run: Sequence[str] = ("observed",),
    memory_budget: float = _BUDGET,
    progress: bool = False,
) -> Result:
    """`run` for each of S `keys`. The result holds NumPy arrays with a leading axis S.

    Under `jax.distributed`, every process makes the same call and gets the whole result.

    Args:
      learner, objectives, observed, noise, keep_policies, record: as for `run`.
      forecasts, initials, contexts, covariates: likewise.
      keys: `[S]`, as from `jax.random.split`.
      per_run: the names of the inputs that have a leading axis S. The others are the same for all runs.
      memory_budget: the bytes that one device may use at a time. The gathered results are not counted. Under the
        default, a run that needs more is played by itself, up to 8 GiB.
      progress: show a bar; this needs the "cli" extra.
    """
    mdp = getattr(learner, "mdp", None)
    inputs = {"objectives": custom(objectives), "observed": as_observed(mdp, observed)}
    for name, value in zip(Inputs._fields[2:], (noise, forecasts, initials, contexts, covariates), strict=True):
        if value is not None:
            inputs[name] = (
                custom(value) if name == "forecasts" else as_arrays(mdp if name == "noise" else None, name, value)
            )
    key_data = np.asarray(jax.random.key_data(keys))
    if key_data.ndim != 2 or len(key_data) == 0:
        raise ValueError(f"keys: got shape {list(key_data.shape[:-1])}, expected [S]. Use jax.random.split(key, S).")
    last = _checked_runs(learner, inputs, per_run, len(key_data))
    check_unambiguous(mdp_or_placeholder(learner), last, last.noise if "noise" in per_run else noise)
    episodes, horizon = last.episodes, horizon_of(last.observed)
    stacks: dict[str, Any] = {name: inputs[name] for name in ("objectives", "forecasts") if name in inputs}
    stacks |= {
        name: close_over_unstacked_modules(stacks[name], (episodes, episodes + 1))
        for name in stacks.keys() - set(per_run)
    }
    stacks, fingerprint = trace_objectives(learner, stacks, inputs.get("noise"), per_run)
    inputs |= stacks
    own = _own_inputs(inputs, per_run, len(key_data))
    shared = {name: value for name, value in inputs.items() if name not in own}
    impl, player = jax.random.key_impl(keys), _off_any_mesh(learner)
    # "rbg" keys draw other numbers in a batch than alone.
    alone = any(
        "rbg" in str(kind) for kind in (impl, *map(jax.random.key_impl, filter(checks.is_key, jax.tree.leaves(inputs))))
    )
    shared, own = jax.tree.map(_Bits.of, (shared, own))
    stacked = (key_data, own)
    example = jax.tree.map(lambda leaf: leaf[0], stacked)
    rounds = _UPDATES_OF_THE_BAR if progress else 1
    mesh = Mesh(np.array(jax.devices(default_platform())), ("runs",))
    # JAX keeps a trace for each mesh. The one that finds the shapes is on this one, so it serves the runs too.
    one = functools.partial(_one_run, player, record, keep_policies, impl)
    shapes = jax.eval_shape(_on_mesh(one, mesh, PartitionSpec()), shared, example)
    batch = Batch(widest=1) if alone else Batch.of(shapes.state, horizon)
    widest = batch.widest or len(key_data)
    per_device = _runs_per_device(shapes, example, shared, len(key_data), memory_budget, rounds, widest)
    program = jit_loop(_chunk_of_runs, player, record, (keep_policies, impl, batch, mesh), fingerprint)
    shared, chunk, parts = _place(shared, mesh, PartitionSpec()), per_device * mesh.size, []
    starts: Any = range(0, len(key_data), chunk)
    if progress:
        starts = require("tqdm", "cli").tqdm(starts, unit="chunk", leave=False, disable=jax.process_index() > 0)
    for start in starts:
        rows = np.minimum(np.arange(start, start + chunk), len(key_data) - 1)  # The last chunk repeats its last run.
        part = program(shared, _place(jax.tree.map(lambda leaf, r=rows: leaf[r], stacked), mesh, PartitionSpec("runs")))
        parts.append(
            multihost_utils.process_allgather(part, tiled=True) if jax.process_count() > 1 else jax.device_get(part)
        )
    result = jax.tree.map(lambda *leaves: _joined(leaves)[: len(key_data)], *parts)
    if (runner := runner_of(learner)) is not None:
        result = result._replace(state=result.state.with_config(runner.config))
    if result.skipped.any():
        warn_skipped(int(result.skipped.sum()), len(key_data) * episodes)
    return result


def _one_run(learner: Any, record: Record, keep_policies: bool, impl: Any, shared: Any, own: Any) -> Result:
    key = jax.random.wrap_key_data(own[0], impl=impl)
    inputs = jax.tree.map(_Bits.opened, shared | own[1], is_leaf=lambda node: isinstance(node, _Bits))
    checked = checked_inputs(learner, *map(inputs.get, Inputs._fields))
    return play(learner, key, checked, None, record, Options(keep_policies, memory_limit=math.inf))


def _chunk_of_runs(learner: Any, record: Record, options: Any, shared: Any, chunk: Any) -> Result:
    keep_policies, impl, batch, mesh = options

    def on_device(shared: Any, runs: Any) -> Result:
        return batch.map(functools.partial(_one_run, learner, record, keep_policies, impl, shared), runs)

    return _on_mesh(on_device, mesh, PartitionSpec("runs"))(shared, chunk)


def _on_mesh(function: Callable[[Any, Any], Result], mesh: Mesh, spec: PartitionSpec) -> Callable[..., Result]:
    """Its first argument goes whole to every device. The second, and the result, are split as `spec` says."""
    return jax.shard_map(function, mesh=mesh, in_specs=(PartitionSpec(), spec), out_specs=spec, check_vma=False)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Bits:
    """Random keys on their way to the devices, as arrays that NumPy can hold."""

    data: Array
    impl: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, leaf: Any) -> Any:
        return cls(jax.random.key_data(leaf), jax.random.key_impl(leaf)) if checks.is_key(leaf) else leaf

    @classmethod
    def opened(cls, node: Any) -> Any:
        return jax.random.wrap_key_data(node.data, impl=node.impl) if isinstance(node, cls) else node


def _off_any_mesh(learner: Any) -> Any:
    """The runs close over a learner's arrays, which `shard_map` refuses if they were made under another mesh."""

    def is_on_mesh(leaf: Any) -> bool:
        return isinstance(getattr(leaf, "sharding", None), NamedSharding)

    if not any(map(is_on_mesh, jax.tree.leaves(learner))):
        return learner
    return jax.tree.map(lambda leaf: jnp.asarray(np.asarray(leaf)) if is_on_mesh(leaf) else leaf, learner)


def _checked_runs(learner: Any, inputs: dict[str, Any], per_run: Sequence[str], runs: int) -> Inputs:
    """The inputs of the last run, once those of every run have been checked."""
    own = _own_inputs(inputs, per_run, runs)
    for number in range(runs):
        single = inputs | jax.tree.map(lambda leaf, s=number: leaf[s], own)
        checked = checked_inputs(learner, *map(single.get, Inputs._fields))
    return checked


def _own_inputs(inputs: dict[str, Any], per_run: Sequence[str], runs: int) -> dict[str, Any]:
    def repeated(leaf: Any) -> Any:
        return (jnp if checks.is_key(leaf) else np).broadcast_to(leaf, (runs, *np.shape(leaf)))

    def checked(name: str, leaf: Any) -> Any:
        if not is_stacked(leaf):
            return jax.tree.map(repeated, leaf)
        if len(leaf) != runs:
            raise ValueError(
                f"{name}: holds an array of shape {list(leaf.shape)}, expected a leading axis of {runs} runs."
            )
        return leaf if checks.is_key(leaf) else np.asarray(leaf)

    if unknown := set(per_run) - inputs.keys():
        raise ValueError(f"per_run: {sorted(unknown)} are not among the inputs given, which are {sorted(inputs)}.")
    return {name: jax.tree.map(functools.partial(checked, name), inputs[name], is_leaf=is_shared) for name in per_run}


def _joined(parts: Sequence[Any]) -> Any:
    """Random keys stay JAX arrays."""
    return np.concatenate(parts) if isinstance(parts[0], np.ndarray) else jnp.concatenate(parts)


def _runs_per_device(result: Result, own: Any, shared: Any, runs: int, budget: float, rounds: int, widest: int) -> int:
    """In each chunk. There are `rounds` chunks, unless memory needs more or they would be narrower than `widest`."""
    each = tree_bytes((result, own)) + _COPIES * tree_bytes(result.state)
    fitting = int(min((budget - tree_bytes(shared)) // each, runs))
    if budget == _BUDGET and each + tree_bytes(shared) <= MEMORY_LIMIT:
        fitting = max(fitting, 1)
    if fitting < 1:
        needed = size(each + tree_bytes(shared))
        raise TooLargeError(f"one run needs about {needed}, over the budget of {size(budget)}. Raise memory_budget.")
    per_device = math.ceil(runs / jax.device_count(default_platform()))
    chunks = max(math.ceil(per_device / fitting), min(rounds, per_device // widest))
    return math.ceil(per_device / chunks)


def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    def place(leaf: Any) -> Any:
        if not hasattr(leaf, "dtype"):
            return leaf
        array = np.asarray(leaf, jax.dtypes.canonicalize_dtype(leaf.dtype))
        return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), lambda index: array[index])

    return jax.tree.map(place, tree)
