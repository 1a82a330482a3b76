"""A built-in learner's functions as users call them: they check their inputs, and enter `jit`."""

import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import checkify

from metacurl_jax.core import checks, compiling, modules
from metacurl_jax.core.context import Context
from metacurl_jax.core.fingerprints import fingerprint
from metacurl_jax.core.inputs import NOISE, ObservationFormat, checked_contexts, checked_covariates
from metacurl_jax.core.mdp import has_laws_by_row
from metacurl_jax.core.mixed import MixedFleet, as_users_give
from metacurl_jax.core.modules import Filtered
from metacurl_jax.core.shapes import Count, Flag, Noise, Policies, Policy
from metacurl_jax.core.trees import nan_unless
from metacurl_jax.estimators.base import UNLEARNABLE
from metacurl_jax.learners.agent import Agent, Arrival, Given, Skips
from metacurl_jax.learners.algorithm import Info
from metacurl_jax.learners.state import State, config_difference, dynamics_difference
from metacurl_jax.objectives import Objective, state_cost
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.policies.rollout import Trajectory
from metacurl_jax.pool import Table, batchable

# The parts of a configuration that decide whether `update` takes a state. Rates and the like may differ.
_IDENTITY = (
    "learner",
    "mdp shape",
    "mdp dynamics",
    "constraints",
    "contexts",
    "covariates",
    "cyclic",
    "delay",
    "experts",
    "stationary",
    "support",
    "window",
)


def _init(key: Array, given: Given, agent: Filtered) -> State:
    return agent.whole().init(key, given)


def _update(state: State, arrival: Arrival, given: Given, agent: Filtered) -> tuple[State, Info, Skips]:
    return agent.whole().update(state, arrival, given)


def _horizon(state: State) -> int:
    return len(state.policy)


# The agent is an argument, so JAX compiles these once for each structure and shape.
_jitted_init, _jitted_update = compiling.jit(_init), batchable(_update, _horizon)


class Runner:
    """The functions of one `Agent`. If it is `strict`, a skipped episode is an error."""

    def __init__(self, agent: Agent, strict: bool = False) -> None:
        self.agent, self.strict = agent, strict

    def __reduce__(self) -> tuple[Any, ...]:
        return Runner, (self.agent, self.strict)

    def __repr__(self) -> str:
        text = modules.show_call(self.agent.algorithm.name, self.agent.algorithm.settings(), self.agent.mdp)
        return f"checked({text})" if self.strict else text

    def init(
        self, key: Array, forecast: Any = None, initial: Any = None, context: Any = None, covariates: Any = None
    ) -> State:
        state = self._jitted[0](key, self._checked_given(forecast, initial, context, covariates))
        if forecast is not None and checks.is_concrete(state.episode) and state.episode < 0:
            raise ValueError("forecast: its value or gradient is not finite. For no forecast, pass None.")
        return state.with_config(self.config)

    def policy(self, state: State) -> Policy:
        return _policy_of(state.policy, state.episode)

    def update(
        self,
        state: State,
        objective: Any,
        observed: Any,
        forecast: Any = None,
        initial: Any = None,
        context: Any = None,
        covariates: Any = None,
    ) -> tuple[State, Info]:
        if (objective is None) != (observed is None):
            name = "objective" if objective is None else "observed"
            raise ValueError(
                f"{name}: got None, expected an objective and observations both, or None for both if nothing is known. "
                "For outcomes that were not seen, pass -1 or counts of 0."
            )
        arrival = self._nothing() if objective is None else Arrival(objective, observed)
        return self.step(state, arrival, forecast, initial, context, covariates)[:2]

    def skip(
        self, state: State, forecast: Any = None, initial: Any = None, context: Any = None, covariates: Any = None
    ) -> State:
        return self.step(state, self._nothing(), forecast, initial, context, covariates)[0]

    def step(
        self,
        state: State,
        arrival: Arrival,
        forecast: Any = None,
        initial: Any = None,
        context: Any = None,
        covariates: Any = None,
    ) -> tuple[State, Info, Skips]:
        """`update`, with feedback that may be absent, and with the reasons for a skip."""
        mdp, (objective, observed, present) = self.agent.mdp, arrival
        self.check_state(state)
        if has_laws_by_row(mdp) and self.learns_one_law:
            raise ValueError(f"mdp: it was imported from a kernel whose noise {UNLEARNABLE}")
        objective, observed = self._traced(objective), self._observations.check(mdp, observed, None)
        bare, given = (
            state.with_config("").with_pending(None),
            self._checked_given(forecast, initial, context, covariates),
        )
        new, info, skips = self._jitted[1](bare, Arrival(objective, observed, present), given)
        if self.strict:
            check_not_skipped(info.skipped if present is None else skips.fault | (skips.missed & present))
        # A run's feedback no longer lines up with the queue. Its arrays stay, so that the state keeps its structure.
        stale = state.pending and state.pending._replace(present=jnp.zeros_like(state.pending.present))
        return new.with_config(state.config).with_pending(stale), info, skips

    def estimate(self, state: State) -> Noise:
        mdp, algorithm = self.agent.mdp, self.agent.algorithm
        return as_users_give(mdp, algorithm.estimator.estimate(mdp, algorithm.estimator_state(state.memory)))

    def experts(self, state: State) -> Policies:
        return self.agent.algorithm.expert_policies(state.memory)

    def margins(self, state: State, agents: int) -> tuple[Array, ...]:
        """How far below each limit its coming policy aims, if it observes so many agents an episode."""
        sample, mdp = agents * jnp.maximum(state.episode, 0), self.agent.starting_at(state.initial)
        return self.agent.algorithm.margins(state.memory, mdp, Table.of(state.policy), sample.astype(mdp.initial.dtype))

    def terminal_cost(self, state: State) -> Objective | None:
        return self.agent.algorithm.terminal_cost(self.agent.mdp, state.memory)

    def amended(
        self, state: State, initial: Any = None, context: Any = None, covariates: Any = None, **_: Any
    ) -> State:
        """The state, to learn the coming episode under those of these that are given. Its policy stays."""
        return self.agent.amended(state, self._checked_given(None, initial, context, covariates))

    def check_state(self, state: Any) -> None:
        """Refuse one that is known to be another learner's."""
        if not isinstance(state, State):
            raise ValueError(f"state: got {type(state).__name__}, expected what init or update gave as the state.")
        odd = state.config not in (self.config, "") and config_difference(state.config, self.config, _IDENTITY)
        if odd := odd or dynamics_difference(state, self):
            raise ValueError(f"state: it belongs to another learner: {odd}. Use that learner, or start with init.")

    @property
    def mdp_checksum(self) -> Array:
        return self.agent.mdp_checksum

    @functools.cached_property
    def config(self) -> str:
        mdp, algorithm = self.agent.mdp, self.agent.algorithm
        shape = " ".join(map(str, (*mdp.shape, mdp.num_outcomes)))
        config = {"learner": algorithm.name, "mdp shape": shape, "mdp dynamics": fingerprint(mdp)}
        return json.dumps(config | algorithm.config(mdp), sort_keys=True)

    @functools.cached_property
    def learns_one_law(self) -> bool:
        return self.agent.algorithm.estimator.learns_one_law(self.agent.mdp)

    @functools.cached_property
    def argument(self) -> Filtered | None:
        """The agent as an argument of the library's `jit`; None if it holds a function of the user's.

        JAX's cache would keep every such function for good, with its programs.
        """
        return None if modules.holds_user_code(self.agent) else Filtered.of(self.agent)

    @functools.cached_property
    def _jitted(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """`Agent.init` and `Agent.update`. With no `argument`, their programs live and die with this learner."""
        if (agent := self.argument) is not None:
            return lambda *inputs: _jitted_init(*inputs, agent), lambda *inputs: _jitted_update(*inputs, agent)
        init, update = (functools.partial(function, self.agent) for function in (Agent.init, Agent.update))
        return compiling.jit(init), batchable(update, _horizon)

    @property
    def _observations(self) -> ObservationFormat:
        return self.agent.algorithm.estimator.observations

    def _nothing(self) -> Arrival:
        if isinstance(mdp := self.agent.mdp, MixedFleet):
            return Arrival(state_cost(0.0), np.zeros((mdp.horizon, mdp.num_outcomes), mdp.initial.dtype), np.False_)  # type: ignore[arg-type]
        unseen = np.full(mdp.horizon + 1, -1, np.int32)
        observed = unseen[1:] if self._observations is NOISE else Trajectory(unseen, unseen[1:], unseen[1:])  # type: ignore[arg-type]
        return Arrival(state_cost(0.0), observed, np.False_)  # type: ignore[arg-type]

    def _traced(self, objective: Any) -> Objective:
        return trace_functions(objective, self.agent.mdp.shape, self.agent.mdp.initial.dtype)

    def _checked_given(self, forecast: Any, initial: Any, context: Any, covariates: Any) -> Given:
        schema = self.agent.algorithm.schema
        label = None if context is None else checked_contexts("context", context, schema.labels if schema else None)
        covariates = None if covariates is None else checked_covariates(self.agent.mdp, covariates, schema)
        return Given(
            None if forecast is None else self._traced(forecast),
            None if initial is None else self.agent.mdp.with_initial(initial).initial,
            Context() if schema is None else Context(label, covariates),
        )


def check_not_skipped(skipped: Flag) -> None:
    checkify.check(~skipped, "bad episode: a non-finite loss or gradient, or an invalid noise, start or label")


@jax.jit
def _policy_of(policy: Policy, episode: Count) -> Policy:
    """`init` has no report, so what was wrong with its arguments shows here."""
    return policy + nan_unless(episode >= 0, policy.dtype)[..., None, None, None]
