"""Counts through time: the fit, its residuals, forecasts, and the time-series diagnostics."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DWARFED = 10  # past counts this many times a forecast would flatten it against the axis


def with_gaps(series: pd.Series) -> pd.Series:
    """Every year from first to last, so that a line breaks where there is no value."""
    return series.reindex(np.arange(series.index.min(), series.index.max() + 1))


def draw_counts(
    ax: Axes, counts: pd.Series, predicted: pd.Series | None = None, label: str = "Counted"
) -> None:
    ax.plot(with_gaps(counts), "o-", color=canvas.DATA, ms=3, lw=0.8, label=label)
    if predicted is not None:
        ax.plot(with_gaps(predicted), ".-", color=canvas.FIT, ms=2, label="One-year prediction")
        ax.legend(frameon=False, fontsize="small")
    canvas.whole_number_axis(ax)
    ax.set_ylabel(canvas.plain(counts.name))


def draw_residuals(ax: Axes, residuals: pd.Series) -> None:
    scaled = residuals / residuals.std()
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    for edge in (-2, 2):
        ax.axhline(edge, color=canvas.GUIDE, lw=0.8, ls=":")
    ax.vlines(scaled.index, 0, scaled, color=canvas.DATA, lw=0.8)
    ax.plot(scaled, "o", color=canvas.DATA, ms=3)
    canvas.whole_number_axis(ax)
    ax.set(ylabel="Standardised residual", title="Residuals")


def draw_correlogram(ax: Axes, table: pd.DataFrame, fitted: pd.Series | None = None) -> None:
    ax.axhline(0, color=canvas.GUIDE, lw=0.8)
    band = table.iloc[1:]
    ax.fill_between(
        band.index, band["lower"], band["upper"], color="0.92", label="White noise, 95%"
    )
    ax.plot(table["acf"], "o-", color=canvas.DATA, ms=3, lw=0.8, label="Counted")
    _add_fitted(ax, fitted)
    canvas.whole_number_axis(ax, "Lag (years)")
    ax.set(ylabel="Autocorrelation", title="Correlogram", ylim=(-1.05, 1.05))


def _add_fitted(ax: Axes, fitted: pd.Series | None) -> None:
    if fitted is not None:
        ax.plot(fitted, color=canvas.FIT, label="Fitted model")
    ax.legend(frameon=False, fontsize="small")


def plot_fit_and_residuals(
    counts: pd.Series,
    predicted: pd.Series,
    residuals: pd.Series,
    rows: int = 1,
    *,
    fig: Figure | None = None,
) -> tuple[Figure, list[Axes]]:
    """The first row of a figure of two columns. Returns it, and the panels that are left."""
    fig, (left, right, *others) = canvas.panels(fig, rows, 2)
    draw_counts(left, counts, predicted)
    left.set_title("Series and fit")
    draw_residuals(right, residuals)
    return fig, others


def plot_series_diagnostics(
    counts: pd.Series,
    predicted: pd.Series,
    residuals: pd.Series,
    correlograms: tuple[pd.DataFrame, pd.Series | None],
    spectra: tuple[pd.Series | None, pd.Series | None],
    *,
    fig: Figure | None = None,
) -> Figure:
    """Four panels. Each pair is (empirical, fitted); None is left out."""
    fig, (bottom_left, bottom_right) = plot_fit_and_residuals(
        counts, predicted, residuals, 2, fig=fig
    )
    draw_correlogram(bottom_left, *correlograms)
    if spectra[0] is not None:
        bottom_right.plot(spectra[0], color=canvas.DATA, lw=0.8, label="Counted (smoothed)")
        _add_fitted(bottom_right, spectra[1])
        bottom_right.set_yscale("log")
    title = "Spectrum" if spectra[0] is not None else "Spectrum (too many gaps)"
    if correlograms[1] is None:
        bottom_left.set_title("Correlogram (the fit has none: not stationary)")
    bottom_right.set(xlabel="Frequency (cycles a year)", ylabel="Spectral density", title=title)
    return fig


def plot_forecast(
    counts: pd.Series,
    median: pd.Series,
    bands: dict[float, pd.DataFrame],
    *,
    ax: Axes | None = None,
    label: str = "Counted",
) -> Figure:
    """`bands` maps a significance level to a frame of lower and upper."""
    widest, is_own = bands[min(bands)], ax is None
    fig, ax = canvas.one_panel(ax)
    is_positive = min(counts.min(), widest["lower"].min()) > 0
    if is_own and is_positive and counts.max() > _DWARFED * widest["upper"].max():
        ax.set_yscale("log")
    draw_counts(ax, counts, label=label)
    for shade, (alpha, band) in enumerate(sorted(bands.items()), start=1):
        # A single year would have no width.
        years = band.index if len(band) > 1 else band.index[0] + np.array([-0.3, 0.3])
        ax.fill_between(
            years,
            band["lower"].to_numpy(),
            band["upper"].to_numpy(),
            color=canvas.FIT,
            alpha=0.15 * shade,
            lw=0,
            label=f"{100 * (1 - alpha):g}% interval",
        )
    if is_own and widest["upper"].max() > _DWARFED * (top := max(counts.max(), median.max())):
        ax.set_ylim(0, 3 * top)  # a long upper tail would flatten the counts to a line
    ax.plot(median, ".-", color=canvas.FIT, ms=3, label="Median")
    ax.legend(frameon=False, fontsize="small")
    is_cut = ax.get_ylim()[1] < widest["upper"].max()
    ax.set_title(
        "Forecast" + f" (the interval reaches {widest['upper'].max():,.0f})" * bool(is_cut)
    )
    return fig


def plot_smoothed(
    table: pd.DataFrame, name: str, alpha: float, *, ax: Axes | None = None
) -> Figure:
    """`table` holds count, estimate, lower and upper by year; `name` labels the counts."""
    fig, ax = canvas.one_panel(ax)
    _draw_band(ax, table, alpha)
    canvas.whole_number_axis(ax)
    ax.set(ylabel=canvas.plain(name), title="Smoothed population")
    ax.legend(frameon=False, fontsize="small")
    return fig


def plot_sites(
    tables: dict[str, pd.DataFrame], alpha: float, title: str, *, fig: Figure | None = None
) -> Figure:
    """A panel for each table, as `plot_smoothed` takes it."""
    columns = math.ceil(math.sqrt(len(tables)))
    rows = math.ceil(len(tables) / columns)
    fig, axes = canvas.panels(fig, rows, columns, (max(2.8 * columns, 6), 2.0 * rows + 0.6))
    for ax, (name, table) in zip(axes, tables.items(), strict=False):
        _draw_band(ax, table, alpha, marker=2.5)
        canvas.whole_number_axis(ax, "")
        # A band grows without limit in the years before or after a site's counts.
        highest = table[["count", "estimate"]].max(axis=None)
        top = min(max(table["upper"].max(), highest), 2 * highest)
        ax.set_ylim(-0.03 * top, 1.05 * top)
        ax.set_title(canvas.plain(name), fontsize="medium")
    for ax in axes[len(tables) :]:
        ax.remove()
    place: Any = "outside lower center" if fig.get_constrained_layout() else "lower center"
    fig.legend(*axes[0].get_legend_handles_labels(), loc=place, ncols=3, frameon=False)
    if title:
        fig.suptitle(title)
    return fig


def _draw_band(ax: Axes, table: pd.DataFrame, alpha: float, marker: float = 3.5) -> None:
    ax.plot(table["count"], "o", color=canvas.DATA, ms=marker, label="Counted", zorder=3)
    ax.plot(table["estimate"], color=canvas.FIT, label="Estimated true size")
    band = f"{100 * (1 - alpha):g}% band"
    ax.fill_between(
        table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0, label=band
    )
