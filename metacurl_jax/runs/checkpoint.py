"""Saving and loading states as named arrays, in the files of `files`."""

import json
import os
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.trees import CustomLayout
from metacurl_jax.learners.learner import Learner
from metacurl_jax.learners.state import Pending, State, config_difference, dynamics_difference
from metacurl_jax.runs import files, migration


def save(path: str | os.PathLike[str], state: Any, *, extra: dict[str, Any] | None = None) -> None:
    """Write a learner's state, with its configuration and a checksum. The file is replaced whole or not at all.

    `state` may be any pytree of states, arrays and numbers, which keep their types. `extra` holds NumPy arrays and
    JSON values to keep in the same file; `load_extra` reads them.
    """
    states, nodes = _states(state), _named(state)[0]
    inside = tuple(f"{name}/" for name in states)
    types = {name: kind for name, node in nodes.items() if not name.startswith(inside) and (kind := _type_of(node))}
    arrays = {name: np.asarray(node if name in types else _stored(node)) for name, node in nodes.items()}
    configs = {name: json.loads(own.config) for name, own in states.items()}
    files.write(path, extra or {}, arrays, types, configs)


def load(path: str | os.PathLike[str], like: Any) -> Any:
    """Read a state for the learner that gave `like`, as in `load(path, like=learner.init(key))`.

    `like` has the structure of what was saved, and every state in it is checked. A file of an older format is migrated.

    Raises:
      ValueError: if the file is cut short, altered, of a newer format, or from another learner or MDP.
    """
    header, arrays = files.read(path)
    like = _with_pending(like, arrays)
    version, states = int(header["version"]), _states(like)

    def refuse(name: str, difference: str) -> None:
        if difference:
            place = "" if name == "state" else f" in {name}"
            raise ValueError(f"{path}: mismatched configuration{place}, saved by another learner: {difference}.")

    for name, config in _configs(header).items():
        expected = states[name].config if name in states else json.dumps({"learner": "custom"})
        config = migration.grown_config(config, expected, version) if version < 3 else config
        refuse(name, config_difference(config, expected))
    stored_like = migration.as_stored(like, arrays, version) if version < 3 else like
    if version < 3:
        arrays = migration.todays_arrays(arrays, _named(stored_like)[0], path)
    loaded = _filled(stored_like, header, arrays, path)
    for name, state in _states(loaded).items():
        stored = state.with_config(_configs(header).get(name, state.config))
        refuse(name, dynamics_difference(stored, states[name]))
    if not migration.is_whole(stored_like, like):  # What it gains must fit `like` too.
        nodes = _named(migration.grown(loaded, like))[0]
        return _filled(like, header, {name: np.asarray(_stored(node)) for name, node in nodes.items()}, path)
    return loaded


def _configs(header: dict[str, str]) -> dict[str, str]:
    """By the name of each state. Before version 3, only a state that was saved by itself had one."""
    configs = json.loads(header["configs"]) if "configs" in header else {"state": json.loads(header["config"])}
    return {name: json.dumps(config) for name, config in configs.items()}


def _filled(like: Any, header: dict[str, str], arrays: dict[str, np.ndarray], path: str | os.PathLike[str]) -> Any:
    (nodes, tree), types = _named(like), json.loads(header.get("types", "{}"))
    if odd := sorted(nodes.keys() ^ {name for name in arrays if name.startswith("state")}):
        raise ValueError(f"{path}: mismatched state: only one of the file and `like` has {odd[0]}.")
    leaves = []
    for name, node in nodes.items():
        found = arrays[name]
        expected = jax.eval_shape(_stored, type(node)(0) if _type_of(node) == "python" else node)
        dtype = jax.dtypes.canonicalize_dtype(found.dtype) if name in types else found.dtype
        if (found.shape, dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"{path}: mismatched state: {name} is {found.dtype}{list(found.shape)}, "
                f"expected {expected.dtype}{list(expected.shape)}."
            )
        leaves.append(files.TYPES[types[name]](found) if name in types else _restored(node, jnp.asarray(found)))
    return jax.tree.unflatten(tree, leaves)


def _type_of(node: Any) -> str | None:
    """None for what JAX holds."""
    if isinstance(node, np.ndarray | np.generic):
        return "numpy array" if isinstance(node, np.ndarray) else "numpy scalar"
    return None if _has_layout(node) or hasattr(node, "dtype") else "python"


def _states(tree: Any) -> dict[str, State]:
    """The learners' states in it, by name."""
    if isinstance(tree, Learner):
        raise ValueError("state: got a learner, expected its state, such as learner.init(key).")
    nodes = jax.tree.leaves_with_path(tree, is_leaf=lambda node: isinstance(node, State))
    return {_state_name(at): node for at, node in nodes if isinstance(node, State)}


def _state_name(path: tuple[Any, ...]) -> str:
    return f"state/{_name(path)}" if path else "state"


def _with_pending(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    """With room in each state for the late feedback that the file holds, whose form `init` cannot know."""

    def with_room(path: tuple[Any, ...], node: Any) -> Any:
        if not isinstance(node, State):
            return node
        prefix = f"{_state_name(path)}/pending/"
        found: dict[str, list[Any]] = {}
        shapes = {
            name: jax.ShapeDtypeStruct(own.shape, own.dtype) for name, own in arrays.items() if name.startswith(prefix)
        }
        present: Any = shapes.pop(f"{prefix}present", None)
        for name in sorted(shapes, key=lambda name: (len(name), name)):
            found.setdefault(name.split("/")[-2], []).append(shapes[name])
        return node.with_pending(None if present is None else Pending(found, present))

    has_any = any(state.queue is not None for state in _states(like).values())
    return jax.tree.map_with_path(with_room, like, is_leaf=lambda node: isinstance(node, State)) if has_any else like


def _has_layout(node: Any) -> bool:
    return isinstance(node, CustomLayout)


def _named(state: Any) -> tuple[dict[str, Any], Any]:
    nodes, tree = jax.tree.flatten_with_path(state, is_leaf=_has_layout)
    named = {f"state/{_name(at)}": node for at, node in nodes}
    if len(named) < len(nodes):
        raise ValueError('state: two of its arrays have the same name in a file. Rename the keys that hold a "/".')
    return named, tree


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator="/")


def _stored(node: Any) -> jax.Array:
    if _has_layout(node):
        return node.unpack()
    return jax.random.key_data(node) if checks.is_key(node) else jnp.asarray(node)


def _restored(like: Any, array: jax.Array) -> Any:
    if _has_layout(like):
        return like.repack(array)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like)) if checks.is_key(like) else array
