"""The estimates, intervals, test and forecasts of a vector autoregression."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import HypothesisTest, two_sided_pvalue, upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.uncertainty import Monotone, return_time
from lifehistory_ts.models.base.unregulated import Futures, mix_futures, unregulated_share
from lifehistory_ts.models.var import estimator, nulls, prediction, quantities
from lifehistory_ts.models.var.checks import TOTAL
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.estimator import BatchFit
from lifehistory_ts.models.var.roots import move_keeping_order
from lifehistory_ts.models.var.simulator import VARSimulator, process_at
from lifehistory_ts.models.var.walk import Walk

_NEARLY_ONE = 1 - 1e-4  # stands in for a unit root, where eq. 12 has a finite limit
_MOST_VALUES = 50_000_000  # in a forecast's paths; it leaves 1,000 paths for the largest job


class VARUncertainty(CensusResults):
    _strength = "gamma"
    _heavy_tailed = ("K", "return_time", *quantities.NOISE_BASED)
    _census_error_advice = (
        "That includes animals put in the wrong class. If the counts are estimates, check the "
        "adults with StageStructuredAR and obs_cv=, or with StateSpaceAR."
    )

    @property
    def df_model(self) -> int:
        """The coefficients and the distinct entries of the noise covariance."""
        classes = self._design.classes
        return super().df_model + classes * (classes + 1) // 2

    @property
    def aicc(self) -> float:
        """`aic` with the small-sample correction for a multivariate regression."""
        spare = self._design.df_resid - self._design.classes - 1
        return self._criterion("aicc", 2 * self.df_model * self.nobs / spare)

    @property
    def _design(self) -> VARDesign:
        return self.model._design

    @cached_property
    def _simulator(self) -> VARSimulator:
        return VARSimulator(self._design, self.reps, self.seed)

    @cached_property
    def _gamma_test(self) -> InvertibleTest:
        return nulls.gamma_test(self._simulator)

    @cached_property
    def _theta(self) -> np.ndarray:
        """The coefficients of `params`."""
        return self._design.to_theta(self._estimates.params)

    @property
    def _median_gamma(self) -> float:
        """The 50% point of the inverted test, but no further above the raw gamma than its bias.

        With many classes for the years, noise alone makes large roots. The p-value then hardly
        changes as gamma rises, and its 50% point could lie almost anywhere.
        """

        def compute() -> float:
            test = self._gamma_test
            bias = 1 - np.median(np.abs(self._paper_roots[:, 0])) - test.estimate
            cap = float(np.clip(test.estimate - min(bias, 0.0), *nulls.BOUNDS))
            middle = cap if test.pvalue_above(cap) < 0.5 else min(cap, test.median_unbiased())
            return float(np.clip(middle, *self._interval("gamma")[:2]))

        return self._remember("median gamma", compute)

    @property
    def _process_theta(self) -> np.ndarray:
        """The coefficients of `generator`: those of `params`, moved to the reported gamma."""
        design = self._design

        def move() -> np.ndarray:
            if not self._settings.bias_correct:
                return self._estimates.params
            metric, modulus = nulls.sampling_metric(design), 1 - self._median_gamma
            matrix = move_keeping_order(design.matrix(self._theta), metric, modulus)
            theta = design.assemble(design.level_for(matrix), self._theta[design.effects], matrix)
            return design.to_params(theta)

        return design.to_theta(self._remember("process", move))

    def _noise_cov(self, *, unbiased: bool) -> np.ndarray:
        design = self._design
        return design.noise_cov * (1.0 if unbiased else design.df_resid / design.nobs)

    @property
    def _process_cov(self) -> np.ndarray:
        return self._noise_cov(unbiased=self._settings.bias_correct)

    @cached_property
    def _replicates(self) -> BatchFit:
        """The fits behind `bootstrap_params`, with the covariances that are too large to save."""
        unbiased = self._settings.bias_correct
        process = process_at(self._design, self._theta, unbiased_noise=unbiased)
        return self._simulator.whole_fit(process)

    @cached_property
    def _paper_replicates(self) -> BatchFit:
        """The published bootstrap: from the raw fit, with its residuals as they are."""
        if not self._settings.bias_correct:
            return self._replicates
        process = process_at(self._design, self._design.raw, unbiased_noise=False)
        return self._simulator.whole_fit(process)

    @cached_property
    def _paper_roots(self) -> np.ndarray:
        """(replicates, classes), in order, for the replicates that could be fitted."""
        design, is_own = self._design, not self._settings.bias_correct
        theta = design.to_theta(self._estimates.bootstrap) if is_own else self._paper_replicates[0]
        roots = var_kernel.all_roots(design.matrix(theta))
        roots = roots[~np.isnan(roots[:, 0])]
        return np.take_along_axis(roots, var_kernel.root_order(roots), axis=1)

    def _fitted(self, params: np.ndarray) -> np.ndarray:
        return self.model._predictions(params)

    def _derive(self, params: np.ndarray) -> dict[str, np.ndarray]:
        theta = self._design.to_theta(params)
        return quantities.derive(self._design, theta, self._noise_cov(unbiased=False))

    def _derive_each(self, theta: np.ndarray, covs: np.ndarray) -> dict[str, np.ndarray]:
        """For replicates. An unstable one counts as an infinite `sd_N`, rather than not at all."""
        params = self._design.to_params(theta)
        with np.errstate(all="ignore"):
            derived = quantities.derive(self._design, theta, covs)
        derived["sd_N"][derived["gamma"] <= 0] = np.inf
        return {**dict(zip(self.model._param_names, params.T, strict=True)), **derived}

    @cached_property
    def _at_estimates(self) -> dict[str, np.ndarray]:
        design, estimates = self._design, self._estimates
        theta = np.array([self._process_theta, design.to_theta(estimates.params_raw)])
        covs = np.array([self._process_cov, self._noise_cov(unbiased=False)])
        params = np.array([estimates.params, estimates.params_raw])
        by_name = dict(zip(self.model._param_names, params.T, strict=True))
        return {**by_name, **quantities.derive(design, theta, covs)}

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        design = self._design
        share = 1.0 if self._settings.bias_correct else design.df_resid / design.nobs
        covs = share * self._replicates.noise_cov
        return self._derive_each(design.to_theta(self._param_draws), covs)

    @cached_property
    def _paper_draws(self) -> dict[str, np.ndarray]:
        design, fits = self._design, self._paper_replicates
        return self._derive_each(fits.theta, fits.noise_cov * design.df_resid / design.nobs)

    @cached_property
    def _plausible(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, noise covariances and gammas that could have produced these counts.

        They are the replicates, centred on the fit. Their own gammas are biased, so each takes
        the value of the same rank in the inverted test, and its matrix is scaled towards that.
        """
        design, fits = self._design, self._replicates
        fitted = np.isfinite(fits.theta).all(axis=(1, 2))
        theta = fits.theta[fitted] - fits.theta[fitted].mean(axis=0) + self._process_theta
        radii = var_kernel.spectral_radius(design.matrix(theta))
        lower, upper, _ = self._interval("gamma")
        pvalue = self.test_density_dependence().pvalue
        matched = intervals.matched_strengths(-radii, lower, self._median_gamma, upper, pvalue)
        gammas = np.minimum(matched, 1)
        # A far larger gamma means smaller roots, not smaller entries: the data fix those well.
        moduli = np.maximum(1 - gammas, np.minimum(radii, 1 - self._median_gamma))
        theta[:, design.lags] *= (np.minimum(moduli, _NEARLY_ONE) / radii)[:, None, None]
        # Noise that is estimated too small by some factor means a truth that is larger by it.
        weights = design.mixing.sum(axis=0)
        shares = (fits.noise_cov[fitted] @ weights @ weights) / (
            self._process_cov @ weights @ weights
        )
        return theta, design.noise_cov / np.maximum(shares, 0.05)[:, None, None], gammas

    @cached_property
    def _noise_draws(self) -> dict[str, np.ndarray]:
        design, (theta, covs, gammas) = self._design, self._plausible
        with np.errstate(all="ignore"):
            sd_N = quantities.sd_of_total(design, design.matrix(theta), covs)
        K = self._at_estimates["K"][0]
        total = quantities.total_stochasticity(np.maximum(gammas, 1 - _NEARLY_ONE), sd_N, K)
        return {"sd_N": np.where(gammas > 0, sd_N, np.inf), "total_stochasticity": total}

    def _std_err(self, name: str) -> float:
        if name not in quantities.NOISE_BASED:
            return super()._std_err(name)
        if self._settings.bias_correct:
            return intervals.spread(self._noise_draws[name], heavy_tailed=True)
        if self.reps:
            return super()._std_err(name)
        # The Hessian covers the coefficients only.
        power = 1 if name == "sd_N" else 2
        relative = power * quantities.relative_error_from_noise(self._design)
        return float(np.hypot(super()._std_err(name), relative * self._at_estimates[name][0]))

    def _bounds(self, name: str) -> tuple[float, float]:
        if name == "gamma":
            return nulls.BOUNDS
        return (0.0 if name in quantities.DERIVED else -np.inf), np.inf

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        return {"return_time": ("gamma", return_time)}

    def _make_inversion(self, name: str) -> InvertibleTest | None:
        return self._gamma_test if name == "gamma" else None

    @cached_property
    def _studentised_draws(self) -> dict[str, np.ndarray]:
        """For K and each coefficient, values whose quantiles are its bootstrap-t interval."""
        design = self._design

        def read(fit: BatchFit) -> tuple[np.ndarray, np.ndarray]:
            total, error = estimator.total_and_error(design, fit)
            values = np.column_stack([design.to_params(fit.theta), total])
            return values, np.column_stack([estimator.std_errors(design, fit), error])

        level = design.level_for(design.matrix(self._theta))
        truth = np.append(self._estimates.params, design.to_counts(level).sum())
        with np.errstate(all="ignore"):
            raw, raw_errors = read(estimator.observed_fit(design))
            values, errors = read(self._replicates)
            draws = raw - raw_errors * (values - truth) / errors
        return dict(zip((*self.model._param_names, "K"), draws.T, strict=True))

    def _simulated_interval(self, name: str, alpha: float, method: str) -> Interval:
        if method == "paper":
            is_undefined = np.isnan(self._point(name)[1])
            draws = np.array([np.nan]) if is_undefined else self._paper_draws[name]
            return intervals.percentile_interval(draws, alpha)._replace(method="paper")
        if method == "percentile" or name == "gamma":
            return super()._simulated_interval(name, alpha, method)
        may_wander = name in quantities.DERIVED and self._interval("gamma", alpha).lower <= 0
        is_undefined = np.isnan(self._point(name)[0])
        if name in quantities.NOISE_BASED:
            if is_undefined:
                return Interval(np.nan, np.nan, "bootstrap")
            lower, upper, _ = intervals.percentile_interval(self._noise_draws[name], alpha)
            return Interval(lower, np.inf if may_wander and name == "sd_N" else upper, "bootstrap")
        if may_wander or is_undefined:
            return Interval(0.0, np.inf, "bootstrap-t")
        ends = intervals.percentile_interval(self._studentised_draws[name], alpha)
        return ends._replace(method="bootstrap-t")

    def _pvalue(self, name: str) -> float:
        if not self.reps:
            return super()._pvalue(name)
        return two_sided_pvalue(0.0, self._studentised_draws[name])

    def _test_regulation(self, method: str) -> HypothesisTest:
        if method == "paper":
            statistic = self._gamma_test.estimate
            pvalue = upper_tail_pvalue(1.0, np.abs(self._paper_roots[:, 0]))
            how = "Share of unstable matrices in the bootstrap of the raw fit"
        else:
            statistic = self._gamma_test.statistics(0.0)[0]
            pvalue = self._gamma_test.pvalue_above(0.0)
            how = "Monte Carlo test of the distance to an unstable matrix"
        return HypothesisTest(
            name="Test of density dependence",
            statistic=float(statistic),
            pvalue=pvalue,
            null="gamma = 0: no regulation, whether or not the counts drift",
            alternative="gamma > 0 (one-sided)",
            method=how,
            reps=self.reps,
            seed=self.seed,
        )

    def _series_frame(self) -> pd.DataFrame:
        counts = self.model._census.to_frame()
        return counts.assign(**{TOTAL: counts.sum(axis=1, skipna=False)})

    def _predicted_counts(self) -> np.ndarray:
        design, theta = self._design, self._process_theta
        if self._point("gamma")[0] <= 0:  # no equilibrium, so the counts drift as they did
            theta[0] = design.raw[0]
        return prediction.with_total(design.to_counts(design.regressors @ theta))

    def _simulate_future(
        self, covariates: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray]:
        design = self._design
        draws = design.to_theta(self._path_params(rng))
        if self._settings.bias_correct:
            plausible = self._plausible[0]
            draws = plausible[np.arange(len(draws)) % len(plausible)]
        draws = draws[: _MOST_VALUES // (len(covariates) * design.classes)]
        census, theta = self.model._census, self._process_theta
        mean, _, paths = prediction.future_counts(
            design, census, theta, draws, design.noise_cov, covariates, rng
        )
        if self.reps:
            walk, pvalue = Walk(design), self.test_density_dependence().pvalue
            mean, paths = mix_futures(
                Futures(mean, paths),
                lambda count: walk.futures(census, covariates, count, rng),
                unregulated_share(pvalue, self.reps, walk.gain_on_logs),
                rng,
            )
        return prediction.with_total(mean), prediction.with_total(paths)
