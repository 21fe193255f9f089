"""Functions that draw tables and arrays. They import matplotlib only when they are called.

The public functions draw what belongs to no single fit. The rest of this folder serves the
``plot_`` methods of the models' results.
"""

from lifehistory_ts.graphics.forest import plot_forest
from lifehistory_ts.graphics.simulation import plot_detection, plot_run, plot_vital_rates

__all__ = ["plot_detection", "plot_forest", "plot_run", "plot_vital_rates"]
