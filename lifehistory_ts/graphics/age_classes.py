"""Plots for `AgeStructuredVAR`, the vector autoregression of the counts of several age classes.

The model's stability matrix carries this year's deviations from equilibrium into next year's. Its
eigenvalues are called roots, and the population returns to equilibrium if all of them lie inside
the unit circle. The leading root is the one of largest modulus. Its left eigenvector gives each
class a reproductive value, and Z* is the population's total reproductive value, scaled to compare
with the total count N.

Each function draws in the user's `fig` or `ax`, or in a new figure if that is None.
"""

from __future__ import annotations

import math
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

# The arguments `raw`, `fitted` and `cloud` of `roots_figure`.
Roots: TypeAlias = tuple[np.ndarray, np.ndarray | None, np.ndarray | None]

_CLOUD_REPLICATES = 1500  # the most bootstrap replicates whose roots are drawn


def classes_figure(
    counts: pd.DataFrame, predicted: pd.DataFrame, levels: pd.Series, fig: Figure | None
) -> Figure:
    """Draw a panel for each class, with its counts, one-year predictions and equilibrium.

    `counts` and `predicted` have a row for each year and a column for each class. `levels` holds
    the equilibrium of each column, or NaN if there is none.
    """
    panel_count = counts.shape[1]
    columns = 2 if panel_count <= 8 else 3
    rows = math.ceil(panel_count / columns)
    fig, axes = canvas.panels(fig, rows, columns, size=(5 * columns, 0.4 + 2.3 * rows))
    for ax, name in zip(axes, counts.columns, strict=False):
        if np.isfinite(levels[name]):
            ax.axhline(levels[name], color=canvas.ACCENT, lw=1, ls="--", label="Equilibrium")
        # This also gives the panel a legend, which the next line takes away again.
        draw_counts(ax, counts[name], predicted[name])
        ax.legend().remove()  # one legend above the figure serves all panels
    for unused in axes[panel_count:]:
        unused.remove()
    handles, labels = axes[0].get_legend_handles_labels()
    fig.legend(handles, labels, loc="outside upper center", ncols=3, frameon=False)
    return fig


def roots_figure(
    raw: np.ndarray, fitted: np.ndarray | None, cloud: np.ndarray | None, ax: Axes | None
) -> Figure:
    """Draw the roots of the stability matrix in the complex plane, with the unit circle.

    `raw` holds the roots before the correction of bias, and `fitted` those after it. `cloud` holds
    the bootstrap's roots, of shape (replicates, classes), with each replicate's leading root first.
    `fitted` and `cloud` are None if the fit has no correction or no bootstrap.
    """
    fig, ax = canvas.one_panel(ax, size=(6.5, 4.5))
    angles = np.linspace(0, 2 * np.pi, 361)
    ax.plot(np.cos(angles), np.sin(angles), color=canvas.DATA, lw=0.8)
    ax.axhline(0, color=canvas.GUIDE, lw=0.5)
    ax.axvline(0, color=canvas.GUIDE, lw=0.5)

    if cloud is not None:
        cloud = cloud[:_CLOUD_REPLICATES]
        # A complex root and its conjugate have the same modulus, so both of them lead.
        leading = cloud[:, :1]
        is_leading = (cloud == leading) | (cloud == leading.conj())
        _draw_cloud(ax, cloud[~is_leading], color="0.7", label="Bootstrap, others")
        _draw_cloud(ax, cloud[is_leading], color=canvas.FIT, label="Bootstrap, leading")
    ax.plot(raw.real, raw.imag, "o", color=canvas.DATA, mec="white", ms=7, label="Raw fit")
    if fitted is not None:
        ax.plot(fitted.real, fitted.imag, "x", color=canvas.ACCENT, mew=2, label="Reported")

    limit = max(1.2, 1.1 * np.abs(raw).max())  # shows the whole circle and every raw root
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), aspect="equal")
    ax.set(xlabel="Real part", ylabel="Imaginary part", title="Roots of the stability matrix")
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return fig


def _draw_cloud(ax: Axes, roots: np.ndarray, *, color: str, label: str) -> None:
    ax.plot(roots.real, roots.imag, ".", color=color, ms=2, alpha=0.3, rasterized=True)
    # Those points are too faint for a legend, so an empty line of solid points carries the label.
    ax.plot([], [], ".", color=color, label=label)


def value_figure(table: pd.DataFrame, ax: Axes | None) -> Figure:
    """Draw the total count N and the total reproductive value Z*, with their predictions.

    `table` has a row for every year, and the columns ``N``, ``Z``, ``N_predicted`` and
    ``Z_predicted``. ``Z`` is all NaN if the fit has no equilibrium.
    """
    fig, ax = canvas.one_panel(ax)
    years = table.index.to_numpy(dtype=float)
    title = "Total and reproductive value"
    for name, label, predictor, color, style in (
        ("N", "Total N", "the matrix", canvas.DATA, "-"),
        ("Z", "Reproductive value Z*", "the leading root", canvas.FIT, "--"),
    ):
        values = table[name].to_numpy()
        predicted = table[f"{name}_predicted"].to_numpy()
        if np.isnan(values).all():
            title = "Total (no equilibrium, so no scaled reproductive value)"
            continue
        ax.plot(years, values, style, marker=".", color=color, lw=1.8, label=label)
        # Each prediction is a stroke from one year's value to the next year's prediction. All the
        # strokes are drawn as one line, which a NaN breaks after each of them.
        breaks = np.full(len(years) - 1, np.nan)
        x = np.column_stack([years[:-1], years[1:], breaks]).ravel()
        y = np.column_stack([values[:-1], predicted[1:], breaks]).ravel()
        ax.plot(x, y, style, color=color, lw=0.7, alpha=0.8, label=f"Predicted by {predictor}")
    canvas.whole_number_axis(ax)
    ax.set(ylabel="Count", title=title)
    _legend_above_data(ax, columns=2)
    return fig


def diagnostics_figure(
    counts: pd.DataFrame,
    residuals: pd.Series,
    roots: Roots,
    table: pd.DataFrame,
    fig: Figure | None,
) -> Figure:
    """Draw four panels: the classes, the residuals, the reproductive value and the roots.

    `counts` has a column for each class, and `residuals` are those of the total. `table` is passed
    to `value_figure`, and the three arrays in `roots` to `roots_figure`.
    """
    fig, axes = canvas.panels(fig, rows=2, columns=2, size=(11, 7.5))
    classes_ax, residuals_ax, value_ax, roots_ax = axes

    for name, column in counts.items():
        classes_ax.plot(with_gaps(column), "o-", ms=2.5, lw=0.9, label=canvas.plain(name))
    canvas.whole_number_axis(classes_ax)
    classes_ax.set(ylabel="Count", title="Classes")
    _legend_above_data(classes_ax, columns=5)

    draw_residuals(residuals_ax, residuals)
    residuals_ax.set_title("Residuals of the total")

    # Given axes, these two functions draw in them and make no figure of their own.
    value_figure(table, value_ax)
    raw, fitted, cloud = roots
    roots_figure(raw, fitted, cloud, roots_ax)
    return fig


def _legend_above_data(ax: Axes, columns: int) -> None:
    """Raise the top of the panel by 8% for each row of the legend, and put the legend there."""
    _, labels = ax.get_legend_handles_labels()
    rows = math.ceil(len(labels) / columns)
    low, high = ax.get_ylim()
    ax.set_ylim(low, high + 0.08 * rows * (high - low))
    ax.legend(frameon=False, fontsize="small", loc="upper center", ncols=columns, columnspacing=1)


def plot_responses(
    frames: Mapping[str, pd.DataFrame],
    responses: Sequence[str],
    size: float,
    alpha: float | None,
    fig: Figure | None,
) -> Figure:
    """Draw impulse responses: how each class changes after `size` animals are added to one class.

    `frames` has a table for each class that receives such an impulse, with a row for each year
    after it. A table's columns have two levels: ``mean``, ``lower`` or ``upper``, and then the
    responding class. `responses` names the responding classes to draw. `alpha` is the significance
    level of the bands, or None to draw none.
    """
    impulses = list(frames)
    pairs = list(product(responses, impulses))

    if len(impulses) > 1 and len(responses) > 1:
        # The panels form a matrix, with a row for each response and a column for each impulse.
        columns = len(impulses)
        panel_width = 2.3
        panel_height = 1.7
    else:
        # The panels run on in rows of three, except that four make a square.
        columns = 2 if len(pairs) == 4 else min(len(pairs), 3)
        panel_width = 3.2
        panel_height = 2.4
    rows = math.ceil(len(pairs) / columns)
    figure_size = (max(panel_width * columns, 6.5), 1 + panel_height * rows)
    fig, axes = canvas.panels(fig, rows, columns, figure_size)

    for ax, (response, impulse) in zip(axes, pairs, strict=False):
        table = frames[impulse].xs(response, axis=1, level=1)
        ax.axhline(0, color=canvas.GUIDE, lw=0.8)
        if alpha is not None:
            ax.fill_between(
                table.index, table["lower"], table["upper"], color=canvas.FIT, alpha=0.2, lw=0
            )
        ax.plot(table["mean"], ".-", color=canvas.FIT, ms=4)
        ax.set_title(f"{canvas.plain(impulse)} → {canvas.plain(response)}", fontsize="medium")
        canvas.whole_number_axis(ax, label="")
    for unused in axes[len(pairs) :]:
        unused.remove()

    fig.suptitle(_responses_title(impulses, size, alpha))
    fig.supxlabel("Years after", fontsize="medium")
    fig.supylabel("Expected change in the count", fontsize="medium")
    return fig


def _responses_title(impulses: Sequence[str], size: float, alpha: float | None) -> str:
    """Return a title such as "After adding 10 to calves, with 95% bands"."""
    changed = canvas.plain(impulses[0]) if len(impulses) == 1 else "one class"
    title = f"After adding {size:g} to {changed}"
    if size < 0:
        title = f"After removing {-size:g} from {changed}"
    if alpha is not None:
        title += f", with {canvas.coverage_text(alpha)} bands"
    return title


def plot_trajectory(
    counts: pd.DataFrame, equilibrium: np.ndarray, direction: np.ndarray, fig: Figure | None
) -> Figure:
    """Draw the path of the age structure, in a space with one axis for each of two or three stages.

    `counts` has a row for every year and a column for each stage. `equilibrium` is a point in that
    space, and `direction` is the vector of the stages' reproductive values, which is drawn as a
    line through the equilibrium. Anything that is NaN is left out.
    """
    is_3d = counts.shape[1] == 3
    has_equilibrium = np.isfinite(equilibrium).all()
    if fig is None:
        fig = canvas.new_figure((7, 6))
    ax: Any = fig.add_subplot(projection="3d" if is_3d else None)

    # `low` and `high` are opposite corners of a box around the counts and the equilibrium.
    counted = counts.dropna()
    # fmin and fmax pass over an equilibrium that is NaN.
    low = np.fmin(counted.min().to_numpy(), equilibrium)
    high = np.fmax(counted.max().to_numpy(), equilibrium)
    margin = 0.05 * (high - low)
    low = low - margin
    high = high + margin

    points = counts.to_numpy()
    if is_3d:
        _draw_shadows(ax, points, low)
        ax.set_box_aspect(None, zoom=0.88)  # or the upright axis loses its label
        ax.locator_params(nbins=5)
        ax.zaxis.labelpad = 10
    _plot_points(ax, points, ".-", color=canvas.DATA, lw=0.9, ms=4, label="Counted")
    # A triangle marks the first counted year, and a square the last.
    for row, marker in ((0, "^"), (-1, "s")):
        end = counted.to_numpy()[row]
        year = str(counted.index[row])
        _plot_points(ax, end, marker, color=canvas.DATA, mfc="gold", ms=8, label=year, zorder=4)
    if np.isfinite(direction).all():
        line = _line_across_box(equilibrium, direction, low, high)
        label = "Direction of reproductive value"
        _plot_points(ax, line, "-", color=canvas.FIT, lw=2.5, label=label)
    if has_equilibrium:
        _plot_points(ax, equilibrium, "o", color=canvas.ACCENT, ms=8, label="Equilibrium")

    labels = [canvas.plain(name) for name in counts.columns]
    ax.set(xlabel=labels[0], xlim=(low[0], high[0]))
    ax.set(ylabel=labels[1], ylim=(low[1], high[1]))
    if is_3d:
        ax.set(zlabel=labels[2], zlim=(low[2], high[2]))
    title = "Age structure"
    if not has_equilibrium:
        title += " (the fit has no equilibrium)"
    ax.set_title(title)
    below_axes = (0.5, 0.02 if is_3d else -0.1)
    ax.legend(
        frameon=False, fontsize="small", ncols=3, loc="upper center", bbox_to_anchor=below_axes
    )
    return fig


def _plot_points(ax: Axes, points: np.ndarray, style: str, **options: Any) -> None:
    """Plot one point, or a row for each of several, in two or three dimensions."""
    coordinates = np.atleast_2d(points).T  # x, y and perhaps z
    ax.plot(*coordinates, style, **options)


def _draw_shadows(ax: Axes, points: np.ndarray, low: np.ndarray) -> None:
    """Project a path in three dimensions onto one wall and the floor, which meet at `low`."""
    for axis, label in ((0, "Shadows on two faces"), (2, None)):
        shadow = np.where(np.arange(3) == axis, low, points)
        _plot_points(ax, shadow, "--", color="0.7", lw=0.7, label=label)


def _line_across_box(
    point: np.ndarray, direction: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return two rows: where the line ``point + t * direction`` enters and leaves a box.

    This is the slab method. On each axis the line lies between `low` and `high` for one range of t,
    and it is inside the box where all those ranges overlap.
    """
    with np.errstate(divide="ignore"):
        crossings = (np.array([low, high]) - point) / direction
    entries, exits = np.sort(crossings, axis=0)
    return point + np.outer([entries.max(), exits.min()], direction)
