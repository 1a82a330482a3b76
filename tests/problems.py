"""Small random problems, one for each way in which the library lays a table out."""

from unittest import mock

import numpy as np

import metacurl_jax as mc
from metacurl_jax.core import routes

KINDS = ("sparse", "shared", "mostly_certain", "varying", "pinned")


def random_mdp(kind="sparse", seed=0, states=5, actions=3, outcomes=3, horizon=4):
    rng = np.random.default_rng(seed)
    shape = (horizon, states, actions) if kind == "varying" else (states, actions)
    table, allowed = rng.integers(states, size=(*shape, outcomes)), None
    if kind in ("shared", "varying"):
        table = rng.integers(states, size=(states, outcomes))[rng.integers(states, size=shape)]
    if kind == "mostly_certain":
        table[1:] = table[1:, :, :1]
    if kind in ("mostly_certain", "varying", "pinned"):
        allowed = rng.random(shape) < 0.7
        np.put_along_axis(allowed, rng.integers(actions, size=(*shape[:-1], 1)), True, axis=-1)
    initial = rng.dirichlet(np.ones(states))
    if kind == "pinned":
        initial = initial[:, None] * random_policy(rng, allowed)
    if kind not in ("shared", "mostly_certain"):
        return mc.MDP(table, initial, horizon, allowed)
    with mock.patch.object(routes, "sizes", lambda *_: [states + 2]):  # So small a table would have no junctions.
        return mc.MDP(table, initial, horizon, allowed)


def cell(actions):
    """One state, one step and one outcome."""
    return mc.MDP(np.zeros((1, actions, 1), int), [1.0], horizon=1)


def random_policy(rng, allowed):
    weights = (rng.random(allowed.shape) + 0.05) * allowed
    return weights / weights.sum(-1, keepdims=True)


def policy_for(mdp, seed=1):
    return random_policy(np.random.default_rng(seed), np.broadcast_to(mdp.allowed, mdp.shape))


def noise_for(mdp, seed=2, axes=2):
    leading = {1: (), 2: (mdp.horizon,), 4: mdp.shape}[axes]
    return np.random.default_rng(seed).dirichlet(np.full(mdp.num_outcomes, 2.0), leading)


def quadratic(cost, target, mu):
    return (cost * mu).sum() + ((mu - target) ** 2).sum()


def stream(mdp, episodes, seed=3):
    """Stacked costs and targets for `quadratic`, observed indices, and true noise laws."""
    rng = np.random.default_rng(seed)
    costs, targets = rng.random((2, episodes, *mdp.shape))
    observed = rng.integers(mdp.num_outcomes, size=(episodes, mdp.horizon))
    return costs, targets / 4, observed, rng.dirichlet(np.ones(mdp.num_outcomes), (episodes, mdp.horizon))
