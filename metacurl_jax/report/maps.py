"""Where a fleet is, on a map."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from numpy.typing import ArrayLike

from metacurl_jax.report.page import new_axes


def plot_occupancy(
    image: ArrayLike, *, marks: ArrayLike | None = None, most: float | None = None, ax: Axes | None = None
) -> Axes:
    """Shade each cell by its share of the fleet, on a square-root scale so that thin trails show.

    Args:
        image: [rows, columns] with NaN on the walls, as `Grid.image` gives.
        marks: characters [rows, columns], such as `Grid.marks`. Letters among them are written on their cells.
        most: the share that gets the darkest shade, to give several maps one scale. By default the largest.
    """
    shares = np.asarray(image, float)
    if shares.ndim != 2 or np.isnan(shares).all():
        raise ValueError(f"image: got shape {list(shares.shape)}, expected [rows, columns] with a free cell.")
    letters = np.full(shares.shape, "") if marks is None else np.asarray(marks, str)
    if letters.shape != shares.shape:
        raise ValueError(f"marks: got shape {list(letters.shape)}, expected that of the image, {list(shares.shape)}.")
    ax, norm = new_axes(ax), PowerNorm(0.5, 0, np.nanmax(shares) if most is None else most)
    ax.imshow(shares, cmap=colormaps["Blues"].with_extremes(bad="#5b5148"), norm=norm, interpolation="nearest")
    for row, column in np.argwhere(np.char.isalpha(letters)):
        ink = "white" if norm(shares[row, column]) > 0.6 else "black"
        ax.text(column, row, letters[row, column], color=ink, fontsize=8, ha="center", va="center_baseline")
    ax.set(xticks=[], yticks=[])
    ax.spines[:].set(visible=True, color="0.7")
    return ax
