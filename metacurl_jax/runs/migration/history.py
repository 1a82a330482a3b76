"""The last episodes of a series, rebuilt from the summaries that format 2 kept of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from metacurl_jax.core.context import NO_LABEL, Context, Schema, Tick

# The ridge penalties that `lifted` tries, as shares of the largest eigenvalue.
_PENALTIES = np.logspace(-7, 1, 17)
# How much longer than its sketch a vector may come out. Beyond that, the fit has amplified noise.
_STRETCH = 1.2


class Rows(NamedTuple):
    """Vectors `[R,D]`, their sketches `[R,S]`, and how many episodes each stands for `[R]`. An empty row has 0.

    A sketch is a linear map of its vector that roughly keeps distances.
    """

    vectors: np.ndarray
    sketches: np.ndarray
    counts: np.ndarray

    def lifted(self, sketches: np.ndarray) -> np.ndarray:
        """For each difference of two sketches, that of their vectors: by ridge regression on these rows."""
        vectors, own = (part[self.counts > 0].astype(float) for part in (self.vectors, self.sketches))
        if (own == own[:1]).all():
            return np.zeros((len(sketches), vectors.shape[1]))
        vectors, own = vectors - vectors.mean(0), own - own.mean(0)
        left, singular, right = np.linalg.svd(own, full_matrices=False)
        filters = singular / (singular**2 + _PENALTIES[:, None] * singular[0] ** 2)
        weights = (filters[:, None] * (sketches @ right.T)) @ left.T
        squares = ((weights @ (vectors @ vectors.T)) * weights).sum(-1) * (own**2).sum()
        fits = squares <= _STRETCH**2 * (sketches**2).sum(1) * (vectors**2).sum()
        fits[-1] = True
        return weights[fits.argmax(0), np.arange(len(sketches))] @ vectors


class History(NamedTuple):
    """T episodes from the oldest: their `values`, whether each is `known`, and T + 1 `labels`, or None."""

    values: np.ndarray
    known: np.ndarray
    labels: np.ndarray | None
    schema: Schema = Schema()

    def replay(self, update: Callable[[Any, Any, Tick], Any], state: Any) -> Any:
        """The state after `update(state, value, tick)` for each episode."""
        labels: Any = (None, None) if self.labels is None else (self.labels[:-1], self.labels[1:])
        ticks = Tick(Context(labels[0]), Context(labels[1]), jnp.asarray(self.known))
        return lax.scan(lambda old, episode: (update(old, *episode), None), state, (self.values, ticks))[0]


def labelled(episodes: Rows, by_label: Rows | None, coming: int, possible: np.ndarray | bool = True) -> History:
    """With labels that agree with the means `by_label`, since the labels themselves were not stored.

    Of those `possible` `[T,C]`, each episode gets the label whose sum of residuals it lengthens least (herding).
    That is the nearest mean where labels decide the value. Where they do not, each label gets a mix of values, and
    shows no false effect. The means themselves come first, as one episode each, so that no rare label is lost.
    """
    values, sketches, known = episodes.vectors, episodes.sketches, episodes.counts > 0
    if by_label is None:
        return History(values, known, None)
    labels, seen = np.full(len(values), NO_LABEL), by_label.counts > 0
    allowed = np.broadcast_to(possible & seen, (len(values), len(seen)))
    sums, used = np.zeros(by_label.sketches.shape), np.zeros(len(seen))
    for at in np.flatnonzero(known & allowed.any(1)):
        residuals = sketches[at] - by_label.sketches
        balance = sketches[known].var(0).sum() * used / np.maximum(used + by_label.counts / 2, 1)
        costs = (residuals * (2 * sums + residuals)).sum(1) + balance  # Labels that are alike take turns.
        labels[at] = label = np.where(allowed[at], costs, np.inf).argmin()
        sums[label] += residuals[label]
        used[label] += 1
    # Unknown episodes at the start change nothing, so all the histories of a batch can have one length.
    start, order = known.argmax(), np.argsort(seen)
    return History(
        np.insert(values, start, by_label.vectors[order], axis=0),
        np.insert(known, start, seen[order]),
        np.append(np.insert(labels, start, order), coming).astype(np.int32),
        Schema(labels=len(seen)),
    )
