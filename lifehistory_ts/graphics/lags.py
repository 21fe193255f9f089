"""An autoregression's coefficients, and its variance against the length of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_coefficients(
    values: np.ndarray, unregulated: np.ndarray | None, alpha: float, *, ax: Axes | None = None
) -> Figure:
    """`values` has a row for each lag: the estimate, and the ends of its interval."""
    fig, ax = canvas.one_panel(ax)
    lags, (estimate, lower, upper) = np.arange(1, len(values) + 1), values.T
    finite = np.append(values[np.isfinite(values)], [0, 1])
    edges = finite.min() - 0.2, finite.max() + 0.2
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    ax.plot(lags, estimate, "o", color=canvas.FIT, label="Estimate", zorder=3)
    label = f"{100 * (1 - alpha):g}% interval"
    ax.vlines(lags, *np.clip([lower, upper], *edges), color=canvas.FIT, label=label)
    if np.isinf(values).any():
        ax.set_ylim(edges)  # so that an open interval runs off the panel
    if unregulated is not None:
        ax.plot(lags, unregulated, "_", color=canvas.ACCENT, ms=14, mew=2, label="If unregulated")
    canvas.whole_number_axis(ax, "Lag (years)")
    ax.set(ylabel="Coefficient", xlim=(0.5, len(lags) + 0.5))
    if len(lags) <= 20:
        ax.set_xticks(lags)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig


def plot_variance(
    table: pd.DataFrame, endless: float, *, log: bool, has_covariates: bool, ax: Axes | None = None
) -> Figure:
    """`endless` is the stationary variance, or NaN if there is none."""
    fig, ax = canvas.one_panel(ax)
    ax.plot(table["observed"], "o-", color=canvas.DATA, ms=3, lw=0.8, label="Counted", zorder=3)
    label = "Fitted model" + (", covariates held still" if has_covariates else "")
    ax.plot(table["expected"], color=canvas.FIT, label=label)
    band = table.index, table["lower"], table["upper"]
    ax.fill_between(*band, color=canvas.FIT, alpha=0.15, lw=0, label="95% of its runs")
    if np.isfinite(endless):
        ax.axhline(endless, color=canvas.ACCENT, lw=1, ls="--", label="An endless series")
    canvas.whole_number_axis(ax, "Length of the study (years)")
    ax.set(ylabel=f"Variance of the {'log ' if log else ''}counts", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig
