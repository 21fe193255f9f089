"""Counts by class, the roots of a stability matrix, and the reproductive value through time."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.series import draw_counts, draw_residuals, with_gaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The raw roots, the fitted ones, and the bootstrap's (replicates, classes) with the leading first.
Roots: TypeAlias = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]

_CLOUD_REPLICATES = 1500


def classes_figure(
    counts: pd.DataFrame, predicted: pd.DataFrame, levels: pd.Series, fig: Figure | None
) -> Figure:
    """A panel for each column, with its predictions and its equilibrium in `levels`."""
    columns = 2 if counts.shape[1] <= 8 else 3
    rows = -(-counts.shape[1] // columns)
    fig, axes = canvas.panels(fig, rows, columns, (5 * columns, 0.4 + 2.3 * rows))
    for ax, name in zip(axes, counts, strict=False):
        if np.isfinite(levels[name]):
            ax.axhline(levels[name], color=canvas.ACCENT, lw=1, ls="--", label="Equilibrium")
        draw_counts(ax, counts[name], predicted[name])
        ax.legend().remove()
    for ax in axes[counts.shape[1] :]:
        ax.remove()
    handles, labels = axes[0].get_legend_handles_labels()
    fig.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return fig


def roots_figure(
    raw: np.ndarray, fitted: np.ndarray | None, cloud: np.ndarray | None, ax: Axes | None
) -> Figure:
    fig, ax = canvas.one_panel(ax, (6.5, 4.5))
    _draw_roots(ax, raw, fitted, cloud)
    return fig


def value_figure(table: pd.DataFrame, ax: Axes | None) -> Figure:
    fig, ax = canvas.one_panel(ax)
    _draw_value(ax, table)
    return fig


def diagnostics_figure(
    counts: pd.DataFrame,
    residuals: pd.Series,
    roots: Roots,
    table: pd.DataFrame,
    fig: Figure | None,
) -> Figure:
    fig, (top_left, top_right, bottom_left, bottom_right) = canvas.panels(fig, 2, 2, (11, 7.5))
    for name, column in counts.items():
        top_left.plot(with_gaps(column), "o-", ms=2.5, lw=0.9, label=canvas.plain(name))
    canvas.whole_number_axis(top_left)
    top_left.set(ylabel="Count", title="Classes")
    _legend_above_data(top_left, columns=5)
    draw_residuals(top_right, residuals)
    top_right.set_title("Residuals of the total")
    _draw_value(bottom_left, table)
    _draw_roots(bottom_right, *roots)
    return fig


def _legend_above_data(ax: Axes, columns: int) -> None:
    rows = -(-len(ax.get_legend_handles_labels()[1]) // columns)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.08 * rows * (high - low))
    ax.legend(frameon=False, fontsize="small", loc="upper center", ncols=columns, columnspacing=1)


def _draw_roots(
    ax: Axes, raw: np.ndarray, fitted: np.ndarray | None, cloud: np.ndarray | None
) -> None:
    turn = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(turn), np.sin(turn), color=canvas.DATA, lw=0.8)
    ax.axhline(0, color=canvas.GUIDE, lw=0.5)
    ax.axvline(0, color=canvas.GUIDE, lw=0.5)
    if cloud is not None:
        cloud = cloud[:_CLOUD_REPLICATES]
        leads = (cloud == cloud[:, :1]) | (cloud == cloud[:, :1].conj())
        for roots, color, label in (
            (cloud[~leads], "0.7", "Bootstrap, others"),
            (cloud[leads], canvas.FIT, "Bootstrap, leading"),
        ):
            ax.plot(roots.real, roots.imag, ".", color=color, ms=2, alpha=0.3, rasterized=True)
            ax.plot([], [], ".", color=color, label=label)
    ax.plot(raw.real, raw.imag, "o", color=canvas.DATA, mec="white", ms=7, label="Raw fit")
    if fitted is not None:
        ax.plot(fitted.real, fitted.imag, "x", color=canvas.ACCENT, mew=2, label="Reported")
    reach = max(1.2, 1.1 * np.abs(raw).max())
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Roots of the stability matrix")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _draw_value(ax: Axes, table: pd.DataFrame) -> None:
    """`table` has a row for every year. Each prediction is a stroke from the year before."""
    years, title = table.index.to_numpy(dtype=float), "Total and reproductive value"
    for name, label, source, color, style in (
        ("N", "Total N", "the matrix", canvas.DATA, "-"),
        ("Z", "Reproductive value Z*", "the leading root", canvas.FIT, "--"),
    ):
        values, predicted = table[name].to_numpy(), table[f"{name}_predicted"].to_numpy()
        if np.isnan(values).all():
            title = "Total (no equilibrium, so no scaled reproductive value)"
            continue
        ax.plot(years, values, style, marker=".", color=color, lw=1.8, label=label)
        breaks = np.full(len(years) - 1, np.nan)
        x = np.column_stack([years[:-1], years[1:], breaks]).ravel()
        y = np.column_stack([values[:-1], predicted[1:], breaks]).ravel()
        ax.plot(x, y, style, color=color, lw=0.7, alpha=0.8, label=f"Predicted by {source}")
    canvas.whole_number_axis(ax)
    ax.set(ylabel="Count", title=title)
    _legend_above_data(ax, columns=2)
