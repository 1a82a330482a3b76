"""Experts that take one mirror step in each episode, at a ladder of rates. They serve a noisy or hostile objective."""

import jax.numpy as jnp
import numpy as np

from metacurl_jax.core.shapes import ByExpert, Scalar
from metacurl_jax.learners.adaptive.kind import Kind, Learned, Lesson, Offer
from metacurl_jax.learners.adaptive.scale import MEMORIES
from metacurl_jax.learners.episode import Outlook
from metacurl_jax.offline.scale import is_felt
from metacurl_jax.pool import Kernel, Pool, Scores

# A *speed* is a rate times the objective's scale. The fastest all but answers the last gradient alone.
_FASTEST = 8
# The slowest is 1 / (2√t), the order that makes regret against a fixed policy sublinear. It starts as if this many
# episodes had gone by, so that the ladder is wide from the first.
_SLOWEST, _HEAD_START = 0.5, 3
# An expert moves its speed over this of the way to the policy played. This soft restart spares a slow one from
# starting again alone.
_DRIFT = 50
# The share of the uniform policy that keeps every action alive. Slow experts take less: it would outweigh their steps.
_SMOOTHING = 1e-3


class Descents(Kind[Pool]):
    """From fast to slow. Each sets its rate against the scale over a memory of its own."""

    size = len(MEMORIES)

    def footprint(self) -> int:
        return 2 * self.size  # Their gradients are held while they are scored.

    def start(self, first: Outlook, kernel: Kernel) -> Pool:
        return Pool.uniform(first.mdp, self.size).under(first.mdp, kernel)

    def offer(self, memory: Pool) -> Offer:
        return Offer(memory, jnp.ones(self.size, bool))

    def learn(self, memory: Pool, scores: Scores, lesson: Lesson) -> Learned[Pool]:
        episode, count, kernel, (scales, taming) = lesson.episode, lesson.episodes, lesson.kernel, lesson.scale
        speeds, gradients = self._speeds(count), scores.gradients()
        rates = jnp.where(is_felt(scales), speeds / jnp.where(is_felt(scales), scales, 1), 0)
        pool = memory.towards(episode.played, speeds / _DRIFT)
        pool = pool.step(episode.mdp, kernel, gradients, taming * rates, _SMOOTHING * jnp.minimum(speeds**2, 1))
        # A gradient that is not finite shows in the mixture. Reading it here would keep the step from overwriting it.
        return Learned(pool.under(episode.upcoming.mdp, kernel), rates, jnp.ones((), bool))

    def _speeds(self, count: Scalar) -> ByExpert:
        """A geometric ladder."""
        span = _FASTEST / _SLOWEST * jnp.sqrt(count + _HEAD_START)
        return _FASTEST * span ** -np.linspace(0, 1, self.size, dtype=count.dtype)
