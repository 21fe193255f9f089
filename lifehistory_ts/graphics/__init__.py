"""Plots of tables that are not a fit. matplotlib is imported only when one is drawn."""

from lifehistory_ts.graphics.forest import plot_forest
from lifehistory_ts.graphics.simulation import plot_detection, plot_run

__all__ = ["plot_detection", "plot_forest", "plot_run"]
