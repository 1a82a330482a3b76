"""Puts together the control that the settings ask for."""

from metacurl_jax.ev.backtest.controls.base import Bidder, Control, DayInputs, Memory, Plugged
from metacurl_jax.ev.backtest.controls.ceiling import CeilingControl
from metacurl_jax.ev.backtest.controls.foreseen import ForeseenControl
from metacurl_jax.ev.backtest.controls.limit import LeastLaxity, LimitedControl
from metacurl_jax.ev.backtest.controls.live import LiveControl
from metacurl_jax.ev.backtest.controls.offered import OfferedControl
from metacurl_jax.ev.backtest.controls.table import TableControl
from metacurl_jax.ev.backtest.controls.today import Today
from metacurl_jax.ev.backtest.days import HOUR, Day
from metacurl_jax.ev.backtest.market import Market
from metacurl_jax.ev.backtest.sessions import Floats
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.stays import Stays


def site_control(
    settings: Settings, inputs: DayInputs, day: Day, market: Market, stays: Stays | None, memory: Memory
) -> Control:
    """Prices steer first. Then come the month's peak, the limit, and what a charger can offer."""
    today = Today(settings, inputs, day, market, memory)
    bidder: Bidder = (
        LiveControl(settings, inputs, day, memory, market, today)
        if settings.control == "live"
        else TableControl(settings, inputs, day, memory)
    )
    control: Control = CeilingControl(bidder, settings, inputs, today)
    headroom = None if settings.limit is None else lambda now: today.headroom()
    if settings.limit is not None:
        control = LimitedControl(control, settings, inputs, day, today)
    control = _Metered(OfferedControl(control, settings.min_current, headroom), today)
    slack = None if settings.demand_charge else HOUR * settings.max_slack
    return ForeseenControl(control, stays, market, memory, slack) if stays else control


def least_laxity_control(settings: Settings, market: Market, stays: Stays | None) -> Control:
    """The rival under a limit, with the same chargers and knowledge."""

    def headroom(now: int) -> float:
        return market.headroom(now, settings.limit)

    control = OfferedControl(LeastLaxity(headroom, settings.tuning.guard), settings.min_current, headroom)
    return ForeseenControl(control, stays, market, {}) if stays else control


class _Metered:
    def __init__(self, control: Control, today: Today) -> None:
        self._control, self._today = control, today

    def orders(self, now: int, plugged: Plugged) -> tuple[Floats, int]:
        self._today.read(now, plugged)
        kw, until = self._control.orders(now, plugged)
        self._today.ordered(plugged, kw, until)
        return kw, until
