"""A long run that survives being killed."""

import glob
import os
from pathlib import Path
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core import checks
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet
from metacurl_jax.learners.learner import Learner, limits_of, mdp_or_placeholder, runner_of
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.policies.operations import occupancy
from metacurl_jax.runs.ambiguity import check_unambiguous
from metacurl_jax.runs.checkpoint import load, save
from metacurl_jax.runs.driver import Options, Result, play
from metacurl_jax.runs.files import load_extra
from metacurl_jax.runs.inputs import Inputs, checked_inputs
from metacurl_jax.runs.provenance import History, platform, setup_of
from metacurl_jax.runs.stacks import between, first_episode


def run_resumable(
    learner: Learner,
    key: chex.PRNGKey,
    objectives: Any,
    observed: Any,
    noise: Any = None,
    *,
    path: str | os.PathLike[str],
    every: int = 1000,
    forecasts: Any = None,
    initials: Any = None,
    contexts: Any = None,
    covariates: Any = None,
) -> Result:
    """`run`, saving to `path` after `every` episodes, and going on from that file if it exists.

    However often it is interrupted, the same call gives the same bits. The inputs may grow between calls, if
    `forecasts`, `initials`, `contexts` and `covariates` had T + 1 entries. A file is refused if anything that decides
    the results has changed: the key, past inputs, the MDP, the learner, or what a function computes. The result has
    `state`, `loss` and `skipped`; `load_extra(path)["skipped"]` says which were skipped.
    """
    every, path = checks.check_count("every", every), Path(path)
    inputs = checked_inputs(learner, objectives, observed, noise, forecasts, initials, contexts, covariates)
    check_unambiguous(mdp_or_placeholder(learner), inputs, noise)
    given = _as_given(getattr(learner, "mdp", None), inputs, observed=observed, noise=noise, initials=initials)
    history = History(key, inputs._replace(**given))
    episodes, notes = inputs.episodes, {"setup": setup_of(learner, key, inputs), "platform": platform()}
    state, loss, skipped = None, np.zeros(0, np.float32), np.zeros(0, bool)
    if path.exists():
        state, extra = load(path, like=learner.init(key)), load_extra(path)
        if not {"loss", "skipped", "inputs"} <= extra.keys():
            raise ValueError(f"{path}: it holds a state, but was not written by run_resumable.")
        loss, skipped = extra["loss"], extra["skipped"]
        if len(skipped) > episodes or extra["inputs"] != history.through(len(skipped)):
            odd = "key or other inputs"
        elif "setup" in extra:
            odd = _difference(extra, notes)
        else:
            odd = _difference_shown(learner, key, inputs, state, loss)
        if odd:
            raise ValueError(
                f"{path}: mismatched run: its {len(skipped)} episodes came from another {odd}. Give this run its own "
                "path, or go on from that state with run(..., state=load(path, like=learner.init(key)))."
            )
    for draft in path.parent.glob(f".{glob.escape(path.name)}.*.tmp"):  # Left by a kill in the middle of a save.
        draft.unlink(missing_ok=True)

    for start in range(len(skipped), episodes, every):
        stop = min(start + every, episodes)
        past, ahead = between(inputs[:3], start, stop), between(inputs[3:], start, stop + 1)
        part = play(learner, key, Inputs(*past, *ahead), state, None, Options())
        state = part.state
        loss = loss if part.loss is None else np.concatenate([loss, part.loss])
        skipped = np.concatenate([skipped, getattr(part.info, "skipped", np.zeros(stop - start, bool))])
        save(path, state, extra={"loss": loss, "skipped": skipped, "inputs": history.through(stop), **notes})
    return Result(state, None if noise is None else jnp.asarray(loss), None, None, jnp.asarray(skipped.sum()), None)


def _as_given(mdp: MDP | None, inputs: Inputs, **given: Any) -> dict[str, Any]:
    """The arrays as the caller gave them, before any check normalised them. Every format has hashed them so.

    Laws in half precision and a mixed fleet's inputs are the exception: they are hashed as checked.
    """
    if isinstance(mdp, MixedFleet):
        return {}
    arrays = {name: np.asarray(given[name]) for name in given if isinstance(getattr(inputs, name), np.ndarray)}
    return {name: array for name, array in arrays.items() if name == "observed" or array.itemsize != 2}


def _difference(stored: dict[str, Any], now: dict[str, Any]) -> str:
    """The first part of the setup that differs, or ""."""
    odd = next((name for name, digest in stored["setup"].items() if now["setup"].get(name) != digest), "")
    if odd and stored["platform"] != now["platform"]:
        return f"{odd}, or from one that traced differently under {stored['platform']}"
    return odd


def _difference_shown(learner: Any, key: chex.PRNGKey, inputs: Inputs, state: Any, loss: np.ndarray) -> str:
    """A file from before version 3 has no setup, but its start and its first loss show most changes."""
    if not runner_of(learner) or inputs.initials is not None:
        return ""
    mdp, first = learner.mdp, first_episode(inputs)
    if not np.allclose(state.initial, mdp.initial, rtol=2 * checks.SUM_TOLERANCE):
        return "mdp.initial"
    if first.noise is None or first.forecasts is not None or limits_of(learner):  # A first plan differs by release.
        return ""
    mu = occupancy(mdp, first.noise, learner.policy(learner.init(key)))
    value, slope = jax.value_and_grad(average_over_noise(first.objectives, mdp, first.noise))(mu)
    # Those versions lost mass at every step if a law fell short of 1.
    slack = (abs(value) + jnp.abs(slope * mu).sum()) * (mdp.horizon + 10) * checks.SUM_TOLERANCE
    return "objective" if abs(value - loss[0]) > slack else ""
