"""This module holds the public methods that only the theta-logistic model's results have.

`CensusResults` supplies the rest. From it come `_fit`, a `ThetaFit` that does the mathematics,
`_spec`, which describes the model and its census, and `_record`, which holds the estimates and
remembers what has been computed from them.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.aliases import ArrayLike
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.graphics import growth
from lifehistory_ts.graphics.harvest import plot_yield
from lifehistory_ts.graphics.series import plot_fit_and_residuals
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.base import forecast, risk, sensitivity
from lifehistory_ts.models.base.forecast import Forecast, LabelledRequest
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.statsmodels_compatibility import advising
from lifehistory_ts.models.theta import management, notes, surplus, tables, theta_profile
from lifehistory_ts.models.theta.alternatives import ThetaAlternatives
from lifehistory_ts.models.theta.fit import ThetaFit
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@documented
class ThetaLogisticResults(CensusResults[ThetaFit]):
    """This class holds the fit of a `ThetaLogistic` model.

    The rows of `derived` are ``gamma`` (the yearly rate of return to K, eq. 3), ``return_time``
    (1 / gamma), ``sd_N`` (the standard deviation of the quasi-stationary distribution) and
    ``cv_N`` (sd_N / K). `llf`, `fittedvalues`, `resid` and `rsquared` concern the yearly changes
    in ln N, while `predict` and the forecasts are counts.

    Unlike forecasts and `extinction_risk`, the `generator` follows the curve also above the largest
    count. It has no harvest and no census error until its `simulate` is given them.
    """

    _alternatives_class = ThetaAlternatives

    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity

    @property
    def bootstrap_derived(self) -> pd.DataFrame:
        """The derived quantities, sd_N among them, for each row of `bootstrap_params`."""
        table = self._fit.bootstrap_table()[list(self._spec.derived_names)]
        return table.rename_axis("replicate")

    def sampling_correlations(self, *, method: str = "pearson") -> pd.DataFrame:
        """Return the correlations of the estimates across the bootstrap (the paper's figure 6).

        A strongly negative one between theta and r1 is the model's ridge. That ridge is curved,
        so ``method="spearman"`` shows it better. Each pair uses the replicates that define both.

        Parameters
        ----------
        method : {"pearson", "spearman"}, default "pearson"
            The kind of correlation.

        Returns
        -------
        DataFrame
            A row and a column for each estimated parameter and derived quantity.
        """
        arguments.one_of("method", method, ("pearson", "spearman"))
        self._record.settings.require_reps("A sampling correlation")
        return tables.correlations(self._fit.bootstrap_table(), method)

    def relative_uncertainty(self) -> pd.Series:
        """Return the paper's (q97.5 - q2.5) / q50 of each bootstrap distribution, without its sign.

        Returns
        -------
        Series
            A value for each estimated parameter and derived quantity.
        """
        self._record.settings.require_reps("The relative uncertainty")
        return tables.relative_uncertainty(self._fit.bootstrap_table())

    def profile_theta(self, thetas: ArrayLike | None = None) -> pd.Series:
        """Return the log-likelihood at each theta, with the other parameters at their best.

        Parameters
        ----------
        thetas : array_like, optional
            The values of theta. By default they span `theta_bounds` and include the raw estimate.

        Returns
        -------
        Series
            The log-likelihood, indexed by theta.
        """
        if thetas is not None:
            thetas = arguments.real_array("thetas", thetas, ndim=1)
        elif not self._spec.free["theta"]:
            raise ValueError("theta is fixed in this fit. Pass the thetas to profile over.")
        return theta_profile.loglike_by_theta(self._fit.design, self._fit.raw, thetas)

    @advising
    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: ArrayLike | None = None,
        census_error: bool = False,
        initial: ArrayLike | None = None,
        harvest: ArrayLike | None = None,
        harvest_rate: ArrayLike | None = None,
    ) -> Forecast:
        """Forecast the population under a plan, at the time of year when it is counted.

        Plans on one fit share their random numbers. A harvest that leaves less than one animal
        ends the path. Without a plan, the fitted years' mean share is removed and nothing is
        released. The forecast's `notes` say what was assumed.

        Parameters
        ----------
        $steps
        $future_exog
        $census_error
        $initial
        harvest : float or array_like, optional
            Animals to remove each year, and negative for releases: a number, a list in order, or a
            Series by year. It begins with the first harvest after the last count that the fit's own
            `harvest` does not record. A Series can overrule a recorded one.
        harvest_rate : float or array_like, optional
            Instead, the share of the population to remove, from 0 to 1.

        Returns
        -------
        Forecast
            The expected counts, their intervals and the simulated paths.
        """
        steps = arguments.whole_number("steps", steps)
        labelled = self._request(steps, exog, initial, census_error, harvest, harvest_rate)
        return forecast.simulate(self._spec, self._fit, labelled)

    def _request(
        self,
        steps: int | None,
        exog: ArrayLike | None,
        initial: ArrayLike | None = None,
        census_error: bool = False,
        harvest: ArrayLike | None = None,
        harvest_rate: ArrayLike | None = None,
        *,
        by_year: Mapping[str, Any] | None = None,
    ) -> LabelledRequest:
        """Return the usual request for a forecast, with a plan of harvest and any doubt about r1.

        A request whose `steps` is None covers no year after the census, and so needs neither.
        """
        labelled = super()._request(steps, exog, initial, census_error, by_year=by_year)
        if steps is None:
            return labelled
        doubts = notes.against_r1(self._fit.design, self._fit.r1_pvalue)
        labelled = labelled._replace(notes=(*doubts, *labelled.notes))
        return management.planned(self._spec, self._fit.design, labelled, harvest, harvest_rate)

    @advising
    def extinction_risk(
        self,
        horizon: int,
        threshold: float = risk.ONE_ANIMAL,
        *,
        exog: ArrayLike | None = None,
        alpha: float = 0.05,
        initial: ArrayLike | None = None,
        harvest: ArrayLike | None = None,
        harvest_rate: ArrayLike | None = None,
    ) -> pd.DataFrame:
        """Return the probability that the population has fallen below `threshold`, under a plan.

        The threshold, of at least one individual, applies at each census. Without a plan, the
        fitted years' mean share is removed and nothing is released.

        Parameters
        ----------
        $horizon_threshold
        $future_exog
        $alpha
        $initial
        harvest : float or array_like, optional
            Animals to remove each year, and negative for releases: a number, a list in order, or a
            Series by year. It begins with the first harvest after the last count that the fit's own
            `harvest` does not record. A Series can overrule a recorded one.
        harvest_rate : float or array_like, optional
            Instead, the share of the population to remove, from 0 to 1.

        Returns
        -------
        DataFrame
            By year, the ``probability`` over 1,000 plausible sets of parameters, and its interval
            from ``lower`` to ``upper``. ``attrs["notes"]`` has the plan and any cautions.
        """
        # `steps` is the horizon as a checked number of years. `_request` gathers the covariates,
        # start and plan of a forecast over them, with its years and its notes.
        steps = risk.checked_horizon(horizon)
        labelled = self._request(steps, exog, initial, harvest=harvest, harvest_rate=harvest_rate)
        if threshold is not None:
            hint = "It is a population size."
            arguments.real_number("threshold", threshold, at_least=1, hint=hint)
        # This simulates that forecast. A threshold of None stands for one individual.
        return risk.table(self._spec, self._fit, labelled, threshold, alpha, self.reps)

    def sustainable_yield(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the maximum sustainable yield, and the size and harvest rate that give it.

        It is the largest mean harvest that growth replaces, with covariates at their means.
        As a fixed quota it is not safe, so check any plan with `extinction_risk`.

        Parameters
        ----------
        $alpha

        Returns
        -------
        DataFrame
            The rows are ``yield`` in animals a year, ``size`` at the time of the count, and
            ``harvest_rate`` as a share of the population before the harvest. The columns are those
            of `derived`. An infinite end is an open interval, and ``attrs["notes"]`` has cautions.

        See Also
        --------
        plot_sustainable_yield : Draw the yield against size.
        """
        alpha = arguments.significance_level(alpha)
        fit = self._fit
        design = fit.design

        def compute() -> np.ndarray:
            """Return the table's numbers: a row for each of `surplus.ROWS`, in five columns."""
            # The intervals come from `yield_curves`, which are posterior draws of the growth curve.
            # They also span the curves at the ends of gamma's default interval.
            gamma = self._rows(["gamma"], alpha, "inversion")["gamma"]
            return surplus.table(
                design,
                fits=(fit.corrected, fit.raw),
                curves=fit.yield_curves,
                alpha=alpha,
                seed=self.seed,
                gammas=(gamma.lower, gamma.upper),
            )

        # The numbers are computed once for each level, and saved with the results. The table gets a
        # copy, so that a user who edits it cannot change them.
        values = self._record.remember(f"sustainable yield {alpha!r}", compute)
        # These are estimate, raw, std_err, lower and upper, which is the order of those columns.
        numeric_columns = [name for name in Row._fields if name != "method"]
        table = pd.DataFrame(values.copy(), index=list(surplus.ROWS), columns=numeric_columns)
        table["method"] = "posterior"
        # Each source gives zero or more texts. In order, they are on a harvest that hardly varied,
        # a given r1 that the counts reject, results saved by an old version, counts appended
        # without a refit, and how to read this table.
        table.attrs["notes"] = (
            *management.steady_harvest_warning(design),
            *notes.against_r1(design, fit.r1_pvalue),
            *self._record.cautions,
            *self._spec.cautions,
            *management.yield_notes(design, table),
        )
        return table

    def plot_sustainable_yield(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Plot the yield against the size that the harvest leaves, with the recorded harvests.

        Parameters
        ----------
        $alpha
        $ax

        $returns_figure
        """
        fit = self._fit
        table = self.sustainable_yield(alpha)
        name = self._spec.census.names[0]
        harvests, yields = surplus.by_size(fit.design, fit.corrected, fit.yield_curves, alpha, name)
        left = surplus.left_at_maximum(table, after_harvest=fit.design.after_harvest)
        peak = (left, table.loc["yield", "estimate"])
        return plot_yield(harvests, yields, peak, alpha, table.attrs["notes"], ax=ax)

    def plot_growth(self, *, ax: Axes | None = None) -> Figure:
        """Plot each year's growth against the size before it, with the fitted curve and its band.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        fit = self._fit
        # The band needs the test of regulation, so a fit without replicates has none.
        # That test sets the share of the band's curves that are flat, as for a random walk.
        unit_root_share = fit.unit_root_share if self.reps else None
        observed = tables.observed_growth(fit.design, fit.corrected, self._spec.census.names[0])
        fitted = tables.fitted_growth(
            fit.design, fit.corrected, observed.index, unit_root_share, self.seed
        )
        return growth.plot_growth(observed, fitted, self.params["K"], ax=ax)

    def plot_profile(self, *, ax: Axes | None = None) -> Figure:
        """Plot the profile likelihood of theta. A flat profile shows the ridge with r1.

        Parameters
        ----------
        $ax

        $returns_figure
        """
        if not self._spec.free["theta"]:
            raise ValueError("theta is fixed in this fit, so it has no profile to plot.")
        return growth.plot_profile(self.profile_theta(), CHI_SQUARE_95 / 2, ax=ax)

    def plot_distribution(self, curves: int = 8, *, ax: Axes | None = None) -> Figure:
        """Plot the quasi-stationary distribution, and that of `curves` replicates (figure 4).

        Parameters
        ----------
        curves : int, default 8
            The number of bootstrap replicates to draw beside the estimate.
        $ax

        $returns_figure
        """
        curves = arguments.whole_number("curves", curves, minimum=0, maximum=200)
        name = self._spec.census.names[0]
        densities_by_size = tables.densities(self._fit.design, self._record.estimates, name, curves)
        return growth.plot_distribution(densities_by_size, self.params["K"], ax=ax)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """Plot the series and fit, the residuals, growth against size, and the profile of theta.

        When theta is fixed, the last panel shows the profile that it would have.

        Parameters
        ----------
        $fig

        $returns_figure
        """
        counts = self._spec.observed().iloc[:, 0]
        residuals = self._spec.by_year(self._maximum.innovations)
        fig, lower_panels = plot_fit_and_residuals(
            counts, self.predict(), residuals, rows=2, fig=fig
        )
        growth_panel, profile_panel = lower_panels
        self.plot_growth(ax=growth_panel)
        thetas = None
        if not self._spec.free["theta"]:  # span the bounds, most densely near 0
            low, high = np.arcsinh(self.model.theta_bounds)
            thetas = np.union1d(np.sinh(np.linspace(low, high, 100)), self.params["theta"])
        growth.plot_profile(self.profile_theta(thetas), CHI_SQUARE_95 / 2, ax=profile_panel)
        return fig
