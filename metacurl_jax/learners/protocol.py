"""What a learner is, and the shell that all built-in ones share: input checks, `jit`, and skipping bad episodes."""

import dataclasses
import functools
import json
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental import checkify

from metacurl_jax.core import checks
from metacurl_jax.core.batching import batchable
from metacurl_jax.core.inputs import as_counts, checked_observed
from metacurl_jax.core.lanes import flip
from metacurl_jax.core.mdp import MDP, fingerprint
from metacurl_jax.core.operations import pin
from metacurl_jax.core.trees import select
from metacurl_jax.objectives import Objective, custom


@dataclasses.dataclass(frozen=True, eq=False)
class Learner:
    """Three pure functions. It unpacks as `init, policy, update`.

    Attributes:
      init: `(key, forecast=None, initial=None) -> state`.
      policy: `state -> policy [N,X,A]`, to play in the coming episode.
      update: `(state, objective, observed, forecast=None, initial=None) -> (state, info)`. `forecast` and `initial`
        are the next episode's expected objective and its start; with no `initial`, it starts from `mdp.initial`.
      mdp: the dynamics. `run` needs it to report true losses.
      estimate: `state -> noise`, the law that the learner expects in the coming episode.
      experts: `state -> policies [K,N,X,A]`, for a learner with a pool.
    """

    init: Callable[..., Any]
    policy: Callable[[Any], Array]
    update: Callable[..., tuple[Any, Any]]
    mdp: MDP | None = None
    estimate: Callable[[Any], Array] | None = None
    experts: Callable[[Any], Array] | None = None
    # Compiled drivers live and die with their learner.
    _compiled: dict[Any, Any] = dataclasses.field(default_factory=dict, init=False, repr=False)

    def __iter__(self) -> Iterator[Callable[..., Any]]:
        return iter((self.init, self.policy, self.update))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A built-in learner's state. Pass it back to the learner, or to `save`; its fields are private."""

    policy: Array
    initial: Array
    episode: Array
    memory: Any
    config: str = dataclasses.field(metadata={"static": True})


class Info(NamedTuple):
    """About the episode just played. A learner with no pool reports itself as one expert.

    Attributes:
      loss: the objective of the policy played, under the learner's estimate of the noise.
      weights: `[K]`, each expert's share in that policy.
      ages: `[K]`, the episodes that each expert has played, this one included; 0 for an empty or sleeping slot.
      rates: `[K]`, the rate at which each expert learned from it; 0 for one that plans.
      skipped: true if the episode held a non-finite loss or gradient, invalid noise or an invalid start.
        The state is then returned unchanged.
    """

    loss: Array
    weights: Array
    ages: Array
    rates: Array
    skipped: Array


class Episode(NamedTuple):
    """What a learner's step is told. `mdp` holds this episode's start, and `upcoming` the next one's."""

    number: Array
    played: Array
    mdp: MDP
    upcoming: MDP
    objective: Objective
    counts: Array
    observed: Array
    forecast: Objective | None
    initial: Array | None


def finite(*arrays: Array) -> Array:
    """Whether every entry is finite. One sum each is cheaper than testing the entries."""
    return jnp.isfinite(jnp.stack([array.sum() for array in arrays])).all()


def _is_law(start: Array) -> Array:
    return (start >= 0).all() & (jnp.abs(start.sum() - 1) <= 10 * checks.SUM_TOLERANCE)


def solo_info(loss: Array, age: Array, rate: Any, sound: Array) -> Info:
    rates = jnp.full(1, rate, loss.dtype)
    return Info(loss, jnp.ones(1, loss.dtype), jnp.full(1, age, jnp.int32), rates, ~sound)


def assemble(
    mdp: MDP,
    settings: dict[str, str],
    start: Callable[[Array, MDP, Objective | None], tuple[Array, Any]],
    step: Callable[[Any, Episode], tuple[Array, Any, Info]],
    estimate: Callable[[Any], Array],
    experts: Callable[[Any], Array] | None = None,
) -> Learner:
    """A learner from `start(key, mdp, forecast) -> (policy, memory)` and `step(memory, episode)`, which adds an Info.

    Their policies are one lane, `[N,A,X]`. `settings` is what must match for a saved state to fit.
    """
    shape = " ".join(map(str, (*mdp.shape, mdp.num_outcomes)))
    config = json.dumps({**settings, "mdp shape": shape, "mdp dynamics": fingerprint(mdp)}, sort_keys=True)

    def begin(initial: Any) -> MDP:
        return mdp if initial is None else mdp.with_initial(initial)

    @jax.jit
    def _init(key: Array, forecast: Objective | None, initial: Array | None) -> State:
        first = begin(None if initial is None else jnp.where(_is_law(initial), initial, mdp.initial))
        policy, memory = start(key, first, forecast)
        return State(pin(first, flip(policy)), first.initial, jnp.zeros((), jnp.int32), memory, config)

    @functools.partial(batchable, horizon=mdp.horizon)
    def _update(state: State, objective: Objective, observed: Array, forecast: Any, initial: Any) -> tuple[State, Info]:
        counts, valid = as_counts(mdp, observed)
        now, upcoming = begin(state.initial), begin(initial)
        episode = Episode(
            state.episode, flip(state.policy), now, upcoming, objective, counts, observed, forecast, initial
        )
        policy, memory, info = step(state.memory, episode)
        new = State(pin(upcoming, flip(policy)), upcoming.initial, state.episode + 1, memory, state.config)
        skipped = info.skipped | ~valid | ~_is_law(upcoming.initial) | ~finite(info.loss, policy)
        return select(skipped, state, new), info._replace(skipped=skipped)

    def ahead(forecast: Any, initial: Any) -> tuple[Objective | None, Array | None]:
        return None if forecast is None else custom(forecast), None if initial is None else begin(initial).initial

    def init(key: Array, forecast: Any = None, initial: Any = None) -> State:
        return _init(key, *ahead(forecast, initial))

    def update(state: State, objective: Any, observed: Any, forecast: Any = None, initial: Any = None) -> Any:
        if not isinstance(state, State):
            raise ValueError(f"state: got {type(state).__name__}, expected what init or update gave as the state.")
        # Rates and the like may differ: a caller can go on from a state with other settings.
        if state.config != config and (difference := config_difference(state.config, config, ("learner", "mdp shape"))):
            raise ValueError(f"state: it belongs to another learner: {difference}.")
        return _update(state, custom(objective), checked_observed(mdp, observed), *ahead(forecast, initial))

    read_experts = None if experts is None else lambda state: experts(state.memory)
    return Learner(init, lambda state: state.policy, update, mdp, lambda state: estimate(state.memory), read_experts)


def config_difference(found: str, expected: str, keys: tuple[str, ...] | None = None) -> str:
    """How two configurations differ, in `keys` or in all, or "" if they agree. A traced setting matches any."""
    ours, theirs = json.loads(expected), json.loads(found)
    for key in keys or ("learner", *sorted(ours | theirs)):
        have, want = theirs.get(key, "absent"), ours.get(key, "absent")
        if have != want and "traced" not in have + want:
            return f"its {key} is {have}, expected {want}"
    return ""


def checked(learner: Learner) -> Learner:
    """The learner, with a skipped episode as an error. Under `jit`, wrap the caller in `checkify.checkify`."""

    def update(state: Any, *arguments: Any, **options: Any) -> tuple[Any, Info]:
        state, info = learner.update(state, *arguments, **options)
        checkify.check(~info.skipped, "bad episode: a non-finite loss or gradient, invalid noise or an invalid start")
        return state, info

    return dataclasses.replace(learner, update=update)
