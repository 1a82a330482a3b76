"""Regret, and the paper's measures of how much the world changes.

`noise` and `objectives` are stacked on a leading axis of T episodes, as for `run`, and `loss` is that of its result.
"""

from metacurl_jax.regret.comparators import best_fixed_policy, dynamic, optimal_losses, policy_losses, static
from metacurl_jax.regret.decomposition import Split, split
from metacurl_jax.regret.variation import Variation, noise_variation, policy_variation

__all__ = [
    "Split",
    "Variation",
    "best_fixed_policy",
    "dynamic",
    "noise_variation",
    "optimal_losses",
    "policy_losses",
    "policy_variation",
    "split",
    "static",
]
