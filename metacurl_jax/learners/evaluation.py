"""What an episode's objective makes of the mixture that was played, and of each expert's advice."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from metacurl_jax.aggregation.fixed_share import Regrets
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.shapes import ByExpert, Flag, Scalar
from metacurl_jax.core.trees import finite
from metacurl_jax.experts.base import Advice
from metacurl_jax.objectives import Objective
from metacurl_jax.offline.problem import Point
from metacurl_jax.offline.scale import mean_costs
from metacurl_jax.pool import Scores, Table, evaluate_blends, single


class Evaluation(NamedTuple):
    """The mixture's loss and gradient (`cost`); and for each group its experts' losses, and their gradients or None."""

    loss: Scalar
    cost: Table
    losses: list[ByExpert]
    gradients: list[Any]


def evaluate(
    mdp: MDP, objective: Objective, mu: Table, advice: list[Advice], with_gradients: list[bool]
) -> tuple[Evaluation, Flag]:
    """The evaluation, and whether it is finite. A sleeping expert's loss is 0."""
    loss, cost = single.value_and_gradient(mdp, objective, mu)
    scores = [own.pool.evaluate(mdp, objective) for own in advice]
    losses = [jnp.where(own.awake, score.losses(), 0) for own, score in zip(advice, scores, strict=True)]
    gradients = [score.gradients() if wanted else None for score, wanted in zip(scores, with_gradients, strict=True)]
    # The scale and the planners square the cost, and mirror descent divides the gradients by the scale.
    squares = jax.tree.map(jnp.square, (cost, gradients))
    return Evaluation(loss, cost, losses, gradients), finite(loss, jnp.concatenate(losses), squares)


def least_cost(advice: list[Advice], scores: list[Scores], played: Point) -> Scalar:
    """What a good policy pays: the least ⟨|gradient|, μ⟩ of the mixture and of the experts that are not in a group.

    A cost far above it is prohibitive, and is left out of the scale. Planners are the first to avoid such a cost.
    """
    alone = ((own.awake[0], score) for own, score in zip(advice, scores, strict=True) if len(own.awake) == 1)
    costs = (jnp.where(awake, score.inner_products(abs(played.cost))[0], jnp.inf) for awake, score in alone)
    return functools.reduce(jnp.minimum, costs, played.gross_cost())


def regrets_of(losses: ByExpert, scores: list[Scores], played: Point) -> Regrets:
    centred = played.cost - mean_costs(played)
    linearised = jnp.concatenate([own.inner_products(centred) for own in scores])
    return Regrets(losses - played.value, linearised, lambda weights: evaluate_blends(scores, weights) - played.value)
