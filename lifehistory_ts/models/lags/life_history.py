"""What an autoregression's coefficients mean for a life history (Lande et al. 2002, eq. 7 and 10).

The strength of regulation is 1 - sum(b), where b1, ..., bp are the coefficients of the lags. For
counts of adults it is mu_D, adult mortality times the total density dependence D. For counts of
yearlings it is D itself. With the generation time T, the yearly rate of return to equilibrium is
gamma = D / T, and the return time is 1 / gamma.

Each row of the results is a `Quantity`: a record of the functions that give its value, standard
error and interval. ``following(source, function)`` makes one that is a monotone function of the row
named `source`, and takes its interval from that row's. An `Uncertainty` evaluates the rows of one
fit. It passes itself to their functions, so that they can look up other rows.

An `Uncertainty`'s ``point(name)`` gives a row's estimate, raw estimate and standard error. Its
``estimates(name)`` also starts with the estimate.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy import special

from lifehistory_ts.census import arguments
from lifehistory_ts.exceptions import option_error
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty, following, return_time

UNIT_ROOT = 1e-9  # a sum of coefficients this near 1 is 1

_SURVIVAL_STEP = 1e-7  # of the finite difference in the delta method

# A function of adult survival, which takes and returns either a number or an array.
_OfSurvival = Callable[[Any], Any]


def strength(coefs: np.ndarray) -> np.ndarray:
    """Return 1 - sum(b) for each row of `coefs`, with exactly 0 at a unit root."""
    value = 1 - coefs.sum(axis=-1)
    return np.where(np.abs(value) < UNIT_ROOT, 0.0, value)


def strength_bounds(order: int) -> tuple[float, float]:
    """Return the range of 1 - sum(b) over the stationary autoregressions with `order` lags."""
    return 0.0, 2.0**order


class LifeHistory(Protocol):
    """What the user knows of a species, apart from the counts."""

    def quantities(self) -> dict[str, Quantity]:
        """Return the rows that follow from the coefficients once the life history is known."""

    def facts(self) -> Iterator[tuple[str, str]]:
        """Yield a label and a text for each line about the life history in the summary."""


@dataclass(frozen=True)
class Stages:
    """The life history behind counts of adults. The fields are named as the models' options are."""

    maturity: int  # the age at first breeding, which is the number of lags
    adult_survival: float | None  # the yearly probability, if it is known
    adult_survival_se: float = 0.0  # its standard error; 0 takes it as exact

    @classmethod
    def checked(cls, maturity: Any, survival: Any, std_err: Any = 0, *, most: int) -> Stages:
        """Check the user's three arguments and return them. `most` is the highest maturity.

        Each function of `arguments` returns a plain number, or raises an error that names the
        option. An `option_error` is a ValueError, given its message and the options at fault.
        """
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

        survival = arguments.survival_probability("adult_survival", survival)  # 0 <= s < 1
        # No distribution between 0 and 1 with this mean has a larger standard deviation.
        largest = np.sqrt(survival * (1 - survival))
        # A standard error of 0 always passes, even for a survival of 0, where `largest` is 0 too.
        if std_err and std_err >= largest:
            raise option_error(
                f"adult_survival_se={std_err:g} is too large for a probability of {survival:g}, "
                f"whose standard error is below {largest:.2g}. Give it on the scale of the "
                "probability, so that 2 percentage points are 0.02, and not on that of the logit.",
                "adult_survival_se",
            )
        return cls(maturity, survival, std_err)

    def quantities(self) -> dict[str, Quantity]:
        """Return the rows that follow from mu_D and the adult survival s, or none without s.

        They are D = mu_D / (1 - s), T = maturity + s / (1 - s), gamma = D / T and 1 / gamma.
        """
        survival = self.adult_survival
        if survival is None:
            return {}
        mortality = 1 - survival
        T = self._generation_time(survival)
        exact = {
            "D": following("mu_D", lambda mu_D: mu_D / mortality),
            # T does not depend on the counts, but its row is labelled with the same method as
            # mu_D's.
            "generation_time": _constant(T, beside="mu_D"),
            "gamma": following("mu_D", lambda mu_D: mu_D / mortality / T),
            # `return_time` is 1 / gamma, which has no standard deviation, as gamma may be near 0.
            "return_time": following("gamma", return_time, heavy_tailed=True),
        }
        if not self.adult_survival_se:
            return exact

        # The values stay as they are, while their standard errors and intervals widen. D and gamma
        # are mu_D over a function of s. The return time is gamma's divisor over mu_D. It needs no
        # interval of its own, because it follows gamma's.
        uncertain = UncertainSurvival(survival, self.adult_survival_se)
        return {
            "D": uncertain.for_ratio(exact["D"], divisor=lambda s: 1 - s),
            "generation_time": uncertain.for_function(
                exact["generation_time"], self._generation_time
            ),
            "gamma": uncertain.for_ratio(exact["gamma"], divisor=self._gamma_divisor),
            "return_time": uncertain.with_wider_std_err(exact["return_time"], self._gamma_divisor),
        }

    def _generation_time(self, survival: Any) -> Any:
        """Return T, the mean age of mothers, for a survival or an array of them."""
        return self.maturity + survival / (1 - survival)

    def _gamma_divisor(self, survival: Any) -> Any:
        """Return (1 - s) T, by which mu_D is divided to give gamma. It is linear in survival."""
        return survival + self.maturity * (1 - survival)

    def facts(self, *, correlated: bool = False) -> Iterator[tuple[str, str]]:
        """Yield a label and a text for each of the summary's lines about the life history.

        `correlated` says that the model lets the vital rates, survival and fecundity, vary together
        from year to year.
        """
        yield "Age at maturity", str(self.maturity)

        if self.adult_survival is None:
            survival_text = "not given; D needs it"
        elif self.adult_survival_se:
            survival_text = f"{self.adult_survival:g}, standard error {self.adult_survival_se:g}"
        else:
            survival_text = f"{self.adult_survival:g}, as exact"
        yield "Adult survival", survival_text

        # Above one lag, the fit depends on whether survival and fecundity vary independently. The
        # counts can hardly show a breach of that assumption, so the summary always states it.
        if self.maturity > 1:
            if correlated:
                yield "Vital rates", "may vary together"
            else:
                yield "Vital rates", "assumed to vary independently; if not, mu_D and D are biased"


@dataclass(frozen=True)
class Ages:
    """The life history behind counts of yearlings. The fields are named as the options are."""

    lifespan: int  # the oldest age that matters, which is the number of lags
    net_maternity: np.ndarray | None  # survival to each age times fecundity at that age, if known

    def quantities(self) -> dict[str, Quantity]:
        """Return the rows D1, D2, ..., T and gamma, or none if net maternity is not known."""
        if self.net_maternity is None:
            return {}
        ages = np.arange(1, self.lifespan + 1)
        T = float(self.net_maternity @ ages)
        table = {}
        for age, maternity in enumerate(self.net_maternity, start=1):
            table[f"D{age}"] = _density_dependence_of_age(age, maternity)
        table["generation_time"] = _constant(T, beside="D")
        table["gamma"] = following("D", lambda D: D / T)
        return table

    def facts(self) -> Iterator[tuple[str, str]]:
        yield "Lifespan", str(self.lifespan)


def _density_dependence_of_age(age: int, net_maternity: float) -> Quantity:
    """Return the row for one age: its net maternity less the coefficient of its lag."""
    return following(f"b{age}", lambda coef: net_maternity - coef)


def _constant(value: float, *, beside: str) -> Quantity:
    """Return a row that always has this `value`, and names the method of the row `beside`."""
    return following(beside, lambda source: np.full_like(source, value))


def without_signal(quantities: Mapping[str, Quantity], strength: str) -> dict[str, Quantity]:
    """Return `quantities` for counts in which census error explains all the variance.

    No row has a test. The row named `strength` and the equilibrium K get their whole range as an
    interval. A row that follows another still does, and any other has an undefined interval.
    """

    def no_test() -> None:
        """Stand in for a row's `test`, a function that returns its Monte Carlo test or None."""
        return None

    def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
        """Stand in for a row's `interval`, with the same ends whatever the level and method."""
        if name not in (strength, "K"):
            return Interval(np.nan, np.nan, method)
        lower, upper = quantities[name].bounds  # the values that it can take: 0 to infinity for K
        return Interval(lower, upper, method)

    table = {}
    for name, quantity in quantities.items():
        if quantity.follows:  # its interval comes from that of the row that it follows
            table[name] = dataclasses.replace(quantity, test=no_test)
        else:
            table[name] = dataclasses.replace(quantity, test=no_test, interval=interval)
    return table


class UncertainSurvival:
    """An adult survival with a standard error, which it adds to the rows that depend on it.

    Survival has a beta distribution with this mean and standard deviation, and is independent of
    the counts. Each public method takes a row made for an exact survival, and returns a wider copy.
    """

    def __init__(self, survival: float, std_err: float) -> None:
        self._survival = survival
        self._std_err = std_err

    def _interval(self, alpha: float) -> np.ndarray:
        """Return the two ends of the equal-tailed interval of survival."""
        mean = self._survival
        # Beta(a, b) has the mean a / (a + b), and the variance mean (1 - mean) / (a + b + 1).
        a_plus_b = mean * (1 - mean) / self._std_err**2 - 1
        a = a_plus_b * mean
        b = a_plus_b * (1 - mean)
        return special.betaincinv(a, b, [alpha / 2, 1 - alpha / 2])

    def _std_err_of(self, function: _OfSurvival) -> float:
        """Return the standard error of a function of survival, by the delta method."""
        change = function(self._survival) - function(self._survival - _SURVIVAL_STEP)
        return abs(change) / _SURVIVAL_STEP * self._std_err

    def for_function(self, quantity: Quantity, function: _OfSurvival) -> Quantity:
        """Widen a quantity that is a rising `function` of survival alone."""

        def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            with np.errstate(divide="ignore"):  # the upper end of survival can round to 1
                lower, upper = function(self._interval(alpha))
            return Interval(lower, upper, "survival")

        def std_err(uncertainty: Uncertainty, name: str) -> float:
            return self._std_err_of(function)

        return dataclasses.replace(quantity, interval=interval, std_err=std_err)

    def with_wider_std_err(self, quantity: Quantity, factor: _OfSurvival) -> Quantity:
        """Widen the standard error of a quantity that this `factor` multiplies or divides."""

        def std_err(uncertainty: Uncertainty, name: str) -> float:
            estimate = uncertainty.estimates(name)[0]
            from_survival = estimate * self._std_err_of(factor) / factor(self._survival)
            from_counts = uncertainty.default_std_err(name)
            return float(np.hypot(from_counts, from_survival))

        return dataclasses.replace(quantity, std_err=std_err)

    def for_ratio(self, quantity: Quantity, divisor: _OfSurvival) -> Quantity:
        """Widen a quantity that is mu_D over `divisor`, a positive linear function of survival.

        The copy has a wider standard error, and an interval that combines mu_D's with the
        divisor's. For D the divisor is 1 - s.
        """
        denominator = divisor(self._survival)

        def interval(uncertainty: Uncertainty, name: str, alpha: float, method: str) -> Interval:
            # `label` names the method that gave mu_D its interval, and this row shows it too.
            lower, upper, label = uncertainty.interval("mu_D", alpha, method)
            # `_ratio_end` needs an estimate within its interval. An undefined one counts as 0.
            mu_D = np.nan_to_num(uncertainty.point("mu_D")[0])
            numerator = float(np.clip(mu_D, lower, upper))
            # A linear function takes the ends of survival's interval to the ends of its own, in
            # either order. A larger divisor lowers a positive ratio, but raises a negative one.
            smallest, largest = np.sort(divisor(self._interval(alpha)))
            divisor_for_lower = largest if lower >= 0 else smallest
            divisor_for_upper = smallest if upper >= 0 else largest
            return Interval(
                _ratio_end(numerator, lower, denominator, divisor_for_lower),
                _ratio_end(numerator, upper, denominator, divisor_for_upper),
                label,
            )

        return dataclasses.replace(self.with_wider_std_err(quantity, divisor), interval=interval)


def _ratio_end(
    numerator: float, numerator_end: float, denominator: float, denominator_end: float
) -> float:
    """Return one end of the interval for a ratio a / b of independent estimates, with b above 0.

    Each `_end` is the end of that estimate's own interval which pushes the ratio this way. With da
    and db their distances from a and b, the ratio's end r solves

        (a - r b)² = da² + r² db²,     so     r = (a b ± root) / (b² - db²).

    This is Fieller's interval, with each standard error recovered from the end that matters. So it
    keeps the skew of both intervals, and is 0 exactly when `numerator_end` is. If b² - db² is not
    positive the denominator could be 0, so an upper end or a negative lower end is infinite.
    """
    numerator_margin = numerator_end - numerator  # da
    denominator_margin = denominator_end - denominator  # db
    # Expanded, the equation is (b² - db²) r² - 2 a b r + a² - da² = 0. Its reduced discriminant,
    # (a b)² - (b² - db²) (a² - da²), simplifies to the form below.
    product = numerator * denominator
    curvature = denominator**2 - denominator_margin**2  # the coefficient of r²
    discriminant = numerator_margin**2 * curvature + (numerator * denominator_margin) ** 2
    root = np.sqrt(max(discriminant, 0))

    # The numerator's end says which end is wanted. If it equals the estimate, the denominator's
    # decides: a smaller denominator raises the ratio.
    is_upper_end = numerator_margin > 0 or (numerator_margin == 0 and denominator_margin < 0)
    if is_upper_end:
        return (product + root) / curvature if curvature > 0 else np.inf
    if numerator_end < 0:  # only Wald's interval goes below 0
        return (product - root) / curvature if curvature > 0 else -np.inf
    if numerator_end == 0:
        return 0.0
    # This is the lower solution with its top and bottom multiplied by a b + root. That cancels the
    # curvature, so it holds whatever the curvature's sign.
    return (numerator**2 - numerator_margin**2) / (product + root)
