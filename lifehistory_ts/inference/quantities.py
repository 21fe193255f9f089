"""This module gives the standard errors, intervals and p-values of a table of quantities.

A model family lists a `Quantity` for each parameter and each derived row, such as K. `Uncertainty`
computes the rest from that table and from the fit's `Record`, which holds the estimates before
("raw") and after their correction for bias, and the bootstrap's replicates of them.

An interval's `method` is "inversion" for the best that the quantity has, which inverts a Monte
Carlo test if it has one; "percentile" for the bootstrap's percentiles; or "wald" for the normal
approximation. With "paper", the table is that of a published procedure, whose own rules come
first. A fit with reps=0 has no replicates, and so only Wald's.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from lifehistory_ts.inference import intervals
from lifehistory_ts.inference.hypothesis import two_sided_pvalue
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.inversion import InvertibleTest
from lifehistory_ts.inference.progress import progress_bar
from lifehistory_ts.inference.record import Record

ArrayMap = Callable[[np.ndarray], np.ndarray]
POSITIVE = (0.0, np.inf)

_DELTA_METHOD_STEP = 1e-4  # of its central differences, in standard errors
_CURVE_RANGE = 20  # a confidence curve follows an interval for at most so many of its test's scales
_CURVE_MARGIN = 0.2  # and goes beyond each end by this share of the interval


def _no_rule(*arguments: object) -> None:
    """Return None, which leaves the case to the default. It stands for a rule that is not given."""


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A parameter, or something derived from the parameters.

    By default its interval is found by the first of these that it has: `follows`, `studentised`,
    `test`, and otherwise the bootstrap's percentiles.

    Attributes
    ----------
    value
        Takes (rows, params), and returns the quantity for each row, or NaN where it is undefined.
        A parameter needs none, nor does a quantity that `follows` another.
    bounds
        Every interval but Wald's stays within them.
    heavy_tailed
        Whether it has no standard deviation, as a ratio has none.
    follows
        The name of another quantity, and the monotone function of it that this one is.
    studentised
        Takes alpha, and returns the ends of the bootstrap-t interval. Only an equilibrium has one.
    test
        Returns the Monte Carlo test that its interval inverts, or None.
    point, draws
        A family's own rules for the estimate and the raw one, and for the bootstrap's values.
    std_err, interval, pvalue
        A family's own rules for these. Each takes the `Uncertainty` and the quantity's name, and
        `interval` also alpha and the method. They may return None, to leave a case to the default.
    """

    value: ArrayMap | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    heavy_tailed: bool = False

    follows: tuple[str, ArrayMap] | None = None
    studentised: Callable[[float], np.ndarray] | None = None
    test: Callable[[], InvertibleTest | None] = _no_rule

    point: Callable[[], np.ndarray] | None = None
    draws: Callable[[], np.ndarray] | None = None
    std_err: Callable[[Uncertainty, str], float | None] = _no_rule
    interval: Callable[[Uncertainty, str, float, str], Interval | None] = _no_rule
    pvalue: Callable[[Uncertainty, str], float | None] = _no_rule


def following(source: str, function: ArrayMap, *, heavy_tailed: bool = False) -> Quantity:
    """Return the quantity that is a monotone `function` of the one named `source`."""
    return Quantity(follows=(source, function), heavy_tailed=heavy_tailed)


def return_time(gamma: np.ndarray) -> np.ndarray:
    """Return 1 / gamma, or infinity for a population that does not return."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.maximum(gamma, 0.0))  # abs, since 1 / -0.0 is -inf


def _interval_key(name: str, alpha: float, method: str) -> str:
    return f"interval {name} {alpha!r} {method}"


class Row(NamedTuple):
    """One quantity's row in a table of results."""

    estimate: float
    raw: float  # the estimate before its correction for bias
    std_err: float
    lower: float
    upper: float
    method: str  # the name of the method that gave the interval


class Uncertainty:
    """The estimates, standard errors, intervals and p-values of a table of quantities.

    Parameters
    ----------
    record
        The fit's estimates and settings. It also keeps what is computed here, for saving.
    quantities
        The table, by name. A parameter that it leaves out is a `Quantity` with the defaults.
    free
        Whether each parameter, by name and in order, is estimated and not fixed by the user.
    strength
        The name of the quantity that measures regulation.
    hessian
        Gives that of the log-likelihood at some parameters, for a fit without replicates.
    """

    def __init__(
        self,
        record: Record,
        quantities: Mapping[str, Quantity],
        free: Mapping[str, bool],
        strength: str,
        hessian: ArrayMap,
    ) -> None:
        # Every parameter starts with the default rules. The family's table replaces some of those,
        # and adds the derived quantities.
        self.quantities = {name: Quantity() for name in free}
        self.quantities.update(quantities)
        self._record = record
        self._estimates = record.estimates
        self._reps = record.settings.reps  # the number of replicates; 0 if nothing was simulated
        self._free = free
        self._strength = strength
        self._hessian = hessian
        self._positions = {name: position for position, name in enumerate(free)}  # of parameters
        # `test` and `draws` keep their results here, by the quantity's name.
        self._tests: dict[str, InvertibleTest | None] = {}
        self._draws: dict[str, np.ndarray] = {}

    def is_fixed(self, name: str) -> bool:
        """Return whether the quantity is a parameter that the user has fixed."""
        return name in self._free and not self._free[name]

    def test(self, name: str) -> InvertibleTest | None:
        """Return the quantity's Monte Carlo test, if it has one. The test is made only once."""
        if name not in self._tests:
            self._tests[name] = self.quantities[name].test()
        return self._tests[name]

    def rows(self, names: Sequence[str], alpha: float, method: str) -> dict[str, Row]:
        """Return the row of each of these quantities."""
        rows = {}
        for name in self._with_progress("intervals", names):
            estimate, raw, std_err = self.point(name)
            lower, upper, label = self.interval(name, alpha, method)
            rows[name] = Row(estimate, raw, std_err, lower, upper, label)
        return rows

    def _with_progress(self, label: str, names: Sequence[str]) -> Iterator[str]:
        """Yield the names, and advance a progress bar after each."""
        with progress_bar(label, len(names), self._record.settings.progress) as advance:
            for name in names:
                yield name
                advance(1)

    # Estimates and standard errors

    def _values(self, name: str, params: np.ndarray) -> np.ndarray:
        """Return the quantity for each row of (rows, params)."""
        if name in self._positions:
            return params[:, self._positions[name]]
        quantity = self.quantities[name]
        with np.errstate(all="ignore"):
            if quantity.value is not None:
                return quantity.value(params)
            assert quantity.follows is not None, f"{name} needs a value or a quantity to follow"
            source, function = quantity.follows
            return function(self._values(source, params))

    @cached_property
    def _corrected_draws(self) -> np.ndarray:
        return self._estimates.corrected_draws

    def draws(self, name: str) -> np.ndarray:
        """Return the quantity in each of the bootstrap's replicates, corrected for bias."""
        if name not in self._draws:
            own_rule = self.quantities[name].draws
            if own_rule is None:
                self._draws[name] = self._values(name, self._corrected_draws)
            else:
                self._draws[name] = own_rule()
        return self._draws[name]

    def estimates(self, name: str) -> np.ndarray:
        """Return the quantity's estimate and its raw estimate."""
        own_rule = self.quantities[name].point
        if own_rule is not None:
            return own_rule()
        return self._values(name, np.array([self._estimates.params, self._estimates.params_raw]))

    def point(self, name: str) -> tuple[float, float, float]:
        """Return the quantity's estimate, its raw estimate and its standard error."""

        def compute() -> tuple[float, float, float]:
            estimate, raw = (float(value) for value in self.estimates(name))
            if not np.isfinite(estimate):  # the standard error is then NaN or inf, as it is
                return estimate, raw, abs(estimate)
            std_err = self.quantities[name].std_err(self, name)
            if std_err is None:
                std_err = self.default_std_err(name)
            return estimate, raw, std_err

        return self._record.remember(f"point {name}", compute)

    @property
    def covariance(self) -> np.ndarray:
        """Return the parameters' covariance: the bootstrap's, or without one the Hessian's."""
        estimates = self._estimates

        def compute() -> np.ndarray:
            if self._reps:
                return intervals.covariance_from_bootstrap(estimates.params, estimates.bootstrap)
            free = np.array(list(self._free.values()))
            return intervals.covariance_from_hessian(estimates.params_raw, self._hessian, free)

        return self._record.remember("covariance", compute)

    def default_std_err(self, name: str) -> float:
        """Return the quantity's standard error, without regard to any rule of the family's."""
        if name in self._positions:
            return float(np.sqrt(np.diag(self.covariance)[self._positions[name]]))
        if self._reps:
            heavy_tailed = self.quantities[name].heavy_tailed
            return intervals.spread(self.draws(name), heavy_tailed=heavy_tailed)
        return self._delta_method_std_err(name)

    def _delta_method_std_err(self, name: str) -> float:
        """Return sqrt(g' V g), with V the covariance and g the quantity's numerical gradient."""
        params = self._estimates.params
        steps = _DELTA_METHOD_STEP * np.sqrt(np.diag(self.covariance))
        shifts = np.diag(np.nan_to_num(steps))  # a row for each parameter
        with np.errstate(all="ignore"):
            rises = self._values(name, params + shifts) - self._values(name, params - shifts)
            gradient = rises / np.where(steps > 0, 2 * steps, np.inf)  # 0 for a fixed parameter
            return float(np.sqrt(gradient @ self.covariance @ gradient))

    # Intervals

    def interval(self, name: str, alpha: float = 0.05, method: str = "inversion") -> Interval:
        """Return the quantity's interval by this `method`. It is computed once, and saved."""

        def compute() -> tuple[float, float, str]:
            lower, upper, label = self._find_interval(name, alpha, method)
            return float(lower), float(upper), label

        return Interval(*self._record.remember(_interval_key(name, alpha, method), compute))

    def has_intervals(self, names: Sequence[str], alpha: float, method: str) -> bool:
        """Return whether the record already holds all these quantities' intervals."""
        return all(_interval_key(name, alpha, method) in self._record.known for name in names)

    def _find_interval(self, name: str, alpha: float, method: str) -> Interval:
        """Return the interval by the first rule that applies to the quantity.

        The rules, in order: a fixed parameter has no width. A quantity that follows another takes
        its family's own rule, or else transforms the other's interval. Wald's serves if it is asked
        for, or if there are no replicates. Otherwise it is the family's own rule or the default,
        kept within the quantity's bounds.

        An `Interval` is (lower, upper, the name of the method that gave them). `quantity.interval`
        is the family's own rule, and returns None if there is none for this case.
        """
        quantity = self.quantities[name]
        if self.is_fixed(name):
            estimate, _, _ = self.point(name)
            return Interval(estimate, estimate, "fixed")

        if quantity.follows is not None:
            own_interval = quantity.interval(self, name, alpha, method)
            if own_interval is not None:
                return own_interval
            # For example, the return time is the function 1 / gamma of its source, gamma.
            source, function = quantity.follows
            lower, upper, label = self.interval(source, alpha, method)
            ends = function(np.array([lower, upper]))  # a falling function swaps them
            return Interval(ends.min(), ends.max(), label)

        if method == "wald" or not self._reps:
            return self._wald_interval(name, alpha)

        interval = quantity.interval(self, name, alpha, method)
        if interval is None:
            interval = self.default_interval(name, alpha, method)
        return interval.clipped(quantity.bounds)  # moves each end within the bounds

    def _wald_interval(self, name: str, alpha: float) -> Interval:
        """Return Wald's interval. An equilibrium's is positive, and open without regulation."""
        estimate, _, std_err = self.point(name)
        interval = intervals.wald_interval(estimate, std_err, alpha)
        is_equilibrium = self.quantities[name].studentised is not None
        if not is_equilibrium:
            return interval
        if self.may_be_unregulated(alpha, "wald"):
            return Interval(*POSITIVE, "wald")
        return interval.clipped(POSITIVE)

    def may_be_unregulated(self, alpha: float, method: str = "inversion") -> bool:
        """Return whether the interval for the strength of regulation reaches 0."""
        return self.interval(self._strength, alpha, method).lower <= 0

    def default_interval(self, name: str, alpha: float, method: str) -> Interval:
        """Return the quantity's simulated interval, without regard to any rule of the family's.

        An equilibrium gets the bootstrap-t interval, and a quantity with a test gets that test's
        inversion. Any other gets the bootstrap's percentiles, as all do if `method` asks for them.
        But an equilibrium's runs from 0 to infinity if it is undefined, or if there may be no
        regulation.
        """
        # This takes alpha, and gives the two ends of the bootstrap-t interval.
        studentised = self.quantities[name].studentised
        if studentised is not None:
            # Only an equilibrium has this rule. It is a ratio whose denominator is the strength of
            # regulation. So it has no limits if that strength may be 0.
            label = "percentile" if method == "percentile" else "bootstrap-t"
            if self._is_undefined(name) or self.may_be_unregulated(alpha, method):
                return Interval(0.0, np.inf, label)
            if method != "percentile":  # percentiles are left to the last line
                lower, upper = studentised(alpha)
                return Interval(lower, upper, label)
        if method == "inversion":
            test = self.test(name)
            if test is not None:
                lower, upper = test.interval(alpha)  # the values that it does not reject
                return Interval(lower, upper, "inversion")
        return self.percentile_interval(name, alpha)

    def percentile_interval(self, name: str, alpha: float) -> Interval:
        """Return the percentiles of the bootstrap's draws, or NaN if there is no estimate."""
        if self._is_undefined(name):
            return Interval(np.nan, np.nan, "percentile")
        return intervals.percentile_interval(self.draws(name), alpha)

    def _is_undefined(self, name: str) -> bool:
        estimate, _, _ = self.point(name)
        return bool(np.isnan(estimate))

    # P-values

    def pvalues(self, method: str = "inversion") -> np.ndarray:
        """Return each parameter's two-sided p-value for 0, to agree with `method`'s interval."""

        def compute() -> np.ndarray:
            names = self._with_progress("p-values", list(self._free))
            return np.array([self._pvalue(name, method) for name in names])

        key = "pvalues" if method == "inversion" else f"pvalues {method}"
        return self._record.remember(key, compute)

    def _pvalue(self, name: str, method: str) -> float:
        if self.is_fixed(name) or self._is_undefined(name):
            return np.nan
        if method == "wald":
            return self.wald_pvalue(name)
        if method == "percentile":
            return self.percentile_pvalue(name)
        own_pvalue = self.quantities[name].pvalue(self, name)
        if own_pvalue is None:
            return self.default_pvalue(name)
        return own_pvalue

    def wald_pvalue(self, name: str) -> float:
        """Return the two-sided p-value for 0 that takes the estimate to be normal."""
        estimate, _, std_err = self.point(name)
        if std_err > 0:
            return float(2 * special.ndtr(-abs(estimate) / std_err))
        return np.nan

    def percentile_pvalue(self, name: str) -> float:
        """Return the two-sided p-value for 0 from the bootstrap's draws; NaN if 0 is impossible."""
        low, high = self.quantities[name].bounds
        if not low <= 0 <= high:
            return np.nan
        return two_sided_pvalue(0.0, np.clip(self.draws(name), low, high))

    def default_pvalue(self, name: str) -> float:
        """Return the two-sided p-value for 0, without regard to any rule of the family's."""
        if not self._reps:
            return self.wald_pvalue(name)
        low, high = self.quantities[name].bounds
        test = self.test(name)
        if test is None:
            return two_sided_pvalue(0.0, np.clip(self.draws(name), low, high))
        if not low <= 0 <= high:
            return 2 / (1 + self._reps)  # the least that the replicates can show
        if low == 0:
            # 0 is the lower bound, so the interval leaves it out only when the data favour larger
            # values. Only that tail counts, and it is doubled to match the two-sided level.
            return min(1.0, 2 * test.pvalue_above(0.0))
        return test.pvalue(0.0)

    def confidence_curve(
        self, name: str, alpha: float, points: int
    ) -> tuple[np.ndarray, list[float]]:
        """Return `points` values of a quantity in and around its interval, and the p-value of each.

        The quantity must have a Monte Carlo test, or follow one that has. In that case the other
        quantity is tested at evenly spaced values, which are then transformed. A test's `scale` is
        a rough standard error, and its `bounds` are the values that its quantity can take.
        """
        follows = self.quantities[name].follows  # (the other quantity's name, a function), or None
        tested = name if follows is None else follows[0]
        # A parameter that the user has fixed is not tested.
        test = None if self.is_fixed(tested) else self.test(tested)
        if test is None:
            raise ValueError(f"The interval for {name!r} does not come from an inverted test.")

        # Span the interval, which is cut short if it is very wide or open, and a margin around it.
        lower, upper, _ = self.interval(tested, alpha)
        furthest = _CURVE_RANGE * test.scale
        lower, upper = np.clip([lower, upper], test.estimate - furthest, test.estimate + furthest)
        # Half a scale gives a margin even to an interval with no width, such as [0, 0].
        margin = max(_CURVE_MARGIN * abs(upper - lower), test.scale / 2)
        first, last = np.clip([lower - margin, upper + margin], *test.bounds)
        tested_values = np.linspace(first, last, points)

        # A monotone function leaves each p-value as it is, so only the values are transformed.
        values = tested_values
        if follows is not None:
            _, function = follows
            values = function(tested_values)
        return values, [test.pvalue(value) for value in tested_values]
