"""The simulations behind a fit, and the reported process, whose gamma depends on them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.var import estimator, nulls, quantities
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.distance import spectral_radii
from lifehistory_ts.models.var.estimator import BatchFit
from lifehistory_ts.models.var.roots import move_keeping_order
from lifehistory_ts.models.var.simulator import VARSimulator, process_at

_NEARLY_ONE = 1 - 1e-4  # stands in for a unit root, where eq. 12 has a finite limit


class Replicates:
    def __init__(self, design: VARDesign, record: Record, param_names: Sequence[str]) -> None:
        self._design, self._names, self._remember = design, param_names, record.remember
        self._estimates, self._settings = record.estimates, record.settings

    @cached_property
    def _simulator(self) -> VARSimulator:
        return VARSimulator(self._design, self._settings.reps, self._settings.seed)

    @cached_property
    def gamma_test(self) -> InvertibleTest:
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
            test = self.gamma_test
            bias = 1 - np.median(np.abs(self.paper_roots[:, 0])) - test.estimate
            cap = float(np.clip(test.estimate - min(bias, 0.0), *nulls.BOUNDS))
            middle = cap if test.pvalue_above(cap) < 0.5 else min(cap, test.median_unbiased())
            return float(np.clip(middle, *test.interval(0.05)))

        return self._remember("median gamma", compute)

    @property
    def process_theta(self) -> np.ndarray:
        """The coefficients of the generator: those of `params`, moved to the reported gamma."""
        design = self._design

        def move() -> np.ndarray:
            if not self._settings.bias_correct:
                return self._estimates.params
            metric, modulus = nulls.sampling_metric(design), 1 - self._median_gamma
            matrix = move_keeping_order(design.matrix(self._theta), metric, modulus)
            theta = design.assemble(design.level_for(matrix), self._theta[design.effects], matrix)
            return design.to_params(theta)

        return design.to_theta(self._remember("process", move))

    @property
    def process_cov(self) -> np.ndarray:
        return self._design.noise_cov if self._settings.bias_correct else self._design.raw_cov

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The derived quantities of the generator, and of the raw fit."""
        design = self._design
        theta = np.array([self.process_theta, design.to_theta(self._estimates.params_raw)])
        return quantities.derive(design, theta, np.array([self.process_cov, design.raw_cov]))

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
    def paper_roots(self) -> np.ndarray:
        """(replicates, classes), in order, for the replicates that could be fitted."""
        design, is_own = self._design, not self._settings.bias_correct
        theta = design.to_theta(self._estimates.bootstrap) if is_own else self._paper_replicates[0]
        roots = var_kernel.all_roots(design.matrix(theta))
        roots = roots[~np.isnan(roots[:, 0])]
        return np.take_along_axis(roots, var_kernel.root_order(roots), axis=1)

    @property
    def real_root_share(self) -> float:
        return self._remember(
            "real root share", lambda: float(np.mean(self.paper_roots[:, 0].imag == 0))
        )

    def _derive(self, theta: np.ndarray, covs: np.ndarray | None) -> dict[str, np.ndarray]:
        """An unstable replicate counts as an infinite `sd_N`, rather than not at all."""
        with np.errstate(all="ignore"):
            derived = quantities.derive(self._design, theta, covs)
        derived["sd_N"][derived["gamma"] <= 0] = np.inf
        return derived

    def draws(self, name: str) -> np.ndarray:
        """The bootstrap's values of a derived quantity."""
        return (self._with_noise if name in quantities.NOISE_BASED else self._without_noise)[name]

    @cached_property
    def _without_noise(self) -> dict[str, np.ndarray]:
        return self._derive(self._design.to_theta(self._estimates.corrected_draws), None)

    @cached_property
    def _with_noise(self) -> dict[str, np.ndarray]:
        design = self._design
        share = 1.0 if self._settings.bias_correct else design.df_resid / design.nobs
        theta = design.to_theta(self._estimates.corrected_draws)
        return self._derive(theta, share * self._replicates.noise_cov)

    @cached_property
    def paper_draws(self) -> dict[str, np.ndarray]:
        design, fits = self._design, self._paper_replicates
        derived = self._derive(fits.theta, fits.noise_cov * design.df_resid / design.nobs)
        return dict(zip(self._names, design.to_params(fits.theta).T, strict=True)) | derived

    @cached_property
    def plausible(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, noise covariances and gammas that could have produced these counts.

        They are the replicates, centred on the fit. Their own gammas are biased, so each takes
        the value of the same rank in the inverted test, and its matrix is scaled towards that.
        """
        design, fits = self._design, self._replicates
        fitted = np.isfinite(fits.theta).all(axis=(1, 2))
        theta = fits.theta[fitted] - fits.theta[fitted].mean(axis=0) + self.process_theta
        radii = spectral_radii(design.matrix(theta))
        (lower, upper), pvalue = self.gamma_test.interval(0.05), self.gamma_test.pvalue_above(0.0)
        matched = intervals.matched_strengths(-radii, lower, self._median_gamma, upper, pvalue)
        gammas = np.minimum(matched, 1)
        # A far larger gamma means smaller roots, not smaller entries: the data fix those well.
        moduli = np.maximum(1 - gammas, np.minimum(radii, 1 - self._median_gamma))
        theta[:, design.lags] *= (np.minimum(moduli, _NEARLY_ONE) / radii)[:, None, None]
        # Noise that is estimated too small by some factor means a truth that is larger by it.
        weights = design.mixing.sum(axis=0)
        shares = (fits.noise_cov[fitted] @ weights @ weights) / (
            self.process_cov @ weights @ weights
        )
        return theta, design.noise_cov / np.maximum(shares, 0.05)[:, None, None], gammas

    @cached_property
    def noise_draws(self) -> dict[str, np.ndarray]:
        design, (theta, covs, gammas) = self._design, self.plausible
        with np.errstate(all="ignore"):
            sd_N = quantities.sd_of_total(design, design.matrix(theta), covs)
        K = self.points["K"][0]
        total = quantities.total_stochasticity(np.maximum(gammas, 1 - _NEARLY_ONE), sd_N, K)
        return {"sd_N": np.where(gammas > 0, sd_N, np.inf), "total_stochasticity": total}

    @cached_property
    def studentised(self) -> np.ndarray:
        """A column for each coefficient and then K, whose quantiles are a bootstrap-t interval."""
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
            return raw - raw_errors * (values - truth) / errors
