"""Forest plots, in which each row shows an estimate as a point and its interval as a line.

The rows are the series of `fit_many`, or one series refitted under other assumptions. A row's
colour says whether its test found that the population is regulated.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LABELS = 60  # with more rows the plot is crowded: it has no labels and smaller marks
_LONGEST_LABEL = 40  # letters
_MARKER_SIZE = 5
_CROWDED_MARKER_SIZE = 1.5


@documented
def plot_forest(
    table: pd.DataFrame,
    quantity: str | None = None,
    *,
    sort: bool = True,
    fdr: float = 0.05,
    ax: Axes | None = None,
) -> Figure:
    """Draw each series' estimate and interval, from the table of `fit_many`.

    An arrow marks an open end. Series without an estimate are counted below the axis. Above 60
    series, the labels are left out.

    Parameters
    ----------
    table : DataFrame
        The result of `fit_many`, or some of its rows.
    quantity : str, optional
        The column to draw; by default the first quantity, which is the strength of regulation.
    sort : bool, default True
        Order the series by their estimate. Otherwise they keep the table's order.
    fdr : float, default 0.05
        Series with ``pvalue_fdr`` at or below this false discovery rate are drawn as regulated.
    ax : matplotlib.axes.Axes, optional
        The axes to draw in; by default those of a new figure.

    $returns_figure
    """
    table = as_pandas(table)
    quantity = _checked_quantity(table, quantity)
    fdr = arguments.real_number("fdr", fdr, above=0, below=1)
    # Unlike indexing, reindex accepts a table without p-values, whose series are then "not tested".
    columns = [quantity, f"{quantity}_lower", f"{quantity}_upper", "pvalue_fdr"]
    table = table.reindex(columns=columns)

    shown = table[table[quantity].notna()]
    if shown.empty:
        raise ValueError(f"No series has an estimate of {quantity}. See the messages and notes.")
    if arguments.flag("sort", sort):
        shown = shown.sort_values(quantity, ascending=False, kind="stable")

    caption = _caption(shown, quantity)
    left_out = len(table) - len(shown)
    if left_out:
        caption += f"\nNot shown: {left_out:,} of {len(table):,} series, with no estimate"
    # `_draw_forest` reads the four columns by position, in the order of `columns`.
    return _draw_forest(shown, ax, caption=caption, level=fdr, test_name=f"FDR {100 * fdr:g}%")


def plot_assumptions(table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """Draw the table of `check_assumptions`, whose tests have the significance `level`.

    The first row is the user's own fit, and a dashed line carries its estimate down the plot.
    """
    fig, ax = canvas.one_panel(ax, size=(7.5, 1.6 + 0.35 * len(table)))
    ax.axvline(table["estimate"].iloc[0], color=canvas.FIT, lw=0.8, ls="--", zorder=0)
    caption = _caption(table, table.attrs["quantity"])
    _draw_forest(table, ax, caption=caption, level=level, test_name=f"test at {100 * level:g}%")
    return fig


def _draw_forest(
    table: pd.DataFrame, ax: Axes | None, *, caption: str, level: float, test_name: str
) -> Figure:
    """Draw a forest plot, with the first row of `table` at the top.

    The table's first four columns are the estimate, the lower and upper ends of its interval, and
    the p-value. A row is regulated if its p-value is at most `level`. `test_name` describes that
    rule in the legend, and `caption` labels the horizontal axis.
    """
    row_count = len(table)
    is_crowded = row_count > _MOST_LABELS
    line_style: dict[str, Any]
    if is_crowded:
        height = 7.0
        marker_size = _CROWDED_MARKER_SIZE
        # The lines thin as the rows crowd, but never so far that they vanish.
        line_style = {"lw": max(0.2, 100 / row_count), "alpha": 0.35}
    else:
        height = max(2.5, 1.6 + 0.22 * row_count)
        marker_size = _MARKER_SIZE
        line_style = {"lw": 1.3}
    fig, ax = canvas.one_panel(ax, size=(6.5, height))

    values = table.iloc[:, :3].to_numpy(dtype=float)
    pvalues = table.iloc[:, 3].to_numpy(dtype=float)
    rows = np.arange(row_count)
    # Infinite values are drawn as far as the edges of the plot.
    left, right = _horizontal_limits(values)
    estimates, lower, upper = np.clip(values, left, right).T
    has_finite_estimate = np.isfinite(values[:, 0])
    is_open_left = np.isneginf(values).any(axis=1)
    is_open_right = np.isposinf(values).any(axis=1)

    # The rows are drawn in three groups, by verdict. The regulated ones lie in the top layer.
    for in_group, color, fill_color, layer, label in (
        (pvalues <= level, canvas.FIT, canvas.FIT, 2.2, f"Regulated ({test_name})"),
        (pvalues > level, canvas.GUIDE, "white", 2.0, "No clear evidence"),
        (np.isnan(pvalues), canvas.DATA, "white", 2.0, "Not tested"),
    ):
        if not in_group.any():
            continue
        ax.hlines(
            rows[in_group], lower[in_group], upper[in_group], color, zorder=layer, **line_style
        )
        has_point = in_group & has_finite_estimate
        ax.plot(
            estimates[has_point],
            rows[has_point],
            "o",
            color=color,
            mfc=fill_color,
            ms=marker_size,
            label=label,
            zorder=layer + 1,
        )
        _draw_arrows(ax, "<", left, rows[in_group & is_open_left], color, marker_size)
        _draw_arrows(ax, ">", right, rows[in_group & is_open_right], color, marker_size)
    if left <= 0 <= right:
        ax.axvline(0, color=canvas.DATA, lw=0.8, ls=":", zorder=0)

    # The vertical limits are reversed, so that row 0 is at the top.
    ax.set(xlim=(left, right), ylim=(row_count - 0.4, -0.6), xlabel=canvas.plain(caption))
    if is_crowded:
        ax.set(yticks=[], ylabel=f"{row_count:,} series")
    else:
        ax.set_yticks(rows, [_row_label(name) for name in table.index])
    ax.legend(
        frameon=False,
        fontsize="small",
        ncols=3,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        markerscale=_MARKER_SIZE / marker_size,  # full size in the legend, even when crowded
    )
    return fig


def _draw_arrows(
    ax: Axes, marker: str, edge: float, rows: np.ndarray, color: str, size: float
) -> None:
    """Put an arrowhead at the `edge` of the plot in each of `rows`, whose intervals are open."""
    if len(rows):
        ax.plot(np.full(len(rows), edge), rows, marker, color=color, ms=size, clip_on=False)


def _checked_quantity(table: pd.DataFrame, quantity: str | None) -> str:
    """Return the column to draw, which must have an interval. By default it is the first such."""
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame from fit_many, not a {type(table).__name__}.")
    names = [name for name in table if f"{name}_lower" in table and f"{name}_upper" in table]
    if not names:
        raise ValueError(
            "The table has no quantity with _lower and _upper columns. Pass the result of "
            "fit_many; if every series failed, its messages say why."
        )
    if quantity is None:
        return names[0]
    return arguments.one_of("quantity", quantity, names)


def _caption(table: pd.DataFrame, quantity: str) -> str:
    """Return the label of the axis, with the intervals' coverage if the table records it."""
    alpha = table.attrs.get("alpha")
    if alpha is None:
        return f"{quantity}, with its interval"
    return f"{quantity}, with its {canvas.coverage_text(alpha)} interval"


def _horizontal_limits(values: np.ndarray) -> tuple[float, float]:
    """Return the range of the finite values, with a margin on each side."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        finite = np.array([0.0, 1.0])
    low = finite.min()
    high = finite.max()
    if high > low:
        width = high - low
    elif high != 0:
        width = abs(high)
    else:
        width = 1.0
    margin = 0.06 * width
    return float(low - margin), float(high + margin)


def _row_label(name: object) -> str:
    """Return a row's name as text, with the levels of a MultiIndex joined and a long name cut."""
    text = str(name)
    if isinstance(name, tuple):
        text = ", ".join(str(part) for part in name)
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return canvas.plain(text)
