"""A start that is free to choose. Each kind of agent keeps the share that `mdp.initial` gives it."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from metacurl_jax.core.inputs import share_of
from metacurl_jax.core.mdp import MDP, kind_of_states
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Scalar
from metacurl_jax.policies.carrying import sum_of_kind
from metacurl_jax.pool import Kernel, Table, first_values, single

ByState = Float[Array, " X"]


def above_least(mdp: MDP, entries: ByState) -> ByState:
    """Each entry less the least of its kind."""
    kinds = kind_of_states(mdp)
    return entries - (
        jax.ops.segment_min(entries, kinds, int(kinds.max()) + 1)[kinds] if kinds.any() else entries.min()
    )


def within_kinds(mdp: MDP, mass: ByState) -> ByState:
    """A law on the states of each kind, in proportion to `mass`. It is uniform for a kind that has none."""
    return share_of(mass, sum_of_kind(mdp, mass), 1 / sum_of_kind(mdp, jnp.ones_like(mass)))


def centred(mdp: MDP, values: ByState) -> ByState:
    """With a mean of 0 in each kind, under `mdp.initial`."""
    return values - sum_of_kind(mdp, within_kinds(mdp, mdp.initial) * values)


def starting_from(mdp: MDP, mass: ByState) -> MDP:
    """The MDP with each kind's share spread in proportion to `mass`."""
    return with_fields(mdp, initial=within_kinds(mdp, mass) * sum_of_kind(mdp, mdp.initial.astype(mass.dtype)))


def next_start(mdp: MDP, kernel: Kernel, policy: Table, start: ByState) -> ByState:
    """The law after one episode from `start`. It is linear in `start`."""
    return single.final_law(mdp, kernel, single.occupancy(with_fields(mdp, initial=start), kernel, policy))


def miss(mdp: MDP, kernel: Kernel, mu: Table) -> ByState:
    """ρ_N − ρ_0: the law after the last step, less the first. The mass that rounding adds or loses is left out."""
    start = single.laws_of(mu)[0]
    change = single.final_law(mdp, kernel, mu) - start
    return change - lax.stop_gradient(within_kinds(mdp, start) * sum_of_kind(mdp, change))


def mirror_step(
    mdp: MDP, kernel: Kernel, policy: Table, mu: Table, cost: Table, rate: Scalar, smoothing: Scalar | float
) -> tuple[Table, MDP]:
    """The mirror step on a policy and the start of its occupancy `mu`: start' ∝ start·exp(−V_0)."""
    policy, values = first_values.of_mirror_step(mdp, kernel, policy, cost, rate, smoothing)
    old = within_kinds(mdp, single.laws_of(mu)[0])
    smoothed = (1 - smoothing) * old + smoothing / sum_of_kind(mdp, jnp.ones_like(old))
    return policy, starting_from(mdp, smoothed * jnp.exp(-above_least(mdp, values)))


def divergence(mu: Table, other: Table) -> Scalar:
    """The symmetric relative entropy of two occupancies' starts, to second order."""
    here, there = single.laws_of(mu)[0], single.laws_of(other)[0]
    return jnp.sum((there - here) * share_of(there - here, (here + there) / 2, 0))


def saving(mdp: MDP, kernel: Kernel, cost: Table, temperature: Scalar | None) -> Scalar:
    """By how much the best start would lower the value of the best response."""
    values = first_values.of_best_response(mdp, kernel, cost, temperature)[1]
    return jnp.sum(mdp.initial * above_least(mdp, values))
