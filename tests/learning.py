"""Every learner, for the suites that all of them must pass."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.tree_util import Partial

import metacurl_jax as mc
from tests.problems import quadratic, stream

KEY = jax.random.key(0)

LEARNERS = {
    "greedy_md_curl": lambda mdp: mc.greedy_md_curl(mdp, 0.5),
    "metacurl": lambda mdp: mc.metacurl(mdp, 8),
    "adaptive_metacurl": mc.adaptive_metacurl,
    "replan": lambda mdp: mc.replan(mdp, window=3),
    "online_mirror_descent": lambda mdp: mc.online_mirror_descent(mdp, 0.5),
    "frank_wolfe": mc.frank_wolfe,
    "policy_gradient": lambda mdp: mc.policy_gradient(mdp, optax.adam(0.1)),
    "metacurl_optax": lambda mdp: mc.metacurl(mdp, 4, base=optax.adam, estimator=mc.estimators.empirical()),
}


class Diary(mc.estimators.AbstractEstimator):
    """Frequencies, with a note of the last eight ticks: both labels, the first past covariate, `known`, the count."""

    def init(self, mdp, key):
        return jnp.ones((mdp.horizon, mdp.num_outcomes)), jnp.zeros((8, 5))

    def absorb(self, mdp, state, counts):
        return state[0] + counts, state[1]

    def advance(self, mdp, state, counts, tick):
        note = jnp.array([tick.past.label, tick.coming.label, tick.past.covariates[0], tick.known, counts.sum()])
        return state[0] + counts, jnp.vstack([state[1][1:], note])

    def estimate(self, mdp, state):
        return state[0] / state[0].sum(1, keepdims=True)

    @staticmethod
    def read(state):
        return state.memory.estimator[1].tolist()


def episodes_of(mdp, count, seed=3):
    """Stacked objectives, observations and true noise laws."""
    costs, targets, observed, noise = stream(mdp, count, seed)
    return Partial(quadratic, costs, targets), observed, noise


def steady_episodes(mdp, count):
    """The same for one objective and one law, seen by 20 agents. More episodes add to the end."""
    costs, _, _, noise = stream(mdp, 1)
    counts = np.random.default_rng(0).multinomial(20, noise[0], (count, mdp.horizon)).astype(np.float32)
    return mc.objectives.linear(costs.repeat(count, 0)) + mc.objectives.entropy(), counts, noise.repeat(count, 0)


def at(stack, index):
    return jax.tree.map(lambda leaf: leaf[index] if np.ndim(leaf) else leaf, stack)


@contextlib.contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    seen = []

    def listen(event, seconds, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def assert_same_bits(left, right):
    assert jax.tree.structure(left) == jax.tree.structure(right)
    for ours, theirs in zip(jax.tree.leaves(left), jax.tree.leaves(right), strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)
