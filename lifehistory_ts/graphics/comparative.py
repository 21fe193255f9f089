"""The strengths of many populations, in order and against a trait."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.forest import plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_shrunken(
    table: pd.DataFrame, name: str, mean: tuple[float, float, float], alpha: float, ax: Axes | None
) -> Figure:
    """A forest plot of `estimate`, `lower` and `upper`, over the `mean` with its interval."""
    table = table.rename(
        columns={"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    )
    table.attrs["alpha"] = alpha
    figure = plot_forest(table, name, ax=ax)
    ax = ax or figure.axes[0]
    points = next(line for line in reversed(ax.lines) if line.get_marker() == "o")
    line = ax.axvline(mean[0], color=canvas.FIT, zorder=4)
    band = ax.axvspan(mean[1], mean[2], color=canvas.FIT, alpha=0.2, lw=0, zorder=0)
    ax.legend(
        [points, (line, band)],
        ["Population, shrunken", "Mean"],
        frameon=False,
        fontsize="small",
        ncols=2,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
    )
    return figure


def plot_against_trait(
    trait: pd.Series,
    estimates: pd.Series,
    curve: pd.DataFrame,
    *,
    log: bool,
    alpha: float,
    ax: Axes | None,
) -> Figure:
    """`curve` has a mean and its two ends, by the trait's value or, as a category, its level."""
    figure, ax = canvas.one_panel(ax)
    mean, lower, upper = curve.to_numpy().T
    label = f"Mean, with its {100 * (1 - alpha):g}% interval"
    if isinstance(curve.index, pd.CategoricalIndex):
        levels = np.arange(len(curve))
        scatter = np.arange(len(trait)) * 0.618034 % 1 - 0.5  # even, and without random numbers
        x = pd.Index(list(curve.index)).get_indexer(trait) + 0.5 * scatter
        ax.vlines(levels, lower, upper, canvas.FIT, lw=2, zorder=3)
        ax.plot(levels, mean, "s", color=canvas.FIT, label=label, zorder=3)
        ax.set_xticks(levels, map(canvas.plain, curve.index), rotation=90 * (len(levels) > 6))
    else:
        x = trait.to_numpy(float)
        ax.fill_between(curve.index, lower, upper, color=canvas.FIT, alpha=0.2, lw=0)
        ax.plot(curve.index, mean, color=canvas.FIT, label=label, zorder=3)
        ax.set_xscale("log" if log else "linear")
    size = 4 if len(x) <= 200 else 2
    ax.plot(x, estimates, "o", color=canvas.GUIDE, ms=size, mew=0, label="Population, shrunken")
    ax.set(xlabel=canvas.plain(trait.name), ylabel=estimates.name, ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return figure
