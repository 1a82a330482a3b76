"""The search for a repeating plan: its start is free, and ρ_N = ρ_0 is its last limit, with multipliers h.

For any h, the least of ⟨∇F, μ⟩ + ⟨h, ρ_N − ρ_0⟩ over starts and policies takes one backward pass, and a minimum over
each kind's states. That is the certificate. The primal-dual method closes the cycle only in the limit, and leaves h
open in states with no mass. So its mean is *closed* before it competes: value iteration completes h, states with all
but no mass act greedily for it, the policy is replayed, and a projection removes what is left of the miss.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import Module, with_fields
from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.trees import select
from metacurl_jax.objectives import Objective
from metacurl_jax.offline import certificate, starts
from metacurl_jax.offline.certificate import Candidate, Certificate
from metacurl_jax.offline.feasibility import ratio
from metacurl_jax.offline.long_run import Greedy, greedy_at, settled
from metacurl_jax.offline.multipliers import DualState, PrimalDual
from metacurl_jax.offline.penalties import Entries, Limit
from metacurl_jax.offline.problem import Problem, safe_log
from metacurl_jax.offline.projection import SMOOTHING, Projection, Targets, project
from metacurl_jax.offline.relaxation import Duals, Relaxation
from metacurl_jax.offline.settings import check_settings, count
from metacurl_jax.offline.starts import ByState
from metacurl_jax.offline.stopping import InitialScale, Stopping, Termination, least_positive
from metacurl_jax.policies.carrying import sum_of_kind
from metacurl_jax.pool import Kernel, Table, entrywise, first_values, single, terms

# A miss of this power of the machine epsilon, shared among the states, counts as rounding even where there is no mass.
_MISS_EXPONENT = 0.8


class CycleClosing(Module):
    """The settings with which `solve(cyclic=True)` makes its plan repeat.

    Attributes:
      tolerance: the total variation by which the last law may miss the first, unless `violation_tol` is given.
      negligible: a state acts greedily if its mass is below this times its regret over the fleet's mean regret.
      value_steps, replay_steps: the most steps of the MDP that value iteration and the replay take, each time.
      final_steps: the same for the relative values that are returned, and for both at a given `start`.
      interval: replaces the second of `Projection.intervals`. Only closing shows how small the gap is.
      max_step_size: replaces that of `PrimalDual`. Where states mix slowly, h must take far longer steps.
      max_states: the solution has no derivative if a kind has more states, since that takes a dense matrix.
      max_mixing_time: nor if the plan takes more episodes than this to forget its start.
    """

    tolerance: float = 1e-5
    negligible: float = 1e-8
    value_steps: int = count(1000)
    replay_steps: int = count(500)
    final_steps: int = count(20_000)
    interval: float = 1.5
    max_step_size: float = 1e5
    max_states: int = count(1024)
    max_mixing_time: float = 1e4

    def __check_init__(self) -> None:
        check_settings(self, ("negligible",))

    def adapted(self, primal_dual: PrimalDual, projection: Projection) -> dict[str, Module]:
        """These two parts of a `Solver`, as a cycle needs them."""
        return {
            "primal_dual": with_fields(primal_dual, step_size=(primal_dual.step_size[0], self.max_step_size)),
            "projection": with_fields(projection, intervals=(projection.intervals[0], self.interval)),
        }


def closure(mdp: MDP, kernel: Kernel) -> Limit:
    """ρ_N − ρ_0 = 0."""
    return Limit(Objective(_miss, mdp, kernel), jnp.ones((), kernel.dtype), is_equality=True)


def _miss(mdp: MDP, kernel: Kernel, mu: terms.Mus) -> Array:
    return starts.miss(mdp, kernel, Table(terms.only(mu)))[:, None]


def with_closure(problem: Problem, relaxation: Relaxation) -> Relaxation:
    limit = closure(problem.mdp, problem.kernel)
    return dataclasses.replace(
        relaxation,
        penalties=(*relaxation.penalties, limit),
        spreads=jnp.concatenate([relaxation.spreads, limit.spreads(problem.mdp, relaxation.spreads.dtype)]),
        sizes=(*relaxation.sizes, problem.mdp.num_states),
    )


class Ends(NamedTuple):
    """What a policy needs besides, to be certified as a cycle: its start, and multipliers that end with h."""

    start: ByState
    multipliers: Entries


def first_iterate(
    settings: CycleClosing, problem: Problem, relaxation: Relaxation, policy: Table, is_warm: bool
) -> tuple[Table, Ends]:
    """An occupancy with the first start. That is uniform, or where a given policy settles from `mdp.initial`."""
    mdp, zeros = problem.mdp, jnp.zeros_like(relaxation.spreads)
    if not is_warm:
        return policy, Ends(single.laws_of(policy)[0], zeros)
    mu = settled(problem, policy, mdp.initial.astype(policy.dtype), settings.final_steps)
    slopes = jax.grad(relaxation.exact)(relaxation.residuals(mu))
    return mu, Ends(single.laws_of(mu)[0], greedy_at(problem, relaxation, mu, slopes, settings.final_steps).multipliers)


def certify(
    settings: CycleClosing,
    ends: Ends,
    gross_cost: Scalar,
    stopping: Stopping,
    termination: Termination,
    initial: InitialScale,
    problem: Problem,
    relaxation: Relaxation,
    policy: Table,
    duals: Duals,
    has_duals: Flag,
    weighing: Count,
) -> Certificate:
    """`certificate.certify` at these `ends`, with the miss also held to its tolerance as a whole."""
    states, eps, (*others, last) = len(ends.start), float(jnp.finfo(ends.start.dtype).eps), relaxation.penalties
    prices = jnp.abs(ends.multipliers[-states:])
    # An offset adds to what counts as rounding. In a state whose h is large, that would show in the gap.
    offset = eps ** (_MISS_EXPONENT - 1) / states / jnp.maximum(ratio(prices, gross_cost), 1)
    relaxation = dataclasses.replace(relaxation, penalties=(*others, with_fields(last, offset=offset)))
    problem = problem._replace(mdp=starts.starting_from(problem.mdp, ends.start))
    given = policy, duals._replace(multipliers=ends.multipliers), has_duals | ends.multipliers.any(), weighing
    found = certificate.certify(stopping, termination, initial, problem, relaxation, *given)

    own, miss = found.candidate, jnp.abs(found.residuals[-states:]).sum() / 2
    allowed = settings.tolerance if termination.violation_tol is None else termination.violation_tol
    own = own._replace(violation_ratio=jnp.maximum(own.violation_ratio, ratio(miss, jnp.asarray(allowed, miss.dtype))))
    if termination.tol is None:  # A plan that pays nothing has a tolerance of 0, which the rounding of h never meets.
        cost = abs(single.value_and_gradient(problem.mdp, problem.objective, found.mu)[1]).array()
        least = least_positive(cost, 0)
        least = jnp.where((cost * found.mu.array()).sum() <= eps * least, stopping.value_rtol * least, 0)
        own = own._replace(tolerance=jnp.maximum(own.tolerance, least))
    return found._replace(candidate=own)


def tidied(mdp: MDP, relaxation: Relaxation, dual: DualState, mu: Table) -> DualState:
    """With h centred, which changes no step and saves digits; and with the cycle's spreads as they were at first.

    With a lower spread, h would run away in a state that is empty for a while.
    """
    mdp, first = starts.starting_from(mdp, single.laws_of(mu)[0]), -mdp.num_states
    last, mean = (own.at[first:].set(starts.centred(mdp, own[first:])) for own in (dual.multipliers, dual.mean))
    return dual._replace(multipliers=last, mean=mean, spreads=dual.spreads.at[first:].set(relaxation.spreads[first:]))


def closed(
    settings: CycleClosing,
    projection: Projection,
    problem: Problem,
    relaxation: Relaxation,
    targets: Targets,
    policy: Table,
    found: Certificate,
    due: Flag,
) -> tuple[Table, Ends, Candidate]:
    """If it is `due`: a plan that repeats and meets the `targets`, near the policy of which this was `found`.

    Also returns that policy's own candidate, with the better bound that value iteration proves.
    """
    own, mu = found.candidate, found.mu

    def close() -> tuple[Table, Ends, Candidate]:
        greedy = greedy_at(problem, relaxation, mu, own.duals.multipliers, settings.value_steps)
        pruned, start = _pruned(settings, problem, relaxation, policy, mu, greedy)
        replayed = settled(problem, pruned, start, settings.replay_steps)
        projected, closing = project(projection, _FreeTargets(*targets), pruned, replayed)
        duals = own.duals._replace(multipliers=greedy.multipliers)
        proved = own._replace(above=own.above - greedy.rise + own.rounding, duals=duals)
        proved = select(proved.above < own.above, proved, own)
        return projected, Ends(single.laws_of(closing)[0], greedy.multipliers), proved

    return lax.cond(due, close, lambda: (policy, Ends(own.laws[0], own.duals.multipliers), own))


def _pruned(
    settings: CycleClosing, problem: Problem, relaxation: Relaxation, policy: Table, mu: Table, greedy: Greedy
) -> tuple[Table, ByState]:
    """By complementary slackness, a state's mass or its regret is 0. The smaller is taken for the search's error."""
    mdp, mass, law = problem.mdp, mu.by_state(), starts.within_kinds(problem.mdp, single.laws_of(mu)[0])
    regrets = greedy.advantages + (0 if problem.temperature is None else problem.temperature * safe_log(policy))
    regrets = abs((policy * regrets).by_state())
    # With a linear objective and no other limit, the greedy policy is optimal in every state.
    mean = (mass * regrets).sum() / mdp.horizon if relaxation.curved or len(relaxation.penalties) > 1 else 0
    unused = settings.negligible * greedy.slacks > sum_of_kind(mdp, law * greedy.slacks) * law
    policy = entrywise(jnp.where, settings.negligible * regrets > mean * mass, greedy.policy, policy)
    return policy, jnp.where(unused, 0, law)


class _FreeTargets(Targets):
    """For a projection that also moves the start. The choice of a first state counts in that step's advantages."""

    def stepped(self, policy: Table, mu: Table, multipliers: Entries) -> tuple[Table, Table]:
        cost, one = self.cost(mu, multipliers), jnp.ones((), policy.dtype)
        policy, mdp = starts.mirror_step(self.mdp, self.kernel, policy, mu, cost, one, SMOOTHING)
        return policy, single.occupancy(mdp, self.kernel, policy)

    def advantages(self, policy: Table, mu: Table, multipliers: Entries) -> Table:
        mdp = starts.starting_from(self.mdp, single.laws_of(mu)[0])
        advantages, values = first_values.of_policy(mdp, self.kernel, policy, self.cost(mu, multipliers))
        of_start = jnp.pad(starts.centred(mdp, values)[None, :, None], ((0, mdp.horizon - 1), (0, 0), (0, 0)))
        return advantages + Table.of(of_start)
