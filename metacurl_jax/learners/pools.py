"""The experts of MetaCURL: built-in Greedy MD-CURL in lanes, or any learner under `vmap`."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from metacurl_jax.core.kernel import Kernel
from metacurl_jax.core.keys import draw_bits, key_of
from metacurl_jax.core.lanes import Blocking, Packed
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.operations import restrict
from metacurl_jax.core.trees import select
from metacurl_jax.estimators.simple import frequencies
from metacurl_jax.learners.gradient import policy_gradient
from metacurl_jax.learners.greedy import expert_update
from metacurl_jax.learners.mixing import pack_policies, uniform_policies
from metacurl_jax.learners.protocol import Episode, finite
from metacurl_jax.objectives import Objective


class Pool(NamedTuple):
    """K = start times × rates experts.

    Attributes:
      start: `(key, mdp, forecast) -> (memory, policies)`.
      advance: `(memory, policies, episode, ages [S], fresh [S]) -> (memory, policies, all finite)`. `ages` counts
        the episode just played; the start times in `fresh` begin anew.
    """

    start: Callable[[Array, MDP, Objective | None], tuple[Any, Packed]]
    advance: Callable[[Any, Packed, Episode, Array, Array], tuple[Any, Packed, Array]]


def greedy_pool(mdp: MDP, rates: Array, slots: int, blocking: Blocking, given: Kernel | None) -> Pool:
    """Greedy MD-CURL in every lane, under `given` or else each start time's counts `[N,E,S]`, which are the memory."""

    def start(key: Array, mdp: MDP, forecast: Objective | None) -> tuple[Array, Packed]:
        return jnp.zeros((mdp.horizon, mdp.num_outcomes, slots), rates.dtype), uniform_policies(mdp, blocking)

    def advance(counts: Array, policies: Packed, episode: Episode, ages: Array, fresh: Array) -> Any:
        grown = counts + episode.counts[..., None]

        def by_block(by_slot: Array) -> Array:
            return jnp.moveaxis(blocking.split(jnp.repeat(by_slot, len(rates), axis=-1)), -2, 0)

        def block(inputs: tuple[Any, ...]) -> Array:
            policy, laws, rate, age, blind = inputs
            before, after = (given or Kernel(mdp._routes, law[:, :, None]) for law in laws)
            return expert_update(episode.mdp, episode.objective, policy, before, after, rate, age, blind)[0]

        laws = [None if given else by_block(frequencies(seen, axis=1)) for seen in (counts, grown)]
        # A mirror step at rate 0 and age 1 gives the uniform policy.
        rate = jnp.where(by_block(fresh), 0, blocking.split(jnp.tile(rates, slots)))
        age, blind = by_block(jnp.where(fresh, 1, ages)), None if given else by_block(ages <= 1)
        data = lax.map(block, (policies.data, laws, rate, age, blind))
        # A gradient that is not finite shows in the mixed policy, which the learner checks. An expert's loss under
        # its own estimate is used for nothing, so it is not computed.
        return jnp.where(fresh, 0, grown), policies.holding(data), jnp.ones((), bool)

    return Pool(start, advance)


def generic_pool(mdp: MDP, rates: Array, slots: int, blocking: Blocking, base: Any) -> Pool:
    """`base(mdp, rate)` under `vmap`. The memory is a key for restarts, and the stacked states."""
    factory = _as_factory(base)

    def over_experts(function: Callable[..., Any], *stacked: Any) -> Any:
        return jax.vmap(lambda rate, *rest: function(factory(mdp, rate), *rest))(jnp.tile(rates, slots), *stacked)

    def newborn(key: Array, number: Any, options: dict[str, Any]) -> Any:
        key = jax.random.fold_in(key_of(key), number)
        return over_experts(lambda learner, key: learner.init(key, **options), jax.random.split(key, blocking.count))

    def read(states: Any) -> Packed:
        policies = over_experts(lambda learner, state: learner.policy(state), states)
        if policies.shape[1:] != mdp.shape:
            raise ValueError(f"base: its policy has shape {list(policies.shape[1:])}, expected {list(mdp.shape)}.")
        return pack_policies(restrict(mdp, policies.astype(rates.dtype)), blocking)

    def start(key: Array, first: MDP, forecast: Objective | None) -> tuple[Any, Packed]:
        key = draw_bits(key)
        states = newborn(key, 0, _given(forecast=forecast, initial=None if first is mdp else first.initial))
        return {"key": key, "states": states}, read(states)

    def advance(memory: Any, policies: Packed, episode: Episode, ages: Array, fresh: Array) -> Any:
        options = _given(forecast=episode.forecast, initial=episode.initial)

        def update(learner: Any, state: Any, anew: Array, born: Any) -> tuple[Any, Any]:
            state, info = learner.update(state, episode.objective, episode.observed, **options)
            return select(anew, born, state), getattr(info, "skipped", False)

        born = newborn(memory["key"], episode.number + 1, options)
        states, skipped = over_experts(update, memory["states"], jnp.repeat(fresh, len(rates)), born)
        policies = read(states)
        return {**memory, "states": states}, policies, ~skipped.any() & finite(policies.data)

    return Pool(start, advance)


def _given(**options: Any) -> dict[str, Any]:
    """Only what the caller gave, so that a base learner need not accept the rest."""
    return {name: value for name, value in options.items() if value is not None}


def _as_factory(base: Any) -> Callable[[MDP, Array], Any]:
    if isinstance(base, optax.GradientTransformation):
        return lambda mdp, rate: policy_gradient(mdp, optax.chain(base, optax.scale(rate)))
    if not callable(base):
        raise ValueError(f"base: got {type(base).__name__}, expected (mdp, rate) -> learner, or an optax optimiser.")
    parameters = list(inspect.signature(base).parameters.values())
    positional = [p for p in parameters if p.kind is not p.KEYWORD_ONLY and p.kind is not p.VAR_KEYWORD]
    takes_rate_alone = len(positional) == 1 and positional[0].kind is not positional[0].VAR_POSITIONAL
    if not takes_rate_alone and not (positional and positional[0].name == "learning_rate"):
        return base

    def from_rate(mdp: MDP, rate: Array) -> Any:
        made = base(rate)
        return policy_gradient(mdp, made) if isinstance(made, optax.GradientTransformation) else made

    return from_rate
