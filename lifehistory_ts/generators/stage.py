"""This module simulates the nonlinear stage-structured life history.

Equation numbers are those of Lande et al. (2002), whose eq. 2 this is. The population has
`maturity` classes: one for each juvenile age from 1 to ``maturity - 1``, and last the adults.
Only the number of adults affects the vital rates, and only the adults are counted.

Each fecundity and survival is a `VitalRate`. A `LifeCycle` of those rates simulates all the
classes, and gives their equilibrium, their mean rates there and their linearisation.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from lifehistory_ts.census import arguments
from lifehistory_ts.census.docstrings import documented
from lifehistory_ts.generators.ar import ARGenerator
from lifehistory_ts.generators.base import ProcessGenerator
from lifehistory_ts.generators.checks import one_or_each
from lifehistory_ts.generators.equilibrium import replacement_density
from lifehistory_ts.generators.life_cycle import LifeCycle
from lifehistory_ts.generators.vital_rates import VitalRate
from lifehistory_ts.warning_control import warn

_MAX_MATURITY = 100  # years
_NEGLIGIBLE_COVARIANCE = 1e-9  # as a share of the whole variance of the noise


@dataclass(frozen=True)
class _RickerCurve:
    """This vital rate falls exponentially with the number of adults."""

    at_K: float  # the rate at the density K
    D: float  # minus the rate's elasticity to density, at K
    K: float  # a number of adults

    def __call__(self, adults: np.ndarray) -> np.ndarray:
        return self.at_K * np.exp(self.D * (1 - adults / self.K))


@documented
@dataclass(frozen=True, eq=False, kw_only=True)
class StageStructuredGenerator(ProcessGenerator):
    """Simulate adults that recruit `maturity` years after birth, with noisy and crowded rates.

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
        """Check and store the arguments, find the equilibrium, and build the life cycle."""
        self._store(
            maturity=arguments.whole_number("maturity", self.maturity, maximum=_MAX_MATURITY),
            demographic=arguments.flag("demographic", self.demographic),
        )
        # Lists are stored as tuples and read-only arrays, so that the generator cannot change.
        for name in ("juvenile_survival", "juvenile_survival_sd"):
            given = getattr(self, name)
            if np.iterable(given):
                by_age = one_or_each(name, given, self.maturity - 1, "juvenile ages")
                self._store(**{name: by_age})
        if np.iterable(self.correlation):
            self._store(correlation=arguments.real_array("correlation", self.correlation, ndim=2))

        # The life cycle holds the rates at their equilibrium. By default a run first discards the
        # years that it takes to forget that start.
        rates = self._vital_rates()
        equilibrium = self._equilibrium(rates)
        cycle = LifeCycle(rates, equilibrium, self.correlation, demographic=self.demographic)
        # `settling_years` is a few times the return time of the linearised dynamics, within limits.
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
        """Build the life history whose density dependence and noise both act on fecundity.

        This is the case of the paper's figure 1. Fecundity falls exponentially with density. Its
        noise is set so that, by the linear theory, it gives the adults a coefficient of variation
        `cv` around `K`.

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
        # The linear model of the same life history, with noise of variance 1, gives the theory.
        linear = ARGenerator.from_life_history(
            maturity=maturity, adult_survival=adult_survival, D=D
        )
        cv = arguments.real_number("cv", cv, at_least=0, below=5, hint="Write 10% as 0.1.")
        if cv > 0 and not linear.is_stationary:
            raise ValueError(
                f"D={D:g} makes this life history's equilibrium unstable, so the theory gives no "
                "noise for a cv. Lower D, or pass the vital rates and fecundity_sd to the class."
            )
        K = arguments.real_number("K", K, above=0)

        # Juveniles all survive here, so the yearly noise in the adults has the standard deviation K
        # * fecundity_sd. `linear.variance` is the stationary variance under noise of variance 1. So
        # the adults' CV is fecundity_sd * sqrt(linear.variance), which is solved for the noise.
        fecundity_sd = cv / linear.variance**0.5 if cv > 0 else 0.0
        return cls(
            maturity=maturity,
            # At K the recruits just replace the adults that die (eq. 3b).
            fecundity=_RickerCurve(at_K=1 - adult_survival, D=D, K=K),
            adult_survival=adult_survival,
            fecundity_sd=fecundity_sd,
            demographic=demographic,
        )

    def _vital_rates(self) -> list[VitalRate]:
        """Return the fecundity, the survival of each juvenile age, and the adult survival.

        The rest of this class relies on that order. Class i holds the juveniles of age i + 1.
        """
        juvenile_ages = self.maturity - 1
        adult_class = self.maturity - 1
        if juvenile_ages == 0:
            is_left_out = self.juvenile_survival in (1, ())  # the default, or an empty list
            if not is_left_out or self.juvenile_survival_sd:
                raise ValueError(
                    "With maturity=1 there are no juveniles. Fecundity includes survival to age 1, "
                    "so leave juvenile_survival and its standard deviation out."
                )
        juvenile_means = one_or_each(
            "juvenile_survival", self.juvenile_survival, juvenile_ages, "juvenile ages"
        )
        juvenile_sds = one_or_each(
            "juvenile_survival_sd", self.juvenile_survival_sd, juvenile_ages, "juvenile ages"
        )

        # A rate says what one animal of its `source` class adds to its `target` class next year.
        # `density` is the class whose number its function is given.
        fecundity = VitalRate(
            name="fecundity",
            mean=self.fecundity,
            sd=self.fecundity_sd,
            source=adult_class,
            target=0,
            is_survival=False,
            density=adult_class,
        )
        juvenile_survivals = [
            VitalRate(
                name=f"juvenile_survival at age {i + 1}",
                mean=juvenile_means[i],
                sd=juvenile_sds[i],
                source=i,
                target=i + 1,
                is_survival=True,
                density=adult_class,
            )
            for i in range(juvenile_ages)
        ]
        adult_survival = VitalRate(
            name="adult_survival",
            mean=self.adult_survival,
            sd=self.adult_survival_sd,
            source=adult_class,
            target=adult_class,
            is_survival=True,
            density=adult_class,
        )
        return [fecundity, *juvenile_survivals, adult_survival]

    def _equilibrium(self, rates: list[VitalRate]) -> np.ndarray:
        """Return the number in each class at equilibrium, given the list from `_vital_rates`.

        There are K adults, where the recruits per adult and the adult survival sum to 1 (eq. 3b).
        """

        def offspring_and_survival(adults: float) -> tuple[np.ndarray, float]:
            """Return one adult's offspring that reach each age 1 to maturity, and its survival."""
            state = np.full(self.maturity, adults)  # The rates read only the adults' entry.
            # Far from equilibrium a user's function may turn negative, which counts as 0.
            values = np.maximum([rate.at(state) for rate in rates], 0)
            with np.errstate(over="ignore", invalid="ignore"):
                # All but the last are the fecundity and then the juvenile survivals, age by age.
                return np.cumprod(values[:-1]), values[-1]

        def excess_growth(adults: float) -> float:
            offspring_by_age, adult_survival = offspring_and_survival(adults)
            recruits = offspring_by_age[-1]
            return float(recruits + adult_survival - 1)

        # This is the lowest number of adults at which growth turns from positive to negative.
        K = replacement_density(excess_growth)
        offspring_by_age, adult_survival = offspring_and_survival(K)
        if offspring_by_age[-1] <= 0:
            raise ValueError(
                "This life history has no positive equilibrium with recruits: adult_survival "
                f"reaches {adult_survival:.4g} at {K:.4g} adults. Keep it below 1, and fecundity "
                "above 0."
            )
        juveniles_per_adult = offspring_by_age[:-1]
        return K * np.append(juveniles_per_adult, 1)

    @property
    def K(self) -> float:
        """Return the number of adults at which recruitment equals mortality (eq. 3b)."""
        return float(self._cycle.equilibrium[-1])

    @property
    def D(self) -> float:
        """Return the total density dependence.

        It is minus the elasticity of recruitment / mortality to density (eq. 3a).
        """
        # By eq. 7, the adult mortality times D is 1 minus the sum of the coefficients.
        adult_survival = self._cycle.means[-1]
        return float((1 - self._ar_coefs().sum()) / (1 - adult_survival))

    def _chance_of_adulthood(self) -> np.ndarray:
        """Return the chance that a member of each class becomes an adult, at equilibrium."""
        juvenile_survivals = self._cycle.means[1:-1]
        # A juvenile must survive its own age and every later one.
        juvenile_chances = np.cumprod(juvenile_survivals[::-1])[::-1]
        return np.append(juvenile_chances, 1)

    def _ar_coefs(self) -> np.ndarray:
        """Return the coefficients of eq. 4: the effects of one more adult, 1, 2, ... years on."""
        effect_on_classes = self._cycle.stability_matrix()[:, -1]  # next year's
        effect_on_adults = self._chance_of_adulthood() * effect_on_classes
        # The effect through the last class comes at lag 1, and through the first at lag maturity.
        return effect_on_adults[::-1]

    def linearize(self) -> ARGenerator:
        """Return the autoregression that describes small fluctuations around `K` (eq. 4).

        Correlation between rates that act at different ages makes the true noise autocorrelated.
        The autoregression then has the right coefficients and noise variance but the wrong
        variance, correlogram and spectrum, and a warning says so.

        Returns
        -------
        ARGenerator
            The linear process, with `K` as its mean.
        """
        # Weight the noise in each class by the share of it that reaches the adults. The classes
        # get there in different years. So the variances add up to that of the adults' noise, and
        # a covariance between classes becomes a covariance between years.
        chances = self._chance_of_adulthood()
        covariance = self._cycle.noise_covariance() * np.outer(chances, chances)
        noise_variance = np.trace(covariance)
        between_classes = np.triu(covariance, k=1)
        if np.abs(between_classes).max() > _NEGLIGIBLE_COVARIANCE * noise_variance:
            warn(
                "The noise is correlated between vital rates that act at different ages, so the "
                "adults' residuals are autocorrelated. The ARGenerator has white noise: trust its "
                "coefficients, but not its variance, correlogram, spectrum or runs."
            )
        return ARGenerator(self._ar_coefs(), mean=self.K, sigma2=noise_variance)

    @property
    def _working_floats(self) -> int:
        return self._cycle.working_floats

    def _run(self, steps: int, reps: int, initial: Any, rng: np.random.Generator) -> np.ndarray:
        """Simulate the adults and the total of all classes, as an array (steps, reps, 2).

        The total is there because a run with juveniles left has not died out. `_label` drops it.
        """
        start = self._cycle.equilibrium
        if initial is not None:
            hint = "It is the number of adults."
            adults = arguments.real_number("initial", initial, at_least=0, hint=hint)
            start = start / self.K * adults
        adults_and_total = np.zeros((2, self.maturity))  # the weights of the classes in each
        adults_and_total[0, -1] = 1
        adults_and_total[1, :] = 1
        return self._cycle.run(steps, reps, start, rng, keep=adults_and_total)

    def _label(
        self, values: np.ndarray, years: pd.Index, *, one_run: bool
    ) -> pd.Series | pd.DataFrame:
        adults = values[..., 0]
        return super()._label(adults, years, one_run=one_run)
