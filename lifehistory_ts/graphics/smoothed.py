"""The true population behind noisy counts."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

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
    _draw_band(ax, table, alpha)
    canvas.whole_number_axis(ax)
    ax.set(ylabel=canvas.plain(name), title="Smoothed population")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_sites(
    tables: dict[str, pd.DataFrame], alpha: float, title: str, *, fig: Figure | None = None
) -> Figure:
    """A panel for each table, as `plot_smoothed` takes it."""
    columns = math.ceil(math.sqrt(len(tables)))
    rows = math.ceil(len(tables) / columns)
    fig, axes = canvas.panels(fig, rows, columns, (max(2.8 * columns, 6), 2.0 * rows + 0.6))
    for ax, (name, table) in zip(axes, tables.items(), strict=False):
        _draw_band(ax, table, alpha, marker=2.5)
        canvas.whole_number_axis(ax, "")
        # A band grows without limit in the years before or after a site's counts.
        highest = table[["count", "estimate"]].max(axis=None)
        top = min(max(table["upper"].max(), highest), 2 * highest)
        ax.set_ylim(-0.03 * top, 1.05 * top)
        ax.set_title(canvas.plain(name), fontsize="medium")
    for ax in axes[len(tables) :]:
        ax.remove()
    place: Any = "outside lower center" if fig.get_constrained_layout() else "lower center"
    fig.legend(*axes[0].get_legend_handles_labels(), loc=place, ncols=3, frameon=False)
    if title:
        fig.suptitle(title)
    return fig


def _draw_band(ax: Axes, table: pd.DataFrame, alpha: float, marker: float = 3.5) -> None:
    ax.plot(table["count"], "o", color=canvas.DATA, ms=marker, label="Counted", zorder=3)
    ax.plot(table["estimate"], color=canvas.FIT, label="Estimated true size")
    band = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=band
    )
