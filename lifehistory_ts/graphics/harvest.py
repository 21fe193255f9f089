"""The plot of sustainable yield, which is the yearly harvest that holds a population steady."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_FAR_ABOVE_PLOT = 1e100  # stands in for an infinite end of the band, which would not be filled


def plot_yield(
    harvests: pd.Series,
    curves: pd.DataFrame,
    peak: tuple[float, float],
    alpha: float,
    notes: Sequence[str],
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw the sustainable yield against the size that is left after the harvest.

    The recorded `harvests` and the fitted `curves` are both indexed by that size. `curves` has the
    column ``yield``, and the ``lower`` and ``upper`` ends of a band at the significance level
    `alpha`. `peak` is the (size, yield) at the curve's maximum. `notes` are written under the plot.
    """
    fig, ax = canvas.one_panel(ax)
    largest_size = curves.index[-1]
    # matplotlib cannot fill up to an infinite end, so that is cut far above the plot.
    ax.fill_between(
        curves.index,
        curves["lower"],
        curves["upper"].clip(upper=_FAR_ABOVE_PLOT),
        color=canvas.FIT,
        alpha=0.15,
        lw=0,
        label=f"{canvas.coverage_text(alpha)} band",
    )
    ax.plot(curves["yield"], color=canvas.FIT, label="Fitted yield")
    if len(harvests):
        ax.plot(harvests.index, harvests, "o", color=canvas.DATA, ms=3.5, label="Recorded harvest")
    peak_size, peak_yield = peak
    # A peak that is NaN, or lies beyond the curve, is not marked.
    if peak_size <= largest_size:
        ax.plot(peak_size, peak_yield, "D", color=canvas.ACCENT, label="Maximum")

    # The curve far below the counts is a guess, which must not flatten the rest. So the height of
    # the plot ignores the smallest tenth of the sizes.
    highest_yield = curves["yield"].iloc[len(curves) // 10 :].max()
    # It is at least one animal, and the factor 1.7 leaves room for the band and the legend.
    highest = np.max([highest_yield, *harvests, 1.0])
    ax.set(xlim=(0, largest_size), ylim=(0, 1.7 * highest), title="Sustainable yield")
    ax.set(xlabel=canvas.plain(curves.index.name), ylabel="Animals a year")
    canvas.write_notes_below(fig, ax, notes)
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    return fig
