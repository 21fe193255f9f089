"""An autoregression beside its data, as in figure 2 of Lande et al. (2002)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from lifehistory_ts.diagnostics.autocorrelation import correlogram, spectrum
from lifehistory_ts.exceptions import CensusError
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.graphics.series import plot_series_diagnostics
from lifehistory_ts.models.base.family import Fit
from lifehistory_ts.models.base.results import CensusResults

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class LagFit(Fit, Protocol):
    @property
    def error_variance(self) -> float:
        """That of a typical count, on the scale of the fit."""

    def generator(self) -> ARGenerator: ...


LagFitT = TypeVar("LagFitT", bound=LagFit)


def plot_diagnostics(self: CensusResults[LagFitT], *, fig: Figure | None = None) -> Figure:
    """The series and fit, the residuals, and the correlogram and spectrum of data and fit."""
    counts, process = self._spec.observed().iloc[:, 0], self._fit.generator()
    residuals = self._spec.by_year(self._maximum.innovations)
    values = np.log(counts) if process.log else counts
    empirical_acf = correlogram(values)
    try:
        empirical_spectrum = spectrum(values)
    except CensusError:
        empirical_spectrum = None  # the panel's title says so
    fitted_acf = fitted_spectrum = None
    if process.is_stationary:
        # The fitted curves are those of the counts: the process plus white census error.
        signal = process.variance / (process.variance + self._fit.error_variance)
        fitted_acf = signal * process.acf(len(empirical_acf) - 1)
        fitted_acf.iloc[0] = 1.0
        fitted_spectrum = signal * process.spectrum(np.linspace(0, 0.5, 401)) + 2 * (1 - signal)
    acfs, spectra = (empirical_acf, fitted_acf), (empirical_spectrum, fitted_spectrum)
    return plot_series_diagnostics(counts, self.predict(), residuals, acfs, spectra, fig=fig)
