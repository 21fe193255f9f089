"""The results of the theta-logistic model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.graphics import growth
from lifehistory_ts.graphics.harvest import plot_yield
from lifehistory_ts.graphics.series import plot_fit_and_residuals
from lifehistory_ts.inference.quantities import Row
from lifehistory_ts.models.base import forecast, risk, sensitivity
from lifehistory_ts.models.base.forecast import Forecast, LabelledRequest
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.theta import management, notes, surplus, tables
from lifehistory_ts.models.theta.fit import ThetaFit
from lifehistory_ts.models.theta.inference import CHI_SQUARE_95

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class ThetaLogisticResults(CensusResults[ThetaFit]):
    """The fit of `ThetaLogistic`.

    The rows of `derived` are ``gamma`` (the yearly rate of return to K, eq. 3), ``return_time``
    (1 / gamma), ``sd_N`` (the standard deviation of the quasi-stationary distribution) and
    ``cv_N`` (sd_N / K). `llf`, `fittedvalues`, `resid` and `rsquared` concern the yearly changes
    in ln N, while `predict` and the forecasts are counts.

    Unlike forecasts and `extinction_risk`, its `generator` follows the curve also above the largest
    count. It has no harvest and no census error until its `simulate` is given them.
    """

    obs_error_sensitivity = sensitivity.obs_error_sensitivity
    plot_obs_error_sensitivity = sensitivity.plot_obs_error_sensitivity

    @property
    def bootstrap_derived(self) -> pd.DataFrame:
        """The derived quantities, sd_N among them, for each row of `bootstrap_params`."""
        table = self._fit.bootstrap_table()[list(self._spec.derived_names)]
        return table.rename_axis("replicate")

    def sampling_correlations(self, *, method: str = "pearson") -> pd.DataFrame:
        """Correlations between the estimates across bootstrap replicates (the paper's figure 6).

        A strongly negative one between theta and r1 is the model's ridge. That ridge is curved,
        so ``method="spearman"`` shows it better. Each pair uses the replicates that define both.
        """
        arguments.one_of("method", method, ("pearson", "spearman"))
        self._record.settings.require_reps("A sampling correlation")
        return tables.correlations(self._fit.bootstrap_table(), method)

    def relative_uncertainty(self) -> pd.Series:
        """The paper's (q97.5 - q2.5) / q50 of each bootstrap distribution, without its sign."""
        self._record.settings.require_reps("The relative uncertainty")
        return tables.relative_uncertainty(self._fit.bootstrap_table())

    def profile_theta(self, thetas: Any = None) -> pd.Series:
        """The log-likelihood at each theta, with the other parameters at their best.

        By default the values span `theta_bounds` and include the raw estimate.
        """
        if thetas is not None:
            thetas = arguments.real_array("thetas", thetas, ndim=1)
        elif not self._spec.free["theta"]:
            raise ValueError("theta is fixed in this fit. Pass the thetas to profile over.")
        return notes.profile(self._fit.design, self._fit.raw, thetas)

    def get_forecast(
        self,
        steps: int = 1,
        *,
        exog: Any = None,
        census_error: bool = False,
        initial: Any = None,
        harvest: Any = None,
        harvest_rate: Any = None,
    ) -> Forecast:
        """A forecast of the counts, each before that year's harvest, under a plan.

        Plans on one fit share their random numbers. A harvest that leaves less than one animal
        ends the path. Without a plan, the fitted years' mean share is removed and nothing is
        released. The forecast's `notes` say what was assumed.

        Parameters
        ----------
        steps, exog, census_error, initial
            As for every model.
        harvest
            Animals to remove after each count, and negative for releases: one number, a list in
            order, or a Series by year. It begins after the last count, or a year later if the
            fit's own `harvest` has a value for the last year. A Series can overrule that value.
        harvest_rate
            Instead, the share of the population to remove, from 0 to 1.
        """
        steps = arguments.whole_number("steps", steps)
        labelled = self._request(steps, exog, initial, census_error, harvest, harvest_rate)
        return forecast.simulate(self._spec, self._fit, labelled)

    def _request(
        self,
        steps: int | None,
        exog: Any,
        initial: Any = None,
        census_error: bool = False,
        harvest: Any = None,
        harvest_rate: Any = None,
    ) -> LabelledRequest:
        labelled = super()._request(steps, exog, initial, census_error)
        if steps is None:
            return labelled
        doubts = notes.against_r1(self._fit.design, self._fit.r1_pvalue)
        labelled = labelled._replace(notes=(*doubts, *labelled.notes))
        return management.planned(self._spec, self._fit.design, labelled, harvest, harvest_rate)

    def extinction_risk(
        self,
        horizon: int,
        threshold: float = 1,
        *,
        exog: Any = None,
        alpha: float = 0.05,
        initial: Any = None,
        harvest: Any = None,
        harvest_rate: Any = None,
    ) -> pd.DataFrame:
        """The probability that the population has fallen below `threshold`, under a plan.

        The table is as for every model, and the plan as in `get_forecast`. The threshold, of at
        least one individual, applies at each census, before that year's harvest.
        """
        labelled = self._request(
            risk.checked_horizon(horizon), exog, initial, False, harvest, harvest_rate
        )
        arguments.real_number("threshold", threshold, at_least=1, hint="It is a population size.")
        return risk.table(self._spec, self._fit, labelled, threshold, alpha, self.reps)

    def sustainable_yield(self, alpha: float = 0.05) -> pd.DataFrame:
        """The maximum sustainable yield, and the size and harvest rate that give it."""
        fit, design, alpha = self._fit, self._fit.design, arguments.significance_level(alpha)

        def compute() -> np.ndarray:
            is_open = not self._rows(["gamma"], alpha, "inversion")["gamma"].lower > 0
            fits = fit.corrected, fit.raw
            return surplus.table(design, fits, fit.yield_curves, alpha, self.seed, is_open)

        values = self._record.remember(f"sustainable yield {alpha!r}", compute)
        table = pd.DataFrame(values.copy(), list(surplus.ROWS), list(Row._fields[:-1]))
        table["method"] = "posterior"
        table.attrs["notes"] = (
            *management.too_hopeful(design),
            *notes.against_r1(design, fit.r1_pvalue),
            *self._record.cautions,
            *self._spec.cautions,
            *management.yield_notes(design, table),
        )
        return table

    def plot_sustainable_yield(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The yield against the size that the harvest leaves, with the recorded harvests."""
        fit, table = self._fit, self.sustainable_yield(alpha)
        name = self._spec.census.names[0]
        frames = surplus.by_size(fit.design, fit.corrected, fit.yield_curves, alpha, name)
        most, size, _ = table["estimate"]
        peak = size - most * (not fit.design.after_harvest), most
        return plot_yield(*frames, peak, alpha, table.attrs["notes"], ax=ax)

    def plot_growth(self, *, ax: Axes | None = None) -> Figure:
        """Each year's growth against the size before it, with the fitted curve and its band."""
        fit, name = self._fit, self._spec.census.names[0]
        share = fit.unit_root_share if self.reps else None
        frames = tables.growth(fit.design, fit.corrected, name, share, self.seed)
        return growth.plot_growth(*frames, self.params["K"], ax=ax)

    def plot_profile(self, *, ax: Axes | None = None) -> Figure:
        """The profile likelihood of theta. A flat one is the ridge."""
        if not self._spec.free["theta"]:
            raise ValueError("theta is fixed in this fit, so it has no profile to plot.")
        return growth.plot_profile(self.profile_theta(), CHI_SQUARE_95 / 2, ax=ax)

    def plot_distribution(self, curves: int = 8, *, ax: Axes | None = None) -> Figure:
        """The quasi-stationary distribution, and that of `curves` replicates (figure 4)."""
        curves = arguments.whole_number("curves", curves, minimum=0, maximum=200)
        name = self._spec.census.names[0]
        densities_by_size = tables.densities(self._fit.design, self._record.estimates, name, curves)
        return growth.plot_distribution(densities_by_size, self.params["K"], ax=ax)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, growth against size, and the profile of theta.

        When theta is fixed, the last panel shows the profile that it would have.
        """
        counts, residuals = (
            self._spec.observed().iloc[:, 0],
            self._spec.by_year(self._maximum.innovations),
        )
        fig, (curve, profile) = plot_fit_and_residuals(
            counts, self.predict(), residuals, 2, fig=fig
        )
        self.plot_growth(ax=curve)
        thetas = None
        if not self._spec.free["theta"]:
            low, high = np.arcsinh(self.model.theta_bounds)
            thetas = np.union1d(np.sinh(np.linspace(low, high, 100)), self.params["theta"])
        growth.plot_profile(self.profile_theta(thetas), CHI_SQUARE_95 / 2, ax=profile)
        return fig
