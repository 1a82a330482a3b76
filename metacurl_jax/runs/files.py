"""Safetensors files with a version and a checksum, as `docs/state.md` describes them. It imports no learner."""

import hashlib
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import safetensors
import safetensors.numpy

from metacurl_jax.core.host import write_atomically

FORMAT = "metacurl-jax state"
VERSION = 3
# How a value that was no JAX array comes back, by the name that the file gives its type.
TYPES: dict[str, Callable[[np.ndarray], Any]] = {
    "numpy array": np.array,
    "numpy scalar": lambda array: array[()],
    "python": np.ndarray.item,
}


def write(
    path: str | os.PathLike[str],
    extra: dict[str, Any],
    arrays: dict[str, np.ndarray] | None = None,
    types: dict[str, str] | None = None,
    configs: dict[str, Any] | None = None,
) -> None:
    """Keep `extra`; and a state's `arrays`, the `types` of those that were no JAX array, and its `configs`."""
    arrays, types, configs, values = dict(arrays or {}), dict(types or {}), configs or {}, {}
    for name, value in extra.items():
        if isinstance(value, np.ndarray | jax.Array | np.number | np.bool_):
            arrays[f"extra/{name}"] = np.asarray(value)
            types |= {f"extra/{name}": "numpy scalar"} if isinstance(value, np.generic) else {}
        else:
            values[name] = value
    for name, array in arrays.items():
        if array.dtype.kind not in "biuf":
            raise ValueError(f"{name}: cannot store dtype {array.dtype}, only booleans, integers and floats.")
    header = {"format": FORMAT, "version": str(VERSION), "configs": json.dumps(configs), "types": json.dumps(types)}
    try:
        header["extra"] = json.dumps(values)
    except TypeError as error:
        raise ValueError(f"extra: expected arrays and JSON values ({error}).") from error
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    write_atomically(Path(path), safetensors.numpy.save(arrays, {**header, "checksum": _checksum(header, arrays)}))


def load_extra(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `extra` that was saved with a state."""
    header, arrays = read(path)
    types, extra = json.loads(header.get("types", "{}")), json.loads(header["extra"])
    for name, array in arrays.items():
        if name.startswith("extra/"):
            extra[name.removeprefix("extra/")] = TYPES[types[name]](array) if name in types else array
    return extra


def _checksum(header: dict[str, str], arrays: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(json.dumps([name, array.dtype.name, array.shape]).encode())
        digest.update(array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes())
    return digest.hexdigest()


def read(path: str | os.PathLike[str]) -> tuple[dict[str, str], dict[str, np.ndarray]]:
    """The header and the arrays of a file that is whole."""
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
