"""Plots of counts through time: the fit, its residuals, forecasts and time-series diagnostics.

Series and tables are indexed by year unless a docstring says otherwise. A ``draw_`` function adds
to existing axes. A ``plot_`` function draws in the user's `fig` or `ax`, or in a new figure if that
is None.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# One part of a forecast's plot flattens another against the axis if it is this many times as high.
_FLATTENING_RATIO = 10


def with_gaps(series: pd.Series) -> pd.Series:
    """Return the series with NaN in each missing year, so that its line breaks there."""
    return series.reindex(np.arange(series.index.min(), series.index.max() + 1))


def draw_counts(
    ax: Axes, counts: pd.Series, predicted: pd.Series | None = None, label: str = "Counted"
) -> None:
    """Draw the counts, and their one-year predictions if those are given."""
    ax.plot(with_gaps(counts), "o-", color=canvas.DATA, ms=3, lw=0.8, label=label)
    if predicted is not None:
        ax.plot(with_gaps(predicted), ".-", color=canvas.FIT, ms=2, label="One-year prediction")
        ax.legend(frameon=False, fontsize="small")
    canvas.whole_number_axis(ax)
    ax.set_ylabel(canvas.plain(counts.name))


def draw_residuals(ax: Axes, residuals: pd.Series) -> None:
    """Draw the residuals in units of their standard deviation, with guides at -2 and 2."""
    scaled = residuals / residuals.std()
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    for guide in (-2, 2):
        ax.axhline(guide, color=canvas.GUIDE, lw=0.8, ls=":")
    ax.vlines(scaled.index, 0, scaled, color=canvas.DATA, lw=0.8)
    ax.plot(scaled, "o", color=canvas.DATA, ms=3)
    canvas.whole_number_axis(ax)
    ax.set(ylabel="Standardised residual", title="Residuals")


def draw_correlogram(ax: Axes, table: pd.DataFrame, fitted: pd.Series | None) -> None:
    """Draw the autocorrelations of the counts, and the `fitted` ones of a stationary fit.

    `table` is indexed by lag, from 0. It has the column ``acf``, and the ``lower`` and ``upper``
    ends of the band within which white noise would fall.
    """
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    band = table.iloc[1:]  # the autocorrelation at lag 0 is always 1
    ax.fill_between(
        band.index, band["lower"], band["upper"], color="0.92", label="White noise, 95%"
    )
    ax.plot(table["acf"], "o-", color=canvas.DATA, ms=3, lw=0.8, label="Counted")
    if fitted is None:
        title = "Correlogram (the fit has none: not stationary)"
    else:
        title = "Correlogram"
        ax.plot(fitted, color=canvas.FIT, label="Fitted model")
    ax.legend(frameon=False, fontsize="small")
    canvas.whole_number_axis(ax, "Lag (years)")
    ax.set(ylabel="Autocorrelation", title=title, ylim=(-1.05, 1.05))


def draw_spectrum(ax: Axes, empirical: pd.Series | None, fitted: pd.Series | None) -> None:
    """Draw spectral densities by frequency. Without the `empirical` one the panel stays empty."""
    if empirical is None:
        title = "Spectrum (too many gaps)"
    else:
        title = "Spectrum"
        ax.plot(empirical, color=canvas.DATA, lw=0.8, label="Counted (smoothed)")
        if fitted is not None:
            ax.plot(fitted, color=canvas.FIT, label="Fitted model")
        ax.legend(frameon=False, fontsize="small")
        ax.set_yscale("log")
    ax.set(xlabel="Frequency (cycles a year)", ylabel="Spectral density", title=title)


def plot_fit_and_residuals(
    counts: pd.Series,
    predicted: pd.Series,
    residuals: pd.Series,
    rows: int = 1,
    *,
    fig: Figure | None = None,
) -> tuple[Figure, list[Axes]]:
    """Draw the counts with their predictions, and beside them the residuals.

    These fill the first row of a grid of two columns and `rows` rows. Return the figure, and the
    empty panels of the later rows for the caller to fill.
    """
    fig, axes = canvas.panels(fig, rows, columns=2)
    fit_ax, residuals_ax = axes[:2]
    draw_counts(fit_ax, counts, predicted)
    fit_ax.set_title("Series and fit")
    draw_residuals(residuals_ax, residuals)
    return fig, axes[2:]


def plot_series_diagnostics(
    counts: pd.Series,
    predicted: pd.Series,
    residuals: pd.Series,
    correlograms: tuple[pd.DataFrame, pd.Series | None],
    spectra: tuple[pd.Series | None, pd.Series | None],
    *,
    fig: Figure | None = None,
) -> Figure:
    """Draw four panels: the counts and predictions, the residuals, the correlogram and spectrum.

    `correlograms` and `spectra` are each a pair (empirical, fitted). The fitted ones are None if
    the fit is not stationary, and the empirical spectrum is None if the counts have too many gaps.
    """
    # This fills the upper row of panels, and returns the two empty axes of the lower row.
    fig, (correlogram_ax, spectrum_ax) = plot_fit_and_residuals(
        counts, predicted, residuals, rows=2, fig=fig
    )
    empirical_acf, fitted_acf = correlograms
    draw_correlogram(correlogram_ax, empirical_acf, fitted_acf)
    empirical_spectrum, fitted_spectrum = spectra
    draw_spectrum(spectrum_ax, empirical_spectrum, fitted_spectrum)
    return fig


def plot_forecast(
    counts: pd.Series,
    median: pd.Series,
    bands: dict[float, pd.DataFrame],
    *,
    ax: Axes | None = None,
    label: str = "Counted",
) -> Figure:
    """Draw the past `counts`, under `label`, and then the forecast's `median` and intervals.

    `bands` maps each significance level to a table of ``lower`` and ``upper``. In a new figure the
    vertical axis is adjusted so that neither the counts nor the forecast flatten the other. The
    user's own axes are not adjusted.
    """
    is_new_figure = ax is None
    fig, ax = canvas.one_panel(ax)
    # The smallest significance level has the widest band.
    widest_band = bands[min(bands)]
    band_top = widest_band["upper"].max()

    # After a steep decline the past counts would flatten the forecast, except on a log scale.
    is_positive = min(counts.min(), widest_band["lower"].min()) > 0
    if is_new_figure and is_positive and counts.max() > _FLATTENING_RATIO * band_top:
        ax.set_yscale("log")
    draw_counts(ax, counts, label=label)

    # The widest band is drawn first and palest.
    for shade, alpha in enumerate(sorted(bands), start=1):
        band = bands[alpha]
        years = band.index
        if len(years) == 1:  # a single year would have no width
            years = years[0] + np.array([-0.3, 0.3])
        ax.fill_between(
            years,
            band["lower"].to_numpy(),
            band["upper"].to_numpy(),
            color=canvas.FIT,
            alpha=0.15 * shade,
            lw=0,
            label=f"{canvas.coverage_text(alpha)} interval",
        )

    # A long upper tail would flatten the counts, so it is cut, and the title says where it ends.
    lines_top = max(counts.max(), median.max())
    if is_new_figure and band_top > _FLATTENING_RATIO * lines_top:
        ax.set_ylim(0, 3 * lines_top)
    ax.plot(median, ".-", color=canvas.FIT, ms=3, label="Median")
    ax.legend(frameon=False, fontsize="small")
    title = "Forecast"
    # The axis may have been cut above, or the user's own axes may have fixed limits.
    _, axis_top = ax.get_ylim()
    if axis_top < band_top:
        title += f" (the interval reaches {band_top:,.0f})"
    ax.set_title(title)
    return fig


def plot_smoothed(
    table: pd.DataFrame, name: str, alpha: float, *, ax: Axes | None = None
) -> Figure:
    """Draw the counts, and the estimated true size with its band at the significance level `alpha`.

    `table` has the columns ``count``, ``estimate``, ``lower`` and ``upper``. `name` labels the
    vertical axis.
    """
    fig, ax = canvas.one_panel(ax)
    _draw_smoothed(ax, table, alpha, marker_size=3.5)
    canvas.whole_number_axis(ax)
    ax.set(ylabel=canvas.plain(name), title="Smoothed population")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_sites(
    tables: dict[str, pd.DataFrame], alpha: float, title: str, *, fig: Figure | None = None
) -> Figure:
    """Draw a small panel like that of `plot_smoothed` for each site, in a nearly square grid.

    `tables` maps each site's name to its table. The figure's `title` may be empty.
    """
    columns = math.ceil(math.sqrt(len(tables)))
    rows = math.ceil(len(tables) / columns)
    fig, axes = canvas.panels(fig, rows, columns, size=(max(2.8 * columns, 6), 2.0 * rows + 0.6))
    for ax, (name, table) in zip(axes, tables.items(), strict=False):
        _draw_smoothed(ax, table, alpha, marker_size=2.5)
        canvas.whole_number_axis(ax, label="")
        # A band grows without limit in the years before or after a site's counts. So it is cut at
        # twice the highest count or estimate.
        highest = table[["count", "estimate"]].max(axis=None)
        top = min(max(table["upper"].max(), highest), 2 * highest)
        ax.set_ylim(-0.03 * top, 1.05 * top)
        ax.set_title(canvas.plain(name), fontsize="medium")
    for unused in axes[len(tables) :]:
        unused.remove()

    # Only a constrained layout, which the user's figure may lack, makes room outside the panels.
    location: Any = "lower center"
    if fig.get_constrained_layout():
        location = "outside lower center"
    handles, labels = axes[0].get_legend_handles_labels()
    fig.legend(handles, labels, loc=location, ncols=3, frameon=False)
    if title:
        fig.suptitle(title)
    return fig


def _draw_smoothed(ax: Axes, table: pd.DataFrame, alpha: float, *, marker_size: float) -> None:
    ax.plot(table["count"], "o", color=canvas.DATA, ms=marker_size, label="Counted", zorder=3)
    ax.plot(table["estimate"], color=canvas.FIT, label="Estimated true size")
    label = f"{canvas.coverage_text(alpha)} band"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=label
    )
