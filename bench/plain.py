"""The baseline: one expert written the obvious way, and `vmap` with the expert axis first."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

import metacurl_jax as mc


def occupancy(mdp: mc.MDP, noise: Array, policy: Array, blind: Any = False) -> Array:
    """`noise` is `[N,E]`, or a dense kernel `[N,X,A,X]`."""

    def step(law: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        chance, mu = inputs[0], law[:, None] * inputs[1]
        if chance.ndim == 3:
            following = jnp.einsum("xa,xay->y", mu, chance, precision="highest")
        else:
            following = jnp.zeros_like(law).at[mdp.next_state].add(mu[..., None] * chance)
        return jnp.where(blind, 1 / len(law), following), mu

    return lax.scan(step, mdp.initial, (noise, policy))[1]


def mirror_step(mdp: mc.MDP, noise: Array, policy: Array, cost: Array, rate: Array) -> Array:
    def step(value: Array, inputs: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        chance, policy, cost = inputs
        factors = (chance, value) if chance.ndim == 3 else (value[mdp.next_state], chance)
        logits = jnp.log(policy) - rate * (cost + jnp.matmul(*factors, precision="highest"))
        total = jax.nn.logsumexp(logits, axis=-1)
        return -total / rate, jnp.exp(logits - total[:, None])

    return lax.scan(step, jnp.zeros_like(mdp.initial), (noise, policy, cost), reverse=True)[1]


def expert_update(
    mdp: mc.MDP, loss: Callable[..., Any], policy: Array, held: Array, updated: Array, rate: Array, age: Array
) -> Array:
    cost = jax.grad(loss)(occupancy(mdp, held, policy, (age == 1) & (held.ndim == 2)))
    return mirror_step(mdp, updated, (1 - 1 / age) * policy + mdp.uniform_policy() / age, cost, rate)


def metacurl(mdp: mc.MDP, loss: Callable[..., Any], noise: Array, episodes: int) -> tuple[Any, Callable[..., Any]]:
    """The first state and the update of MetaCURL with a known kernel, with the same passes as the library's."""
    schedule, grid = (
        mc.experts.Schedule("geometric", episodes),
        2.0 ** -jnp.arange(math.ceil(math.log2(episodes) / 2) + 1),
    )
    rates, count = jnp.tile(grid, schedule.slots), schedule.slots * len(grid)
    eta = math.sqrt(8 * math.log(episodes * len(grid)) / episodes) / mdp.horizon

    def frequencies(counts: Array) -> Array:
        return jnp.where(counts.any(-1, keepdims=True), counts / counts.sum(-1, keepdims=True), 1 / counts.shape[-1])

    def mixed(state: dict[str, Array]) -> dict[str, Array]:
        mus = jax.vmap(lambda policy: occupancy(mdp, noise, policy))(state["policies"])
        mu = jnp.einsum("k,knxa->nxa", jnp.exp(state["log_weights"]), mus, precision="highest")
        mass = mu.sum(-1, keepdims=True)
        return state | {"mus": mus, "policy": jnp.where(mass > 0, mu / mass, mdp.uniform_policy())}

    def update(state: dict[str, Array], observed: Array) -> dict[str, Array]:
        number, counts = state["number"] + 1, state["counts"] + jax.nn.one_hot(observed, mdp.num_outcomes)
        fresh = jnp.repeat(schedule.starting(number), len(grid))
        log_weights = mc.experts.reweight(state["log_weights"], jax.vmap(loss)(state["mus"]), eta)
        inputs = state["policies"], frequencies(state["counts"]), frequencies(counts), rates, state["ages"]
        axes = (0, None, None, 0, 0) if noise.ndim == 4 else 0  # As in the library, experts share a dense kernel.
        inputs = (inputs[0], noise, noise, *inputs[3:]) if noise.ndim == 4 else inputs
        policies = jax.vmap(lambda *one: expert_update(mdp, loss, *one), axes)(*inputs)
        return mixed(
            {
                "policies": jnp.where(fresh[:, None, None, None], mdp.uniform_policy(), policies),
                "counts": jnp.where(fresh[:, None, None], 0, counts),
                "ages": jnp.where(fresh, 1, state["ages"] + 1),
                "log_weights": mc.experts.admit(log_weights, fresh, 1 / (number + 1)),
                "number": number,
            }
        )

    first = {
        "policies": jnp.broadcast_to(mdp.uniform_policy(), (count, *mdp.shape)),
        "counts": jnp.zeros((count, mdp.horizon, mdp.num_outcomes)),
        "ages": jnp.ones(count, jnp.int32),
        "log_weights": jnp.where(jnp.arange(count) < len(grid), -math.log(len(grid)), mc.experts.ASLEEP).astype(float),
        "number": jnp.zeros((), jnp.int32),
    }
    return jax.jit(mixed)(first), update
