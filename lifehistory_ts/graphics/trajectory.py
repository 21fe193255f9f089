"""The age structure as a path through two or three stages (Lande et al. 2006, figure 1)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_trajectory(
    counts: pd.DataFrame, equilibrium: np.ndarray, direction: np.ndarray, fig: Figure | None
) -> Figure:
    """`counts` has a row for every year and a column for each stage. What is NaN is left out."""
    is_solid = counts.shape[1] == 3
    fig = canvas.new_figure((7, 6)) if fig is None else fig
    ax: Any = fig.add_subplot(projection="3d" if is_solid else None)
    points, counted = counts.to_numpy(), counts.dropna()
    low, high = counted.min().to_numpy(), counted.max().to_numpy()
    low, high = np.fmin(low, equilibrium), np.fmax(high, equilibrium)
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    if is_solid:
        for face, label in ((0, "Shadows on two faces"), (2, None)):
            shadow = np.where(np.arange(3) == face, low, points)
            ax.plot(*shadow.T, "--", color="0.7", lw=0.7, label=label)
        ax.set_box_aspect(None, zoom=0.88)  # or the upright axis loses its label
        ax.locator_params(nbins=5)
        ax.zaxis.labelpad = 10
    ax.plot(*points.T, ".-", color=canvas.DATA, lw=0.9, ms=4, label="Counted")
    for row, marker in ((0, "^"), (-1, "s")):
        end, year = counted.to_numpy()[[row]], str(counted.index[row])
        ax.plot(*end.T, marker, color=canvas.DATA, mfc="gold", ms=8, label=year, zorder=4)
    if np.isfinite(direction).all():
        with np.errstate(divide="ignore"):
            steps = np.sort((np.array([low, high]) - equilibrium) / direction, axis=0)
        line = equilibrium + np.outer([steps[0].max(), steps[1].min()], direction)
        ax.plot(*line.T, color=canvas.FIT, lw=2.5, label="Direction of reproductive value")
    has_equilibrium = np.isfinite(equilibrium).all()
    if has_equilibrium:
        ax.plot(*equilibrium[:, None], "o", color=canvas.ACCENT, ms=8, label="Equilibrium")
    for axis, name, *limits in zip("xyz", counts, low, high, strict=False):
        ax.set(**{f"{axis}label": canvas.plain(name), f"{axis}lim": limits})
    ax.set_title("Age structure" + ("" if has_equilibrium else " (the fit has no equilibrium)"))
    below = 0.02 if is_solid else -0.1
    ax.legend(
        frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, below)
    )
    return fig
