"""Forward and backward passes over the horizon, in the lane layout."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.shapes import Flag
from metacurl_jax.pool.fence import fence
from metacurl_jax.pool.kernel import Kernel
from metacurl_jax.pool.lanes import ByLane, LaneLaws, Lanes, flip, mix_lanes, only_allowed, spread, tile
from metacurl_jax.pool.moves import Move, for_pushing, least, pull, push, total
from metacurl_jax.pool.shortcut import by_rule, shortcut
from metacurl_jax.pool.steps import rewrite_steps, stack_steps


def state_laws(mdp: MDP, kernel: Kernel, policy: Lanes) -> LaneLaws:
    """The law of the state at each step (the paper's Eq. 2)."""
    return laws_and_mixture(mdp, kernel, policy, None)[0]


class _Forward(NamedTuple):
    """What a forward pass reads. `pinned` says which step is the first, and has its occupancy."""

    move: Move
    policy: Array
    pinned: tuple[Any, Array] | None
    weights: Array | None
    is_uniform: Array | None


@jax.jit
def laws_and_mixture(mdp: MDP, kernel: Kernel, policy: Lanes, weights: ByLane | None) -> tuple[LaneLaws, Array]:
    """`state_laws`, and the occupancy `[N,A,X]` of the lanes mixed by `weights`, summed while it is in cache."""
    (horizon, states, actions), uniform_next, dtype = mdp.shape, kernel.uniform_next, policy.dtype
    lanes, is_pinned = policy.shape[-1] // states, fixes_first_action(mdp)
    start = spread(mdp.initial.T.astype(dtype), lanes)

    def move_on(law: Array, _: Any, step: _Forward) -> tuple[Array, Array | None]:
        mass = law[None] * step.policy
        mass = fence(mass if step.pinned is None else jnp.where(step.pinned[0], step.pinned[1], mass))
        return push(step.move, mass, states), None if step.weights is None else mix_lanes(mass, step.weights)

    def arrive(moved: tuple[Array, Array | None], _: Any, step: _Forward) -> Any:
        law = moved[0][-states:].ravel()
        law = law if step.is_uniform is None else jnp.where(step.is_uniform > 0, 1 / states, law)
        return law, (law, moved[1])

    is_uniform = None if uniform_next is None else tile(jnp.broadcast_to(uniform_next, lanes).astype(dtype), states)
    read = _Forward(
        move=Move(for_pushing(kernel.routes), kernel.probabilities),
        policy=policy,
        pinned=(np.arange(horizon) == 0, start[None]) if is_pinned else None,
        weights=None if weights is None else weights[None],
        is_uniform=None if is_uniform is None else is_uniform[None],
    )
    mixture = None if weights is None else jnp.zeros((horizon, actions, states), dtype)
    first, target = start.sum(0) if is_pinned else start, (jnp.zeros((horizon, states * lanes), dtype), mixture)
    following, mixture = rewrite_steps((move_on, arrive), first, target, read, reverse=False)
    return fence(jnp.concatenate([first[None], following[:-1]])), mixture


def joint(mdp: MDP, laws: LaneLaws, policy: Lanes) -> Lanes:
    """The occupancy, from `state_laws` and the policy that gave them."""
    mu = laws[:, None] * policy
    if fixes_first_action(mdp):
        mu = mu.at[0].set(spread(mdp.initial.T.astype(mu.dtype), mu.shape[-1] // mdp.num_states))
    return fence(mu)


def final_law(mdp: MDP, kernel: Kernel, mu: Lanes) -> Array:
    """The law `[X·L]` of the state after the last step."""
    move = jax.tree.map(lambda leaf: leaf[-1], Move(for_pushing(kernel.routes), kernel.probabilities))
    return push(move, fence(mu[-1]), mdp.num_states)[-mdp.num_states :].ravel()


def forward(mdp: MDP, kernel: Kernel, policy: Lanes) -> Lanes:
    """The occupancy of a policy."""
    return joint(mdp, state_laws(mdp, kernel, policy), policy)


class _Backward(NamedTuple):
    """What a backward pass reads. `cost` is None where the pass writes over it."""

    cost: Array | None
    move: Move
    rate: Array | None
    discount: Array | None
    allowed: Array | None
    tables: tuple[Any, ...]


def backward(
    mdp: MDP,
    kernel: Kernel,
    choose: Callable[..., Any],
    cost: Lanes,
    *tables: Any,
    over: Lanes | None = None,
    rate: ByLane | None = None,
    masked: bool = True,
    linear: bool = False,
    last: Array | None = None,
) -> Lanes:
    """Dynamic programming: the outputs of `choose(q, *tables) -> (value, output)` at each step.

    q `[A, X·L]` is the cost, times its lane's `rate`, plus the expected next value. If `masked`, it is infinite at
    forbidden actions. With a `rate`, an infinite cost elsewhere makes it NaN. `choose` may close over no traced value.
    The outputs are written over the cost, or `over` another table, which `choose` then gets before the others.
    `linear` is for a pass over tangents, which JAX must be able to transpose. `last` is the value after the end.
    """
    _, states, actions = mdp.shape

    def look_ahead(value: Array, row: Array, step: _Backward) -> Array:
        future = pull(step.move, value if step.discount is None else fence(step.discount * value), states)
        cost = (row if step.cost is None else step.cost).reshape(future.shape)
        if step.rate is None:
            q = cost + future
        else:  # The rate's derivative must not see what a forbidden action costs.
            cost = _zero_in_derivatives(step.allowed, cost)
            q = step.rate * cost + future + (cost - cost)
        q = q if step.allowed is None else jnp.where(step.allowed, q, jnp.inf)
        return fence(q, always=True).reshape(actions, -1)

    def decide(q: Array, row: Array, step: _Backward) -> Any:
        return choose(q, *step.tables) if step.cost is None else choose(q, row, *step.tables)

    read = _Backward(
        cost=None if over is None else cost,
        move=Move(kernel.routes, kernel.probabilities),
        rate=None if rate is None else rate[None, None],
        discount=None if kernel.discount is None else kernel.discount[0][None],
        allowed=flip(mdp.allowed).reshape(-1, actions * states, 1) if masked else None,
        tables=tables,
    )
    last = jnp.zeros(cost.shape[-1], cost.dtype) if last is None else last
    target = cost if over is None else jnp.broadcast_to(over, cost.shape)
    return (stack_steps if linear else rewrite_steps)((look_ahead, decide), last, target, read, reverse=True)


_zero_in_derivatives = shortcut(lambda _, cost: cost, lambda allowed, cost: jnp.where(allowed, cost, 0))


def _tilt(weights: Array, shift: Array) -> tuple[Array, Array]:
    weights = fence(weights, always=True)  # Or the old policy would be read after its row has been overwritten.
    mass = total(weights, fenced=False)
    return shift - jnp.log(mass), weights / mass[None]


@jax.jit
def smoothed_mirror(
    mdp: MDP, kernel: Kernel, policy: Lanes, cost: Lanes, rate: ByLane, smoothing: ByLane, wanted: Flag | None = None
) -> Lanes:
    """The mirror step from (1 - smoothing)·policy + smoothing·uniform, for a rate and a smoothing > 0 per lane.

    Values are carried times the rate, so nothing is divided by it. A lane with rate 0 and smoothing 1 is reset.
    A cost that is not finite gives a policy that is not, so callers need no pass of their own to find it.
    If the step is not `wanted` the policy stays, whatever the cost holds.
    """
    smoothing = tile(smoothing, mdp.num_states)[None]
    # Forbidden actions get this floor too, but their q is infinite.
    floor = smoothing * spread(1 / mdp.allowed.sum(-1, dtype=policy.dtype).reshape(-1, mdp.num_states), len(rate))
    step = by_rule(_smoothed_mirror, _exponent, _tangent)
    if wanted is None:
        return step(kernel, mdp, policy, cost, rate, 1 - smoothing, floor)

    def plain(kernel: Kernel, mdp: MDP, policy: Lanes, cost: Lanes, *more: Array) -> Lanes:
        sizes, wanted = more[:-1], more[-1][0]
        return jnp.where(wanted, step(kernel, mdp, policy, jnp.where(wanted, cost, 0), *sizes), policy)

    return shortcut(_smoothed_mirror, plain)(kernel, mdp, policy, cost, rate, 1 - smoothing, floor, wanted[None])


def _smoothed_mirror(
    kernel: Kernel, mdp: MDP, policy: Lanes, cost: Lanes, rate: ByLane, kept: Array, floor: Array, *wanted: Array
) -> Lanes:
    return backward(mdp, kernel, mirror_choice, cost, kept, floor, *wanted, over=policy, rate=rate)


def mirror_choice(q: Array, policy: Array, kept: Array, floor: Array, *wanted: Array) -> tuple[Array, Array]:
    # The shift cancels in both results, so holding it constant changes no derivative.
    shift = least(lax.stop_gradient(q))
    value, new = _tilt((kept[None] * policy + floor[None]) * jnp.exp(shift[None] - q), shift)
    return value, jnp.where(wanted[0], new, policy) if wanted else new


def _exponent(_: Kernel, mdp: MDP, policy: Lanes, cost: Lanes, rate: ByLane, kept: Array, floor: Array) -> Lanes:
    """All that a mirror step depends on, besides its kernel."""
    rates = tile(rate, mdp.num_states)[None, None]
    return jnp.log(kept[:, None] * policy + floor[:, None]) - rates * only_allowed(mdp, cost)


def _tangent(stepped: Lanes, exponent: Lanes, kernel: Kernel, mdp: MDP, *_: Array) -> Lanes:
    """The log of the new policy moves by its own advantages, for a cost that is the exponent's move.

    So reverse mode keeps that policy alone, and none of the pass's inner tables.
    """
    return stepped * backward(mdp, kernel, advantage_choice, exponent, stepped, masked=False, linear=True)


def exact_mirror(mdp: MDP, kernel: Kernel, policy: Lanes, cost: Lanes) -> Lanes:
    """The mirror step at rate 1 from a policy that may hold zeros, and is zero at forbidden actions."""
    largest = math.log(jnp.finfo(policy.dtype).max)

    def choose(q: Array, policy: Array) -> tuple[Array, Array]:
        shift = least(fence(lax.stop_gradient(q) - jnp.log(lax.stop_gradient(policy))))  # Cancels, as above.
        # An action of probability 0 may be better by any amount. The cap keeps it, and its derivative, finite.
        cap = jnp.where(policy > 0, largest - 1, largest / 4)
        return _tilt(policy * jnp.exp(jnp.minimum(shift[None] - q, cap)), shift)

    return backward(mdp, kernel, choose, cost, policy, masked=False)


@jax.jit
def advantages(mdp: MDP, kernel: Kernel, policy: Lanes, cost: Lanes) -> Lanes:
    """Q - V of a policy, with no regularisation."""
    return backward(mdp, kernel, advantage_choice, cost, policy, masked=False)


def advantage_choice(q: Array, policy: Array) -> tuple[Array, Array]:
    value = total(policy * q)
    return value, q - value[None]


def best_response(mdp: MDP, kernel: Kernel, cost: Lanes) -> tuple[Lanes, Lanes]:
    """The policy that minimises ⟨cost, μ⟩, uniform over ties, and each action's excess Q* - V* (0 if forbidden)."""

    def choose(q: Array) -> tuple[Array, Array]:
        value = least(q)
        return value, q - value[None]

    excess = backward(mdp, kernel, choose, cost)
    best = (excess == 0).astype(cost.dtype)
    return best / best.sum(1, keepdims=True), only_allowed(mdp, excess)


def soft_response(mdp: MDP, kernel: Kernel, cost: Lanes) -> Lanes:
    """The log of the policy that minimises ⟨cost + log π, μ⟩; 0 at forbidden actions."""

    def choose(q: Array) -> tuple[Array, Array]:
        shift = least(lax.stop_gradient(q))
        log_mass = jnp.log(total(fence(jnp.exp(shift[None] - q))))
        return shift - log_mass, shift[None] - q - log_mass[None]

    return only_allowed(mdp, backward(mdp, kernel, choose, cost))
