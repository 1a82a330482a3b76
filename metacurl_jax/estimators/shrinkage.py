"""Shrinkage of each step's counts towards those of the other steps. H counts histories, and C ways to shrink."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import product
from metacurl_jax.core.dirichlet import log_rising
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Counts
from metacurl_jax.estimators.base import Uncertainty
from metacurl_jax.pool import as_rows, summed

Histories: TypeAlias = Float[Array, "H N E"]
ByWay: TypeAlias = Float[Array, "H C"]

# Jeffreys' prior for a law of which nothing is known is the Dirichlet with this parameter.
_JEFFREYS = 0.5


class Shrinkage(Module):
    """A family of Dirichlet priors for each step's law, each with a target and a concentration κ:

        law_n = (counts_n + κ · target_n) / (Σ_e counts_n(e) + κ)

    Each pair of a target and a concentration is one *way* to shrink. Estimators weigh the ways by their likelihood.

    Attributes:
      plain: the concentrations for the mean over all steps as the target. At least two.
      tilted: those for a target that keeps the step's own rate of rare outcomes, and takes only their mix from the
        other steps. Arrivals come at a rate that depends on the hour, while what arrives depends on it much less.
      near, around: those for the mean over about three, and about seven, steps. They suit a law that changes smoothly.
      rare: the frequency below which an outcome counts as rare.
      rate_prior: a step's rate of rare outcomes starts from the overall rate, with the weight of this many
        observations of the less frequent kind.
      nearby_prior: the `near` and `around` targets start from the plain one, with the weight of this many observations.
    """

    plain: tuple[float, ...] = eqx.field(static=True, default=(1.0, 8.0, 60.0, 500.0, 1e7))
    tilted: tuple[float, ...] = eqx.field(static=True, default=(200.0, 3000.0, 1e7))
    near: tuple[float, ...] = eqx.field(static=True, default=())
    around: tuple[float, ...] = eqx.field(static=True, default=())
    rare: float = 0.05
    rate_prior: float = 2.0
    nearby_prior: float = 2.0

    def __check_init__(self) -> None:
        if len(self.plain) < 2:
            raise ValueError(f"plain: got {self.plain}, expected two or more concentrations.")

    @property
    def size(self) -> int:
        """C, the number of ways."""
        return len(self._ways[0])

    @property
    def _ways(self) -> tuple[np.ndarray, np.ndarray]:
        """Each way's concentration, and the index of its target in `_targets`."""
        groups = [own for own in (self.plain, self.tilted, self.near, self.around) if own]
        return np.concatenate(groups), np.repeat(np.arange(len(groups)), list(map(len, groups)))

    def log_likelihoods(self, history: Histories, counts: Counts) -> ByWay:
        """The log-likelihood of an episode's `counts`, under each history and each way."""
        (concentrations, index), rows = self._ways, (len(history), -1, counts.size)
        inverse = (1 / concentrations).astype(counts.dtype)[None, :, None]
        targets = as_rows(jnp.stack(self._targets(history), 1)).reshape(rows)
        top = jnp.log(history.reshape(rows) * inverse + targets[:, index])
        bottom = jnp.log1p(history.sum(-1)[:, None] * inverse)
        return product(top, counts.ravel()) - (bottom * counts.sum(-1)[None, None]).sum(-1)

    def log_evidence(self, counts: Counts) -> Float[Array, " C"]:
        """The marginal log-likelihood of `counts` under a law never seen before, for each way.

        The mean over steps has Jeffreys' prior, and each step a Dirichlet prior around the observed mean.
        """
        totals = summed(counts)[None]
        pooled, concentrations = _pooled(totals), np.array(self.plain, counts.dtype)[:, None]
        of_the_mean = _log_marginal(jnp.full_like(totals, _JEFFREYS), totals) - jnp.sum(totals * jnp.log(pooled))
        plain = of_the_mean + _log_marginal(concentrations * pooled, counts)
        # One episode cannot tell the other targets from the plain one. They get its evidence at a high, finite κ.
        return jnp.append(plain, jnp.full(self.size - len(self.plain), plain[-2]))

    def laws(self, history: Histories, weights: ByWay) -> Histories:
        """Each history's sum of the laws of the ways, times their `weights`."""
        (concentrations, index), targets = self._ways, self._targets(history)
        kappas = concentrations.astype(history.dtype)[None, :, None]
        shares = weights[..., None] / (history.sum(-1)[:, None] + kappas)
        parts = jnp.split(shares * kappas, np.flatnonzero(np.diff(index)) + 1, axis=1)
        pairs = zip(parts, targets, strict=True)
        return sum((part.sum(1)[..., None] * target for part, target in pairs), shares.sum(1)[..., None] * history)

    def uncertainty(self, history: Histories, log_weights: ByWay) -> Uncertainty:
        """The errors of each history's law. Only the plain target adds evidence: the others follow the step's."""
        concentrations = np.pad(self.plain, (0, self.size - len(self.plain))).astype(history.dtype)[None, :, None]
        totals, weights = history.sum(-1)[:, None], jax.nn.softmax(log_weights, 1)[..., None]
        counts = totals + concentrations + 1
        shared = weights * concentrations / counts / jnp.sqrt(totals.sum(-1, keepdims=True) + 1)
        return Uncertainty((weights / jnp.sqrt(counts)).sum(1), shared.sum(1).mean(1, keepdims=True))

    def _targets(self, history: Histories) -> list[Histories]:
        """Those that have concentrations."""
        pooled = _pooled(summed(history, 1))[:, None]
        targets = [jnp.broadcast_to(pooled, history.shape)] + [self._tilted(history, pooled)] * bool(self.tilted)
        for wanted, counts in zip((self.near, self.around), smoothed(history), strict=True):
            if wanted:
                counts = counts + self.nearby_prior * pooled
                targets.append(counts / counts.sum(-1, keepdims=True))
        return targets

    def _tilted(self, history: Histories, pooled: Float[Array, "H 1 E"]) -> Histories:
        rarity = self.rare**2 / (self.rare**2 + pooled**2)  # Near 1 well below `rare`, and near 0 well above.
        kinds = rarity, 1 - rarity
        overall, seen = ([(own * kind).sum(-1, keepdims=True) for kind in kinds] for own in (pooled, history))
        # A kind's rate at a step over its overall rate is (seen / overall + s) / (Σ seen + s), for a prior of strength
        # s = rate_prior / Π overall. Both are multiplied by that product here.
        whole = (seen[0] + seen[1]) * overall[0] * overall[1] + self.rate_prior
        rare, common = ((seen[kind] * overall[1 - kind] + self.rate_prior) / whole for kind in range(2))
        return pooled * (kinds[0] * rare + kinds[1] * common)


def predictive_gain(history: Histories, counts: Counts) -> Float[Array, " H"]:
    """What log-likelihoods gain, if anything, when the mean over steps has Jeffreys' posterior and is not fixed."""
    seen, totals = summed(history, 1), summed(counts)[None]
    return jnp.maximum(_log_marginal(seen + _JEFFREYS, totals) - (totals * jnp.log(_pooled(seen))).sum(1), 0)


def smoothed(counts: Histories) -> tuple[Histories, Histories]:
    """Each step's counts plus half those of its neighbours; and the same again, which reaches over seven steps."""
    near = _with_neighbours(counts, 1)
    return near, _with_neighbours(near, 2)


def _log_marginal(priors: Float[Array, "H E"], counts: Counts) -> Float[Array, " H"]:
    """The log-probability of sequences with these counts, if each step's law is drawn from Dirichlet(prior)."""
    signs = np.append(np.ones(counts.shape[1]), -1).astype(counts.dtype)
    priors, counts = (jnp.hstack([own, own.sum(1, keepdims=True)]) for own in (priors, counts))
    terms = log_rising(as_rows(jnp.tile(priors, (1, len(counts)))), counts.reshape(1, -1))
    return product(terms, jnp.tile(signs, len(counts)))


def _with_neighbours(counts: Histories, distance: int) -> Histories:
    padded = jnp.pad(counts, ((0, 0), (distance, distance), (0, 0)))
    return counts + (padded[:, : -2 * distance] + padded[:, 2 * distance :]) / 2


def _pooled(totals: Float[Array, "H E"]) -> Float[Array, "H E"]:
    """The frequencies in counts summed over the steps, with one observation's worth of the uniform law."""
    totals = totals + 1 / totals.shape[-1]
    return totals / totals.sum(-1, keepdims=True)
