"""Plots of the strengths of regulation of many populations, in order and against a trait."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.forest import plot_forest

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_GOLDEN_RATIO = 0.618034
_MOST_UPRIGHT_LABELS = 6
_MOST_LARGE_POINTS = 200
_LEGEND_ABOVE: dict[str, Any] = {
    "frameon": False,
    "fontsize": "small",
    "ncols": 2,
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
}


def plot_shrunken(
    table: pd.DataFrame, name: str, mean: tuple[float, float, float], alpha: float, ax: Axes | None
) -> Figure:
    """Draw a forest plot of the columns `estimate`, `lower` and `upper` of the strength `name`.

    `mean` is the mean over the populations and the ends of its interval, which are drawn as a band.
    """
    columns = {"estimate": name, "lower": f"{name}_lower", "upper": f"{name}_upper"}
    table = table.rename(columns=columns)
    table.attrs["alpha"] = alpha
    figure = plot_forest(table, name, ax=ax)
    if ax is None:
        ax = figure.axes[0]
    points = next(line for line in reversed(ax.lines) if line.get_marker() == "o")
    estimate, lower, upper = mean
    line = ax.axvline(estimate, color=canvas.FIT, zorder=4)
    band = ax.axvspan(lower, upper, color=canvas.FIT, alpha=0.2, lw=0, zorder=0)
    ax.legend([points, (line, band)], ["Population, shrunken", "Mean"], **_LEGEND_ABOVE)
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
    """Draw the populations' `estimates` against their `trait`, under the fitted mean.

    `curve` has the mean and the two ends of its interval. It is indexed by the trait's value or,
    with a CategoricalIndex, by its level. `log` puts a numeric trait on a logarithmic axis.
    """
    figure, ax = canvas.one_panel(ax)
    mean, lower, upper = curve.to_numpy().T
    label = f"Mean, with its {100 * (1 - alpha):g}% interval"
    if isinstance(curve.index, pd.CategoricalIndex):
        levels = np.arange(len(curve))
        # Multiples of the golden ratio spread a level's points evenly, without random numbers.
        jitter = np.arange(len(trait)) * _GOLDEN_RATIO % 1 - 0.5
        x = pd.Index(list(curve.index)).get_indexer(trait) + 0.5 * jitter
        ax.vlines(levels, lower, upper, canvas.FIT, lw=2, zorder=3)
        ax.plot(levels, mean, "s", color=canvas.FIT, label=label, zorder=3)
        names = [canvas.plain(level) for level in curve.index]
        is_crowded = len(levels) > _MOST_UPRIGHT_LABELS
        ax.set_xticks(levels, names, rotation=90 if is_crowded else 0)
    else:
        x = trait.to_numpy(float)
        ax.fill_between(curve.index, lower, upper, color=canvas.FIT, alpha=0.2, lw=0)
        ax.plot(curve.index, mean, color=canvas.FIT, label=label, zorder=3)
        ax.set_xscale("log" if log else "linear")
    size = 4 if len(x) <= _MOST_LARGE_POINTS else 2
    ax.plot(x, estimates, "o", color=canvas.GUIDE, ms=size, mew=0, label="Population, shrunken")
    ax.set(xlabel=canvas.plain(trait.name), ylabel=estimates.name, ylim=(0, None))
    ax.legend(**_LEGEND_ABOVE)
    return figure
