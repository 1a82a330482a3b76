"""The algorithms behind the learners, to compose your own. `build` makes a `Learner` of one.

`adaptive_metacurl` builds an `Ensemble`, and `metacurl` a `MetaCURL`.

To follow one episode, read `Runner.update`, which checks the inputs; `Agent.update`, which judges the feedback
and feeds the estimator; and `Ensemble.update`, which learns.
`exploring_metacurl` builds an `Exploring`, whose parts and baselines are here too.
"""

from metacurl_jax.exploration.bonus import ExplorationBonus
from metacurl_jax.exploration.changepoints import RowChangePoints
from metacurl_jax.exploration.costs import CostEstimator
from metacurl_jax.exploration.kernel import KernelEstimator
from metacurl_jax.exploration.prior import LearnedPrior
from metacurl_jax.exploration.support import support_mdp
from metacurl_jax.exploration.window import TransitionWindow
from metacurl_jax.learners.black_boxes import BlackBoxes, GreedyBoxes
from metacurl_jax.learners.constrained import Constrained
from metacurl_jax.learners.cyclic import Cyclic
from metacurl_jax.learners.ensemble import Ensemble
from metacurl_jax.learners.exploring.algorithm import Exploring
from metacurl_jax.learners.exploring.baselines import BonusMDCURL, OptimisticReplan, PosteriorSampling
from metacurl_jax.learners.exploring.master import Master
from metacurl_jax.learners.learner import build
from metacurl_jax.learners.meta import MetaCURL
from metacurl_jax.learners.terminal import TerminalValue
from metacurl_jax.offline.safe_policy import SafePolicySearch

__all__ = [
    "BlackBoxes",
    "BonusMDCURL",
    "Constrained",
    "CostEstimator",
    "Cyclic",
    "Ensemble",
    "ExplorationBonus",
    "Exploring",
    "GreedyBoxes",
    "KernelEstimator",
    "LearnedPrior",
    "Master",
    "MetaCURL",
    "OptimisticReplan",
    "PosteriorSampling",
    "RowChangePoints",
    "SafePolicySearch",
    "TerminalValue",
    "TransitionWindow",
    "build",
    "support_mdp",
]
