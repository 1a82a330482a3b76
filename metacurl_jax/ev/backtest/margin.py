"""How long before their stated departure vehicles are to be full, learned from how early drivers have left."""

import numpy as np

from metacurl_jax.ev.backtest.days import HOUR, QUARTER
from metacurl_jax.ev.backtest.sessions import Floats, Sessions, deadlines
from metacurl_jax.ev.backtest.settings import Settings

NO_DELAY = 1e9  # Seconds: a margin that no stay is longer than.
_MARGINS = QUARTER * np.arange(4 * 24 + 1)


def margin_after(sessions: Sessions, left: Floats, now: int, settings: Settings) -> float:
    """The least margin, in seconds, at which recent sessions would have missed no more than is allowed.

    Each margin is tried on the worst case, in which all charge is put off to the last moment. One imaginary session
    that misses everything is added, to allow for what has not been seen. The energy that was really missed, `left` [S],
    is less than the worst case. The unused allowance is carried forward.
    """
    if settings.limit is not None and not settings.demand_charge:
        # For a price alone, a limited site is to deliver what least-laxity-first does, which puts no charge off.
        return NO_DELAY
    ended, tuning = sessions.plug_out <= now, settings.tuning.margin
    recent = sessions.take(np.flatnonzero(ended)[-tuning.window_sessions :])
    if not len(recent.energy):
        return NO_DELAY
    unseen = recent.energy.mean()
    late = deadlines(recent.plug_in, recent.need, recent.stated, _MARGINS[:, None], settings) - recent.plug_out
    missed = np.clip(recent.power * late / HOUR, 0, recent.energy).sum(axis=1) - recent.unfit.sum()
    unused = tuning.target * sessions.energy[ended].sum() - (left - sessions.unfit)[ended].sum()
    allowed = min(tuning.target + unused / (tuning.payback_sessions * unseen), tuning.max_allowance * tuning.target)
    enough = missed + unseen <= allowed * recent.energy.sum()
    return float(_MARGINS[np.argmax(enough)]) if enough.any() else NO_DELAY
