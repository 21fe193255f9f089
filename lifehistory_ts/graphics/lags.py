"""Plots of an autoregression's coefficients, and of its variance against the length of a study."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LAGS_TICKED = 20  # up to this many lags, each has a tick of its own


def plot_coefficients(
    values: np.ndarray, unregulated: np.ndarray | None, alpha: float, *, ax: Axes | None = None
) -> Figure:
    """Draw the coefficient of each lag, with its interval at the significance level `alpha`.

    `values` has a row for each lag, which holds the estimate and the lower and upper ends of its
    interval. `unregulated` holds the coefficients that the species' life history would give without
    density dependence, or is None if they are unknown.
    """
    fig, ax = canvas.one_panel(ax)
    lags = np.arange(1, len(values) + 1)
    estimates, lower, upper = values.T
    # An infinite end of an interval is cut a little beyond 0, 1 and every finite value.
    finite = np.append(values[np.isfinite(values)], [0, 1])
    bottom = finite.min() - 0.2
    top = finite.max() + 0.2
    lower = np.clip(lower, bottom, top)
    upper = np.clip(upper, bottom, top)

    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    ax.plot(lags, estimates, "o", color=canvas.FIT, label="Estimate", zorder=3)
    ax.vlines(lags, lower, upper, color=canvas.FIT, label=f"{canvas.coverage_text(alpha)} interval")
    if np.isinf(values).any():
        ax.set_ylim(bottom, top)  # so that an open interval runs off the panel
    if unregulated is not None:
        ax.plot(lags, unregulated, "_", color=canvas.ACCENT, ms=14, mew=2, label="If unregulated")

    canvas.whole_number_axis(ax, "Lag (years)")
    ax.set(ylabel="Coefficient", xlim=(0.5, len(lags) + 0.5))
    if len(lags) <= _MOST_LAGS_TICKED:
        ax.set_xticks(lags)
    ax.legend(frameon=False, fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig


def plot_variance(
    table: pd.DataFrame, endless: float, *, log: bool, has_covariates: bool, ax: Axes | None = None
) -> Figure:
    """Draw the variance of the counts within a stretch of years, against the stretch's length.

    `table` is indexed by length. It holds the ``observed`` variance, the one ``expected`` under the
    fit, and the ``lower`` and ``upper`` ends of 95% of the fit's simulated runs. `endless` is the
    stationary variance, which an endless series would show, or NaN if there is none. `log` and
    `has_covariates` describe the fit, and change only the labels.
    """
    fig, ax = canvas.one_panel(ax)
    ax.plot(table["observed"], "o-", color=canvas.DATA, ms=3, lw=0.8, label="Counted", zorder=3)
    fit_label = "Fitted model"
    if has_covariates:
        fit_label += ", covariates held still"
    ax.plot(table["expected"], color=canvas.FIT, label=fit_label)
    ax.fill_between(
        table.index,
        table["lower"],
        table["upper"],
        color=canvas.FIT,
        alpha=0.15,
        lw=0,
        label="95% of its runs",
    )
    if np.isfinite(endless):
        ax.axhline(endless, color=canvas.ACCENT, lw=1, ls="--", label="An endless series")

    canvas.whole_number_axis(ax, "Length of the study (years)")
    scale = "log counts" if log else "counts"
    ax.set(ylabel=f"Variance of the {scale}", ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
    return fig
