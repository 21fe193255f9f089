"""Plots of simulations: a run, the vital rates behind it, and how often tests detect regulation."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.tables import as_pandas
from lifehistory_ts.generators.cohort import CohortLeslieGenerator, rate_curves
from lifehistory_ts.graphics import canvas
from lifehistory_ts.graphics.series import with_gaps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Successive curves cycle through these.
_COLOURS = (canvas.FIT, canvas.ACCENT, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", canvas.GUIDE)
_DASHES = ("-", "--", ":", "-.")
_MARKERS = ("o", "s", "^", "D", "v")

_MOST_IN_LEGEND = 12  # a panel with more lines has no legend
# A vital rate is drawn until it has fallen to a twentieth, and for at most so many times the
# density at which it is halved.
_FALL_OF_RATE = 20
_FARTHEST_DENSITY = 4
_POINTS_OF_RATE = 200
# The two settings that `detection_rate` varies, and the label of an axis that shows each.
_SETTING_LABELS = {"length": "Length of the series", "pool": "Generations pooled in each count"}


@documented
def plot_run(run: pd.Series | pd.DataFrame, *, fig: Figure | None = None) -> Figure:
    """Draw one run's numbers, above its vital rates and resources where it has them.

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
        name = "count" if run.name is None else run.name
        run = run.to_frame(name)
    if not isinstance(run, pd.DataFrame) or run.columns.nlevels > 1 or run.empty:
        raise ValueError(
            "plot_run draws one run: pass generator.simulate_details(...), or runs[0] of several."
        )

    groups = _columns_by_panel(run)
    fig, axes = canvas.panels(fig, rows=len(groups), columns=1, size=(7, 1.4 + 1.7 * len(groups)))
    for ax, (label, columns) in zip(axes, groups.items(), strict=True):
        _draw_lines(ax, run[columns], steps=(label == "Resources"))
        ax.set_ylabel(label)
        # The panels share the years, and only the lowest panel labels them.
        canvas.whole_number_axis(ax, "Year" if ax is axes[-1] else "")
        if ax is not axes[0]:
            ax.sharex(axes[0])
    return fig


def _columns_by_panel(run: pd.DataFrame) -> dict[str, list[Hashable]]:
    """Return the label of each panel that the run needs, with the columns to draw there."""
    groups: dict[str, list[Hashable]] = {"Number": [], "Vital rate": [], "Resources": []}
    for name in run.columns:
        if str(name).startswith(("survival_", "fecundity_")):
            groups["Vital rate"].append(name)
        elif name == "resources":
            groups["Resources"].append(name)
        else:
            groups["Number"].append(name)
    return {label: names for label, names in groups.items() if names}


def _draw_lines(ax: Axes, table: pd.DataFrame, *, steps: bool) -> None:
    """Draw a line for each column of `table`, as a staircase if `steps` is true."""
    has_whole_years = table.index.dtype.kind == "i"
    for position, (name, column) in enumerate(table.items()):
        if has_whole_years:
            # A NaN in each absent year breaks the line there.
            column = with_gaps(column)
        # Each time the colours run out, they start again with the next kind of dash.
        cycle, place_in_cycle = divmod(position, len(_COLOURS))
        color = canvas.DATA if name == "total" else _COLOURS[place_in_cycle]
        ax.plot(
            column,
            color=color,
            ls=_DASHES[cycle % len(_DASHES)],
            lw=1.1,
            drawstyle="steps-mid" if steps else "default",
            label=canvas.plain(name),
        )
    has_negative_value = (table < 0).any(axis=None)
    if not has_negative_value:
        ax.set_ylim(bottom=0)
    if 1 < table.shape[1] <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small", ncols=3, loc=(0, 1.01))


@documented
def plot_vital_rates(generator: CohortLeslieGenerator, *, ax: Axes | None = None) -> Figure:
    """Draw each vital rate against density, as in figure 1 of Wilmers et al. (2007).

    Density is the population over its resources, N / R. A dot marks where a rate is halved, at
    ``gamma_JS`` for juvenile survival, `beta1` later for fecundity and `beta2` after that for adult
    survival. Adult classes that differ in a rate have a curve each.

    Parameters
    ----------
    generator : CohortLeslieGenerator
        The life history.
    $ax

    $returns_figure
    """
    if not isinstance(generator, CohortLeslieGenerator):
        raise TypeError(
            f"plot_vital_rates draws a CohortLeslieGenerator, not a {type(generator).__name__}. "
            "For the rates in one run, use plot_run."
        )
    # Each rate is maximum / (1 + (density / gamma) ** delta). The arrays `maxima`, `gammas` and
    # `deltas` are (rates, 1), with a row for each class's survival and then each adult fecundity.
    curves = rate_curves([generator])
    # Each rate has a range of its own, so that one which falls far sooner is still drawn smoothly.
    with np.errstate(over="ignore"):
        # The rate has fallen by the factor F at the density gamma * (F - 1) ** (1 / delta).
        reach = np.minimum((_FALL_OF_RATE - 1) ** (1 / curves.deltas), _FARTHEST_DENSITY)
    densities = np.unique(np.linspace(0, reach * curves.gammas, _POINTS_OF_RATE))
    # All the ranges are merged, and every rate is computed on them all, as (rates, densities).
    rates = curves.at(densities)

    fig, ax = canvas.one_panel(ax)
    classes = generator.classes
    rows_by_rate = {
        "Juvenile survival": [0],
        "Fecundity": list(range(classes, 2 * classes - 1)),
        "Adult survival": list(range(1, classes)),
    }
    for color, (name, rows) in zip(_COLOURS, rows_by_rate.items(), strict=False):
        # The classes share a rate's gamma and delta, so equal maxima make their curves the same.
        is_shared = np.ptp(curves.maxima[rows]) == 0
        for position, row in enumerate(rows[:1] if is_shared else rows):
            # Classes are numbered from 1, and the first adult class is the second.
            label = name if is_shared else f"{name}, class {position + 2}"
            dashes = _DASHES[position % len(_DASHES)]
            ax.plot(densities, rates[row], color=color, ls=dashes, label=label)
            half = curves.maxima[row] / 2
            ax.scatter(curves.gammas[row], half, color=color, s=18)
            ax.vlines(curves.gammas[row], 0, half, color=canvas.GUIDE, lw=0.8, ls=":")
    ax.set(xlabel="Population over resources, N / R", ylabel="Vital rate")
    ax.set_xlim(0, densities[-1])
    ax.set_ylim(bottom=0)
    if len(ax.lines) <= _MOST_IN_LEGEND:
        ax.legend(frameon=False, fontsize="small")
    return fig


@documented
def plot_detection(table: pd.DataFrame, *, x: str | None = None, ax: Axes | None = None) -> Figure:
    """Draw how often each test rejects, with 95% Monte Carlo intervals.

    Parameters
    ----------
    table : DataFrame
        What `detection_rate` returned.
    x : {"length", "pool"}, optional
        The setting on the horizontal axis; by default the one with more values. Each test has a
        curve for each value of the other setting.
    ax : matplotlib.axes.Axes, optional
        Axes to draw in.

    $returns_figure
    """
    table = as_pandas(table)
    _check_detection_table(table)
    if not x:
        x = "pool" if table["pool"].nunique() > table["length"].nunique() else "length"
    if x not in _SETTING_LABELS:
        raise ValueError(f"x must be 'length' or 'pool', not {x!r}.")
    other_setting = "pool" if x == "length" else "length"

    fig, ax = canvas.one_panel(ax)
    curves = table.groupby(["test", other_setting], sort=False)
    for position, ((test, other_value), rows) in enumerate(curves):
        rows = rows.sort_values(x)
        # Error bars take distances from the rate, and `np.abs` below keeps rounding from making one
        # negative.
        rate, lower, upper = 100 * rows[["rate", "lower", "upper"]].to_numpy().T
        label = test
        if table[other_setting].nunique() > 1:
            label = f"{test}, {other_setting} {other_value}"
        ax.errorbar(
            rows[x],
            rate,
            yerr=np.abs([rate - lower, upper - rate]),
            color=_COLOURS[position % len(_COLOURS)],
            marker=_MARKERS[position % len(_MARKERS)],
            ms=4,
            lw=1.2,
            label=canvas.plain(label),
        )
    if "alpha" in table.attrs:
        level = 100 * table.attrs["alpha"]
        ax.axhline(level, color=canvas.GUIDE, lw=0.8, ls=":", label=f"{level:g}% level")
    canvas.whole_number_axis(ax, _SETTING_LABELS[x])
    ax.set(ylabel="Series in which the test rejects (%)", ylim=(-2, 102))
    ax.legend(frameon=False, fontsize="small")
    return fig


def _check_detection_table(table: pd.DataFrame) -> None:
    """Raise ValueError unless `table` has one rate and interval for each test and setting."""
    keys = ["test", "length", "pool"]
    needed = [*keys, "rate", "lower", "upper"]
    if not isinstance(table, pd.DataFrame) or not set(needed) <= set(table) or table.empty:
        raise ValueError(f"plot_detection needs the table of detection_rate, with {needed}.")
    if table.duplicated(keys).any():
        raise ValueError(
            "Some rows share their test, length and pool. Give each test its own name."
        )
