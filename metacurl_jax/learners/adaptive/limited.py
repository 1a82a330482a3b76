"""The adaptive learner under limits.

Its experts learn, and are weighed, on the augmented Lagrangian, whose prices rise where their mixture is over a limit.
That brings the mixture close to the limits. An anchor takes it the rest of the way, in every episode.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import ArrayTree, Count, Counts, Policies, Scalar, StateLaws
from metacurl_jax.core.trees import finite
from metacurl_jax.learners.adaptive.composition import Adaptive, Composition
from metacurl_jax.learners.adaptive.scale import MEMORIES
from metacurl_jax.learners.episode import Episode, Info, Outlook, Pooled
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.outcomes import averaged
from metacurl_jax.offline.anchor import Anchor, no_anchor, renewed, within
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Multipliers, Prices, Relaxation
from metacurl_jax.offline.scale import cost_scale
from metacurl_jax.pool import Table, single

# The prices' firmness, in units of how much one step's action matters. A larger one would leave the planners, which
# have few steps an episode, too stiff a problem.
_FIRMNESS = 1.0


class Kept(NamedTuple):
    """The memory of the learner inside, the policy that it proposed, and what keeps that within the limits.

    Attributes:
      laws: the state laws of the policy that is played instead.
      scale: the running size of the objectives, without the limits' terms.
    """

    inner: Adaptive
    proposed: Table
    laws: StateLaws
    anchor: Anchor
    prices: Prices
    scale: Scalar


class WithinLimits(Pooled[Kept]):
    inner: Composition
    limits: tuple[Objective, ...]

    def kept_limits(self) -> tuple[Objective, ...]:
        return self.limits

    def start(self, key: Array, first: Outlook) -> tuple[Table, Kept]:
        proposed, inner = self.inner.start(key, first)
        limits, zero = self._limits(first.mdp, inner), jnp.zeros((), proposed.dtype)
        return self._kept(
            first.mdp, limits, inner, proposed, no_anchor(first.mdp, limits), limits.blank(zero).prices, zero
        )

    def step(self, old: Kept, episode: Episode) -> tuple[Table, Kept, Info]:
        mdp, objective, upcoming = episode.mdp, episode.objective, episode.upcoming
        problem, limits = (
            Problem(mdp, self.estimate.kernel(old.inner.estimator), objective),
            self._limits(mdp, old.inner),
        )
        point = problem.at(old.proposed)
        memory = jnp.minimum(episode.number + 1, MEMORIES[0]).astype(old.scale.dtype)
        scale = old.scale + (cost_scale(problem, point).size - old.scale) / memory
        firm = _FIRMNESS * scale / mdp.horizon**0.5
        prices = limits.prices(limits.residuals(point.mu), Multipliers(old.prices, firm))

        penalty = limits.lagrangian(Multipliers(prices, firm))
        upcoming = upcoming._replace(forecast=upcoming.forecast and upcoming.forecast + penalty)
        priced = episode._replace(played=old.proposed, objective=objective + penalty, upcoming=upcoming)
        proposed, inner, info = self.inner.step(old.inner, priced._replace(penalty=penalty))
        loss = single.value(mdp, objective, single.joint(mdp, old.laws, episode.played))
        info = info._replace(loss=loss, skipped=info.skipped | ~finite(info.loss, scale))
        return *self._kept(upcoming.mdp, self._limits(mdp, inner), inner, proposed, old.anchor, prices, scale), info

    def seen(self, memory: Kept) -> ArrayTree:
        return memory.inner.estimator

    def absorbed(self, memory: Kept, counts: Counts, context: Count) -> ArrayTree:
        return self.inner.absorbed(memory.inner, counts, context)

    def labelled(self, memory: Kept, context: Count) -> Kept:
        return memory._replace(inner=self.inner.labelled(memory.inner, context))

    def contexts(self) -> int:
        return self.inner.contexts()

    def experts(self, memory: Kept) -> Policies:
        return self.inner.experts(memory.inner)

    def _limits(self, mdp: MDP, inner: Adaptive) -> Relaxation:
        noise = self.estimate.noise(inner.estimator)
        return Relaxation.of_limits(mdp, [averaged(limit, mdp, noise) for limit in self.limits], mdp.initial.dtype)

    def _kept(
        self,
        mdp: MDP,
        limits: Relaxation,
        inner: Adaptive,
        proposed: Table,
        anchor: Anchor,
        prices: Prices,
        scale: Scalar,
    ) -> tuple[Table, Kept]:
        kernel = self.estimate.kernel(inner.estimator)
        anchor = renewed(mdp, kernel, limits, anchor)
        policy, laws = within(mdp, kernel, limits, anchor, proposed, single.joint(mdp, inner.mixed_laws, proposed))
        return policy, Kept(inner, proposed, laws, anchor, prices, scale)
