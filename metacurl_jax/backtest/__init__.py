"""Steer a logged charging fleet day by day, and measure the result by replaying its vehicles. Needs the `cli` extra."""

from metacurl_jax.backtest.results import Results, backtest
from metacurl_jax.backtest.settings import Settings

__all__ = ["Results", "Settings", "backtest"]
