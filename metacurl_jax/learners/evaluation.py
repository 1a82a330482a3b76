"""What an episode's objective makes of the mixture that was played, and of each expert's advice."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from metacurl_jax.aggregation.fixed_share import ByRule, Regrets
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import Flag, Scalar
from metacurl_jax.core.trees import finite
from metacurl_jax.experts.base import Advice
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.problem import Point
from metacurl_jax.offline.scale import mean_costs
from metacurl_jax.pool import Scores, Table, evaluate_blends, single


class Evaluation(NamedTuple):
    """All that an ensemble learns from.

    Attributes:
      played: the mixture, with its loss and gradient.
      regrets: a sleeping expert's loss counts as 0.
      least_cost: what a good policy pays. A cost far above it is prohibitive, and is left out of the scale.
      gradients: for each group those at its advice, or None.
    """

    played: Point
    regrets: Regrets
    least_cost: Scalar
    gradients: list[Any]


def evaluate(
    mdp: MDP, objective: Objective, policy: Table, mu: Table, advice: list[Advice], wanted: list[bool], blends: ByRule
) -> tuple[Evaluation, Flag]:
    """The evaluation, and whether it is finite. Gradients are `wanted` of some groups; `blends` are other weights."""
    played = Point(policy, mu, *single.value_and_gradient(mdp, objective, mu))
    scores, centred = [own.pool.evaluate(mdp, objective) for own in advice], played.cost - mean_costs(played)
    pairs = list(zip(advice, scores, strict=True))
    losses = jnp.concatenate([jnp.where(own.awake, score.losses(), 0) for own, score in pairs])
    linearised = jnp.concatenate([score.inner_products(centred) for score in scores])
    regrets = Regrets(losses - played.value, linearised, evaluate_blends(scores, blends) - played.value)
    least = _least_cost(pairs, played)
    # The gradients are 0 unless all that is finite. So they come last, and can take the memory of the occupancies.
    is_finite = finite(jnp.hstack([*regrets, least]))
    gradients = [score.gradients(is_finite) if own else None for score, own in zip(scores, wanted, strict=True)]
    # The scale and the planners square the cost, and mirror descent divides the gradients by the scale.
    is_finite &= finite(jax.tree.map(jnp.square, (played.cost, gradients)))
    return Evaluation(played, regrets, least, gradients), is_finite


def _least_cost(pairs: list[tuple[Advice, Scores]], played: Point) -> Scalar:
    """The least ⟨|gradient|, μ⟩ of the mixture and of the lone experts. Planners are the first to avoid a huge cost."""
    alone = ((own.awake[0], score) for own, score in pairs if len(own.awake) == 1)
    costs = (jnp.where(awake, score.inner_products(abs(played.cost))[0], jnp.inf) for awake, score in alone)
    return functools.reduce(jnp.minimum, costs, played.gross_cost())
