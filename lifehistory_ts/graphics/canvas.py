"""Figures, colours and labels that every plot shares."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
DATA = "#222222"
FIT = "#0072B2"
ACCENT = "#D55E00"
GUIDE = "#888888"


def new_figure(size: tuple[float, float]) -> Figure:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plots need matplotlib: pip install matplotlib, or install the 'plot' extra."
        ) from error
    return pyplot.figure(figsize=size, layout="constrained")


def one_panel(ax: Axes | None, size: tuple[float, float] = (6.5, 4)) -> tuple[Figure, Axes]:
    """The caller's axes and their figure, or new ones."""
    if ax is None:
        ax = new_figure(size).add_subplot()
    figure: Any = ax.figure
    return figure.figure, ax  # a subfigure's figure is the whole one


def panels(
    fig: Figure | None, rows: int, columns: int, size: tuple[float, float] | None = None
) -> tuple[Figure, list[Axes]]:
    """A grid of axes, row by row, in the caller's figure or a new one."""
    if fig is None:
        fig = new_figure(size or (5 * columns, 3.3 * rows))
    return fig, list(fig.subplots(rows, columns, squeeze=False).flat)


def plain(label: object) -> str:
    """A user's label, kept from being read as mathematics or hidden from a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def whole_number_axis(ax: Axes, label: str = "Year") -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(nbins="auto", steps=[1, 2, 5, 10], integer=True))
    ax.set_xlabel(label)
