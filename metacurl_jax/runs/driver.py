"""Play a learner through many episodes in one `lax.scan`."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise
from metacurl_jax.core.shapes import Count
from metacurl_jax.core.trees import select, shifted, tree_bytes
from metacurl_jax.learners.agent import Arrival
from metacurl_jax.learners.learner import Learner, delay_of, mdp_or_placeholder, runner_of
from metacurl_jax.learners.memory import MEMORY_LIMIT, TooLargeError, size
from metacurl_jax.learners.runner import check_not_skipped
from metacurl_jax.learners.state import State
from metacurl_jax.objectives.functions import fingerprint_of, trace_functions
from metacurl_jax.policies.carrying import next_start
from metacurl_jax.policies.rollout import Trajectory
from metacurl_jax.pool import batchable
from metacurl_jax.runs import late
from metacurl_jax.runs.ambiguity import check_unambiguous
from metacurl_jax.runs.inputs import Inputs, checked_inputs, observed_as_given
from metacurl_jax.runs.programs import Record, jit_loop, uses_shared_cache
from metacurl_jax.runs.stacks import at_episode
from metacurl_jax.runs.world import Agents, Outcome, World, fleet_of, play_episode


class Result(NamedTuple):
    """What `run` gives.

    Attributes:
      state: the learner's, after the last episode.
      loss: `[T]`, the objective of each policy played under the true noise; None if that was not given.
      policies: `[T,N,X,A]`, those played, if `keep_policies`.
      info: what `update` reported of each episode, stacked.
      skipped: how many episodes the learner skipped as bad; `info.skipped` says which.
      records: what `record` gave before each episode, stacked.
    """

    state: Any
    loss: Any
    policies: Any
    info: Any
    skipped: Count
    records: Any


def run(
    learner: Learner,
    key: chex.PRNGKey,
    objectives: Any,
    observed: Any,
    noise: Any = None,
    keep_policies: bool = False,
    *,
    forecasts: Any = None,
    initials: Any = None,
    contexts: Any = None,
    covariates: Any = None,
    state: Any = None,
    remat: bool = False,
    record: Callable[[Any], Any] | None = None,
    memory_limit: float = MEMORY_LIMIT,
) -> Result:
    """Play T episodes in one `lax.scan`. The inputs are stacked on a leading axis of length T.

    In episode t the learner plays π_t, and then sees the objective F_t and the noise. Its loss is F_t(μ(π_t)) under the
    true law: the online protocol of Moreno et al. (2024, arXiv:2405.19807). Every input and result is by the episode
    that it belongs to, even if the learner has a `delay`.

    >>> learner = mc.greedy_md_curl(mc.MDP(np.zeros((1, 2, 1), int), [1.0], horizon=1), rate=1.0)
    >>> objectives = mc.scenarios.constant(mc.objectives.linear([[1.0, 0.0]]), episodes=3)
    >>> result = mc.run(learner, jax.random.key(0), objectives, np.zeros((3, 1), int), noise=np.ones((3, 1)))
    >>> [round(loss, 2) for loss in result.loss.tolist()]
    [0.5, 0.27, 0.19]

    Args:
      learner: any object with `init`, `policy` and `update`.
      key: for `learner.init`.
      objectives: a pytree of arrays `[T,...]`. Scalars in it, and what its function closes over, serve all episodes.
      observed: indices `[T,N]` or counts `[T,N,E]`. For a learner that explores, a stack of trajectories.
      noise: the true laws `[T,...]`, only to report `loss`. The learner never sees them.
      keep_policies: whether to return every policy played.
      forecasts: stacked like `objectives`. Entry t is the forecast of episode t, given before its policy is chosen.
      initials: `[T,...]`, each episode's start. Without them, the fleet of a cyclic learner starts each episode where
        the true noise has left it. The learner is not told where that is.
      contexts: int `[T]`, each episode's label.
      covariates: `[T,D]` or `[T,N,D]`, with NaN where unknown. This and the three before may hold T + 1 entries, to
        prepare the final state for the next episode; otherwise it is prepared with the last entry.
      state: go on from this state, in place of `learner.init(key)`. Its policy is played first, and that episode is
        learned under the first start, label and covariates given.
      remat: recompute in the backward pass, so that reverse-mode memory grows like √T.
      record: a function of the state, such as `learner.estimate`, to evaluate before each episode.
      memory_limit: in bytes. A run whose per-episode results need more is refused.
    """
    inputs = checked_inputs(learner, objectives, observed, noise, forecasts, initials, contexts, covariates)
    check_unambiguous(mdp_or_placeholder(learner), inputs, noise)
    return play(learner, key, inputs, state, record, Options(keep_policies, remat, memory_limit))


class Options(NamedTuple):
    """As for `run`."""

    keep_policies: bool = False
    remat: bool = False
    memory_limit: float = MEMORY_LIMIT


def play(
    learner: Any,
    key: chex.PRNGKey,
    inputs: Inputs,
    state: Any,
    record: Record,
    options: Options,
    world: World | None = None,
) -> Result:
    """`run`, of inputs that have been checked."""
    stacks: dict[str, Any] = {"objectives": inputs.objectives, "forecasts": inputs.forecasts}
    stacks, fingerprint = trace_objectives(learner, stacks, inputs.noise)
    program, inputs = jit_loop(_run, learner, record, options, fingerprint), inputs._replace(**stacks)
    if (runner := runner_of(learner)) is None:
        result = program(key, state, inputs, world)
    else:
        if state is not None:
            runner.check_state(state)
            state = late.without_stale(state)
        bare = state if state is None or not uses_shared_cache(learner, record) else state.with_config("")
        result = program(key, bare, inputs, world)
        result = result._replace(state=result.state.with_config((state or runner).config))
    if checks.is_concrete(result.skipped) and result.skipped:
        warn_skipped(int(result.skipped), inputs.episodes, stacklevel=4)
    return result


def warn_skipped(skipped: int, episodes: int, stacklevel: int = 3) -> None:
    message = f"{skipped} of {episodes} episodes were skipped as non-finite or invalid; see result.info.skipped."
    message += " If an objective's gradient is above 1e15 or below 1e-12 in size, rescale it."
    message += " An expert or an estimator of your own must give probabilities."
    warnings.warn(message, RuntimeWarning, stacklevel=stacklevel)


def trace_objectives(
    learner: Any, stacks: dict[str, Any], noise: Any, per_run: Sequence[str] = ()
) -> tuple[dict[str, Any], Hashable]:
    """Stacks of objectives with their functions as they are now, and a fingerprint for `jit_loop`.

    A user's own learner may keep an objective in its state, so it gets them as they were given. The fingerprint then
    changes whenever what they compute does.
    """
    if (mdp := mdp_or_placeholder(learner)) is None:  # Then the shape of an occupancy is not known.
        return stacks, object()
    dtype = checks.float_type(mdp.initial, *jax.tree.leaves(noise))
    traced = {
        name: own and trace_functions(own, mdp.shape, dtype, 1 + (name in per_run)) for name, own in stacks.items()
    }
    return (traced, None) if runner_of(learner) else (stacks, fingerprint_of(traced))


def _run(
    learner: Any, record: Record, options: Options, key: chex.PRNGKey, state: Any, inputs: Inputs, world: World | None
) -> Result:
    (keep_policies, remat, limit), runner = options, runner_of(learner)

    def ahead(number: Any, agents: Agents, function: Callable[..., Any] = learner.update) -> dict[str, Any]:
        return at_episode(inputs.ahead(), number) | ({} if world is None else world.told(function, agents))

    def after(state: Any, number: Array, agents: Agents) -> dict[str, Any]:
        """With no start for the episode after the last, a cyclic learner goes by its model."""
        known = ahead(number + 1, agents)
        if fleet_of(state) is None or inputs.initials is None or len(inputs.initials) > inputs.episodes:
            return known
        mdp = learner.mdp.with_initial(inputs.initials[-1])
        end = next_start(mdp, jnp.asarray(checked_noise(mdp, learner.estimate(state))), learner.policy(state))
        return known | {"initial": jnp.where(number + 1 < inputs.episodes, known["initial"], end)}

    def played(state: Any, number: Any, agents: Agents) -> Outcome:
        return play_episode(learner, state, at_episode(inputs, number), world, agents)

    def episode(carry: tuple[Any, Arrival | None, Agents], number: Array) -> tuple[Any, Any]:
        (state, line, agents), skips = carry, None
        arrival, true_loss, agents, fleet = played(state, number, agents)
        kept = learner.policy(state) if keep_policies else None, None if record is None else record(state)
        if runner is None or line is None:
            observed = arrival.observed if runner else observed_as_given(learner, arrival.observed)
            state, info = learner.update(state, arrival.objective, observed, **after(state, number, agents))
            loss = true_loss(info.skipped if runner else None)
        else:
            due, line = shifted(line, arrival._replace(present=jnp.ones((), bool)))
            state, info, skips = runner.step(state, due, **after(state, number, agents))
            loss = true_loss(jnp.ones((), bool))  # It may yet be skipped.
        return (state if fleet is None else state.with_fleet(fleet), line, agents), (loss, *kept, info, skips)

    def all_episodes(state: Any, agents: Agents) -> tuple[Any, Any]:
        line = None
        if delay_of(learner):
            like = jax.eval_shape(lambda: played(state, 0, agents).arrival._replace(present=jnp.ones((), bool)))
            state, line = state.with_pending(None), late.waiting(state, like)
        elif isinstance(state, State) and state.queue is not None:
            raise ValueError("learner: it wraps one with a delay, which a run cannot know. Pass the built-in one.")
        scan = _scan_in_segments if remat else lax.scan
        (state, line, _), (*results, info, skips) = scan(episode, (state, line, agents), jnp.arange(inputs.episodes))
        if runner is not None and line is not None:
            info = late.by_episode(info, skips, runner.agent.preview(state, line))
            state = state.with_pending(late.stored(line))
            if runner.strict:
                check_not_skipped(info.skipped.any())
        return state, (*results, info)

    agents = None if world is None else world.first_agents()
    if state is None:
        state = learner.init(key, **ahead(0, agents, learner.init))
        if world is not None and fleet_of(state) is not None:  # The learner's MDP may have another start.
            state = state.with_fleet(world.mdp.initial)
    elif runner is not None:
        state = runner.amended(state, **ahead(0, agents))
    horizon = horizon_of(inputs.observed, world)
    state, (loss, policies, records, info) = batchable(all_episodes, lambda _: horizon)(state, agents)
    if (needed := tree_bytes((policies, info, records))) > limit:  # Still tracing: nothing is allocated yet.
        raise TooLargeError(
            f"the results of {inputs.episodes:,} episodes need about {size(needed)}, over the limit of "
            f"{size(limit)}. Keep less, run in pieces with state=, or raise memory_limit (in bytes)."
        )
    return Result(state, loss, policies, info, jnp.sum(getattr(info, "skipped", 0), dtype=jnp.int32), records)


def horizon_of(observed: Any, world: World | None = None) -> int:
    if world is not None:
        return world.mdp.horizon
    return observed.actions.shape[-1] if isinstance(observed, Trajectory) else observed.shape[1]


def _scan_in_segments(body: Callable[..., Any], state: Any, numbers: Array) -> tuple[Any, Any]:
    """`lax.scan` whose backward pass holds one state per segment, and one per episode of the current segment."""
    episodes = len(numbers)
    length = math.isqrt(episodes - 1) + 1

    @jax.checkpoint
    def guarded(state: Any, number: Array) -> Any:
        # The last segment is padded with repeats of the last episode, whose effect is dropped.
        new, outputs = body(state, jnp.minimum(number, episodes - 1))
        return select(number < episodes, new, state), outputs

    segments = jnp.arange(math.ceil(episodes / length) * length).reshape(-1, length)
    state, outputs = lax.scan(jax.checkpoint(functools.partial(lax.scan, guarded)), state, segments)
    return state, jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:episodes], outputs)
