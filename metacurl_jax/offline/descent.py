"""Accelerated mirror descent on a smooth objective, with a step size that adapts to the curvature."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from metacurl_jax.core.modules import Module
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.offline import starts
from metacurl_jax.offline.problem import Problem, policy_with_occupancy, safe_log
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.pool import Table, single, sum_of

# The error of a computed value, in units of the machine epsilon.
_VALUE_ERROR = 4
# Above step size × cost = epsilon^-1.5, a longer step gives the same policy.
_MAX_STEP_EXPONENT = 1.5
# The least smoothing, in units of the machine epsilon. It is too small to show in any gap.
_MIN_SMOOTHING = 1e-5


class AcceleratedMirrorDescent(Module):
    """The settings of the descent in `solve`.

    With step size η, total weight A, mean occupancy μ, and a policy π of occupancy ν, one step is::

        a  = η·(1 + √(1 + 4A/η)) / 2,    θ = a / (A + a)
        π' = mirror_step(π, ∇F((1 − θ)·μ + θ·ν), a)
        μ' = (1 − θ)·μ + θ·ν',           A' = A + a

    This is Nesterov's acceleration with a Bregman divergence (Tseng, 2008, "On accelerated proximal gradient methods
    for convex-concave optimization"). It restarts when μ moves uphill (O'Donoghue and Candès, 2015, "Adaptive restart
    for accelerated gradient schemes"). The next η is the inverse of the curvature along the step (Barzilai and
    Borwein, 1988, "Two-point step size gradient methods"). The first steps are plain ones, with A = 0.

    Attributes:
      plain_steps: how many steps are plain. They find the scale of η, even beside a cost of 1e9.
      window: a plain step is accepted if its value is below the largest of this many before it.
      plain_change: the least and the greatest factor by which a plain step changes η.
      accelerated_change: the same for an accelerated step.
      backtracking: an accelerated step is rejected if the curvature allows only this share of its length. After any
        rejected step, η shrinks by at least this factor.
      restart: the share of A that a restart keeps.
      memory: A is at most what this share of the steps so far would have added at the present η. Weight that was
        added at a far larger η would otherwise keep μ from moving.
      smoothing_budget: each step mixes in some of the uniform policy, so that an action at probability 0 can return.
        That may cost this share of the gap's tolerance.
      max_smoothing: the largest share of the uniform policy that is mixed in. It falls with the spread of a limit,
        since the uniform policy pays the large costs of that limit which the present one avoids.
      nonsmooth_after: a user's function that is unsolved after this many steps is treated as nonsmooth.
      nonsmooth_slack: step k on such a function may miss the curvature test by this over k. Otherwise η would fall
        to 0 at a corner.
    """

    plain_steps: int = count(20)
    window: int = count(8)
    plain_change: tuple[float, float] = (0.1, 10.0)
    accelerated_change: tuple[float, float] = (0.25, 1.2)
    backtracking: float = 0.5
    restart: float = 0.25
    memory: float = 0.3
    smoothing_budget: float = 0.1
    max_smoothing: float = 1e-3
    nonsmooth_after: int = count(5000)
    nonsmooth_slack: float = 1.0

    def __check_init__(self) -> None:
        check_settings(self, ("plain_steps", "restart", "smoothing_budget", "nonsmooth_after", "nonsmooth_slack"))


class DescentState(NamedTuple):
    """The iterates, in the symbols of `AcceleratedMirrorDescent`.

    Attributes:
      policy, nu: π, and its occupancy ν.
      mu: the weighted mean μ of those occupancies.
      weight: A.
      step_size: η.
      recent_values: those that a plain step is compared with.
    """

    policy: Table
    nu: Table
    mu: Table
    weight: Scalar
    step_size: Scalar
    recent_values: Float[Array, " window"]
    steps: Count

    def step_weight(self) -> Scalar:
        """The next step's a."""
        return self.step_size * (1 + jnp.sqrt(1 + 4 * self.weight / self.step_size)) / 2

    def mean_policy(self) -> Table:
        """The policy whose occupancy is μ."""
        return select(self.weight > 0, policy_with_occupancy(self.mu, self.policy), self.policy)


class StepOptions(NamedTuple):
    """What stays fixed from one certificate to the next.

    Attributes:
      gross_cost: as in `Point`; positive.
      tolerance: a gap that is small enough not to matter.
      max_smoothing: replaces that of the settings.
      longest: the largest weight a, if there are multipliers. They change the objective, so no values are compared.
      curved: whether the objective may have curvature. It is static.
    """

    accelerated: Flag
    nonsmooth: Flag
    gross_cost: Scalar
    tolerance: Scalar
    max_smoothing: Scalar | float
    longest: Scalar | None
    curved: bool


class Move(NamedTuple):
    """A step's `share` θ of the mean, or 0 if it was rejected; and its symmetric `divergence`, which is positive."""

    share: Scalar
    divergence: Scalar


def step(
    settings: AcceleratedMirrorDescent, problem: Problem, old: DescentState, options: StepOptions
) -> tuple[DescentState, Move]:
    mdp, kernel, objective, temperature, *_ = problem
    accelerated, nonsmooth, gross_cost, tolerance, max_smoothing, longest, curved = options
    dtype = old.step_size.dtype
    eps = float(jnp.finfo(dtype).eps)
    wanted = old.step_weight()
    step_weight = wanted if longest is None else jnp.minimum(wanted, longest)
    theta = step_weight / (old.weight + step_weight)

    cost = gradient = single.value_and_gradient(mdp, objective, (1 - theta) * old.mu + theta * old.nu)[1]
    rate = step_weight
    if temperature is not None:  # This cost and rate give the exact proximal step on the entropy term.
        cost = gradient + temperature * safe_log(old.policy)
        rate = step_weight / (1 + step_weight * temperature)
    # Smoothing raises the gap by about smoothing × N / rate.
    affordable = settings.smoothing_budget * tolerance * rate / mdp.horizon
    smoothing = jnp.maximum(jnp.minimum(affordable, max_smoothing), eps * _MIN_SMOOTHING)
    if problem.cycle is None:
        policy = single.mirror_step(mdp, kernel, old.policy, cost, rate, smoothing)
    else:
        policy, mdp = starts.mirror_step(mdp, kernel, old.policy, old.nu, cost, rate, smoothing)
    nu = single.occupancy(mdp, kernel, policy)
    mu = (1 - theta) * old.mu + theta * nu
    new = old._replace(policy=policy, nu=nu, mu=mu, weight=jnp.where(accelerated, old.weight + step_weight, 0))

    least, most = select(accelerated, settings.accelerated_change, settings.plain_change)
    change, share = jnp.asarray(most), theta
    if curved:
        value, new_gradient = single.value_and_gradient(mdp, objective, mu)
        # This ratio is the factor by which η could change. Neither part subtracts values, which would lose digits.
        slope = -rate * sum_of(_linear_change, cost, old.nu, nu)
        slope += jnp.where(nonsmooth, settings.nonsmooth_slack / (old.steps + 1).astype(dtype), 0)
        curvature = step_weight * sum_of(_curvature, gradient, new_gradient, old.nu, nu)
        change = jnp.where(curvature > 0, slope / jnp.where(curvature > 0, curvature, 1), jnp.inf)
        # Where rounding hides the slope, η grows slowly until the slope shows again.
        change = jnp.where(slope > 0, change, settings.accelerated_change[1])
        accept = (change > settings.backtracking) & jnp.isfinite(curvature)
        if longest is None:
            value += problem.entropy_term(policy, mu)
            low_enough = value <= old.recent_values.max() + _VALUE_ERROR * eps * (jnp.abs(value) + gross_cost)
            accept = jnp.where(accelerated, accept, low_enough) & jnp.isfinite(curvature + value)
            new = new._replace(recent_values=jnp.append(old.recent_values[1:], value))
        change = jnp.clip(change, least, jnp.where(accept, most, settings.backtracking))
        # A rise within rounding would cause restarts at random.
        uphill = (sum_of(_linear_change, cost, old.mu, mu) > eps * gross_cost) & ~nonsmooth & (step_weight == wanted)
        new = select(accept, new._replace(weight=new.weight * jnp.where(uphill, settings.restart, 1)), old)
        share = jnp.where(accept, theta, 0)

    max_step_size = eps**-_MAX_STEP_EXPONENT / gross_cost
    if temperature is not None:
        max_step_size = jnp.minimum(max_step_size, settings.plain_change[1] ** 2 / temperature)
    # a·θ is η, unless the step was cut to the `longest`.
    step_size, steps = jnp.minimum(step_weight * theta * change, max_step_size), old.steps + 1
    # k steps of size η add a weight of about η·(k/2)².
    weight = jnp.minimum(new.weight, step_size * (settings.memory * steps.astype(dtype) / 2) ** 2)
    by_step = [] if kernel.discount is None else [Table.of(kernel.discount[1][:, None, None])]
    move = Move(share, jnp.abs(sum_of(_divergence, old.policy, new.policy, old.nu, new.nu, *by_step)))
    if problem.cycle is not None:
        move = Move(share, move.divergence + starts.divergence(old.nu, new.nu))
    return new._replace(weight=weight, step_size=step_size, steps=steps), move


def _linear_change(cost: Array, here: Array, there: Array) -> Array:
    return cost * (there - here)


def _divergence(policy: Array, new_policy: Array, here: Array, there: Array, weight: Array | float = 1.0) -> Array:
    """Σ (ν' − ν)·log(π' / π), to second order. Unlike the change of the cost, it keeps its digits when it is small."""
    mean = (policy + new_policy) / 2
    return weight * (there - here) * ((new_policy - policy) / jnp.where(mean > 0, mean, 1))


def _curvature(old_gradient: Array, new_gradient: Array, here: Array, there: Array) -> Array:
    return (new_gradient - old_gradient) * (there - here)
