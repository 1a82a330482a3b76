"""Changing worlds to test learners on.

Each builder takes a list of *values*, either noise laws or objectives of one structure, and returns one value for
each episode, stacked. A mixed fleet's law is a tuple. A `Scenario` pairs a stack of each sort with an MDP.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise_stack
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, as_arrays, as_users_give
from metacurl_jax.objectives import stack
from metacurl_jax.runs.ambiguity import by_episode, check_noise, check_objectives
from metacurl_jax.runs.stacks import checked_objectives, plain

__all__ = ["Scenario", "abrupt", "adversarial", "constant", "drifting", "periodic", "sampled"]


@dataclasses.dataclass(frozen=True, eq=False)
class Scenario:
    """An MDP with the true `noise` and the `objectives` of T episodes.

    The noise is `[T,E]` or `[T,N,E]`; or for `simulate`, any kernels `[T,X,A,E]` or `[T,N,X,A,E]`. A mixed fleet
    has a tuple of those. They are kept side by side in one array, which serves wherever the tuple does.
    """

    mdp: MDP
    noise: Any
    objectives: Any

    def __post_init__(self) -> None:
        noise = as_arrays(self.mdp, "noise", self.noise)
        if not isinstance(noise, tuple) and noise.ndim not in (2, 3, 4, 5):
            raise ValueError(f"noise: got shape {list(noise.shape)}, expected [T,E] or [T,N,E], or [T,...,X,A,E].")
        noise = checked_noise_stack(self.mdp, noise)
        objectives = checked_objectives("objectives", self.objectives, len(noise))
        check_objectives("objectives", objectives, self.mdp)
        check_noise(self.noise, self.mdp)
        object.__setattr__(self, "noise", by_episode(noise))
        object.__setattr__(self, "objectives", objectives)

    @property
    def episodes(self) -> int:
        return len(self.noise)

    def changes(self, *, objectives: bool = True) -> np.ndarray:
        """The episodes, counted from 0, whose noise or (if `objectives`) objective differs from the one before."""
        stacks = jax.tree.leaves((self.noise, self.objectives if objectives else None))
        leaves = [plain(leaf) for leaf in stacks if np.ndim(leaf)]
        moved = [(leaf[1:] != leaf[:-1]).any(tuple(range(1, leaf.ndim))) for leaf in leaves]
        return np.flatnonzero(np.any(moved, axis=0)) + 1

    def observe(self, key: Array, agents: int = 1) -> Any:
        """Sample what a learner sees: one agent's indices `[T,N]`, or the counts `[T,N,E]` of several.

        For a mixed fleet it is a tuple, from that many agents of each kind.
        """
        if self.noise.ndim > 3:
            raise ValueError("noise: it depends on the state, so what is seen depends on the policy. Use simulate.")
        shape, agents = (self.episodes, self.mdp.horizon, self.mdp.num_outcomes), checks.check_count("agents", agents)
        laws = jnp.broadcast_to(jnp.asarray(self.noise).reshape(self.episodes, -1, shape[2]), shape)
        if not isinstance(self.mdp, MixedFleet):
            return _observe(key, laws, agents)
        by_kind = enumerate(as_users_give(self.mdp, laws, axes=3))
        return tuple(_observe(jax.random.fold_in(key, kind), own, agents) for kind, own in by_kind)


def _observe(key: Array, laws: Array, agents: int) -> Array:
    if agents == 1:
        return jax.random.categorical(key, jnp.log(laws))
    with jax.debug_nans(False):  # JAX's binomial sampler makes NaN in the branch that it does not take.
        return jax.random.multinomial(key, agents, laws)


def constant(value: Any, episodes: int) -> Any:
    """The same value in every episode."""
    return _pick([value], np.zeros(checks.check_count("episodes", episodes), int))


def abrupt(values: Sequence[Any], episodes: int, changes: int | Sequence[int] | None = None) -> Any:
    """Each value in turn, cyclically. `changes` gives the episodes of change, or how many to space evenly.

    By default each value comes once.
    """
    numbers = np.arange(checks.check_count("episodes", episodes))
    changes = max(len(values) - 1, 0) if changes is None else changes
    if np.ndim(changes) == 0:
        return _pick(values, numbers * (checks.check_count("changes", changes, least=0) + 1) // episodes)
    times = np.asarray(changes) if np.size(changes) else np.zeros(0, int)
    checks.check_indices("changes", times, 1, episodes)
    return _pick(values, np.searchsorted(np.sort(times), numbers, side="right"))


def periodic(values: Sequence[Any], episodes: int, period: int) -> Any:
    """Jump through all the values once every `period` episodes."""
    numbers = np.arange(checks.check_count("episodes", episodes))
    return _pick(values, numbers * len(values) // checks.check_count("period", period))


def drifting(values: Sequence[Any], episodes: int, period: int | None = None) -> Any:
    """Interpolate the values' arrays linearly: once from first to last, or in a cycle of `period` episodes.

    An entry that is infinite at either end is infinite in between.
    """
    numbers = np.arange(checks.check_count("episodes", episodes))
    if period is None:
        position = numbers * (len(values) - 1) / max(episodes - 1, 1)
    else:
        position = numbers * len(values) / checks.check_count("period", period)
    index = np.floor(position).astype(int)

    def blend(before: Any, after: Any) -> Any:
        if not jnp.issubdtype(before.dtype, jnp.floating):
            checks.check_entries("values", before, lambda v: v == after, "integers that stay the same while drifting")
            return before
        numpy = np if isinstance(before, np.ndarray) else jnp
        share = (position - index).astype(before.dtype).reshape(-1, *[1] * (before.ndim - 1))
        after = numpy.where(share > 0, after, before)
        infinite = numpy.isinf(before) | numpy.isinf(after)
        if checks.is_concrete(before, after) and (numpy.isinf(before) & (before == -after)).any():
            raise ValueError("values: an entry would drift between inf and -inf, and so has no value in between.")
        start, end = numpy.where(infinite, 0, before), numpy.where(infinite, 0, after)
        return start + share * (end - start) + (numpy.where(infinite, before, 0) + numpy.where(infinite, after, 0))

    return _mark_as_stack(jax.tree.map(blend, _pick(values, index), _pick(values, index + 1)))


def sampled(values: Sequence[Any], episodes: int, probabilities: Any = None, seed: int = 0) -> Any:
    """Draw a value for each episode independently, uniformly unless `probabilities` are given."""
    if probabilities is not None:
        probabilities = np.asarray(probabilities, float)
        checks.check_shape("probabilities", probabilities, {"one per value": (len(values),)})
        checks.check_probabilities("probabilities", probabilities)
        probabilities = probabilities / probabilities.sum()
    size = checks.check_count("episodes", episodes)
    return _pick(values, np.random.default_rng(seed).choice(max(len(values), 1), size, p=probabilities))


def adversarial(values: Sequence[Any], episodes: int) -> Any:
    """Take the next value in every episode, cyclically. The best response to the last episode is then always late."""
    return _pick(values, np.arange(checks.check_count("episodes", episodes)))


def _pick(values: Sequence[Any], index: np.ndarray) -> Any:
    if len(values) == 0:
        raise ValueError("values: got none, expected one or more noise laws or objectives.")
    if all(type(value) is tuple for value in values) and len({np.shape(law) for law in values[0]}) > 1:
        return tuple(_pick(laws, index) for laws in zip(*values, strict=True))
    stacked = stack(values) if callable(values[0]) else checks.as_array("values", values)
    return _mark_as_stack(jax.tree.map(lambda leaf: leaf[index % len(values)], stacked))


def _mark_as_stack(stacked: Any) -> Any:
    """Record that the leading axis is one of episodes, even if T equals N. Stacked objectives record it themselves."""
    return stacked if callable(stacked) else jax.tree.map(by_episode, stacked)
