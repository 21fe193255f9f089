"""Quantities as data, and the standard errors, intervals and p-values that follow from them."""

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


@dataclass(frozen=True, kw_only=True)
class Quantity:
    """A parameter, or something derived from the parameters.

    By default its interval is found by the first of these that it has: `follows`, `studentised`,
    `test`, and otherwise the bootstrap's percentiles.
    """

    value: ArrayMap | None = None  # of each row of parameters, NaN if undefined; None for one
    bounds: tuple[float, float] = (-np.inf, np.inf)  # every interval but Wald's stays within them
    heavy_tailed: bool = False  # it has no standard deviation, as a ratio has none

    follows: tuple[str, ArrayMap] | None = None  # it is a monotone function of another quantity
    studentised: Callable[[float], np.ndarray] | None = None  # an equilibrium's ends, given alpha
    test: Callable[[], InvertibleTest | None] = lambda: None

    # A family's own rules. The last three may return None, to leave a case to the default.
    point: Callable[[], np.ndarray] | None = None  # the estimate and the raw one
    draws: Callable[[], np.ndarray] | None = None
    std_err: Callable[[Uncertainty, str], float | None] = lambda uncertainty, name: None
    interval: Callable[[Uncertainty, str, float, str], Interval | None] = lambda *asked: None
    pvalue: Callable[[Uncertainty, str], float | None] = lambda uncertainty, name: None


def following(source: str, function: ArrayMap, *, heavy_tailed: bool = False) -> Quantity:
    return Quantity(follows=(source, function), heavy_tailed=heavy_tailed)


def return_time(gamma: np.ndarray) -> np.ndarray:
    """1 / gamma; infinite for a population that does not return."""
    with np.errstate(divide="ignore"):
        return 1 / np.abs(np.maximum(gamma, 0.0))


class Row(NamedTuple):
    estimate: float
    raw: float
    std_err: float
    lower: float
    upper: float
    method: str


class Uncertainty:
    """Everything that follows from a table of quantities. `record` keeps what is computed.

    `free` says of each parameter, in order, whether it is estimated; one that `quantities` leaves
    out is a plain `Quantity`. `strength` names the quantity that measures regulation.
    """

    def __init__(
        self,
        record: Record,
        quantities: Mapping[str, Quantity],
        free: Mapping[str, bool],
        strength: str,
        hessian: ArrayMap,
    ) -> None:
        self.quantities = {**dict.fromkeys(free, Quantity()), **quantities}
        self._record, self._estimates, self._reps = record, record.estimates, record.settings.reps
        self._free, self._strength, self._hessian = free, strength, hessian
        self._positions = {name: position for position, name in enumerate(free)}
        self._tests: dict[str, InvertibleTest | None] = {}
        self._draws: dict[str, np.ndarray] = {}

    @property
    def covariance(self) -> np.ndarray:
        def compute() -> np.ndarray:
            if self._reps:
                return intervals.from_bootstrap(self._estimates.params, self._estimates.bootstrap)
            free = np.array(list(self._free.values()))
            return intervals.from_hessian(self._estimates.params_raw, self._hessian, free)

        return self._record.remember("covariance", compute)

    def is_fixed(self, name: str) -> bool:
        return not self._free.get(name, True)

    def test(self, name: str) -> InvertibleTest | None:
        if name not in self._tests:
            self._tests[name] = self.quantities[name].test()
        return self._tests[name]

    def _values(self, name: str, params: np.ndarray) -> np.ndarray:
        quantity = self.quantities[name]
        with np.errstate(all="ignore"):
            if name in self._positions:
                return params[:, self._positions[name]]
            if quantity.value is not None:
                return quantity.value(params)
            assert quantity.follows is not None, f"{name} needs a value or a quantity to follow"
            return quantity.follows[1](self._values(quantity.follows[0], params))

    @cached_property
    def _corrected_draws(self) -> np.ndarray:
        return self._estimates.corrected_draws

    def draws(self, name: str) -> np.ndarray:
        if name not in self._draws:
            custom = self.quantities[name].draws
            self._draws[name] = custom() if custom else self._values(name, self._corrected_draws)
        return self._draws[name]

    def estimates(self, name: str) -> np.ndarray:
        """The estimate and the raw one."""
        custom, both = (
            self.quantities[name].point,
            [self._estimates.params, self._estimates.params_raw],
        )
        return custom() if custom else self._values(name, np.array(both))

    def point(self, name: str) -> tuple[float, float, float]:
        """The estimate, the raw estimate and the standard error."""

        def compute() -> tuple[float, float, float]:
            quantity, (estimate, raw) = self.quantities[name], map(float, self.estimates(name))
            if not np.isfinite(estimate):
                return estimate, raw, abs(estimate)
            custom = quantity.std_err(self, name)
            return estimate, raw, self.default_std_err(name) if custom is None else custom

        return self._record.remember(f"point {name}", compute)

    def default_std_err(self, name: str) -> float:
        if name in self._positions:
            return float(np.sqrt(np.diag(self.covariance)[self._positions[name]]))
        if self._reps:
            heavy_tailed = self.quantities[name].heavy_tailed
            return intervals.spread(self.draws(name), heavy_tailed=heavy_tailed)
        steps = 1e-4 * np.sqrt(np.diag(self.covariance))  # for the delta method
        shifts, params = np.diag(np.nan_to_num(steps)), self._estimates.params
        with np.errstate(all="ignore"):
            rise = self._values(name, params + shifts) - self._values(name, params - shifts)
            slope = rise / np.where(steps > 0, 2 * steps, np.inf)
            return float(np.sqrt(slope @ self.covariance @ slope))

    def rows(self, names: Sequence[str], alpha: float, method: str) -> dict[str, Row]:
        return {
            name: Row(*self.point(name), *self.interval(name, alpha, method))
            for name in self._with_progress("intervals", names)
        }

    def _with_progress(self, label: str, names: Sequence[str]) -> Iterator[str]:
        with progress_bar(label, len(names), self._record.settings.progress) as advance:
            for name in names:
                yield name
                advance(1)

    def interval(self, name: str, alpha: float = 0.05, method: str = "inversion") -> Interval:
        def compute() -> tuple[float, float, str]:
            lower, upper, label = self._dispatch(name, alpha, method)
            return float(lower), float(upper), label

        return Interval(*self._record.remember(f"interval {name} {alpha!r} {method}", compute))

    def _dispatch(self, name: str, alpha: float, method: str) -> Interval:
        quantity = self.quantities[name]
        if self.is_fixed(name):
            return Interval(self.point(name)[0], self.point(name)[0], "fixed")
        if quantity.follows:
            if custom := quantity.interval(self, name, alpha, method):
                return custom
            source, function = quantity.follows
            lower, upper, label = self.interval(source, alpha, method)
            ends = function(np.array([lower, upper]))
            return Interval(ends.min(), ends.max(), label)
        if method == "wald" or not self._reps:
            estimate, _, std_err = self.point(name)
            wald = intervals.wald_interval(estimate, std_err, alpha)
            if not quantity.studentised:
                return wald
            is_open = self.may_be_unregulated(alpha, "wald")
            return Interval(*POSITIVE, "wald") if is_open else wald.clipped(POSITIVE)
        custom = quantity.interval(self, name, alpha, method)
        return (custom or self.default_interval(name, alpha, method)).clipped(quantity.bounds)

    def may_be_unregulated(self, alpha: float, method: str = "inversion") -> bool:
        return self.interval(self._strength, alpha, method).lower <= 0

    def default_interval(self, name: str, alpha: float, method: str) -> Interval:
        # An equilibrium is a ratio with the strength of regulation below the line.
        if studentised := self.quantities[name].studentised:
            label = "percentile" if method == "percentile" else "bootstrap-t"
            if np.isnan(self.point(name)[0]) or self.may_be_unregulated(alpha, method):
                return Interval(*POSITIVE, label)
            if method != "percentile":
                lower, upper = studentised(alpha)
                return Interval(lower, upper, label)
        if method == "inversion" and (test := self.test(name)):
            return Interval(*test.interval(alpha), "inversion")
        return self.percentile_interval(name, alpha)

    def percentile_interval(self, name: str, alpha: float) -> Interval:
        if np.isnan(self.point(name)[0]):
            return Interval(np.nan, np.nan, "percentile")
        return intervals.percentile_interval(self.draws(name), alpha)

    def pvalues(self) -> np.ndarray:
        """Two-sided, for each parameter being 0, in agreement with the default intervals."""

        def pvalue(name: str) -> float:
            if self.is_fixed(name) or np.isnan(self.point(name)[0]):
                return np.nan
            custom = self.quantities[name].pvalue(self, name)
            return self.default_pvalue(name) if custom is None else custom

        names = self._with_progress("p-values", list(self._free))
        return self._record.remember("pvalues", lambda: np.array(list(map(pvalue, names))))

    def wald_pvalue(self, name: str) -> float:
        estimate, _, std_err = self.point(name)
        return float(2 * special.ndtr(-abs(estimate) / std_err)) if std_err > 0 else np.nan

    def default_pvalue(self, name: str) -> float:
        if not self._reps:
            return self.wald_pvalue(name)
        low, high = self.quantities[name].bounds
        if (test := self.test(name)) is None:
            return two_sided_pvalue(0.0, np.clip(self.draws(name), low, high))
        if not low <= 0 <= high:
            return 2 / (1 + self._reps)  # the least that the replicates can show
        # At a bound, the interval leaves out 0 only when the values just inside it are favoured.
        return min(1.0, 2 * test.pvalue_above(0.0)) if low == 0 else test.pvalue(0.0)

    def confidence_curve(
        self, name: str, alpha: float, points: int
    ) -> tuple[np.ndarray, list[float]]:
        """Values of a quantity in and around its interval, and the p-value of each."""
        source, function = self.quantities[name].follows or (name, np.asarray)
        if self.is_fixed(source) or (test := self.test(source)) is None:
            raise ValueError(f"The interval for {name!r} does not come from an inverted test.")
        ends = self.interval(source, alpha)[:2]
        reach = np.clip(ends, test.estimate - 20 * test.scale, test.estimate + 20 * test.scale)
        margin = max(0.2 * np.ptp(reach), test.scale / 2)
        span = np.clip([reach[0] - margin, reach[1] + margin], *test.bounds)
        values = np.linspace(span[0], span[1], points)
        return function(values), [test.pvalue(value) for value in values]
