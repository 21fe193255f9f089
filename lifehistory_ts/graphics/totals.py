"""The yearly totals of a monitoring scheme."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_totals(table: pd.DataFrame, alpha: float, *, ax: Axes | None = None) -> Figure:
    """`table` holds sites_counted, counted, imputed, lower and upper by year."""
    fig, ax = canvas.one_panel(ax)
    counted = table["counted"].where(table["sites_counted"] > 0)
    ax.plot(counted, "o", color=canvas.DATA, ms=3.5, label="Counted", zorder=3)
    ax.plot(table["imputed"], ".-", color=canvas.FIT, label="With uncounted sites imputed")
    band = f"{100 * (1 - alpha):g}% interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=band
    )
    canvas.whole_number_axis(ax)
    ax.set(ylabel="Total", title="Total of all sites", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return fig
