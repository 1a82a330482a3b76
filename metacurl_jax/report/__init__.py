"""Plots, and one self-contained HTML page to hold them. Needs the `cli` extra.

Every plot takes arrays and an optional matplotlib `ax`, and returns the axes that it drew on.
"""

import importlib
from typing import TYPE_CHECKING, Any

from metacurl_jax.core.extras import require

require("matplotlib", "cli")

from metacurl_jax.report.beliefs import plot_beliefs  # noqa: E402
from metacurl_jax.report.curves import plot_day, plot_regret  # noqa: E402
from metacurl_jax.report.experts import plot_noise, plot_weights_by_age, plot_weights_by_rate  # noqa: E402
from metacurl_jax.report.maps import plot_occupancy  # noqa: E402
from metacurl_jax.report.page import Headline, Plot, Section, Table, new_axes, render_page, write_page  # noqa: E402

if TYPE_CHECKING:
    from metacurl_jax.ev.plots import (
        plot_daily_load,
        plot_monthly_bill,
        plot_monthly_peaks,
        plot_price_against_peak,
        plot_savings,
    )

__all__ = [
    "Headline",
    "Plot",
    "Section",
    "Table",
    "new_axes",
    "plot_beliefs",
    "plot_daily_load",
    "plot_day",
    "plot_monthly_bill",
    "plot_monthly_peaks",
    "plot_noise",
    "plot_occupancy",
    "plot_price_against_peak",
    "plot_regret",
    "plot_savings",
    "plot_weights_by_age",
    "plot_weights_by_rate",
    "render_page",
    "write_page",
]


def __getattr__(name: str) -> Any:
    """The charging plots belong to `metacurl_jax.ev`, which is imported only when one of them is asked for."""
    if name in __all__:
        return getattr(importlib.import_module("metacurl_jax.ev.plots"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
