"""A built-in learner's state, and how it is told from another learner's."""

import dataclasses
import json
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool

from metacurl_jax.core import checks
from metacurl_jax.core.shapes import Count, Policy, Start


class Pending(NamedTuple):
    """The feedback that a run was given for the episodes in a state's queue, for the next run to go on with.

    Attributes:
      arrays: those of the stacked objectives and observations, under the names of the objectives' formulas.
      present: which entries hold feedback.
    """

    arrays: dict[str, list[Array]]
    present: Bool[Array, " delay"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """Pass it back to the learner, or to `save`. Its fields are private.

    Attributes:
      policy, initial: for the coming episode.
      episode: how many have been learned from; -1 until the first update, if `init` was given something invalid.
      memory: the algorithm's own state.
      mdp_checksum: tells MDPs apart where `config` cannot, since one was traced. 0 is unknown.
      queue: with a delay, the stacked `Decision` of each episode whose feedback is under way, oldest first.
      pending: that feedback, in a state that a run has returned.
      fleet: only a cyclic learner has it. It is `initial`, unless a run has carried the fleet under the true noise. The
        learner never reads it.
      config: JSON, of the learner's settings and its MDP. It is taken off inside the library's own `jit`, or each rate
        and each MDP would compile anew.
    """

    policy: Policy
    initial: Start
    episode: Count
    memory: Any
    mdp_checksum: Array
    queue: Any = None
    pending: Pending | None = None
    fleet: Start | None = None
    config: str = dataclasses.field(default="", metadata={"static": True})

    def with_config(self, config: str) -> "State":
        own = self.policy, self.initial, self.episode, self.memory, self.mdp_checksum
        return State(*own, self.queue, self.pending, self.fleet, config)

    def with_fleet(self, fleet: Start) -> "State":
        return self if self.fleet is None else dataclasses.replace(self, fleet=fleet.astype(self.fleet.dtype))

    def with_pending(self, pending: Pending | None) -> "State":
        return self if pending is self.pending else dataclasses.replace(self, pending=pending)


def config_difference(found: str, expected: str, keys: tuple[str, ...] | None = None) -> str:
    """How two configurations differ, in `keys` or in all, or "" if they agree. A traced setting matches any."""
    ours, theirs = json.loads(expected), json.loads(found)
    for key in keys or ("learner", *sorted(ours | theirs)):
        have, want = theirs.get(key, "absent"), ours.get(key, "absent")
        if have != want and "traced" not in have + want:
            return f"its {key} is {have}, expected {want}"
    return ""


def dynamics_difference(found: Any, expected: Any) -> str:
    """The same by their `mdp_checksum`, if a configuration does not know its dynamics."""
    sums = found.mdp_checksum, expected.mdp_checksum
    if '"mdp dynamics": "traced"' not in found.config + expected.config or not all(map(_has_values, sums)):
        return ""
    have, want = map(np.asarray, sums)
    return "its mdp dynamics differ" if ((have != want) & (have != 0) & (want != 0)).any() else ""


def _has_values(array: Any) -> bool:
    return checks.is_concrete(array) and not isinstance(array, jax.ShapeDtypeStruct)
