"""A simulated run with what drove it, and detection curves."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.series import with_gaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_COLOURS = (canvas.FIT, canvas.ACCENT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", canvas.GUIDE)
_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv"
_MOST_IN_LEGEND = 12
_SETTINGS = {"length": "Length of the series", "pool": "Generations pooled in each count"}


@documented
def plot_run(run: pd.Series | pd.DataFrame, *, fig: Figure | None = None) -> Figure:
    """One run's numbers, above its vital rates and resources where it has them.

    Parameters
    ----------
    run : Series or DataFrame
        What ``simulate_details`` returned, or one run of any generator's ``simulate``.
    fig : matplotlib.figure.Figure, optional
        A figure or subfigure to draw in.

    $returns_figure
    """
    run = as_pandas(run)
    if isinstance(run, pd.Series):
        run = run.to_frame("count" if run.name is None else run.name)
    if not isinstance(run, pd.DataFrame) or run.columns.nlevels > 1 or run.empty:
        raise ValueError(
            "plot_run draws one run: pass generator.simulate_details(...), or runs[0] of several."
        )
    rates = [name for name in run if str(name).startswith(("survival_", "fecundity_"))]
    resources = [name for name in run if name == "resources"]
    groups = {
        "Number": [name for name in run if name not in rates + resources],
        "Vital rate": rates,
        "Resources": resources,
    }
    groups = {label: names for label, names in groups.items() if names}
    fig, axes = canvas.panels(fig, len(groups), 1, size=(7, 1.4 + 1.7 * len(groups)))
    for ax, (label, names) in zip(axes, groups.items(), strict=True):
        _draw_lines(ax, run[names], steps=label == "Resources")
        ax.set_ylabel(label)
        canvas.whole_number_axis(ax, "Year" if ax is axes[-1] else "")
        if ax is not axes[0]:
            ax.sharex(axes[0])
    return fig


def _draw_lines(ax: Axes, table: pd.DataFrame, *, steps: bool) -> None:
    for position, (name, column) in enumerate(table.items()):
        ax.plot(
            with_gaps(column) if table.index.dtype.kind == "i" else column,
            color=canvas.DATA if name == "total" else _COLOURS[position % len(_COLOURS)],
            ls=_DASHES[position // len(_COLOURS) % len(_DASHES)],
            lw=1.1,
            drawstyle="steps-mid" if steps else "default",
            label=canvas.plain(name),
        )
    if not (table < 0).any(axis=None):
        ax.set_ylim(bottom=0)
    if 1 < table.shape[1] <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small", ncols=3, loc=(0, 1.01))


@documented
def plot_detection(table: pd.DataFrame, *, x: str | None = None, ax: Axes | None = None) -> Figure:
    """Detection rates with their 95% Monte Carlo intervals.

    Parameters
    ----------
    table : DataFrame
        What `detection_rate` returned.
    x : {"length", "pool"}, optional
        ``"length"`` or ``"pool"``; by default the one with more values. The other, and the test,
        tell the curves apart.
    ax : matplotlib.axes.Axes, optional
        Axes to draw in.

    $returns_figure
    """
    table = as_pandas(table)
    needed = ["test", *_SETTINGS, "rate", "lower", "upper"]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table) or table.empty:
        raise ValueError(f"plot_detection needs the table of detection_rate, with {needed}.")
    if table.duplicated(needed[:3]).any():
        raise ValueError(
            "Some rows share their test, length and pool. Give each test its own name."
        )
    x = x or max(_SETTINGS, key=lambda name: table[name].nunique())
    if x not in _SETTINGS:
        raise ValueError(f"x must be 'length' or 'pool', not {x!r}.")
    other = "pool" if x == "length" else "length"
    fig, ax = canvas.one_panel(ax)
    for position, ((test, value), rows) in enumerate(table.groupby(["test", other], sort=False)):
        rows = rows.sort_values(x)
        rate, lower, upper = 100 * rows[["rate", "lower", "upper"]].to_numpy().T
        ax.errorbar(
            rows[x],
            rate,
            np.abs([rate - lower, upper - rate]),
            color=_COLOURS[position % len(_COLOURS)],
            marker=_MARKERS[position % len(_MARKERS)],
            ms=4,
            lw=1.2,
            label=canvas.plain(test if table[other].nunique() == 1 else f"{test}, {other} {value}"),
        )
    if "alpha" in table.attrs:
        level = 100 * table.attrs["alpha"]
        ax.axhline(level, color=canvas.GUIDE, lw=0.8, ls=":", label=f"{level:g}% level")
    canvas.whole_number_axis(ax, _SETTINGS[x])
    ax.set(ylabel="Series in which the test rejects (%)", ylim=(-2, 102))
    ax.legend(frameon=False, fontsize="small")
    return fig
