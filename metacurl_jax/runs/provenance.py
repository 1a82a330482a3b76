"""What the file of a resumable run records of all that decided its results, so that no other run goes on from it."""

import contextlib
import functools
import hashlib
from importlib.metadata import distributions
from typing import Any

import chex
import jax
import numpy as np

from metacurl_jax.core import digests
from metacurl_jax.core.fingerprints import fingerprint
from metacurl_jax.core.host import default_platform
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import holds_user_code
from metacurl_jax.learners.learner import limits_of, mdp_or_placeholder, runner_of
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.algebra import Term, call, is_function, map_terms
from metacurl_jax.objectives.functions import trace_functions
from metacurl_jax.runs.inputs import Inputs
from metacurl_jax.runs.stacks import first_episode, formulas, plain


class History:
    """A digest of the key and of the inputs up to an episode, which reads each episode once.

    Files of every version hold it, so it must stay as it is.
    """

    def __init__(self, key: chex.PRNGKey, inputs: Inputs) -> None:
        leaves = jax.tree.leaves(inputs)
        fixed = [np.asarray(jax.random.key_data(key)), *(plain(leaf) for leaf in leaves if np.ndim(leaf) == 0)]
        self._fixed = b"".join(leaf.tobytes() for leaf in fixed) + formulas(inputs).encode()
        self._ahead = [plain(leaf) for leaf in jax.tree.leaves(inputs[3:]) if np.ndim(leaf)]
        self._stacks = [(plain(leaf), hashlib.sha256()) for leaf in leaves if np.ndim(leaf)]
        self._read = 0

    def through(self, episodes: int) -> str:
        for leaf, digest in self._stacks:
            digest.update(leaf[self._read : episodes].tobytes())
        self._read = episodes
        prepared = b"".join(leaf[min(episodes, len(leaf) - 1)].tobytes() for leaf in self._ahead)
        return hashlib.sha256(
            self._fixed + prepared + b"".join(digest.digest() for _, digest in self._stacks)
        ).hexdigest()


def setup_of(learner: Any, key: chex.PRNGKey, inputs: Inputs) -> dict[str, str]:
    """Digests, by name, of what serves all episodes and is not in a state's configuration.

    Only where a user's function takes part is anything traced, so that other runs outlast an upgrade.
    """
    first, mdp = first_episode(inputs), mdp_or_placeholder(learner)
    shapes = [
        list(map(np.shape, jax.tree.leaves(part))) for part in (first[:-1] if first.covariates is None else first)
    ]
    parts: dict[str, Any] = {"shape of an input": shapes}
    if mdp is not None:
        limits = limits_of(learner)
        parts |= {
            "mdp": (mdp.shape, fingerprint(mdp)),
            "mdp.initial": mdp.initial,
            "objective": _functions(first.objectives, mdp),
            "forecast": _functions(first.forecasts, mdp),
            "constraint": (formulas(limits), jax.tree.leaves(limits), [_functions(limit, mdp) for limit in limits]),
        }
    traced = not runner_of(learner) or holds_user_code(learner, besides=Objective)  # Constraints are traced above.
    parts["learner"] = _traced_learner(learner, key, first) if traced else None
    # A configuration leaves out the tuning, so that `load` lets a user change it. The printed form has it all.
    parts["tuning of the learner"] = None if traced else repr(learner)
    return {name: digests.of_value(part) for name, part in parts.items()}


def platform() -> str:
    """What a trace depends on, besides the function."""
    found = (package for name in ("jax", "optax", "metacurl-jax") for package in distributions(name=name))
    versions = (f"{package.name} {package.version}" for package in found)
    return f"{', '.join(dict.fromkeys(versions))} on {default_platform()}"


def _functions(objective: Objective | None, mdp: MDP) -> list[str]:
    """What each of a user's functions in it computes, with its derivative, which may have a rule of its own."""
    found, mu = [], jax.ShapeDtypeStruct(mdp.shape, mdp.initial.dtype)

    def note(term: Term) -> None:
        if is_function(term):
            function = functools.partial(call, term.arguments[0], term.arguments[1])
            found.append(digests.of_function(function, mu))
            with contextlib.suppress(Exception):  # A user's own learner may never ask for the derivative.
                found.append(digests.of_function(jax.grad(lambda mu: function(mu).sum()), mu))

    if objective is not None:
        map_terms(trace_functions(objective, mu.shape, mu.dtype), note)
    return found


def _traced_learner(learner: Any, key: chex.PRNGKey, first: Inputs) -> list[str]:
    ahead = first.ahead()

    def start(key: chex.PRNGKey, ahead: dict[str, Any]) -> Any:
        return learner.init(key, **ahead)

    def episode(state: Any, objective: Objective, observed: Any, ahead: dict[str, Any]) -> Any:
        return learner.policy(state), learner.update(state, objective, observed, **ahead)

    state = jax.eval_shape(start, key, ahead)
    return [
        digests.of_function(start, key, ahead),
        digests.of_function(episode, state, first.objectives, first.observed, ahead),
    ]
