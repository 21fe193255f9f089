"""Plots of how sure a fit is: its confidence curves, and its sensitivity to census error."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def plot_confidence_curve(
    curve: pd.Series,
    interval: tuple[float, float],
    estimate: float,
    alpha: float,
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw the two-sided p-value of each value of a quantity, with its estimate and interval.

    `curve` holds the p-values, indexed by the value tested. The confidence `interval` is where they
    exceed `alpha`, so it is drawn at that height.
    """
    fig, ax = canvas.one_panel(ax)
    curve = curve[np.isfinite(curve.index)]
    ax.plot(curve, color=canvas.DATA)
    ax.axhline(alpha, color=canvas.GUIDE, lw=0.8, ls=":")
    # An open interval is drawn as far as the curve goes.
    ends = np.clip(interval, curve.index.min(), curve.index.max())
    label = f"{canvas.coverage_text(alpha)} interval"
    ax.plot(ends, [alpha, alpha], "|-", color=canvas.FIT, lw=2.5, ms=12, label=label)
    if np.isfinite(estimate):
        ax.axvline(estimate, color=canvas.ACCENT, lw=1, ls="--", label="Estimate")
    ax.set(xlabel=canvas.plain(curve.index.name), ylabel="Two-sided p-value", ylim=(0, 1.02))
    ax.set_title("Confidence curve")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_obs_error(table: pd.DataFrame, *, fig: Figure | None = None) -> Figure:
    """Draw the strength of regulation and its p-value against the census error that is assumed.

    `table` is that of ``obs_error_sensitivity``, indexed by the error's coefficient of variation
    (CV). Its column ``critical_cv`` repeats one number: the least CV at which the test no longer
    finds regulation, or 0 if the test never found it.
    """
    fig, (strength_ax, pvalue_ax) = canvas.panels(fig, rows=1, columns=2)
    table = table.sort_index()

    strength_ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0
    )
    strength_ax.plot(table["estimate"], "o-", color=canvas.FIT, ms=4)
    strength_ax.set(ylabel=table.attrs.get("quantity", "Estimate"), title="Estimate and interval")

    pvalue_ax.plot(table["pvalue"], "o-", color=canvas.DATA, ms=4)
    pvalue_ax.axhline(0.05, color=canvas.GUIDE, lw=0.8, ls=":", label="p = 0.05")
    pvalue_ax.set(ylabel="One-sided p-value", yscale="log", title="Evidence for regulation")

    critical_cv = table["critical_cv"].iloc[0]
    for ax in (strength_ax, pvalue_ax):
        # It is infinite if the finding is never lost, and the line then lies off the plot.
        if critical_cv > 0:
            label = f"Lost at CV {critical_cv:.2g}"
            ax.axvline(critical_cv, color=canvas.ACCENT, ls="--", label=label)
        ax.set_xlabel("Assumed census error (CV)")
    pvalue_ax.legend(frameon=False, fontsize="small")
    return fig
