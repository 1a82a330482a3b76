"""What the adaptive learner asks of a kind of expert."""

import dataclasses
from typing import ClassVar, Generic, NamedTuple

from metacurl_jax.core.shapes import ByExpert, Experts, Flag, Noise, Scalar, StateLaws
from metacurl_jax.estimators.base import Alternatives
from metacurl_jax.foresight.basics import Labels
from metacurl_jax.learners.adaptive.scale import Scale
from metacurl_jax.learners.episode import Episode, Memory, Outlook
from metacurl_jax.pool import Kernel, Pool, Scores, Table


class Offer(NamedTuple):
    """A kind's policies for the coming episode, with their state laws under the shared estimate."""

    pool: Pool
    awake: Experts


class Hint(NamedTuple):
    """A policy that may suit the coming episode, with its state laws."""

    policy: Table
    laws: StateLaws


class Lesson(NamedTuple):
    """What every kind learns from.

    Attributes:
      episode: the one just played.
      episodes: how many have been played.
      kernel, noise: the shared estimate for the coming episode.
      others: the laws that may hold in its place, if the estimator knows of any.
      expected: the law that had been expected for the one just played.
      hindsight: the estimate for that one, now that it has been seen.
      played: the occupancy in it, under the law expected.
      labels: of the two episodes, if the learner takes any.
      scale: of the objectives.
      hint: from a kind that has already learned. Kinds learn from the last to the first.
    """

    episode: Episode
    episodes: Scalar
    kernel: Kernel
    noise: Noise
    others: Alternatives | None
    expected: Noise
    hindsight: Kernel
    played: Table
    labels: Labels | None
    scale: Scale
    hint: Hint | None = None


class Learned(NamedTuple, Generic[Memory]):
    """A kind's new memory, the rate at which each expert learned (0 if it has none), and whether all was finite."""

    memory: Memory
    rates: ByExpert
    sound: Flag
    hint: Hint | None = None


@dataclasses.dataclass(frozen=True)
class Kind(Generic[Memory]):
    """`size` experts that work alike. They share a `prior` weight."""

    size: ClassVar[int] = 1

    prior: float

    def footprint(self) -> int:
        """The memory that it needs, in experts."""
        return 1

    def start(self, first: Outlook, kernel: Kernel) -> Memory:
        raise NotImplementedError

    def offer(self, memory: Memory) -> Offer:
        raise NotImplementedError

    def learn(self, memory: Memory, scores: Scores, lesson: Lesson) -> Learned[Memory]:
        """`scores` are those of its own offer."""
        raise NotImplementedError
