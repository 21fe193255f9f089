"""What follows a change in one class."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING

import pandas as pd

from lifehistory_ts.graphics import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
