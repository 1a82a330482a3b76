"""Ridge regression that finds a penalty for each feature."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.arithmetic import reciprocal
from metacurl_jax.core.modules import Module
from metacurl_jax.forecasting.inverse import positive_inverse
from metacurl_jax.pool import small

# Added to each penalty: a share of its feature's sum of squares, and a constant. They keep float32 from failing on
# features that repeat one another.
_LEAST_SHARE, _LEAST_PENALTY = 1e-4, 1e-6


class Ridge(Module):
    """w = (XᵀX + Λ)⁻¹ Xᵀy, with a diagonal Λ from automatic relevance determination (MacKay, 1992).

    Weight f has a Gaussian prior of variance v_f, so λ_f = noise / v_f. Each episode takes one step of

        v_f ← (w_f² + a · prior_f) / (γ_f + a),    γ_f = 1 - λ_f · [(XᵀX + Λ)⁻¹]_ff

    A feature that explains nothing gets a small variance, and then costs almost nothing.

    Attributes:
      prior_weight: a, the observed weights that the first guess of a variance is worth.
    """

    prior_weight: float = 1.0

    def invert(
        self, gram: Float[Array, "*B F F+Q"], penalties: Float[Array, "*#B F"], mean: Float[Array, " F"] | None = None
    ) -> tuple[Float[Array, "*B F F+Q"], Float[Array, "*B F"]]:
        """(XᵀX + Λ)⁻¹, and γ: how far the data decide each weight, from 0 to 1.

        If Xᵀy follows XᵀX as one more column, then w follows the inverse. It is shrunk towards `mean`.
        """
        prior = jnp.eye(gram.shape[-2], gram.shape[-1], dtype=gram.dtype)
        prior = prior if mean is None else jnp.where(np.arange(len(mean) + 1)[None] < len(mean), prior, mean[:, None])
        penalties = small.held(penalties + _LEAST_SHARE * diagonal(gram) + _LEAST_PENALTY)
        inverse = positive_inverse(gram + penalties[..., None] * jnp.broadcast_to(prior, gram.shape))
        # Not clipped at 0. For a feature that is still 0, rounding would then decide the derivative.
        return inverse, 1 - penalties * diagonal(inverse)

    def variances(self, squares: Array, decided: Array, prior: Array | float) -> Array:
        """The next v, from w² and γ."""
        return (squares + self.prior_weight * prior) * reciprocal(decided + self.prior_weight)


def diagonal(matrices: Float[Array, "*B F F+Q"]) -> Float[Array, "*B F"]:
    """A strided slice, which unlike `jnp.diagonal` needs no gather."""
    return lax.slice_in_dim(matrices.reshape(*matrices.shape[:-2], -1), 0, None, matrices.shape[-1] + 1, -1)
