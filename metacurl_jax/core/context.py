"""What is known of an episode before it is played: a label, and covariates."""

import dataclasses
from typing import NamedTuple

from jax import Array
from jaxtyping import Float

from metacurl_jax.core.shapes import Count, Flag

NO_LABEL = -1


@dataclasses.dataclass(frozen=True)
class Schema:
    """What a learner is told before each episode, and how late its feedback comes.

    Attributes:
      labels: how many there are, or 0.
      covariates: the shape of an episode's, `(D,)` or `(N, D)`; or None.
      delay: the episodes that are played between an episode and its feedback.
    """

    labels: int = 0
    covariates: tuple[int, ...] | None = None
    delay: int = 0


class Context(NamedTuple):
    """One episode's. A field is None if the `Schema` has no such input.

    Attributes:
      label: `NO_LABEL` if it is unknown.
      covariates: in the schema's shape; NaN where unknown.
    """

    label: Count | None = None
    covariates: Float[Array, "*N D"] | None = None


class Tick(NamedTuple):
    """One episode has passed, with or without feedback.

    Attributes:
      past: the context of the episode whose feedback is due, `delay` episodes before the one just played.
      coming: that of the next episode.
      known: whether that feedback has come, and can be used.
    """

    past: Context = Context()
    coming: Context = Context()
    known: Flag = True  # type: ignore[assignment]
