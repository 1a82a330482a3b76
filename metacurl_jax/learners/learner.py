"""A learner as users hold it: pure functions in a record, as in optax."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np

from metacurl_jax.core import modules
from metacurl_jax.core.context import Schema
from metacurl_jax.core.fingerprints import checksum
from metacurl_jax.core.inputs import NOISE, ObservationFormat
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import UserCode
from metacurl_jax.core.shapes import Noise, Policies, Policy
from metacurl_jax.learners.agent import Agent
from metacurl_jax.learners.algorithm import Algorithm, Info
from metacurl_jax.learners.runner import Runner, check_not_skipped
from metacurl_jax.objectives import Objective

FUNCTIONS = ("init", "policy", "update", "estimate", "experts", "skip")


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Learner:
    """Three pure functions. It unpacks as `init, policy, update`.

    It prints its settings, compares and pickles. It is also a pytree, whose leaves are those of its MDP and its
    `algorithm`. So `jit` and `vmap` take it as an argument, and `eqx.tree_at` changes a setting of the `algorithm`.
    `eqx.filter_grad` differentiates by the settings that are arrays.

    Attributes:
      init: `(key, forecast=None, initial=None, context=None, covariates=None) -> state`.
      policy: `state -> policy [N,X,A]`, to play in the coming episode.
      update: `(state, objective, observed, forecast=None, initial=None, context=None, covariates=None) -> (state,
        info)`. The last four are the next episode's expected objective, start, label and covariates. With no `initial`,
        it starts from `mdp.initial`, or in a cyclic learner where the last ended. `observed` is each step's outcome
        `[N]`, with -1 where none was seen, or counts `[N,E]`. With None for `objective` and `observed`, it is `skip`.
      mdp: the dynamics. `run` needs it to report true losses.
      estimate: `state -> noise`, the law that the learner expects in the coming episode.
      experts: `state -> policies [K,N,X,A]`, for a learner with a pool.
      skip: `(state, forecast=None, initial=None, context=None, covariates=None) -> state`, in place of `update` when no
        feedback has come. Nothing is learned, but what is said of the next episode applies.
    """

    init: Callable[..., Any]
    policy: Callable[[Any], Policy]
    update: Callable[..., tuple[Any, Any]]
    mdp: MDP | None = None
    estimate: Callable[[Any], Noise] | None = None
    experts: Callable[[Any], Policies] | None = None
    skip: Callable[..., Any] | None = None

    _runner: ClassVar[Runner | None] = None  # `from_runner` gives a built-in learner its own.

    @property
    def algorithm(self) -> Algorithm | None:
        """The Equinox module with all the settings of a built-in learner. None for one made of your own functions."""
        return None if self._runner is None else self._runner.agent.algorithm

    @functools.cached_property
    def _functions(self) -> dict[str, UserCode[Any]]:
        return {name: UserCode(function) for name in FUNCTIONS if (function := getattr(self, name)) is not None}

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.init, self.policy, self.update))

    def __repr__(self) -> str:
        if self._runner is not None:
            return repr(self._runner)
        return modules.show_call("Learner", {**self._functions, "mdp": self.mdp})

    def __eq__(self, other: object) -> bool:
        return modules.equal(self, other)

    def __hash__(self) -> int:
        return modules.structure_hash(self)

    def __reduce__(self) -> tuple[Any, ...]:
        children, strict = self.tree_flatten()
        children = jax.tree.map(lambda leaf: modules.ByValue(leaf) if callable(leaf) else leaf, children)
        return self.tree_unflatten, (strict, children)

    def tree_flatten(self) -> tuple[tuple[Any, ...], bool | None]:
        if self._runner is None:
            return (self.mdp, self._functions), None
        return (self._runner.agent,), self._runner.strict

    @classmethod
    def tree_unflatten(cls, strict: bool | None, children: tuple[Any, ...]) -> "Learner":
        if strict is not None:
            return from_runner(Runner(children[0], strict))
        mdp, functions = children
        learner = cls(mdp=mdp, **{name: code.value for name, code in functions.items()})
        vars(learner)["_functions"] = functions
        return learner


def build(mdp: MDP, algorithm: Algorithm) -> Learner:
    """The learner that runs an algorithm on an MDP. It checks inputs, compiles, and skips bad episodes."""
    if not isinstance(algorithm, Algorithm):
        raise ValueError(f"algorithm: got {type(algorithm).__name__}, expected one such as learners.Ensemble().")
    return from_runner(Runner(Agent(mdp, algorithm.prepare(mdp), checksum(mdp))))


def from_runner(runner: Runner) -> Learner:
    experts = runner.experts if runner.agent.algorithm.has_pool else None
    learner = Learner(
        runner.init, runner.policy, runner.update, runner.agent.mdp, runner.estimate, experts, runner.skip
    )
    vars(learner)["_runner"] = runner
    return learner


def checked(learner: Learner) -> Learner:
    """The learner, with a skipped episode as an error. Under `jit`, wrap the caller in `checkify.checkify`."""
    if (runner := runner_of(learner)) is not None:
        return from_runner(Runner(runner.agent, strict=True))

    @functools.wraps(learner.update)
    def update(*arguments: Any, **options: Any) -> tuple[Any, Info]:
        state, info = learner.update(*arguments, **options)
        check_not_skipped(info.skipped)
        return state, info

    return dataclasses.replace(learner, update=update)


def runner_of(learner: Any) -> Runner | None:
    """None unless it is built in. A user's own learner may be any object with `init`, `policy` and `update`."""
    return learner._runner if isinstance(learner, Learner) else None


def limits_of(learner: Any) -> tuple[Objective, ...]:
    return () if (runner := runner_of(learner)) is None else runner.agent.algorithm.limits()


def schema_of(learner: Any) -> Schema | None:
    """None if it has no use for labels or covariates, or is a user's own."""
    return None if (runner := runner_of(learner)) is None else runner.agent.algorithm.schema


def delay_of(learner: Any) -> int:
    return (schema_of(learner) or Schema()).delay


def is_cyclic(learner: Any) -> bool:
    return (runner := runner_of(learner)) is not None and runner.agent.algorithm.is_cyclic


def observations_of(learner: Any) -> ObservationFormat:
    """A user's own learner is taken to observe the noise."""
    return NOISE if (runner := runner_of(learner)) is None else runner.agent.algorithm.estimator.observations


def explores(learner: Any) -> bool:
    return observations_of(learner) is not NOISE


def mdp_or_placeholder(learner: Any) -> MDP | None:
    """Its MDP; or, to know what shape an occupancy has, a blank one that fits its policy. None if that is not known."""
    if (mdp := getattr(learner, "mdp", None)) is not None:
        return mdp
    try:
        steps, states, actions = jax.eval_shape(lambda: learner.policy(learner.init(jax.random.key(0)))).shape
    except Exception:  # A user's own may need more arguments, or have policies of another kind.
        return None
    return MDP(np.zeros((states, actions, 1), int), np.eye(1, states)[0], steps)
