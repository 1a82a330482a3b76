"""What the adaptive learner found: regimes, a period, and the features that foresee change."""

import itertools
from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from metacurl_jax.forecasting import GROUPS
from metacurl_jax.learners.beliefs import Beliefs
from metacurl_jax.report.page import BESIDE, new_axes

_CAME, _EXPECTED, _PERIOD = "#d9772b", "#08306b", "#cfe8d5"
_OF_GROUPS, _UNEXPLAINED = ("#9aa3ad", "#2e8b57", "#7b3fa0", "#e0b400"), "#f2f3f5"
# The share of the episodes that a period must last for its number to fit in its bar.
_ROOM = 0.03


def plot_beliefs(beliefs: Beliefs, *, noise: bool = False, ax: Axes | None = None) -> Axes:
    """Shade each regime by the chance that it was given before an episode, and mark the one that then came.

    Above them are the period, and a band that stacks the share of the variance which each group of features explains.

    Args:
        beliefs: the `records` of `run(..., record=mc.beliefs)`.
        noise: show the regimes and the shares of the noise alone. By default the regimes are those that call for a plan
            of their own, and the shares are the objective's.
    """
    shown = (beliefs.noise_regime, beliefs.noise_chances) if noise else (beliefs.regime, beliefs.chances)
    regimes, chances, periods = map(np.asarray, (*shown, beliefs.period))
    if chances.ndim != 2 or not chances.size or not regimes.shape == periods.shape == chances.shape[:1]:
        raise ValueError(f"beliefs: the chances have shape {list(chances.shape)}, expected [T, regimes] of one run.")
    ax, episodes, rows = new_axes(ax), len(regimes), max(int(regimes.max()), 0) + 1
    extent = 0.5, episodes + 0.5, rows - 0.5, -0.5
    ax.imshow(chances[:, :rows].T, "Blues", vmin=0, vmax=1, aspect="auto", interpolation="nearest", extent=extent)
    came = np.flatnonzero(regimes >= 0)  # What is recorded before an episode tells of the one before.
    ax.plot(came, regimes[came], ".", color=_CAME, markersize=np.clip(700 / episodes, 2, 8))

    edges = np.flatnonzero(np.diff(periods, prepend=-1, append=-1))
    for start, end in itertools.pairwise(edges):
        if periods[start] > 0:
            ax.barh(-1, end - start, 0.6, start + 0.5, color=_PERIOD, edgecolor="white")
        if periods[start] > 0 and end - start >= _ROOM * episodes:
            ax.text((start + end + 1) / 2, -1, str(periods[start]), ha="center", va="center_baseline")

    # A regime's row is 1 high, and the y axis points down. The band keeps its part of the plot however many there are.
    base, height = -1.5 - 0.1 * rows, 1 + 0.6 * rows
    bands = _stack(ax, beliefs.noise_explained if noise else beliefs.explained, base, height)
    ticks = {base - height: "100%", base - height / 2: "explained", base: "0%", -1: "period"}
    ticks |= {row: f"{'law' if noise else 'regime'} {row}" for row in range(rows)}
    ax.set_yticks(list(ticks), list(ticks.values()))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))
    ax.set(xlabel="episode", xlim=extent[:2], ylim=(rows - 0.5, base - height))
    expected = Patch(color=_EXPECTED, label="expected beforehand")
    dot = Line2D([], [], color=_CAME, marker="o", linestyle="", label="came")
    ax.legend(handles=[*reversed(bands), expected, dot], frameon=False, **BESIDE)
    return ax


def _stack(ax: Axes, shares: Mapping[str, ArrayLike], base: float, height: float) -> list[Artist]:
    """Draw the groups that ever explain anything, upwards from `base`."""
    levels = base - height * np.cumsum([np.zeros_like(shares[GROUPS[0]]), *(shares[name] for name in GROUPS)], 0)
    edges = np.arange(levels.shape[1] + 1) + 0.5
    ax.axhspan(base, base - height, color=_UNEXPLAINED, linewidth=0)
    return [
        ax.stairs(upper, edges, baseline=lower, fill=True, color=colour, label=name)
        for name, colour, (lower, upper) in zip(GROUPS, _OF_GROUPS, itertools.pairwise(levels), strict=True)
        if (upper != lower).any()
    ]
