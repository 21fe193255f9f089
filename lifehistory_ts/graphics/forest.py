"""Forest plots: of the series of `fit_many`, and of one fit under other assumptions."""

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

_MOST_LABELS = 60
_LONGEST_LABEL = 40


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
    quantity = _chosen(table, quantity)
    fdr = arguments.real_number("fdr", fdr, above=0, below=1)
    table = table.reindex(
        columns=[quantity, f"{quantity}_lower", f"{quantity}_upper", "pvalue_fdr"]
    )
    shown = table[table[quantity].notna()]
    if shown.empty:
        raise ValueError(f"No series has an estimate of {quantity}. See the messages and notes.")
    if arguments.flag("sort", sort):
        shown = shown.sort_values(quantity, ascending=False, kind="stable")
    remark = f"\nNot shown: {len(table) - len(shown):,} of {len(table):,} series, with no estimate"
    remark *= len(shown) < len(table)
    return _draw(shown, quantity, fdr, f"FDR {100 * fdr:g}%", ax, remark)


def plot_assumptions(table: pd.DataFrame, level: float, ax: Axes | None) -> Figure:
    """The table of `check_assumptions`, whose test is at this `level`."""
    fig, ax = canvas.one_panel(ax, (7.5, 1.6 + 0.35 * len(table)))
    ax.axvline(table["estimate"].iloc[0], color=canvas.FIT, lw=0.8, ls="--", zorder=0)
    _draw(table, table.attrs["quantity"], level, f"test at {100 * level:g}%", ax)
    return fig


def _draw(
    shown: pd.DataFrame, quantity: str, level: float, test: str, ax: Axes | None, remark: str = ""
) -> Figure:
    """The columns begin with the estimate, its lower and upper end, and the p-value."""
    count, labelled = len(shown), len(shown) <= _MOST_LABELS
    fig, ax = canvas.one_panel(ax, (6.5, max(2.5, 1.6 + 0.22 * count) if labelled else 7))

    values = shown.iloc[:, :3].to_numpy(dtype=float)
    edges = _edges(values)
    estimate, lower, upper = np.clip(values, *edges).T
    rows, size = np.arange(count), 5 if labelled else 1.5
    pvalues = shown.iloc[:, 3].to_numpy(dtype=float)
    for chosen, colour, face, label in (
        (pvalues <= level, canvas.FIT, canvas.FIT, f"Regulated ({test})"),
        (pvalues > level, canvas.GUIDE, "white", "No clear evidence"),
        (np.isnan(pvalues), canvas.DATA, "white", "Not tested"),
    ):
        if not chosen.any():
            continue
        # In a crowd the intervals fade, and the regulated series lie on top.
        layer = 2.2 if colour == canvas.FIT else 2.0
        style: dict[str, Any] = (
            {"lw": 1.3} if labelled else {"lw": max(0.2, 100 / count), "alpha": 0.35}
        )
        ax.hlines(rows[chosen], lower[chosen], upper[chosen], colour, zorder=layer, **style)
        at = chosen & np.isfinite(values[:, 0])
        ax.plot(
            estimate[at],
            rows[at],
            "o",
            color=colour,
            mfc=face,
            ms=size,
            label=label,
            zorder=layer + 1,
        )
        for edge, end, arrow in zip(edges, (-np.inf, np.inf), "<>", strict=True):
            if (is_open := chosen & (values == end).any(axis=1)).any():
                ends = np.full(is_open.sum(), edge)
                ax.plot(ends, rows[is_open], arrow, color=colour, ms=size, clip_on=False)
    if edges[0] <= 0 <= edges[1]:
        ax.axvline(0, color=canvas.DATA, lw=0.8, ls=":", zorder=0)

    alpha = shown.attrs.get("alpha")
    caption = f"{quantity}, with its {'' if alpha is None else f'{100 * (1 - alpha):g}% '}interval"
    ax.set(xlim=edges, ylim=(count - 0.4, -0.6), xlabel=canvas.plain(caption + remark))
    if labelled:
        ax.set_yticks(rows, [_label(name) for name in shown.index])
    else:
        ax.set(yticks=[], ylabel=f"{count:,} series")
    ax.legend(
        frameon=False,
        fontsize="small",
        ncols=3,
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        markerscale=5 / size,
    )
    return fig


def _chosen(table: pd.DataFrame, quantity: str | None) -> str:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"table must be the DataFrame from fit_many, not a {type(table).__name__}.")
    names = [name for name in table if f"{name}_lower" in table and f"{name}_upper" in table]
    if not names:
        raise ValueError(
            "The table has no quantity with _lower and _upper columns. Pass the result of "
            "fit_many; if every series failed, its messages say why."
        )
    return names[0] if quantity is None else arguments.one_of("quantity", quantity, names)


def _edges(values: np.ndarray) -> tuple[float, float]:
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
    margin = 0.06 * ((high - low) or abs(high) or 1.0)
    return float(low - margin), float(high + margin)


def _label(name: object) -> str:
    text = ", ".join(map(str, name)) if isinstance(name, tuple) else str(name)
    return canvas.plain(text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…")
