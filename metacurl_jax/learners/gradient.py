"""Any optax optimiser as a learner, acting on the logits of the policy."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from metacurl_jax.core import sweeps
from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.lanes import flip, lane_values
from metacurl_jax.core.mdp import MDP
from metacurl_jax.estimators import Estimator, empirical
from metacurl_jax.estimators.base import chosen
from metacurl_jax.learners.protocol import Episode, Info, Learner, finite, solo_info
from metacurl_jax.learners.solo import solo_learner


def policy_gradient(
    mdp: MDP, optimizer: optax.GradientTransformation, *, estimator: Estimator | None = None
) -> Learner:
    """One step of `optimizer` per episode on the logits `[N,X,A]`, with the exact gradient under the estimated noise.

    The loss is not convex in the logits, so no regret bound holds. The default estimator is `estimators.empirical()`.
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(f"optimizer: got {type(optimizer).__name__}, expected one such as optax.adam(0.1).")
    optimizer = optax.with_extra_args_support(optimizer)

    def policy_of(logits: Array) -> Array:
        return flip(jax.nn.softmax(logits, where=jnp.broadcast_to(mdp.allowed, logits.shape)))

    def first(uniform: Array) -> dict[str, Any]:
        logits = jnp.zeros(mdp.shape, uniform.dtype)
        strong = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(logits))
        return {"logits": logits, "optimizer": strong}

    def improve(iterate: Any, episode: Episode, age: Array, held: Kernel, updated: Kernel) -> tuple[Array, Any, Info]:
        def loss(logits: Array) -> Array:
            return lane_values(mdp, episode.objective, sweeps.forward(episode.mdp, updated, policy_of(logits)))[0]

        value, gradient = jax.value_and_grad(loss)(iterate["logits"])
        change, inner = optimizer.update(
            _smooth_at_zero(gradient),
            iterate["optimizer"],
            iterate["logits"],
            value=value,
            grad=gradient,
            value_fn=loss,
        )
        stepped = {"logits": iterate["logits"] + change, "optimizer": inner}
        stepped = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), stepped, iterate)
        return policy_of(stepped["logits"]), stepped, solo_info(value, age, 0, finite(gradient))

    return solo_learner(mdp, {"learner": "policy_gradient"}, chosen(estimator, empirical), first, improve)


def _smooth_at_zero(gradient: Array) -> Array:
    """Replace the exact zeros of unreachable states, where Adam's square root has no derivative, by 1e-15."""
    return gradient + jnp.where(jnp.abs(gradient) < 1e-16, 1e-15, 0).astype(gradient.dtype)
