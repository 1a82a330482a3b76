"""Saving and loading states as safetensors files. `docs/state.md` describes the format."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import safetensors
import safetensors.numpy

from metacurl_jax._host import write_atomically
from metacurl_jax.core import checks
from metacurl_jax.core.trees import Tuned
from metacurl_jax.learners.adaptive import migration
from metacurl_jax.learners.shell import State, config_difference

FORMAT = "metacurl-jax state"
VERSION = 2
# The parts of a state that files know by another name. A state may lie at any depth inside another.
_STORED_AS = {
    "/memory/experts/tables/": "/memory/policies/",
    "/memory/experts/laws/": "/memory/laws/",
    "/memory/boxes/": "/memory/pool/",
    "/memory/kinds/descents/tables/": "/memory/policies/",
    "/memory/kinds/descents/laws/": "/memory/laws/",
    "/memory/kinds/on_last_objective/": "/memory/planners/0/",
    "/memory/kinds/on_forecast/": "/memory/planners/1/",
}


def save(path: str | os.PathLike[str], state: Any, *, extra: dict[str, Any] | None = None) -> None:
    """Write a learner's state, with its configuration and a checksum. The file is replaced whole or not at all.

    `extra` holds NumPy arrays and JSON values to keep in the same file; `load_extra` reads them.
    """
    arrays = {name: np.asarray(_stored(node)) for name, node in _named(state)[0].items()}
    values = {}
    for name, value in (extra or {}).items():
        if isinstance(value, np.ndarray | jax.Array):
            arrays[f"extra/{name}"] = np.asarray(value)
        else:
            values[name] = value
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name}: cannot store dtype {array.dtype}, only booleans, integers and floats.")
    try:
        header = {"format": FORMAT, "version": str(VERSION), "config": _config(state), "extra": json.dumps(values)}
    except TypeError as error:
        raise ValueError(f"extra: expected arrays and JSON values ({error}).") from error
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_atomically(Path(path), safetensors.numpy.save(arrays, {**header, "checksum": _checksum(header, arrays)}))


def load(path: str | os.PathLike[str], like: Any) -> Any:
    """Read a state for the learner that gave `like`, as in `load(path, like=learner.init(key))`.

    A file of an older format is migrated.

    Raises:
      ValueError: if the file is cut short, altered, of a newer format, or from another learner or MDP.
    """
    header, arrays = _read(path)
    is_old = int(header["version"]) == 1
    config = migration.upgraded_config(header["config"], _config(like)) if is_old else header["config"]
    if difference := config_difference(config, _config(like)):
        raise ValueError(f"{path}: mismatched configuration, saved by another learner: {difference}.")
    if is_old:
        return migration.upgraded(_filled(migration.as_in_format_1(like), arrays, path), like)
    return _filled(like, arrays, path)


def _filled(like: Any, arrays: dict[str, np.ndarray], path: str | os.PathLike[str]) -> Any:
    nodes, tree = _named(like)
    if odd := sorted(nodes.keys() ^ {name for name in arrays if name.startswith("state")}):
        raise ValueError(f"{path}: mismatched state: only one of the file and `like` has {odd[0]}.")
    for name, node in nodes.items():
        found, expected = arrays[name], jax.eval_shape(_stored, node)
        if (found.shape, found.dtype) != (expected.shape, expected.dtype):
            raise ValueError(
                f"{path}: mismatched state: {name} is {found.dtype}{list(found.shape)}, "
                f"expected {expected.dtype}{list(expected.shape)}."
            )
    return jax.tree.unflatten(tree, [_restored(node, jnp.asarray(arrays[name])) for name, node in nodes.items()])


def load_extra(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `extra` that was saved with a state."""
    header, arrays = _read(path)
    stored = {name.removeprefix("extra/"): array for name, array in arrays.items() if name.startswith("extra/")}
    return json.loads(header["extra"]) | stored


def _is_tuned(node: Any) -> bool:
    return isinstance(node, Tuned)


def _named(state: Any) -> tuple[dict[str, Any], Any]:
    nodes, tree = jax.tree.flatten_with_path(state, is_leaf=_is_tuned)
    return {f"state/{_name(at)}": node for at, node in nodes}, tree


def _name(path: tuple[Any, ...]) -> str:
    name = f"/{jax.tree_util.keystr(path, simple=True, separator='/')}/"
    for own, stored in _STORED_AS.items():
        name = name.replace(own, stored)
    return name[1:-1]


def _stored(node: Any) -> jax.Array:
    if _is_tuned(node):
        return node.unpack()
    return jax.random.key_data(node) if checks.is_key(node) else jnp.asarray(node)


def _restored(like: Any, array: jax.Array) -> Any:
    if _is_tuned(like):
        return like.repack(array)
    return jax.random.wrap_key_data(array, impl=jax.random.key_impl(like)) if checks.is_key(like) else array


def _config(state: Any) -> str:
    return state.config if isinstance(state, State) else json.dumps({"learner": "custom"})


def _checksum(header: dict[str, str], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def _read(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    content = Path(path).read_bytes()
    if len(content) > 8 and content[8:9] != b"{":
        raise ValueError(f"{path}: not a saved state, or corrupt from its first bytes.")
    try:
        arrays = safetensors.numpy.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError) as error:
        problem = "truncated: the file is cut short" if _is_cut(content) else "corrupt: its header was altered"
        raise ValueError(f"{path}: {problem} ({error}).") from error
    if header.get("format") != FORMAT or not header.get("version", "").isdecimal():
        raise ValueError(f"{path}: not a saved state of metacurl-jax, or its header was altered.")
    if int(header["version"]) > VERSION:
        raise ValueError(
            f"{path}: newer format version {header['version']}; this release reads up to {VERSION}. Upgrade."
        )
    if header.pop("checksum", None) != _checksum(header, arrays):
        raise ValueError(f"{path}: corrupt: the checksum does not match, so the file was altered.")
    return header, arrays


def _is_cut(content: bytes) -> bool:
    start = 8 + int.from_bytes(content[:8], "little")
    if len(content) < start:
        return True
    try:
        entries = json.loads(content[8:start]).values()
        return len(content) < start + max(entry.get("data_offsets", [0, 0])[1] for entry in entries)
    except (ValueError, TypeError, AttributeError, IndexError):
        return False
