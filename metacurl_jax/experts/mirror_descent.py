"""Experts that take one mirror step in each episode."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import ByExpert, Scalar
from metacurl_jax.experts.base import Advice, ExpertGroup, Feedback, GroupUpdate
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.scale import actions_matter
from metacurl_jax.pool import Kernel, Pool


class MirrorDescent(ExpertGroup):
    """Online mirror descent at a geometric grid of step sizes, from fast to slow, for a noisy or hostile objective.

    Each expert takes the step of Greedy MD-CURL (Moreno et al., 2024), with the step size η / the objective's scale:

        μ' = argmin (η / scale) · ⟨∇F(μ), ·⟩ + Γ(·, μ)

    Attributes:
      prior: the first weight of them all.
      count: the number of experts. The slower one is, the longer the memory of the scale that it uses.
      max_rate: the largest η. Its step is nearly a best response to the last gradient.
      min_rate, delay: the smallest η at episode t is min_rate / √(t + delay). That order makes the regret against a
        fixed policy sublinear. The delay keeps the grid wide from the first episode.
      pull: before its step, an expert moves a share pull × η of the way to the policy played. This replaces the
        paper's restarts, so that a slow expert need not start again alone.
      smoothing: the share of the uniform policy that keeps every action alive. An expert with η < 1 takes η² of it,
        since more would outweigh its steps.
    """

    prior: float = 0.004
    count: int = eqx.field(static=True, default=8)
    max_rate: float = 8.0
    min_rate: float = 0.5
    delay: float = 3.0
    pull: float = 0.02
    smoothing: float = 1e-3

    reads_gradients: ClassVar[bool] = True

    def __check_init__(self) -> None:
        checks.check_count("count", self.count)
        for name in ("max_rate", "min_rate", "smoothing"):
            checks.check_scalar(name, getattr(self, name), positive=True)

    @property
    def size(self) -> int:
        return self.count

    def init_group(self, mdp: MDP, kernel: Kernel, forecast: Objective | None, schema: Schema) -> Pool:
        return Pool.uniform(mdp, self.count).under(mdp, kernel)

    def advise(self, state: Pool) -> Advice:
        return Advice(state, jnp.ones(self.count, bool))

    def update_group(self, state: Pool, gradients: Any, feedback: Feedback) -> GroupUpdate:
        etas, scales, played = self._grid(feedback.episodes), feedback.scale.means, feedback.played
        if len(scales) != self.count:
            scales = scales[np.linspace(0, len(scales) - 1, self.count).round().astype(np.int32)]
        known, smoothing = feedback.tick.known, self.smoothing * jnp.minimum(etas**2, 1)
        matters = known & actions_matter(scales)
        rates = jnp.where(matters, etas / jnp.where(matters, scales, 1), 0)
        # The step cannot overflow, since the gradients' squares are finite and the scale has a floor.
        pool = state.towards(played.policy, jnp.where(known, jnp.minimum(self.pull * etas, 1), 0)).step(
            played.mdp, feedback.kernel, gradients, feedback.scale.clipping * rates, smoothing, wanted=known
        )
        return GroupUpdate(pool.under(feedback.mdp, feedback.kernel), rates, jnp.ones((), bool))

    def _grid(self, episodes: Scalar) -> ByExpert:
        span = self.max_rate / self.min_rate * jnp.sqrt(episodes + self.delay)
        return self.max_rate * span ** -np.linspace(0, 1, self.count, dtype=episodes.dtype)
