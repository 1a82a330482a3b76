"""An objective that a traced flag can turn off, whatever it holds."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.shapes import Flag
from metacurl_jax.objectives.algebra import Objective, values_of
from metacurl_jax.pool.terms import Mus, Values


def gated(objective: Objective, is_open: Flag) -> Objective:
    """The objective if `is_open`. Otherwise its value and all its derivatives are exactly 0, even if it holds NaN."""
    return Objective(_gated, objective, is_open)


def _gated(objective: Objective, is_open: Flag, mu: Mus) -> Values:
    def held(leaf: Any) -> Any:
        """Reverse mode multiplies the result's 0 by each NaN, so the inputs are masked too. No value changes."""
        is_moving = isinstance(leaf, jax.core.Tracer) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return jnp.where(is_open, leaf, lax.stop_gradient(leaf)) if is_moving else leaf

    return jnp.where(is_open, values_of(*jax.tree.map(held, (objective, mu))), 0)
