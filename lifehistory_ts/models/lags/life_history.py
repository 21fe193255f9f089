"""What the coefficients mean for a life history (Lande et al. 2002, eq. 7 and 10)."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from lifehistory_ts.census import arguments
from lifehistory_ts.inference.intervals import Interval
from lifehistory_ts.inference.quantities import Quantity, Uncertainty, following, return_time
from lifehistory_ts.models.lags.survival import UncertainSurvival

UNIT_ROOT = 1e-9  # a sum of coefficients this near 1 is 1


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
                raise ValueError(
                    "adult_survival_se needs the survival itself. Pass adult_survival=."
                )
            return cls(maturity, None)
        survival = arguments.survival_probability("adult_survival", survival)
        if std_err and std_err >= (largest := np.sqrt(survival * (1 - survival))):
            raise ValueError(
                f"adult_survival_se={std_err:g} is too large for a probability of {survival:g}, "
                f"whose standard error is below {largest:.2g}. Give it on the scale of the "
                "probability, so that 2 percentage points are 0.02, and not on that of the logit."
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

        doubt = UncertainSurvival(survival, self.adult_survival_se)
        return {
            "D": doubt.dividing(table["D"], lambda s: 1 - s),
            "generation_time": doubt.giving(table["generation_time"], generation_time),
            "gamma": doubt.dividing(table["gamma"], divisor),
            "return_time": doubt.spreading(table["return_time"], divisor),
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

    def interval(found: Uncertainty, name: str, alpha: float, method: str) -> Interval:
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
