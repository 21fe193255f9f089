"""The plot of the yearly totals of a monitoring scheme, which counts many sites."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_totals(
    table: pd.DataFrame, alpha: float, *, ax: Axes | None = None, label: str = "Total"
) -> Figure:
    """Draw each year's sum over the counted sites, and the total with the other sites imputed.

    `table` has the columns ``sites_counted``, ``counted`` and ``imputed`` by year, and the
    ``lower`` and ``upper`` ends of the imputed total's interval at the significance level `alpha`.
    """
    fig, ax = canvas.one_panel(ax)
    # A year in which no site was counted gets no point, since its sum of 0 is not a count.
    counted = table["counted"].where(table["sites_counted"] > 0)
    ax.plot(counted, "o", color=canvas.DATA, ms=3.5, label="Counted", zorder=3)
    ax.plot(table["imputed"], ".-", color=canvas.FIT, label="With uncounted sites imputed")
    label = f"{canvas.coverage_text(alpha)} interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=label
    )
    canvas.whole_number_axis(ax)
    ax.set(ylabel=label, title="Total of all sites", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")
    return fig
