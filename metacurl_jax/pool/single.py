"""The passes over one policy."""

import jax.numpy as jnp

from metacurl_jax.core.inputs import share_of
from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.shapes import Scalar, Start, StateLaws
from metacurl_jax.pool import sweeps
from metacurl_jax.pool.kernel import Kernel
from metacurl_jax.pool.lanes import Loss, lane_gradients, lane_values, only_allowed
from metacurl_jax.pool.table import Table, entrywise


def uniform(mdp: MDP) -> Table:
    """The policy that is uniform over the allowed actions."""
    mask = Table.of(mdp.allowed).lane.astype(mdp.initial.dtype)
    return Table(jnp.broadcast_to(mask / mask.sum(1, keepdims=True), (mdp.horizon, *mask.shape[1:])))


def where_allowed(mdp: MDP, table: Table) -> Table:
    """With 0 at forbidden actions."""
    return Table(only_allowed(mdp, table.lane))


def policy_of(mdp: MDP, mass: Table) -> Table:
    """The policy in proportion to `mass`, and uniform over the allowed actions of a state that has none."""
    return policy_and_laws(mdp, mass)[0]


def policy_and_laws(mdp: MDP, mu: Table) -> tuple[Table, StateLaws]:
    """`policy_of` and `laws_of`, from one sum over the actions."""
    mu = mu.materialised()
    laws = mu.by_state()
    return entrywise(share_of, mu, laws, Table(uniform(mdp).lane.astype(mu.dtype))), laws.lane[:, 0]


def restricted(mdp: MDP, policy: Table) -> Table:
    """With whatever it gives to forbidden actions moved onto the allowed ones."""
    policy = policy.materialised()
    kept = where_allowed(mdp, policy)
    return (kept + policy_of(mdp, kept) * (policy - kept).by_state()).materialised()


def chosen(mdp: MDP, mu: Table) -> Table:
    """The part of an occupancy whose actions the policy chooses: all but a pinned step 0."""
    return Table(mu.lane.at[0].set(0)) if fixes_first_action(mdp) else mu


def state_laws(mdp: MDP, kernel: Kernel, policy: Table) -> StateLaws:
    return sweeps.state_laws(mdp, kernel, policy.lane)


def laws_of(mu: Table) -> StateLaws:
    return mu.by_state().lane[:, 0]


def joint(mdp: MDP, laws: StateLaws, policy: Table) -> Table:
    """The occupancy of a policy whose `state_laws` are at hand."""
    return Table(sweeps.joint(mdp, laws, policy.lane))


def occupancy(mdp: MDP, kernel: Kernel, policy: Table) -> Table:
    return joint(mdp, state_laws(mdp, kernel, policy), policy)


def final_law(mdp: MDP, kernel: Kernel, mu: Table) -> Start:
    """The law `[X]` of the state after the last step. It is linear in `mu`."""
    return sweeps.final_law(mdp, kernel, mu.lane)


def value(mdp: MDP, objective: Loss, mu: Table) -> Scalar:
    return lane_values(mdp, objective, mu.lane)[0]


def value_and_gradient(mdp: MDP, objective: Loss, mu: Table) -> tuple[Scalar, Table]:
    """The gradient is 0 at forbidden actions."""
    values, gradient = lane_gradients(mdp, objective, mu.lane)
    return values[0], Table(gradient)


def mirror_step(mdp: MDP, kernel: Kernel, policy: Table, cost: Table, rate: Scalar, smoothing: Scalar | float) -> Table:
    """The mirror step from (1 - smoothing)·policy + smoothing·uniform, for a smoothing above 0.

    A cost that is not finite gives a policy that is not.
    """
    rates, smoothings = (jnp.full(1, number, policy.dtype) for number in (rate, smoothing))
    return Table(sweeps.smoothed_mirror(mdp, kernel, policy.lane, _undiscounted(kernel, cost).lane, rates, smoothings))


def exact_mirror_step(mdp: MDP, kernel: Kernel, policy: Table, cost: Table) -> Table:
    """The mirror step at rate 1, with no smoothing: zeros stay zeros."""
    return Table(sweeps.exact_mirror(mdp, kernel, policy.lane, cost.lane))


def advantages(mdp: MDP, kernel: Kernel, policy: Table, cost: Table) -> Table:
    """Q - V of a policy, with no regularisation."""
    return Table(sweeps.advantages(mdp, kernel, policy.lane, cost.lane))


def best_response(mdp: MDP, kernel: Kernel, cost: Table) -> tuple[Table, Table]:
    """The policy that minimises ⟨cost, μ⟩, uniform over ties, and each action's excess Q* - V* (0 if forbidden)."""
    policy, excess = sweeps.best_response(mdp, kernel, _undiscounted(kernel, cost).lane)
    return Table(policy), Table(excess if kernel.discount is None else excess * kernel.discount[1][:, None, None])


def _undiscounted(kernel: Kernel, cost: Table) -> Table:
    return cost if kernel.discount is None else Table(cost.lane / kernel.discount[1][:, None, None])


def soft_response(mdp: MDP, kernel: Kernel, cost: Table) -> Table:
    """The log of the policy that minimises ⟨cost + log π, μ⟩; 0 at forbidden actions."""
    return Table(sweeps.soft_response(mdp, kernel, cost.lane))
