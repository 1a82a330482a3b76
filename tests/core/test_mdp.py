"""Building an MDP, changing one, and stacking several."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import pytest

import metacurl_jax as mc
from tests.problems import random_mdp


def test_from_function_tabulates_g():
    mdp = mc.MDP.from_function(lambda n, x, a, e: (x + a * n + e) % 4, np.eye(4)[0], horizon=3, actions=2, outcomes=2)
    n, x, a, e = np.indices((3, 4, 2, 2))
    np.testing.assert_array_equal(mdp.next_state, (x + a * n + e) % 4)
    with pytest.raises(ValueError, match=r"g\(n, x, a, e\): entry \[0, 3, 0, 1\] is 4"):
        mc.MDP.from_function(lambda n, x, a, e: x + e, np.eye(4)[0], horizon=3, actions=2, outcomes=2, stationary=True)


@pytest.mark.parametrize("name", ["next_state", "allowed"])
def test_a_table_is_changed_by_replace_and_not_by_tree_at(name):
    mdp, other = random_mdp("mostly_certain"), random_mdp("mostly_certain", seed=1)
    parts = {"next_state": mdp.next_state, "allowed": mdp.allowed, name: getattr(other, name)}
    expected, changed = mc.MDP(initial=mdp.initial, horizon=4, **parts), dataclasses.replace(mdp, **{name: parts[name]})
    assert eqx.tree_equal(changed, expected)

    def change(tree, path=lambda mdp: mdp):
        return eqx.tree_at(lambda tree: getattr(path(tree), name), tree, parts[name])

    learner = mc.greedy_md_curl(mdp, 0.5)
    for call in (lambda: change(mdp), lambda: jax.jit(change)(mdp), lambda: change(learner, lambda own: own.mdp)):
        with pytest.raises(ValueError, match=rf"{name}: eqx.tree_at cannot .* dataclasses.replace\(mdp, {name}="):
            call()
    np.testing.assert_array_equal(eqx.tree_at(lambda mdp: mdp.initial, mdp, other.initial).initial, other.initial)


def test_stack_refuses_what_is_no_batch():
    mdp = random_mdp()
    for wrong in ([], [mdp, None], [mc.MDP.stack([mdp])]):
        with pytest.raises(ValueError, match="mdps: expected one MDP or more"):
            mc.MDP.stack(wrong)
    for other in (random_mdp(horizon=5), random_mdp(outcomes=2), random_mdp("pinned")):
        with pytest.raises(ValueError, match=r"mdps: entry 1 is MDP\(horizon=.*, expected MDP\(horizon=4"):
            mc.MDP.stack([mdp, other])
