"""Plots of growth towards a carrying capacity, and of where the population may go from there."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_AN_INCH = 18


def _mark_capacity(ax: Axes, K: float, sizes: pd.Index) -> None:
    if sizes.min() <= K <= 1.2 * sizes.max():
        ax.axvline(K, color=canvas.ACCENT, lw=1, ls="--", label="K")


def plot_growth(
    observed: pd.Series, curves: pd.DataFrame, K: float, *, ax: Axes | None = None
) -> Figure:
    """Both are indexed by size. `curves` has ``mean``, and may have ``lower`` and ``upper``."""
    fig, ax = canvas.one_panel(ax)
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    ax.plot(observed.index, observed, "o", color=canvas.DATA, ms=3.5, label="Counted")
    ax.plot(curves["mean"], color=canvas.FIT, label="Fitted mean")
    ax.set_ylim(ax.get_ylim())  # a steep replicate must not flatten the data
    if "lower" in curves:
        band = (curves.index, curves["lower"], curves["upper"])
        ax.fill_between(*band, color=canvas.FIT, alpha=0.15, lw=0, label="95% band")
    _mark_capacity(ax, K, observed.index)
    ax.set(xlabel=f"{canvas.plain(observed.index.name)}, the year before", ylabel=observed.name)
    ax.set_title("Growth against size")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_profile(profile: pd.Series, drop: float, *, ax: Axes | None = None) -> Figure:
    """`profile` is a log-likelihood by theta, and `drop` the fall that a chi-square test allows."""
    from matplotlib.ticker import FuncFormatter

    fig, ax = canvas.one_panel(ax)
    relative = profile - profile.max()
    ax.set_xscale("asinh", linear_width=1.0)
    ax.plot(relative, color=canvas.FIT)
    ax.axhline(-drop, color=canvas.GUIDE, lw=0.8, ls=":", label="Chi-square 95% limit")
    if relative.min() < -1e-6:
        ax.axvline(relative.idxmax(), color=canvas.ACCENT, lw=1, ls="--", label="Maximum")
    low, high = profile.index.min(), profile.index.max()
    ticks = [at for at in (-20, -5, -2, -1, 0, 1, 2, 5, 10, 30, 100) if low <= at <= high]
    ax.set_xticks(ticks if len(ticks) > 1 else [low, high])
    ax.set_xticks([], minor=True)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda at, _: f"{at:g}"))
    ax.set(xlim=(low, high), ylim=(float(np.clip(1.05 * relative.min(), -10, -2 * drop)), 0.4))
    ax.set(xlabel="theta", ylabel="Log-likelihood below the maximum", title="Profile of theta")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_distribution(densities: pd.DataFrame, K: float, *, ax: Axes | None = None) -> Figure:
    """Densities by size. The first column is the estimate, and the others are replicates."""
    fig, ax = canvas.one_panel(ax)
    for position in range(1, densities.shape[1]):
        label = "Bootstrap replicates" if position == 1 else None
        ax.plot(densities.iloc[:, position], color=canvas.FIT, lw=0.7, alpha=0.6, label=label)
    ax.plot(densities.iloc[:, 0], color=canvas.DATA, lw=2, label="Estimate")
    _mark_capacity(ax, K, densities.index)
    top = min(1.05 * densities.max().max(), 2.5 * densities.iloc[:, 0].max())
    ax.set(xlabel=canvas.plain(densities.index.name), ylabel="Probability density", ylim=(0, top))
    ax.set_title("Quasi-stationary distribution")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_risk(table: pd.DataFrame, alpha: float, *, ax: Axes | None = None) -> Figure:
    """Draw the table of ``extinction_risk``, from a risk of 0 in the year of the last count."""
    fig, ax = canvas.one_panel(ax)
    threshold, notes = table.attrs["threshold"], table.attrs["notes"]
    table = table.reindex([table.index[0] - 1, *table.index], fill_value=0.0)
    label = f"{100 * (1 - alpha):g}% interval"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.15, lw=0, label=label
    )
    ax.plot(table["probability"], color=canvas.FIT, label="Probability", clip_on=False)
    canvas.whole_number_axis(ax)
    ax.set_ylim(0, min(max(1.1 * table["upper"].max(), 0.01), 1))
    ax.set(ylabel=f"Probability of having fallen below {threshold:g}", title="Extinction risk")
    if notes:
        # No wider than the panel, or it would squeeze the user's other panels.
        letters = int(_LETTERS_AN_INCH * ax.bbox.width / fig.dpi)
        caution = textwrap.fill(" ".join(notes), max(letters, 30))
        ax.annotate(
            caution,
            (0, 0),
            (0, -36),
            "axes fraction",
            "offset points",
            va="top",
            fontsize="x-small",
        )
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return fig
