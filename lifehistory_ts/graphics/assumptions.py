"""The plot of a fit's strength of regulation under each alternative assumption."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.forest import plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_assumptions(table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """A forest plot of the table of `check_assumptions`, whose test is at this `level`."""
    name = table.attrs["quantity"]
    columns = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    shown = table.rename(columns={**columns, "pvalue": "pvalue_fdr"})
    shown.attrs.update(table.attrs)
    fig, ax = canvas.one_panel(ax, (7.5, 1.6 + 0.35 * len(table)))
    plot_forest(shown, sort=False, fdr=level, ax=ax)
    ax.axvline(table["estimate"].iloc[0], color=canvas.FIT, lw=0.8, ls="--", zorder=0)
    for text in ax.legend_.get_texts() if ax.legend_ else ():
        text.set_text(text.get_text().replace("FDR", "test at"))
    return fig
