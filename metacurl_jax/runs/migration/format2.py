"""Format 2 foresaw by calendars of regimes, seasonal means and trends. Today's forecasters are seeded from those.

Each is given the last episodes, as far as the file's arrays tell them, through its own `update`. They have their
default settings, since a file is loaded without its learner.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from metacurl_jax.core.context import NO_LABEL
from metacurl_jax.estimators.anticipation import Anticipating
from metacurl_jax.estimators.drift import DriftState
from metacurl_jax.experts import PlanOnPrediction, Recall, RunningScale
from metacurl_jax.forecasting import Forecaster, RegimeForecaster
from metacurl_jax.forecasting.forecaster import ForecasterState
from metacurl_jax.forecasting.regimes import RegimeSequence
from metacurl_jax.runs.migration.history import History, Rows, labelled

Arrays = dict[str, np.ndarray]

# Format 2 blended six laws: of change points, regimes, a pooled trend, a trend by step, the phase and the label. These
# were their first weights, and these are the places of their successors among today's four.
_PRIOR, _SUCCESSORS = np.array([0.25, 0.25, 0.43, 0.01, 0.03, 0.03]), np.array([0, 1, 2, 3, 3, 3])
_BELIEF = ("level", "slope", "level_variance", "covariance", "slope_variance")


class _Part(NamedTuple):
    """The arrays below `prefix`, for the member of a batch at `member`."""

    arrays: Arrays
    prefix: str
    member: tuple[int, ...]

    def read(self, name: str) -> np.ndarray:
        return self.arrays[self.prefix + name][self.member]

    def has(self, name: str) -> bool:
        return self.prefix + name in self.arrays

    def inside(self, name: str) -> "_Part":
        return self._replace(prefix=f"{self.prefix}{name}/")

    def outside(self, levels: int) -> "_Part":
        return self._replace(prefix=self.prefix.rsplit("/", levels + 1)[0] + "/")

    def coming_label(self) -> int:
        """Of a learner's memory. The fleet of `metacurl ev` keeps it under another name."""
        return next((int(self.read(name)) for name in ("context", "label") if self.has(name)), NO_LABEL)

    def rows(self) -> Rows | None:
        return Rows(*map(self.read, Rows._fields)) if self.has("counts") else None


def with_forecasters(arrays: Arrays) -> Arrays:
    """A file's arrays, with today's in place of each part that foresaw."""
    found = dict(arrays)
    for place, scalar, migrate, replaced in _PARTS:
        for marker in [name for name in arrays if name.startswith("state/") and name.endswith(place + scalar)]:
            prefix, batch = marker.removesuffix(scalar), arrays[marker].shape
            members = [migrate(_Part(arrays, prefix, index)) for index in np.ndindex(batch)]
            gone = tuple(f"{prefix}{own}/" for own in replaced.split())
            found = {name: array for name, array in found.items() if not f"{name}/".startswith(gone)}
            for path, array in jax.tree.leaves_with_path(jax.tree.map(lambda *own: np.stack(own), *members)):
                new = prefix + jax.tree_util.keystr(path, simple=True, separator="/")
                found[new] = array.reshape(batch + array.shape[1:])
    return found


def _recall(old: _Part) -> dict[str, Any]:
    return {"sequence": _sequence(Recall().forecaster, old, old.outside(2).coming_label())}


def _prediction(old: _Part) -> dict[str, Any]:
    memory, means, sketches = old.outside(2), old.read("series/means"), old.read("series/sketches")
    seasons, steps = old.inside("series/seasons"), len(old.read("gradient"))
    ring, by_label = (seasons.inside(name).rows() for name in ("by_phase", "by_label"))
    episodes = _episodes(seasons, ring, by_label, Rows(means, sketches, np.ones(len(means))))
    episodes.vectors[-1] = means[0]  # The next change is counted from this one.
    history = labelled(episodes, by_label, memory.coming_label(), _possible(memory.inside("kinds/recall"), episodes))
    resolution = np.asarray(RunningScale().unchanged(jnp.asarray(memory.read("scales"))).negligible)
    return {"series": _series(PlanOnPrediction().forecaster, history, steps, resolution=resolution)}


def _anticipation(old: _Part) -> dict[str, Any]:
    parts, coming, label = Anticipating(), old.read("coming"), old.outside(1).coming_label()
    seasons, dtype, begun = old.inside("seasons"), coming.dtype, old.read("seasons/periods/episodes") > 0

    # The weights, and the laws that the next episode will judge.
    evidence = old.read("evidence").astype(float)
    shares = np.eye(len(parts.prior))[_SUCCESSORS[: len(evidence)]].T * (_PRIOR[: len(evidence)] * np.exp(evidence))
    laws = np.tensordot(shares / shares.sum(1, keepdims=True), np.where(begun, old.read("laws"), coming), 1)

    # The means were of counts, and the sketches of frequencies.
    def frequencies(rows: Rows | None) -> Rows | None:
        if rows is None:
            return None
        counts = rows.vectors.reshape(-1, *coming.shape)
        totals = counts.sum(2, keepdims=True)
        vectors = np.where(totals > 0, counts / np.where(totals > 0, totals, 1), coming)
        return rows._replace(vectors=vectors.reshape(rows.vectors.shape))

    ring, by_label = (frequencies(seasons.inside(name).rows()) for name in ("by_phase", "by_label"))
    totals = seasons.read("by_phase/vectors").reshape(-1, *coming.shape).sum((0, 2))[:, None]
    agents = (totals / max(np.count_nonzero(seasons.read("by_phase/counts")), 1)).astype(dtype)
    episodes, laws = _episodes(seasons, ring, by_label), laws.astype(dtype)
    history = labelled(episodes, by_label, label, _possible(old.inside("regimes"), episodes))
    series = _series(parts.forecaster, history, len(coming), resolution=1e-4, hints=laws[:1])

    sequence = _sequence(parts.regimes.forecaster, old.inside("regimes"), label)
    chances = old.read("regimes/chances")
    queue = np.pad(chances, (0, sequence.queue.shape[1] - len(chances)))[None]
    drift = parts.drift.init(coming.shape[1], jax.dtypes.canonicalize_dtype(dtype))
    if (log_weights := old.read("pooled/evidence")).any():
        drift = DriftState(np.stack([old.read(f"pooled/belief/{name}")[:, 0] for name in _BELIEF]), np.exp(log_weights))  # type: ignore[arg-type]
    return {
        "regimes": {"sequence": sequence._replace(queue=queue)},  # type: ignore[arg-type]
        "drift": drift,
        "series": series,
        "agents": agents,
        "laws": laws[None],
        "weights": (shares.sum(1) / shares.sum()).astype(dtype),
    }


def _episodes(seasons: _Part, ring: Any, *others: Rows | None) -> Rows:
    """The episodes whose sketches were kept, from the oldest. The last of them also have a row in the `ring`.

    That row is the episode's own vector, or the mean at its phase if there was a period. Its sketch gives the rest.
    """
    sketches, count = seasons.read("periods/recent")[::-1], int(seasons.read("periods/episodes"))
    ages, size = np.arange(len(sketches))[::-1], len(ring.counts)
    rows, share = (count - 1 - ages) % size, (ring.counts > 0) / max(np.count_nonzero(ring.counts), 1)
    vectors, near = (np.where(ages[:, None] < size, own[rows], share @ own) for own in (ring.vectors, ring.sketches))
    basis = Rows(*map(np.concatenate, zip(ring, *(own for own in others if own is not None), strict=True)))
    return Rows((vectors + basis.lifted(sketches - near)).astype(sketches.dtype), sketches, ages < count)


def _possible(old: _Part, episodes: Rows) -> np.ndarray | bool:
    """For each of these episodes, the labels that have ever come with its regime."""
    if not old.has("calendar/by_label"):
        return True
    regimes = old.read("calendar/recent")[: len(episodes.counts)][::-1] - 1
    return (old.read("calendar/by_label").T[regimes] > 0) | (regimes < 0)[:, None]


def _sequence(forecaster: RegimeForecaster, old: _Part, coming: int) -> RegimeSequence:
    """The calendar kept the last regimes from the newest back, each plus 1, and how often each label came with each."""
    used, recent, by_label = old.read("used"), old.read("calendar/recent")[::-1], None
    indicators = (recent[:, None] == 1 + np.arange(len(used))).astype(used.dtype)
    if old.has("calendar/by_label"):
        counts = old.read("calendar/by_label").sum(1)
        means = old.read("calendar/by_label") / np.where(counts > 0, counts, 1)[:, None]
        by_label = Rows(means, means, counts)
    history = labelled(Rows(indicators, indicators, recent > 0), by_label, coming)
    return _replayed_regimes(forecaster, history)._replace(used=used)  # type: ignore[arg-type]


@eqx.filter_jit
def _replayed_regimes(forecaster: RegimeForecaster, history: History) -> RegimeSequence:
    size = history.values.shape[1]
    first, taken = forecaster.init(size, history.schema, history.values.dtype), jnp.zeros(size, bool)
    return history.replay(lambda state, now, tick: forecaster.update(state, now, taken, tick), first)


@eqx.filter_jit
def _series(forecaster: Forecaster, history: History, steps: int, **options: Any) -> ForecasterState:
    shape = steps, history.values.shape[1] // steps
    first = forecaster.init(shape, history.schema, history.values.dtype, len(options.get("hints", ())))
    return history.replay(lambda old, new, tick: forecaster.update(old, new.reshape(shape), tick, **options)[0], first)


# For each part: the end of its name, one of its scalars, what makes its new fields, and the fields that those replace.
_PARTS = (
    ("/kinds/recall/", "calendar/stay", _recall, "calendar used"),
    ("/kinds/on_expectation/", "series/size", _prediction, "series"),
    (
        "/",
        "regimes/calendar/stay",
        _anticipation,
        "regimes/calendar regimes/used regimes/chances pooled by_step seasons histories ways evidence",
    ),
)
