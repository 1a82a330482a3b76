"""Where T equals another size, the input of one episode can pass for a stack of T. Such an input is refused."""

import weakref
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import is_by_kind
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import Term, is_function, map_terms
from metacurl_jax.objectives.functions import is_module
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.runs.inputs import Inputs

Stack = TypeVar("Stack")
# An array cannot carry a mark as an objective does, so the stacks that were made here are known by their identity.
_by_episode: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def by_episode(array: Stack) -> Stack:
    """The array, noted as having a leading axis of episodes."""
    _by_episode[id(array)] = array
    return array


def check_unambiguous(mdp: MDP | None, inputs: Inputs, noise: Any) -> None:
    """Of checked inputs. `noise` is the object that the user gave."""
    if mdp is None:
        return
    check_objectives("objectives", inputs.objectives, mdp)
    check_objectives("forecasts", inputs.forecasts, mdp)
    check_noise(noise, mdp)
    if not any(map(np.ndim, jax.tree.leaves(inputs._replace(observed=None)))):  # Then nothing else tells T.
        _check_observed(inputs.observed, mdp)


def check_objectives(name: str, objectives: Objective | None, mdp: MDP) -> None:
    def check(term: Term) -> None:
        parts = jax.tree.leaves(term.arguments, is_leaf=lambda node: isinstance(node, Objective))
        length = next((len(part) for part in parts if getattr(part, "ndim", 0)), 1)
        if term.stacked or length == 1 or not (is_function(term) or length in mdp.shape):
            return
        # Arrays that merely broadcast against mu would do so at any length. A module's own weights fit any width.
        is_weights = is_function(term) and is_module(term.arguments[0])
        if _fits(term, mdp, length) and (is_weights or not _fits(term, mdp, length + 1)) and _fits(term, mdp, None):
            axis = f"the N = {length} steps" if length == mdp.horizon else "an axis"
            raise ValueError(
                f"{name}: the leading axis of {Objective(term.formula)} could be {length} episodes, or {axis} of one "
                f"objective. Say which: scenarios.constant(objective, {length}) is the same one in every episode, and "
                "objectives.stack([...]) takes one for each."
            )

    if objectives is not None:
        map_terms(objectives, check)


def _fits(term: Term, mdp: MDP, length: int | None) -> bool:
    """Whether it is the objective of one episode, with a leading axis of this length or with none."""

    def spec(leaf: Any) -> Any:
        if not getattr(leaf, "ndim", 0):
            return leaf
        return jax.ShapeDtypeStruct((*([length] if length else []), *leaf.shape[1:]), jax.typeof(leaf).dtype)

    def value(arguments: Any, mu: jax.Array) -> jax.Array:
        return average_over_noise(Objective(term.formula, *arguments), mdp, jnp.ones(mdp.num_outcomes))(mu)

    try:
        jax.eval_shape(value, jax.tree.map(spec, term.arguments), jax.ShapeDtypeStruct(mdp.shape, mdp.initial.dtype))
    except Exception:  # A user's function may refuse a shape in any way.
        return False
    return True


def check_noise(noise: Any, mdp: MDP) -> None:
    """`[T,E]` and `[T,X,A,E]` look like one law by step. If all rows are alike, the two readings agree."""
    if noise is None or _by_episode.get(id(noise)) is noise:
        return
    if is_by_kind(mdp, noise):
        for law in noise:
            check_noise(checks.as_array("noise", law) if type(law) in (tuple, list) else law, mdp)
        return
    laws, steps = checks.as_array("noise", noise), mdp.horizon
    if laws.ndim not in (2, 4) or len(laws) != steps or steps == 1:
        return
    if not (checks.is_concrete(laws) and (np.asarray(laws) == np.asarray(laws)[0]).all()):
        raise ValueError(
            f"noise: its leading axis could be T = {steps} episodes, or the N = {steps} steps of one law. Say which: "
            f"scenarios.constant(noise, {steps}) is the same law by step in every episode, and "
            f"noise[:, None].repeat({steps}, 1) has one law for each episode."
        )


def _check_observed(observed: Any, mdp: MDP) -> None:
    """Indices `[T,N]` look like one episode's counts `[N,E]` if every row has the same sum, as a fleet's do."""
    size = mdp.horizon
    if getattr(observed, "shape", None) != (size, size) or mdp.num_outcomes != size or not checks.is_concrete(observed):
        return
    rows = np.asarray(observed)
    if rows.min() >= 0 and rows.max() > rows.min() and len(set(rows.sum(1))) == 1:
        raise ValueError(
            f"observed: it could be the indices [T,N] of {size} episodes, or the counts [N,E] of one. Say which: "
            f"jax.nn.one_hot(observed, {size}) is the first, and observed[None] the second."
        )
