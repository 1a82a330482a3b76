"""Steer a charging fleet: a logged one, by replaying its vehicles, or a live one. Needs the `cli` extra."""

from metacurl_jax.ev.backtest.dispatch import Orders, which_to_charge
from metacurl_jax.ev.backtest.driver import backtest
from metacurl_jax.ev.backtest.results import Results
from metacurl_jax.ev.backtest.settings import Settings
from metacurl_jax.ev.backtest.tuning import (
    DepartureMargin,
    DualAscent,
    FleetModel,
    LimitGuard,
    LivePlanner,
    PeakCeiling,
    Rivals,
    SimilarDays,
    SiteInference,
    StayForecast,
    Tuning,
)
from metacurl_jax.ev.readers import Vehicle

__all__ = [
    "DepartureMargin",
    "DualAscent",
    "FleetModel",
    "LimitGuard",
    "LivePlanner",
    "Orders",
    "PeakCeiling",
    "Results",
    "Rivals",
    "Settings",
    "SimilarDays",
    "SiteInference",
    "StayForecast",
    "Tuning",
    "Vehicle",
    "backtest",
    "which_to_charge",
]
