"""The inputs of many episodes, checked against the learner that is to play them."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_contexts, checked_covariates, checked_noise, episodes_in, rows_agree
from metacurl_jax.core.mdp import MDP, identity_of
from metacurl_jax.core.mixed import as_arrays, as_users_give, is_by_kind
from metacurl_jax.estimators.base import UNLEARNABLE
from metacurl_jax.learners.learner import explores, observations_of, runner_of, schema_of
from metacurl_jax.objectives import Objective
from metacurl_jax.policies.rollout import Trajectory
from metacurl_jax.runs.stacks import checked_objectives, checked_stack


class Inputs(NamedTuple):
    objectives: Objective
    observed: Any  # An array, a `Trajectory`, or in a closed loop the episodes' numbers.
    noise: Float[Array, "T ... E"] | None
    forecasts: Objective | None
    initials: Float[Array, "T X ..."] | None
    contexts: Int[Array, " T"] | None
    covariates: Float[Array, "T ... D"] | None

    @property
    def episodes(self) -> int:
        return len(jax.tree.leaves(self.observed)[0])

    def ahead(self) -> dict[str, Any]:
        """Those given of the inputs that are known before an episode, by the names that `update` has for them."""
        named = zip(("forecast", "initial", "context", "covariates"), self[3:], strict=True)
        return {name: own for name, own in named if own is not None}


def observed_as_given(learner: Any, observed: Any) -> Any:
    """One episode's, for a user's own learner."""
    return observed if isinstance(observed, Trajectory) else as_users_give(getattr(learner, "mdp", None), observed)


def as_observed(mdp: MDP | None, observed: Any) -> Any:
    """An array, a `Trajectory` of arrays, or a mixed fleet's tuple of them."""
    if not isinstance(observed, Trajectory):
        return as_arrays(mdp, "observed", observed)
    return Trajectory(*(part if part is None else checks.as_array("observed", part) for part in observed))  # type: ignore[arg-type]


def checked_inputs(
    learner: Any,
    objectives: Any,
    observed: Any,
    noise: Any,
    forecasts: Any = None,
    initials: Any = None,
    contexts: Any = None,
    covariates: Any = None,
) -> Inputs:
    if not all(hasattr(learner, name) for name in ("init", "policy", "update")):
        raise ValueError(
            f"learner: got {type(learner).__name__}, expected an object with init, policy and update. "
            "For an algorithm, use learners.build(mdp, algorithm)."
        )
    mdp = getattr(learner, "mdp", None)
    observed = as_observed(mdp, observed)
    if mdp is not None and is_by_kind(mdp, observed):
        observed = observations_of(learner).check(mdp, observed, episodes_in(observed))
    paths = isinstance(observed, Trajectory)
    shape = observed.actions.shape if paths else observed.shape
    if len(shape) not in ((2, 3, 5) if explores(learner) else (2, 3)) or shape[0] == 0:
        expected = (
            "[T,N] or [T,M,N] actions, or counts [T,N,X,A,X]," if paths or explores(learner) else "[T,N] or [T,N,E]"
        )
        raise ValueError(f"observed: got shape {list(shape)}, expected {expected} with T at least 1.")
    episodes = shape[0]
    if mdp is not None and (runner_of(learner) or not paths):
        observed = observations_of(learner).check(mdp, observed, episodes)
    if noise is not None:
        if mdp is None:
            raise ValueError("noise: true losses need the dynamics. Build the learner as Learner(..., mdp=mdp).")
        noise = checked_noise(mdp, noise, episodes)
        check_learnable(learner, mdp, noise)
        if explores(learner) and noise.ndim < 4:
            raise ValueError(
                "noise: this learner does not know which successor an outcome leads to. Give kernels [T,X,A,E] over "
                "the successors in learner.mdp.next_state, or use simulate."
            )
    ahead = checked_upcoming(learner, episodes, forecasts, initials, contexts, covariates)
    return Inputs(checked_objectives("objectives", objectives, episodes), observed, noise, *ahead)


def can_learn(learner: Any, mdp: MDP, noise: Any) -> Any:
    """Whether this true law of one episode is of a kind that the learner can estimate."""
    runner = runner_of(learner)
    return noise.ndim < 3 or runner is None or not runner.learns_one_law or rows_agree(mdp, noise)


def check_learnable(learner: Any, mdp: MDP, noise: Any) -> None:
    """Of a stack of laws. Where they are traced, the losses are NaN instead."""
    if noise.ndim > 3 and checks.is_concrete(identity_of(mdp, exact=True), noise):
        for episode, law in enumerate(np.asarray(noise)):
            if not can_learn(learner, mdp, law):
                raise ValueError(f"noise: in episode {episode} it {UNLEARNABLE}")


def checked_upcoming(
    learner: Any, episodes: int, forecasts: Any, initials: Any, contexts: Any, covariates: Any
) -> tuple[Any, Any, Any, Any]:
    mdp, schema = getattr(learner, "mdp", None), schema_of(learner)
    if forecasts is not None:
        forecasts = checked_objectives("forecasts", forecasts, episodes, episodes + 1)
    if initials is not None:
        initials = checked_stack(
            "initials",
            checks.as_probabilities("initials", initials, 1 if mdp is None else mdp.initial.ndim),
            episodes,
            episodes + 1,
        )
        if mdp is not None:
            checks.check_shape("initials", initials, {"[T,...]": (*initials.shape[:1], *mdp.initial.shape)})
            checks.check_probabilities("initials", initials, mdp.initial.ndim)
    if contexts is not None:
        contexts = checked_contexts("contexts", contexts, schema.labels if schema else None, axes=1)
        checks.check_shape("contexts", contexts, {"[T]": (episodes,), "[T+1]": (episodes + 1,)})
    if covariates is not None:
        covariates = checked_covariates(mdp, covariates, schema, episodes)
    return forecasts, initials, contexts, covariates
