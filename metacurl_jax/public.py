"""The names that `metacurl_jax` exports."""

from metacurl_jax import constraints, estimators, experts, forecasting, learners, objectives, regret, scenarios
from metacurl_jax.core.compiling import compiler_options
from metacurl_jax.core.grids import GridMDP, discretise
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.mixed import MixedFleet, mixed_fleet
from metacurl_jax.fleets.sampling import Fleet, play_fleet
from metacurl_jax.fleets.simulation import simulate
from metacurl_jax.fleets.steering import assign_actions
from metacurl_jax.interop import GymPlayer, from_dense, from_gymnasium, is_learnable, to_gymnasium
from metacurl_jax.learners.adaptive import adaptive_metacurl
from metacurl_jax.learners.algorithm import Info
from metacurl_jax.learners.baselines import frank_wolfe, online_mirror_descent, replan
from metacurl_jax.learners.beliefs import Beliefs, beliefs
from metacurl_jax.learners.exploring import exploring_metacurl
from metacurl_jax.learners.exploring.baselines import bonus_md_curl, optimistic_replan, posterior_sampling
from metacurl_jax.learners.exploring.knowledge import Knowledge, knowledge
from metacurl_jax.learners.exploring.master import master
from metacurl_jax.learners.gradient import policy_gradient
from metacurl_jax.learners.greedy import greedy_md_curl
from metacurl_jax.learners.learner import Learner, checked
from metacurl_jax.learners.meta import metacurl
from metacurl_jax.offline.cycles import CycleClosing
from metacurl_jax.offline.descent import AcceleratedMirrorDescent
from metacurl_jax.offline.implicit import ImplicitDerivative
from metacurl_jax.offline.multipliers import PrimalDual
from metacurl_jax.offline.projection import Projection
from metacurl_jax.offline.replanning import solve_from
from metacurl_jax.offline.search import Solver
from metacurl_jax.offline.solution import CyclicSolution, Solution
from metacurl_jax.offline.solver import exploitability, solve
from metacurl_jax.offline.stopping import Stopping
from metacurl_jax.policies.operations import mirror_step, occupancy, policy_from_occupancy
from metacurl_jax.policies.rollout import Trajectory, rollout
from metacurl_jax.runs.checkpoint import load, save
from metacurl_jax.runs.driver import Result, run
from metacurl_jax.runs.files import load_extra
from metacurl_jax.runs.many import run_many
from metacurl_jax.runs.resumable import run_resumable
from metacurl_jax.scenarios import Scenario

__all__ = [
    "MDP",
    "AcceleratedMirrorDescent",
    "Beliefs",
    "CycleClosing",
    "CyclicSolution",
    "Fleet",
    "GridMDP",
    "GymPlayer",
    "ImplicitDerivative",
    "Info",
    "Knowledge",
    "Learner",
    "MixedFleet",
    "PrimalDual",
    "Projection",
    "Result",
    "Scenario",
    "Solution",
    "Solver",
    "Stopping",
    "Trajectory",
    "adaptive_metacurl",
    "assign_actions",
    "beliefs",
    "bonus_md_curl",
    "checked",
    "compiler_options",
    "constraints",
    "discretise",
    "estimators",
    "experts",
    "exploitability",
    "exploring_metacurl",
    "forecasting",
    "frank_wolfe",
    "from_dense",
    "from_gymnasium",
    "greedy_md_curl",
    "is_learnable",
    "knowledge",
    "learners",
    "load",
    "load_extra",
    "master",
    "metacurl",
    "mirror_step",
    "mixed_fleet",
    "objectives",
    "occupancy",
    "online_mirror_descent",
    "optimistic_replan",
    "play_fleet",
    "policy_from_occupancy",
    "policy_gradient",
    "posterior_sampling",
    "regret",
    "replan",
    "rollout",
    "run",
    "run_many",
    "run_resumable",
    "save",
    "scenarios",
    "simulate",
    "solve",
    "solve_from",
    "to_gymnasium",
]
