"""Shrinkage of each step's counts towards those of the other steps. H counts histories, and C ways to shrink."""

from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.arithmetic import mixed, product
from metacurl_jax.core.dirichlet import log_rising
from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Counts, Scalar
from metacurl_jax.estimators.base import Uncertainty
from metacurl_jax.pool import small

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
        top = jnp.log(history.reshape(rows) * inverse + self._targets(history).reshape(rows)[:, index])
        bottom = jnp.log(1 + small.total(history, 2).mT * inverse)
        return product(top, counts.ravel()) - product(bottom, small.total(counts, 1)[:, 0])

    def log_evidence(self, counts: Counts) -> Float[Array, " C"]:
        """The marginal log-likelihood of `counts` under a law never seen before, for each way.

        The mean over steps has Jeffreys' prior, and each step a Dirichlet prior around the observed mean.
        """
        (steps, outcomes), by_outcome, dtype = counts.shape, over_steps(counts), counts.dtype
        # A Dirichlet's marginal has a term for each count, less one for their sum. All terms lie in one row here.
        parts = [own.ravel() for own in (counts, small.total(counts, 1), by_outcome, observations(counts))]
        pooled, lengths = _pooled(by_outcome), list(map(len, parts))
        means = jnp.append(jnp.tile(pooled, steps), np.ones(sum(lengths[1:]), dtype))
        seen, means = small.held(jnp.stack([jnp.concatenate(parts), means]))[:, None]
        strengths = np.array([[own, own, _JEFFREYS, _JEFFREYS * outcomes] for own in self.plain], dtype)
        signs = np.array([1, -1, 1, -1], dtype).repeat(lengths)
        plain = product(log_rising(strengths.repeat(lengths, 1) * means, seen), signs)
        # One episode cannot tell the other targets from the plain one. They get its evidence at a high, finite κ.
        plain = jnp.concatenate([plain, jnp.full(self.size - len(self.plain), plain[-2])])
        return plain - small.total(by_outcome * jnp.log(pooled))[0]

    def laws(self, history: Histories, weights: ByWay) -> Histories:
        """Each history's sum of the laws of the ways, times their `weights`."""
        (concentrations, index), dtype, totals = self._ways, history.dtype, small.total(history, 2)[None, ..., 0]
        shares = weights.T[..., None] / (totals + concentrations.astype(dtype)[:, None, None])
        by_target = np.vstack([np.ones(self.size), concentrations * (index == np.unique(index)[:, None])]).astype(dtype)
        own, *others = product(by_target, shares.reshape(self.size, -1)).reshape(-1, *history.shape[:2], 1)
        return own * history + mixed(others, jnp.unstack(self._targets(history), axis=1))

    def uncertainty(self, history: Histories, log_weights: ByWay) -> Uncertainty:
        """The errors of each history's law. Only the plain target adds evidence: the others follow the step's."""
        concentrations = np.pad(self.plain, (0, self.size - len(self.plain))).astype(history.dtype)[None, :, None]
        totals, weights = history.sum(-1)[:, None], jax.nn.softmax(log_weights, 1)[..., None]
        counts = totals + concentrations + 1
        shared = weights * concentrations / counts / jnp.sqrt(totals.sum(-1, keepdims=True) + 1)
        return Uncertainty((weights / jnp.sqrt(counts)).sum(1), shared.sum(1).mean(1, keepdims=True))

    def _targets(self, history: Histories) -> Float[Array, "H T N E"]:
        """Those that have concentrations."""
        pooled = _pooled(over_steps(history))
        targets = [jnp.broadcast_to(pooled, history.shape)[:, None]]
        if self.tilted:
            targets.append(self._tilted(history, pooled)[:, None])
        if self.near or self.around:
            nearby = [
                own for own, wanted in zip(smoothed(history)[1:], (self.near, self.around), strict=True) if wanted
            ]
            targets.append(small.normalised(jnp.stack(nearby, 1) + self.nearby_prior * pooled[:, None], 3))
        return small.held(jnp.concatenate(targets, 1))

    def _tilted(self, history: Histories, pooled: Float[Array, "H 1 E"]) -> Histories:
        rarity = self.rare**2 / (self.rare**2 + pooled**2)  # Near 1 well below `rare`, and near 0 well above.
        overall, seen = jnp.split(small.total(jnp.concatenate([pooled, history], 1) * rarity, 2), [1], 1)
        # A kind's rate at a step over its overall rate is (seen / overall + s) / (Σ seen + s), for a prior of strength
        # s = rate_prior / Π overall. Both are multiplied by that product here.
        totals, common = small.total(history, 2), jnp.maximum(1 - overall, 0)
        weighted = rarity * seen * common + (1 - rarity) * (totals - seen) * overall
        return pooled * (weighted + self.rate_prior) / (totals * overall * common + self.rate_prior)


def predictive_gain(history: Histories, counts: Counts) -> Float[Array, " H"]:
    """What log-likelihoods gain, if anything, when the mean over steps has Jeffreys' posterior and is not fixed."""
    outcomes, totals = counts.shape[1], (over_steps(history)[:, 0], over_steps(counts))
    seen, new = (jnp.hstack([own, small.total(own, 1)]) for own in totals)
    sizes, signs = (np.array([[1] * outcomes + [last]], counts.dtype) for last in (outcomes, -1))
    terms = log_rising(seen + _JEFFREYS * sizes, new) - new * jnp.log(seen + sizes / outcomes)
    return jnp.maximum(small.total(signs * terms, 1)[:, 0], 0)


def over_steps(counts: Float[Array, "*H N E"]) -> Float[Array, "*H 1 E"]:
    return small.held(small.total(counts, -2))  # Or XLA would merge it with the next sum, into three kernels.


def observations(counts: Counts) -> Scalar:
    """Their sum, from the sums by outcome that are needed anyway."""
    return small.total(over_steps(counts))[0, 0]


def smoothed(counts: Histories) -> tuple[Histories, Histories, Histories]:
    """Each step's counts; those plus half its neighbours'; and the same again, which reaches over seven steps."""
    padded = small.held(jnp.pad(counts, ((0, 0), (3, 3), (0, 0))))
    inside = np.pad(np.ones((1, counts.shape[1], 1), counts.dtype), ((0, 0), (2, 2), (0, 0)))
    near = inside * (padded[:, 1:-1] + (padded[:, :-2] + padded[:, 2:]) / 2)
    return padded[:, 3:-3], near[:, 2:-2], near[:, 2:-2] + (near[:, :-4] + near[:, 4:]) / 2


def _pooled(totals: Float[Array, "*H E"]) -> Float[Array, "*H E"]:
    """The frequencies in counts summed over the steps, with one observation's worth of the uniform law."""
    return (totals + 1 / totals.shape[-1]) / (small.total(totals, -1) + 1)
