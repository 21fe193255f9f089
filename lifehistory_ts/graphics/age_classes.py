"""Counts by class, the roots of a stability matrix, and the reproductive value through time."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any, TypeAlias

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


def plot_responses(
    frames: Mapping[str, pd.DataFrame],
    responses: Sequence[str],
    size: float,
    alpha: float | None,
    fig: Figure | None,
) -> Figure:
    """`frames` has, for each class that is changed, the columns (part, responding class)."""
    pairs = list(product(responses, frames))
    is_grid = len(frames) > 1 and len(responses) > 1
    columns = len(frames) if is_grid else min(len(pairs), 2 if len(pairs) == 4 else 3)
    rows = -(-len(pairs) // columns)
    width, height = (2.3, 1.7) if is_grid else (3.2, 2.4)
    fig, axes = canvas.panels(fig, rows, columns, (max(width * columns, 6.5), 1 + height * rows))
    for ax, (response, impulse) in zip(axes, pairs, strict=False):
        table = frames[impulse].xs(response, axis=1, level=1)
        ax.axhline(0, color=canvas.GUIDE, lw=0.8)
        if alpha is not None:
            ax.fill_between(
                table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0
            )
        ax.plot(table["mean"], ".-", color=canvas.FIT, ms=4)
        ax.set_title(f"{canvas.plain(impulse)} → {canvas.plain(response)}", fontsize="medium")
        canvas.whole_number_axis(ax, "")
    for ax in axes[len(pairs) :]:
        ax.remove()
    changed = canvas.plain(next(iter(frames))) if len(frames) == 1 else "one class"
    action = f"removing {-size:g} from" if size < 0 else f"adding {size:g} to"
    band = "" if alpha is None else f", with {100 * (1 - alpha):g}% bands"
    fig.suptitle(f"After {action} {changed}{band}")
    fig.supxlabel("Years after", fontsize="medium")
    fig.supylabel("Expected change in the count", fontsize="medium")
    return fig


def plot_trajectory(
    counts: pd.DataFrame, equilibrium: np.ndarray, direction: np.ndarray, fig: Figure | None
) -> Figure:
    """`counts` has a row for every year and a column for each stage. What is NaN is left out."""
    is_solid = counts.shape[1] == 3
    fig = canvas.new_figure((7, 6)) if fig is None else fig
    ax: Any = fig.add_subplot(projection="3d" if is_solid else None)
    points, counted = counts.to_numpy(), counts.dropna()
    low, high = counted.min().to_numpy(), counted.max().to_numpy()
    low, high = np.fmin(low, equilibrium), np.fmax(high, equilibrium)
    low, high = low - 0.05 * (high - low), high + 0.05 * (high - low)
    if is_solid:
        for face, label in ((0, "Shadows on two faces"), (2, None)):
            shadow = np.where(np.arange(3) == face, low, points)
            ax.plot(*shadow.T, "--", color="0.7", lw=0.7, label=label)
        ax.set_box_aspect(None, zoom=0.88)  # or the upright axis loses its label
        ax.locator_params(nbins=5)
        ax.zaxis.labelpad = 10
    ax.plot(*points.T, ".-", color=canvas.DATA, lw=0.9, ms=4, label="Counted")
    for row, marker in ((0, "^"), (-1, "s")):
        end, year = counted.to_numpy()[[row]], str(counted.index[row])
        ax.plot(*end.T, marker, color=canvas.DATA, mfc="gold", ms=8, label=year, zorder=4)
    if np.isfinite(direction).all():
        with np.errstate(divide="ignore"):
            steps = np.sort((np.array([low, high]) - equilibrium) / direction, axis=0)
        line = equilibrium + np.outer([steps[0].max(), steps[1].min()], direction)
        ax.plot(*line.T, color=canvas.FIT, lw=2.5, label="Direction of reproductive value")
    has_equilibrium = np.isfinite(equilibrium).all()
    if has_equilibrium:
        ax.plot(*equilibrium[:, None], "o", color=canvas.ACCENT, ms=8, label="Equilibrium")
    for axis, name, *limits in zip("xyz", counts, low, high, strict=False):
        ax.set(**{f"{axis}label": canvas.plain(name), f"{axis}lim": limits})
    ax.set_title("Age structure" + ("" if has_equilibrium else " (the fit has no equilibrium)"))
    below = 0.02 if is_solid else -0.1
    ax.legend(
        frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=(0.5, below)
    )
    return fig
