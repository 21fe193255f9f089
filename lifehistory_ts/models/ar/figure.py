"""An autoregression beside its data, as in figure 2 of Lande et al. (2002)."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from lifehistory_ts.diagnostics.autocorrelation import correlogram, spectrum
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.graphics.series import plot_series_diagnostics

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_fit(
    counts: pd.Series,
    predicted: pd.Series,
    residuals: pd.Series,
    process: ARGenerator,
    error_variance: float,
    fig: Figure | None,
) -> Figure:
    """The fitted curves are those of the counts: the process plus white census error."""
    values = np.log(counts) if process.log else counts
    empirical_acf = correlogram(values)
    try:
        empirical_spectrum = spectrum(values)
    except CensusError:
        empirical_spectrum = None  # the panel's title says so
    fitted_acf = fitted_spectrum = None
    if process.is_stationary:
        signal = process.variance / (process.variance + error_variance)
        fitted_acf = signal * process.acf(len(empirical_acf) - 1)
        fitted_acf.iloc[0] = 1.0
        fitted_spectrum = signal * process.spectrum(np.linspace(0, 0.5, 401)) + 2 * (1 - signal)
    acfs, spectra = (empirical_acf, fitted_acf), (empirical_spectrum, fitted_spectrum)
    return plot_series_diagnostics(counts, predicted, residuals, acfs, spectra, fig=fig)
