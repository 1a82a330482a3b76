"""Online forecasts of a series of arrays, by regression. Nothing here knows of an MDP.

`Forecaster` puts the parts together. The adaptive learner uses it for the objective, the noise and their regimes.
"""

from metacurl_jax.core.context import Context, Schema, Tick
from metacurl_jax.forecasting.analogs import Analogs
from metacurl_jax.forecasting.effects import Effects
from metacurl_jax.forecasting.features import Features
from metacurl_jax.forecasting.forecaster import GROUPS, Forecaster
from metacurl_jax.forecasting.hinges import Hinges
from metacurl_jax.forecasting.regimes import RegimeForecaster
from metacurl_jax.forecasting.ridge import Ridge
from metacurl_jax.forecasting.stacking import Stacking

__all__ = [
    "GROUPS",
    "Analogs",
    "Context",
    "Effects",
    "Features",
    "Forecaster",
    "Hinges",
    "RegimeForecaster",
    "Ridge",
    "Schema",
    "Stacking",
    "Tick",
]
