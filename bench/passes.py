"""The expert update and the whole episode, beside plain `vmap`."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import metacurl_jax as mc
from bench import plain, pools
from bench.shapes import Shape
from bench.timing import Row, agreement, race

EPISODES = 1000


def expert_updates(shape: Shape, experts: int) -> Iterator[Row]:
    """Times per expert. Each has its own policy and rate, and its own noise law unless the kernel is dense."""
    mdp, rng, dense = shape.mdp, np.random.default_rng(0), shape.noise.ndim == 4
    weights = (rng.random((experts, *mdp.shape)) + 0.1) * np.asarray(mdp.allowed)
    policies, rates = jnp.asarray(weights / weights.sum(-1, keepdims=True)), jnp.asarray(rng.uniform(0.05, 1, experts))
    laws = jnp.asarray(rng.dirichlet(np.ones(mdp.num_outcomes), (experts, mdp.horizon)))
    shared = jnp.asarray(shape.noise) if dense else None
    library = pools.experts(mdp, shape.objective, shared)

    @jax.vmap
    def baseline(policy: Any, law: Any, rate: Any) -> Any:
        laws = [shared if dense else law] * 2
        return plain.expert_update(mdp, shape.by_hand, policy, *laws, rate, jnp.asarray(pools.AGE))

    def sharded(function: Any, pack: Any) -> Any:
        """Each device gets an equal part of the experts."""
        mesh, spec = Mesh(np.array(jax.devices()), ("experts",)), PartitionSpec("experts")
        parts = map(pack, *(jnp.split(array, mesh.size) for array in (policies, laws, rates)))
        stacked = jax.device_put(jax.tree.map(lambda *own: jnp.stack(own), *parts), NamedSharding(mesh, spec))

        def on_device(inputs: Any) -> Any:
            return jax.tree.map(lambda leaf: leaf[None], function(*jax.tree.map(lambda leaf: leaf[0], inputs)))

        program = jax.shard_map(on_device, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
        return functools.partial(jax.jit(program), stacked)

    work = f"expert update, {shape.name}, {experts} experts"
    calls = [
        functools.partial(jax.jit(library.update), *library.pack(policies, laws, rates)),
        functools.partial(jax.jit(baseline), policies, laws, rates),
    ]
    names = [f"{work}, one device each", None]
    if experts % jax.device_count() == 0:
        calls += [sharded(library.update, library.pack), sharded(baseline, lambda *given: given)]
        names += [f"{work}, all devices each", None]
    results, seconds, compiling = race(calls, names, rounds=9 if experts < 200 else 5)
    for us in range(0, len(calls), 2):
        found = (jax.vmap(library.unpack) if us else library.unpack)(results[us])
        difference, times = agreement(work, found, results[us + 1], 1e-3), np.divide(seconds[us : us + 2], experts)
        target = 3 if shape.name == "four rooms" else None
        yield Row(names[us], "plain `vmap`", *times, compiling[us], difference, target)


def episode_call(shape: Shape, learner: mc.Learner, observed: Any) -> Any:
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
    call = episode_call(shape, learner, observed)
    full = noise if noise.ndim == 4 else jnp.broadcast_to(noise, (mdp.horizon, mdp.num_outcomes))
    state, update = plain.metacurl(mdp, shape.by_hand, full, EPISODES)
    update = jax.jit(update)
    state = functools.reduce(update, observed, state)

    # The same objective as a plain function, which the library has to map over its experts.
    by_hand = shape._replace(objective=mc.objectives.custom(shape.by_hand))
    calls = [call, functools.partial(update, state, observed[0]), episode_call(by_hand, learner, observed)]
    if noise.ndim < 4:  # A kernel whose noise depends on the state cannot be learned from observations.
        learners = [mc.metacurl(mdp, EPISODES), mc.adaptive_metacurl(mdp), mc.adaptive_metacurl(mdp, estimator=known)]
        calls += [episode_call(shape, learner, observed) for learner in learners]
    forms = [("metacurl", "known kernel"), None, ("metacurl", "the objective a plain function")]
    forms += [
        ("metacurl", "default estimator"),
        *(("adaptive_metacurl", f) for f in ("default estimator", "known kernel")),
    ]
    names = [form and f"`{form[0]}` episode, {shape.name}, {form[1]}" for form in forms[: len(calls)]]
    results, seconds, compiling = race(calls, names, rounds=15)
    theirs = mc.occupancy(mdp, noise, results[1]["policy"])
    for us, target in ((0, 4 if reference else None), (2, None)):
        difference = agreement(names[us], mc.occupancy(mdp, noise, results[us][0].policy), theirs, 2e-3)
        yield Row(names[us], "plain `vmap`", seconds[us], seconds[1], compiling[us], difference, target)
    for us, them in ((3, 0), (4, 5))[: len(calls) - 3]:
        times = seconds[us], seconds[them], compiling[us]
        yield Row(names[us], "the same, known kernel", *times, np.nan, 1.5, at_most=True)
