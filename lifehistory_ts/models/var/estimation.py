"""The estimates of a VAR: bias correction, the residual bootstrap and what is derived from them."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lifehistory_ts.generators.var import kernel as var_kernel
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.indirect import PILOT, IndirectEstimate, indirect_inference
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.quantities import return_time
from lifehistory_ts.inference.record import Estimates, FitSettings, Record
from lifehistory_ts.models.var import inference, replicates
from lifehistory_ts.models.var.design import VARDesign
from lifehistory_ts.models.var.inference import sampling_metric
from lifehistory_ts.models.var.replicates import VARBatchFit, VARSimulator, process_at
from lifehistory_ts.models.var.roots import (
    move_keeping_order,
    project_to_stationary,
    spectral_radii,
)

_UNSETTLED = (
    "The bias correction did not converge, and the coefficients are the closest it came. The "
    "estimate, interval and test of gamma do not depend on it."
)
_BOUNDARY = (
    "The bias correction stopped at the boundary of the stable region: no population that returns "
    "to an equilibrium gives these raw coefficients on average. The estimate, interval and test "
    "of gamma do not depend on it."
)
DERIVED = ("gamma", "return_time", "K", "sd_N", "total_stochasticity")
NOISE_BASED = DERIVED[3:]
_NEARLY_ONE = 1 - 1e-4  # stands in for a unit root, where eq. 12 has a finite limit


def estimate(design: VARDesign, settings: FitSettings) -> Estimates:
    raw = design.to_params(design.raw)
    if not settings.reps:
        return Estimates(raw, raw, np.empty((0, raw.size)))
    simulator = VARSimulator(design, settings.reps, settings.seed)
    standardised, converged, notes = design.raw, True, []
    if settings.bias_correct:
        match = _correct_bias(simulator, settings)
        effects, matrix = _unpack(design, match.params)
        standardised = design.assemble(design.level_for(matrix), effects, matrix)
        converged = match.converged
        notes = [_UNSETTLED] * (not converged) + [_BOUNDARY] * match.at_boundary
    process = process_at(design, standardised, unbiased_noise=settings.bias_correct)
    draws = simulator.refit(process, lambda fit: design.to_params(fit.standardised))
    return Estimates(design.to_params(standardised), raw, draws, converged, tuple(notes))


def _unpack(design: VARDesign, matched: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The search leaves out the intercept, and holds the effects and the matrix as one vector."""
    rows = matched.reshape(-1, design.classes)
    return rows[: -design.classes], rows[-design.classes :].T


def _correct_bias(simulator: VARSimulator, settings: FitSettings) -> IndirectEstimate:
    design = simulator.design
    metric, level = sampling_metric(design), design.level_for(design.matrix(design.raw))

    def admit(matched: np.ndarray) -> np.ndarray:
        effects, matrix = _unpack(design, matched)
        return np.vstack([effects, project_to_stationary(matrix, metric, 1.0).T]).ravel()

    def mean_estimate(matched: np.ndarray, pilot: bool) -> np.ndarray:
        standardised = design.assemble(level, *_unpack(design, matched))
        process = process_at(design, standardised, unbiased_noise=True)
        among = slice(PILOT if pilot else None)
        estimates = simulator.refit(process, lambda fit: fit.standardised[:, 1:], among=among)
        estimates = estimates[np.isfinite(estimates).all(axis=(1, 2))]
        return estimates.mean(axis=0).ravel() if len(estimates) else matched * np.nan

    return indirect_inference(
        design.raw[1:].ravel(), mean_estimate, settings, admit=admit, tolerance=1e-3
    )


def derive(
    design: VARDesign, standardised: np.ndarray, noise_cov: np.ndarray | None
) -> dict[str, np.ndarray]:
    """Each of `DERIVED` for each set. Without a stable, positive equilibrium some are NaN.

    Without `noise_cov`, so are those that need it.
    """
    gamma = 1 - spectral_radii(design.matrix(standardised))
    gamma[np.abs(gamma) < var_kernel.UNIT_ROOT] = 0.0
    stable = np.where((gamma > 0)[:, None, None], standardised, 0.0)
    equilibrium = design.to_counts(design.level(stable))
    K = np.where((gamma > 0) & (equilibrium >= 0).all(axis=1), equilibrium.sum(axis=1), np.nan)
    sd_N = np.nan if noise_cov is None else sd_of_total(design, design.matrix(stable), noise_cov)
    sds = np.where(gamma > 0, sd_N, np.nan)
    values = gamma, return_time(gamma), K, sds, total_stochasticity(gamma, sds, K)
    return dict(zip(DERIVED, values, strict=True))


def sd_of_total(design: VARDesign, matrices: np.ndarray, noise_cov: np.ndarray) -> np.ndarray:
    weights = design.mixing.sum(axis=0)
    return np.sqrt(var_kernel.stationary_cov(matrices, noise_cov) @ weights @ weights)


def total_stochasticity(gamma: np.ndarray, sd_N: np.ndarray, K: np.ndarray | float) -> np.ndarray:
    """Eq. 12."""
    return gamma * (2 - gamma) * (sd_N / K) ** 2


def relative_error_from_noise(design: VARDesign) -> float:
    """The relative standard error of the raw `sd_N` that the noise covariance alone causes."""
    weights = design.mixing.sum(axis=0)
    response = var_kernel.stationary_cov(design.raw[design.lags], np.outer(weights, weights))
    parts = response @ design.noise_cov
    return float(np.sqrt(np.trace(parts @ parts) / (2 * design.nobs)) / np.trace(parts))


class VARBootstrap:
    def __init__(self, design: VARDesign, record: Record, param_names: Sequence[str]) -> None:
        self._design, self._names, self._remember = design, param_names, record.remember
        self._estimates, self._settings = record.estimates, record.settings

    @cached_property
    def _simulator(self) -> VARSimulator:
        return VARSimulator(self._design, self._settings.reps, self._settings.seed)

    @cached_property
    def gamma_test(self) -> InvertibleTest:
        return inference.gamma_test(self._simulator)

    @cached_property
    def _standardised(self) -> np.ndarray:
        """The coefficients of `params`."""
        return self._design.to_standardised(self._estimates.params)

    @property
    def _median_gamma(self) -> float:
        """The 50% point of the inverted test, but no further above the raw gamma than its bias.

        With many classes for the years, noise alone makes large roots. The p-value then hardly
        changes as gamma rises, and its 50% point could lie almost anywhere.
        """

        def compute() -> float:
            test = self.gamma_test
            bias = 1 - np.median(np.abs(self.paper_roots[:, 0])) - test.estimate
            cap = float(np.clip(test.estimate - min(bias, 0.0), *inference.BOUNDS))
            middle = cap if test.pvalue_above(cap) < 0.5 else min(cap, test.median_unbiased())
            return float(np.clip(middle, *test.interval(0.05)))

        return self._remember("median gamma", compute)

    @property
    def process_standardised(self) -> np.ndarray:
        """The coefficients of the generator: those of `params`, moved to the reported gamma."""
        design = self._design

        def move() -> np.ndarray:
            if not self._settings.bias_correct:
                return self._estimates.params
            metric, modulus = inference.sampling_metric(design), 1 - self._median_gamma
            matrix = move_keeping_order(design.matrix(self._standardised), metric, modulus)
            standardised = design.assemble(
                design.level_for(matrix), self._standardised[design.effects], matrix
            )
            return design.to_params(standardised)

        return design.to_standardised(self._remember("process", move))

    @property
    def process_cov(self) -> np.ndarray:
        return self._design.noise_cov if self._settings.bias_correct else self._design.raw_cov

    @cached_property
    def points(self) -> dict[str, np.ndarray]:
        """The derived quantities of the generator, and of the raw fit."""
        design = self._design
        standardised = np.array(
            [self.process_standardised, design.to_standardised(self._estimates.params_raw)]
        )
        return derive(design, standardised, np.array([self.process_cov, design.raw_cov]))

    @cached_property
    def _replicates(self) -> VARBatchFit:
        """The fits behind `bootstrap_params`, with the covariances that are too large to save."""
        unbiased = self._settings.bias_correct
        process = process_at(self._design, self._standardised, unbiased_noise=unbiased)
        return self._simulator.whole_fit(process)

    @cached_property
    def _paper_replicates(self) -> VARBatchFit:
        """The published bootstrap: from the raw fit, with its residuals as they are."""
        if not self._settings.bias_correct:
            return self._replicates
        process = process_at(self._design, self._design.raw, unbiased_noise=False)
        return self._simulator.whole_fit(process)

    @cached_property
    def paper_roots(self) -> np.ndarray:
        """(replicates, classes), in order, for the replicates that could be fitted."""
        design, is_own = self._design, not self._settings.bias_correct
        standardised = (
            design.to_standardised(self._estimates.bootstrap)
            if is_own
            else self._paper_replicates[0]
        )
        roots = var_kernel.all_roots(design.matrix(standardised))
        roots = roots[~np.isnan(roots[:, 0])]
        return np.take_along_axis(roots, var_kernel.root_order(roots), axis=1)

    @property
    def real_root_share(self) -> float:
        return self._remember(
            "real root share", lambda: float(np.mean(self.paper_roots[:, 0].imag == 0))
        )

    def _derive(self, standardised: np.ndarray, covs: np.ndarray | None) -> dict[str, np.ndarray]:
        """An unstable replicate counts as an infinite `sd_N`, rather than not at all."""
        with np.errstate(all="ignore"):
            derived = derive(self._design, standardised, covs)
        derived["sd_N"][derived["gamma"] <= 0] = np.inf
        return derived

    def draws(self, name: str) -> np.ndarray:
        """The bootstrap's values of a derived quantity."""
        return (self._with_noise if name in NOISE_BASED else self._without_noise)[name]

    @cached_property
    def _without_noise(self) -> dict[str, np.ndarray]:
        return self._derive(self._design.to_standardised(self._estimates.corrected_draws), None)

    @cached_property
    def _with_noise(self) -> dict[str, np.ndarray]:
        design = self._design
        share = 1.0 if self._settings.bias_correct else design.df_resid / design.nobs
        standardised = design.to_standardised(self._estimates.corrected_draws)
        return self._derive(standardised, share * self._replicates.noise_cov)

    @cached_property
    def paper_draws(self) -> dict[str, np.ndarray]:
        design, fits = self._design, self._paper_replicates
        derived = self._derive(fits.standardised, fits.noise_cov * design.df_resid / design.nobs)
        return dict(zip(self._names, design.to_params(fits.standardised).T, strict=True)) | derived

    @cached_property
    def confidence_draws(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Coefficients, noise covariances and gammas that could have produced these counts.

        They are the replicates, centred on the fit. Their own gammas are biased, so each takes
        the value of the same rank in the inverted test, and its matrix is scaled towards that.
        """
        design, fits = self._design, self._replicates
        fitted = np.isfinite(fits.standardised).all(axis=(1, 2))
        standardised = (
            fits.standardised[fitted]
            - fits.standardised[fitted].mean(axis=0)
            + self.process_standardised
        )
        radii = spectral_radii(design.matrix(standardised))
        (lower, upper), pvalue = self.gamma_test.interval(0.05), self.gamma_test.pvalue_above(0.0)
        matched = intervals.matched_strengths(-radii, lower, self._median_gamma, upper, pvalue)
        gammas = np.minimum(matched, 1)
        # A far larger gamma means smaller roots, not smaller entries: the data fix those well.
        moduli = np.maximum(1 - gammas, np.minimum(radii, 1 - self._median_gamma))
        standardised[:, design.lags] *= (np.minimum(moduli, _NEARLY_ONE) / radii)[:, None, None]
        # Noise that is estimated too small by some factor means a truth that is larger by it.
        weights = design.mixing.sum(axis=0)
        shares = (fits.noise_cov[fitted] @ weights @ weights) / (
            self.process_cov @ weights @ weights
        )
        return standardised, design.noise_cov / np.maximum(shares, 0.05)[:, None, None], gammas

    @cached_property
    def noise_draws(self) -> dict[str, np.ndarray]:
        design, (standardised, covs, gammas) = self._design, self.confidence_draws
        with np.errstate(all="ignore"):
            sd_N = sd_of_total(design, design.matrix(standardised), covs)
        K = self.points["K"][0]
        total = total_stochasticity(np.maximum(gammas, 1 - _NEARLY_ONE), sd_N, K)
        return {"sd_N": np.where(gammas > 0, sd_N, np.inf), "total_stochasticity": total}

    @cached_property
    def studentised(self) -> np.ndarray:
        """A column for each coefficient and then K, whose quantiles are a bootstrap-t interval."""
        design = self._design

        def read(fit: VARBatchFit) -> tuple[np.ndarray, np.ndarray]:
            total, error = replicates.total_and_error(design, fit)
            values = np.column_stack([design.to_params(fit.standardised), total])
            return values, np.column_stack([replicates.std_errors(design, fit), error])

        level = design.level_for(design.matrix(self._standardised))
        truth = np.append(self._estimates.params, design.to_counts(level).sum())
        with np.errstate(all="ignore"):
            raw, raw_errors = read(replicates.observed_fit(design))
            values, errors = read(self._replicates)
            return raw - raw_errors * (values - truth) / errors
