"""The public operations on one policy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.inputs import checked_noise, checked_policy, checked_table, normalise
from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.shapes import Noise, Occupancy, Policy, Scalar
from metacurl_jax.pool import Table, kernel_of, single


def occupancy(mdp: MDP, noise: Any, policy: Any) -> Occupancy:
    """The occupancy measure μ `[N,X,A]`: the law of the state and the action at each step.

    With ρ_0 = `mdp.initial` and g = `mdp.next_state` (Eq. 2 of the MetaCURL paper)::

        μ_n(x,a)   = ρ_n(x) · policy_n(a|x)
        ρ_{n+1}(y) = Σ μ_n(x,a) · noise_n(e), over all (x,a,e) with g_n(x,a,e) = y

    Args:
      mdp: the dynamics. If `mdp.initial` is `[X,A]`, μ[0] is that law, whatever `policy[0]` holds.
      noise: probabilities `[E]`, `[N,E]`, `[X,A,E]` or `[N,X,A,E]`.
      policy: `[N,X,A]`.

    >>> mdp = mc.MDP([[[0], [1]], [[0], [1]]], [1.0, 0.0], horizon=2)  # Action a leads to state a.
    >>> mc.occupancy(mdp, [1.0], mdp.uniform_policy()).tolist()
    [[[0.5, 0.5], [0.0, 0.0]], [[0.25, 0.25], [0.25, 0.25]]]
    """
    return unchecked_occupancy(mdp, checked_noise(mdp, noise), checked_policy(mdp, policy))


def policy_from_occupancy(mdp: MDP, mu: Any) -> Policy:
    """The policy π_n(a|x) = μ_n(x,a) / Σ_b μ_n(x,b), `[N,X,A]`.

    It is uniform over the allowed actions where the state has no mass.
    """
    mu = checked_table(mdp, "mu", mu)
    checks.check_nonnegative("mu", mu)
    return _policy_from_occupancy(mdp, mu)


def mirror_step(mdp: MDP, noise: Any, policy: Any, cost: Any, rate: Any) -> Policy:
    """The policy π' `[N,X,A]` whose occupancy minimises rate·⟨cost, μ⟩ + Γ(μ, μ^π), for π = `policy`.

    Γ is the expected sum of log π'/π over an episode. From V = 0 after the last step, backwards::

        Q(x,a)  = cost(x,a) + E[V(next state)]
        π'(a|x) ∝ π(a|x) · exp(-rate · Q(x,a))
        V(x)    = -log Σ_a π(a|x) · exp(-rate · Q(x,a)) / rate

    Zeros of `policy` stay zeros, and forbidden actions become zeros. If `mdp.initial` is `[X,A]`, step 0 is unchanged.
    See Moreno et al., *Efficient Model-Based Concave Utility Reinforcement Learning through Greedy Mirror Descent*
    (arXiv:2311.18346).

    >>> mdp = mc.MDP([[[0], [0]]], [1.0], horizon=1)  # One state, two actions.
    >>> policy = mc.mirror_step(mdp, [1.0], mdp.uniform_policy(), cost=[[[0.0, 1.0]]], rate=np.log(3))
    >>> [round(chance, 3) for chance in policy[0, 0].tolist()]
    [0.75, 0.25]
    """
    policy, cost = (
        checked_table(mdp, "policy", checks.as_probabilities("policy", policy)),
        checked_table(mdp, "cost", cost),
    )
    checks.check_probabilities("policy", policy)
    if checks.is_concrete(mdp.allowed, cost):
        checks.check_finite("cost", np.where(mdp.allowed, cost, 0))
    return _mirror_step(mdp, checked_noise(mdp, noise), policy, cost, checks.check_scalar("rate", rate))


def restrict(mdp: MDP, policy: Policy) -> Policy:
    """Move whatever a policy gives to forbidden actions onto the allowed ones."""
    return single.restricted(mdp, Table.of(policy)).array()


def pin(mdp: MDP, policy: Policy) -> Policy:
    """The policy `[N,X,A]` as it is played. If `mdp.initial` is `[X,A]`, step 0 takes its actions from there."""
    if not fixes_first_action(mdp):
        return policy
    return policy.at[0].set(normalise(mdp.initial, mdp.uniform_policy()[0]).astype(policy.dtype))


@jax.jit
def unchecked_occupancy(mdp: MDP, noise: Noise, policy: Policy) -> Occupancy:
    """`occupancy` without the checks, for inputs that have been checked already."""
    dtype = checks.float_type(mdp.initial, noise, policy)
    kernel = kernel_of(mdp, noise.astype(dtype))
    return single.occupancy(mdp, kernel, single.restricted(mdp, Table.of(policy.astype(dtype)))).array()


@jax.jit
def _policy_from_occupancy(mdp: MDP, mu: Occupancy) -> Policy:
    dtype = checks.float_type(mdp.initial, mu)
    return single.policy_of(mdp, single.where_allowed(mdp, Table.of(mu.astype(dtype)))).array()


@jax.jit
def _mirror_step(mdp: MDP, noise: Noise, policy: Policy, cost: Array, rate: Scalar) -> Policy:
    dtype = checks.float_type(mdp.initial, noise, policy, cost)
    start = single.restricted(mdp, Table.of(policy.astype(dtype)))
    scaled = rate.astype(dtype) * jnp.where(mdp.allowed, cost.astype(dtype), 0)
    kernel = kernel_of(mdp, noise.astype(dtype))
    stepped = single.exact_mirror_step(mdp, kernel, start, Table.of(scaled)).array()
    return stepped.at[0].set(start.array()[0]) if fixes_first_action(mdp) else stepped
