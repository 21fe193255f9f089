"""Intervals, p-values, derived quantities and tests."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.diagnostics.whiteness import ljung_box
from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import HypothesisTest, check_enough_reps, two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.models.base.parameters import ParameterResults

Monotone = Callable[[np.ndarray], np.ndarray]


def return_time(gamma: np.ndarray) -> np.ndarray:
    """1 / gamma; infinite for a population that does not return."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.maximum(gamma, 0.0))


class UncertaintyResults(ParameterResults):
    """The second layer of every result. A quantity is a parameter or a row of `derived`."""

    _strength: ClassVar[str]  # the derived quantity that measures regulation
    _interval_methods: ClassVar[tuple[str, ...]] = ("inversion", "paper", "percentile", "wald")
    _test_methods: ClassVar[tuple[str, ...]] = ("inversion", "paper")
    _heavy_tailed: ClassVar[tuple[str, ...]] = ("K", "return_time")

    def _derive(self, params: np.ndarray) -> dict[str, np.ndarray]:
        """Each derived quantity for each row of `params`; NaN where it is undefined."""
        raise NotImplementedError

    def _make_inversion(self, name: str) -> InvertibleTest | None:
        """The test whose inversion gives this quantity's interval, if it has one."""
        return None

    def _monotone_functions(self) -> dict[str, tuple[str, Monotone]]:
        """Quantities whose interval is that of another, passed through a function."""
        return {}

    def _bounds(self, name: str) -> tuple[float, float]:
        """The values that a quantity can take. Every interval but Wald's stays within them."""
        return -np.inf, np.inf

    def _test_regulation(self, method: str) -> HypothesisTest:
        raise NotImplementedError

    def _innovations(self) -> tuple[np.ndarray, int]:
        """What should be white noise, one row a transition, and the lags fitted to make it so."""
        return self.model.endog - self._fitted_at_maximum, 1

    def conf_int(self, alpha: float = 0.05, *, method: str = "inversion") -> pd.DataFrame:
        """Confidence intervals for `params`, in the columns 0 and 1 as in statsmodels.

        Parameters
        ----------
        alpha
            The significance level: 0.05 gives 95% intervals.
        method
            ``"inversion"`` inverts a Monte Carlo test (Bølviken and Skovlund 1996) where the
            model has one, and otherwise uses the bootstrap. ``"paper"`` is the published
            procedure, ``"percentile"`` the bootstrap's quantiles and ``"wald"`` the normal
            approximation; these three can cover too seldom. After ``reps=0`` there is only Wald's.
        """
        names = self.model._param_names
        ends = [interval[:2] for interval in self._intervals(names, alpha, method)]
        return pd.DataFrame(ends, index=list(names))

    def derived(self, alpha: float = 0.05, *, method: str = "inversion") -> pd.DataFrame:
        """The ecological quantities, one a row. The arguments are those of `conf_int`.

        The columns are ``estimate``, ``raw`` (by maximum likelihood), ``std_err``, ``lower``,
        ``upper`` and the ``method`` of that interval. NaN marks what the fit leaves undefined,
        and an infinite end an open interval; `notes` says why.
        """
        names = self.model._derived_names
        found = self._intervals(names, alpha, method)
        rows = [(*self._point(name), *ends) for name, ends in zip(names, found, strict=True)]
        columns = ["estimate", "raw", "std_err", "lower", "upper", "method"]
        return pd.DataFrame(rows, index=list(names), columns=columns)

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter of 0, in agreement with `conf_int`."""

        def compute() -> np.ndarray:
            names = self._with_progress("p-values", self.model._param_names)
            return np.array([self._pvalue(name) for name in names])

        return self._by_param(self._remember("pvalues", compute))

    def test_density_dependence(self, *, method: str = "inversion") -> HypothesisTest:
        """The one-sided Monte Carlo test of regulation, which decides the summary's verdict."""
        arguments.one_of("method", method, self._test_methods)
        self._require_reps("The test of regulation")
        return self._remember_test(f"regulation {method}", lambda: self._test_regulation(method))

    def test_whiteness(self, lags: int | None = None) -> HypothesisTest:
        """The Ljung-Box test for autocorrelated residuals, pairing them by year across gaps."""

        def compute() -> HypothesisTest:
            values, fitted_lags = self._innovations()
            return ljung_box(values, self.model._rows, lags=lags, fitted_lags=fitted_lags)

        return self._remember_test(f"whiteness {lags!r}", compute)

    def _remember_test(self, key: str, compute: Callable[[], HypothesisTest]) -> HypothesisTest:
        return HypothesisTest(**self._remember(key, lambda: dataclasses.asdict(compute())))

    def _require_reps(self, what: str) -> None:
        if not self.reps:
            raise ValueError(f"{what} needs simulated series. Fit again without reps=0.")

    def _with_progress(self, label: str, names: tuple[str, ...]) -> Iterator[str]:
        with progress_bar(label, len(names), self._settings.progress) as advance:
            for name in names:
                yield name
                advance(1)

    def _quantities(self, params: np.ndarray) -> dict[str, np.ndarray]:
        with np.errstate(all="ignore"):
            derived = self._derive(params)
        return {**dict(zip(self.model._param_names, params.T, strict=True)), **derived}

    @cached_property
    def _param_draws(self) -> np.ndarray:
        """The bootstrap estimates, each corrected by the fit's bias."""
        estimates = self._estimates
        return estimates.bootstrap - (estimates.params_raw - estimates.params)

    @cached_property
    def _draws(self) -> dict[str, np.ndarray]:
        return self._quantities(self._param_draws)

    @cached_property
    def _at_estimates(self) -> dict[str, np.ndarray]:
        return self._quantities(np.array([self._estimates.params, self._estimates.params_raw]))

    def _point(self, name: str) -> tuple[float, float, float]:
        """A quantity's estimate, raw estimate and standard error."""

        def compute() -> tuple[float, float, float]:
            estimate, raw = map(float, self._at_estimates[name])
            return estimate, raw, self._std_err(name) if np.isfinite(estimate) else abs(estimate)

        return self._remember(f"point {name}", compute)

    def _std_err(self, name: str) -> float:
        if name in self.model._param_names:
            position = self.model._param_names.index(name)
            return float(np.sqrt(self._covariance[position, position]))
        if self.reps:
            return intervals.spread(self._draws[name], heavy_tailed=name in self._heavy_tailed)
        slope = self._slopes[name]
        with np.errstate(all="ignore"):
            return float(np.sqrt(slope @ self._covariance @ slope))

    @cached_property
    def _slopes(self) -> dict[str, np.ndarray]:
        """Each quantity's gradient, for the delta method."""
        steps = 1e-4 * np.sqrt(np.diag(self._covariance))
        shifts = np.diag(np.nan_to_num(steps))
        up = self._quantities(self._estimates.params + shifts)
        down = self._quantities(self._estimates.params - shifts)
        widths = np.where(steps > 0, 2 * steps, np.inf)
        with np.errstate(all="ignore"):
            return {name: (up[name] - down[name]) / widths for name in up}

    @cached_property
    def _inversions(self) -> dict[str, InvertibleTest | None]:
        return {}

    def _inversion(self, name: str) -> InvertibleTest | None:
        if name not in self._inversions:
            self._inversions[name] = self._make_inversion(name)
        return self._inversions[name]

    def _intervals(self, names: tuple[str, ...], alpha: float, method: str) -> Iterable[Interval]:
        alpha = arguments.significance_level(alpha)
        arguments.one_of("method", method, self._interval_methods)
        if method not in ("inversion", "wald"):
            self._require_reps(f"method={method!r}")
        if self.reps and method != "wald":
            check_enough_reps(self.reps, alpha)
        return [self._interval(n, alpha, method) for n in self._with_progress("intervals", names)]

    def _interval(self, name: str, alpha: float = 0.05, method: str = "inversion") -> Interval:
        def compute() -> tuple[float, float, str]:
            lower, upper, label = self._dispatch_interval(name, alpha, method)
            return float(lower), float(upper), label

        return Interval(*self._remember(f"interval {name} {alpha!r} {method}", compute))

    def _is_fixed(self, name: str) -> bool:
        names = self.model._param_names
        return name in names and not self.model._free[names.index(name)]

    def _dispatch_interval(self, name: str, alpha: float, method: str) -> Interval:
        if self._is_fixed(name):
            value = self._point(name)[0]
            return Interval(value, value, "fixed")
        if follows := self._monotone_functions().get(name):
            source, function = follows
            lower, upper, label = self._interval(source, alpha, method)
            ends = function(np.array([lower, upper]))
            return Interval(ends.min(), ends.max(), label)
        if method == "wald" or not self.reps:
            return self._wald_interval(name, alpha)
        return self._simulated_interval(name, alpha, method).clipped(self._bounds(name))

    def _wald_interval(self, name: str, alpha: float) -> Interval:
        estimate, _, std_err = self._point(name)
        interval = intervals.wald_interval(estimate, std_err, alpha)
        if name != "K" or name in self.model._param_names:
            return interval
        # Here K is a ratio with the strength of regulation below the line.
        if self._interval(self._strength, alpha, "wald").lower <= 0:
            return Interval(0.0, np.inf, "wald")
        return interval.clipped((0.0, np.inf))

    def _simulated_interval(self, name: str, alpha: float, method: str) -> Interval:
        if method == "inversion" and (test := self._inversion(name)):
            return Interval(*test.interval(alpha), "inversion")
        if np.isnan(self._point(name)[0]):
            return Interval(np.nan, np.nan, "percentile")
        return intervals.percentile_interval(self._draws[name], alpha)

    def _equilibrium_interval(
        self, alpha: float, method: str, studentised: Callable[[float], np.ndarray]
    ) -> Interval:
        """K's interval, open without regulation. `studentised(alpha)` gives bootstrap-t ends."""
        label = "percentile" if method == "percentile" else "bootstrap-t"
        no_estimate = np.isnan(self._point("K")[0])
        if no_estimate or self._interval(self._strength, alpha, method).lower <= 0:
            return Interval(0.0, np.inf, label)
        if method == "percentile":
            return intervals.percentile_interval(self._draws["K"], alpha)
        lower, upper = studentised(alpha)
        return Interval(lower, upper, label)

    def _pvalue(self, name: str) -> float:
        estimate, _, std_err = self._point(name)
        if self._is_fixed(name) or np.isnan(estimate):
            return np.nan
        if not self.reps:
            return float(2 * special.ndtr(-abs(estimate) / std_err)) if std_err > 0 else np.nan
        low, high = self._bounds(name)
        if (test := self._inversion(name)) is None:
            return two_sided_pvalue(0.0, np.clip(self._draws[name], low, high))
        if not low <= 0 <= high:
            return 2 / (1 + self.reps)  # the least that the replicates can show
        # At a bound, the interval leaves out 0 only when the values just inside it are favoured.
        return min(1.0, 2 * test.pvalue_above(0.0)) if low == 0 else test.pvalue(0.0)
