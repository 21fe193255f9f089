"""The results of the theta-logistic model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import ThetaLogisticGenerator
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.graphics import canvas, growth
from lifehistory_ts.graphics.series import draw_counts, draw_residuals
from lifehistory_ts.inference.hypothesis import check_enough_reps
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.summary import Table, number
from lifehistory_ts.models.theta import figures, form, future, notes
from lifehistory_ts.models.theta.nulls import CHI_SQUARE_95
from lifehistory_ts.models.theta.uncertainty import ThetaUncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PROFILE_POINTS = 121
_FEWEST_PATHS, _MOST_PATHS = 4000, 10_000


class ThetaLogisticResults(ThetaUncertainty):
    """The fit of `ThetaLogistic`.

    The rows of `derived` are ``gamma`` (the yearly rate of return to K, eq. 3), ``return_time``
    (1 / gamma), ``sd_N`` (the standard deviation of the quasi-stationary distribution) and
    ``cv_N`` (sd_N / K). `llf`, `fittedvalues`, `resid` and `rsquared` concern the yearly changes
    in ln N, while `predict` and the forecasts are counts.
    """

    def generator(self) -> ThetaLogisticGenerator:
        """The generator at the fitted parameters, with covariates at their means.

        Unlike forecasts and `extinction_risk`, it follows the curve also above the largest count.
        """
        return self._generator_at(self._estimates.params)

    def _generator_at(self, params: np.ndarray) -> ThetaLogisticGenerator:
        if np.isnan(params).any():
            raise ValueError(
                "This fit has no finite K, so it has no generator and no quasi-stationary "
                "distribution. get_forecast() and extinction_risk() still work."
            )
        theta, r1, K = params[:3]
        return ThetaLogisticGenerator(
            theta=theta, r1=r1, K=K, env_variance=params[-1], dem_variance=self.model.dem_variance
        )

    @property
    def bootstrap_derived(self) -> pd.DataFrame:
        """The derived quantities, sd_N among them, for each row of `bootstrap_params`."""
        columns = {name: self._draws[name].copy() for name in self.model._derived_names}
        return pd.DataFrame(columns).rename_axis("replicate")

    def _bootstrap_table(self, what: str) -> pd.DataFrame:
        self._require_reps(what)
        return self.bootstrap_params.loc[:, self.model._free].join(self.bootstrap_derived)

    def sampling_correlations(self, *, method: str = "pearson") -> pd.DataFrame:
        """Correlations between the estimates across bootstrap replicates (the paper's figure 6).

        A strongly negative one between theta and r1 is the model's ridge. That ridge is curved,
        so ``method="spearman"`` shows it better. Each pair uses the replicates that define both.
        """
        arguments.one_of("method", method, ("pearson", "spearman"))
        table = self._bootstrap_table("A sampling correlation")
        table = table.where(np.isfinite(table))
        return (table / table.abs().max()).corr(method)  # scaled, since squares could overflow

    def relative_uncertainty(self) -> pd.Series:
        """The paper's (q97.5 - q2.5) / q50 of each bootstrap distribution, without its sign."""
        table = self._bootstrap_table("The relative uncertainty")
        low, middle, high = table.quantile([0.025, 0.5, 0.975], interpolation="nearest").to_numpy()
        with np.errstate(all="ignore"):
            values = (high - low) / np.abs(middle)
        return pd.Series(values, table.columns, name="relative_uncertainty")

    def profile_theta(self, thetas: Any = None) -> pd.Series:
        """The log-likelihood at each theta, with the other parameters at their best.

        By default the values span `theta_bounds` and include the raw estimate.
        """
        design = self._design
        if thetas is None:
            if design.held.theta is not None:
                raise ValueError("theta is fixed in this fit. Pass the thetas to profile over.")
            thetas = np.union1d(design.estimator.theta_grid(_PROFILE_POINTS), self._raw.curve.theta)
        thetas = arguments.real_array("thetas", thetas, ndim=1)
        fits = design.profile(design.held._replace(theta=thetas))
        return pd.Series(self._loglike_of(fits), pd.Index(thetas, name="theta"), name="llf")

    def extinction_risk(
        self, horizon: int, threshold: float = 1, *, exog: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The probability that the population has fallen below `threshold`, by calendar year.

        Parameters
        ----------
        horizon
            Years after the last census, from whose count all paths start.
        threshold
            The size that counts as extinction, in individuals or pairs.
        exog
            The covariates of those years, as in `get_forecast`.
        alpha
            The significance level of the interval.

        Returns
        -------
        DataFrame
            ``probability`` is over 1,000 sets of parameters that the counts leave plausible,
            among them unregulated ones as far as regulation is in doubt. ``lower`` and ``upper``
            are percentiles of those sets' own risks, each from 200 paths, widened if need be to
            hold ``probability``. ``attrs["notes"]`` has any cautions.
        """
        alpha = arguments.significance_level(alpha)
        horizon = arguments.whole_number("horizon", horizon, maximum=2000)
        last = float(self.model._census.counts[-1, 0])
        hint = "It is a population size, no larger than the last count."
        threshold = arguments.real_number(
            "threshold", threshold, at_least=1, at_most=last, hint=hint
        )
        years, covariates, cautions = self._future(horizon, exog)
        check_enough_reps(self.reps or future.RISK_DRAWS, alpha)
        drivers, rng = self._design.standard_covariates(covariates), stream(self.seed, "extinction")
        with np.errstate(all="ignore"):
            risk = future.extinction_risk(
                self._design, drivers, threshold, self._unregulated_share, rng
            )
        mean = risk.by_draw.mean(axis=1)
        lower, upper = np.quantile(risk.by_draw, [alpha / 2, 1 - alpha / 2], axis=1)
        table = pd.DataFrame(
            {
                "probability": mean,
                "lower": np.minimum(lower, mean),
                "upper": np.maximum(upper, mean),
            },
            index=year_index(years),
        )
        cautions += notes.risk_cautions(risk, upper[-1])
        table.attrs.update(threshold=threshold, notes=tuple(cautions))
        return table

    def plot_growth(self, *, ax: Axes | None = None) -> Figure:
        """Each year's growth against the size before it, with the fitted curve and its band."""
        return growth.plot_growth(*figures.growth_tables(self), ax=ax)

    def plot_profile(self, *, ax: Axes | None = None) -> Figure:
        """The profile likelihood of theta. A flat one is the ridge."""
        if self._is_fixed("theta"):
            raise ValueError("theta is fixed in this fit, so it has no profile to plot.")
        return growth.plot_profile(self.profile_theta(), CHI_SQUARE_95 / 2, ax=ax)

    def plot_distribution(self, curves: int = 8, *, ax: Axes | None = None) -> Figure:
        """The quasi-stationary distribution, and that of `curves` replicates (figure 4)."""
        curves = arguments.whole_number("curves", curves, minimum=0, maximum=200)
        return growth.plot_distribution(figures.densities(self, curves), self.params["K"], ax=ax)

    def plot_extinction_risk(
        self,
        horizon: int = 50,
        threshold: float = 1,
        *,
        exog: Any = None,
        alpha: float = 0.05,
        ax: Axes | None = None,
    ) -> Figure:
        """Plot `extinction_risk`."""
        table = self.extinction_risk(horizon, threshold, exog=exog, alpha=alpha)
        return growth.plot_risk(table, alpha, ax=ax)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, growth against size, and the profile of theta.

        When theta is fixed, the last panel shows the profile that it would have.
        """
        fig, (series, residuals, curve, profile) = canvas.panels(fig, 2, 2)
        draw_counts(series, self._series_frame().iloc[:, 0], self.predict())
        series.set_title("Series and fit")
        draw_residuals(residuals, self._by_year(self._innovations()[0]))
        self.plot_growth(ax=curve)
        thetas = figures.thetas_around_fixed(self) if self._is_fixed("theta") else None
        growth.plot_profile(self.profile_theta(thetas), CHI_SQUARE_95 / 2, ax=profile)
        return fig

    def _predicted_counts(self) -> np.ndarray:
        design, fit = self._design, self._fit
        forcing = design.drivers @ fit.effects
        return theta_kernel.expected_count(fit.curve, design.dem_variance, design.before, forcing)

    def _simulate_future(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        drivers = self._design.standard_covariates(covariates)
        count = int(np.clip(self.reps, _FEWEST_PATHS, _MOST_PATHS))
        share = self._unregulated_share
        return future.forecast(self._design, self._fit, drivers, share, count, self.seed)

    def _model_notes(self) -> list[Note]:
        return notes.describe(self)

    def _verdict(self, alpha: float) -> str:
        return f"{super()._verdict(alpha)} {form.verdict(self, alpha)}".rstrip()

    def _further_tables(self, alpha: float) -> list[Table]:
        if not self.reps:
            return []
        names = [name for name in ("theta", "r1", "K", "env_variance") if not self._is_fixed(name)]
        shown = [*names, "gamma", "sd_N"]

        def compute() -> np.ndarray:
            correlations = self.sampling_correlations(method="spearman").loc[shown, names]
            return np.column_stack([self.relative_uncertainty()[shown], correlations])

        values = self._remember("bootstrap table", compute)
        cells = pd.DataFrame(values, shown, ["relative uncertainty", *names]).map(
            lambda value: f"{value:.2f}" if abs(value) < 1000 else number(value, 2)
        )
        return [Table.from_frame("Bootstrap: relative uncertainty and rank correlations", cells)]

    def _facts(self) -> list[tuple[str, str]]:
        model = self.model
        fixed = ", ".join(f"{name} = {value:g}" for name, value in model.fixed.items())
        bounds = "{:g} to {:g}".format(*model.theta_bounds)
        return [
            ("Scale of the fit", "yearly changes in ln N"),
            ("Demographic variance", f"{model.dem_variance:g}, as exact"),
            *([("Fixed", fixed)] if fixed else []),
            *([] if self._is_fixed("theta") else [("Bounds on theta", bounds)]),
        ]
