"""What an estimator is."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax import Array

from metacurl_jax.core.inputs import as_counts, checked_observed
from metacurl_jax.core.kernel import Kernel, kernel_of
from metacurl_jax.core.mdp import MDP
from metacurl_jax.experts import Schedule


@dataclasses.dataclass(frozen=True, eq=False)
class Tracker:
    """An estimator at work on one MDP. Its functions are pure.

    Attributes:
      mdp: the dynamics.
      init: `key -> state`.
      absorb: `(state, counts [N,E]) -> state`.
      estimate: `state -> noise`, `[N,E]` or `[N,X,A,E]`.
    """

    mdp: MDP
    init: Callable[[Array], Any]
    absorb: Callable[[Any, Array], Any]
    estimate: Callable[[Any], Array]
    _shortcut: Callable[[Any], Kernel] | None = None

    def update(self, state: Any, observed: Any) -> Any:
        """Absorb one episode's indices `[N]` or counts `[N,E]`. Under `jit`, an invalid episode counts nothing."""
        return self.absorb(state, as_counts(self.mdp, checked_observed(self.mdp, observed))[0])

    def _kernel(self, state: Any) -> Kernel:
        if self._shortcut is not None:
            return self._shortcut(state)
        return kernel_of(self.mdp, self.estimate(state).astype(self.mdp.initial.dtype))


@dataclasses.dataclass(frozen=True, eq=False)
class Estimator:
    """A way to estimate the noise, not yet tied to an MDP.

    Attributes:
      name: names the method and its settings in a saved state.
      build: `(mdp, schedule or None) -> Tracker`.
      informed: whether the law is given, so that the tracker's state is `()`.
    """

    name: str
    build: Callable[[MDP, Schedule | None], Tracker]
    informed: bool = False

    def bind(self, mdp: MDP, schedule: Schedule | None = None) -> Tracker:
        """The tracker for `mdp`. A learner passes its own restart schedule, if it has one."""
        return self.build(mdp, schedule)


def chosen(estimator: Any, default: Callable[[], Estimator]) -> Estimator:
    """A learner's `estimator` argument, checked."""
    if estimator is not None and not isinstance(estimator, Estimator):
        raise ValueError(f"estimator: got {estimator!r}, expected the result of a call such as estimators.window(20).")
    return default() if estimator is None else estimator
