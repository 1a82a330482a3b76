"""Online concave-utility reinforcement learning in a changing world."""

from metacurl_jax import estimators, experts, objectives, scenarios
from metacurl_jax.checkpoint import load, load_extra, save
from metacurl_jax.core.mdp import MDP
from metacurl_jax.core.operations import mirror_step, occupancy, policy_from_occupancy
from metacurl_jax.core.rollout import Trajectory, rollout
from metacurl_jax.learners.gradient import policy_gradient
from metacurl_jax.learners.greedy import greedy_md_curl
from metacurl_jax.learners.meta import metacurl
from metacurl_jax.learners.protocol import Info, Learner, checked
from metacurl_jax.driver import Result, run
from metacurl_jax.scenarios import Scenario
