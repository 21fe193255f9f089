"""The plot of a population's yield."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_LETTERS_AN_INCH = 18


def plot_yield(
    harvests: pd.Series,
    curves: pd.DataFrame,
    peak: tuple[float, float],
    alpha: float,
    notes: Sequence[str],
    *,
    ax: Axes | None = None,
) -> Figure:
    """Both are indexed by size, and `curves` has ``yield``, ``lower`` and ``upper``."""
    fig, ax = canvas.one_panel(ax)
    band = (curves.index, curves["lower"], curves["upper"].clip(upper=1e100))
    ax.fill_between(*band, color=canvas.FIT, alpha=0.15, lw=0, label=f"{100 * (1 - alpha):g}% band")
    ax.plot(curves["yield"], color=canvas.FIT, label="Fitted yield")
    if len(harvests):
        ax.plot(harvests.index, harvests, "o", color=canvas.DATA, ms=3.5, label="Recorded harvest")
    if peak[0] <= curves.index[-1]:
        ax.plot(*peak, "D", color=canvas.ACCENT, label="Maximum")
    # The curve far below the counts is a guess, which must not flatten the rest.
    shown = curves["yield"].iloc[len(curves) // 10 :].max()
    top = np.max([shown, *harvests, 1.0])
    ax.set(xlim=(0, curves.index[-1]), ylim=(0, 1.7 * top), title="Sustainable yield")
    ax.set(xlabel=canvas.plain(curves.index.name), ylabel="Animals a year")
    if notes:
        letters = max(int(_LETTERS_AN_INCH * ax.bbox.width / fig.dpi), 30)
        caution = textwrap.fill(" ".join(notes), letters)
        ax.annotate(
            caution,
            (0, 0),
            (0, -36),
            "axes fraction",
            "offset points",
            va="top",
            fontsize="x-small",
        )
    ax.legend(frameon=False, fontsize="small", loc="upper left", ncols=2)
    return fig
