"""The expert update and the whole episode, beside plain `vmap`."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import metacurl_jax as mc
from bench import plain
from bench.shapes import Shape
from bench.timing import Row, agreement, race
from metacurl_jax.core.kernel import Kernel, kernel_of
from metacurl_jax.core.lanes import Blocking
from metacurl_jax.core.mdp import for_pools
from metacurl_jax.learners.greedy import expert_update
from metacurl_jax.learners.mixing import pack_policies, unpack_policies

EPISODES = 1000


def expert_updates(shape: Shape, experts: int) -> Iterator[Row]:
    """Times per expert. Each has its own policy and rate, and its own noise law unless the kernel is dense."""
    mdp, rng, dense = shape.mdp, np.random.default_rng(0), shape.noise.ndim == 4
    weights = (rng.random((experts, *mdp.shape)) + 0.1) * np.asarray(mdp.allowed)
    policies, rates = jnp.asarray(weights / weights.sum(-1, keepdims=True)), jnp.asarray(rng.uniform(0.05, 1, experts))
    laws = jnp.asarray(rng.dirichlet(np.ones(mdp.num_outcomes), (experts, mdp.horizon)))
    shared, age, routes = jnp.asarray(shape.noise), jnp.asarray(100), for_pools(mdp)._routes

    def one(policy: Any, law: Any, rate: Any) -> Any:
        return plain.expert_update(mdp, shape.by_hand, policy, *[shared if dense else law] * 2, rate, age)

    def blocks(policies: Any, laws: Any, rates: Any) -> Any:
        def block(inputs: Any) -> Any:
            policy, law, rate = inputs
            kernel, ages = kernel_of(mdp, shared) if dense else Kernel(routes, law), jnp.full(len(rate), age)
            return expert_update(mdp, shape.objective, policy, kernel, kernel, rate, ages, ages == 1)[0]

        return lax.map(block, (policies, laws, rates))

    mesh, spec = Mesh(np.array(jax.devices()), ("experts",)), PartitionSpec("experts")
    blocking = Blocking(experts, Blocking.choose(mdp, experts // mesh.size).lanes)
    packed = pack_policies(policies, blocking)
    ours = (
        packed.data,
        jnp.moveaxis(blocking.split(laws.transpose(1, 2, 0)), 2, 0)[:, :, :, None],
        blocking.split(rates),
    )

    def sharded(function: Any, inputs: Any) -> Any:
        function = jax.jit(jax.shard_map(function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False))
        return functools.partial(function, *jax.device_put(inputs, NamedSharding(mesh, spec)))

    calls = [
        functools.partial(jax.jit(jax.vmap(one)), policies, laws, rates),
        functools.partial(jax.jit(blocks), *ours),
    ]
    if blocking.blocks % mesh.size == 0 and experts % mesh.size == 0:
        calls += [sharded(blocks, ours), sharded(jax.vmap(one), (policies, laws, rates))]
    results, seconds, compiling = race(calls, rounds=9 if experts < 200 else 5)
    work, reference = f"expert update, {shape.name}, {experts} experts", shape.name == "four rooms"
    rows = [(1, 0, "one device", "plain `vmap`", 3), (2, 0, "all devices", "plain `vmap`", 6)]
    for us, them, where, against, target in [*rows, (2, 3, "all devices", "plain `vmap`, sharded too", None)]:
        if us < len(calls):
            difference = agreement(work, unpack_policies(packed.holding(results[us])), results[them], 1e-3)
            times = seconds[us] / experts, seconds[them] / experts, compiling[us]
            yield Row(f"{work}, {where}", against, *times, difference, target if reference else None)


def _episode_call(shape: Shape, learner: mc.Learner, observed: Any) -> Any:
    """A call that plays one episode under the user's `jit`, from a state that has played `observed`."""
    update, state = jax.jit(learner.update), learner.init(jax.random.key(0))
    for seen in observed:
        state = learner.update(state, shape.objective, seen)[0]
    return functools.partial(update, state, shape.objective, observed[0])


def episodes(shape: Shape) -> Iterator[Row]:
    mdp, noise = shape.mdp, jnp.asarray(shape.noise)
    keys = jax.random.split(jax.random.key(0), 12)
    observed = jax.vmap(lambda key: mc.rollout(key, mdp, noise, mdp.uniform_policy()).noise)(keys)
    known, reference = mc.estimators.known(noise), shape.name == "four rooms"
    learner = mc.metacurl(mdp, EPISODES, estimator=known)
    call = _episode_call(shape, learner, observed)
    full = noise if noise.ndim == 4 else jnp.broadcast_to(noise, (mdp.horizon, mdp.num_outcomes))
    state, update = plain.metacurl(mdp, shape.by_hand, full, EPISODES)
    update = jax.jit(update)
    state = functools.reduce(update, observed, state)

    # The same objective as a plain function, which the library has to map over its experts.
    by_hand = shape._replace(objective=mc.objectives.custom(shape.by_hand))
    calls = [call, functools.partial(update, state, observed[0]), _episode_call(by_hand, learner, observed)]
    if noise.ndim < 4:  # A kernel whose noise depends on the state cannot be learned from observations.
        learners = [mc.metacurl(mdp, EPISODES), mc.adaptive_metacurl(mdp), mc.adaptive_metacurl(mdp, estimator=known)]
        calls += [_episode_call(shape, learner, observed) for learner in learners]
    results, seconds, compiling = race(calls, rounds=15)
    theirs = mc.occupancy(mdp, noise, results[1]["policy"])
    for us, form, target in (
        (0, "known kernel", 4 if reference else None),
        (2, "the objective a plain function", None),
    ):
        work = f"`metacurl` episode, {shape.name}, {form}"
        difference = agreement(work, mc.occupancy(mdp, noise, results[us][0].policy), theirs, 2e-3)
        yield Row(work, "plain `vmap`", seconds[us], seconds[1], compiling[us], difference, target)
    for name, us, them in (("metacurl", 3, 0), ("adaptive_metacurl", 4, 5))[: len(calls) - 3]:
        work = f"`{name}` episode, {shape.name}, default estimator"
        yield Row(work, "the same, known kernel", seconds[us], seconds[them], compiling[us], np.nan, 1.5, at_most=True)
