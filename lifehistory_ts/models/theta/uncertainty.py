"""The likelihood, intervals and test of a theta-logistic fit."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from lifehistory_ts.generators.randomness import stream
from lifehistory_ts.generators.theta import green as theta_green
from lifehistory_ts.generators.theta import kernel as theta_kernel
from lifehistory_ts.generators.theta.kernel import MAX_LOG_K, Curve
from lifehistory_ts.inference.hypothesis import HypothesisTest, upper_tail_pvalue
from lifehistory_ts.inference.intervals import Interval, percentile_interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.models.base.results import CensusResults
from lifehistory_ts.models.base.uncertainty import Monotone, return_time
from lifehistory_ts.models.base.unregulated import unregulated_share
from lifehistory_ts.models.theta import nulls
from lifehistory_ts.models.theta.design import ThetaDesign
from lifehistory_ts.models.theta.draws import regulated_draws
from lifehistory_ts.models.theta.estimator import Fits

_REPS_FOR_FORECASTS = 500  # after reps=0
_LOWEST = {"K": 1.0, "gamma": 0.0, "env_variance": 0.0, "sd_N": 0.0, "cv_N": 0.0}


class ThetaUncertainty(CensusResults):
    """The base's hooks. They work on curves, which exist also where `params` has NaN."""

    _strength = "gamma"
    _test_methods = ("inversion",)
    _why_interval_reaches_zero = (
        "The test asks whether growth slows as the population rises; gamma is above 0 only if "
        "growth also turns negative, at a K."
    )
    _heavy_tailed = ("return_time", "sd_N", "cv_N")

    @property
    def _design(self) -> ThetaDesign:
        return self.model._design

    @property
    def _raw(self) -> Fits:
        return Fits(self._estimates.extra["raw"])

    @property
    def _fit(self) -> Fits:
        return Fits(self._estimates.extra["corrected"])

    def _loglike_of(self, fits: Fits) -> Any:
        return -(fits.deviance + self.nobs * np.log(2 * np.pi)) / 2

    def _maximum_loglike(self) -> float:
        return float(self._loglike_of(self._raw))

    def _log_jacobian(self) -> float:
        return -float(np.sum(self._design.before + self._design.change))

    def _raw_moments(self) -> tuple[np.ndarray, np.ndarray]:
        design, raw = self._design, self._raw
        forcing = design.drivers @ raw.effects
        return theta_kernel.moments(raw.curve, design.dem_variance, design.before, forcing)

    def _fitted(self, params: np.ndarray) -> np.ndarray:
        """The base asks only for `params_raw`."""
        return self._raw_moments()[0]

    def _innovations(self) -> tuple[np.ndarray, int]:
        mean, variance = self._raw_moments()
        return (self._design.change - mean) / np.sqrt(variance), 1

    @cached_property
    def _param_draws(self) -> np.ndarray:
        """Unshifted: moving each parameter by its own bias would take the draws off the ridge."""
        return self._estimates.bootstrap

    def _derive(self, params: np.ndarray) -> dict[str, np.ndarray]:
        theta, r1, K = params.T[:3]
        curve = Curve.from_params(theta, r1, K, params[:, -1])
        std = theta_green.quasi_stationary_std(curve, self._design.dem_variance)
        gamma = curve.slope
        return {"gamma": gamma, "return_time": return_time(gamma), "sd_N": std, "cv_N": std / K}

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        return {"return_time": ("gamma", return_time)}

    def _bounds(self, name: str) -> tuple[float, float]:
        return _LOWEST.get(name, -np.inf), np.inf

    def _make_inversion(self, name: str) -> InvertibleTest | None:
        pvalue = self.test_density_dependence().pvalue
        return nulls.profile_test(self._design, name, self.reps, self.seed, pvalue)

    def _simulated_interval(self, name: str, alpha: float, method: str) -> Interval:
        if method != "inversion":
            return super()._simulated_interval(name, alpha, method)
        if name in ("sd_N", "cv_N"):
            return self._spread_interval(name, alpha)
        if name == "gamma" and self._is_fixed("r1"):
            return self._gamma_given_r1(alpha)
        if (test := self._inversion(name)) is None:
            return super()._simulated_interval(name, alpha, method)
        if name == "K" and np.isnan(self._point("K")[0]) and test.pvalue(test.estimate) <= alpha:
            return Interval(np.nan, np.nan, method)  # every K is rejected
        lower, upper = test.interval(alpha)
        low, high = test.bounds
        return Interval(
            lower if lower > low else -np.inf, upper if upper < high else np.inf, method
        )

    @cached_property
    def _unregulated_share(self) -> float:
        if self.reps:
            return unregulated_share(self.test_density_dependence().pvalue, self.reps)
        ratios = nulls.regulation_ratios(self._design, _REPS_FOR_FORECASTS, self.seed)
        return unregulated_share(upper_tail_pvalue(*ratios), _REPS_FOR_FORECASTS)

    @cached_property
    def _plausible_spreads(self) -> dict[str, np.ndarray]:
        """sd_N and cv_N, which are infinite for a population that grows without limit.

        The bootstrap's curves will not do: they add the estimator's bias a second time.
        """
        draws = regulated_draws(self._design, self.reps, stream(self.seed, "plausible"))
        found = self._quantities(self._design.to_params(draws))
        endless = np.isnan(found["K"]) & (found["r1"] > 0)
        return {name: np.where(endless, np.inf, found[name]) for name in ("sd_N", "cv_N")}

    def _spread_interval(self, name: str, alpha: float) -> Interval:
        estimate = self._point(name)[0]
        if np.isnan(estimate):
            return Interval(np.nan, np.nan, "bootstrap")
        lower, upper, _ = percentile_interval(self._plausible_spreads[name], alpha)
        # A population that may be unregulated may also wander without limit.
        if self._interval("gamma", alpha).lower <= 0 or np.isnan(upper):
            upper = np.inf
        return Interval(min(np.nan_to_num(lower), estimate), max(upper, estimate), "bootstrap")

    def _gamma_given_r1(self, alpha: float) -> Interval:
        """With r1 known, gamma follows from theta and K, and K hardly matters if theta is free."""
        design = self._design
        if self._is_fixed("theta"):
            log_K = np.clip(np.log(self._interval("K", alpha)[:2]), 1e-3, MAX_LOG_K)
            values = theta_kernel.return_rate(design.held.theta, design.held.r1, log_K)
        else:
            ends = np.clip(self._interval("theta", alpha)[:2], *design.bounds)
            thetas = np.append(np.linspace(ends[0], ends[1], 15), self._raw.curve.theta)
            values = design.profile(design.held._replace(theta=thetas)).curve.gamma
        return Interval(values.min(), values.max(), "inversion")

    def _pvalue(self, name: str) -> float:
        if name == "K":
            return np.nan  # K is above 1 by definition, so there is no null to test
        estimated = self.reps and not self._is_fixed(name) and not np.isnan(self._point(name)[0])
        if not estimated or (test := self._inversion(name)) is None:
            return super()._pvalue(name)
        if name == "env_variance" and not self._design.dem_variance:
            return 1 / (1 + self.reps)  # the least that the replicates can show
        # An interval that reaches theta's bound is open, and so holds a 0 beyond that bound.
        return test.pvalue(float(np.clip(0.0, *test.bounds)))

    def _test_regulation(self, method: str) -> HypothesisTest:
        held = self._design.held
        observed, simulated = nulls.regulation_ratios(self._design, self.reps, self.seed)
        free_r1 = "The test estimates r1, so that a wrong fixed value cannot pass for regulation."
        return HypothesisTest(
            name="Test of density dependence",
            statistic=observed,
            pvalue=upper_tail_pvalue(observed, simulated),
            null="growth does not depend on size: a random walk with drift",
            alternative="growth falls as the population rises (one-sided)",
            method="Monte Carlo likelihood-ratio test",
            reps=self.reps,
            seed=self.seed,
            notes=() if held.r1 is None else (free_r1,),
        )
