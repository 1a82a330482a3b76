"""Pytrees with a leading axis of episodes. A scalar leaf has none, and serves every episode."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.trees import Shared
from metacurl_jax.objectives import Objective, custom
from metacurl_jax.objectives.algebra import Term, terms_of
from metacurl_jax.objectives.functions import sharing_weights
from metacurl_jax.objectives.outcomes import averaged


def is_shared(node: Any) -> bool:
    return isinstance(node, Shared)


def is_stacked(leaf: Any) -> bool:
    return not is_shared(leaf) and np.ndim(leaf) > 0


def plain(leaf: Any) -> np.ndarray:
    """A leaf as NumPy can hold it, to compare or to hash. A random key gains an axis."""
    return np.asarray(jax.random.key_data(leaf) if checks.is_key(leaf) else leaf)


def checked_objectives(name: str, objectives: Any, *lengths: int) -> Objective:
    """A stack of objectives, with one of the `lengths`."""
    return checked_stack(name, sharing_weights(custom(objectives), lengths), *lengths)


def warn_if_ambiguous(name: str, objectives: Objective, mdp: MDP, episodes: int) -> None:
    """Where T = N, a term for one episode can pass for a stack."""
    if episodes != mdp.horizon or episodes == 1:
        return
    for term in terms_of(objectives):
        if not term.stacked and any(map(np.ndim, jax.tree.leaves(term.arguments))) and _is_whole(term, mdp):
            message = (
                f"{name}: the leading axis of {Objective(term.formula)} is read as T = {episodes} episodes, but could "
                f"also be the N = {episodes} steps of one objective. For the same one in every episode, pass "
                f"scenarios.constant(objective, {episodes}); for one in each, objectives.stack([...])."
            )
            return warnings.warn(message, UserWarning, stacklevel=4)


def _is_whole(term: Term, mdp: MDP) -> bool:
    """Whether it has a value as it stands."""
    whole, noise = Objective(term.formula, *term.arguments), jnp.ones(mdp.num_outcomes)
    try:
        jax.eval_shape(lambda mu: averaged(whole, mdp, noise)(mu), jax.ShapeDtypeStruct(mdp.shape, mdp.initial.dtype))
    except Exception:  # A user's function may refuse a stack in any way.
        return False
    return True


def checked_stack(name: str, tree: Any, *lengths: int) -> Any:
    """Require that every leaf that is not a scalar starts with one of the `lengths`."""
    for leaf in jax.tree.leaves(tree, is_leaf=is_shared):
        if is_stacked(leaf) and len(leaf) not in lengths:
            raise ValueError(
                f"{name}: holds an array of shape {list(np.shape(leaf))}, expected a leading axis of {lengths[0]} "
                "episodes. Use objectives.stack, or close over the arrays that all episodes share."
            )
    return tree


def at_episode(tree: Any, number: Any) -> Any:
    """Entry `number` of a stack, or its last entry if there are fewer."""

    def entry(leaf: Any) -> Any:
        if not is_stacked(leaf):
            return leaf
        return lax.dynamic_index_in_dim(leaf, jnp.minimum(number, len(leaf) - 1), keepdims=False)

    return jax.tree.map(entry, tree, is_leaf=is_shared)


def between(tree: Any, start: int, stop: int) -> Any:
    """Entries `start` to `stop - 1` of a stack."""
    return jax.tree.map(lambda leaf: leaf[start:stop] if is_stacked(leaf) else leaf, tree, is_leaf=is_shared)
