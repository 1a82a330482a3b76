"""Play a learner in closed loop: what it observes comes from the policy that it plays."""

import inspect
from collections.abc import Callable
from typing import Any

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from metacurl_jax.core import checks
from metacurl_jax.core.derivatives import constant_if_bad
from metacurl_jax.core.inputs import checked_noise
from metacurl_jax.core.mdp import MDP, fixes_first_action
from metacurl_jax.core.mixed import MixedFleet
from metacurl_jax.core.modules import with_fields
from metacurl_jax.core.shapes import Count, Flag, Occupancy, Start
from metacurl_jax.core.trees import finite
from metacurl_jax.fleets.steering import Replanner, place_agents, play_steps
from metacurl_jax.learners.learner import Learner, explores, is_cyclic, limits_of, runner_of
from metacurl_jax.learners.memory import MEMORY_LIMIT
from metacurl_jax.learners.state import State
from metacurl_jax.objectives import Objective, along_path
from metacurl_jax.objectives.outcomes import average_over_noise, has_outcome_cost
from metacurl_jax.policies.operations import occupancy
from metacurl_jax.policies.rollout import sample_path
from metacurl_jax.runs.ambiguity import check_objectives
from metacurl_jax.runs.driver import Options, Result, play
from metacurl_jax.runs.inputs import Inputs, check_learnable, checked_upcoming
from metacurl_jax.runs.world import Agents, World, law_of
from metacurl_jax.scenarios import Scenario

__all__ = ["simulate"]


def simulate(
    learner: Learner,
    key: chex.PRNGKey,
    scenario: Scenario,
    agents: int = 1,
    keep_policies: bool = False,
    *,
    path_costs: bool = False,
    trajectories: bool | None = None,
    forecasts: Any = None,
    initials: Any = None,
    contexts: Any = None,
    covariates: Any = None,
    state: Any = None,
    first_episode: int = 0,
    remat: bool = False,
    record: Callable[[Any], Any] | None = None,
    memory_limit: float = MEMORY_LIMIT,
    control: str | None = None,
    independent: bool = False,
    max_iter: int = 20,
    carry: bool = False,
) -> Result:
    """`run`, in which `agents` agents play each policy in the scenario, and the learner observes them.

    `loss` is the mean field's under the true dynamics or, with `control`, that of the agents themselves. To batch
    seeds, `jax.vmap` it over keys.

    Args:
      learner, keep_policies, forecasts, initials, contexts, covariates: as for `run`.
      state, remat, record, memory_limit: likewise.
      key: for `learner.init`, and for the agents.
      scenario: the true dynamics and the objectives.
      agents: how many are observed.
      path_costs: hide the objective from the learner. It sees only the cost of each step that an agent takes, which is
        the objective's gradient there.
      trajectories: whether the learner observes trajectories or the noise. By default a built-in learner gets what it
        needs, and any other gets the noise.
      first_episode: the number of the scenario's first episode. With the same key and `state`, a run in two parts
        then draws what a single one would.
      control: "table" plays each policy as it is. "live" plans again at every step with `solve_from`: from the agents
        as they are, for the episode's entry of `forecasts`, with the learner's estimate, constraints and terminal cost.
      independent: with `control`, each agent draws its own action, in place of `assign_actions`.
      max_iter: the most mirror steps of each live plan.
      carry: each agent begins an episode where it ended the last, and the learner is told their law as `initial`. The
        first are drawn from the start of the `state`, or with no state from the scenario's. For any other first start,
        give `initials` of shape `[1,X]`. If false, agents are drawn anew from the start that `run` would have.
    """
    if not isinstance(scenario, Scenario):
        raise ValueError(f"scenario: got {type(scenario).__name__}, expected a Scenario(mdp, noise, objectives).")
    paths = explores(learner) if trajectories is None else bool(trajectories)
    _check_fit(getattr(learner, "mdp", None), scenario, paths, path_costs, forecasts)
    check_learnable(learner, scenario.mdp, scenario.noise)
    _check_states_only(learner, scenario.mdp, carry)
    start, initials = (_first_start(scenario.mdp, state, initials), None) if carry else (None, initials)
    upcoming = checked_upcoming(learner, scenario.episodes, forecasts, initials, contexts, covariates)
    check_objectives("forecasts", upcoming[0], scenario.mdp)
    checks.check_indices("first_episode", checks.as_array("first_episode", first_episode), 0, 2**31 - scenario.episodes)
    numbers = first_episode + jnp.arange(scenario.episodes)
    learner_key, agents_key = jax.random.split(key)
    steering = (
        _checked_control(control, learner, forecasts),
        bool(independent),
        checks.check_count("max_iter", max_iter),
    )
    agents = checks.check_count("agents", agents)
    world = _Agents(scenario.mdp, agents_key, start, agents, paths, bool(path_costs), *steering)
    inputs = Inputs(scenario.objectives, numbers, scenario.noise, *upcoming)
    return play(learner, learner_key, inputs, state, record, Options(keep_policies, remat, memory_limit), world)


def _checked_control(control: str | None, learner: Any, forecasts: Any) -> str | None:
    if control not in (None, "table", "live"):
        raise ValueError(f"control: got {control!r}, expected None, 'table' or 'live'.")
    if control == "live" and forecasts is None:
        raise ValueError(
            "control: a live plan needs an objective before the episode ends. Give forecasts, which are "
            "scenario.objectives where those are known ahead."
        )
    if control == "live" and None in (getattr(learner, "mdp", None), getattr(learner, "estimate", None)):
        raise ValueError("control: a live plan needs a model. Build the learner as Learner(..., mdp=, estimate=).")
    return control


def _check_states_only(learner: Any, mdp: MDP, carry: bool) -> None:
    own = getattr(learner, "mdp", None) or mdp
    if (carry or is_cyclic(learner)) and any(map(fixes_first_action, (mdp, own))):
        raise ValueError(
            f"{'carry' if carry else 'scenario'}: mdp.initial has shape [X,A], which pins the first action. Expected "
            "[X], since an episode leaves only states to the next."
        )


def _first_start(mdp: MDP, state: Any, initials: Any) -> Start:
    """Of agents that are carried."""
    if initials is not None:
        if (shape := list((initials := checks.as_array("initials", initials)).shape)) != [1, mdp.num_states]:
            raise ValueError(
                f"initials: got shape {shape}, expected [1, {mdp.num_states}]. With carry=True, only the first "
                "episode's start can be given."
            )
        return mdp.with_initial(initials[0]).initial
    if state is None:
        return mdp.initial
    if not isinstance(state, State):
        raise ValueError(
            "initials: got None, but the state of a learner of your own does not say where the agents are. With "
            "carry=True, give initials=[law], for the last law that its update was told as initial."
        )
    return state.initial if state.fleet is None else state.fleet


def _takes_initial(function: Callable[..., Any]) -> bool:
    parameters = inspect.signature(function).parameters.values()
    return any(own.name == "initial" or own.kind is own.VAR_KEYWORD for own in parameters)


def _check_fit(own: MDP | None, scenario: Scenario, paths: bool, path_costs: bool, forecasts: Any) -> None:
    true = scenario.mdp
    if own is not None and (own.shape != true.shape or not (paths or _kinds(own) == _kinds(true))):
        raise ValueError(f"scenario: it has {true}, but the learner was built for {own}.")
    if own is not None and checks.is_concrete(own.allowed, true.allowed):
        mask = jax.device_get(true.allowed)
        expected = "false, since the scenario forbids that action. Build the learner with allowed=scenario.mdp.allowed"
        checks.check_entries("allowed", jax.device_get(own.allowed) & ~mask, lambda wrong: ~wrong, expected)
    if path_costs and not paths:
        raise ValueError(
            "path_costs: only a learner that observes trajectories, as exploring_metacurl does, takes them."
        )
    if paths and (has_outcome_cost(forecasts) or (has_outcome_cost(scenario.objectives) and not path_costs)):
        raise ValueError(
            "objectives: an outcome_cost is by the scenario's outcomes, which this learner does not know. "
            "Use next_state_cost, or path_costs=True."
        )


def _kinds(mdp: MDP) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The numbers of states and of outcomes of each."""
    if isinstance(mdp, MixedFleet):
        return mdp.layout.states, mdp.layout.outcomes
    return (mdp.num_states,), (mdp.num_outcomes,)


class _Agents(World):
    """Samples what the learner observes, by playing its policy. `episode.observed` holds the episode's number.

    `start` is the law of the first agents, if they are carried.
    """

    key: Array
    start: Start | None
    agents: int = eqx.field(static=True)
    paths: bool = eqx.field(static=True)
    path_costs: bool = eqx.field(static=True)
    control: str | None = eqx.field(static=True)
    independent: bool = eqx.field(static=True)
    max_iter: int = eqx.field(static=True)

    def first_agents(self) -> Agents:
        # No episode has this number, so the draw is independent of theirs.
        key = jax.random.fold_in(self.key, jnp.uint32(2**31))
        return None if self.start is None else place_agents(key, jax.lax.stop_gradient(self.start), self.agents)

    def told(self, function: Callable[..., Any], agents: Agents) -> dict[str, Start]:
        return {"initial": law_of(self.mdp, agents)} if agents is not None and _takes_initial(function) else {}

    def play(
        self, mdp: MDP, learner: Any, state: Any, episode: Inputs, agents: Agents
    ) -> tuple[Occupancy | None, Objective, Any, Agents]:
        noise, policy, key = (
            jnp.asarray(episode.noise),
            learner.policy(state),
            jax.random.fold_in(self.key, episode.observed),
        )
        fixed = jax.lax.stop_gradient(policy)
        # The draws go by the order of the states. So a run in parts, which keeps only their law, draws the same.
        first = None if agents is None else jnp.sort(agents)
        if self.control is None:
            mu, keys = None, jax.random.split(key, self.agents)
            trajectory = jax.vmap(lambda key, own: sample_path(key, _starting_in(mdp, own), noise, fixed))(keys, first)
        else:
            noise, replanner = checked_noise(mdp, noise), self._replanner(learner, state, episode)
            played = play_steps(key, mdp, noise, fixed, self.agents, self.independent, replanner, first)
            trajectory, mu = jax.lax.stop_gradient(played)
        if agents is not None:
            ranks = jnp.argsort(jnp.argsort(agents))
            trajectory = jax.tree.map(lambda part: part[ranks], trajectory)
            agents = jnp.where(trajectory.states[:, -1] >= 0, trajectory.states[:, -1], agents)
        steps = jnp.arange(mdp.horizon)[None]
        if self.agents == 1:
            trajectory, steps = jax.tree.map(lambda part: part[0], (trajectory, steps))
        revealed = episode.objectives
        if self.path_costs:

            def path_costs() -> tuple[Array, Flag]:
                objective = average_over_noise(episode.objectives, mdp, noise)
                gradient = jax.grad(objective)(occupancy(mdp, noise, fixed) if mu is None else mu)
                costs = gradient[steps, trajectory.states[..., :-1], trajectory.actions]
                return costs, ~finite(costs)

            revealed = along_path(constant_if_bad(path_costs)[0])
        if self.paths or (self.agents == 1 and not isinstance(mdp, MixedFleet)):
            return mu, revealed, trajectory if self.paths else trajectory.noise, agents
        counts = jnp.zeros((mdp.horizon, mdp.num_outcomes), policy.dtype).at[steps, trajectory.noise].add(1)
        return mu, revealed, counts, agents

    def _replanner(self, learner: Any, state: Any, episode: Inputs) -> Replanner | None:
        if self.control != "live":
            return None
        assert episode.forecasts is not None
        estimate, objective = checked_noise(learner.mdp, learner.estimate(state)), episode.forecasts
        runner, state = runner_of(learner), jax.lax.stop_gradient(state)
        if runner and (terminal := runner.terminal_cost(state)):
            objective += terminal
        margins = runner.margins(state, self.agents) if runner else ()
        return Replanner(learner.mdp, estimate, objective, limits_of(learner), margins, self.max_iter)


def _starting_in(mdp: MDP, state: Count | None) -> MDP:
    if state is None:
        return mdp
    return with_fields(mdp, initial=jax.nn.one_hot(state, mdp.num_states, dtype=mdp.initial.dtype))
