"""The figures, colours and labels that every plot shares.

A plot draws in the axes or figure that the user passes as `ax` or `fig`, and makes a new figure if
that is None. Sizes are (width, height) in inches.
"""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# The two hues are from Okabe and Ito's palette, which colour-blind readers can tell apart.
DATA = "#222222"  # near black, for what was counted
FIT = "#0072B2"  # blue, for the model's estimates and intervals
ACCENT = "#D55E00"  # vermilion, for one value that stands out, such as K
GUIDE = "#888888"  # grey, for lines of reference

# Notes under a panel are wrapped by these.
_LETTERS_PER_INCH = 18
_FEWEST_LETTERS_IN_LINE = 30


def new_figure(size: tuple[float, float]) -> Figure:
    """Return an empty figure, or say how to install matplotlib if it is missing."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or install the 'plot' extra."
        ) from error
    return pyplot.figure(figsize=size, layout="constrained")


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.5, 4)) -> tuple[Figure, Axes]:
    """Return the figure of `ax` and `ax` itself, or a new figure and its axes if `ax` is None."""
    if ax is None:
        ax = new_figure(size).add_subplot()
    # The axes may lie in a subfigure. Both kinds of parent have the top-level figure as `figure`.
    parent: Any = ax.figure
    return parent.figure, ax


def panels(
    fig: Figure | None, rows: int, columns: int, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """Return `fig`, or a new figure, and a grid of new axes in it, listed row by row."""
    if fig is None:
        if size is None:
            size = (5 * columns, 3.3 * rows)
        fig = new_figure(size)
    grid = fig.subplots(rows, columns, squeeze=False)
    return fig, list(grid.flat)


def plain(label: object) -> str:
    """Return a user's label as text that matplotlib shows literally.

    matplotlib reads text between dollar signs as mathematics, and leaves a label that begins with
    an underscore out of the legend.
    """
    text = str(label).replace("$", r"\$")
    if text.startswith("_"):
        return f" {text}"
    return text


def coverage_text(alpha: float) -> str:
    """Return the coverage of an interval at the significance level `alpha`, such as "95%"."""
    return f"{100 * (1 - alpha):g}%"


def whole_number_axis(ax: Axes, label: str = "Year") -> None:
    """Label the horizontal axis, and put its ticks only at whole numbers."""
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    ax.set_xlabel(label)


def write_notes_below(fig: Figure, ax: Axes, notes: Sequence[str]) -> None:
    """Write any notes as one paragraph of small print under the horizontal axis."""
    if not notes:
        return
    # A paragraph wider than the panel would squeeze the user's other panels.
    letters = int(_LETTERS_PER_INCH * ax.bbox.width / fig.dpi)
    paragraph = textwrap.fill(" ".join(notes), max(letters, _FEWEST_LETTERS_IN_LINE))
    ax.annotate(
        paragraph,
        xy=(0, 0),
        xycoords="axes fraction",
        xytext=(0, -36),
        textcoords="offset points",
        va="top",
        fontsize="x-small",
    )
