"""What the coefficients mean for a life history (Lande et al. 2002, eq. 7 and 10)."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty, following, return_time

UNIT_ROOT = 1e-9  # a sum of coefficients this near 1 is 1
_STEP = 1e-7


def strength(coefs: np.ndarray) -> np.ndarray:
    """1 - sum(b) for each row of `coefs`."""
    value = 1 - coefs.sum(axis=-1)
    return np.where(np.abs(value) < UNIT_ROOT, 0.0, value)


def strength_bounds(order: int) -> tuple[float, float]:
    """The range of 1 - sum(b) over the stationary region."""
    return 0.0, 2.0**order


class LifeHistory(Protocol):
    def quantities(self) -> dict[str, Quantity]:
        """Those that follow from the coefficients once the life history is known."""

    def facts(self) -> Iterator[tuple[str, str]]: ...


@dataclass(frozen=True)
class Stages:
    maturity: int
    adult_survival: float | None
    adult_survival_se: float = 0.0

    @classmethod
    def checked(cls, maturity: Any, survival: Any, std_err: Any = 0, *, most: int) -> Stages:
        maturity = arguments.whole_number("maturity", maturity, maximum=most)
        std_err = arguments.real_number("adult_survival_se", std_err, at_least=0)
        if survival is None:
            if std_err:
                raise option_error(
                    "adult_survival_se needs the survival itself. Pass adult_survival=.",
                    "adult_survival_se",
                    "adult_survival",
                )
            return cls(maturity, None)
        survival = arguments.survival_probability("adult_survival", survival)
        if std_err and std_err >= (largest := np.sqrt(survival * (1 - survival))):
            raise option_error(
                f"adult_survival_se={std_err:g} is too large for a probability of {survival:g}, "
                f"whose standard error is below {largest:.2g}. Give it on the scale of the "
                "probability, so that 2 percentage points are 0.02, and not on that of the logit.",
                "adult_survival_se",
            )
        return cls(maturity, survival, std_err)

    def quantities(self) -> dict[str, Quantity]:
        if (survival := self.adult_survival) is None:
            return {}

        def generation_time(survival: Any) -> Any:
            return self.maturity + survival / (1 - survival)

        mortality, years = 1 - survival, generation_time(survival)
        table = {
            "D": following("mu_D", lambda mu_D: mu_D / mortality),
            "generation_time": following("mu_D", partial(np.full_like, fill_value=years)),
            "gamma": following("mu_D", lambda mu_D: mu_D / mortality / years),
            "return_time": following("gamma", return_time, heavy_tailed=True),
        }
        if not self.adult_survival_se:
            return table

        def divisor(survival: Any) -> Any:
            """Of mu_D, to give gamma."""
            return survival + self.maturity * (1 - survival)

        uncertain = UncertainSurvival(survival, self.adult_survival_se)
        return {
            "D": uncertain.dividing(table["D"], lambda s: 1 - s),
            "generation_time": uncertain.giving(table["generation_time"], generation_time),
            "gamma": uncertain.dividing(table["gamma"], divisor),
            "return_time": uncertain.spreading(table["return_time"], divisor),
        }

    def facts(self, *, correlated: bool = False) -> Iterator[tuple[str, str]]:
        yield "Age at maturity", str(self.maturity)
        known, std_err = self.adult_survival, self.adult_survival_se
        how = f"standard error {std_err:g}" if std_err else "as exact"
        yield "Adult survival", "not given; D needs it" if known is None else f"{known:g}, {how}"
        if self.maturity > 1:  # counts can hardly show a breach of this, so no note could
            independent = "assumed to vary independently; if not, mu_D and D are biased"
            yield "Vital rates", "may vary together" if correlated else independent


@dataclass(frozen=True)
class Ages:
    lifespan: int
    net_maternity: np.ndarray | None

    def quantities(self) -> dict[str, Quantity]:
        if self.net_maternity is None:
            return {}
        ages = np.arange(1, self.lifespan + 1)
        generation_time = float(self.net_maternity @ ages)
        return {
            **{
                f"D{age}": following(f"b{age}", self.net_maternity[age - 1].__sub__) for age in ages
            },
            "generation_time": following("D", partial(np.full_like, fill_value=generation_time)),
            "gamma": following("D", lambda D: D / generation_time),
        }

    def facts(self) -> Iterator[tuple[str, str]]:
        yield "Lifespan", str(self.lifespan)


def without_signal(quantities: Mapping[str, Quantity], strength: str) -> dict[str, Quantity]:
    """For counts that are all error: no tests, and the whole range for the strength and K."""

    def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
        ends = quantities[name].bounds if name in (strength, "K") else (np.nan, np.nan)
        return Interval(*ends, method)

    return {
        name: dataclasses.replace(
            quantity,
            test=lambda: None,
            interval=quantity.interval if quantity.follows else interval,
        )
        for name, quantity in quantities.items()
    }


class UncertainSurvival:
    """A beta distribution with this mean and standard deviation, independent of the counts."""

    def __init__(self, survival: float, std_err: float) -> None:
        self._survival, self._std_err = survival, std_err

    def _ends(self, alpha: float) -> np.ndarray:
        survival = self._survival
        size = survival * (1 - survival) / self._std_err**2 - 1
        return special.betaincinv(
            size * survival, size * (1 - survival), [alpha / 2, 1 - alpha / 2]
        )

    def _spread(self, function: Callable[[Any], Any]) -> float:
        """The standard error of a function of survival, by the delta method."""
        return (
            abs(function(self._survival) - function(self._survival - _STEP)) / _STEP * self._std_err
        )

    def giving(self, quantity: Quantity, function: Callable[[Any], Any]) -> Quantity:
        """For a quantity that is a rising `function` of survival alone."""

        def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            with np.errstate(divide="ignore"):
                lower, upper = function(self._ends(alpha))
            return Interval(lower, upper, "survival")

        return dataclasses.replace(
            quantity, interval=interval, std_err=lambda *_: self._spread(function)
        )

    def spreading(self, quantity: Quantity, factor: Callable[[Any], Any]) -> Quantity:
        """Widen the standard error of a quantity that this `factor` multiplies or divides."""

        def std_err(uncertainty: Uncertainty, name: str) -> float:
            of_survival = (
                uncertainty.estimates(name)[0] * self._spread(factor) / factor(self._survival)
            )
            return float(np.hypot(uncertainty.default_std_err(name), of_survival))

        return dataclasses.replace(quantity, std_err=std_err)

    def dividing(self, quantity: Quantity, divisor: Callable[[Any], Any]) -> Quantity:
        """For mu_D over a linear `divisor` of survival."""
        below = divisor(self._survival)

        def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            lower, upper, label = uncertainty.interval("mu_D", alpha, method)
            above = float(np.clip(np.nan_to_num(uncertainty.point("mu_D")[0]), lower, upper))
            least, most = np.sort(divisor(self._ends(alpha)))
            return Interval(
                _ratio_end(above, lower, below, most if lower >= 0 else least),
                _ratio_end(above, upper, below, least if upper >= 0 else most),
                label,
            )

        return dataclasses.replace(self.spreading(quantity, divisor), interval=interval)


def _ratio_end(above: float, above_end: float, below: float, below_end: float) -> float:
    """The ratio r at which above - r below is as far from 0 as the two ends together allow.

    It is Fieller's interval, with each standard error recovered from the end that matters. So it
    keeps the skew of both intervals, and is 0 exactly when `above_end` is.
    """
    above_reach, other = above_end - above, below_end - below
    curvature = below**2 - other**2
    root = np.sqrt(max(above_reach**2 * curvature + (above * other) ** 2, 0))
    if above_reach > 0 or (above_reach == 0 and other < 0):
        return (above * below + root) / curvature if curvature > 0 else np.inf
    if above_end < 0:  # only Wald's interval goes below 0
        return (above * below - root) / curvature if curvature > 0 else -np.inf
    return (above**2 - above_reach**2) / (above * below + root) if above_end else 0.0
