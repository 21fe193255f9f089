"""The true population behind noisy counts."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_smoothed(
    table: pd.DataFrame, name: str, alpha: float, *, ax: Axes | None = None
) -> Figure:
    """`table` holds count, estimate, lower and upper by year; `name` labels the counts."""
    fig, ax = canvas.one_panel(ax)
    ax.plot(table["count"], "o", color=canvas.DATA, ms=3.5, label="Counted", zorder=3)
    ax.plot(table["estimate"], color=canvas.FIT, label="Estimated true size")
    band = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=band
    )
    canvas.whole_number_axis(ax)
    ax.set(ylabel=canvas.plain(name), title="Smoothed population")
    ax.legend(frameon=False, fontsize="small")
    return fig
