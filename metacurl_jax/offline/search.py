"""Descend, and update the multipliers, until a policy is proved optimal, or the limits impossible."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from metacurl_jax.core.shapes import Count, Flag, Scalar
from metacurl_jax.core.trees import nan_unless, select
from metacurl_jax.objectives.algebra import is_function, terms_of
from metacurl_jax.offline import descent
from metacurl_jax.offline.certificate import certify
from metacurl_jax.offline.descent import Descent
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.relaxation import Multipliers, Prices, Relaxation
from metacurl_jax.offline.tolerance import First, least_positive
from metacurl_jax.offline.verdict import Found, Goal, Verdict, better, judge, over
from metacurl_jax.pool import Table

# The plain steps before the descent accelerates: enough for the rate to grow past a penalty of 1e9 and more.
_PLAIN_STEPS = 20
# A user's function that is still unsolved after this many steps is taken to have corners.
_ROUGH_AFTER = 5000
# A verdict costs about two steps. One follows each further share of the steps so far, within these bounds.
_ROUND_SHARE, _ROUND = 4, (4, 20)
# The default tolerance for corners is one that hard problems can prove. Until each number of steps, the search aims at
# the share of it that stands beside.
_POLISH = {1000: 0.05, 2500: 0.5}
# What a round keeps of the weight in the mean prices.
_FADE = 0.9
# The prices move on when the descent's gap is below the first multiple of their own error, or after so many steps.
# The firmness is steered to keep it below the second too: a larger one would slow the descent, a smaller the prices.
# The first is far below 1, since a firmness that is too large adds to the prices' error, and would feed on that.
_BALANCE, _LONGEST_WAIT = (0.05, 30.0), 120
# It starts at this multiple of a step's cost. It moves by this power of the imbalance, at most by this factor.
_FIRST_FIRMNESS, _FIRMNESS_POWER, _FIRMNESS_STEP = 4.0, 0.3, 4.0
# And it stays within this factor of its start.
_FIRMNESS_RANGE = 1e12


class Outcome(NamedTuple):
    found: Found
    iterations: Count
    infeasible: Flag


class _Pricing(NamedTuple):
    """The multipliers in use, and the step since which they are; the mean of the prices seen, and its weight."""

    multipliers: Multipliers
    since: Count
    mean: Prices
    weight: Scalar


class _Search(NamedTuple):
    rounds: Count
    descent: Descent
    pricing: _Pricing
    paid: Scalar
    best: Found
    infeasible: Flag


def minimise(problem: Problem, relaxation: Relaxation, start: Table | None, goal: Goal) -> Outcome:
    """The best policy visited. Its gap is NaN if the objective is not finite at the uniform policy."""
    dtype, priced = problem.kernel.probabilities.dtype, bool(relaxation.penalties)
    zero, tiny = jnp.zeros((), dtype), jnp.finfo(dtype).tiny ** 0.5
    point = uniform = problem.at(Table.of(problem.mdp.uniform_policy().astype(dtype)))
    first_gap, response = certify(problem, uniform)
    if start is not None:
        point = problem.at(start)
        response = certify(problem, point)[1]
    first = First(first_gap, least_positive(jnp.stack([uniform.paid(), problem.at(response).paid()]), 1))
    firm = _FIRST_FIRMNESS * first.paid / problem.mdp.horizon

    def relaxed(pricing: _Pricing) -> Problem:
        return problem._replace(objective=relaxation.lagrangian(pricing.multipliers))

    def descend(search: _Search, steps: Count) -> tuple[Descent, _Pricing]:
        accelerated = search.descent.steps >= _PLAIN_STEPS
        if problem.temperature is not None and not priced:
            accelerated &= problem.temperature == 0  # Above it, plain steps converge linearly.
        size = jnp.maximum(search.paid, jnp.maximum(first.nothing, tiny))
        rough = (
            accelerated & (search.descent.steps >= _ROUGH_AFTER) & any(map(is_function, terms_of(problem.objective)))
        )
        pace = descent.Pace(accelerated, rough, size, jnp.minimum(search.best.tolerance, search.best.gap) * accelerated)

        def step(_: Count, carry: tuple[Descent, _Pricing]) -> tuple[Descent, _Pricing]:
            new, seen, weight = descent.step(relaxed(search.pricing), carry[0], pace)
            return new, _with_prices(
                carry[1], relaxation.prices(relaxation.residuals(seen), carry[1].multipliers), weight
            )

        return lax.fori_loop(0, steps, step, (search.descent, search.pricing))

    def one_round(old: _Search) -> _Search:
        """The first two take no step. They judge the start, and the best response, which solves a linear problem."""
        steps = jnp.minimum(jnp.clip(old.descent.steps // _ROUND_SHARE, *_ROUND), goal.max_iter - old.descent.steps)
        new, pricing = descend(old, jnp.where(old.rounds < 2, 0, steps))
        policy = select(old.rounds == 1, response, new.answer())
        verdict = judge(problem, relaxation, policy, pricing.multipliers, pricing.mean, first, goal)
        if priced:
            pricing = select(old.rounds < 2, pricing, _repriced(relaxation, pricing, verdict, new.steps, firm))
            firmer = jnp.maximum(pricing.multipliers.firm / old.pricing.multipliers.firm, 1)
            new = descent.redirect(relaxed(pricing), new._replace(weight=new.weight / firmer, rate=new.rate / firmer))
        best = select(old.rounds == 0, verdict.found, better(old.best, verdict.found, bool(relaxation.limits)))
        paid = jnp.where(old.rounds == 1, old.paid, verdict.found.paid)
        return _Search(old.rounds + 1, new, pricing, paid, best, verdict.infeasible)

    def unfinished(search: _Search) -> Flag:
        steps, polishing = search.descent.steps, relaxation.has_corners and goal.gap is None
        aim = jnp.select([steps < until for until in _POLISH], list(_POLISH.values()), 1.0) if polishing else 1
        open_ = (search.best.shortfall > aim) & ~search.infeasible & sound & (steps < goal.max_iter)
        # With no step allowed, a given start is answered with its own figures.
        return open_ | (search.rounds < (2 if start is None else 1))

    blank = relaxation.blank(firm)
    pricing = _Pricing(blank, jnp.zeros((), jnp.int32), relaxation.prices(relaxation.residuals(point.mu), blank), zero)
    rate = 1 / jnp.maximum(first_gap + bool(relaxation.limits) * firm, tiny)
    begun = descent.begin(relaxed(pricing), point.policy, point.mu, rate)
    sound = jnp.isfinite(uniform.value + uniform.paid() + begun.recent[0] + begun.cost.sum())
    nothing = Found(point.policy, zero, zero, zero, zero, zero, zero, blank)
    last = lax.while_loop(
        unfinished, one_round, _Search(pricing.since, begun, pricing, zero, nothing, jnp.array(False))
    )
    best = last.best._replace(above=last.best.above + nan_unless(sound, dtype))
    return Outcome(best, last.descent.steps, last.infeasible)


def _with_prices(pricing: _Pricing, seen: Prices, weight: Scalar) -> _Pricing:
    share = weight / jnp.where(weight > 0, pricing.weight + weight, 1)
    mean = jax.tree.map(lambda old, new: (1 - share) * old + share * new, pricing.mean, seen)
    return pricing._replace(mean=mean, weight=pricing.weight + weight)


def _repriced(relaxation: Relaxation, old: _Pricing, verdict: Verdict, steps: Count, first_firm: Scalar) -> _Pricing:
    prices, firm = verdict.found.multipliers
    changes = zip(prices, old.multipliers.prices, relaxation.stiffnesses(firm), strict=True)
    moved = sum(jnp.sum((new - last) * ((new - last) / stiffness)) for new, last, stiffness in changes)
    error = verdict.of_prices + moved
    balance = jnp.clip(over(verdict.of_descent, error), 1 / _FIRMNESS_RANGE, _FIRMNESS_RANGE)
    change = jnp.clip((jnp.clip(balance, *_BALANCE) / balance) ** _FIRMNESS_POWER, 1 / _FIRMNESS_STEP, _FIRMNESS_STEP)
    firm = jnp.clip(firm * jnp.where(error > 0, change, 1), first_firm / _FIRMNESS_RANGE, first_firm * _FIRMNESS_RANGE)
    due = (balance < _BALANCE[0]) | (steps - old.since >= _LONGEST_WAIT)
    multipliers, since = select(due, (Multipliers(prices, firm), steps), (old.multipliers, old.since))
    return _Pricing(multipliers, since, old.mean, old.weight * jnp.where(due & ~verdict.by_mean, 0, _FADE))
