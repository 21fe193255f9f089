"""The results of the state-space autoregression."""

from __future__ import annotations

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.years import year_index
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.graphics.smoothed import plot_smoothed
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import HypothesisTest, two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.ar import life_history
from lifehistory_ts.models.ar.figure import plot_fit
from lifehistory_ts.models.ar.nulls import strength_bounds
from lifehistory_ts.models.base.notes import Note
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.summary import Table, pvalue_text
from lifehistory_ts.models.base.uncertainty import Monotone
from lifehistory_ts.models.base.unregulated import Futures, mix_futures, unregulated_share
from lifehistory_ts.models.statespace import kalman, notes, prediction
from lifehistory_ts.models.statespace.design import Fit, StateSpaceDesign
from lifehistory_ts.models.statespace.plausible import plausible_fits
from lifehistory_ts.models.statespace.ratio_test import RatioTest, null_fit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class StateSpaceARResults(CensusResults):
    """The fit of `StateSpaceAR`.

    The rows of `derived` are those of `StageStructuredARResults`. `params` is the maximum of the
    likelihood, with no bias correction. Forecasts are of the true population, not of its counts.

    The interval for ``mu_D`` inverts a simulated likelihood-ratio test. Those marked ``envelope``
    span both the bootstrap's interval and that of parameters drawn by their likelihood.
    """

    _strength = "mu_D"
    _interval_methods = ("inversion", "percentile", "wald")
    _test_methods = ("inversion",)
    _census_error_advice = "Leave obs_variance out to estimate the error."

    @property
    def df_model(self) -> int:
        """The parameters, and a free start if there is one."""
        return super().df_model + self._design.free_start

    def generator(self) -> ARGenerator:
        """The true population at the fitted parameters, with covariates at their means.

        For counts like the data's, pass ``obs_cv=sqrt(exp(obs_variance) - 1)`` to its `simulate`.
        """
        self._require_signal()
        design, params = self._design, self._estimates.params
        mean = design.log_equilibrium(params[None])[0] if self._has_equilibrium else design.center
        return ARGenerator(params[design.lags], mean=mean, sigma2=params[-2], log=True)

    def modes(self) -> pd.DataFrame:
        """The best fit, and each rival whose log-likelihood is within 2 of it.

        The rivals are other local maxima, and the best fit without census error. The columns are
        the parameters, ``mu_D`` and the log-likelihood ``llf``.
        """
        self._require_signal()
        design, modes = self._design, self._modes
        count = modes.linear.shape[1]
        labels = ["best", *(f"rival {number}" for number in range(1, count))]
        table = pd.DataFrame(design.to_params(modes), labels, list(self.model._param_names))
        table["mu_D"] = modes.process.strength
        llf = [kalman.loglike(design, modes.take(np.array([i]))) for i in range(count)]
        table.insert(table.shape[1], "llf", llf, allow_duplicates=True)
        return table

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
        alpha = arguments.significance_level(alpha)

        def compute() -> np.ndarray:
            middle = kalman.smoothed(self._design, self._best).mean
            lower = prediction.mixture_quantile(self._smoothed_mixture, alpha / 2)
            upper = prediction.mixture_quantile(self._smoothed_mixture, 1 - alpha / 2)
            ends = np.minimum(lower, middle), np.maximum(upper, middle)
            return self._as_counts(np.column_stack([middle, *ends]))

        self._require_signal()
        census = self.model._census
        values = np.hstack([census.counts, self._remember(f"smoothed {alpha!r}", compute)])
        return pd.DataFrame(
            values, year_index(census.years), ["count", "estimate", "lower", "upper"]
        )

    def plot_smoothed(self, *, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """The counts, and the true population with its band, as `smoothed` gives them."""
        return plot_smoothed(self.smoothed(alpha), self.model._census.names[0], alpha, ax=ax)

    def plot_diagnostics(self, *, fig: Figure | None = None) -> Figure:
        """The series and fit, the residuals, and the correlogram and spectrum of data and fit."""
        counts, error = self._series_frame().iloc[:, 0], self._estimates.params[-1]
        process, residuals = self.generator(), self._by_year(self._innovations()[0])
        return plot_fit(counts, self.predict(), residuals, process, error, fig)

    @property
    def _design(self) -> StateSpaceDesign:
        return self.model._design

    @property
    def _no_signal(self) -> bool:
        return "no_signal" in self._estimates.extra

    def _require_signal(self) -> None:
        if self._no_signal:
            raise ValueError(self._estimates.notes[0])

    @cached_property
    def _modes(self) -> Fit:
        return Fit.from_array(self._estimates.extra["modes"], self._design.order)

    @cached_property
    def _best(self) -> Fit:
        return self._modes.take(np.array([0]))

    @property
    def _has_equilibrium(self) -> bool:
        return not self._best.process.has_unit_root[0]

    @cached_property
    def _plausible_fits(self) -> Fit:
        rng = stream(self.seed, "plausible parameters")
        return plausible_fits(self.model._whole, self._estimates.extra["angles"], self.reps, rng)

    def _plausible_values(self, name: str) -> np.ndarray:
        return self.model._whole.to_params(self._plausible_fits)[
            :, self.model._param_names.index(name)
        ]

    @cached_property
    def _smoothed_mixture(self) -> kalman.Moments:
        return prediction.smoothed_mixture(self.model._whole, self._plausible_fits)

    @cached_property
    def _one_year_ahead(self) -> kalman.Moments:
        found, rows = kalman.predicted(self._design, self._best), self.model._rows
        return kalman.Moments(found.mean[rows], found.variance[rows])

    def _as_counts(self, values: np.ndarray, variance: Any = 0.0) -> np.ndarray:
        """From standard units. With the `variance` of the logarithm, the expected count."""
        design = self._design
        with np.errstate(over="ignore"):
            return np.exp(design.center + design.unit * values + variance * design.unit**2 / 2)

    def _maximum_loglike(self) -> float:
        return kalman.loglike(self._design, self._best)

    def _log_jacobian(self) -> float:
        return -float(self.model.endog.sum())

    def _fitted(self, params: np.ndarray) -> np.ndarray:
        """Only ever asked for at the maximum, which `_best` holds without rounding."""
        return self._design.center + self._design.unit * self._one_year_ahead.mean

    def _innovations(self) -> tuple[np.ndarray, int]:
        design, ahead, rows = self._design, self._one_year_ahead, self.model._rows
        variance = ahead.variance + design.error_pattern[rows] * self._best.process.error
        fitted_lags = design.order + (design.known_error is None)
        return (design.series[rows] - ahead.mean) / np.sqrt(variance), fitted_lags

    def _predicted_counts(self) -> np.ndarray:
        self._require_signal()
        return self._as_counts(self._one_year_ahead.mean, self._one_year_ahead.variance)

    def _simulate_counts(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._simulate_future(covariates, rng, census_error=True)

    def _simulate_future(
        self, covariates: np.ndarray, rng: np.random.Generator, census_error: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        self._require_signal()
        future = self._design.standard_covariates(covariates)

        def expected(design: StateSpaceDesign, best: Fit) -> np.ndarray:
            found = prediction.expected_future(design, best, future)
            return self._as_counts(found.mean, found.variance + census_error * best.process.error)

        run = partial(prediction.future_paths, future=future, rng=rng, census_error=census_error)
        paths = self._as_counts(run(self.model._whole, self._plausible_fits))
        fitted = Futures(expected(self._design, self._best), paths)
        if not self.reps:
            return fitted

        def walk(count: int) -> Futures:
            design = self.model._drifting
            paths = self._as_counts(run(design, self._plausible_walks, count=count))
            return Futures(expected(design, null_fit(design, design.series[:, None], 0.0)), paths)

        share = unregulated_share(self.test_density_dependence().pvalue, self.reps)
        return mix_futures(fitted, walk, share, rng)

    @cached_property
    def _plausible_walks(self) -> Fit:
        rng = stream(self.seed, "plausible walks")
        return plausible_fits(self.model._drifting, None, self.reps, rng)

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        quantities = life_history.stage_quantities(self.model.maturity, self.model.adult_survival)
        if self.model.maturity == 1:
            quantities["b1"] = lambda mu_D: 1 - mu_D
        return {name: ("mu_D", function) for name, function in quantities.items()}

    def _derive(self, params: np.ndarray) -> dict[str, np.ndarray]:
        strength = life_history.strength(params[:, self._design.lags])
        K = np.exp(self._design.log_equilibrium(params))
        defined = (strength > 0) & (K > 0) & np.isfinite(K) & self._has_equilibrium
        follows = {
            name: function(strength) for name, (_, function) in self._monotone_functions().items()
        }
        return {"mu_D": strength, "K": np.where(defined, K, np.nan), **follows}

    def _bounds(self, name: str) -> tuple[float, float]:
        if name == "mu_D":
            return strength_bounds(self._design.order)
        return (0.0 if name in ("K", "sigma2", "obs_variance") else -np.inf), np.inf

    def _make_inversion(self, name: str) -> InvertibleTest | None:
        if name != "mu_D" or self._no_signal:
            return None
        return RatioTest(self.model._whole, self._settings, self._point("mu_D")[0])

    def _simulated_interval(self, name: str, alpha: float, method: str) -> Interval:
        if self._no_signal and name in ("mu_D", "K"):
            return Interval(*self._bounds(name), method)
        if name == "K":
            return self._equilibrium_interval(alpha, method, self._studentised_equilibrium)
        found = super()._simulated_interval(name, alpha, method)
        if method != "inversion" or name == "mu_D" or self._no_signal:
            return found
        lower, upper, _ = intervals.percentile_interval(self._plausible_values(name), alpha)
        return Interval(min(lower, found.lower), max(upper, found.upper), "envelope")

    def _studentised_equilibrium(self, alpha: float) -> np.ndarray:
        estimate, extra = self._point("K")[0], self._estimates.extra
        lower, upper, _ = intervals.studentised_interval(
            np.log(estimate), extra["equilibrium_std_err"], extra["equilibrium_pivots"], alpha
        )
        with np.errstate(over="ignore"):
            return np.exp([lower, upper])

    def _pvalue(self, name: str) -> float:
        if not self.reps or self._no_signal or self._is_fixed(name):
            return super()._pvalue(name)
        if name in self._monotone_functions() and isinstance(
            test := self._inversion("mu_D"), RatioTest
        ):
            return test.spanning_pvalue(1.0)  # b1 = 0 at maturity 1
        return max(super()._pvalue(name), two_sided_pvalue(0.0, self._plausible_values(name)))

    def _test_regulation(self, method: str) -> HypothesisTest:
        test = self._inversion("mu_D")
        return HypothesisTest(
            name="Test of density dependence",
            statistic=np.nan if test is None else test.statistics(0.0)[0] ** 2,
            pvalue=np.nan if test is None else test.pvalue_above(0.0),
            null="mu_D = 0: no regulation, whether or not the counts drift",
            alternative="mu_D > 0 (one-sided)",
            method="Monte Carlo likelihood-ratio test on the differences between log counts",
            reps=self.reps,
            seed=self.seed,
            notes=self._estimates.notes if test is None else (),
        )

    def _verdict(self, alpha: float) -> str:
        cannot_tell = "The data cannot tell whether the population is regulated"
        if self._no_signal:
            return f"{cannot_tell}. See the notes."
        if self.reps and not self._is_regulated:
            lower, upper = self._bounds("mu_D")
            if self._interval("mu_D", alpha)[:2] == (lower, upper):
                return (
                    f"{cannot_tell} (one-sided Monte Carlo test at 5%, p = "
                    f"{pvalue_text(self.test_density_dependence().pvalue)}): the "
                    f"{100 * (1 - alpha):g}% interval for mu_D is its whole range, 0 to {upper:g}."
                )
        return super()._verdict(alpha)

    def _assumes_exact_counts(self) -> bool:
        return self._design.known_error == 0

    def _compute_defaults(self) -> None:
        super()._compute_defaults()
        if not self._no_signal:
            self.smoothed()

    def _model_notes(self) -> list[Note]:
        return notes.describe(self)

    def _further_tables(self, alpha: float) -> list[Table]:
        if self._no_signal or len(modes := self.modes()) == 1:
            return []
        shown = modes.iloc[:, -4:].set_axis(
            ["sigma2", "obs_variance", "mu_D", "log-likelihood"], axis=1
        )
        return [Table.from_frame("Rival fits", shown)]

    def _facts(self) -> list[tuple[str, str]]:
        design = self._design
        cv = np.sqrt(np.expm1(self._estimates.params[-1] * design.error_pattern[design.seen]))
        error = f"CV {cv.min():.3g}" + (f" to {cv.max():.3g}" if np.ptp(cv) else "")
        return [
            *life_history.stage_facts(self.model.maturity, self.model.adult_survival),
            ("Scale of the fit", "logarithms, so K is a geometric mean"),
            ("Start", "free, far from equilibrium" if self.model.free_start else "stationary"),
            ("Census error", f"{'estimated' if design.known_error is None else 'known'}, {error}"),
        ]
