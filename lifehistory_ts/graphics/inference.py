"""Plots of how sure a fit is."""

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
    """`curve` holds two-sided p-values, indexed by the value tested."""
    fig, ax = canvas.one_panel(ax)
    curve = curve[np.isfinite(curve.index)]
    ax.plot(curve, color=canvas.DATA)
    ax.axhline(alpha, color=canvas.GUIDE, lw=0.8, ls=":")
    ends = np.clip(interval, curve.index.min(), curve.index.max())
    label = f"{100 * (1 - alpha):g}% interval"
    ax.plot(ends, [alpha, alpha], "|-", color=canvas.FIT, lw=2.5, ms=12, label=label)
    if np.isfinite(estimate):
        ax.axvline(estimate, color=canvas.ACCENT, lw=1, ls="--", label="Estimate")
    ax.set(xlabel=canvas.plain(curve.index.name), ylabel="Two-sided p-value", ylim=(0, 1.02))
    ax.set_title("Confidence curve")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_obs_error(table: pd.DataFrame, *, fig: Figure | None = None) -> Figure:
    """Draw the table of ``obs_error_sensitivity``: strength and evidence against assumed error."""
    fig, (strength, evidence) = canvas.panels(fig, 1, 2)
    table = table.sort_index()
    strength.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0
    )
    strength.plot(table["estimate"], "o-", color=canvas.FIT, ms=4)
    strength.set(ylabel=table.attrs.get("quantity", "Estimate"), title="Estimate and interval")
    evidence.plot(table["pvalue"], "o-", color=canvas.DATA, ms=4)
    evidence.axhline(0.05, color=canvas.GUIDE, lw=0.8, ls=":", label="p = 0.05")
    evidence.set(ylabel="One-sided p-value", yscale="log", title="Evidence for regulation")
    critical = table["critical_cv"].iloc[0]
    for ax in (strength, evidence):
        if critical > 0:
            ax.axvline(critical, color=canvas.ACCENT, ls="--", label=f"Lost at CV {critical:.2g}")
        ax.set_xlabel("Assumed census error (CV)")
    evidence.legend(frameon=False, fontsize="small")
    return fig
