"""Files of formats 1 and 2, as today's states. A state may lie at any depth inside another, and may have batch axes."""

import os
from typing import Any

import numpy as np

from metacurl_jax.runs.migration.format2 import with_forecasters
from metacurl_jax.runs.migration.growth import as_stored, grown, grown_config, is_whole
from metacurl_jax.runs.migration.names import renamed_arrays

__all__ = ["as_stored", "grown", "grown_config", "is_whole", "todays_arrays"]


def todays_arrays(
    arrays: dict[str, np.ndarray], nodes: dict[str, Any], path: str | os.PathLike[str]
) -> dict[str, np.ndarray]:
    """An older file's arrays, for the `nodes` of today's state by name. The caller checks that they fit."""
    try:
        arrays = with_forecasters(arrays)
    except KeyError as error:
        raise ValueError(f"{path}: mismatched state: the file has no {error.args[0]}.") from error
    unknown = (name for name in nodes if name.endswith(("/mdp_checksum", "/memory/sample")))
    return {name: np.zeros(nodes[name].shape, nodes[name].dtype) for name in unknown} | renamed_arrays(arrays, nodes)
