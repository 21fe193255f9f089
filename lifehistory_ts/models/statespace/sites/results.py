"""The results of the autoregression of many sites, `MultiSiteAR`.

The numbers come from a `SchemeFit`, and this class labels and plots them. What goes through
`_record.remember` is computed once, and saved with the results.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.census.labels import known_spelling
from lifehistory_ts.census.years import year_index
from lifehistory_ts.graphics.series import (
    plot_fit_and_residuals,
    plot_forecast,
    plot_sites,
    plot_smoothed,
)
from lifehistory_ts.graphics.totals import plot_totals
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.models.base.forecast import is_of_counts
from lifehistory_ts.models.base.procedures import check_test_method
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.specification import TOTAL
from lifehistory_ts.models.lags.results import roots
from lifehistory_ts.models.statespace import count_forecasts
from lifehistory_ts.models.statespace.sites.alternatives import SitesAlternatives
from lifehistory_ts.models.statespace.sites.scheme_fit import SchemeFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS = 35  # of sites by default; with the total they fill a grid of six by six


@documented
class MultiSiteARResults(CensusResults[SchemeFit]):
    """The fit of `MultiSiteAR`.

    `derived` has ``mu_D``, the rate at which the sites return to their own levels, ``synchrony``
    and ``K``, the sum of the sites' equilibria; with adult survival, also the other rows of
    `StageStructuredARResults`. The variances in `params` are means over the sites. `params`
    maximises the restricted likelihood and `params_raw` the full one, and `bootstrap_params` are
    refits of the first kind.

    Forecasts have a column for each site and the total. The total follows a model of its own, and
    the sites share it out. `generator` gives counts, with their error and with the last year's
    `exposure` and `obs_exog`. `test_whiteness` concerns the yearly mean of the sites' residuals.

    Examples
    --------
    >>> import lifehistory_ts as lh
    >>> scheme = lh.MultiSiteGenerator([0.5], K=[40, 60, 90], sigma2=0.04, synchrony=0.5)
    >>> res = lh.MultiSiteAR(scheme.simulate(12, rng=0)).fit(reps=0)
    >>> list(res.totals())
    ['sites_counted', 'counted', 'imputed', 'lower', 'upper']
    """

    _alternatives_class = SitesAlternatives

    roots = roots
    forecast = count_forecasts.forecast
    get_forecast = count_forecasts.get_forecast

    def test_density_dependence(
        self, *, method: str = "inversion", of: str = "sites"
    ) -> HypothesisTest:
        """Run one of the two one-sided tests behind the summary's verdict.

        Parameters
        ----------
        method : {"inversion"}, default "inversion"
            The test behind the default intervals, which is the only one here.
        of : {"sites", "total"}, default "sites"
            ``"sites"`` asks whether the sites return to their own levels, which they do by
            regulation or by movement. ``"total"`` asks whether the whole is regulated. It treats
            the imputed `totals` as one series, so more sites do not give it more power.

        $returns_test
        """
        if arguments.one_of("of", of, ("sites", "total")) == "sites":
            return super().test_density_dependence(method=method)
        check_test_method(self._spec.traits, method)
        saved_as = "regulation of the total"
        subject = "density dependence of the total"
        return self._simulated_test(saved_as, subject, lambda: self._fit.total_test)

    def totals(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return a scheme's usual index: what a count of every site would have come to.

        Each count stands as it is, and only the uncounted sites are filled in, as in TRIM. With
        `exposure` or `obs_exog`, each is first put on the scale of the sizes, and the interval also
        holds the uncertainty of the effects on the count.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            By year: the number of ``sites_counted``, the sum ``counted`` there, the ``imputed``
            total, and the ``lower`` and ``upper`` ends of its interval. The total is the median of
            1,000 draws. In a year when every site was counted, all of the last four are equal.

        See Also
        --------
        smoothed : The true sizes, with the error of the counts taken out.
        """
        alpha = arguments.significance_level(alpha)
        census = self._spec.census
        imputed, lower, upper = self._record.remember(
            f"totals {alpha!r}", lambda: self._fit.totals(alpha)
        )
        counts = pd.DataFrame(self._spec.adjusted_counts)
        columns = {
            "sites_counted": counts.count(axis=1),
            "counted": counts.sum(axis=1),
            "imputed": imputed,
            "lower": lower,
            "upper": upper,
        }
        return pd.DataFrame(columns, copy=True).set_axis(year_index(census.years))

    def sites(self) -> pd.DataFrame:
        """Return what the fit says of each site.

        Returns
        -------
        DataFrame
            By site: its ``first`` and ``last`` years, the number ``counted``, its ``mean_count``,
            and its own ``K``, ``sigma2`` and ``obs_variance``. A site with a trend has its K in the
            middle year of the census. The mean count is on the scale of K, so it is for one unit
            of any `exposure`.
        """
        return self._fit.sites()

    def smoothed(self, alpha: float = 0.05) -> pd.DataFrame:
        """Estimate the true size of every site in every year, counted or not, and their total.

        Sizes are on the scale of the expected counts, and 0 where a site did not exist. With
        `exposure` or `obs_exog`, sizes and counts are for one unit of the first and 0 of the other.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            By year: the ``count``, the ``estimate`` (the median true size), and the ``lower`` and
            ``upper`` ends of a `1 - alpha` band, each with a column for every site and the
            ``total``. The bands hold year by year and include the uncertainty of the parameters.
            The median total is a little above the sum of the medians, and its count is NaN unless
            every site that existed was counted.
        """
        alpha = arguments.significance_level(alpha)
        census = self._spec.census
        # This has three blocks of columns, for the estimate and the two ends of its band.
        estimates = self._record.remember(f"smoothed {alpha!r}", lambda: self._fit.smoothed(alpha))
        # An uncounted site makes the total NaN, unless it did not exist in that year.
        counts = self._spec.adjusted_counts
        counted_total = np.where(self._fit.present, counts, 0.0).sum(axis=1)
        values = np.column_stack([counts, counted_total, estimates])
        columns = pd.MultiIndex.from_product(
            [["count", "estimate", "lower", "upper"], [*census.names, TOTAL]]
        )
        return pd.DataFrame(values, index=year_index(census.years), columns=columns)

    def _smoothed_at(self, site: str, alpha: float) -> pd.DataFrame:
        """Return the four columns of `smoothed` for one site, or for the total."""
        return self.smoothed(alpha).xs(site, axis=1, level=1)

    def plot_totals(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the imputed total with its interval, and the sum that was counted, as in `totals`.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        return plot_totals(self.totals(alpha), alpha, ax=ax, label=self._spec.size_label("Total"))

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the total over the sites with its band, as `smoothed` gives it.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        return plot_smoothed(
            self._smoothed_at(TOTAL, alpha), self._spec.size_label(TOTAL), alpha, ax=ax
        )

    def plot_sites(
        self, sites: Any = None, *, alpha: float = 0.05, fig: Figure | None = None
    ) -> Figure:
        """Plot the counts and the true size, in a panel for the total and for each of `sites`.

        Parameters
        ----------
        sites : str or list of str, optional
            By default it shows the first 35 sites, and its title says if there are more.
        $alpha
        $fig

        $returns_figure
        """
        names = self._spec.census.names
        title = ""
        if sites is None:
            sites = names[:_MOST_PANELS]
            if len(names) > len(sites):
                title = f"The first {len(sites)} of {len(names)} sites; choose others with sites="
        elif np.isscalar(sites):  # a single name or number
            sites = [sites]
        # The sites' names are text. `known_spelling` finds the one that a label means, such as "7"
        # for the number 7. An unknown label stays, and `one_of` refuses it with the list of names.
        chosen = [known_spelling(site, names) for site in sites]
        for site in chosen:
            arguments.one_of("sites", site, names)
        tables = {site: self._smoothed_at(site, alpha) for site in [TOTAL, *chosen]}
        # This is the imported function, which draws a panel for each table in turn.
        fig = plot_sites(tables, alpha, title, fig=fig)
        if self._spec.detection is not None:
            fig.supylabel(self._spec.size_label("Counts"))
        return fig

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the sum over each year's counted sites with its prediction, and the residuals.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        # The last column of both tables is the total over all sites, counted or not.
        counts = self._spec.observed().iloc[self._spec.fitted.rows, :-1]
        predicted = self.predict().iloc[:, :-1]
        counted_sum = counts.sum(axis=1).rename(self._spec.size_label("sum over the counted sites"))
        # A counted site whose prediction is withheld leaves that year's sum unknown.
        predicted_sum = predicted.where(counts.notna(), 0.0).sum(axis=1, skipna=False)
        residuals = self._spec.by_year(self._maximum.innovations)
        fig, _ = plot_fit_and_residuals(counted_sum, predicted_sum, residuals, fig=fig)
        return fig

    def plot_forecast(
        self,
        steps: int = 10,
        *,
        exog: ArrayLike | None = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
        **scenario: Any,
    ) -> Figure:
        """Plot the smoothed total, and its median forecast with 50% and `1 - alpha` intervals.

        Parameters
        ----------
        $steps
        $future_exog
        $alpha
        $ax
        **scenario
            Further arguments of `get_forecast`, such as `initial`.

        $returns_figure
        """
        future = self.get_forecast(steps, exog=exog, **scenario)
        bands = {}
        for significance in (alpha, 0.5):
            bands[significance] = future.summary_frame(significance).xs(TOTAL, axis=1, level=1)
        spec = self._spec
        sizes = self.smoothed()["estimate"]
        past = sizes[TOTAL]
        if spec.detection is not None and is_of_counts(spec, scenario):
            by_site = sizes.drop(columns=TOTAL)
            expected_counts = by_site.to_numpy() * spec.detection(spec.past)[: len(sizes)]
            past = past * (expected_counts.sum(axis=1) / by_site.to_numpy().sum(axis=1))
        else:
            past = past.rename(spec.size_label(TOTAL))
        return plot_forecast(past, future.median[TOTAL], bands, ax=ax, label="Estimated")

    def __reduce__(self) -> tuple[Any, ...]:
        # Computing the default tables puts them in the record that is saved.
        self.smoothed()
        self.totals()
        return super().__reduce__()
