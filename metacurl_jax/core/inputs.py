"""Checks of the arrays that go with an MDP: noise laws, policies and observations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.context import Schema
from metacurl_jax.core.grids import by_outcome
from metacurl_jax.core.kinds import joined, numpy_for, on_host
from metacurl_jax.core.mdp import MDP, is_masked
from metacurl_jax.core.mixed import MixedFleet, as_arrays, check_one_each, each_kind, is_by_kind
from metacurl_jax.core.shapes import Counts, Flag, Observed, Scalar

# A learner's memory and time grow with each.
MAX_COVARIATES, MAX_DELAY = 32, 32


def _stacked(forms: dict[str, tuple[int, ...]], episodes: int | None) -> dict[str, tuple[int, ...]]:
    if episodes is None:
        return forms
    return {axes.replace("[", "[T,", 1): (episodes, *shape) for axes, shape in forms.items()}


def checked_noise(mdp: MDP, noise: Any, episodes: int | None = None) -> Any:
    """A law `[E]`, `[N,E]`, `[X,A,E]` or `[N,X,A,E]`, or a stack of them. Rows of forbidden actions may be all zero.

    A single `[X,A,E]` is given its axis of steps. A stack is not: it would grow N times. A mixed fleet's laws become
    one array: side by side, or if any is by row, `[..., X, A, max E]`. That form is accepted too.
    """
    if isinstance(mdp, MixedFleet):
        return _checked_fleet_noise(mdp, noise, episodes)
    noise, outcomes = checks.as_array("noise", noise), mdp.num_outcomes
    forms = _noise_forms(mdp.shape, outcomes, outcomes)
    checks.check_shape("noise", noise, _stacked(forms, episodes))
    axes = noise.ndim - (episodes is not None)
    if axes < 3 or not is_masked(mdp):
        noise = checks.as_probabilities("noise", noise)
        checks.check_probabilities("noise", noise)
    else:
        mask: Any = (np.asarray(mdp.allowed) if checks.is_concrete(mdp.allowed) else mdp.allowed)[..., None]
        mask = mask.any(0) if mask.ndim > axes else mask
        noise = checks.as_probabilities("noise", noise, used=mask[(None,) * (noise.ndim - mask.ndim)])
        if checks.is_concrete(noise, mask):
            checks.check_nonnegative("noise", noise)
            checks.check_probabilities("noise", np.where(mask, noise, 1 / outcomes))
    if axes == 3 and episodes is None:
        return (np if isinstance(noise, np.ndarray) else jnp).broadcast_to(noise, forms["[N,X,A,E]"])
    return noise


def _noise_forms(shape: tuple[int, int, int], outcomes: int, in_a_row: int) -> dict[str, tuple[int, ...]]:
    by_row = {"[N,X,A,E]": (*shape, in_a_row), "[X,A,E]": (*shape[1:], in_a_row)}
    return {"[E]": (outcomes,), "[N,E]": (shape[0], outcomes)} | by_row


def _checked_fleet_noise(fleet: MixedFleet, noise: Any, episodes: int | None) -> Any:
    noise, layout, leading = as_arrays(fleet, "noise", noise), fleet.layout, int(episodes is not None)
    forms = _stacked(_noise_forms(fleet.shape, fleet.num_outcomes, max(layout.outcomes)), episodes).values()
    if not isinstance(noise, tuple) and noise.shape not in forms:  # Laws of one shape may have an axis of kinds.
        is_one_law = noise.shape[leading:-1] == (fleet.horizon,)
        if noise.shape[leading:-1][:1] != (len(layout.states),) or is_one_law:
            check_one_each(fleet, "noise", noise)
        noise = tuple(numpy_for(noise).moveaxis(noise, leading, 0))
    if isinstance(noise, tuple):
        shapes = [(fleet.horizon, *own) for own in zip(layout.states, layout.actions, strict=True)]
        for kind, (law, shape, size) in enumerate(zip(noise, shapes, layout.outcomes, strict=True)):
            checks.check_shape(f"noise of kind {kind}", law, _stacked(_noise_forms(shape, size, size), episodes))
        axes = {law.ndim - leading for law in noise}
        by_step, by_row = bool(axes & {2, 4}), max(axes) > 2

        def widened(law: Any, shape: tuple[int, ...]) -> Any:
            numpy, own = numpy_for(law), law.ndim - leading
            law = numpy.expand_dims(law, leading) if by_step and own % 2 else law
            if by_row and own < 3:
                return numpy.broadcast_to(law[..., None, None, :], (*law.shape[:-1], *shape[1:], law.shape[-1]))
            return law

        noise = joined(
            [widened(on_host(law), shape) for law, shape in zip(noise, shapes, strict=True)], -1 - 2 * by_row
        )
    by_row = noise.ndim - leading > 2
    if not checks.is_concrete(noise, fleet.groups):
        stacks = each_kind(
            fleet, lambda kind, law: checked_noise(kind, law, episodes), layout.law_stacks(noise, by_row)
        )
        return layout.law_of(stacks, by_row)
    laws = []
    for kind, (mdp, law) in enumerate(zip(fleet.kinds, layout.laws(np.asarray(noise), by_row), strict=True)):
        try:
            laws.append(checked_noise(mdp, law, episodes))
        except ValueError as error:
            raise ValueError(str(error).replace("noise:", f"noise of kind {kind}:", 1)) from None
    return joined(laws, -1 - 2 * by_row)


def episodes_in(stack: Any) -> int:
    """The length of an array, or of the first in a tuple; 1 for a scalar, whose shape will be refused."""
    return (*jax.tree.leaves(stack)[0].shape, 1)[0]


def checked_noise_stack(mdp: MDP, noise: Any) -> Any:
    """Laws `[T,...]`, for any T."""
    noise = as_arrays(mdp, "noise", noise)
    return checked_noise(mdp, noise, episodes_in(noise))


def rows_agree(mdp: MDP, kernels: Any, tolerance: float = 1e-6) -> Any:
    """Whether kernels `[...,X,A,E]` give one law, at each step, to all rows that are allowed and feel the noise."""
    numpy = np if checks.is_concrete(mdp.next_state, mdp.allowed, kernels) else jnp
    if isinstance(mdp, MixedFleet):
        each = [rows_agree(*own, tolerance) for own in zip(mdp.kinds, mdp.layout.laws(kernels, True), strict=True)]
        return numpy_for(*each).stack(each).all()
    table, weights = by_outcome(mdp)
    differs = (table != table[..., :1, :]) | (weights != weights[..., :1, :])
    noisy, kernels = (differs.any((-2, -1)) & on_host(mdp.allowed))[..., None], numpy.asarray(kernels)
    noisy = noisy[(None,) * (kernels.ndim - noisy.ndim)]
    kernels = kernels[(None,) * (noisy.ndim - kernels.ndim)]
    least, most = numpy.where(noisy, kernels, 1).min((-3, -2)), numpy.where(noisy, kernels, 0).max((-3, -2))
    return (most - least <= tolerance * most).all()


def checked_setting(mdp: MDP, name: str, value: Any, positive: bool = False) -> Scalar:
    """A learner's rate or the like, in the precision that it computes in."""
    return checks.on_device(checks.check_scalar(name, value, positive), mdp.initial.dtype)


def checked_table(mdp: MDP, name: str, table: Any, episodes: int | None = None) -> Any:
    """An array `[N,X,A]`, or a stack of them."""
    table = checks.as_array(name, table)
    checks.check_shape(name, table, _stacked({"[N,X,A]": mdp.shape}, episodes))
    return table


def checked_policy(mdp: MDP, policy: Any, episodes: int | None = None) -> Any:
    """A policy `[N,X,A]` that keeps to the allowed actions, or a stack of them."""
    policy = checked_table(mdp, "policy", checks.as_probabilities("policy", policy), episodes)
    checks.check_probabilities("policy", policy)
    if is_masked(mdp) and checks.is_concrete(mdp.allowed):
        mask, expected = np.asarray(mdp.allowed), "0, since that action is not allowed"
        checks.check_entries("policy", policy, lambda v: mask | (v <= checks.SUM_TOLERANCE), expected)
    return policy


def checked_observed(mdp: MDP, observed: Any, episodes: int | None = None) -> Any:
    """Outcome indices `[N]` or counts `[N,E]`, or a stack of them. A mixed fleet's become counts side by side."""
    if hasattr(observed, "noise"):
        raise ValueError("observed: got a whole Trajectory, but this learner knows the dynamics. Pass its noise.")
    observed, leading = as_arrays(mdp, "observed", observed), () if episodes is None else (episodes,)

    def check(name: str, seen: Any, outcomes: int) -> Any:
        forms = {"indices [N]": (mdp.horizon,), "counts [N,E]": (mdp.horizon, outcomes)}
        checks.check_shape(name, seen, _stacked(forms, episodes))
        if seen.ndim == len(leading) + 1:
            checks.check_indices(name, seen, -1, outcomes)
        else:
            checks.check_nonnegative(name, seen)
        return seen

    def counted(kind: int, seen: Any, outcomes: int) -> Any:
        if (seen := on_host(check(f"observed of kind {kind}", seen, outcomes))).ndim > len(leading) + 1:
            return seen
        index, every = seen[..., None].astype(int), np.arange(outcomes).reshape(*[1] * seen.ndim, -1)
        return numpy_for(seen).where((index < -1) | (index >= outcomes), -1, (index == every).astype(int))

    if not isinstance(mdp, MixedFleet):
        return check("observed", observed, mdp.num_outcomes)
    if is_by_kind(mdp, observed):
        counts = map(counted, range(len(observed)), observed, mdp.layout.outcomes)
        return joined([own.astype(mdp.initial.dtype) for own in counts], -1)
    if observed.shape != (*leading, mdp.horizon, mdp.num_outcomes):
        check_one_each(mdp, "observed", observed)
    return check("observed", observed, mdp.num_outcomes)


def checked_contexts(name: str, contexts: Any, count: int | None, axes: int = 0) -> Any:
    """A label, or a stack of them, for a learner that was built for `count`; None if it reads none."""
    contexts = checks.as_array(name, contexts)
    if contexts.ndim != axes:
        raise ValueError(f"{name}: got shape {list(contexts.shape)}, expected {'[T]' if axes else 'one integer'}.")
    if count == 0:
        raise ValueError(f"{name}: this learner was built without labels. Use adaptive_metacurl(mdp, contexts=C).")
    checks.check_indices(name, contexts, 0, count or 2**31)
    return contexts


def checked_covariates(mdp: MDP | None, covariates: Any, schema: Schema | None, episodes: int | None = None) -> Any:
    """One episode's, or a stack of T or T + 1, for a learner with this `schema`; None if it reads none."""
    covariates = checks.as_array("covariates", covariates)
    if schema is not None and schema.covariates is None:
        raise ValueError(
            "covariates: this learner was built without any. Use adaptive_metacurl(mdp, covariates=shape)."
        )
    shape = covariates.shape[episodes is not None :] if schema is None else schema.covariates or ()
    axes = "N,D" if len(shape) == 2 else "D"
    forms = {f"[{axes}]": shape}
    if episodes is not None:
        forms = {f"[T,{axes}]": (episodes, *shape), f"[T+1,{axes}]": (episodes + 1, *shape)}
    checks.check_shape("covariates", covariates, forms)
    checks.check_entries("covariates", covariates, lambda v: ~np.isinf(v), "a finite number, or NaN if it is unknown")
    return covariates if mdp is None or schema is None else covariates.astype(mdp.initial.dtype)


def checked_schema(mdp: MDP, labels: Any, covariates: Any, delay: Any) -> Schema:
    """Of a learner's arguments `contexts`, `covariates` and `delay`."""
    if checks.check_count("delay", delay, least=0) > MAX_DELAY:
        raise ValueError(f"delay: got {delay}, expected at most {MAX_DELAY} episodes.")
    if covariates is not None:
        if not isinstance(covariates, tuple | list) or len(covariates) not in (1, 2):
            raise ValueError(f"covariates: got {covariates!r}, expected the shape of one episode's: (D,) or (N, D).")
        covariates = tuple(checks.check_count("covariates", size) for size in covariates)
        if covariates[:-1] not in ((), (mdp.horizon,)) or covariates[-1] > MAX_COVARIATES:
            expected = f"(D,) or (N, D), with N = {mdp.horizon} and D at most {MAX_COVARIATES}"
            raise ValueError(f"covariates: got the shape {covariates}, expected {expected}.")
    return Schema(checks.check_count("contexts", labels, least=0), covariates, int(delay))


def as_counts(mdp: MDP, observed: Observed) -> tuple[Counts, Flag]:
    """Counts `[N,E]` from either form of observation, and whether it was valid. An invalid one counts nothing."""
    if observed.ndim == 1:
        index = observed.astype(int)
        valid = jnp.all((index >= -1) & (index < mdp.num_outcomes))
        counts = jax.nn.one_hot(index, mdp.num_outcomes, dtype=mdp.initial.dtype)
    else:
        counts = observed.astype(mdp.initial.dtype)
        valid = jnp.all(counts >= 0) & jnp.isfinite(counts.sum())
    return jnp.where(valid, counts, 0), valid


class ObservationFormat(NamedTuple):
    """How a learner reads what it observes.

    Attributes:
      check: `(mdp, observed, episodes or None) -> observed`, outside any trace.
      to_counts: `(mdp, observed) -> (what its estimator absorbs, whether that was valid)`.
    """

    check: Callable[[MDP, Any, int | None], Any]
    to_counts: Callable[[MDP, Any], tuple[Any, Flag]]


NOISE = ObservationFormat(checked_observed, as_counts)


def normalise(weights: Array, fallback: Any, axis: int = -1) -> Array:
    """`weights` scaled to sum to 1 along `axis`, and `fallback` where they are all zero."""
    return share_of(weights, weights.sum(axis, keepdims=True), fallback)


def share_of(weights: Array, total: Array, fallback: Any) -> Array:
    """The same where their sum is at hand."""
    empty = total == 0
    return jnp.where(empty, fallback, _divide(weights, jnp.where(empty, 1, total)))


@jax.custom_jvp
def _divide(part: Array, total: Array) -> Array:
    return part / total


@_divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    # The usual rule squares the total, which underflows for the mass of a barely reachable state.
    share = _divide(*primals)
    return share, _divide(tangents[0] - share * tangents[1], primals[1])
