"""The nonlinear stage-structured life history (Lande et al. 2002, eq. 2)."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.exceptions import LifeHistoryWarning
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.details import one_or_each
from lifehistory_ts.generators.life_cycle import LifeCycle
from lifehistory_ts.generators.vital_rates import VitalRate, replacement_density


@dataclass(frozen=True)
class _RickerCurve:
    """A rate that is `at_K` at the density `K`, where its elasticity is -`D`."""

    at_K: float
    D: float
    K: float

    def __call__(self, adults: np.ndarray) -> np.ndarray:
        return self.at_K * np.exp(self.D * (1 - adults / self.K))


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class StageStructuredGenerator(ProcessGenerator):
    """Adults that recruit `maturity` years after birth, with any vital rate noisy and crowded.

    Each rate is a number, or a function of the number of adults, such as
    ``lambda N: 0.8 * np.exp(-N / 500)``. Noise leaves a rate's mean unchanged and keeps it in
    range: it is lognormal for fecundity and probit-normal for survival.

    `simulate` gives the adults, from equilibrium. `initial` is a number of adults; the juveniles
    then start in their equilibrium proportion to it.

    Parameters
    ----------
    maturity : int
        The age at first breeding, in years.
    fecundity : float or callable
        Female offspring per adult female that survive to age 1.
    juvenile_survival : float, callable or list, default 1
        Survival from each age 1 to ``maturity - 1`` to the next: one rate, or a list by age.
    adult_survival : float or callable
        The yearly survival of adults.
    fecundity_sd, juvenile_survival_sd, adult_survival_sd : float, default 0
        Each rate's standard deviation between years, at equilibrium.
    correlation : float or array_like, default 0
        The correlation of the noise in different rates within a year: one number, or a matrix
        over the rates that have noise, in the order above.
    demographic : bool, default False
        Count whole individuals, with Poisson births and binomial survival.

    See Also
    --------
    StageStructuredAR : The model that estimates D from such counts.

    References
    ----------
    $lande2002

    Examples
    --------
    >>> import numpy as np
    >>> import lifehistory_ts as lh
    >>> birds = lh.StageStructuredGenerator(
    ...     maturity=2,
    ...     fecundity=lambda N: 0.8 * np.exp(-N / 500),
    ...     adult_survival=0.7,
    ...     fecundity_sd=0.05,
    ... )
    >>> print(round(birds.K), round(birds.D, 2))
    490 0.98
    >>> adults = birds.simulate(50, rng=0)
    """

    maturity: int
    fecundity: Any
    juvenile_survival: Any = 1.0
    adult_survival: Any
    fecundity_sd: float = 0.0
    juvenile_survival_sd: Any = 0.0
    adult_survival_sd: float = 0.0
    correlation: Any = 0.0
    demographic: bool = False
    _cycle: LifeCycle = field(init=False, repr=False)

    def __post_init__(self) -> None:
        self._store(
            maturity=arguments.whole_number("maturity", self.maturity, maximum=100),
            demographic=arguments.flag("demographic", self.demographic),
        )
        for name in ("juvenile_survival", "juvenile_survival_sd"):
            if np.iterable(given := getattr(self, name)):
                self._store(**{name: one_or_each(name, given, self.maturity - 1, "juvenile ages")})
        if np.iterable(self.correlation):
            self._store(correlation=arguments.real_array("correlation", self.correlation, ndim=2))
        rates = self._rates()
        cycle = LifeCycle(rates, self._equilibrium(rates), self.correlation, self.demographic)
        self._store(_cycle=cycle, _default_burn=cycle.settling_years())

    @classmethod
    def from_life_history(
        cls,
        *,
        maturity: int,
        adult_survival: float,
        D: float,
        K: float = 1000.0,
        cv: float = 0.1,
        demographic: bool = False,
    ) -> StageStructuredGenerator:
        """Density dependence `D` and all environmental noise in fecundity, as in figure 1.

        Fecundity falls exponentially with density. Its noise is set so that, by the linear
        theory, it gives the adults a coefficient of variation `cv` around `K`.

        Parameters
        ----------
        $maturity
        adult_survival : float
            The yearly survival of adults.
        D : float
            The total density dependence: the fall in growth per generation for a proportional rise
            in numbers.
        K : float, default 1000
            The number of adults at equilibrium.
        cv : float, default 0.1
            The adults' coefficient of variation that the environmental noise should give.
        demographic : bool, default False
            Count whole individuals, with Poisson births and binomial survival.

        Returns
        -------
        StageStructuredGenerator
            The process with those vital rates.
        """
        hint = "Without regulation there is no equilibrium; ARGenerator simulates that case."
        D = arguments.real_number("D", D, above=0, hint=hint)
        linear = ARGenerator.from_life_history(
            maturity=maturity, adult_survival=adult_survival, D=D
        )
        cv = arguments.real_number("cv", cv, at_least=0, below=5, hint="Write 10% as 0.1.")
        if cv and not linear.is_stationary:
            raise ValueError(
                f"D={D:g} makes this life history's equilibrium unstable, so the theory gives no "
                "noise for a cv. Lower D, or pass the vital rates and fecundity_sd to the class."
            )
        return cls(
            maturity=maturity,
            fecundity=_RickerCurve(1 - adult_survival, D, arguments.real_number("K", K, above=0)),
            adult_survival=adult_survival,
            fecundity_sd=cv and cv / linear.variance**0.5,
            demographic=demographic,
        )

    def _rates(self) -> list[VitalRate]:
        """Fecundity, each juvenile survival, and adult survival. Adults are the last class."""
        adult = self.maturity - 1
        if not adult and (self.juvenile_survival not in (1, ()) or self.juvenile_survival_sd):
            raise ValueError(
                "With maturity=1 there are no juveniles. Fecundity includes survival to age 1, so "
                "leave juvenile_survival and its standard deviation out."
            )
        means = one_or_each("juvenile_survival", self.juvenile_survival, adult, "juvenile ages")
        sds = one_or_each("juvenile_survival_sd", self.juvenile_survival_sd, adult, "juvenile ages")
        rows = [
            ("fecundity", self.fecundity, self.fecundity_sd, adult, 0, False),
            *(
                (f"juvenile_survival at age {i + 1}", means[i], sds[i], i, i + 1, True)
                for i in range(adult)
            ),
            ("adult_survival", self.adult_survival, self.adult_survival_sd, adult, adult, True),
        ]
        return [VitalRate(*row, density=adult) for row in rows]

    def _equilibrium(self, rates: list[VitalRate]) -> np.ndarray:
        def per_adult(adults: float) -> tuple[np.ndarray, float]:
            values = np.maximum([rate.at(np.full(self.maturity, adults)) for rate in rates], 0)
            with np.errstate(over="ignore", invalid="ignore"):
                return np.cumprod(values[:-1]), values[-1]

        def excess_growth(adults: float) -> float:
            reaching_age, survival = per_adult(adults)
            return float(reaching_age[-1] + survival - 1)

        K = replacement_density(excess_growth)
        reaching_age, survival = per_adult(K)
        if reaching_age[-1] <= 0:
            raise ValueError(
                "This life history has no positive equilibrium with recruits: adult_survival "
                f"reaches {survival:.4g} at {K:.4g} adults. Keep it below 1, and fecundity above 0."
            )
        return K * np.append(reaching_age[:-1], 1)

    @property
    def K(self) -> float:
        """The number of adults at which recruitment equals mortality (eq. 3b)."""
        return float(self._cycle.equilibrium[-1])

    @property
    def D(self) -> float:
        """Total density dependence: minus the elasticity of recruitment / mortality (eq. 3a)."""
        return float((1 - self._coefs().sum()) / (1 - self._cycle.means[-1]))

    def _reaches_adulthood(self) -> np.ndarray:
        """The chance of it from each class, at equilibrium."""
        return np.append(np.cumprod(self._cycle.means[-2:0:-1])[::-1], 1)

    def _coefs(self) -> np.ndarray:
        # An extra adult changes each class next year, and that class matures after its own delay.
        return (self._reaches_adulthood() * self._cycle.stability_matrix()[:, -1])[::-1]

    def linearize(self) -> ARGenerator:
        """The autoregression that describes small fluctuations around `K` (eq. 4).

        Correlation between rates that act at different ages makes the true noise autocorrelated.
        The autoregression then has the right coefficients and noise variance but the wrong
        variance, correlogram and spectrum, and a warning says so.

        Returns
        -------
        ARGenerator
            The linear process, with `K` as its mean.
        """
        weights = self._reaches_adulthood()
        covariance = self._cycle.noise_covariance() * np.outer(weights, weights)
        if np.abs(np.triu(covariance, 1)).max() > 1e-9 * np.trace(covariance):
            warnings.warn(
                "The noise is correlated between vital rates that act at different ages, so the "
                "adults' residuals are autocorrelated. The ARGenerator has white noise: trust its "
                "coefficients, but not its variance, correlogram, spectrum or runs.",
                LifeHistoryWarning,
                stacklevel=2,
            )
        return ARGenerator(self._coefs(), mean=self.K, sigma2=np.trace(covariance))

    @property
    def _working_floats(self) -> int:
        return self._cycle.working_floats

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        start = self._cycle.equilibrium
        if initial is not None:
            hint = "It is the number of adults."
            start = (
                start / self.K * arguments.real_number("initial", initial, at_least=0, hint=hint)
            )
        # The total goes along, because a run with juveniles left has not died out.
        adults_and_total = np.vstack([np.eye(self.maturity)[-1], np.ones(self.maturity)])
        return self._cycle.run(steps, reps, start, rng, keep=adults_and_total)

    def _label(self, values: np.ndarray, *, one_run: bool) -> pd.Series | pd.DataFrame:
        return super()._label(values[..., 0], one_run=one_run)
