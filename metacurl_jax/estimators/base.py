"""What an estimator of the noise is."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.aggregation.schedules import Schedule
from metacurl_jax.core import checks, modules
from metacurl_jax.core.context import Schema, Tick
from metacurl_jax.core.inputs import NOISE, ObservationFormat, checked_noise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet
from metacurl_jax.core.modules import Module, UserCode
from metacurl_jax.core.shapes import Counts, Noise, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.pool import Kernel, kernel_of

# The root of 0 has no derivative.
_LEAST_VARIANCE = 1e-18


UNLEARNABLE = (
    "depends on the state or the action, and this learner estimates one law for them all, so it would never find the "
    "true dynamics. Use exploring_metacurl, which learns each row by visiting it; or if the kernel is known, pass "
    "estimator=estimators.known(noise)."
)


class Alternatives(NamedTuple):
    """The laws that may hold in the coming episode in place of the one expected."""

    laws: Float[Array, "R N E"]
    chances: Float[Array, " R"]


class Uncertainty(NamedTuple):
    """The standard error of an estimated chance p, over √(p (1 - p)): one over the root of the observations behind it.

    Each step has an error of its `own`. Where the steps are pooled, they also have one that is `shared`.
    """

    own: Float[Array, "*H N"]
    shared: Float[Array, "*H 1"]

    @classmethod
    def of_counts(cls, counts: Float[Array, "*H N"]) -> Self:
        """The errors of frequencies, each step's from that many observations."""
        return cls(1 / jnp.sqrt(counts + 1), jnp.zeros_like(counts[..., :1]))

    def mixed(self, weights: Float[Array, " H"]) -> Self:
        """The errors of a mixture of H estimates. The covariance of any two is taken to be the smaller variance."""
        pairs = (weights[:, None] * weights[None])[..., None]
        variances = ((pairs * jnp.minimum(errors[:, None], errors[None]) ** 2).sum((0, 1)) for errors in self)
        return type(self)(*(jnp.sqrt(variance + _LEAST_VARIANCE) for variance in variances))


@dataclasses.dataclass(frozen=True, eq=False)
class Tracker:
    """An estimator's pure functions, for one MDP.

    Attributes:
      mdp: the dynamics.
      init: `key -> state`.
      absorb: `(state, counts [N,E]) -> state`.
      estimate: `state -> noise`, `[N,E]` or `[N,X,A,E]`.
    """

    mdp: MDP
    init: Callable[[Array], Any]
    absorb: Callable[[Any, Any], Any]
    estimate: Callable[[Any], Noise]
    _observations: ObservationFormat | None = None

    def update(self, state: Any, observed: Any) -> Any:
        """Absorb one episode's indices `[N]` or counts `[N,E]`. Under `jit`, an invalid episode counts nothing."""
        check, to_counts = self._observations or NOISE
        return self.absorb(state, to_counts(self.mdp, check(self.mdp, observed, None))[0])


class AbstractEstimator(Module):
    """An estimator of the law of the noise. A subclass has its settings as fields, and defines three pure methods.

    These are `init`, `absorb` and `estimate`. The other methods have defaults that suit most estimators.
    """

    observations: ClassVar[ObservationFormat] = NOISE

    @abc.abstractmethod
    def init(self, mdp: MDP, key: Array) -> Any:
        """The state before any episode: a pytree of arrays, whose shapes and types never change."""

    @abc.abstractmethod
    def absorb(self, mdp: MDP, state: Any, counts: Counts) -> Any:
        """The state after one more episode. `counts` `[N,E]` says how often each outcome was seen at each step."""

    @abc.abstractmethod
    def estimate(self, mdp: MDP, state: Any) -> Noise:
        """The law expected in the coming episode, `[N,E]` or `[N,X,A,E]`."""

    @property
    def name(self) -> str:
        """What a saved state records of it."""
        return type(self).__name__

    @property
    def informed(self) -> bool:
        """Whether the law is given, so that the state is `()`."""
        return False

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        """The estimator for a learner on `mdp` with this restart schedule and these inputs. Checks belong here."""
        return self

    def bind(self, mdp: MDP, schedule: Schedule | None = None) -> Tracker:
        """Its functions for `mdp`, to use without a learner."""
        if isinstance(mdp, MixedFleet):
            raise ValueError("mdp: got a mixed fleet, expected one kind. Bind an estimator to each of its `kinds`.")
        ready = self.prepare(mdp, schedule)
        init, absorb, estimate = (functools.partial(own, mdp) for own in (ready.init, ready.absorb, ready.estimate))
        return Tracker(mdp, init, absorb, estimate, self.observations)

    def advance(self, mdp: MDP, state: Any, counts: Counts, tick: Tick) -> Any:
        """The state one episode later, with or without feedback. Unless `tick.known`, the counts are all 0.

        `Ensemble` calls this in place of `absorb`. Override it to read labels or covariates, or to keep time.
        """
        return select(tick.known, self.absorb(mdp, state, counts), state)

    def hindsight(self, mdp: MDP, state: Any) -> Noise | None:
        """The law of the episode last absorbed, or None if that is the `estimate`."""
        return None

    def alternatives(self, state: Any) -> Alternatives | None:
        """Other laws that may hold in the coming episode, for a plan to hedge against."""
        return None

    def uncertainty(self, mdp: MDP, state: Any, sample: Scalar) -> Uncertainty:
        """The standard errors of the estimate. By default it rests on all `sample` observations of each step."""
        return Uncertainty.of_counts(jnp.full(mdp.horizon, sample))

    def kernel(self, mdp: MDP, state: Any) -> Kernel:
        """The `estimate`, laid out for the passes over the horizon. A user's that is no law becomes NaN."""
        law = self.estimate(mdp, state)
        if modules.holds_user_code(self):
            try:
                law = checked_noise(mdp, law)
            except ValueError as error:
                raise ValueError(f"{self.name}.estimate gave a wrong {error}") from None
        return kernel_of(mdp, jnp.asarray(law, mdp.initial.dtype))

    def learns_one_law(self, mdp: MDP) -> bool:
        """Whether it takes all that it observes at a step as draws from one law, whatever the state and the action."""
        if self.informed or self.observations is not NOISE:
            return False
        return jax.eval_shape(lambda: self.estimate(mdp, self.init(mdp, jax.random.key(0)))).ndim < 3

    def __repr__(self) -> str:
        return self.name if self.name.endswith(")") else modules.show_call(self.name, modules.changed_fields(self))

    def __eq__(self, other: object) -> bool:
        return modules.equal(self, other)

    def __hash__(self) -> int:
        return modules.structure_hash(self)


class Estimator(AbstractEstimator):
    """An estimator made of plain functions.

    Args:
      name: what a saved state records of it.
      build: `(mdp, schedule or None) -> Tracker`.
      informed: whether the law is given, so that the tracker's state is `()`.
    """

    _name: str = eqx.field(static=True, repr=False)
    _informed: bool = eqx.field(static=True, repr=False)
    build: UserCode[Callable[[MDP, Schedule | None], Tracker]] = eqx.field(repr=False)
    _schedule: Schedule | None = eqx.field(static=True, repr=False)
    _built: UserCode[Tracker] | None = eqx.field(repr=False)

    def __init__(self, name: str, build: Callable[[MDP, Schedule | None], Tracker], informed: bool = False) -> None:
        self._name, self.build, self._informed = name, UserCode(build), informed
        self._schedule, self._built = None, None

    @property
    def name(self) -> str:
        return self._name

    @property
    def informed(self) -> bool:
        return self._informed

    def prepare(self, mdp: MDP, schedule: Schedule | None = None, schema: Schema = Schema()) -> Self:
        # For a traced MDP the tracker is built at each use: one that was kept would carry tracers out of their trace.
        schedule = schedule or self._schedule
        built = UserCode(self.build(mdp, schedule)) if checks.is_concrete(mdp) else None
        return modules.with_fields(self, _schedule=schedule, _built=built)

    def init(self, mdp: MDP, key: Array) -> Any:
        return self._tracker(mdp).init(key)

    def absorb(self, mdp: MDP, state: Any, counts: Counts) -> Any:
        return self._tracker(mdp).absorb(state, counts)

    def estimate(self, mdp: MDP, state: Any) -> Noise:
        return self._tracker(mdp).estimate(state)

    def _tracker(self, mdp: MDP) -> Tracker:
        return self.build(mdp, self._schedule) if self._built is None else self._built.value


def checked_estimator(estimator: Any, default: AbstractEstimator | None = None) -> AbstractEstimator:
    """A learner's `estimator` argument, where None stands for the default."""
    estimator = default if estimator is None else estimator
    if not isinstance(estimator, AbstractEstimator):
        raise ValueError(f"estimator: got {estimator!r}, expected the result of a call such as estimators.window(20).")
    return estimator
