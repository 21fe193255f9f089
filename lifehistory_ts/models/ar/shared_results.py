"""What the results of the two autoregressions share."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from lifehistory_ts.census.error import log_error
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.graphics.inference import plot_obs_error
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import HypothesisTest
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.ar import life_history, notes, nulls, prediction, sensitivity
from lifehistory_ts.models.ar.bootstrap import equilibrium_and_error
from lifehistory_ts.models.ar.design import ARDesign
from lifehistory_ts.models.ar.figure import plot_fit
from lifehistory_ts.models.ar.simulator import ARSimulator
from lifehistory_ts.models.ar.walk import unregulated_futures
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.uncertainty import Monotone
from lifehistory_ts.models.base.unregulated import Futures, mix_futures, unregulated_share

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class AutoregressionResults(CensusResults):
    _census_error_advice = (
        "obs_error_sensitivity() shows how much error would undo the finding; obs_cv= allows for "
        "a known error."
    )

    def generator(self) -> ARGenerator:
        """The generator at the fitted parameters, with covariates at their means.

        It runs the true population, without census error. When the fit has no equilibrium, it
        starts from the mean count and drifts as the counts did.
        """
        design, theta = self._design, self._estimated_theta()
        strength = life_history.strength(theta[design.lags])
        level = theta[0] / strength if strength > 0 else 0.0
        return ARGenerator(
            theta[design.lags],
            mean=design.center + design.unit * level,
            sigma2=self._estimates.params[-1],
            log=design.log,
            drift=0.0 if strength > 0 else design.unit * theta[0],
        )

    def obs_error_sensitivity(self, cvs: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """Refit under each assumed census error, with this fit's replicates and seed.

        Parameters
        ----------
        cvs
            Coefficients of variation of the counts' error. By default they run from 0 to nearly
            the error that would explain all the variance.
        alpha
            The significance level of the intervals.

        Returns
        -------
        DataFrame
            By ``obs_cv``: the ``estimate``, ``lower`` and ``upper`` of the strength of regulation
            and the one-sided ``pvalue``. ``critical_cv``, the same in every row, is the least
            error at which the 5% test no longer finds regulation; 0 if it never did.
        """
        self._require_reps("The sensitivity to census error")
        return sensitivity.tabulate(self, cvs, alpha)

    def plot_obs_error_sensitivity(
        self, cvs: Any = None, *, alpha: float = 0.05, fig: Figure | None = None
    ) -> Figure:
        """Plot `obs_error_sensitivity`."""
        return plot_obs_error(self.obs_error_sensitivity(cvs, alpha=alpha), fig=fig)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, and the correlogram and spectrum of data and fit."""
        design = self._design
        error_variance = design.error_variance[design.used].mean() * design.unit**2
        counts = self._series_frame().iloc[:, 0]
        return plot_fit(counts, self.predict(), self.resid, self.generator(), error_variance, fig)

    @property
    def _design(self) -> ARDesign:
        return self.model._design

    @cached_property
    def _simulator(self) -> ARSimulator:
        return ARSimulator(self._design, self.reps, self.seed)

    def _estimated_theta(self) -> np.ndarray:
        if self._design.error_explains_all:
            raise ValueError(self._estimates.notes[0])
        return self._design.to_theta(self._estimates.params)

    def _fitted(self, params: np.ndarray) -> np.ndarray:
        return self.model.exog @ params[:-1]

    def _log_jacobian(self) -> float:
        return -float(self.model.endog.sum()) if self._design.log else 0.0

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        return {"b1": (self._strength, lambda value: 1 - value)} if self._design.order == 1 else {}

    def _derive(self, params: np.ndarray) -> dict[str, np.ndarray]:
        design = self._design
        theta = design.to_theta(params)
        strength = life_history.strength(theta[:, design.lags])
        K = self._design.as_counts(theta[:, 0] / strength)
        known = {f"b{i + 1}": column for i, column in enumerate(params[:, design.lags].T)}
        known |= {self._strength: strength, "K": np.where((strength > 0) & (K > 0), K, np.nan)}
        for name, (source, function) in self._monotone_functions().items():
            known.setdefault(name, function(known[source]))
        return known

    def _bounds(self, name: str) -> tuple[float, float]:
        if name == self._strength:
            return nulls.strength_bounds(self._design.order)
        if name == "b1" and self._design.order == 1:
            return -1.0, 1.0
        return (0.0 if name in ("K", "sigma2") else -np.inf), np.inf

    def _make_inversion(self, name: str) -> InvertibleTest | None:
        design, names = self._design, self.model._param_names
        if design.error_explains_all or name not in (self._strength, *names):
            return None
        if name == "sigma2":
            return nulls.variance_test(self._simulator, self._estimated_theta())
        if name == self._strength:
            return nulls.strength_test(self._simulator)
        weights, offset = design.scaling[names.index(name), :-1], design.shift[names.index(name)]
        return nulls.contrast_test(self._simulator, weights, offset, self._bounds(name))

    @cached_property
    def _paper_test(self) -> InvertibleTest:
        return nulls.paper_test(self._simulator, self._estimated_theta())

    def _simulated_interval(self, name: str, alpha: float, method: str) -> Interval:
        if self._design.error_explains_all:
            ends = self._bounds(name) if name in (self._strength, "K") else (np.nan, np.nan)
            return Interval(*ends, method)
        if name == "K":
            return self._equilibrium_interval(alpha, method, self._studentised_equilibrium)
        if method == "paper" and name == self._strength:
            return Interval(*self._paper_test.interval(alpha), "paper")
        if method == "paper":  # it gives coefficients only a standard error
            return self._interval(name, alpha, "wald")
        found = super()._simulated_interval(name, alpha, method)
        if method != "inversion" or not self._strays(name):
            return found
        lower, upper, _ = self._interval(name, alpha, "wald")
        return Interval(min(lower, found.lower), max(upper, found.upper), "envelope")

    def _strays(self, name: str) -> bool:
        """Whether a parameter's test rejects its estimate, as the stationary boundary can cause."""
        if not self._settings.bias_correct or name == self._strength:
            return False
        if name in self._monotone_functions() or (test := self._inversion(name)) is None:
            return False
        lower, upper = test.interval(0.05)
        return not lower <= self._point(name)[0] <= upper

    def _pvalue(self, name: str) -> float:
        pvalue = super()._pvalue(name)
        if not self._strays(name) or name == "sigma2":
            return pvalue
        estimate, _, std_err = self._point(name)
        return max(pvalue, float(2 * special.ndtr(-abs(estimate) / std_err)))

    def _studentised_equilibrium(self, alpha: float) -> np.ndarray:
        design = self._design
        level, std_err = map(float, equilibrium_and_error(design, design, design.raw))
        pivots = self._estimates.extra["equilibrium_pivots"]
        lower, upper, _ = intervals.studentised_interval(level, std_err, pivots, alpha)
        return self._design.as_counts(np.array([lower, upper]))

    def _test_regulation(self, method: str) -> HypothesisTest:
        statistic = pvalue = np.nan
        test = self._inversion(self._strength)
        if test is not None:
            test = self._paper_test if method == "paper" else test
            statistic = test.estimate if method == "paper" else test.statistics(0.0)[0]
            pvalue = test.pvalue_above(0.0)
        form = "raw" if method == "paper" else "studentised"
        return HypothesisTest(
            name="Test of density dependence",
            statistic=float(statistic),
            pvalue=pvalue,
            null=f"{self._strength} = 0: no regulation, whether or not the counts drift",
            alternative=f"{self._strength} > 0 (one-sided)",
            method=f"Monte Carlo test of the {form} {self._strength}",
            reps=self.reps,
            seed=self.seed,
            notes=self._estimates.notes if test is None else (),
        )

    @cached_property
    def _one_year_ahead(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of each fitted year given the earlier counts, at `params`."""
        design, theta = self._design, self._estimated_theta()
        if not design.has_error:
            return design.regressors @ theta[:-1], np.full(design.nobs, theta[-1])
        filtered = prediction.run_filter(design, theta[:, None], design.drivers, 0)
        rows = design.rows - design.order
        return filtered.predicted[rows, 0], filtered.variance[rows, 0]

    def _innovations(self) -> tuple[np.ndarray, int]:
        design = self._design
        if not design.has_error or design.error_explains_all:
            return super()._innovations()[0], design.order
        # Census error makes the least-squares residuals autocorrelated even when all is well.
        mean, variance = self._one_year_ahead
        surprises = (design.series - design.error_mean)[design.rows] - mean
        return surprises / np.sqrt(variance + design.error_variance[design.rows]), design.order

    def _predicted_counts(self) -> np.ndarray:
        return self._design.as_counts(*self._one_year_ahead)

    def _simulate_future(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        design, theta = self._design, self._estimated_theta()
        future = design.standard_covariates(covariates)
        draws = design.to_theta(self._path_params(rng))
        share = 0.0
        if self.reps and (test := self._inversion(self._strength)):
            lower, upper, _ = self._interval(self._strength)
            median = float(np.clip(test.median_unbiased(), lower, upper))
            own, pvalue = life_history.strength(draws[:, design.lags]), test.pvalue_above(0.0)
            matched = intervals.matched_strengths(own, lower, median, upper, pvalue)
            draws = prediction.with_strengths(design, draws, matched)
            share = unregulated_share(pvalue, self.reps, design.gain_on_logs())
        plausible = prediction.plausible(design, theta, draws, rng)
        paths = design.as_counts(prediction.future_paths(design, plausible, future, rng))
        mean = design.as_counts(*prediction.expected_future(design, theta, future))
        walk = partial(unregulated_futures, design, covariates, rng=rng)
        return mix_futures(Futures(mean, paths), walk, share, rng)

    def _simulate_counts(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        mean, paths = self._simulate_future(covariates, rng)
        cv = np.sqrt(np.mean(self._design.cv[self._design.used] ** 2))
        return mean, paths * np.exp(log_error(cv, rng.standard_normal(paths.shape)))

    def _assumes_exact_counts(self) -> bool:
        return not self._design.has_error

    def _model_notes(self) -> list[Note]:
        return notes.describe(self)

    def _facts(self) -> list[tuple[str, str]]:
        cv = self._design.cv[self.model._census.counted]
        error = f"CV {cv.min():.3g}" + (f" to {cv.max():.3g}" if np.ptp(cv) else "")
        return [
            (
                "Scale of the fit",
                "logarithms, so K is a geometric mean" if self._design.log else "counts",
            ),
            ("Census error", f"known, {error}" if cv.any() else "assumed absent"),
        ]
