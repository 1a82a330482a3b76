"""MetaCURL as the paper gives it (its Algorithm 1)."""

import math
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.aggregation.sleeping import ASLEEP, admit, reweight
from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_setting
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import ByExpert, Policies, StateLaws
from metacurl_jax.core.trees import finite
from metacurl_jax.estimators import AbstractEstimator, paper
from metacurl_jax.estimators.base import checked_estimator
from metacurl_jax.estimators.by_kind import prepared
from metacurl_jax.learners.algorithm import Algorithm, Episode, Info, Upcoming
from metacurl_jax.learners.black_boxes import AbstractBoxes, Ages, BlackBoxes, GreedyBoxes, checked_rates
from metacurl_jax.learners.learner import Learner, build
from metacurl_jax.learners.memory import MEMORY_LIMIT, check_pool_fits
from metacurl_jax.pool import Pool, Table, single


def metacurl(
    mdp: MDP,
    episodes: int,
    pool: str = "geometric",
    rates: Any = None,
    eta: Any = None,
    loss_range: Any = None,
    estimator: AbstractEstimator | None = None,
    base: Any = None,
    *,
    memory_limit: float = MEMORY_LIMIT,
) -> Learner:
    """Sleeping exponential weights over copies of a black box, one for each start time and rate.

    This is Algorithm 1 of Moreno et al. (2024, arXiv:2405.19807), as a preset of `learners.MetaCURL`. It plays
    μ = Σ_k v_k · μ_k, and updates v' ∝ v · exp(-eta · F(μ_k)). At episode t new copies get a total weight of 1/t.
    Experts are mixed and scored under one shared estimate of the noise. Each learns under its own.

    >>> learner = mc.metacurl(mc.MDP(np.zeros((1, 2, 1), int), [1.0], horizon=1), episodes=4)
    >>> state, info = learner.update(learner.init(jax.random.key(0)), mc.objectives.linear([[1.0, 0.0]]), [0])
    >>> float(info.loss), info.weights.shape  # Three start times and two rates.
    (0.5, (6,))

    Args:
      mdp: the dynamics.
      episodes: the T that sizes the pool and the defaults. The learner goes on past it, reusing its slots.
      pool: "geometric" keeps O(log T) start times, and "full" all T.
      rates: the grid Λ. By default 2^-j for j = 0 … ⌈log₂(T)/2⌉.
      eta: the rate of the weights. By default `√(8 ln(T·|Λ|) / T) / loss_range`.
      loss_range: the width of the range of the objectives. By default N.
      estimator: the shared estimate. By default `estimators.paper()`.
      base: the black box, by default Greedy MD-CURL. A function `(mdp, rate) -> learner`; a function from a rate to
        a learner or an optax optimiser, such as `optax.adam`; or an optimiser, whose steps the rate then multiplies.
      memory_limit: in bytes. A pool that needs more is refused.
    """
    schedule = Schedule(pool, episodes)
    rates = checked_rates(2.0 ** -np.arange(math.ceil(math.log2(episodes) / 2) + 1) if rates is None else rates)
    remedy = 'Use pool="geometric"' if pool == "full" else "Use fewer rates or adaptive_metacurl"
    check_pool_fits(mdp, schedule.slots * len(rates), memory_limit, remedy)
    width = checks.check_scalar("loss_range", mdp.horizon if loss_range is None else loss_range, positive=True)
    eta = math.sqrt(8 * math.log(schedule.episodes * len(rates)) / schedule.episodes) / width if eta is None else eta
    boxes = GreedyBoxes(rates) if base is None else BlackBoxes(rates, base)
    return build(mdp, MetaCURL(boxes, schedule, eta, checked_estimator(estimator, paper())))


class MetaState(NamedTuple):
    """All that is carried into an episode.

    Attributes:
      boxes: the black boxes' own states.
      experts: their policies, with the state laws of those under the shared estimate.
      mixed_laws: the state laws of their mixture.
      ages: each start time's episodes, the coming one included; 0 for an empty slot.
    """

    boxes: Any
    experts: Pool
    mixed_laws: StateLaws
    log_weights: ByExpert
    ages: Ages
    estimator: Any


class MetaCURL(Algorithm):
    """Algorithm 1 of Moreno et al. (2024). Its comments give the paper's line numbers; lines 9 to 15 are the caller's.

    Attributes:
      boxes: `GreedyBoxes` or `BlackBoxes`, with their grid of rates.
      schedule: when copies start, and in which slots.
      eta: the rate of the exponential weights.
      estimator: the shared estimate of the noise.
    """

    boxes: AbstractBoxes
    schedule: Schedule = eqx.field(static=True)
    eta: Any
    estimator: AbstractEstimator = eqx.field(default_factory=paper)

    name: ClassVar[str] = "metacurl"
    has_pool: ClassVar[bool] = True

    def init(self, key: Array, first: Upcoming) -> tuple[Table, MetaState]:
        boxes, (boxes_key, estimator_key) = self.boxes, jax.random.split(key)
        # 2. With no data, the estimate is uniform over the states.
        estimator_state = self.estimator.init(boxes.mdp, estimator_key)
        kernel = self.estimator.kernel(boxes.mdp, estimator_state)
        kernel = kernel if self.estimator.informed else kernel.uniform_where(True)
        # 4, 5. The first instances take all the weight, and give their policies.
        starting = self.schedule.starting(0)
        log_weights = admit(jnp.full_like(boxes.expert_rates, ASLEEP), boxes.by_expert(starting), 1.0)
        own, experts = boxes.init(boxes_key, first)
        # 6 to 8.
        experts, (policy, laws) = experts.mix(first.mdp, kernel, jnp.exp(log_weights))
        return policy, MetaState(own, experts, laws, log_weights, starting.astype(jnp.int32), estimator_state)

    def update(self, state: MetaState, episode: Episode) -> tuple[Table, MetaState, Info]:
        boxes, mdp, objective = self.boxes, episode.mdp, episode.objective
        # 16. The experts' losses and the learner's own, under the estimate that they were mixed with.
        losses = state.experts.evaluate(mdp, objective).losses()
        loss = single.value(mdp, objective, single.joint(mdp, state.mixed_laws, episode.policy))
        # 17. Exponential weights.
        log_weights = reweight(state.log_weights, losses, self.eta, own_loss=loss)
        # 18. The estimate has absorbed the episode's noise.
        kernel = self.estimator.kernel(boxes.mdp, episode.estimator_state)

        # 3. On to the next episode, which the paper counts from 1.
        t = episode.number + 2
        # 4. An instance starts at each rate, and together they get a weight of 1/t.
        starting = self.schedule.starting(t - 1)
        log_weights = admit(log_weights, boxes.by_expert(starting), 1 / t.astype(log_weights.dtype))
        ages = jnp.where(starting, 1, state.ages + (state.ages > 0))
        # 5. Every instance gives its policy.
        own, experts = boxes.update(state.boxes, state.experts, episode, state.ages, starting | (state.ages == 0))
        # 6 to 8. Their occupancies under the estimate, the weighted sum of those, and the policy that gives it.
        experts, (policy, laws) = experts.mix(episode.upcoming.mdp, kernel, jnp.exp(log_weights))

        info = Info(loss, jnp.exp(state.log_weights), boxes.by_expert(state.ages), boxes.expert_rates, ~finite(losses))
        return policy, MetaState(own, experts, laws, log_weights, ages, episode.estimator_state), info

    def prepare(self, mdp: MDP) -> Self:
        estimator = prepared(self.estimator, mdp, self.schedule)
        # Counts per step cannot describe a noise that depends on the state, so the experts are given such a kernel.
        by_row = estimator.informed and estimator.estimate(mdp, ()).ndim == 4
        boxes = self.boxes.prepare(mdp, self.schedule.slots, estimator if by_row else None)
        return with_fields(self, boxes=boxes, eta=checked_setting(mdp, "eta", self.eta), estimator=estimator)

    def settings(self) -> dict[str, Any]:
        settings = {"episodes": self.schedule.episodes, "pool": self.schedule.pool, "rates": self.boxes.rates}
        base = {"base": self.boxes.base} if isinstance(self.boxes, BlackBoxes) else {}
        return settings | {"eta": self.eta, "estimator": self.estimator} | base

    def config(self, mdp: MDP) -> dict[str, str]:
        base = "custom" if isinstance(self.boxes, BlackBoxes) else "built-in"
        return super().config(mdp) | {"episodes": str(self.schedule.episodes), "base": base}

    def with_start(self, state: MetaState, mdp: MDP, policy: Table) -> MetaState:
        kernel = self.estimator.kernel(self.boxes.mdp, state.estimator)
        return state._replace(
            experts=state.experts.under(mdp, kernel), mixed_laws=single.state_laws(mdp, kernel, policy)
        )

    def expert_policies(self, state: MetaState) -> Policies:
        return state.experts.policies()
