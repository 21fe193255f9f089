"""Plots of growth towards a carrying capacity K, and of where the population may go from there.

All but the plot of extinction risk belong to `ThetaLogistic`, whose parameter theta sets the shape
of the curve of growth against size. Each function draws in `ax`, or in a new figure if that is
None.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_THETA_TICKS = (-20, -5, -2, -1, 0, 1, 2, 5, 10, 30, 100)
_FLAT_PROFILE = 1e-6  # a log-likelihood that varies by no more than this has no maximum to mark
_DEEPEST_SHOWN = 10  # units of log-likelihood below the maximum


def _mark_capacity(ax: Axes, K: float, sizes: pd.Index) -> None:
    """Draw a vertical line at K, unless K is NaN or would stretch the axis far beyond `sizes`."""
    if sizes.min() <= K <= 1.2 * sizes.max():
        ax.axvline(K, color=canvas.ACCENT, lw=1, ls="--", label="K")


def plot_growth(
    observed: pd.Series, curves: pd.DataFrame, K: float, *, ax: Axes | None = None
) -> Figure:
    """Draw each year's growth against the size in the year before, with the fitted curve.

    `observed` and `curves` are both indexed by size. `curves` has the column ``mean``, and may have
    the ``lower`` and ``upper`` ends of a 95% band.
    """
    fig, ax = canvas.one_panel(ax)
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    ax.plot(observed.index, observed, "o", color=canvas.DATA, ms=3.5, label="Counted")
    ax.plot(curves["mean"], color=canvas.FIT, label="Fitted mean")
    # The limits are frozen before the band is drawn, since a steep band would flatten the data.
    ax.set_ylim(ax.get_ylim())
    if "lower" in curves:
        ax.fill_between(
            curves.index,
            curves["lower"],
            curves["upper"],
            color=canvas.FIT,
            alpha=0.15,
            lw=0,
            label="95% band",
        )
    _mark_capacity(ax, K, observed.index)
    ax.set(xlabel=f"{canvas.plain(observed.index.name)}, the year before", ylabel=observed.name)
    ax.set_title("Growth against size")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_profile(profile: pd.Series, drop: float, *, ax: Axes | None = None) -> Figure:
    """Draw the profile log-likelihood of theta, relative to its maximum.

    `profile` is indexed by theta. `drop` is the fall from the maximum at which a chi-square test
    at 5% rejects a value of theta.
    """
    from matplotlib.ticker import FuncFormatter

    fig, ax = canvas.one_panel(ax)
    relative = profile - profile.max()
    # This scale is linear near 0 and logarithmic far from it, on both sides.
    ax.set_xscale("asinh", linear_width=1.0)
    ax.plot(relative, color=canvas.FIT)
    ax.axhline(-drop, color=canvas.GUIDE, lw=0.8, ls=":", label="Chi-square 95% limit")
    # A profile that is flat throughout has no maximum worth marking.
    if relative.min() < -_FLAT_PROFILE:
        ax.axvline(relative.idxmax(), color=canvas.ACCENT, lw=1, ls="--", label="Maximum")

    low = profile.index.min()
    high = profile.index.max()
    ticks = [theta for theta in _THETA_TICKS if low <= theta <= high]
    if len(ticks) < 2:
        ticks = [low, high]
    ax.set_xticks(ticks)
    # The asinh scale brings minor ticks and labels of its own, which these two lines replace.
    ax.set_xticks([], minor=True)
    ax.xaxis.set_major_formatter(FuncFormatter(lambda theta, _position: f"{theta:g}"))

    # The axis reaches just below the profile, but at least to twice the test's limit, and at most
    # to _DEEPEST_SHOWN.
    bottom = float(np.clip(1.05 * relative.min(), -_DEEPEST_SHOWN, -2 * drop))
    ax.set(xlim=(low, high), ylim=(bottom, 0.4))
    ax.set(xlabel="theta", ylabel="Log-likelihood below the maximum", title="Profile of theta")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_distribution(densities: pd.DataFrame, K: float, *, ax: Axes | None = None) -> Figure:
    """Draw the quasi-stationary distribution, which is that of the size before extinction.

    `densities` is indexed by size. Its first column is the estimate, and the others are bootstrap
    replicates.
    """
    fig, ax = canvas.one_panel(ax)
    estimate = densities.iloc[:, 0]
    for position in range(1, densities.shape[1]):
        label = "Bootstrap replicates" if position == 1 else None  # one entry in the legend
        ax.plot(densities.iloc[:, position], color=canvas.FIT, lw=0.7, alpha=0.6, label=label)
    ax.plot(estimate, color=canvas.DATA, lw=2, label="Estimate")
    _mark_capacity(ax, K, densities.index)
    # A sharply peaked replicate is cut off, so that it does not flatten the estimate.
    top = min(1.05 * densities.max().max(), 2.5 * estimate.max())
    ax.set(xlabel=canvas.plain(densities.index.name), ylabel="Probability density", ylim=(0, top))
    ax.set_title("Quasi-stationary distribution")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_risk(table: pd.DataFrame, alpha: float, *, ax: Axes | None = None) -> Figure:
    """Draw the probability of having fallen below a threshold by each coming year.

    `table` is that of ``extinction_risk``. It has the columns ``probability``, ``lower`` and
    ``upper`` by year, and the threshold and any notes in its `attrs`. `alpha` is the significance
    level of its interval.
    """
    fig, ax = canvas.one_panel(ax)
    threshold = table.attrs["threshold"]
    notes = table.attrs["notes"]
    # The curve starts from a risk of 0 in the year of the last count.
    last_counted_year = table.index[0] - 1
    risks = table.reindex([last_counted_year, *table.index], fill_value=0.0)

    ax.fill_between(
        risks.index,
        risks["lower"],
        risks["upper"],
        color=canvas.FIT,
        alpha=0.15,
        lw=0,
        label=f"{canvas.coverage_text(alpha)} interval",
    )
    ax.plot(risks["probability"], color=canvas.FIT, label="Probability", clip_on=False)
    canvas.whole_number_axis(ax)
    # The axis reaches a little above the interval, but at least to 1% and at most to 100%.
    top = max(1.1 * risks["upper"].max(), 0.01)
    ax.set_ylim(0, min(top, 1))
    ax.set(ylabel=f"Probability of having fallen below {threshold:g}", title="Extinction risk")
    canvas.write_notes_below(fig, ax, notes)
    ax.legend(frameon=False, fontsize="small", loc="upper left")
    return fig
