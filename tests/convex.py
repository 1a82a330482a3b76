"""The flow polytope in CVXPY. The variable is μ with shape [N·X, A]."""

import cvxpy as cp
import numpy as np
import scipy.sparse


def flow(mdp, noise):
    """The variable and its constraints, for a law [E] or [N,E]."""
    steps, states, actions = mdp.shape
    table = np.broadcast_to(mdp.next_state, (*mdp.shape, mdp.num_outcomes))
    chance = np.broadcast_to(np.asarray(noise, float).reshape(-1, 1, 1, mdp.num_outcomes), table.shape)
    n, x, a, _ = np.indices(table.shape)
    at = ((n + 1) * states + table)[:-1].ravel(), ((n * states + x) * actions + a)[:-1].ravel()
    arriving = scipy.sparse.csr_array((chance[:-1].ravel(), at), shape=(steps * states, steps * states * actions))
    initial = np.asarray(mdp.initial, float)
    source = np.append(initial.reshape(states, -1).sum(1), np.zeros((steps - 1) * states))

    mu = cp.Variable((steps * states, actions), nonneg=True)
    constraints = [cp.sum(mu, axis=1) == arriving @ cp.vec(mu, order="C") + source]
    forbidden = ~np.broadcast_to(mdp.allowed, mdp.shape).reshape(-1, actions)
    constraints += [mu[forbidden] == 0] if forbidden.any() else []
    constraints += [mu[:states] == initial] if initial.ndim == 2 else []
    return mu, constraints


def inner(table, mu):
    return cp.sum(cp.multiply(np.reshape(table, mu.shape), mu))


def gamma(mdp, mu, policy):
    """Σ μ·log(π / policy), over the actions that the policy chooses."""
    free = np.broadcast_to(mdp.allowed, mdp.shape).copy()
    free[: mdp.initial.ndim - 1] = False
    prior = cp.multiply(cp.sum(mu, axis=1, keepdims=True) @ np.ones((1, mu.shape[1])), np.reshape(policy, mu.shape))
    free = free.reshape(mu.shape)
    return cp.sum(cp.rel_entr(mu[free], prior[free]))
