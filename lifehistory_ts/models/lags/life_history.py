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

    @classmethod
    def checked(cls, maturity: Any, adult_survival: Any, *, most: int) -> Stages:
        maturity = arguments.whole_number("maturity", maturity, maximum=most)
        if adult_survival is not None:
            adult_survival = arguments.survival_probability("adult_survival", adult_survival)
        return cls(maturity, adult_survival)

    def quantities(self) -> dict[str, Quantity]:
        if self.adult_survival is None:
            return {}
        mortality = 1 - self.adult_survival
        generation_time = self.maturity + self.adult_survival / mortality
        return {
            "D": following("mu_D", lambda mu_D: mu_D / mortality),
            "generation_time": following("mu_D", partial(np.full_like, fill_value=generation_time)),
            "gamma": following("mu_D", lambda mu_D: mu_D / mortality / generation_time),
            "return_time": following(
                "mu_D",
                lambda mu_D: return_time(mu_D / mortality / generation_time),
                heavy_tailed=True,
            ),
        }

    def facts(self) -> Iterator[tuple[str, str]]:
        yield "Age at maturity", str(self.maturity)
        known = self.adult_survival
        yield "Adult survival", "not given; D needs it" if known is None else f"{known:g}, as exact"
        if self.maturity > 1:  # counts cannot show a breach of this, so no note could
            yield "Vital rates", "assumed to vary independently; if not, mu_D and D are biased"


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
        name: dataclasses.replace(quantity, test=lambda: None, interval=interval)
        for name, quantity in quantities.items()
    }
