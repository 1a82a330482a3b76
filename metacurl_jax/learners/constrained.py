"""An ensemble under constraints."""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.constraints import Constraint, excess_functions, is_equality
from metacurl_jax.core import checks
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.inputs import checked_setting
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.modules import changed_fields, with_fields
from metacurl_jax.core.shapes import Count, Flag, Noise, Scalar, StateLaws
from metacurl_jax.core.trees import finite, select
from metacurl_jax.learners.algorithm import Decision, Episode, Info, Review, Upcoming, Wrapper
from metacurl_jax.learners.ensemble import Ensemble, EnsembleState, Grounds
from metacurl_jax.learners.margin import margins
from metacurl_jax.objectives import Objective
from metacurl_jax.objectives.families import add_all
from metacurl_jax.objectives.functions import wrap_user_code
from metacurl_jax.objectives.outcomes import average_over_noise
from metacurl_jax.offline.affine import check_affine
from metacurl_jax.offline.lagrangian import smoothed
from metacurl_jax.offline.limit_scales import LimitScales, as_penalty, residuals
from metacurl_jax.offline.on_equalities import both_on_equalities
from metacurl_jax.offline.penalties import Entries, oriented, split_like
from metacurl_jax.offline.problem import Problem
from metacurl_jax.offline.projection import Projection
from metacurl_jax.offline.safe_policy import Limits, SafePolicy, SafePolicySearch, mix_within_limits, renew
from metacurl_jax.offline.scale import cost_scale, mean_costs
from metacurl_jax.pool import Table, kernel_of, single

# Stands in for the scale of the objectives until one has been seen.
_NO_SCALE = 1e-15


class ConstrainedState(NamedTuple):
    """The ensemble's state, the policy that it proposed, and what keeps that within the limits.

    Attributes:
      laws: the state laws of the policy that is played instead.
      scale: the running scale of the objectives, without the penalty.
      sample: about how often each step has been observed.
    """

    inner: EnsembleState
    proposed: Table
    laws: StateLaws
    safe: SafePolicy
    multipliers: tuple[Entries, ...]
    scale: Scalar
    sample: Scalar


class _Grounds(NamedTuple):
    inner: Grounds
    proposed: Table
    laws: StateLaws


class Constrained(Wrapper):
    """An ensemble whose every policy meets constraints g(μ) ≤ 0 under its estimate of the noise.

    The experts learn, and are weighed, on the augmented Lagrangian, whose multipliers follow λ' = max(λ + ρ · g(μ), 0).
    That brings their mixture close to the limits. Mixing in a safe policy takes it the rest of the way, in every
    episode. Both aim below each limit, by a margin for the error of the estimate. An equality has no margin, and its
    multipliers have either sign. The mixture and the safe policy are both projected onto it.

    Attributes:
      inner: the ensemble.
      constraints, margin: as for `adaptive_metacurl`.
      penalty: ρ, in units of how much one step's action matters. A larger one would leave the planners, which have few
        steps an episode, too stiff a problem.
      growth: a violation of a limit's own size raises its multiplier by at least this share. A limit on a rare event
        needs a very high one.
      max_rise: a multiplier at most doubles, or rises by this many units. One huge violation would otherwise leave it
        too high for thousands of episodes.
      usable_slack: the share of the safe policy's slack that a margin may take.
      enforced_margin: the share of a margin that the safe policy enforces. Plans oscillate about their aim, and it
        would be costly to correct each swing.
      first_margin: the slack that the first safe policy seeks, in limits' own sizes: as good as all that it can find.
      renewal_period: the safe policy is renewed this often, and sooner at first. One near the policy proposed costs
        least to mix in.
      search: how the safe policy is found and mixed in.
      margin_laws: the plausible laws of the noise on which a margin is measured; a power of 2.
      margin_prior: for those, each outcome counts as seen this much more often, since one not yet seen may still come.
        The default is Jeffreys' prior.
      projection: how a policy is moved onto equalities.
      max_pursuit: in a cyclic learner, a limit that the start puts out of reach raises its multiplier to so many units.
      cyclic_fall: there a multiplier falls by this share of its step. No safe policy makes up for a poor start.
    """

    inner: Ensemble
    constraints: Any
    margin: Any = 2.5
    penalty: float = 1.0
    growth: float = 0.5
    max_rise: float = 2.0
    usable_slack: float = 0.9
    enforced_margin: float = 0.75
    first_margin: float = 100.0
    renewal_period: int = eqx.field(static=True, default=16)
    search: SafePolicySearch = eqx.field(default_factory=SafePolicySearch)
    margin_laws: int = eqx.field(static=True, default=16)
    margin_prior: float = 0.5
    projection: Projection = eqx.field(default_factory=Projection)
    max_pursuit: float = 100.0
    cyclic_fall: float = 0.1

    name: ClassVar[str] = Ensemble.name
    keeps_time: ClassVar[bool] = True

    def prepare(self, mdp: MDP) -> Self:
        """`margin` becomes None if there is none to keep, so that nothing is spent on it."""
        if not isinstance(self.inner, Ensemble) or not excess_functions(self.constraints):
            raise ValueError("Constrained: expected a learners.Ensemble, and a list of one or more constraints.")
        if not isinstance(self.search, SafePolicySearch):
            raise ValueError(f"search: got {type(self.search).__name__}, expected learners.SafePolicySearch(...).")
        if not isinstance(self.projection, Projection):
            raise ValueError(f"projection: got {type(self.projection).__name__}, expected mc.Projection(...).")
        if checks.check_count("margin_laws", self.margin_laws, least=2).bit_count() > 1:
            raise ValueError(f"margin_laws: got {self.margin_laws}, expected a power of 2.")
        constraints = [Constraint(wrap_user_code(excess)) for excess in excess_functions(self.constraints)]
        inner, margin = (
            self.inner.prepare(mdp),
            checked_setting(mdp, "margin", 0 if self.margin is None else self.margin),
        )
        exact = inner.estimator.informed or (checks.is_concrete(margin) and not jax.device_get(margin))
        ready = with_fields(self, inner=inner, constraints=constraints, margin=None if exact else margin)
        ready.config(mdp)  # This refuses a constraint that does not fit the MDP.
        check_affine(mdp, self.limits())
        return ready

    def settings(self) -> dict[str, Any]:
        own = {"constraints": self.constraints, "margin": 0 if self.margin is None else self.margin}
        return self.inner.settings() | own | {k: v for k, v in changed_fields(self).items() if k not in ("inner", *own)}

    def config(self, mdp: MDP) -> dict[str, str]:
        """A saved state fits other limits of the same shapes, so a cap can be moved without starting again."""
        mu = jax.ShapeDtypeStruct(mdp.shape, mdp.initial.dtype)
        entries = jax.eval_shape(
            lambda mu: [average_over_noise(g, mdp, jnp.ones(mdp.num_outcomes))(mu) for g in self.limits()], mu
        )
        shapes = ("=" * is_equality(g) + str(list(own.shape)) for g, own in zip(self.limits(), entries, strict=True))
        return self.inner.config(mdp) | {"constraints": " ".join(shapes)}

    def limits(self) -> tuple[Objective, ...]:
        return excess_functions(self.constraints)

    def margins(self, state: ConstrainedState, mdp: MDP, policy: Table, sample: Scalar) -> tuple[Entries, ...]:
        limits = self._limits(mdp, state.inner.estimator)
        wanted = self.enforced_margin * self._margins(limits, state.inner.estimator, sample, policy)
        slack = jax.nn.relu(-limits.at(limits.occupancy(policy)))
        return split_like(jnp.minimum(wanted, slack) * limits.scales.sizes, state.multipliers)

    def init(self, key: Array, first: Upcoming) -> tuple[Table, ConstrainedState]:
        proposed, inner = self.inner.init(key, first)
        limits, zero = self._limits(first.mdp, inner.estimator), jnp.zeros((), proposed.dtype)
        entries = jax.eval_shape(
            lambda mu: tuple(as_penalty(own, first.mdp).at(mu) for own in limits.excesses), proposed
        )
        multipliers = jax.tree.map(jnp.zeros_like, entries)
        safe = SafePolicy.placeholder(limits)
        blank = ConstrainedState(inner, proposed, inner.mixed_laws, safe, multipliers, zero, zero)
        unknown = jnp.full_like(limits.scales.sizes, 0 if self.margin is None else self.first_margin)
        policy, laws, safe = self._make_safe(limits, blank, 0 * proposed, unknown, jnp.ones((), bool))
        return policy, blank._replace(laws=laws, safe=safe)

    def grounds(self, mdp: MDP, state: ConstrainedState) -> _Grounds:
        return _Grounds(self.inner.grounds(mdp, state.inner), state.proposed, state.laws)

    def review(
        self, state: ConstrainedState, mdp: MDP, played: Decision, objective: Objective, number: Count
    ) -> Review:
        inner, proposed, laws = played.grounds
        info, _ = self.inner.review(
            state.inner, mdp, played._replace(policy=proposed, grounds=inner), objective, number
        )
        loss = single.value(
            mdp, average_over_noise(objective, mdp, inner.noise), single.joint(mdp, laws, played.policy)
        )
        return Review(info._replace(loss=loss, skipped=info.skipped | ~finite(loss)))

    def with_start(self, state: ConstrainedState, mdp: MDP, policy: Table) -> ConstrainedState:
        laws = single.state_laws(mdp, self.estimator.kernel(mdp, state.inner.estimator), policy)
        return state._replace(inner=self.inner.with_start(state.inner, mdp, state.proposed), laws=laws)

    def update(self, state: ConstrainedState, episode: Episode) -> tuple[Table, ConstrainedState, Info]:
        mdp, objective, upcoming, known = episode.mdp, episode.objective, episode.upcoming, episode.tick.known
        grounds, count = episode.grounds, episode.number + 1
        limits = self._limits(episode.latest, state.inner.estimator)
        problem = Problem(mdp, limits.kernel, objective)
        point = problem.at_occupancy(grounds.proposed, single.joint(mdp, grounds.inner.mixed_laws, grounds.proposed))
        memory = jnp.minimum(count.astype(state.scale.dtype), self.inner.scale.memories[0])
        size, overflow = constant_if_bad(lambda: (size := cost_scale(problem, point).size, ~finite(size)))
        scale = jnp.where(known & ~overflow, state.scale + (size - state.scale) / memory, state.scale)
        step_scale = jnp.where(scale > 0, scale, _NO_SCALE) / mdp.horizon**0.5

        # The multipliers aim at a level that the safe policy reaches. At any lower one they would grow for ever.
        # The limits are never late, so they go by the latest proposal.
        sample = jnp.where(known, episode.counts.sum(1).mean() * count.astype(scale.dtype), state.sample)
        at_safe = limits.at(limits.occupancy(state.safe.policy))
        slack = -limits.scales.excess(at_safe)
        wanted = self._margins(limits, state.inner.estimator, sample, state.proposed)
        reachable = jnp.minimum(self.usable_slack * slack, slack - limits.tolerance / 2)
        aim, old = jnp.minimum(wanted, reachable), jnp.concatenate(state.multipliers)
        if self.is_cyclic:  # What is out of reach from this start may be in reach from the next, by the terminal cost.
            hopeful = jnp.abs(old) * limits.scales.units < self.max_pursuit * step_scale
            aim = jnp.where(hopeful, jnp.maximum(aim, -limits.tolerance), aim)
        offsets = oriented(limits.scales.equalities, at_safe, aim) * limits.scales.sizes
        violation = limits.at(single.joint(limits.mdp, state.inner.mixed_laws, state.proposed)) * limits.scales.sizes
        moved, rho = self._update_multipliers(old, violation + offsets, step_scale, limits)
        failed = overflow | ~finite(moved)
        moved = jnp.where(known & ~failed, moved, old)
        multipliers, rhos, shifts = (split_like(own, state.multipliers) for own in (moved, rho, offsets))
        terms = zip(limits.excesses, multipliers, rhos, shifts, strict=True)
        penalty = add_all([smoothed(as_penalty(own, mdp), *rest) for own, *rest in terms])

        upcoming = upcoming._replace(forecast=upcoming.forecast and upcoming.forecast + penalty)
        penalised = episode._replace(objective=objective + penalty, upcoming=upcoming, penalty=penalty)
        proposed, inner, info = self.inner.update(
            state.inner, penalised._replace(policy=grounds.proposed, grounds=grounds.inner)
        )
        loss = single.value(mdp, objective, single.joint(mdp, grounds.laws, episode.policy))

        new = state._replace(inner=inner, proposed=proposed, multipliers=multipliers, scale=scale, sample=sample)
        due = known & ((count & (count - 1) == 0) | (count % self.renewal_period == 0))
        limits = self._limits(upcoming.mdp, inner.estimator, limits.scales)
        made, broken = constant_if_bad(
            lambda: (
                own := self._make_safe(limits, new, (point.cost - mean_costs(point)) / step_scale, wanted, due),
                ~finite(own),
            )
        )
        last_safe = state.safe.policy, single.state_laws(limits.mdp, limits.kernel, state.safe.policy), state.safe
        policy, laws, safe = select(broken, last_safe, made)
        info = info._replace(loss=loss, skipped=info.skipped | failed | broken)
        return policy, new._replace(laws=laws, safe=safe), info

    def _update_multipliers(
        self, multipliers: Entries, violation: Entries, step_scale: Scalar, limits: Limits
    ) -> tuple[Entries, Entries]:
        """The next multipliers, and ρ. `step_scale` is how much one step's action matters."""
        scales, magnitudes = limits.scales, limits.scales.excess(multipliers)
        usual = self.penalty * step_scale / scales.units
        rho = jnp.maximum(usual / scales.units, self.growth * magnitudes / scales.sizes)
        rise = jnp.minimum(rho * scales.excess(violation), jnp.maximum(self.max_rise * usual, magnitudes))
        if self.is_cyclic:
            rise = jnp.where(rise < 0, self.cyclic_fall * rise, rise)
        moved = multipliers + oriented(scales.equalities, violation, rise)
        return limits.where_equal(moved, jax.nn.relu(moved)), rho

    def _limits(self, mdp: MDP, estimator_state: Any, scales: LimitScales | None = None) -> Limits:
        law, kernel = self.estimator.estimate(mdp, estimator_state), self.estimator.kernel(mdp, estimator_state)
        functions = [average_over_noise(limit, mdp, law) for limit in self.limits()]
        return Limits(mdp, kernel, functions, scales or LimitScales.of(mdp, functions))

    def _margins(self, limits: Limits, estimator_state: Any, sample: Scalar, policy: Table) -> Entries:
        """In the limits' own sizes. `sample` is about how often each step was observed."""
        if self.margin is None or limits.scales.equalities.all():
            return jnp.zeros_like(limits.scales.sizes)
        mdp, law = limits.mdp, self.estimator.estimate(limits.mdp, estimator_state).astype(policy.dtype)

        def under(law: Noise) -> Entries:
            functions = [average_over_noise(limit, mdp, law) for limit in self.limits()]
            return limits.scales.relative(residuals(mdp, functions, single.occupancy(mdp, kernel_of(mdp, law), policy)))

        law = jnp.broadcast_to(law, (mdp.horizon, *law.shape)) if law.ndim % 2 else law
        uncertainty = self.estimator.uncertainty(mdp, estimator_state, sample)
        wanted = margins(mdp, under, law, uncertainty, self.margin, self.margin_laws, self.margin_prior)
        return limits.where_equal(0, wanted)

    def _make_safe(
        self, limits: Limits, state: ConstrainedState, cost: Table, last: Entries, due: Flag
    ) -> tuple[Table, StateLaws, SafePolicy]:
        """The policy to play in place of the one proposed, its state laws, and the safe policy in it.

        `last` are the margins of the proposal before this one.
        """
        inner, proposed = state.inner, state.proposed
        safe = renew(self.search, limits, state.safe, proposed, cost, last, due)
        mu = single.joint(limits.mdp, inner.mixed_laws, proposed)
        if limits.scales.equalities.any():
            safe, proposed, mu = both_on_equalities(self.projection, limits, safe, proposed, mu)

        def wanted(policy: Table) -> Entries:
            return self.enforced_margin * self._margins(limits, inner.estimator, state.sample, policy)

        policy, laws = mix_within_limits(self.search, limits, safe.policy, proposed, mu, wanted, self.usable_slack)
        return policy, laws, safe
