"""The results of the autoregression of many sites."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.graphics.series import (
    plot_fit_and_residuals,
    plot_forecast,
    plot_sites,
    plot_smoothed,
)
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import TOTAL
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.statespace.sites.fit import SitesFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 35


class MultiSiteARResults(CensusResults[SitesFit]):
    """The fit of `MultiSiteAR`.

    `derived` has ``mu_D``, ``synchrony`` and ``K``, the sum of the sites' equilibria; with adult
    survival, also the other rows of `StageStructuredARResults`. The variances in `params` are means
    over the sites. `params` maximises the restricted likelihood and `params_raw` the full one, and
    `bootstrap_params` are refits of the first kind plus `bias`.

    Forecasts are of the true populations, with a column for each site and the total. `generator`
    gives counts, error included. `test_whiteness` concerns the yearly mean of the sites' residuals.
    """

    roots = roots

    def sites(self) -> pd.DataFrame:
        """A row for each site.

        The columns are its ``first`` and ``last`` years, the number ``counted``, its
        ``mean_count``, and its own ``K``, ``sigma2`` and ``obs_variance``.
        """
        return self._fit.sites()

    def smoothed(self, alpha: float = 0.05) -> pd.DataFrame:
        """The true size of every site in every year, counted or not, and their total.

        Returns
        -------
        DataFrame
            By year: the ``count``, the ``estimate`` (the median true size), and the ``lower`` and
            ``upper`` ends of a `1 - alpha` band, each with a column for every site and the
            ``total``. The bands hold year by year and include the uncertainty of the parameters.
            The median total is a little above the sum of the medians, and its count is NaN unless
            every site was counted.
        """
        alpha, census = arguments.significance_level(alpha), self._spec.census
        band = self._record.remember(f"smoothed {alpha!r}", lambda: self._fit.smoothed(alpha))
        parts, sites = ["count", "estimate", "lower", "upper"], [*census.names, TOTAL]
        values = np.hstack([self._spec.with_total(census.counts), band])
        columns = pd.MultiIndex.from_product([parts, sites])
        return pd.DataFrame(values, year_index(census.years), columns)

    def _band(self, site: str, alpha: float) -> pd.DataFrame:
        return self.smoothed(alpha).xs(site, axis=1, level=1)

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The total over the sites with its band, as `smoothed` gives it."""
        return plot_smoothed(self._band(TOTAL, alpha), TOTAL, alpha, ax=ax)

    def plot_sites(
        self, sites: Any = None, *, alpha: float = 0.05, fig: Figure | None = None
    ) -> Figure:
        """A panel for the total and for each of `sites`, with the counts and the true size.

        By default it shows the first 35 sites, and its title says if there are more.
        """
        names, title = self._spec.census.names, ""
        if sites is None:
            sites = names[:_MOST_PANELS]
            if len(names) > len(sites):
                title = f"The first {len(sites)} of {len(names)} sites; choose others with sites="
        chosen = [str(site) for site in ([sites] if np.isscalar(sites) else sites)]
        for site in chosen:
            arguments.one_of("sites", site, names)
        bands = {site: self._band(site, alpha) for site in [TOTAL, *chosen]}
        return plot_sites(bands, alpha, title, fig=fig)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The sum over the sites counted in each year and its prediction, and the residuals."""
        counts = self._spec.observed().iloc[self._spec.fitted.rows, :-1]
        predicted = self.predict().iloc[:, :-1].where(counts.notna()).sum(axis=1)
        residuals = self._spec.by_year(self._maximum.innovations)
        total = counts.sum(axis=1).rename("sum over the counted sites")
        return plot_fit_and_residuals(total, predicted, residuals, fig=fig)[0]

    def plot_forecast(
        self,
        steps: int = 10,
        *,
        exog: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **scenario: Any,
    ) -> Figure:
        """The smoothed total, and its median forecast with 50% and `1 - alpha` intervals."""
        future = self.get_forecast(steps, exog=exog, **scenario)
        bands = {a: future.summary_frame(a).xs(TOTAL, axis=1, level=1) for a in (alpha, 0.5)}
        past = self.smoothed()["estimate"][TOTAL]
        return plot_forecast(past, future.median[TOTAL], bands, ax=ax, label="Estimated")

    def __reduce__(self) -> tuple[Any, ...]:
        self.smoothed()  # so that it is saved
        return super().__reduce__()
