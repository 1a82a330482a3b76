"""Charging on arrival, and under a timer."""

import numpy as np

from metacurl_jax.envs.charging import FIRST_HOUR, HOURS
from metacurl_jax.ev.backtest.days import HOUR
from metacurl_jax.ev.backtest.rivals.run import Run
from metacurl_jax.ev.backtest.sessions import Floats, block_load
from metacurl_jax.ev.readers import Clock


def timer_load(run: Run, clock: Clock, hour: int) -> Floats:
    """Vehicles that come from noon on wait until `hour` o'clock, as far as their stay allows. With 12, none waits."""
    sessions = run.sessions
    wall = clock.wall(sessions.plug_in)
    wait = (hour - FIRST_HOUR) % HOURS * HOUR - (wall - FIRST_HOUR * HOUR) % (HOURS * HOUR)
    start = np.where(wait > 0, clock.instants(wall + wait), sessions.plug_in)
    latest = run.deadline - sessions.expected_need
    start = np.clip(start, sessions.plug_in, np.maximum(latest, sessions.plug_in))
    end = np.minimum(start + sessions.need, sessions.plug_out)
    return block_load(start, end, sessions.power, run.origin, len(run.prices))
