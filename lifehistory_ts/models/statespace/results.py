"""The results of the state-space autoregression."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.graphics.smoothed import plot_smoothed
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.lags import figure
from lifehistory_ts.models.lags.roots import roots
from lifehistory_ts.models.sites.fit import SitesFit
from lifehistory_ts.models.statespace.fit import FreeLagsFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StateSpaceARResults(CensusResults[FreeLagsFit | SitesFit]):
    """The fit of `StateSpaceAR`.

    The rows of `derived` are those of `StageStructuredARResults`. `params` maximises the
    restricted likelihood and `params_raw` the full one, and `bootstrap_params` are refits of the
    first kind plus `bias`. Forecasts are of the true population, not of its counts.

    The interval for ``mu_D`` inverts a simulated likelihood-ratio test. Those marked ``envelope``
    span both the bootstrap's interval and that of parameters drawn by their likelihood.

    Its `generator` runs the true population. For counts like the data's, pass
    ``obs_cv=sqrt(exp(obs_variance) - 1)`` to its `simulate`, and for Poisson counts draw
    ``rng.poisson`` of the result.
    """

    roots = roots

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, and the correlogram and spectrum of data and fit.

        Poisson counts have no logarithms, and get the first two alone.
        """
        if isinstance(self._fit, SitesFit):
            return super().plot_diagnostics(fig=fig)
        return figure.plot_diagnostics(cast("CensusResults[FreeLagsFit]", self), fig=fig)

    def modes(self) -> pd.DataFrame:
        """The maximum of the likelihood, and each rival whose log-likelihood is within 2 of it.

        The rivals are other local maxima, and the best fit without census error. The columns are
        the parameters, ``mu_D`` and the log-likelihood ``llf``.
        """
        return self._fit.modes()

    def smoothed(self, alpha: float = 0.05) -> pd.DataFrame:
        """The true population in every year of the census, gaps included, given all the counts.

        Returns
        -------
        DataFrame
            By year: the ``count``, the ``estimate`` (the median true size at `params`), and the
            ``lower`` and ``upper`` ends of a `1 - alpha` band. The band holds year by year and
            includes the uncertainty of the parameters, so it has width even when the error is
            estimated at 0.
        """
        alpha, census = arguments.significance_level(alpha), self._spec.census
        band = self._record.remember(f"smoothed {alpha!r}", lambda: self._fit.smoothed(alpha))
        values = np.hstack([census.counts, band])
        return pd.DataFrame(
            values, year_index(census.years), ["count", "estimate", "lower", "upper"]
        )

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The counts, and the true population with its band, as `smoothed` gives them."""
        return plot_smoothed(self.smoothed(alpha), self._spec.census.names[0], alpha, ax=ax)

    def __reduce__(self) -> tuple[Any, ...]:
        if self._fit.has_signal:
            self.smoothed()  # so that it is saved
        return super().__reduce__()
