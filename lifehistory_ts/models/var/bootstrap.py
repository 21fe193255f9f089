"""What a fitted VAR computes from its replicates: the reported gamma, and draws for intervals.

gamma is 1 minus the largest modulus of the roots of the stability matrix. Unbiased entries of that
matrix still give biased roots, so a fit has three sets of coefficients:

- the raw ones, by least squares, which are those of the paper (Lande et al. 2006);
- the estimates, `params`, which are corrected for bias if the user asked for that;
- the generator's, which are the estimates moved to a gamma that is corrected directly.

`coefs` are such coefficients as a (regressors, classes) matrix in the standard coordinates of the
`VARDesign`, and `params` are flat and in the user's units. Replicates are the first axis. The
derived quantities, such as K and sd_N, are described in `derived.py`.

K is the total of the classes at equilibrium, and sd_N is its long-run standard deviation.
`gamma_test` tests any value of gamma by simulation. Its `estimate` is the raw gamma, and its
`pvalue_above` is one-sided, against a larger gamma. ``design.matrix(coefs)`` is the stability
matrix, whose transpose fills the rows ``design.lags``. A matrix's radius is its largest modulus.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.record import Record
from lifehistory_ts.models.var import inference, replicates
from lifehistory_ts.models.var.derived import NOISE_BASED, derive, sd_of_total, total_stochasticity
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.polynomial import spectral_radii
from lifehistory_ts.models.var.replicates import VARBatchFit, VARSimulator, process_at
from lifehistory_ts.models.var.roots import move_keeping_order

_NEARLY_ONE = 1 - 1e-4  # stands in for a unit root, where eq. 12 has a finite limit
_LEAST_NOISE_RATIO = 0.05  # so that no draw has over 20 times the estimated noise covariance


class ConfidenceDraws(NamedTuple):
    """Sets of parameters that could have produced the counts."""

    coefs: np.ndarray  # (draws, regressors, classes), all of them stable
    noise_covs: np.ndarray  # (draws, classes, classes)
    gammas: np.ndarray  # from the inverted test; 0 marks a draw without regulation


class VARBootstrap:
    """The simulations behind one fit, each of them run only when it is first needed.

    `record` holds the fit's estimates and settings. Its `remember` computes a value once, and
    saves it with the results under a fixed key.
    """

    def __init__(self, design: VARDesign, record: Record) -> None:
        self._design = design
        self._record = record
        self._estimates = record.estimates
        self._settings = record.settings

    @cached_property
    def _simulator(self) -> VARSimulator:
        return VARSimulator(self._design, self._settings.reps, self._settings.seed)

    @cached_property
    def gamma_test(self) -> InvertibleTest:
        return inference.gamma_test(self._simulator)

    # The point estimates

    @cached_property
    def _estimated_coefs(self) -> np.ndarray:
        return self._design.to_coefs(self._estimates.params)

    @property
    def _reported_gamma(self) -> float:
        return self._record.remember("median gamma", self._capped_median_gamma)

    def _capped_median_gamma(self) -> float:
        """Return the gamma whose one-sided p-value is 50%, at most the raw one less its bias.

        With many classes for the years, noise alone makes large roots. The p-value then hardly
        changes as gamma rises, and without the cap its 50% point could lie almost anywhere.
        """
        test = self.gamma_test
        raw_gamma = test.estimate
        # Column 0 holds each replicate's leading root. Only a bias below 0 moves the cap.
        leading_moduli = np.abs(self.paper_roots[:, 0])
        median_bias = 1 - np.median(leading_moduli) - raw_gamma
        cap = float(np.clip(raw_gamma - min(median_bias, 0.0), *inference.BOUNDS))

        # The p-value rises with gamma. If it is below 50% at the cap, no search is needed.
        gamma = cap if test.pvalue_above(cap) < 0.5 else min(cap, test.median_unbiased())
        # The estimate must also lie within its own 95% interval.
        lower, upper = test.interval(0.05)
        return float(np.clip(gamma, lower, upper))

    @property
    def generator_coefs(self) -> np.ndarray:
        """Return the generator's coefficients, as a new array."""
        return self._design.to_coefs(self._record.remember("process", self._generator_params))

    def _generator_params(self) -> np.ndarray:
        """Return the estimates, moved to the reported gamma if they are corrected for bias."""
        if not self._settings.bias_correct:
            return self._estimates.params
        design = self._design
        metric = inference.sampling_metric(design)
        modulus = 1 - self._reported_gamma
        matrix = move_keeping_order(design.matrix(self._estimated_coefs), metric, modulus)
        effects = self._estimated_coefs[design.effects]
        return design.to_params(design.assemble(design.equilibrium_for(matrix), effects, matrix))

    @property
    def generator_noise_cov(self) -> np.ndarray:
        if self._settings.bias_correct:
            return self._design.noise_cov
        return self._design.ml_noise_cov

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """Return two values of each derived quantity: the generator's, and then the raw fit's."""
        design = self._design
        coefs = np.array([self.generator_coefs, design.to_coefs(self._estimates.params_raw)])
        noise_covs = np.array([self.generator_noise_cov, design.ml_noise_cov])
        return derive(design, coefs, noise_covs)

    # The bootstrap at the estimates

    @cached_property
    def _fits(self) -> VARBatchFit:
        """Repeat the saved bootstrap, to get the covariances that are too large to save."""
        process = process_at(
            self._design, self._estimated_coefs, unbiased_noise=self._settings.bias_correct
        )
        return self._simulator.all_fits(process)

    def draws(self, name: str) -> np.ndarray:
        """Return a derived quantity's value in each replicate, from coefficients less the bias."""
        if name in NOISE_BASED:
            return self._derived_with_noise[name]
        return self._derived_without_noise[name]

    @cached_property
    def _derived_without_noise(self) -> dict[str, np.ndarray]:
        """Derive what the saved bootstrap gives with no new simulation."""
        coefs = self._design.to_coefs(self._estimates.corrected_draws)
        return self._derive_replicates(coefs, noise_covs=None)

    @cached_property
    def _derived_with_noise(self) -> dict[str, np.ndarray]:
        design = self._design
        coefs = design.to_coefs(self._estimates.corrected_draws)
        noise_covs = self._fits.noise_cov
        if not self._settings.bias_correct:  # the estimate is then by maximum likelihood
            noise_covs = design.df_resid / design.nobs * noise_covs
        return self._derive_replicates(coefs, noise_covs)

    def _derive_replicates(
        self, coefs: np.ndarray, noise_covs: np.ndarray | None
    ) -> dict[str, np.ndarray]:
        """Derive the quantities, with an infinite sd_N so that an unstable replicate counts too."""
        with np.errstate(all="ignore"):
            derived = derive(self._design, coefs, noise_covs)
        derived["sd_N"][derived["gamma"] <= 0] = np.inf
        return derived

    @cached_property
    def bootstrap_t_draws(self) -> np.ndarray:
        """Return a column for each parameter and then K, whose quantiles are bootstrap-t intervals.

        Each replicate gives t = (its estimate - the simulated truth) / its standard error. Its
        draw is the data's raw estimate minus t of the data's standard errors.
        """
        design = self._design

        def estimates_and_std_errs(fit: VARBatchFit) -> tuple[np.ndarray, np.ndarray]:
            K, K_std_err = replicates.total_and_std_err(design, fit)
            estimates = np.column_stack([design.to_params(fit.coefs), K])
            return estimates, np.column_stack([replicates.std_errors(design, fit), K_std_err])

        equilibrium = design.equilibrium_for(design.matrix(self._estimated_coefs))
        truth = np.append(self._estimates.params, design.to_counts(equilibrium).sum())
        with np.errstate(all="ignore"):
            raw, raw_std_errs = estimates_and_std_errs(replicates.observed_fit(design))
            simulated, std_errs = estimates_and_std_errs(self._fits)
            return raw - raw_std_errs * (simulated - truth) / std_errs

    # Draws that agree with the test of gamma

    @cached_property
    def confidence_draws(self) -> ConfidenceDraws:
        """Return the replicates, adjusted into parameters that could have produced these counts."""
        design = self._design
        fits = self._fits  # each replicate's least-squares `coefs` and `noise_cov`
        is_fitted = np.isfinite(fits.coefs).all(axis=(1, 2))  # a failed replicate is NaN

        # 1. Centre the replicates on the generator.
        mean_coefs = fits.coefs[is_fitted].mean(axis=0)
        coefs = fits.coefs[is_fitted] - mean_coefs + self.generator_coefs

        # 2. Their own gammas are biased. So each takes the value of the same rank in the test's
        # confidence distribution. `matched_strengths` draws that distribution through the 95%
        # interval, the reported gamma as its median, and the p-value at 0. It uses only the ranks
        # of its first argument, which rises with gamma, and returns no value below 0.
        radii = spectral_radii(design.matrix(coefs))
        lower, upper = self.gamma_test.interval(0.05)
        pvalue = self.gamma_test.pvalue_above(0.0)
        matched = intervals.matched_strengths(-radii, lower, self._reported_gamma, upper, pvalue)
        gammas = np.minimum(matched, 1)  # a radius cannot be negative

        # 3. Multiplying a matrix by a factor multiplies its radius by it. Scale each to the radius
        # 1 - gamma, within two limits. It stays below 1. And a matrix is never shrunk below the
        # reported radius, so one that is already below it may only grow. A far larger gamma means
        # smaller roots, not smaller entries: the data fix those well.
        least_moduli = np.minimum(radii, 1 - self._reported_gamma)
        moduli = np.minimum(np.maximum(1 - gammas, least_moduli), _NEARLY_ONE)
        coefs[:, design.lags] *= (moduli / radii)[:, None, None]

        # 4. Noise that is estimated too small by some factor means a truth that is larger by it. A
        # replicate's factor compares its noise variance of the total count with the one that was
        # simulated. For a covariance S that variance is w'Sw, where w are the `total_weights`. The
        # data's own estimate, `design.noise_cov`, is then divided by each factor.
        weights = design.total_weights
        estimated_variances = fits.noise_cov[is_fitted] @ weights @ weights
        true_variance = self.generator_noise_cov @ weights @ weights
        ratios = np.maximum(estimated_variances / true_variance, _LEAST_NOISE_RATIO)
        return ConfidenceDraws(coefs, design.noise_cov / ratios[:, None, None], gammas)

    @cached_property
    def noise_draws(self) -> dict[str, np.ndarray]:
        """Return sd_N and the total stochasticity of each of the `confidence_draws`."""
        design = self._design
        draws = self.confidence_draws
        with np.errstate(all="ignore"):
            sd_N = sd_of_total(design, design.matrix(draws.coefs), draws.noise_covs)
        # Every draw uses the generator's K. A gamma of 0 gets the same floor as in the draws'
        # matrices, where the total stochasticity has a finite limit.
        K = self.points["K"][0]
        positive_gammas = np.maximum(draws.gammas, 1 - _NEARLY_ONE)
        return {
            "sd_N": np.where(draws.gammas > 0, sd_N, np.inf),
            "total_stochasticity": total_stochasticity(positive_gammas, sd_N, K),
        }

    # The published bootstrap, which simulates the raw fit with its residuals as they are

    @cached_property
    def paper_roots(self) -> np.ndarray:
        """Return a row of roots, the leading one first, for each replicate that could be fitted."""
        design = self._design
        if self._settings.bias_correct:
            process = process_at(design, design.raw, unbiased_noise=False)
            coefs = self._simulator.all_fits(process).coefs
        else:  # the saved bootstrap is the paper's, so nothing needs simulating
            coefs = design.to_coefs(self._estimates.bootstrap)
        roots = var_kernel.all_roots(design.matrix(coefs))
        roots = roots[~np.isnan(roots[:, 0])]
        return np.take_along_axis(roots, var_kernel.root_order(roots), axis=1)

    @property
    def real_root_share(self) -> float:
        """Return the share of the published bootstrap's replicates whose leading root is real."""
        return self._record.remember(
            "real root share", lambda: float(np.mean(self.paper_roots[:, 0].imag == 0))
        )
