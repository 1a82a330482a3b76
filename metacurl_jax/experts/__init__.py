"""Sleeping experts and restart schedules. Nothing here knows of MDPs, so it serves any online problem."""

from metacurl_jax.experts.schedules import Schedule
from metacurl_jax.experts.sleeping import ASLEEP, admit, reweight, weights

__all__ = ["ASLEEP", "Schedule", "admit", "reweight", "weights"]
